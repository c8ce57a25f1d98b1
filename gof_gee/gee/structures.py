"""statsmodels' working structures, vectorized over clusters and over data sets.

Each structure turns its parameters into a `Correlation`, and re-estimates them from Pearson
residuals by the same moments as statsmodels. Parameters have the batch as their first axis;
means and residuals have shape (rows, batch). In the equations, ``e_is`` is the Pearson residual of
row s of cluster i, ``n_i`` the cluster's size, and p is `ddof`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gof_gee._arrays import Array, indicators
from gof_gee.gee.correlation import Blocks, Compound, Correlation, Markov
from gof_gee.variables.clusters import Clusters

_BISECTIONS = 40  # of the range from 0 to 1, which leaves 1e-12 of it


@dataclass(frozen=True, eq=False)
class Structure:
    """Working independence, and the base of the other structures."""

    clusters: Clusters

    # Whether an ordinal observation's indicators get their true, multinomial covariance.
    multinomial = False

    @property
    def n_params(self) -> int:
        return 0

    @property
    def width(self) -> int:
        """Numbers held per row and data set, to size a batch."""
        return 1

    def start(self, response: Array) -> Array:
        """The parameters from which the solver starts."""
        return np.zeros(response.shape[1])

    def correlation(self, params: Array, mean: Array) -> Correlation:
        return Compound(self.clusters, params)

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        """The next parameters, from the present ones and the Pearson residuals."""
        return params

    def is_valid(self, params: Array) -> Array:
        """For each data set, False if its parameters are known to give no correlation matrix."""
        return np.ones(len(params), dtype=bool)


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure):
    """One correlation for all pairs of a cluster's rows.

    With N rows and M pairs in all, of which cluster i has ``m_i``::

        scale = sum_i w_i sum_s e_is^2 / ((1 - p / N) sum_i w_i n_i)
        rho   = sum_i w_i sum_(s < t) e_is e_it / (scale (1 - p / M) sum_i w_i m_i)

    The `cluster_weights` w enter only this estimate.

    References
    ----------
    Liang and Zeger (1986). *Biometrika* 73, 13-22.
    """

    cluster_weights: Array | None = None

    @property
    def n_params(self) -> int:
        return 1

    def is_valid(self, params: Array) -> Array:
        # Both eigenvalues must be positive, and the largest cluster is the first to fail.
        return (params < 1) & (1 + params * (self.clusters.largest - 1) > 0)

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        sizes = self.clusters.sizes
        pairs = sizes * (sizes - 1) / 2
        weight = np.ones(len(sizes)) if self.cluster_weights is None else self.cluster_weights

        squares = weight @ self.clusters.sum(residual**2)
        # The square of a sum, less the sum of squares, holds each pair's product twice.
        products = (weight @ self.clusters.sum(residual) ** 2 - squares) / 2

        row_count = (weight @ sizes) * (1 - ddof / len(residual))
        pair_count = (weight @ pairs) * (1 - ddof / pairs.sum())
        scale = squares / row_count
        return products / scale / pair_count


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure):
    """AR(1) by position, as statsmodels solves it. `distances` (per pair) only estimate rho.

    Without them, the estimate is a ratio of sums over the clusters of two rows or more::

        rho = sum_i mean_s(e_is e_i,s-1) / sum_i mean_s(e_is^2)
    """

    distances: Array | None = None

    @property
    def n_params(self) -> int:
        return 1

    @property
    def width(self) -> int:
        return 1 if self.distances is None else self.clusters.largest

    def correlation(self, params: Array, mean: Array) -> Correlation:
        return Markov(self.clusters, params)

    def is_valid(self, params: Array) -> Array:
        return np.abs(params) < 1

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        if self.distances is not None:
            return self._least_squares(params, residual, self.distances)
        size = self.clusters.spread(self.clusters.sizes)  # of each row's cluster
        later, earlier = self.clusters.pairs(1)
        lagged_products = (1 / (size[later] - 1)) @ (residual[later] * residual[earlier])
        squares = np.where(size > 1, 1 / size, 0.0) @ residual**2
        return lagged_products / squares

    def _least_squares(self, params: Array, residual: Array, distances: Array) -> Array:
        """Regress each residual on ``rho^d`` times every earlier one, at the distance d.

        The estimate is the rho between 0 and 1 that minimizes, for the present value ``rho_0``::

            sum over pairs of (e_later - rho^d e_earlier)^2 / (1 - rho_0^(2 d))
        """
        # The criterion needs only two sums for each distinct distance, of shape (distances, batch).
        later, earlier = self.clusters.pairs()
        distinct, codes = np.unique(distances, return_inverse=True)
        sum_by_distance = indicators(codes, len(distinct)).T
        products = sum_by_distance @ (residual[later] * residual[earlier])
        squares = sum_by_distance @ residual[earlier] ** 2
        distance = distinct[:, None]
        weight = 1 / (1 - params ** (2 * distance))

        low = np.zeros_like(params)
        high = np.ones_like(params)
        for _ in range(_BISECTIONS):
            rho = (low + high) / 2
            correlation = rho**distance
            # The criterion's derivative times rho / 2, which has the same sign.
            slope = (weight * distance * correlation * (correlation * squares - products)).sum(0)
            rising = slope > 0
            low = np.where(rising, low, rho)
            high = np.where(rising, rho, high)
        return low


@dataclass(frozen=True, eq=False)
class _Timed(Structure):
    """A structure that looks each correlation up by the two rows' whole-number times."""

    times: Array

    @property
    def width(self) -> int:
        return self.clusters.largest

    def correlation(self, params: Array, mean: Array) -> Correlation:
        def patterns(rows: Array) -> Array:
            """The times of clusters of one size, with a row each, or one row if all agree."""
            times = self.times[rows]
            return times[:1] if (times == times[0]).all() else times

        def build(rows: Array) -> Array:
            times = patterns(rows)
            matrices = self.lookup(params, times[:, :, None], times[:, None, :])
            return np.swapaxes(matrices, 0, 1)  # (patterns, batch, size, size)

        shared = all(len(patterns(rows)) == 1 for _, rows in self.clusters.by_size)
        return Blocks(self.clusters, build, shared=shared)

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        """The correlations between the `first` and the `second` times, with the batch in front."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Unstructured(_Timed):
    """A correlation for each pair of times. The parameters are the whole matrix.

    With sums over the clusters that were seen at both times, and `cluster_weights` w::

        C_st = sum_i w_i e_is e_it / (sum_i w_i - p)
        R_st = C_st / sqrt(C_ss C_tt)
    """

    cluster_weights: Array | None = field(default=None, kw_only=True)

    @property
    def n_params(self) -> int:
        n_times = int(self.times.max()) + 1
        return n_times * (n_times - 1) // 2

    def start(self, response: Array) -> Array:
        return np.tile(np.eye(self.times.max() + 1), (response.shape[1], 1, 1))

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        return params[:, first, second]

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        n_times = params.shape[-1]
        # A time that a cluster missed holds a 0, and so drops out of the sums.
        table = self.clusters.padded(residual, self.times, n_times)  # (clusters, times, batch)
        seen = self.clusters.padded(np.ones(len(residual)), self.times, n_times)
        if self.cluster_weights is not None:
            root_weight = np.sqrt(self.cluster_weights)  # once for each factor of a product
            table = table * root_weight[:, None, None]
            seen = seen * root_weight[:, None]

        products = table.transpose(2, 1, 0) @ table.transpose(2, 0, 1)  # (batch, times, times)
        covariance = products / (seen.T @ seen - ddof)
        sd = np.sqrt(np.einsum("bii->bi", covariance))
        return covariance / sd[:, :, None] / sd[:, None, :]


@dataclass(frozen=True, eq=False)
class Stationary(_Timed):
    """A correlation for each lag from 0 to `max_lag`, and none beyond.

    Let ``a_ik`` be the mean of ``e_is e_it`` over cluster i's pairs at lag k. On a `grid` the
    times are the rows' positions, and otherwise the data's::

        on a grid:  rho_k = sum_i a_ik / sum_i mean_s(e_is^2)
        otherwise:  rho_k = mean_i(a_ik) / mean(e^2), over the clusters that have such a pair
    """

    max_lag: int
    grid: bool

    @property
    def n_params(self) -> int:
        return self.max_lag

    def start(self, response: Array) -> Array:
        return np.zeros((response.shape[1], self.max_lag + 1))

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        # One more column, of zeros, serves every lag beyond the last.
        by_lag = np.column_stack([params, np.zeros(len(params))])
        lag = np.minimum(np.abs(first - second), self.max_lag + 1)
        matrices = by_lag[:, lag]
        # The parameter at lag 0 is for two different rows at one time, and need not be 1.
        diagonals = np.einsum("...ii->...i", matrices)  # a view
        diagonals[...] = 1
        return matrices

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        clusters = self.clusters
        n_lags = self.max_lag + 1
        # Off a grid, rows that stand far apart may still be close in time.
        later, earlier = clusters.pairs(self.max_lag if self.grid else None)
        lag = np.abs(self.times[later] - self.times[earlier])
        near = lag < n_lags
        later = later[near]
        earlier = earlier[near]
        lag = lag[near]

        # Each product is divided by the number of pairs in its cell: its cluster, at its lag.
        cell = clusters.codes[later] * n_lags + lag
        pairs_in_cell = np.bincount(cell, minlength=clusters.count * n_lags)
        sum_by_lag = indicators(lag, n_lags, 1 / pairs_in_cell[cell]).T
        sums = sum_by_lag @ (residual[later] * residual[earlier])  # of a_ik: (lags, batch)
        if self.grid:
            sums[0] = (1 / clusters.spread(clusters.sizes)) @ residual**2
            return (sums / sums[0]).T

        clusters_with_lag = np.count_nonzero(pairs_in_cell.reshape(-1, n_lags), axis=0)
        covariances = sums / np.maximum(clusters_with_lag, 1)[:, None]
        return (covariances / (residual**2).mean(axis=0)).T


def joint_probability(first: Array, second: Array, odds_ratio: Array | float) -> Array:
    """P(both events), from their probabilities a and b and their odds ratio psi.

    With ``m = 1 + (a + b) (psi - 1)``, it is::

        2 psi a b / (m + sqrt(m^2 - 4 (psi - 1) psi a b))

    This is the usual root of the quadratic, with its numerator rationalized, so that it does not
    become 0 / 0 at psi = 1.

    References
    ----------
    Plackett (1965). *Journal of the American Statistical Association* 60, 516-522.
    """
    middle = 1 + (first + second) * (odds_ratio - 1)
    product = odds_ratio * first * second
    return 2 * product / (middle + np.sqrt(middle**2 - 4 * (odds_ratio - 1) * product))


@dataclass(frozen=True, eq=False)
class OrdinalIndependence(Structure):
    """Independent ordinal observations, each stacked as `thresholds` rows.

    Two indicators with means a and b have the covariance ``P(both) - a b``. The subclasses differ
    in P(both).
    """

    thresholds: int
    multinomial = True

    @property
    def width(self) -> int:
        return self.thresholds

    @cached_property
    def blocks(self) -> Clusters:
        """The groups of rows that are correlated: here, those of one observation."""
        rows = np.arange(len(self.clusters.codes))
        return Clusters(rows // self.thresholds, len(rows) // self.thresholds, rows)

    def _joint(self, params: Array, first: Array, second: Array, rows: Array) -> Array:
        """P(both) for each pair of a block's rows, from their means `first` and `second`."""
        # To be above the higher threshold is to be above both.
        return np.minimum(first, second)

    def correlation(self, params: Array, mean: Array) -> Correlation:
        def build(rows: Array) -> Array:
            means = np.swapaxes(mean[rows], 1, 2)  # (blocks, batch, size)
            first = means[..., :, None]
            second = means[..., None, :]
            sd = np.sqrt(means * (1 - means))
            covariance = self._joint(params, first, second, rows) - first * second
            return covariance / sd[..., :, None] / sd[..., None, :]

        return Blocks(self.blocks, build)


