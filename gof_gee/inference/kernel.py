"""The variance of linear forms before projection, under a model for Cov(y)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from gof_gee._arrays import (
    Array,
    Matrix,
    compact,
    dense,
    inner_products,
    pieces,
    scale_rows,
    weighted_products,
)
from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.clusters import Clusters

_SMALL_CLUSTER = 16  # up to this many rows, the kernel is cheaper written out than applied


class ResponseCovariance(Protocol):
    """A model for Cov(y), as a map."""

    def multiply(self, x: Array) -> Array: ...


class Kernel:
    """The block-diagonal K for which ``C' W Cov(y) W C = matrix' K matrix``.

    `matrix` is C itself or, if `added`, the columns Z behind C = V^-1 D_Z.
    """

    def __init__(self, fit: Fit, covariance: ResponseCovariance, added: bool) -> None:
        self.fit, self.covariance, self.added = fit, covariance, added

    def _apply(self, x: Array) -> Array:
        """K x."""
        fit = self.fit
        if self.added:
            x = fit.solve_derivative(x)
        x = fit.weigh(self.covariance.multiply(fit.weigh(x)))
        if self.added:
            x = fit.through_link(fit.working.solve(x))
        return x

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """Rows x such that ``matrix' x`` is the covariance with the scores; and the scores' own."""
        columns = self.fit.basis if self.added else self.fit.solved_jacobian
        if self._compound is not None:
            rows = self._compound.apply(columns)
        elif self.fit.clusters.largest <= _SMALL_CLUSTER:
            rows = self._written_out @ columns
        else:
            rows = self._apply(columns)
        return rows, columns.T @ rows

    @cached_property
    def _compound(self) -> _CompoundKernel | None:
        """K in closed form, where it has one. Exchangeable matrices share eigenvectors."""
        fit, covariance, working = self.fit, self.covariance, self.fit.working.correlation
        if not (
            isinstance(covariance, Covariance) and isinstance(covariance.correlation, Compound)
        ):
            return None
        true, factor = covariance.correlation, fit.weigh(covariance.sd)
        across, along = 1 - true.rho[0], true.along_ones[:, 0]
        if self.added:
            if not isinstance(working, Compound) or (fit.weights is not None and working.rho.any()):
                return None
            factor = factor * fit.slope / fit.sd**2
            across /= (1 - working.rho[0]) ** 2
            along = along / working.along_ones[:, 0] ** 2
        return _CompoundKernel(
            true.clusters, factor, across, (along - across) / true.clusters.sizes
        )

    @cached_property
    def _written_out(self) -> Matrix:
        """K as a sparse matrix. One product gives the same column of every cluster's block."""
        clusters = self.fit.clusters
        rows, width = len(clusters.codes), clusters.largest
        entries = np.empty((rows, width))
        for at in range(width):
            entries[:, at] = self._apply((clusters.position == at).astype(float)[:, None])[:, 0]
        # Past the end of a cluster the entries are 0, so any row will do as their column.
        places = np.minimum(clusters.bounds[:-1, None] + np.arange(width), rows - 1)
        partners = clusters.spread(compact(clusters.order)[places])
        pattern = partners.ravel(), compact(np.arange(rows + 1) * width)
        return sparse.csr_matrix((entries.ravel(), *pattern), shape=(rows, rows))

    def form(self, matrix: Matrix) -> Array:
        """matrix' K matrix."""
        if self._compound is not None:
            return self._compound.form(matrix)
        if self.fit.clusters.largest <= _SMALL_CLUSTER:
            return dense(matrix.T @ (self._written_out @ matrix))
        by_column = matrix.tocsc() if sparse.issparse(matrix) else matrix
        parts = pieces(matrix.shape[1], matrix.shape[0])
        return np.hstack([matrix.T @ self._apply(dense(by_column[:, part])) for part in parts])


@dataclass(frozen=True, eq=False)
class _CompoundKernel:
    """Blocks ``F (across I + between 11') F``, for a diagonal F and a `between` per cluster."""

    clusters: Clusters
    factor: Array
    across: float
    between: Array

    def apply(self, x: Array) -> Array:
        sums = self.clusters.sum_scaled(self.factor, x)
        result = scale_rows(x, self.across * self.factor)
        result += self.clusters.spread(scale_rows(sums, self.between))
        result *= self.factor[:, None]
        return result

    def form(self, matrix: Matrix) -> Array:
        sums = self.clusters.sum_scaled(self.factor, matrix)
        if sparse.issparse(matrix):
            within = inner_products(scale_rows(matrix, self.factor))
        else:
            within = weighted_products(matrix, self.factor**2, matrix)
        return self.across * within + dense(sums.T @ scale_rows(sums, self.between))
