"""Reads statsmodels objects into an immutable snapshot. No other package reads them."""
