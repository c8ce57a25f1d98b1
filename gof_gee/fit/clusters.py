"""Which rows belong together, and sums over them without a loop."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, compact


class Clusters:
    """A grouping of rows. Rows stay in the user's order; `order` lists them cluster by cluster."""

    def __init__(self, codes: Array, count: int, order: Array | None = None) -> None:
        self.codes = codes
        self.count = count
        self.order = np.argsort(codes, kind="stable") if order is None else order
        self.sizes = np.bincount(codes, minlength=count)
        self.bounds = np.concatenate([[0], np.cumsum(self.sizes)])
        self.largest = int(self.sizes.max())

    @classmethod
    def of(cls, labels: Array) -> tuple[Clusters, Array]:
        """The grouping by `labels`, and the distinct labels in order."""
        distinct, codes = np.unique(labels, return_inverse=True)
        return cls(codes, len(distinct)), distinct

    def repeat(self, times: int) -> Clusters:
        """The grouping after each row has become `times` rows."""
        return self if times == 1 else Clusters(np.repeat(self.codes, times), self.count)

    def summer(self, factor: Array) -> Matrix:
        """The sparse matrix that sums `factor` times each row over its cluster."""
        shape = (self.count, len(self.codes))
        return sparse.csr_matrix((factor[self.order], *self._pattern), shape=shape)

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        return compact(self.order), compact(self.bounds)

    @cached_property
    def _plain_summer(self) -> Matrix:
        return self.summer(np.ones(len(self.codes)))

    def sum(self, values: Array) -> Array:
        """Sum along the first axis, by cluster."""
        total = self._plain_summer @ values.reshape(len(values), -1)
        return total.reshape(self.count, *values.shape[1:])

    def spread(self, values: Array) -> Array:
        """Give each row its cluster's value."""
        return np.take(values, self.codes, axis=0)

    @cached_property
    def position(self) -> Array:
        """Each row's place in its cluster, from 0."""
        position = np.empty(len(self.codes), dtype=np.intp)
        position[self.order] = np.arange(len(self.codes)) - np.repeat(self.bounds[:-1], self.sizes)
        return position

    @cached_property
    def by_size(self) -> list[tuple[Array, Array]]:
        """For each distinct size: its clusters, and their rows as a matrix with a row each."""
        groups = []
        for size in np.unique(self.sizes):
            members = np.flatnonzero(self.sizes == size)
            groups.append((members, self.order[self.bounds[members, None] + np.arange(size)]))
        return groups

    def pairs(self, max_lag: int | None = None) -> tuple[Array, Array]:
        """The later and the earlier row of each pair at most `max_lag` places apart."""
        reach = self.position[self.order]
        if max_lag is not None:
            reach = np.minimum(reach, max_lag)
        later = np.repeat(np.arange(len(reach)), reach)
        lag = np.repeat(np.cumsum(reach), reach) - np.arange(len(later))
        return self.order[later], self.order[later - lag]

    def count_in(self, codes: Array, count: int) -> Array:
        """How many clusters have a row with each code."""
        keys = self.codes * count + codes
        if self.count * count > 50 * len(keys):
            return np.bincount(np.unique(keys) % count, minlength=count)
        seen = np.zeros(self.count * count, dtype=bool)
        seen[keys] = True
        return np.bincount(np.flatnonzero(seen) % count, minlength=count)

    def told_apart_by(self, codes: Array, count: int) -> bool:
        """Whether no cluster holds the same code twice."""
        return count >= self.largest and int(self.count_in(codes, count).sum()) == len(codes)

    def padded(self, values: Array, slots: Array, count: int) -> Array:
        """`values` as an array of clusters by slots, with zeros where a cluster has no row."""
        table = np.zeros((self.count * count, *values.shape[1:]))
        table[self.codes * count + slots] = values
        return table.reshape(self.count, count, *values.shape[1:])
