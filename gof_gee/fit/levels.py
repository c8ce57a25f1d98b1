"""Weighted fits that release 0.1.0 pickled look for `Variable` here."""

from gof_gee.variables.levels import Variable

__all__ = ["Variable"]
