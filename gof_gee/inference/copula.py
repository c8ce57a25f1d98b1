"""Standard normals that are correlated within clusters, as maps of independent ones.

A copula takes independent `noise` of shape (observations, data sets), and multiplies each cluster's
by a matrix F. The normals then have the *latent* correlation ``F F'``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from gof_gee._arrays import Array, clip_spectrum, is_positive_definite, pieces
from gof_gee.gee.correlation import Blocks
from gof_gee.inference.margins import latent_correlation
from gof_gee.variables.clusters import Clusters

Copula = Callable[[Array], Array]


@dataclass(frozen=True)
class ExchangeableCopula:
    """The same correlation for every pair.

    F is the symmetric square root of the correlation matrix. For m observations with noise e::

        z = across e + (along - across) mean(e)
        across = sqrt(1 - rho),    along = sqrt(1 + (m - 1) rho)
    """

    clusters: Clusters
    rho: float

    def __call__(self, noise: Array) -> Array:
        clusters = self.clusters
        sizes = clusters.sizes[:, None]
        # No m variables can all have a correlation below -1 / (m - 1).
        rho = np.maximum(self.rho, -1 / np.maximum(sizes - 1, 1))
        across = np.sqrt(1 - rho)
        along = np.sqrt(np.maximum(1 + (sizes - 1) * rho, 0))
        shared = (along - across) * clusters.sum(noise) / sizes
        return clusters.spread(across) * noise + clusters.spread(shared)


@dataclass(frozen=True)
class AutoregressiveCopula:
    """``z_t = rho z_(t-1) + sqrt(1 - rho^2) e_t`` for noise e, from ``z_1 = e_1``."""

    clusters: Clusters
    rho: float

    def __call__(self, noise: Array) -> Array:
        order = self.clusters.order
        follows = self.clusters.position[order] > 0
        carried = np.where(follows, self.rho, 0.0)  # nothing passes from one cluster to the next
        innovations = np.sqrt(1 - carried**2)[:, None] * noise[order]

        # The recursions of all clusters are one system, with a diagonal and a band below it.
        bands = np.array([np.ones(len(order)), np.append(-carried[1:], 0)])
        normal = np.empty_like(noise)
        normal[order] = solve_banded((1, 0), bands, innovations)
        return normal


def matrix_copula(clusters: Clusters, build: Callable[[Array], Array]) -> Copula:
    """A copula from the latent correlation matrices that `build` gives for equal-sized clusters.

    `build` takes their rows, of shape (clusters, size), and returns (clusters, size, size).
    """

    def roots(rows: Array) -> Array:
        matrices = build(rows)
        diagonal = np.arange(matrices.shape[1])
        matrices[:, diagonal, diagonal] = 1
        # Correlations that were matched pair by pair need not be possible together.
        if not is_positive_definite(matrices):
            matrices = clip_spectrum(matrices, 1e-6)
        return np.linalg.cholesky(matrices)[:, None]  # `Blocks` has an axis for a batch

    return Blocks(clusters, roots).multiply


def pairwise_copula(clusters: Clusters, hermite: Array, target: Callable[[Array], Array]) -> Copula:
    """A copula under which each pair of responses has the correlation that `target` gives it.

    `hermite` holds the margin's coefficients, with shape (observations, terms).
    """

    def build(rows: Array) -> Array:
        n_clusters, size = rows.shape
        first, second = np.triu_indices(size, 1)
        # The target may be one matrix for all clusters, but their latent matrices differ.
        matrices = np.array(np.broadcast_to(target(rows), (n_clusters, size, size)))
        for part in pieces(n_clusters, len(first) * hermite.shape[1]):
            own = rows[part]
            products = hermite[own[:, first]] * hermite[own[:, second]]  # (clusters, pairs, terms)
            latent = latent_correlation(matrices[part, first, second], products)
            matrices[part, first, second] = latent
            matrices[part, second, first] = latent
        return matrices

    return matrix_copula(clusters, build)
