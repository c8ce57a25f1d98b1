"""Type III hypotheses: what it means for a term to have no effect, whatever its coding.

Give each factor f its columns F_f: an indicator for every level, or its numbers. A term U of the
linear predictor is then ``kron_f(F_f) g_U`` in each row, where g_U is linear in the coefficients.
Let the rows of C_f compare the factor's values, and let the row w_f average them. The effect of a
set S of factors is::

    sum over the terms U that hold S of    kron_f(C_f if f is in S, else w_f) g_U

A term's hypothesis is that its own set has no effect. The levels of a factor, and the two values of
a 0/1 number, have equal weights in w_f. Any other number is averaged over the rows.

References
----------
Searle, Speed and Milliken (1980). *The American Statistician* 34, 216-221.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, row_products
from gof_gee._errors import GofError
from gof_gee.effects.table_factors import NamedFactor
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.design import cannot
from gof_gee.variables.formula import Factor, Term, term_name
from gof_gee.variables.relations import agree, linear_map

_ROUNDING = 1e-8  # every column is scaled to a mean square of 1, so this needs no unit


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That ``contrasts @ parameters`` is 0. Both matrices have a column for each parameter."""

    contrasts: Array  # independent rows, one for each degree of freedom
    comparisons: Array  # rows with the same span: each level against the mean of all, say
    averaged_over: Sequence[Factor] = ()
    is_partial: bool = False  # whether a part of the term cannot be estimated, and is left out
    reason: str | None = None  # why there is nothing to test

    @property
    def df(self) -> int:
        return len(self.contrasts)


@dataclass(frozen=True, eq=False)
class _Values:
    """A factor's F, C and w."""

    columns: Array
    contrasts: Array
    weights: Array
    in_words: str  # how w averages

    @property
    def holds_constant(self) -> bool:
        """As indicators do: a term with this factor then holds the term without it."""
        return len(_row_basis(self.contrasts)) < self.columns.shape[1]


