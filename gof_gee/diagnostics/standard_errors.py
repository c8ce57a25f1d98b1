"""The coefficients' standard errors, intervals and p-values, with corrections for few clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array
from gof_gee._errors import a_few, warn
from gof_gee.gee import solver
from gof_gee.gee.links import has_ratios
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import model_based_errors, sandwich, uncertainty

FEW_CLUSTERS = 40


def standard_errors(fit: Fit) -> pd.DataFrame:
    found = sandwich(fit, fit.to_params)
    columns = {"model": model_based_errors(fit, fit.to_params)}
    columns |= {name: found.errors(name) for name in found.contributions}
    if found.alone.any():
        warn(
            f"A coefficient rests on cluster {a_few(fit.cluster_labels[found.alone])} alone, so no "
            "sandwich can estimate its standard error. Merge the level that it alone has."
        )
    return _where_identified(fit, pd.DataFrame(columns | {"df": found.df}, list(fit.param_names)))


def coefficients(fit: Fit, errors: str, alpha: float) -> pd.DataFrame:
    estimate, spread = solver.parameters(fit), uncertainty(fit, fit.to_params, errors)
    margin = spread.quantile(alpha) * spread.se
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "se": spread.se,
            "df": spread.df,
            "pvalue": spread.pvalue(estimate),
            "lower": estimate - margin,
            "upper": estimate + margin,
        },
        list(fit.param_names),
    )
    if has_ratios(fit.family.link):
        table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(
            table[["estimate", "lower", "upper"]]
        )
    if (alone := _rests_on_one_cluster(fit)).any():
        warn(
            f"{a_few(table.index[alone])} rests on one cluster alone, so no sandwich can estimate "
            "its standard error. Merge the level that it alone has."
        )
    return _where_identified(fit, table)


def _rests_on_one_cluster(fit: Fit) -> Array:
    design = fit.variables.design
    holding = (fit.observations.sum((design != 0).astype(float)) > 0).sum(axis=0)
    return np.append(holding == 1, False)[fit.outcome.sources(design.shape[1])]


def _where_identified(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    identified = _identified(fit)
    if not identified.all():
        warn(
            f"The design has redundant columns, so {a_few(table.index[~identified])} cannot be "
            "estimated (NaN). Drop the intercept or one level, and fit again."
        )
    return table.where(np.tile(identified[:, None], table.shape[1]))


def _identified(fit: Fit) -> Array:
    if len(fit.to_params) == fit.rank or fit.fixed_params is not None:
        return np.ones(len(fit.to_params), dtype=bool)
    design = fit.stacked_design
    return np.abs(np.diag(fit.to_params @ (fit.basis.T @ design)) / len(design) - 1) < 1e-6


def changed_conclusions(fit: Fit, alpha: float) -> str | None:
    """A sentence, if the recommended correction changes which slopes are significant."""
    if fit.n_clusters >= FEW_CLUSTERS or fit.reported_covariance is None:
        return None
    estimate = solver.parameters(fit)
    before = 2 * special.ndtr(-np.abs(estimate) / np.sqrt(np.diag(fit.reported_covariance)))
    after = uncertainty(fit, fit.to_params, "kc").pvalue(estimate)
    changed = ((before <= alpha) != (after <= alpha)) & fit.slopes & np.isfinite(after)
    if not changed.any():
        return None
    each = (
        f"{fit.param_names[at]} (p = {before[at]:.2g} becomes {after[at]:.2g})"
        for at in np.flatnonzero(changed)
    )
    return (
        f"With {fit.n_clusters} clusters, corrected standard errors change the conclusion for "
        f"{a_few(each, 2)}: see res.gof.coefficients()."
    )
