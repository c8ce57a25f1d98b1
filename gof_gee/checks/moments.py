"""Lin's moment estimates of Cov(y), for binary and ordinal responses.

They are defined on the first J category indicators, and applied here to the J cumulative
indicators that a fit holds. Each set is a linear map of the other. Number the categories from 0,
and let p_j be the probability of category j. Then ``P(y > j) = 1 - p_0 - ... - p_j``, so a change
of p changes the fit's means by ``T p``, where T is minus a cumulative sum. A covariance S of the
category indicators becomes ``T S T'``.

References
----------
Lin (2010). *Computational Statistics and Data Analysis*.
"""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array, clip_spectrum, is_positive_definite
from gof_gee._kinds import CovarianceEstimate
from gof_gee.gee.correlation import (
    Blocks,
    Compound,
    Correlation,
    Covariance,
    check_dense_size,
)
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import OrdinalIndependence

_FLOOR = 1e-3  # to which a repair raises a correlation matrix's smallest eigenvalues


def category_directions(fit: Fit, directions: Array) -> Array:
    """Directions for category residuals, as directions for the cumulative residuals: ``T^-T c``.

    ``P(y > j)`` adds to category j + 1 and takes from category j, so it gets ``c_(j+1) - c_j``.
    """
    following = np.roll(directions, -1, axis=0)
    # The last category has no direction, and the roll put the next observation's first there.
    following[fit.thresholds - 1 :: fit.thresholds] = 0
    return np.subtract(following, directions, out=following)


def cumulative_values(fit: Fit, values: Array) -> Array:
    """Changes in the category probabilities, as changes in P(y > c): ``T values``."""
    return -np.cumsum(fit.by_observation(values), axis=1).reshape(values.shape)


