"""Columns that the user made from others, such as age2 or treat_post, move when those are set.

A column moves on the user's word (`declared.py`), or where the data prove how it was made
(`search.py`). Where they only give reason to suspect it, the user is asked.
"""
