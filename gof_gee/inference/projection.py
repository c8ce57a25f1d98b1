"""Linear forms C'Wr of the residuals, and what estimating the model does to them.

Estimating the coefficients turns the directions C into ``A = C - V^-1 D B^-T D'WC``. Cluster i
then contributes ``u_i = A_i' W_i r_i``. A is never formed: each product with it is a product with
the (often sparse) matrix that the test supplied, less a correction of rank p.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from gof_gee._arrays import (
    Array,
    Matrix,
    dense,
    inner_products,
    pieces,
    scale_rows,
)
from gof_gee._limits import CHUNK
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.kernel import Kernel, ResponseCovariance
from gof_gee.variables.clusters import Clusters

# A column adds nothing when the design leaves less than this share of its sum of squares.
_IN_SPAN = 1e-12
_DEPENDENT = 1e-10


class Residuals:
    """A residual vector, summed by cluster or by `blocks` of clusters: the groups."""

    def __init__(self, fit: Fit, residual: Array, blocks: Clusters | None = None) -> None:
        self.fit = fit
        self.values, self.raw = residual, fit.weigh(residual)
        self._blocks = blocks

    @cached_property
    def solved(self) -> Array:
        return self.fit.through_link(self.fit.working.solve(self.raw))

    @cached_property
    def _groups(self) -> Clusters:
        """The grouping of the rows."""
        if self._blocks is None:
            return self.fit.clusters
        rows = self.fit.clusters.spread(self._blocks.codes)
        short = rows.astype(np.min_scalar_type(self._blocks.count))  # which sorts much faster
        return Clusters(rows, self._blocks.count, np.argsort(short, kind="stable"))

    def _by_group(self, by_cluster: Array) -> Array:
        return by_cluster if self._blocks is None else self._blocks.sum(by_cluster)

    @cached_property
    def _weight_influence(self) -> Array | None:
        weights = self.fit.estimated_weights
        return None if weights is None else self._by_group(weights.influence)

    def _direct_sums(self, matrix: Matrix, vector: Array) -> Iterator[tuple[slice, Array]]:
        clusters, width = self.fit.clusters, matrix.shape[1]
        # Going through the clusters' own sums is quicker, unless there are very many of those.
        if clusters.count * width <= (CHUNK if self._blocks is None else CHUNK // 10):
            yield slice(None), self._by_group(dense(clusters.sum_scaled(vector, matrix)))
            return
        summer, parts = self._groups.summer(vector), list(pieces(self._groups.count, width))
        for part in parts:
            yield part, dense((summer if len(parts) == 1 else summer[part]) @ matrix)

    def sums(self, matrix: Matrix, vector: Array) -> Iterator[tuple[slice, Array]]:
        """Each group's ``matrix' vector``, plus its effect through estimated weights, in parts."""
        influence = self._weight_influence
        if self.fit.estimated_weights is not None:
            # V is diagonal here, so each row's term is proportional to its weight.
            derivative = (matrix.T @ (self.fit.estimated_weights.gradient * vector[:, None])).T
        for part, sums in self._direct_sums(matrix, vector):
            yield part, sums if influence is None else sums + influence[part] @ derivative

    def grouped(self, matrix: Matrix, vector: Array) -> Array:
        """Each group's ``matrix' vector``, and nothing more."""
        return _joined(self._direct_sums(matrix, vector))

    def joined(self, adjusted: Array) -> Array:
        """Each group's contribution, for directions that are projected already."""
        return _joined(self.sums(adjusted, self.raw))

    @cached_property
    def scores(self) -> Array:
        return self.joined(self.fit.solved_jacobian)


