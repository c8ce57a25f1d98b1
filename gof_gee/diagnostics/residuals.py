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
    """The user's scale, or else 1 for indicators and the Pearson estimate for other responses."""
    return fit.dispersion if scale is None else check_between("scale", scale)


def response_law(fit: Fit) -> tuple[VarianceLaw, Array]:
    """The response's own variance function, and the means to put in it."""
    if fit.is_bernoulli:  # its variance is mu (1 - mu), under whatever family it was fitted
        return BERNOULLI, fit.risk
    return fit.kind.law, fit.mean


def row_residuals(fit: Fit, kind: str) -> Array:
    """A residual for each row, not yet divided by the root of the scale.

    For the variance function v, and integrals from mu to y::

        pearson  = (y - mu) / sqrt(v(mu))
        anscombe = integral of v(t)^(-1/3) dt / v(mu)^(1/6)
        deviance = sign(y - mu) sqrt(2 integral of (y - t) / v(t) dt)

    Each is multiplied by the root of the row's trials or inverse-variance weight, if it has any.

    References
    ----------
    Oh, Carriere and Park (2008). *Computational Statistics and Data Analysis*.
    """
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
        deviance = np.maximum(law.deviance(fit.response, mean), 0)  # it can round to below 0
        residuals = np.sign(fit.residual) * np.sqrt(deviance)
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
    """Each cluster's ``q_i = e_i' R_i^-1 e_i / phi``, from its row residuals e_i.

    For a normal response and a right model, q_i is about chi-square on the number of its rows.
    The paper leaves the matrix open. Here it is the scale phi times the working correlation R_i.

    References
    ----------
    Oh, Carriere and Park (2008). *Computational Statistics and Data Analysis*.
    """
    residuals = row_residuals(fit, kind)
    # An ordinal fit's structure may ignore how one observation's rows are tied. Their multinomial
    # correlation is then used in its place.
    correlation = fit.working.correlation if fit.working_is_covariance else independence(fit)
    if not correlation.positive_definite:
        raise GofError(
            "The working correlation is not positive definite, so cluster residuals are not "
            "defined. Fit again with a simpler working structure."
        )
    quadratic_forms = fit.clusters.sum(residuals * correlation.solve(residuals))
    return quadratic_forms / resolve_scale(fit, scale)


def normalize(q: Array, df: Array) -> Array:
    """``(q^(1/4) - (df - 1/2)^(1/4)) sqrt(8 sqrt(df))``: a chi-square made nearly standard normal.

    It puts clusters of different sizes on one scale.

    References
    ----------
    Hawkins and Wixley (1986). *The American Statistician* 40, 296-298.
    """
    fourth_root = np.maximum(q, 0) ** 0.25
    return (fourth_root - (df - 0.5) ** 0.25) * np.sqrt(8 * np.sqrt(df))


def denormalize(normalized: Array, df: int) -> Array:
    """The inverse of `normalize`. A value below all that it can give becomes 0."""
    fourth_root = normalized / np.sqrt(8 * np.sqrt(df)) + (df - 0.5) ** 0.25
    return np.maximum(fourth_root, 0) ** 4


def cluster_residuals(fit: Fit, kind: str, scale: float | None) -> pd.DataFrame:
    """Each cluster's `squared_distances`, number of rows, and normalized residual."""
    q = squared_distances(fit, kind, scale)
    df = fit.clusters.sizes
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
    With T_i the total of a cluster's row residuals::

        d_i = max(normalize(q_i), |T_i| / sd(T_i))

    The measure is the package's own, and builds on the q of Oh et al.

    References
    ----------
    Oh, Carriere and Park (2008). *Computational Statistics and Data Analysis*.
    """
    sizes = fit.clusters.sizes
    totals = fit.clusters.sum(row_residuals(fit, kind))
    variance = _variance_of_totals(totals, sizes)
    level_score = np.abs(totals) / np.sqrt(np.maximum(variance, 1e-300))
    distance_score = normalize(squared_distances(fit, kind, None), sizes)
    return np.maximum(distance_score, level_score)


def _variance_of_totals(totals: Array, sizes: Array) -> Array:
    """The variance of each cluster's total T, as a function of its size t.

    It is ``t (a + b t)`` for rows with variance a + b and covariance b. So a and b are fitted by
    regressing ``T^2 / t`` on t.
    """
    squares = totals**2 / sizes
    slope = 0.0  # b. With only one size it is not needed
    if np.ptp(sizes) > 0:
        slope = np.cov(sizes, squares, bias=True)[0, 1] / sizes.var()
    # Neither a nor b may be negative, or the variance could be so at some sizes.
    slope = np.clip(slope, 0, squares.mean() / sizes.mean())
    return sizes * (squares.mean() + slope * (sizes - sizes.mean()))
