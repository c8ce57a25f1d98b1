"""Cov(y) from the model's variances and one correlation matrix pooled over the clusters.

Let ``L_t L_t'`` be the model's covariance of observation t: a variance, or the multinomial matrix
of its J indicators. With whitened residuals ``e_t = L_t^-1 r_t``, two observations of one cluster
are given::

    Cov(y_s, y_t) = L_s R_st L_t'

R_st is the mean of ``e_s e_t'``: over the clusters seen at both occasions or, if exchangeable, over
all pairs. Moment estimates of this kind are Lin's.

It only standardizes the statistics: the sign flips keep a test valid where it is wrong.

References
----------
Lin (2010). Goodness-of-fit tests for modeling longitudinal ordinal data. *Computational Statistics
and Data Analysis*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, clip_spectrum
from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.kernel import ResponseCovariance
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.occasions import Occasions

# A slot is one row of the pooled matrix: an occasion, or one threshold at an occasion.
_CLUSTERS_PER_SLOT = 10  # needed before each pair of occasions gets its own correlation
_MOST_SLOTS = 36
_FLOOR = 0.02  # of the pooled matrix's eigenvalues


def pools_by_occasion(fit: Fit) -> bool:
    """Whether each pair of occasions gets its own correlation."""
    occasions = fit.occasions
    if occasions is None or not occasions.line_up or fit.observations.largest <= 1:
        return False
    n_slots = occasions.count * fit.thresholds
    if n_slots == 2:  # the exchangeable matrix is then the general one
        return False
    return n_slots <= _MOST_SLOTS and fit.n_clusters >= _CLUSTERS_PER_SLOT * n_slots


def pooled_covariance(fit: Fit, spread: Array | None = None) -> ResponseCovariance:
    """`spread` corrects the model's standard deviations, up to a common factor."""
    root = fit.covariance_root  # L: (observations, J, J)
    if spread is not None:  # only a response with J = 1 has one
        sd = root[:, 0, 0] * spread
        common_factor = np.sqrt(((fit.residual / sd) ** 2).mean())
        root = (sd * common_factor)[:, None, None]
    whitened = fit.outcome.whitened(root, fit.residual)  # e: (observations, J)
    whitened = whitened / np.sqrt((whitened**2).mean(axis=0))

    if fit.occasions is not None and pools_by_occasion(fit):
        return _pool_by_occasion(root, whitened, fit.observations, fit.occasions)
    return _pool_all_pairs(root, whitened, fit.observations)


def _pool_by_occasion(
    root: Array, whitened: Array, clusters: Clusters, occasions: Occasions
) -> ResponseCovariance:
    codes = occasions.variable.codes

    def by_slot(values: Array) -> Array:
        """Shape (clusters, slots), with 0 where a cluster was not seen."""
        return clusters.padded(values, codes, occasions.count).reshape(clusters.count, -1)

    table = by_slot(whitened)
    seen = by_slot(np.ones_like(whitened))
    moments = table.T @ table / np.maximum(seen.T @ seen, 1)
    sd = np.sqrt(np.maximum(np.diag(moments), 1e-12))
    correlation = moments / sd / sd[:, None]
    np.fill_diagonal(correlation, 1)
    # Its entries come from different sets of clusters, so it need not be positive definite.
    return _ByOccasion(root, clusters, clip_spectrum(correlation, _FLOOR), codes)


def _pool_all_pairs(root: Array, whitened: Array, clusters: Clusters) -> ResponseCovariance:
    # The outer product of a cluster's sum holds each observation's own, and each ordered pair's.
    sums = clusters.sum(whitened)
    products = sums.T @ sums - whitened.T @ whitened  # (J, J)
    n_pairs = (clusters.sizes * (clusters.sizes - 1.0)).sum()
    values, vectors = np.linalg.eigh(products / max(n_pairs, 1))

    # An eigenvalue v gives a cluster of m observations the eigenvalues 1 - v and 1 + (m - 1) v.
    lowest = (_FLOOR - 1) / max(clusters.largest - 1, 1)
    values = np.clip(values, lowest, 1 - _FLOOR)
    if len(values) == 1:  # a single correlation, for which the kernel has a closed form
        return Covariance(root[:, 0, 0], Compound(clusters, values))
    return _Exchangeable(root, clusters, (vectors * values) @ vectors.T)


@dataclass(frozen=True, eq=False)
class _Pooled:
    """L R L', for the observations' own factors L."""

    root: Array  # (observations, J, J)
    clusters: Clusters
    correlation: Array

    def multiply(self, x: Array) -> Array:
        n_observations, rows_each, _ = self.root.shape
        blocks = x.reshape(n_observations, rows_each, -1)
        if rows_each == 1:  # a product of numbers is quicker than one of 1 x 1 matrices
            product = self.root * self._correlate(self.root * blocks)
        else:
            product = self.root @ self._correlate(np.swapaxes(self.root, 1, 2) @ blocks)
        return product.reshape(x.shape)

    def _correlate(self, blocks: Array) -> Array:
        """R times `blocks`, of shape (observations, J, columns)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Exchangeable(_Pooled):
    """`correlation` is the (J, J) block of R for any two different observations."""

    def _correlate(self, blocks: Array) -> Array:
        sum_of_others = self.clusters.spread(self.clusters.sum(blocks)) - blocks
        return blocks + self.correlation @ sum_of_others


@dataclass(frozen=True, eq=False)
class _ByOccasion(_Pooled):
    """`correlation` is R itself, for a cluster that was seen at every occasion."""

    slots: Array  # each observation's occasion

    def _correlate(self, blocks: Array) -> Array:
        clusters = self.clusters
        n_slots = len(self.correlation)
        n_occasions = n_slots // blocks.shape[1]
        # With zeros at the occasions that a cluster missed, the whole R serves for every cluster.
        table = clusters.padded(blocks, self.slots, n_occasions)
        table = table.reshape(clusters.count, n_slots, -1)
        single = table.shape[2] == 1  # one large product then, not a small one per cluster
        product = table[:, :, 0] @ self.correlation if single else self.correlation @ table

        by_visit = product.reshape(clusters.count * n_occasions, *blocks.shape[1:])
        observed_visits = clusters.codes * n_occasions + self.slots
        return np.take(by_visit, observed_visits, axis=0)
