"""Linear forms C'Wr of the residuals, and what estimating the model does to them.

Estimating the coefficients turns the directions C into ``A = C - V^-1 D B^-T D'WC``. Cluster i
then contributes ``u_i = A_i' W_i r_i``. A is never formed: each product with it is a product with
the (often sparse) matrix that the test supplied, less a correction of rank p.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, dense, inner_products, pieces, scale_rows
from gof_gee.core.kernel import Kernel, ResponseCovariance
from gof_gee.fit.clusters import Clusters
from gof_gee.fit.snapshot import Fit

# A column adds nothing when the design leaves less than this share of its sum of squares.
_IN_SPAN = 1e-12
_DEPENDENT = 1e-10


@dataclass(frozen=True)
class Directions:
    """A matrix with a row per stacked row: C itself or, if `added`, columns Z with C = V^-1 D_Z."""

    matrix: Matrix
    added: bool = False


class Residuals:
    """A residual vector and a grouping of the rows: all that contributions need of a fit."""

    def __init__(self, fit: Fit, residual: Array, groups: Clusters, of_cluster: Array | None):
        self.fit = fit
        self.groups = groups
        self.raw = fit.weigh(residual)
        self._of_cluster = of_cluster
        self._summers: dict[int, Matrix] = {}

    @cached_property
    def solved(self) -> Array:
        return self.fit.slope * self.fit.working.solve(self.raw)

    @cached_property
    def _weight_influence(self) -> Array | None:
        if self.fit.estimated_weights is None:
            return None
        influence = self.fit.estimated_weights.influence
        if self._of_cluster is None:
            return influence
        return Clusters(self._of_cluster, self.groups.count).sum(influence)

    def summer(self, vector: Array) -> Matrix:
        """The matrix that sums `raw` or `solved`, times each row, over the groups."""
        if id(vector) not in self._summers:
            self._summers[id(vector)] = self.groups.summer(vector)
        return self._summers[id(vector)]

    def sums(self, matrix: Matrix, vector: Array) -> Iterator[tuple[slice, Array]]:
        """Each group's ``matrix' vector``, plus its effect through estimated weights, in parts."""
        summer, influence = self.summer(vector), self._weight_influence
        if self.fit.estimated_weights is not None:
            # V is diagonal here, so each row's term is proportional to its weight.
            derivative = (matrix.T @ (self.fit.estimated_weights.gradient * vector[:, None])).T
        for part in pieces(self.groups.count, matrix.shape[1]):
            whole = part.stop - part.start == self.groups.count
            sums = dense((summer if whole else summer[part]) @ matrix)
            yield part, sums if influence is None else sums + influence[part] @ derivative

    @cached_property
    def scores(self) -> Array:
        return _joined(self.sums(self.fit.solved_jacobian, self.raw))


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
        return Residuals(self.fit, self.fit.residual, self.fit.clusters, None)

    @cached_property
    def solved_weighted_jacobian(self) -> Array:
        """V^-1 W D."""
        fit = self.fit
        if fit.weights is None:
            return fit.solved_jacobian
        return fit.working.solve(fit.weigh(fit.jacobian))

    def kernel(self, covariance: ResponseCovariance, added: bool) -> Kernel:
        if (covariance, added) not in self._kernels:
            self._kernels[covariance, added] = Kernel(self.fit, covariance, added)
        return self._kernels[covariance, added]


class Projected:
    """One matrix of directions, after projection."""

    def __init__(self, projection: Projection, directions: Directions) -> None:
        self.projection, self.fit, self.added = projection, projection.fit, directions.added
        self.matrix = directions.matrix
        self._sparse = sparse.issparse(self.matrix)
        if self.added and not self._sparse:
            # Taking out the model's columns changes no result, and keeps the digits of a column
            # that the model nearly contains.
            basis, count = self.fit.basis, len(self.matrix)
            centre = np.full(count, 1 / count) @ self.matrix
            explained = basis.T @ self.matrix / count
            residual = np.dot(basis, explained)
            self.matrix = np.subtract(self.matrix, residual, out=residual)
            left = np.einsum("rk,rk->k", self.matrix, self.matrix)
            whole = left + count * (explained**2).sum(axis=0)
            # Measure against the spread, not the size, so that an origin far away does not matter.
            self._size = np.maximum(whole - count * centre**2, 1e-10 * whole)

    @cached_property
    def coefficients(self) -> Array:
        """B^-T D'WC."""
        fit = self.fit
        if self.added:
            factor, columns = fit.slope, self.projection.solved_weighted_jacobian
        else:
            factor, columns = fit.weigh(fit.slope), fit.basis
        return (scale_rows(self.matrix, factor).T @ columns @ fit.inverse_information).T

    def adjusted(self, combinations: Array) -> Array:
        """A times `combinations`."""
        fit, columns = self.fit, self.matrix.dot(combinations)
        moved = self.coefficients @ combinations
        if not self.added:
            return columns - np.dot(fit.solved_jacobian, moved)
        columns -= np.dot(fit.basis, moved)
        columns *= fit.slope[:, None]
        return fit.working.solve(columns)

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
            gram, size, floor = self.matrix.T @ self.matrix, self._size, _IN_SPAN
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
            sums, scores = residuals.summer(self._vector(residuals)) @ self.matrix, residuals.scores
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
        kernel = self.projection.kernel(covariance, self.added)
        with_scores, among_scores = kernel.scores
        return self._less_scores(
            kernel.form(self.matrix), self.matrix.T @ with_scores, among_scores
        )

    def _less_scores(self, own: Array, with_scores: Array, among_scores: Array) -> Array:
        """The second moments after projection, from those of the direct sums and the scores."""
        mixed = with_scores @ self.coefficients
        return own - mixed - mixed.T + self.coefficients.T @ among_scores @ self.coefficients


def coefficient_covariance(fit: Fit) -> Array:
    """The sandwich covariance of the user's coefficients, allowing for estimated weights."""
    steps = Projection(fit).residuals.scores @ (fit.to_params @ fit.inverse_information).T
    return steps.T @ steps
