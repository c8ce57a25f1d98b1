"""A fit under working independence, made exchangeable for the tests that gain power from that.

The projection holds for any directions, so they may use the data's correlation whatever the fit
used. That mixes a cluster's rows, which is valid only if a residual is unrelated to the other
rows' covariates and to the cluster's size (Pepe and Anderson 1994). A user may have chosen
independence because it is not: so this is not done where the data say so. The rule is this
package's own.

References
----------
Mundlak (1978). *Econometrica* 46, 69-85.
Pepe and Anderson (1994). *Communications in Statistics - Simulation and Computation* 23, 939-951.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gof_gee._arrays import Array
from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import events_may_end_follow_up
from gof_gee.inference.projection import Projected, Projection

_WEAKEST = 0.2  # a smaller correlation is not used
_STRONGEST = 0.98  # at 1 the correlation matrix has no inverse
_SUSPICION = 0.02  # the level at which a sign of feedback or informative size counts


def exchangeable_step(projection: Projection) -> Fit | None:
    """The fit one scoring step on, under the residuals' own exchangeable correlation."""
    fit = projection.fit
    if not fit.assumes_independence or fit.observation_structure is None or fit.weights is not None:
        return None
    rho = _residual_correlation(fit)
    if rho < _WEAKEST or _mixing_is_suspect(projection) or events_may_end_follow_up(fit):
        return None
    correlation = Compound(fit.clusters, min(rho, _STRONGEST))
    return fit.one_step_under(Covariance(fit.sd, correlation))


def _residual_correlation(fit: Fit) -> float:
    """``mean(e_s e_t) / mean(e^2)``, over pairs of one cluster's standardized residuals e."""
    clusters = fit.clusters
    residual = fit.residual / fit.sd
    squares = residual @ residual
    # The square of a cluster's sum holds its squares, and the product of each ordered pair.
    products = (clusters.sum(residual) ** 2).sum() - squares
    n_pairs = max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    return products / n_pairs / (squares / len(residual))


def _mixing_is_suspect(projection: Projection) -> bool:
    """Whether the residuals are related to a covariate's cluster mean, or to the cluster's size.

    Each has a score test, ``z = sum_i u_i / sqrt(sum_i u_i^2)``, with Bonferroni's adjustment.
    """
    clusters = projection.fit.clusters
    by_cluster = [clusters.sum(column) / clusters.sizes for column in _may_react(projection.fit)]
    if np.ptp(clusters.sizes) > 0:
        by_cluster.append(np.log(clusters.sizes))
    if not by_cluster:
        return False

    projected = Projected(projection, clusters.spread(np.column_stack(by_cluster)), added=True)
    variance = np.diag(projected.cleaned(projected.sandwich()))
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))  # z = 0 for a column in the model
    z = np.abs(projected.total) / sd
    smallest_pvalue = 2 * special.ndtr(-z.max())
    return bool(smallest_pvalue * len(z) < _SUSPICION)


def _may_react(fit: Fit) -> list[Array]:
    """The design's columns that could react to earlier responses.

    One that is constant in a cluster cannot, and neither can a function of time.
    """
    occasions = fit.occasions
    columns = []
    for column in fit.variables.design.T:
        if fit.clusters.is_constant(column):
            continue
        if occasions is not None and occasions.determine(column):
            continue
        columns.append(column)
    return columns
