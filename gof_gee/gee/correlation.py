"""Block-diagonal matrices, one block per cluster, applied to all clusters at once.

An operator may hold a batch of parameter values, one per simulated data set. It then acts on
arrays of shape (rows, batch, columns). With a batch of one, any shape with the rows first will do.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solve_banded

from gof_gee._arrays import Array, by_row, inverse, is_positive_definite
from gof_gee._errors import GofError
from gof_gee._limits import MAX_DENSE_CLUSTER, MAX_DENSE_ENTRIES
from gof_gee.variables.clusters import Clusters

_NARROW = 64  # numbers in a cluster, up to which one matrix product beats sums and differences


class Correlation(ABC):
    """The correlation matrices R_i of all clusters."""

    clusters: Clusters
    batch: int

    def solve(self, x: Array) -> Array:
        """R^-1 x."""
        return self._solve(x.reshape(len(x), self.batch, -1)).reshape(x.shape)

    def multiply(self, x: Array) -> Array:
        """R x."""
        return self._multiply(x.reshape(len(x), self.batch, -1)).reshape(x.shape)

    @abstractmethod
    def _solve(self, x: Array) -> Array: ...

    @abstractmethod
    def _multiply(self, x: Array) -> Array: ...

    @abstractmethod
    def precision(self, first: Array, second: Array) -> Array:
        """Entries of R^-1 for pairs of rows that share an observation (a batch of one)."""

    @abstractmethod
    def between(self, first: Array, second: Array) -> Array:
        """Entries of R for pairs of different rows of one cluster (a batch of one)."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """Of all the blocks together (a batch of one)."""

    @property
    @abstractmethod
    def positive_definite(self) -> bool: ...


class Compound(Correlation):
    """Exchangeable correlation `rho`, and independence when that is 0."""

    def __init__(self, clusters: Clusters, rho: Array | float) -> None:
        self.clusters = clusters
        self.rho = np.atleast_1d(np.asarray(rho, dtype=float))
        self.batch = len(self.rho)

    @cached_property
    def along_ones(self) -> Array:
        """Each block's eigenvalue for a vector of ones. Its other eigenvalues are 1 - rho."""
        return 1 + self.rho * (self.clusters.sizes[:, None] - 1)

    def _solve(self, x: Array) -> Array:
        if not self.rho.any():
            return x.copy()
        size, width = self.clusters.largest, x.shape[2]
        if self.batch == 1 and size * width <= _NARROW and self.clusters.is_grid:
            block = (np.eye(size) - self.rho / self.along_ones[0]) / (1 - self.rho)
            return x.reshape(-1, size * width) @ np.kron(block, np.eye(width))
        shared = self.clusters.sum(x) * (self.rho / self.along_ones)[..., None]
        result = self.clusters.subtract(x, shared)
        result /= 1 - self.rho[:, None]
        return result

    def _multiply(self, x: Array) -> Array:
        rho = self.rho[:, None]
        return (1 - rho) * x + self.clusters.spread(rho * self.clusters.sum(x))

    def precision(self, first: Array, second: Array) -> Array:
        shared = (self.rho / self.along_ones)[self.clusters.codes[first], 0]
        return ((first == second) - shared) / (1 - self.rho[0])

    def between(self, first: Array, second: Array) -> Array:
        return np.full(len(first), self.rho[0])

    @property
    def log_determinant(self) -> float:
        others = len(self.clusters.codes) - self.clusters.count
        return float(np.log(self.along_ones).sum() + others * np.log(1 - self.rho[0]))

    @property
    def positive_definite(self) -> bool:
        return bool((self.rho < 1).all() and (self.along_ones > 0).all())


class Markov(Correlation):
    """First-order autoregression over a cluster's rows in their order: a tridiagonal inverse."""

    def __init__(self, clusters: Clusters, rho: Array | float) -> None:
        self.clusters = clusters
        self.rho = np.atleast_1d(np.asarray(rho, dtype=float))
        self.batch = len(self.rho)
        follows = clusters.position[clusters.order] > 0
        neighbours = follows.astype(float) + np.append(follows[1:], False)
        self._diagonal = (1 + (neighbours[:, None] - 1) * self.rho**2) / (1 - self.rho**2)
        self._beside = follows[1:, None] * -self.rho / (1 - self.rho**2)

    def _unsort(self, ordered: Array) -> Array:
        result = np.empty_like(ordered)
        result[self.clusters.order] = ordered
        return result

    def _solve(self, x: Array) -> Array:
        ordered = np.take(x, self.clusters.order, axis=0)
        result = self._diagonal[..., None] * ordered
        result[1:] += self._beside[..., None] * ordered[:-1]
        result[:-1] += self._beside[..., None] * ordered[1:]
        return self._unsort(result)

    def _multiply(self, x: Array) -> Array:
        ordered = np.take(x, self.clusters.order, axis=0)
        for each, beside in enumerate(self._beside.T):
            bands = [np.append(0, beside), self._diagonal[:, each], np.append(beside, 0)]
            ordered[:, each] = solve_banded((1, 1), np.array(bands), ordered[:, each])
        return self._unsort(ordered)

    def precision(self, first: Array, second: Array) -> Array:
        rho, lag = self.rho[0], np.abs(first - second)
        diagonal = self._unsort(self._diagonal[:, 0])[first]
        return np.where(lag == 0, diagonal, np.where(lag == 1, -rho / (1 - rho**2), 0.0))

    def between(self, first: Array, second: Array) -> Array:
        return self.rho[0] ** np.abs(self.clusters.position[first] - self.clusters.position[second])

    @property
    def log_determinant(self) -> float:
        return float(
            (len(self.clusters.codes) - self.clusters.count) * np.log(1 - self.rho[0] ** 2)
        )

    @property
    def positive_definite(self) -> bool:
        return bool((np.abs(self.rho) < 1).all())


