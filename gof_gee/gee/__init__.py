"""What did statsmodels fit, and how is it solved?"""
