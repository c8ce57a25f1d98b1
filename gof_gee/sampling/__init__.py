"""Margins, copulas, and responses drawn from a fit."""
