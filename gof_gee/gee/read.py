"""From statsmodels models and results to a snapshot: a module for each kind of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gof_gee._errors import GofError
from gof_gee.gee.read_gee import read_gee
from gof_gee.gee.read_regression import MODELS, clusters_of, read_clustered
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import vetted


def unwrap(results: Any) -> Any:
    """The results behind what the user holds."""
    # statsmodels hands out a wrapper, which keeps the results themselves as `_results`.
    inner = getattr(results, "__dict__", {}).get("_results", results)
    if isinstance(inner, GEEResults):
        return inner
    if isinstance(getattr(inner, "model", None), MODELS) and hasattr(inner, "params"):
        clusters_of(inner)  # refuses a regression that has no clusters
        return inner
    hint = " Call .fit() on it first." if hasattr(results, "fit") else ""
    raise GofError(
        "Expected the results of a GEE fit, such as smf.gee(...).fit(), or of a GLM, OLS, WLS, "
        f'Logit, Probit, Poisson or MNLogit fit with cov_type="cluster", '
        f"not {type(inner).__name__}.{hint}"
    )


def read_fit(results: Any, weights: str = "auto", own_frame: pd.DataFrame | None = None) -> Fit:
    """`weights` says what the fit's weights mean: see `classify`.

    `own_frame` is the package's own copy of exactly the fitted rows, which needs no checking.
    """
    inner = unwrap(results)
    if isinstance(inner, GEEResults):
        fit, converged = read_gee(inner, weights)
    else:
        fit, converged = read_clustered(inner, weights)
    if own_frame is not None:
        fit = fit.relabelled(variables=replace(fit.variables, frame=own_frame, trusted=True))
    return vetted(fit, converged=converged)
