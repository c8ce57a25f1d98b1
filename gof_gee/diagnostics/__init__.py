"""Which clusters and rows stand out, and how do fits compare?"""
