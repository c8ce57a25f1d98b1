"""Standard normals that are correlated within clusters, as maps of independent ones."""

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
    clusters: Clusters
    rho: float

    def __call__(self, noise: Array) -> Array:
        clusters, sizes = self.clusters, self.clusters.sizes[:, None]
        rho = np.maximum(self.rho, -1 / np.maximum(sizes - 1, 1))
        across, along = np.sqrt(1 - rho), np.sqrt(np.maximum(1 + (sizes - 1) * rho, 0))
        shared = (along - across) * clusters.sum(noise) / sizes
        return clusters.spread(across) * noise + clusters.spread(shared)


@dataclass(frozen=True)
class AutoregressiveCopula:
    clusters: Clusters
    rho: float

    def __call__(self, noise: Array) -> Array:
        order = self.clusters.order
        carried = self.rho * (self.clusters.position[order] > 0)
        bands = np.array([np.ones(len(order)), np.append(-carried[1:], 0)])
        normal = np.empty_like(noise)
        normal[order] = solve_banded((1, 0), bands, np.sqrt(1 - carried**2)[:, None] * noise[order])
        return normal


def matrix_copula(clusters: Clusters, build: Callable[[Array], Array]) -> Copula:
    """A copula from the latent correlation matrices that `build` gives for equal-sized clusters."""

    def roots(rows: Array) -> Array:
        matrices = build(rows)
        np.einsum("cii->ci", matrices)[...] = 1
        if not is_positive_definite(matrices):
            matrices = clip_spectrum(matrices, 1e-6)
        return np.linalg.cholesky(matrices)[:, None]

    return Blocks(clusters, roots).multiply


def pairwise_copula(clusters: Clusters, hermite: Array, target: Callable[[Array], Array]) -> Copula:
    """A copula under which each pair of responses has the correlation that `target` gives it."""

    def build(rows: Array) -> Array:
        first, second = np.triu_indices(rows.shape[1], 1)
        matrices = np.array(np.broadcast_to(target(rows), (*rows.shape, rows.shape[1])))
        for part in pieces(len(rows), len(first) * hermite.shape[1]):
            products = hermite[rows[part][:, first]] * hermite[rows[part][:, second]]
            latent = latent_correlation(matrices[part, first, second], products)
            matrices[part, first, second] = matrices[part, second, first] = latent
        return matrices

    return matrix_copula(clusters, build)
