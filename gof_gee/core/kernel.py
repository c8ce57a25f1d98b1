"""The variance of linear forms before projection, under a model for Cov(y)."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, compact, dense, inner_products, pieces, scale_rows
from gof_gee.fit.correlation import Compound, Covariance
from gof_gee.fit.snapshot import Fit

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

    def _spread(self, x: Array) -> Array:
        return self.fit.weigh(self.covariance.multiply(self.fit.weigh(x)))

    def _pull_back(self, x: Array) -> Array:
        if self.added:
            x = self.fit.working.solve(x)
            x *= self.fit.slope[:, None]
        return x

    def _apply(self, x: Array) -> Array:
        if self.added:
            x = self.fit.working.solve(scale_rows(x, self.fit.slope))
        return self._pull_back(self._spread(x))

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """Rows x such that ``matrix' x`` is the covariance with the scores; and the scores' own."""
        spread = self._spread(self.fit.solved_jacobian)
        among_scores = self.fit.solved_jacobian.T @ spread
        return self._pull_back(spread), among_scores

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
        fit, covariance, working = self.fit, self.covariance, self.fit.working.correlation
        if isinstance(covariance, Covariance) and isinstance(covariance.correlation, Compound):
            true = covariance.correlation
            if not self.added:
                return _compound_form(matrix, fit.weigh(covariance.sd), true, None)
            if isinstance(working, Compound) and (fit.weights is None or not working.rho.any()):
                factor = fit.weigh(fit.slope * covariance.sd / fit.sd**2)
                return _compound_form(matrix, factor, true, working)
        if fit.clusters.largest <= _SMALL_CLUSTER:
            return dense(matrix.T @ (self._written_out @ matrix))
        by_column = matrix.tocsc() if sparse.issparse(matrix) else matrix
        parts = pieces(matrix.shape[1], matrix.shape[0])
        return np.hstack([matrix.T @ self._apply(dense(by_column[:, part])) for part in parts])


def _compound_form(
    matrix: Matrix, factor: Array, true: Compound, working: Compound | None
) -> Array:
    """X' R_w^-1 R R_w^-1 X for X = factor * matrix. Exchangeable matrices share eigenvectors."""
    across, along = 1 - true.rho[0], true.along_ones[:, 0]
    if working is not None:
        across, along = across / (1 - working.rho[0]) ** 2, along / working.along_ones[:, 0] ** 2
    scaled, sums = scale_rows(matrix, factor), true.clusters.summer(factor) @ matrix
    between = scale_rows(sums, (along - across) / true.clusters.sizes)
    return across * inner_products(scaled) + dense(sums.T @ between)
