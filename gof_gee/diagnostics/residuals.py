"""One residual per cluster (Oh, Carriere and Park 2008)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, check_between, check_option
from gof_gee._kinds import RESIDUALS
from gof_gee.gee.correlation import Correlation
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import BERNOULLI, VarianceLaw


def resolve_scale(fit: Fit, scale: float | None) -> float:
    return fit.dispersion if scale is None else check_between("scale", scale)


def response_law(fit: Fit) -> tuple[VarianceLaw, Array]:
    """The response's own variance function, and the means to put in it."""
    return (BERNOULLI, fit.risk) if fit.is_binary else (fit.kind.law, fit.mean)


def row_residuals(fit: Fit, kind: str) -> Array:
    if check_option("kind", kind, RESIDUALS) == "pearson":
        return fit.pearson_residual
    if not fit.outcome.is_scalar:
        raise NotApplicableError(
            f'An ordinal or nominal fit has no {kind} residuals. Use kind="pearson".'
        )
    law, mean = response_law(fit)
    if kind == "anscombe":
        residuals = law.anscombe(fit.response, mean)
    else:
        residuals = np.sign(fit.residual) * np.sqrt(np.maximum(law.deviance(fit.response, mean), 0))
    if not np.isfinite(residuals).all():
        raise NotApplicableError(
            f"The {kind} residual is not defined for a response of {fit.response.min():g} under "
            f'the {law.name} variance function. Use kind="pearson".'
        )
    if fit.kind.precision is not None:
        residuals *= np.sqrt(fit.kind.precision)
    return residuals


def independence(fit: Fit) -> Correlation:
    """The correlation of a fit's rows if its observations were independent."""
    structure = fit.outcome.independence(fit.clusters)
    return structure.correlation(np.zeros(1), fit.mean[:, None])


def squared_distances(fit: Fit, kind: str, scale: float | None) -> Array:
    """q_i."""
    residuals = row_residuals(fit, kind)
    correlation = fit.working.correlation if fit.working_is_covariance else independence(fit)
    if not correlation.positive_definite:
        raise GofError(
            "The working correlation is not positive definite, so cluster residuals are not "
            "defined. Fit again with a simpler working structure."
        )
    return fit.clusters.sum(residuals * correlation.solve(residuals)) / resolve_scale(fit, scale)


def normalize(q: Array, df: Array) -> Array:
    """Hawkins and Wixley's fourth root, which makes a chi-square nearly standard normal."""
    return (np.maximum(q, 0) ** 0.25 - (df - 0.5) ** 0.25) * np.sqrt(8 * np.sqrt(df))


def denormalize(normalized: Array, df: int) -> Array:
    return np.maximum(normalized / np.sqrt(8 * np.sqrt(df)) + (df - 0.5) ** 0.25, 0) ** 4


def cluster_residuals(fit: Fit, kind: str, scale: float | None) -> pd.DataFrame:
    q, df = squared_distances(fit, kind, scale), fit.clusters.sizes
    return pd.DataFrame({"q": q, "df": df, "normalized": normalize(q, df)}, fit.cluster_labels)


def most_symmetric_kind(fit: Fit) -> str:
    """Anscombe's residuals where they exist, as a long tail would hide a cluster that is off."""
    if fit.is_binary:
        return "pearson"
    try:
        row_residuals(fit, "anscombe")
    except NotApplicableError:
        return "pearson"
    return "anscombe"


def outlyingness(fit: Fit, kind: str) -> Array:
    """The larger of two standard normal scores: that of q, and that of the cluster's level.

    q spreads its power over all patterns of residuals. The level is their mean, the commonest.
    """
    clusters = fit.clusters
    totals = clusters.sum(row_residuals(fit, kind))
    squares, sizes = totals**2 / clusters.sizes, clusters.sizes
    # The variance of a total is n (a + b n), for a variance a + b and a covariance b of the rows.
    slope = np.cov(sizes, squares, bias=True)[0, 1] / sizes.var() if np.ptp(sizes) else 0.0
    slope = np.clip(slope, 0, squares.mean() / sizes.mean())
    variance = sizes * (squares.mean() + slope * (sizes - sizes.mean()))
    level = np.abs(totals) / np.sqrt(np.maximum(variance, 1e-300))
    return np.maximum(normalize(squared_distances(fit, kind, None), sizes), level)