def _joined(parts: Iterator[tuple[slice, Array]]) -> Array:
    arrays = [each for _, each in parts]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Projection:
    """The part of the projection that all tests of one fit share."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._kernels: dict[tuple[ResponseCovariance, bool], Kernel] = {}

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.fit, self.fit.residual)

    @cached_property
    def solved_weighted_jacobian(self) -> Array:
        """V^-1 W D."""
        fit = self.fit
        if fit.weights is None:
            return fit.solved_jacobian
        return fit.working.solve(fit.weigh(fit.jacobian))

    def forget_kernels(self) -> None:
        """They are large, and a report keeps its projection for the search that may follow."""
        self._kernels.clear()

    def kernel(self, covariance: ResponseCovariance, added: bool) -> Kernel:
        if (covariance, added) not in self._kernels:
            self._kernels[covariance, added] = Kernel(self.fit, covariance, added)
        return self._kernels[covariance, added]


class Projected:
    """Directions after projection. `matrix` is C itself or, if `added`, Z with C = V^-1 D_Z."""

    def __init__(self, projection: Projection, matrix: Matrix, added: bool = False) -> None:
        self.projection, self.fit, self.added = projection, projection.fit, added
        self.matrix = matrix
        self._sparse = sparse.issparse(self.matrix)
        self._variances: dict[ResponseCovariance, Array] = {}
        if self.added and not self._sparse:
            # Taking out the model's columns changes no result, and keeps the digits of a column
            # that the model nearly contains.
            basis, count = self.fit.basis, len(self.matrix)
            centre = np.full(count, 1 / count) @ self.matrix
            explained = basis.T @ self.matrix / count
            residual = np.dot(basis, explained)
            self.matrix = np.subtract(self.matrix, residual, out=residual)
            self._left = self.matrix.T @ self.matrix
            whole = np.diag(self._left) + count * (explained**2).sum(axis=0)
            # Measure against the spread, not the size, so that an origin far away does not matter.
            self._size = np.maximum(whole - count * centre**2, 1e-10 * whole)

    @cached_property
    def coefficients(self) -> Array:
        """B^-T D'WC."""
        fit = self.fit
        columns = self.projection.solved_weighted_jacobian if self.added else fit.weigh(fit.basis)
        return (fit.link_products(self.matrix, columns) @ fit.inverse_information).T

    def adjusted(self, combinations: Array) -> Array:
        """A times `combinations`."""
        fit, columns = self.fit, self.matrix.dot(combinations)
        moved = self.coefficients @ combinations
        if not self.added:
            return columns - np.dot(fit.solved_jacobian, moved)
        columns -= np.dot(fit.basis, moved)
        return fit.solve_derivative(columns, out=columns)

    @cached_property
    def _gram(self) -> tuple[Array, Array]:
        """Inner products of what the model leaves of each column, and which columns count."""
        fit = self.fit
        if not self.added:
            raw = scale_rows(dense(self.matrix), fit.sd)
            left = raw - scale_rows(fit.solved_jacobian @ self.coefficients, fit.sd)
            gram, size, floor = left.T @ left, (raw**2).sum(axis=0), _IN_SPAN
        elif self._sparse:
            explained, gram = self.matrix.T @ fit.basis, inner_products(self.matrix)
            size, floor = np.diag(gram), _DEPENDENT
            gram = gram - explained @ explained.T / len(fit.basis)
        else:
            gram, size, floor = self._left, self._size, _IN_SPAN
        alive = np.diag(gram) > floor * size
        norms = np.sqrt(np.where(alive, size if self._sparse else np.diag(gram), np.inf))
        return gram / norms / norms[:, None], alive

    def df(self, columns: slice = slice(None)) -> int:
        """The rank that the columns add to the model, found on scaled columns."""
        return int((np.linalg.eigvalsh(self._gram[0][columns, columns]) > _DEPENDENT).sum())

    def cleaned(self, covariance: Array) -> Array:
        """`covariance` with exact zeros, not rounding error, for columns that add nothing."""
        alive = self._gram[1]
        return covariance * alive * alive[:, None]

    def _vector(self, residuals: Residuals) -> Array:
        return residuals.solved if self.added else residuals.raw

    @cached_property
    def total(self) -> Array:
        """The sum of the contributions: C'Wr, at a solution of the estimating equations."""
        direct = self.matrix.T @ self._vector(self.projection.residuals)
        return direct - self.fit.score @ self.coefficients

    def _contributions(self, residuals: Residuals) -> Iterator[tuple[slice, Array]]:
        for part, sums in residuals.sums(self.matrix, self._vector(residuals)):
            sums -= residuals.scores[part] @ self.coefficients
            yield part, sums

    def contributions(self, residuals: Residuals) -> Array:
        """u_i for each group of `residuals`."""
        return _joined(self._contributions(residuals))

    @cached_property
    def _outer_products(self) -> tuple[Array, Array]:
        residuals, width = self.projection.residuals, self.matrix.shape[1]
        if self._sparse and self.fit.estimated_weights is None:
            sums = self.fit.clusters.sum_scaled(self._vector(residuals), self.matrix)
            scores = residuals.scores
            with_scores, among_scores = sums.T @ scores, scores.T @ scores
            whole = self._less_scores(inner_products(sums), with_scores, among_scores)
            return whole, with_scores.T - among_scores @ self.coefficients
        own, mixed = np.zeros((width, width)), np.zeros((self.fit.rank, width))
        for part, each in self._contributions(residuals):
            own += each.T @ each
            mixed += residuals.scores[part].T @ each
        return own, mixed

    def sandwich(self) -> Array:
        """The sum of u_i u_i'."""
        return self._outer_products[0]

    def schur(self) -> Array:
        """The Schur complement of the summed outer products of all the scores."""
        own, mixed = self._outer_products
        scores = self.projection.residuals.scores
        return own - mixed.T @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ mixed

    def variance(self, covariance: ResponseCovariance) -> Array:
        """The sum of A_i' W_i Cov(y_i) W_i A_i."""
        if covariance not in self._variances:
            kernel = self.projection.kernel(covariance, self.added)
            with_scores, among_scores = kernel.scores
            self._variances[covariance] = self._less_scores(
                kernel.form(self.matrix), self.matrix.T @ with_scores, among_scores
            )
        return self._variances[covariance].copy()

    def _less_scores(self, own: Array, with_scores: Array, among_scores: Array) -> Array:
        """The second moments after projection, from those of the direct sums and the scores."""
        mixed = with_scores @ self.coefficients
        return own - mixed - mixed.T + self.coefficients.T @ among_scores @ self.coefficients


def coefficient_covariance(fit: Fit) -> Array:
    """The sandwich covariance of the user's coefficients, allowing for estimated weights."""
    steps = Projection(fit).residuals.scores @ (fit.to_params @ fit.inverse_information).T
    return steps.T @ steps