class Hypotheses:
    """Those of one fit's terms."""

    def __init__(self, fit: Fit, factors: Mapping[Factor, NamedFactor]) -> None:
        self._fit = fit
        self._factors = factors
        self._columns = {term: own for term, own in fit.variables.terms.columns.items() if own}
        self._column_sizes = _sizes(fit.variables.design)
        sources = fit.outcome.sources(len(self._column_sizes))
        self._sizes = np.append(self._column_sizes, 1.0)[sources]  # a threshold's source is -1
        self._parameters = _parameters_by_category(sources, len(self._column_sizes))
        self._values = cache(self._find_values)
        self._cells = cache(self._find_cells)

        # An orthonormal basis of the scaled parameters that the fit estimates.
        self._estimated = np.linalg.qr(fit.to_params * self._sizes[:, None])[0]
        shares = (self._estimated**2).sum(axis=1)
        is_constrained = fit.fixed_params is not None
        self.is_fixed = (shares < _ROUNDING) & is_constrained
        self.is_redundant = (shares < 1 - 1e-6) & (not is_constrained)

    def average_in_words(self, factor: Factor) -> str:
        return self._values(factor).in_words

    def of(self, term: Term) -> Hypothesis:
        try:
            rows, unseen, averaged_over = self._on_columns(term)
        except GofError as error:
            return self._none(error.brief[0].lower() + error.brief[1:])

        # The same must hold for each threshold or category of the response.
        picks = np.eye(len(self._sizes))[self._parameters]  # (categories, columns, parameters)
        rows = np.vstack([rows @ each for each in picks])
        unseen = np.kron(np.eye(len(picks)), unseen)

        fixed = self._fit.fixed_params
        if fixed is None:
            unseen = np.hstack([unseen, rows - rows @ self._estimated @ self._estimated.T])
        # Keep the combinations of the rows that need no empty cell and no redundant column.
        needing = _row_basis(unseen.T)
        rows = rows - needing.T @ (needing @ rows)

        if fixed is not None:
            free = _row_basis((rows @ self._estimated).T)
            free_rows = free.T @ (free @ rows)
            scaled = fixed * self._sizes
            is_ruled_out = np.abs((rows - free_rows) @ scaled) > _ROUNDING * np.abs(scaled).max()
            if is_ruled_out.any() or not len(free):
                return self._none("a constraint sets its effect")
            rows = free_rows

        contrasts = _row_basis(rows)
        if not len(contrasts):
            return self._none("empty cells or redundant columns leave nothing of it to estimate")
        is_partial = len(needing) > 0
        return Hypothesis(contrasts * self._sizes, rows * self._sizes, averaged_over, is_partial)

    def _none(self, reason: str) -> Hypothesis:
        nothing = np.zeros((0, len(self._sizes)))
        return Hypothesis(nothing, nothing, reason=reason)

    def _on_columns(self, term: Term) -> tuple[Array, Array, list[Factor]]:
        """The rows for the scaled design, their part in empty cells, and what they average over."""
        effects = list(self._effects(term))
        heights = [np.prod([len(self._values(f).contrasts) for f in each]) for each in effects]
        rows = np.zeros((sum(heights), len(self._column_sizes)))
        unseen = [np.zeros((len(rows), 0))]
        averaged_over: list[Factor] = []
        for other, columns in self._columns.items():
            found = [self._on_cells(effect, other) for effect in effects]
            if all(each is None for each in found):
                continue
            to_columns, to_unseen = self._cells(other)
            on_cells = np.vstack([
                np.zeros((height, len(to_columns))) if each is None else each
                for each, height in zip(found, heights, strict=True)
            ])  # fmt: skip
            rows[:, columns] = on_cells @ to_columns
            unseen.append(on_cells @ to_unseen)
            for factor in other:
                if not any(self._is_function(factor, own) for own in term):
                    averaged_over.append(factor)
        return rows, np.hstack(unseen), list(dict.fromkeys(averaged_over))

    def _effects(self, term: Term) -> Iterator[Term]:
        """The term's own set of factors, and the margins that it holds as no other term does.

        In ``a + a:b`` the second term holds b too, and so tests b within each level of a.
        """
        before = []
        for other in sorted(self._columns, key=len):
            if other == term:
                break
            before.append(other)
        yield term
        for margin in self._margins(term):
            if not any(self._holds(other, margin) for other in before):
                yield margin

    def _margins(self, term: Term) -> Iterator[Term]:
        """The smaller terms that a term's columns can span, but for the intercept."""
        for size in range(1, len(term)):
            for margin in combinations(term, size):
                if all(self._values(each).holds_constant for each in term if each not in margin):
                    yield margin

    def _holds(self, term: Term, margin: Term) -> bool:
        """Whether the margin is the term, or one of its margins, in whatever coding."""

        def variables(factors: Term) -> set[tuple[str, bool]]:
            return {(self._factors[f].name, self._factors[f].is_categorical) for f in factors}

        if not variables(margin) <= variables(term):
            return False
        return any(variables(each) == variables(margin) for each in [term, *self._margins(term)])

    def _is_function(self, factor: Factor, of: Factor) -> bool:
        """Whether a factor follows from another, as ``visit`` does from ``C(visit)``."""
        if factor == of:
            return True
        if not self._factors[of].is_categorical or not set(factor.names) & set(of.names):
            return False
        return linear_map(self._values(of).columns, self._values(factor).columns) is not None

    def _on_cells(self, effect: Term, term: Term) -> Array | None:
        """The effect's rows for the term's g. None if the term does not hold the effect."""
        partners: dict[Factor, Factor] = {}
        for own in effect:
            matches = [each for each in term if self._is_function(each, own)]
            matches = [each for each in matches if each not in partners]
            if not matches:
                return None
            partners[own if own in matches else matches[0]] = own

        blocks = []
        for factor in term:
            values = self._values(factor)
            if factor not in partners:
                blocks.append(values.weights[None, :])
            elif partners[factor] == factor:
                blocks.append(values.contrasts)
            else:
                compared = self._values(partners[factor])
                blocks.append(compared.contrasts @ linear_map(compared.columns, values.columns))
        rows = reduce(np.kron, blocks)

        # The rows follow the term's order of the factors. Put them in the effect's.
        places = {partners[each]: at for at, each in enumerate(term) if each in partners}
        by_factor = rows.reshape(*map(len, blocks), rows.shape[1])
        in_order = np.moveaxis(by_factor, [places[each] for each in effect], range(len(effect)))
        return in_order.reshape(rows.shape)

    def _find_cells(self, term: Term) -> tuple[Array, Array]:
        """The maps from a row for g to one for the term's columns, and to what no cell informs."""
        products = row_products(*(self._values(each).columns for each in term))
        columns = self._columns[term]
        fitted = self._fit.variables.design[:, columns] / self._column_sizes[columns]
        basis, transform = orthogonal_basis(products)
        to_columns = transform @ (basis.T @ fitted) / len(basis)
        if not agree(products @ to_columns, fitted):
            raise cannot(term_name(term), "it no longer gives the fitted columns")
        seen = transform @ (basis.T @ products) / len(basis)
        return to_columns, np.eye(len(seen)) - seen

    def _find_values(self, factor: Factor) -> _Values:
        named = self._factors[factor]
        columns = self._factor_columns(factor)
        if named.is_categorical:
            columns = _indicators(columns)
            count = columns.shape[1]
            weights = np.full(count, 1 / count)
            words = f"averaged equally over the levels of {named.label}"
            return _Values(columns, np.eye(count) - weights, weights, words)

        two_rows = columns[[0, int(np.argmax((columns != columns[0]).any(axis=1)))]]
        if ((columns == two_rows[0]).all(axis=1) | (columns == two_rows[1]).all(axis=1)).all():
            mean = two_rows.mean(axis=0)
            words = f"averaged equally over the two values of {named.label}"
        else:
            mean = np.average(columns, axis=0, weights=self._row_weights())
            words = f"averaged over the rows' values of {named.label}"
            if len(mean) == 1:
                shown = round(mean[0] / columns.std(), 8) * columns.std() + 0.0  # 0, and not 1e-17
                words = f"at the mean of {named.label} ({shown:.4g})"
        sizes = _sizes(columns)
        contrasts = np.eye(len(sizes))
        if len(sizes) > 1:  # some splines hold a constant, which is no part of their effect
            contrasts = _row_basis((columns - mean) / sizes / np.sqrt(len(columns)))
        return _Values(columns / sizes, contrasts, mean / sizes, words)

    def _factor_columns(self, factor: Factor) -> Array:
        known = self._fit.variables
        named = self._factors[factor]
        # The design is surer than the user's frame, which may have changed since the fit. But
        # contrasts of the user's own can have too few columns to tell the levels apart.
        main_effect = self._columns.get((factor,), [])
        if main_effect and len(main_effect) >= len(named.levels) - 1:
            return known.design[:, main_effect]
        if not named.is_categorical and factor.plain and known.has(factor.names[0]):
            # `Design` would take it for labels, if the formula has C() of it too.
            return np.asarray(known.column(factor.names[0]), dtype=float)[:, None]
        return self._fit.design.columns_of(factor)

    def _row_weights(self) -> Array | None:
        """How many subjects or trials a row stands for. An inverse variance is no such count."""
        fit = self._fit
        if fit.weights is None or fit.kind.inverse_variances is not None:
            return None
        return fit.unstack(fit.weights)


def _parameters_by_category(sources: Array, width: int) -> Array:
    """For each threshold or category, each design column's parameter. They may share it."""
    of_columns = [np.flatnonzero(sources == column) for column in range(width)]
    count = max(map(len, of_columns), default=1)
    return np.array([np.broadcast_to(each, count) for each in of_columns], dtype=np.intp).T


def _indicators(coded: Array) -> Array:
    """One for each level that has rows, from a categorical factor's columns in any coding."""
    codes = pd.DataFrame(coded).groupby(list(range(coded.shape[1]))).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def _sizes(columns: Array) -> Array:
    """Each column's root mean square, or 1 for a column of zeros."""
    sizes = np.sqrt(np.einsum("rp,rp->p", columns, columns) / len(columns))
    return np.where(sizes > 0, sizes, 1.0)


def _row_basis(matrix: Array) -> Array:
    """Orthonormal rows that span those of the matrix."""
    if not matrix.size:
        return matrix[:0]
    _, lengths, directions = np.linalg.svd(matrix, full_matrices=False)
    return directions[lengths > _ROUNDING]
