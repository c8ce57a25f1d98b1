"""Standardized contrasts, and whether they survive a wrong model."""
