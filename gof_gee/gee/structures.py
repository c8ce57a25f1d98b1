"""statsmodels' working structures, vectorized over clusters and over data sets.

Each structure turns its parameters into a `Correlation`, and re-estimates them from Pearson
residuals by the same moments as statsmodels. Parameters have the batch as their first axis;
means and residuals have shape (rows, batch).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gof_gee._arrays import Array, indicators
from gof_gee.gee.correlation import Blocks, Compound, Correlation, Markov
from gof_gee.variables.clusters import Clusters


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
        return np.zeros(response.shape[1])

    def correlation(self, params: Array, mean: Array) -> Correlation:
        return Compound(self.clusters, params)

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        return params

    def is_valid(self, params: Array) -> Array:
        """For each data set, False if its parameters are known to give no correlation matrix."""
        return np.ones(len(params), dtype=bool)


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure):
    """`cluster_weights` enter only the estimate of the correlation."""

    cluster_weights: Array | None = None

    @property
    def n_params(self) -> int:
        return 1

    def is_valid(self, params: Array) -> Array:
        return (params < 1) & (1 + params * (self.clusters.largest - 1) > 0)

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        sizes = self.clusters.sizes
        weight = np.ones(len(sizes)) if self.cluster_weights is None else self.cluster_weights
        squares, pairs = weight @ self.clusters.sum(residual**2), sizes * (sizes - 1) / 2
        products = (weight @ self.clusters.sum(residual) ** 2 - squares) / 2
        scale = squares / (weight @ sizes * (1 - ddof / len(residual)))
        return products / scale / (weight @ pairs * (1 - ddof / pairs.sum()))


@dataclass(frozen=True, eq=False)
class Autoregressive(Structure):
    """AR(1) by position, as statsmodels solves it. `distances` (per pair) only estimate rho."""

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
        size = self.clusters.spread(self.clusters.sizes)
        later, earlier = self.clusters.pairs(1)
        lagged = (1 / (size[later] - 1)) @ (residual[later] * residual[earlier])
        return lagged / (((size > 1) / size) @ residual**2)

    def _least_squares(self, params: Array, residual: Array, distances: Array) -> Array:
        """Regress each residual on rho ** distance times every earlier one, by bisection."""
        later, earlier = self.clusters.pairs()
        distinct, codes = np.unique(distances, return_inverse=True)
        by_distance, lag = indicators(codes, len(distinct)).T, distinct[:, None]
        products = by_distance @ (residual[later] * residual[earlier])
        squares = by_distance @ residual[earlier] ** 2
        weight = 1 / (1 - params ** (2 * lag))
        low, high = np.zeros_like(params), np.ones_like(params)
        for _ in range(40):
            rho = (low + high) / 2
            rising = (weight * lag * rho**lag * (rho**lag * squares - products)).sum(axis=0) > 0
            low, high = np.where(rising, low, rho), np.where(rising, rho, high)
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
            times = self.times[rows]
            return times[:1] if (times == times[0]).all() else times

        def build(rows: Array) -> Array:
            times = patterns(rows)
            return np.swapaxes(self.lookup(params, times[:, :, None], times[:, None, :]), 0, 1)

        shared = all(len(patterns(rows)) == 1 for _, rows in self.clusters.by_size)
        return Blocks(self.clusters, build, shared=shared)

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Unstructured(_Timed):
    cluster_weights: Array | None = field(default=None, kw_only=True)

    @property
    def n_params(self) -> int:
        return int(self.times.max() * (self.times.max() + 1)) // 2

    def start(self, response: Array) -> Array:
        return np.tile(np.eye(self.times.max() + 1), (response.shape[1], 1, 1))

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        return params[:, first, second]

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        count = params.shape[-1]
        table = self.clusters.padded(residual, self.times, count)
        seen = self.clusters.padded(np.ones(len(residual)), self.times, count)
        if self.cluster_weights is not None:
            root = np.sqrt(self.cluster_weights)
            table, seen = table * root[:, None, None], seen * root[:, None]
        moments = table.transpose(2, 1, 0) @ table.transpose(2, 0, 1) / (seen.T @ seen - ddof)
        sd = np.sqrt(np.einsum("sii->si", moments))
        return moments / sd[:, :, None] / sd[:, None, :]


@dataclass(frozen=True, eq=False)
class Stationary(_Timed):
    max_lag: int
    grid: bool

    @property
    def n_params(self) -> int:
        return self.max_lag

    def start(self, response: Array) -> Array:
        return np.zeros((response.shape[1], self.max_lag + 1))

    def lookup(self, params: Array, first: Array, second: Array) -> Array:
        beyond = np.column_stack([params, np.zeros(len(params))])
        matrices = beyond[:, np.minimum(np.abs(first - second), self.max_lag + 1)]
        np.einsum("...ii->...i", matrices)[...] = 1
        return matrices

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        clusters, lags = self.clusters, self.max_lag + 1
        later, earlier = clusters.pairs(self.max_lag if self.grid else None)
        lag = np.abs(self.times[later] - self.times[earlier])
        later, earlier, lag = later[lag < lags], earlier[lag < lags], lag[lag < lags]
        key = clusters.codes[later] * lags + lag
        counts = np.bincount(key, minlength=clusters.count * lags)
        averages = indicators(lag, lags, 1 / counts[key]).T @ (residual[later] * residual[earlier])
        if self.grid:
            averages[0] = (1 / clusters.spread(clusters.sizes)) @ residual**2
            return (averages / averages[0]).T
        holding = np.maximum((counts.reshape(-1, lags) > 0).sum(axis=0), 1)
        return (averages / holding[:, None] / (residual**2).mean(axis=0)).T


def joint_probability(first: Array, second: Array, odds_ratio: Array | float) -> Array:
    """P(both events) from their probabilities and odds ratio (Plackett), stable at ratio 1."""
    middle = 1 + (first + second) * (odds_ratio - 1)
    product = odds_ratio * first * second
    return 2 * product / (middle + np.sqrt(middle**2 - 4 * (odds_ratio - 1) * product))


@dataclass(frozen=True, eq=False)
class OrdinalIndependence(Structure):
    """Independent ordinal observations, each stacked as `thresholds` rows."""

    thresholds: int
    multinomial = True

    @property
    def width(self) -> int:
        return self.thresholds

    @cached_property
    def blocks(self) -> Clusters:
        rows = np.arange(len(self.clusters.codes))
        return Clusters(rows // self.thresholds, len(rows) // self.thresholds, rows)

    def _joint(self, params: Array, first: Array, second: Array, rows: Array) -> Array:
        return np.minimum(first, second)

    def correlation(self, params: Array, mean: Array) -> Correlation:
        def build(rows: Array) -> Array:
            means = np.swapaxes(mean[rows], 1, 2)
            first, second = means[..., :, None], means[..., None, :]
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
    """One odds ratio between any two indicators of different observations."""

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
        between = joint_probability(first, second, params[:, None, None])
        return np.where(observation[:, None] == observation, np.minimum(first, second), between)

    def _pooled_ratio(self, values: Array, odds_ratio: Array | float) -> Array:
        """Pool the 2 x 2 tables of each pair of thresholds, by inverse variance."""
        count = self.thresholds
        later, earlier = Clusters(self.clusters.codes[::count], self.clusters.count).pairs()
        logs, precisions = [], []
        for high, low in zip(*np.tril_indices(count), strict=True):
            first, second = values[later * count + high], values[earlier * count + low]
            both = joint_probability(first, second, odds_ratio).sum(axis=0)
            one, other = first.sum(axis=0) - both, second.sum(axis=0) - both
            neither = len(later) - both - one - other
            logs.append(np.log(both * neither / one / other))
            precisions.append(1 / (1 / both + 1 / neither + 1 / one + 1 / other))
        return np.exp((np.array(logs) * precisions).sum(axis=0) / np.sum(precisions, axis=0))

    def start(self, response: Array) -> Array:
        crude = self._pooled_ratio(response, 1.0)
        return np.where(np.isfinite(crude), crude, 1.0)

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        ratio = params * self._pooled_ratio(response, 1.0) / self._pooled_ratio(mean, params)
        return np.where(np.isfinite(ratio), ratio, 1.0)


@dataclass(frozen=True, eq=False)
class Fixed(Structure):
    """Matrices read from a structure that the package does not know. A refit keeps them."""

    matrices: Blocks
    free: int = 0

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
