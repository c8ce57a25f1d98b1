"""Lin's moment estimates of Cov(y), for binary and ordinal responses.

They are defined on the first J category indicators, and applied here to the J cumulative
indicators that a fit holds. Each set is a linear map of the other.
"""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array, clip_spectrum, is_positive_definite
from gof_gee.gee.correlation import (
    Blocks,
    Compound,
    Correlation,
    Covariance,
    check_dense_size,
)
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import OrdinalIndependence

_FLOOR = 1e-3


def category_directions(fit: Fit, directions: Array) -> Array:
    """Directions for category residuals, as directions for the cumulative residuals."""
    following = np.roll(directions, -1, axis=0)
    following[fit.thresholds - 1 :: fit.thresholds] = 0
    return np.subtract(following, directions, out=following)


def cumulative_values(fit: Fit, values: Array) -> Array:
    """Changes in the category probabilities, as changes in P(y > c)."""
    return -np.cumsum(fit.by_observation(values), axis=1).reshape(values.shape)


class MomentCovariance:
    """One of "independence", "ar1", "exchangeable" or "unstructured".

    `slots` numbers each observation's occasion, for those that need it. Given occasions, the
    exchangeable block pairs earlier with later ones, as printed; else it is symmetric. Unless
    `as_printed`, independence keeps the negative covariance within an observation.
    """

    def __init__(self, fit: Fit, kind: str, slots: Array, *, as_printed: bool) -> None:
        self.fit, self.kind, self.repaired = fit, kind, False
        self._slots = slots
        self._probability = np.clip(fit.by_category(fit.mean)[:, :-1], 1e-15, 1 - 1e-15)
        sd = np.sqrt(self._probability * (1 - self._probability))
        self._residual = (fit.by_category(fit.response)[:, :-1] - self._probability) / sd
        self._lost = fit.rank - fit.thresholds  # the paper's p: the slopes
        self._categories = Covariance(sd.ravel(), self._correlation(as_printed))

    def multiply(self, x: Array) -> Array:
        fit = self.fit
        tails = -np.cumsum(fit.by_observation(x)[:, ::-1], axis=1)[:, ::-1].reshape(x.shape)
        return cumulative_values(fit, self._categories.multiply(tails))

    def solve(self, x: Array) -> Array:
        fit = self.fit
        blocks = fit.by_observation(x)
        steps = -np.diff(blocks, axis=1, prepend=np.zeros_like(blocks[:, :1])).reshape(x.shape)
        return category_directions(fit, self._categories.solve(steps))

    def _correlation(self, as_printed: bool) -> Correlation:
        fit, clusters = self.fit, self.fit.clusters
        if self.kind == "independence" or fit.observations.largest == 1:
            if as_printed or fit.outcome.is_scalar:
                return Compound(clusters, 0.0)
            alone = OrdinalIndependence(clusters, fit.thresholds).blocks
            return Blocks(alone, lambda rows: self._within(rows[:, 0] // fit.thresholds)[:, None])
        if self.kind == "exchangeable" and fit.outcome.is_scalar:
            rho = self._exchangeable()[0, 0]
            bounded = np.clip(rho, (_FLOOR - 1) / (clusters.largest - 1), 1 - _FLOOR)
            self.repaired = bool(bounded != rho)
            return Compound(clusters, bounded)
        check_dense_size(clusters)
        table = self._between()
        return Blocks(clusters, lambda rows: self._assemble(rows, table))

    def _within(self, observations: Array) -> Array:
        """M_it, the correlation between one observation's category indicators."""
        odds = np.sqrt(self._probability[observations] / (1 - self._probability[observations]))
        within = -odds[..., :, None] * odds[..., None, :]
        np.einsum("...ii->...i", within)[...] = 1
        return within

    def _exchangeable(self) -> Array:
        clusters, residual = self.fit.observations, self._residual
        divisor = max((clusters.sizes * (clusters.sizes - 1)).sum() / 2 - self._lost, 1)
        if not self._slots.any():
            sums = clusters.sum(residual)
            return (sums.T @ sums - residual.T @ residual) / 2 / divisor
        table = clusters.padded(residual, self._slots, int(self._slots.max()) + 1)
        return np.tensordot(np.cumsum(table, axis=1) - table, table, ([0, 1], [0, 1])) / divisor

    def _between(self) -> Array:
        """The block for each lag, or for each pair of occasions."""
        clusters, count = self.fit.observations, int(self._slots.max()) + 1
        if self.kind == "exchangeable":
            return self._exchangeable()[None]
        if self.kind == "unstructured":
            table = clusters.padded(self._residual, self._slots, count)
            seen = clusters.padded(np.ones(len(self._slots)), self._slots, count)
            divisor = np.maximum(seen.T @ seen - self._lost, 1)[:, :, None, None]
            return np.tensordot(table, table, (0, 0)).transpose(0, 2, 1, 3) / divisor
        order = np.lexsort((self._slots, clusters.codes))
        adjacent = (np.diff(clusters.codes[order]) == 0) & (np.diff(self._slots[order]) == 1)
        earlier, later = self._residual[order[:-1][adjacent]], self._residual[order[1:][adjacent]]
        step = earlier.T @ later / max(len(later) * (1 - self._lost / clusters.count), 1)
        return np.array([np.linalg.matrix_power(step, lag) for lag in range(count)])

    def _assemble(self, rows: Array, table: Array) -> Array:
        count = self.fit.thresholds
        observations = rows[:, ::count] // count
        first, second = self._slots[observations][:, :, None], self._slots[observations][:, None]
        if self.kind == "unstructured":
            blocks = table[first, second]
        else:
            blocks = table[np.minimum(np.abs(first - second), len(table) - 1)]
            blocks = np.where((first > second)[..., None, None], blocks.swapaxes(3, 4), blocks)
        np.einsum("cttjk->ctjk", blocks)[...] = self._within(observations)
        matrices = blocks.transpose(0, 1, 3, 2, 4).reshape(len(rows), 1, *rows.shape[1:] * 2)
        if is_positive_definite(matrices):
            return matrices
        self.repaired = True
        broken = np.linalg.eigvalsh(matrices)[:, 0, 0] <= 0
        matrices[broken] = clip_spectrum(matrices[broken], _FLOOR)
        return matrices