class Blocks(Correlation):
    """Any correlation, held as one stack of matrices for each cluster size.

    `build` takes the rows of the clusters of one size, shape (clusters, size), and returns their
    matrices, shape (clusters or 1, batch, size, size).
    """

    def __init__(
        self, clusters: Clusters, build: Callable[[Array], Array], *, shared: bool = False
    ) -> None:
        check_dense_size(clusters, shared=shared)
        self.clusters = clusters
        self.matrices = [build(rows) for _, rows in clusters.by_size]
        self.batch = self.matrices[0].shape[1]

    @cached_property
    def _inverses(self) -> list[Array]:
        return [inverse(stack) for stack in self.matrices]

    def _paired(self, stacks: list[Array]) -> Iterator[tuple[Array, Array]]:
        return zip((rows for _, rows in self.clusters.by_size), stacks, strict=True)

    def _apply(self, stacks: list[Array], x: Array) -> Array:
        result = np.empty(x.shape)
        for rows, stack in self._paired(stacks):
            result[rows] = np.swapaxes(stack @ np.swapaxes(np.take(x, rows, axis=0), 1, 2), 1, 2)
        return result

    def _solve(self, x: Array) -> Array:
        return self._apply(self._inverses, x)

    def _multiply(self, x: Array) -> Array:
        return self._apply(self.matrices, x)

    def precision(self, first: Array, second: Array) -> Array:
        return self._entries(self._inverses, first, second)

    def between(self, first: Array, second: Array) -> Array:
        return self._entries(self.matrices, first, second)

    def _entries(self, stacks: list[Array], first: Array, second: Array) -> Array:
        clusters, entries = self.clusters, np.zeros(len(first))
        codes = clusters.codes[first]
        sizes = clusters.sizes[codes] * (codes == clusters.codes[second])
        for (members, rows), stack in zip(clusters.by_size, stacks, strict=True):
            here = np.flatnonzero(sizes == rows.shape[1])
            which = np.searchsorted(members, codes[here]) % len(stack)
            at = clusters.position
            entries[here] = stack[which, 0, at[first[here]], at[second[here]]]
        return entries

    @property
    def log_determinant(self) -> float:
        pairs = self._paired(self.matrices)
        return float(sum(np.linalg.slogdet(stack)[1].mean() * len(rows) for rows, stack in pairs))

    @cached_property
    def positive_definite(self) -> bool:
        return all(is_positive_definite(stack) for stack in self.matrices)


def check_dense_size(clusters: Clusters, *, shared: bool = False) -> None:
    """Refuse clusters too large for a matrix each (or, if `shared`, a matrix per size)."""
    sizes = np.unique(clusters.sizes) if shared else clusters.sizes
    entries = int((sizes.astype(float) ** 2).sum())
    if clusters.largest > MAX_DENSE_CLUSTER or entries > MAX_DENSE_ENTRIES:
        raise GofError(
            f"This covariance needs a full matrix per cluster: the largest cluster has "
            f"{clusters.largest:,} rows (limit {MAX_DENSE_CLUSTER:,}) and all matrices hold "
            f"{entries:,} numbers (limit {MAX_DENSE_ENTRIES:,}). Use an independence, exchangeable "
            "or autoregressive working structure and the default variance, which have no limit."
        )


class Covariance:
    """V = S R S, for standard deviations S (one data set) and a correlation R."""

    def __init__(self, sd: Array, correlation: Correlation) -> None:
        self.sd = sd
        self.correlation = correlation

    def solve(self, x: Array) -> Array:
        sd = by_row(self.sd, x)
        result = self.correlation.solve(x / sd)
        result /= sd
        return result

    def multiply(self, x: Array) -> Array:
        sd = by_row(self.sd, x)
        result = self.correlation.multiply(x * sd)
        result *= sd
        return result
