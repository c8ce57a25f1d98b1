"""Criteria for choosing a mean model (QIC, QICu) or a working correlation (the others)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, dense, indicators, inverse, pieces
from gof_gee._errors import NotApplicableError, warn
from gof_gee.diagnostics.residuals import independence, resolve_scale, response_law
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Projection


def criteria(fit: Fit, scale: float | None) -> pd.Series:
    # R's glmtoolbox and geepack estimate the scale in CIC even for a 0/1 response. So does this.
    cic_scale = fit.pearson_scale if scale is None else scale
    if scale is None and not 0.8 < cic_scale / fit.dispersion < 1.25:
        warn(
            f"The Pearson scale of this 0/1 or ordinal response is {cic_scale:.3g}, far from 1, "
            "which distorts CIC and the penalty of QIC. Pass scale=1."
        )
    scale, rank = resolve_scale(fit, scale), fit.rank
    steps = Projection(fit).residuals.scores @ fit.inverse_information.T
    robust = steps.T @ steps
    scaled = fit.jacobian * (_root_weights(fit) / fit.response_sd)[:, None]
    solved = independence(fit).solve(scaled)
    cic = np.trace(solved.T @ scaled @ robust) / cic_scale
    ratio = fit.model_based_information(scale) @ robust
    likelihood = _quasi_likelihood(fit) / scale
    values, repeats = _covariance_ratios(fit)
    values = values / scale
    with np.errstate(over="ignore", divide="ignore"):
        determinant = np.prod(np.sign(values) ** np.round(repeats)) * np.exp(
            np.minimum(repeats @ np.log(np.abs(values)), 700)
        )
    deviance, free = _gaussian_deviance(fit), rank + fit.structure.n_params * fit.update_dependence
    return pd.Series(
        {
            "qic": 2 * (cic - likelihood),
            "qicu": 2 * (rank - likelihood),
            "cic": cic,
            "rjc": np.hypot(1 - np.trace(ratio) / rank, 1 - np.trace(ratio @ ratio) / rank),
            "ghyc": repeats @ (values - 1) ** 2,
            "pac": abs(determinant - 1),
            "quasi_likelihood": likelihood,
            "scale": scale,
            "agpc": deviance + 2 * free,
            "sgpc": deviance + np.log(fit.n_clusters) * free,
        },
        name="criteria",
    )


def _root_weights(fit: Fit) -> Array:
    """The roots of the sampling weights."""
    return np.ones(len(fit.response)) if fit.kind.sampling is None else np.sqrt(fit.kind.sampling)


def _precision(fit: Fit) -> Array | float:
    return 1.0 if fit.kind.precision is None else fit.kind.precision


def _gaussian_deviance(fit: Fit) -> float:
    """Minus twice the log-likelihood of normal residuals with the working covariance."""
    correlation, root = fit.working.correlation, _root_weights(fit)
    if not correlation.positive_definite:
        return np.inf  # no distribution has this covariance
    scale, residual = fit.pearson_scale, root * fit.pearson_residual
    variances = root**2 @ np.log(2 * np.pi * scale * fit.response_sd**2)
    return float(
        variances + correlation.log_determinant + residual @ correlation.solve(residual) / scale
    )


def neighbour_correlation(fit: Fit) -> float:
    """The mean working correlation between one observation of a cluster and the next."""
    earlier, later = (fit.thresholds * rows for rows in fit.in_time_order.apart(1))
    return float(fit.working.correlation.between(earlier, later).mean()) if len(later) else 0.0


def _quasi_likelihood(fit: Fit) -> float:
    """Under independence, and 0 for a perfect fit: minus half the deviance."""
    weights = _root_weights(fit) ** 2 * _precision(fit)
    law, mean = response_law(fit)
    total = float(fit.outcome.quasi_likelihood(law, fit.response, mean) @ fit.unstack(weights))
    if not np.isfinite(total):
        raise NotApplicableError(
            f"Some responses or means lie outside the range of the {law.name} variance function, "
            "so the quasi-likelihood is not defined. Use a family that admits them."
        )
    return total


def _covariance_ratios(fit: Fit) -> tuple[Array, Array]:
    """Eigenvalues of mean(r r') over mean(V), and how often each occurs."""
    occasions, clusters = fit.occasions, fit.clusters
    root = _root_weights(fit) * np.sqrt(_precision(fit))
    model = Covariance(fit.response_sd, fit.working.correlation)
    residual = root * fit.residual
    if occasions is not None and occasions.line_up:
        count = occasions.count * fit.thresholds
        slots = np.add.outer(occasions.variable.codes * fit.thresholds, np.arange(fit.thresholds))
        table = clusters.padded(residual, slots.ravel(), count)
        seen = clusters.padded(np.ones(len(residual)), slots.ravel(), count)
        member = indicators(slots.ravel(), count, root).tocsc()
        working = np.hstack(
            [member.T @ model.multiply(dense(member[:, at])) for at in pieces(count, len(root))]
        )
        together = np.maximum(seen.T @ seen, 1)
        ratio = table.T @ table / together @ inverse(working / together)
        return np.linalg.eigvals(ratio).real, np.ones(count)
    # No occasions: average both matrices over all orders of the rows. That leaves two
    # eigenvalues, for a cluster's sum and for the contrasts within it.
    size, pairs = clusters.sizes.mean(), max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    own = np.array([residual @ residual, ((root * model.sd) ** 2).sum()])
    whole = np.array([(clusters.sum(residual) ** 2).sum(), root @ model.multiply(root)])
    variance, covariance = own / len(residual), (whole - own) / pairs
    along, across = variance + (size - 1) * covariance, variance - covariance
    return np.array([along[0] / along[1], across[0] / across[1]]), np.array([1, size - 1])