class MomentCovariance:
    """One of "independence", "ar1", "exchangeable" or "unstructured".

    `slots` numbers each observation's occasion, for those that need it. Given occasions, the
    exchangeable block pairs earlier with later ones, as printed; else it is symmetric. Unless
    `as_printed`, independence keeps the negative covariance within an observation.

    The covariance of one observation is the multinomial. Those between observations s and t come
    from the vectors ``e = (y - p) / sqrt(p (1 - p))`` of their category indicators. With n clusters
    and k slopes, the blocks of the correlation matrix are::

        exchangeable    R = sum_i sum_(s < t) e_is e_it' / (pairs - k)
        unstructured    R_st = sum_i e_is e_it' / (clusters seen at both s and t - k)
        ar1             R_st = R_1^(t - s),
                        R_1 = sum_i sum_t e_it e_i(t+1)' / (adjacent pairs (1 - k / n))

    `repaired` says whether the estimate had to be made positive definite.
    """

    def __init__(
        self, fit: Fit, kind: CovarianceEstimate, slots: Array, *, as_printed: bool
    ) -> None:
        self.fit = fit
        self.kind = kind
        self.repaired = False
        self._slots = slots
        self._lost = fit.rank - fit.thresholds  # k, the paper's p: the slopes

        # These are observations by categories, without the last. The clip keeps each SD above 0.
        self._probability = np.clip(fit.by_category(fit.mean)[:, :-1], 1e-15, 1 - 1e-15)
        sd = np.sqrt(self._probability * (1 - self._probability))
        indicators = fit.by_category(fit.response)[:, :-1]
        self._residual = (indicators - self._probability) / sd
        self._categories = Covariance(sd.ravel(), self._correlation(as_printed))  # S

    def multiply(self, x: Array) -> Array:
        """``T S T' x``."""
        blocks = self.fit.by_observation(x)
        # T' is minus a cumulative sum from the other end.
        tails = -np.cumsum(blocks[:, ::-1], axis=1)[:, ::-1]
        return cumulative_values(self.fit, self._categories.multiply(tails.reshape(x.shape)))

    def solve(self, x: Array) -> Array:
        """``T^-T S^-1 T^-1 x``."""
        blocks = self.fit.by_observation(x)
        # T^-1 undoes the cumulative sum by differences.
        steps = -np.diff(blocks, axis=1, prepend=np.zeros_like(blocks[:, :1]))
        return category_directions(self.fit, self._categories.solve(steps.reshape(x.shape)))

    def _correlation(self, as_printed: bool) -> Correlation:
        fit = self.fit
        if self.kind == "independence" or fit.observations.largest == 1:
            return self._independent(as_printed)
        if self.kind == "exchangeable" and fit.outcome.is_scalar:
            return self._one_correlation()
        check_dense_size(fit.clusters)
        between = self._between()
        return Blocks(fit.clusters, lambda rows: self._assemble(rows, between))

    def _independent(self, as_printed: bool) -> Correlation:
        fit = self.fit
        if as_printed or fit.outcome.is_scalar:
            return Compound(fit.clusters, 0.0)  # the identity

        def within(rows: Array) -> Array:
            observations = rows[:, 0] // fit.thresholds
            return self._within(observations)[:, None]  # `Blocks` wants an axis for a batch

        each_observation = OrdinalIndependence(fit.clusters, fit.thresholds).blocks
        return Blocks(each_observation, within)

    def _one_correlation(self) -> Correlation:
        """The exchangeable estimate of a 0/1 response is one number, and needs no matrices."""
        clusters = self.fit.clusters
        rho = self._exchangeable()[0, 0]
        # For m rows the eigenvalues are 1 - rho and 1 + (m - 1) rho. Both must reach the floor.
        bounded = np.clip(rho, (_FLOOR - 1) / (clusters.largest - 1), 1 - _FLOOR)
        self.repaired = bool(bounded != rho)
        return Compound(clusters, bounded)

    def _within(self, observations: Array) -> Array:
        """M_it, the correlation between one observation's category indicators.

        Off the diagonal it is ``-sqrt(p_j p_k / ((1 - p_j) (1 - p_k)))``.
        """
        probability = self._probability[observations]
        root_odds = np.sqrt(probability / (1 - probability))
        within = -root_odds[..., :, None] * root_odds[..., None, :]
        np.einsum("...ii->...i", within)[...] = 1  # einsum gives a view of the diagonals
        return within

    def _between(self) -> Array:
        """The J by J block for each lag, or for each pair of occasions."""
        if self.kind == "exchangeable":
            return self._exchangeable()[None]  # one block serves every lag
        if self.kind == "unstructured":
            return self._unstructured()
        return self._autoregressive()

    def _by_occasion(self, values: Array) -> Array:
        """Shape (clusters, occasions, ...), with zeros where a cluster was not seen."""
        return self.fit.observations.padded(values, self._slots, self._n_occasions)

    @property
    def _n_occasions(self) -> int:
        return int(self._slots.max()) + 1

    def _exchangeable(self) -> Array:
        """Shape (J, J)."""
        clusters = self.fit.observations
        n_pairs = (clusters.sizes * (clusters.sizes - 1)).sum() / 2
        divisor = max(n_pairs - self._lost, 1)
        if not self._slots.any():
            # The square of a cluster's sum, less its rows' squares, has each pair in both orders.
            sums = clusters.sum(self._residual)
            both_orders = sums.T @ sums - self._residual.T @ self._residual
            return both_orders / 2 / divisor
        residual = self._by_occasion(self._residual)
        sum_of_earlier = np.cumsum(residual, axis=1) - residual
        # The products are summed over clusters and occasions.
        return np.tensordot(sum_of_earlier, residual, ([0, 1], [0, 1])) / divisor

    def _unstructured(self) -> Array:
        """Shape (occasions, occasions, J, J)."""
        residual = self._by_occasion(self._residual)
        products = np.tensordot(residual, residual, (0, 0))  # (occasions, J, occasions, J)
        seen = self._by_occasion(np.ones(len(self._slots)))
        divisor = np.maximum(seen.T @ seen - self._lost, 1)
        return products.transpose(0, 2, 1, 3) / divisor[:, :, None, None]

    def _autoregressive(self) -> Array:
        """Shape (lags, J, J), from lag 0."""
        clusters = self.fit.observations
        order = np.lexsort((self._slots, clusters.codes))  # by cluster, and then by occasion
        same_cluster = np.diff(clusters.codes[order]) == 0
        next_occasion = np.diff(self._slots[order]) == 1
        adjacent = same_cluster & next_occasion
        earlier = self._residual[order[:-1][adjacent]]
        later = self._residual[order[1:][adjacent]]
        divisor = max(len(later) * (1 - self._lost / clusters.count), 1)
        lag_one = earlier.T @ later / divisor
        return np.array([np.linalg.matrix_power(lag_one, lag) for lag in range(self._n_occasions)])

    def _assemble(self, rows: Array, between: Array) -> Array:
        """The correlation matrices of clusters of one size, whose `rows` are (clusters, size)."""
        n_clusters, size = rows.shape
        thresholds = self.fit.thresholds
        observations = rows[:, ::thresholds] // thresholds
        slots = self._slots[observations]
        first = slots[:, :, None]
        second = slots[:, None, :]

        # The blocks are (clusters, observations, observations, J, J).
        if self.kind == "unstructured":
            blocks = between[first, second]
        else:
            lags = np.minimum(np.abs(first - second), len(between) - 1)
            blocks = between[lags]
            # A block has the earlier occasion in its rows, so the other order takes its transpose.
            is_reversed = (first > second)[..., None, None]
            blocks = np.where(is_reversed, blocks.swapaxes(3, 4), blocks)
        np.einsum("cttjk->ctjk", blocks)[...] = self._within(observations)  # the diagonal blocks

        # Put each observation's categories side by side, as the fit's rows are.
        matrices = blocks.transpose(0, 1, 3, 2, 4).reshape(n_clusters, 1, size, size)
        if is_positive_definite(matrices):
            return matrices
        self.repaired = True
        smallest_eigenvalues = np.linalg.eigvalsh(matrices)[:, 0, 0]
        broken = smallest_eigenvalues <= 0
        matrices[broken] = clip_spectrum(matrices[broken], _FLOOR)
        return matrices
