"""A fit under working independence, made exchangeable for the tests that gain power from that.

The projection holds for any directions, so they may use the data's correlation whatever the fit
used. That mixes a cluster's rows, which is valid only if a residual is unrelated to the other
rows' covariates and to the cluster's size (Pepe and Anderson 1994). A user may have chosen
independence because it is not: so this is not done where the data say so.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Projected, Projection

_WEAKEST, _STRONGEST = 0.2, 0.98
_SUSPICION = 0.02  # the level at which a sign of feedback or informative size counts


def exchangeable_step(projection: Projection) -> Fit | None:
    """The fit one scoring step on, under the residuals' own exchangeable correlation."""
    fit = projection.fit
    clusters = fit.clusters
    if not fit.assumes_independence or fit.observation_structure is None or fit.weights is not None:
        return None
    residual = fit.residual / fit.sd
    squares, pairs = residual @ residual, max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    rho = ((clusters.sum(residual) ** 2).sum() - squares) / pairs / (squares / len(residual))
    if rho < _WEAKEST or _mixing_is_suspect(projection):
        return None
    return fit.one_step_under(Covariance(fit.sd, Compound(clusters, min(rho, _STRONGEST))))


def _mixing_is_suspect(projection: Projection) -> bool:
    fit, occasions = projection.fit, projection.fit.occasions
    clusters, design = fit.clusters, fit.variables.design
    free = [
        column
        for column in design.T
        if not clusters.is_constant(column) and not (occasions and occasions.determine(column))
    ]
    columns = [clusters.sum(column) / clusters.sizes for column in free]
    if np.ptp(clusters.sizes):
        columns.append(np.log(clusters.sizes))
    if not columns:
        return False
    projected = Projected(projection, clusters.spread(np.column_stack(columns)), added=True)
    variance = np.diag(projected.cleaned(projected.sandwich()))
    z = np.abs(projected.total) / np.sqrt(np.where(variance > 0, variance, np.inf))
    return bool(2 * special.ndtr(-z.max()) * len(z) < _SUSPICION)
