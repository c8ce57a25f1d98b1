"""Fit statsmodels models with the package's solver, and fit a user's model again."""
