"""A rough model for residuals whose spread changes with a covariate, as costs' does."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit

_TRIGGER = 0.05
_MOST_TRIED, _MOST_USED = 30, 3
_WIDEST = 2.5  # the logarithm of the largest departure from the typical spread


def uneven_spread(fit: Fit) -> Array | None:
    """A factor for each row's standard deviation, or None if there is no sign that one is needed.

    The logarithm of the absolute residual's mean is taken to be linear in the normal scores of
    those covariates, or of the fitted mean, along which it clearly changes.
    """
    if fit.is_binary or fit.estimated_weights is not None:
        return None
    size = np.abs(fit.pearson_residual)
    size = size / size.mean()
    columns = np.column_stack([fit.variables.design[:, :_MOST_TRIED], fit.mean])
    columns = columns[:, np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)]
    if not columns.size:
        return None
    # Rounding keeps values that differ by rounding error alone on one rank.
    columns = np.round((columns - columns.mean(axis=0)) / columns.std(axis=0), 8)
    ranks = (stats.rankdata(columns, axis=0) - (len(size) + 1) / 2) / len(size)
    z = np.abs(_trend(fit, size - 1, ranks))
    found = np.flatnonzero(2 * special.ndtr(-z) * len(z) < _TRIGGER)
    if not len(found):
        return None
    chosen = ranks[:, found[np.argsort(-z[found])][:_MOST_USED]]
    scores = special.ndtri(chosen * len(size) / (len(size) + 4) + 0.5)
    used = np.column_stack([np.ones(len(size)), scores])
    logs, solver = np.zeros(len(size)), np.linalg.pinv(used, 1e-8)
    for _ in range(4):  # scoring steps of a gamma regression
        logs = np.clip(logs + used @ (solver @ (size / np.exp(logs) - 1)), -_WIDEST, _WIDEST)
    spread = np.exp(logs)
    return spread / np.sqrt((spread**2).mean())


def _trend(fit: Fit, values: Array, columns: Array) -> Array:
    """z for each column's product with centred `values`, taken to be exchangeable in a cluster."""
    clusters, variance = fit.clusters, max((values**2).mean(), 1e-300)
    pairs = max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    shared = np.clip(((clusters.sum(values) ** 2).sum() - values @ values) / pairs, 0, variance)
    own, whole = (columns**2).sum(axis=0), (clusters.sum(columns) ** 2).sum(axis=0)
    return values @ columns / np.sqrt((variance - shared) * own + shared * whole + 1e-300)
