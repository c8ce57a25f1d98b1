"""How is a table or a figure drawn? Nothing here knows a fit.

matplotlib is imported only when a plot is asked for.
"""