@dataclass(frozen=True, eq=False)
class NominalIndependence(OrdinalIndependence):
    """Independent nominal observations: no two of one observation's indicators are both 1."""

    def _joint(self, params: Array, first: Array, second: Array, rows: Array) -> Array:
        return first * np.eye(self.thresholds)


@dataclass(frozen=True, eq=False)
class GlobalOddsRatio(OrdinalIndependence):
    """One odds ratio psi between any two indicators of different observations.

    The estimate is a fixed point of statsmodels' update, which matches the pooled odds ratio of the
    observed indicators to the one that the means and psi would lead one to expect::

        psi <- psi * pooled(observed tables) / pooled(tables expected under psi)

    References
    ----------
    Heagerty and Zeger (1996). *Journal of the American Statistical Association* 91, 1024-1036.
    """

    @property
    def n_params(self) -> int:
        return 1

    @property
    def width(self) -> int:
        return self.clusters.largest

    @cached_property
    def blocks(self) -> Clusters:
        return self.clusters

    def _joint(self, params: Array, first: Array, second: Array, rows: Array) -> Array:
        observation = np.arange(rows.shape[1]) // self.thresholds
        same_observation = observation[:, None] == observation
        between = joint_probability(first, second, params[:, None, None])
        within = np.minimum(first, second)
        return np.where(same_observation, within, between)

    def _pooled_ratio(self, values: Array, odds_ratio: Array | float) -> Array:
        """Pool the log odds ratios of a 2 x 2 table for each pair of thresholds.

        A table counts the pairs of observations within clusters, and its weight is the inverse of
        its variance, ``1 / sum(1 / cell)``. Means give the expected tables. Indicators, with an
        `odds_ratio` of 1, give the observed ones, as P(both) is then their product.
        """
        thresholds = self.thresholds
        observations = Clusters(self.clusters.codes[::thresholds], self.clusters.count)
        later, earlier = observations.pairs()
        log_ratios = []
        precisions = []
        # As in statsmodels, the later observation's threshold is never the lower of the two.
        for high, low in zip(*np.tril_indices(thresholds), strict=True):
            first = values[later * thresholds + high]
            second = values[earlier * thresholds + low]
            both = joint_probability(first, second, odds_ratio).sum(axis=0)
            only_first = first.sum(axis=0) - both
            only_second = second.sum(axis=0) - both
            neither = len(later) - both - only_first - only_second
            log_ratios.append(np.log(both * neither / only_first / only_second))
            precisions.append(1 / (1 / both + 1 / neither + 1 / only_first + 1 / only_second))
        weighted_sum = (np.array(log_ratios) * precisions).sum(axis=0)
        return np.exp(weighted_sum / np.sum(precisions, axis=0))

    def start(self, response: Array) -> Array:
        crude = self._pooled_ratio(response, 1.0)
        return np.where(np.isfinite(crude), crude, 1.0)  # a table may have an empty cell

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        observed = self._pooled_ratio(response, 1.0)
        expected = self._pooled_ratio(mean, params)
        ratio = params * observed / expected
        return np.where(np.isfinite(ratio), ratio, 1.0)  # statsmodels falls back on 1 too


@dataclass(frozen=True, eq=False)
class Fixed(Structure):
    """Matrices read from a structure that the package does not know. A refit keeps them."""

    matrices: Blocks
    free: int = 0  # the number of parameters that the user's structure has

    @property
    def n_params(self) -> int:
        return self.free

    def correlation(self, params: Array, mean: Array) -> Correlation:
        return self.matrices


@dataclass(frozen=True, eq=False)
class Planned(Unstructured):
    """The observed part of a matrix over planned visits, which has `free` parameters."""

    free: int

    @property
    def n_params(self) -> int:
        return self.free
