"""Linear forms C'Wr of the residuals, and what estimating the model does to them.

Estimating the coefficients turns the directions C into ``A = C - V^-1 D B^-T D'WC``. Cluster i
then contributes ``u_i = A_i' W_i r_i``. A is never formed: each product with it is a product with
the (often sparse) matrix that the test supplied, less a correction of rank p.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, by_row, dense, pieces, scale_rows
from gof_gee.fit.clusters import Clusters
from gof_gee.fit.correlation import Compound, Covariance
from gof_gee.fit.snapshot import Fit

# A column adds nothing when the design leaves less than this share of its sum of squares.
_IN_SPAN = 1e-12
_DEPENDENT = 1e-10


class ResponseCovariance(Protocol):
    """A model for Cov(y), as a map."""

    def multiply(self, x: Array) -> Array: ...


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

    def sums(self, matrix: Matrix, vector: Array) -> Iterator[tuple[slice, Array]]:
        """Each group's ``matrix' vector``, plus its effect through estimated weights, in pieces.

        `vector` is `raw` or `solved`.
        """
        if id(vector) not in self._summers:
            self._summers[id(vector)] = self.groups.summer(vector)
        summer, influence = self._summers[id(vector)], self._weight_influence
        if self.fit.estimated_weights is not None:
            # V is diagonal here, so each row's term is proportional to its weight.
            derivative = (matrix.T @ (self.fit.estimated_weights.gradient * vector[:, None])).T
        for part in pieces(self.groups.count, matrix.shape[1]):
            whole = part.stop - part.start == self.groups.count
            sums = dense((summer if whole else summer[part]) @ matrix)
            yield part, sums if influence is None else sums + influence[part] @ derivative

    @cached_property
    def scores(self) -> Array:
        return np.concatenate([each for _, each in self.sums(self.fit.solved_jacobian, self.raw)])


class Projection:
    """The part of the projection that all tests of one fit share."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._spread: dict[int, tuple[ResponseCovariance, Array]] = {}
        self._moved: dict[tuple[int, bool], tuple[Array, Array]] = {}

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.fit, self.fit.residual, self.fit.clusters, None)

    @cached_property
    def weighted_jacobian(self) -> Array:
        return self.fit.weigh(self.fit.jacobian)

    def score_covariance(self, covariance: ResponseCovariance) -> Array:
        """W Cov(y) W V^-1 D."""
        if id(covariance) not in self._spread:
            fit = self.fit
            product = fit.weigh(covariance.multiply(fit.weigh(fit.solved_jacobian)))
            self._spread[id(covariance)] = covariance, product
        return self._spread[id(covariance)][1]

    def pulled_back(self, values: Array, added: bool) -> Array:
        """Rows x with ``C' values = matrix' x``, kept for arrays that many tests use."""
        if not added:
            return values
        key = id(values), added
        if key not in self._moved:
            self._moved[key] = values, self.pull_back(values)
        return self._moved[key][1]

    def pull_back(self, values: Array) -> Array:
        solved = self.fit.working.solve(values)
        solved *= by_row(self.fit.slope, values)
        return solved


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
            residual = basis @ explained
            self.matrix = np.subtract(self.matrix, residual, out=residual)
            left = np.einsum("rk,rk->k", self.matrix, self.matrix)
            whole = left + count * (explained**2).sum(axis=0)
            # Measure against the spread, not the size, so that an origin far away does not matter.
            self._size = np.maximum(whole - count * centre**2, 1e-10 * whole)

    @cached_property
    def coefficients(self) -> Array:
        """B^-T D'WC."""
        moved = self.projection.pulled_back(self.projection.weighted_jacobian, self.added)
        return (self.matrix.T @ moved @ self.fit.inverse_information).T

    def adjusted(self, combinations: Array) -> Array:
        """A times `combinations`."""
        fit, columns = self.fit, self.matrix @ combinations
        moved = self.coefficients @ combinations
        if not self.added:
            return columns - fit.solved_jacobian @ moved
        columns -= fit.basis @ moved
        columns *= fit.slope[:, None]
        return fit.working.solve(columns)

    @cached_property
    def _gram(self) -> tuple[Array, Array]:
        """Inner products of what the model leaves of each column, and which columns count."""
        fit = self.fit
        if not self.added:
            raw = scale_rows(dense(self.matrix), fit.sd)
            left = raw - scale_rows(fit.solved_jacobian, fit.sd) @ self.coefficients
            gram, size, floor = left.T @ left, (raw**2).sum(axis=0), _IN_SPAN
        elif self._sparse:
            explained, gram = self.matrix.T @ fit.basis, dense(self.matrix.T @ self.matrix)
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
        return np.concatenate([each for _, each in self._contributions(residuals)])

    @cached_property
    def _outer_products(self) -> tuple[Array, Array]:
        residuals, width = self.projection.residuals, self.matrix.shape[1]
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
        spread = self.projection.score_covariance(covariance)
        mixed = self.matrix.T @ self.projection.pulled_back(spread, self.added) @ self.coefficients
        among_scores = self.fit.solved_jacobian.T @ spread
        correction = self.coefficients.T @ among_scores @ self.coefficients - mixed - mixed.T
        return self._unprojected_variance(covariance) + correction

    def _unprojected_variance(self, covariance: ResponseCovariance) -> Array:
        fit, matrix = self.fit, self.matrix
        working = fit.working.correlation
        if isinstance(covariance, Covariance) and isinstance(covariance.correlation, Compound):
            true = covariance.correlation
            if not self.added:
                return _compound_form(matrix, fit.weigh(covariance.sd), true, None)
            if isinstance(working, Compound) and (fit.weights is None or not working.rho.any()):
                factor = fit.weigh(fit.slope * covariance.sd / fit.sd**2)
                return _compound_form(matrix, factor, true, working)
        columns = []
        by_column = matrix.tocsc() if self._sparse else matrix
        for part in pieces(matrix.shape[1], matrix.shape[0]):
            x = dense(by_column[:, part])
            x = fit.working.solve(scale_rows(x, fit.slope)) if self.added else x
            x = fit.weigh(covariance.multiply(fit.weigh(x)))
            columns.append(matrix.T @ (self.projection.pull_back(x) if self.added else x))
        return np.hstack(columns)


def _compound_form(
    matrix: Matrix, factor: Array, true: Compound, working: Compound | None
) -> Array:
    """X' R_w^-1 R R_w^-1 X for X = factor * matrix. Exchangeable matrices share eigenvectors."""
    across, along = 1 - true.rho[0], true.along_ones[:, 0]
    if working is not None:
        across, along = across / (1 - working.rho[0]) ** 2, along / working.along_ones[:, 0] ** 2
    scaled, sums = scale_rows(matrix, factor), true.clusters.summer(factor) @ matrix
    between = scale_rows(sums, (along - across) / true.clusters.sizes)
    return across * dense(scaled.T @ scaled) + dense(sums.T @ between)


def coefficient_covariance(fit: Fit) -> Array:
    """The sandwich covariance of the user's coefficients, allowing for estimated weights."""
    steps = Projection(fit).residuals.scores @ (fit.to_params @ fit.inverse_information).T
    return steps.T @ steps
