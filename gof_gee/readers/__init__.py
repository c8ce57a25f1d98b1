"""The only code that reads statsmodels results: a module for each kind of them."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gof_gee._errors import GofError
from gof_gee.fit.snapshot import Fit
from gof_gee.readers.gee import read_gee


def unwrap(results: Any) -> Any:
    """The results behind what the user holds."""
    inner = getattr(results, "_results", results)
    if not isinstance(inner, GEEResults):
        hint = " Call .fit() on it first." if hasattr(results, "fit") else ""
        raise GofError(
            f"Expected the results of a GEE fit, such as smf.gee(...).fit(), not "
            f"{type(inner).__name__}.{hint or ' For independent rows, give each its own group.'}"
        )
    return inner


def read_fit(results: Any, weights: str = "auto") -> Fit:
    """`weights` says what the fit's weights mean: see `classify`."""
    return read_gee(unwrap(results), weights)
