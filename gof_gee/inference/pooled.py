"""Cov(y) from the model's variances and one correlation matrix pooled over the clusters.

It only standardizes the statistics: the sign flips keep a test valid where it is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, clip_spectrum
from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.kernel import ResponseCovariance
from gof_gee.variables.clusters import Clusters

_CLUSTERS_PER_SLOT = 10  # needed before each pair of occasions gets its own correlation
_MOST_SLOTS = 36
_FLOOR = 0.02  # of the pooled matrix's eigenvalues


def pools_by_occasion(fit: Fit) -> bool:
    occasions = fit.occasions
    if occasions is None or not occasions.line_up:
        return False
    slots = occasions.count * fit.thresholds
    single_pair = slots == 2  # the exchangeable matrix is then the general one
    enough = fit.n_clusters >= _CLUSTERS_PER_SLOT * slots
    return enough and slots <= _MOST_SLOTS and not single_pair and fit.observations.largest > 1


def pooled_covariance(fit: Fit, spread: Array | None = None) -> ResponseCovariance:
    """`spread` corrects the model's standard deviations, up to a common factor."""
    clusters, root = fit.observations, fit.covariance_root
    if spread is not None:
        sd = root[:, 0, 0] * spread
        root = (sd * np.sqrt(((fit.residual / sd) ** 2).mean()))[:, None, None]
    white = fit.outcome.whitened(root, fit.residual)
    white = white / np.sqrt((white**2).mean(axis=0))
    if fit.occasions is not None and pools_by_occasion(fit):
        slots, count = fit.occasions.variable.codes, fit.occasions.count
        table = clusters.padded(white, slots, count).reshape(clusters.count, -1)
        seen = clusters.padded(np.ones_like(white), slots, count).reshape(clusters.count, -1)
        moments = table.T @ table / np.maximum(seen.T @ seen, 1)
        sd = np.sqrt(np.maximum(np.diag(moments), 1e-12))
        correlation = moments / sd / sd[:, None]
        np.fill_diagonal(correlation, 1)
        return _ByOccasion(root, clusters, clip_spectrum(correlation, _FLOOR), slots)
    sums, pairs = clusters.sum(white), (clusters.sizes * (clusters.sizes - 1.0)).sum()
    values, vectors = np.linalg.eigh((sums.T @ sums - white.T @ white) / max(pairs, 1))
    values = np.clip(values, (_FLOOR - 1) / max(clusters.largest - 1, 1), 1 - _FLOOR)
    if len(values) == 1:  # a single correlation, for which the kernel has a closed form
        return Covariance(root[:, 0, 0], Compound(clusters, values))
    return _Exchangeable(root, clusters, (vectors * values) @ vectors.T)


@dataclass(frozen=True, eq=False)
class _Pooled:
    """L R L', for the observations' own factors L."""

    root: Array
    clusters: Clusters
    correlation: Array

    def multiply(self, x: Array) -> Array:
        blocks = x.reshape(*self.root.shape[:2], -1)
        if self.root.shape[1] == 1:
            return (self.root * self._correlate(self.root * blocks)).reshape(x.shape)
        return (self.root @ self._correlate(np.swapaxes(self.root, 1, 2) @ blocks)).reshape(x.shape)

    def _correlate(self, white: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Exchangeable(_Pooled):
    def _correlate(self, white: Array) -> Array:
        others = self.clusters.spread(self.clusters.sum(white)) - white
        return white + self.correlation @ others


@dataclass(frozen=True, eq=False)
class _ByOccasion(_Pooled):
    slots: Array

    def _correlate(self, white: Array) -> Array:
        clusters, count = self.clusters, len(self.correlation) // white.shape[1]
        table = clusters.padded(white, self.slots, count)
        table = table.reshape(clusters.count, len(self.correlation), -1)
        single = table.shape[2] == 1  # one large product then, not a small one per cluster
        mixed = table[:, :, 0] @ self.correlation if single else self.correlation @ table
        flat = mixed.reshape(clusters.count * count, *white.shape[1:])
        return np.take(flat, clusters.codes * count + self.slots, axis=0)
