"""A column made from two others: their product, however they were centred, or their ratio."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, row_products
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.evidence import (
    PROOF,
    Follower,
    chance_of_match,
    least_squares,
    sample_of,
    units_of,
)
from gof_gee.variables.handmade.functions import VALUES_PER_CONSTANT
from gof_gee.variables.levels import Values

_MOST_LEVELS = 30  # of a label whose products are looked for
# The coarsest rounding, as a share of a column's spread. A plain ratio often has one decimal. But
# a form with fitted constants would come that near to many a column that it did not make.
_COARSEST = 0.1
_COARSEST_FITTED = 0.01

Rows = Array | slice
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class _Part:
    """One side of a product: a column's number, or an indicator for each of its levels."""

    column: Column
    by_level: bool = False

    def columns(self, moved: Values, rows: Rows = _ALL, nudge: bool = False) -> Array:
        """`nudge` moves a number by as much as its rounding may have."""
        variable = self.column.variable
        if self.by_level:
            values = moved.get(variable.name, variable.values[rows])
            return 1.0 * (values[:, None] == variable.distinct)
        is_moved = variable.name in moved
        numbers = self.column.numbers_at(moved) if is_moved else self.column.numbers[rows]
        return (numbers + nudge * self.column.rounding)[:, None]

    def with_constant(self, numbers: Array) -> Array:
        """Products of two such blocks span any centring of either."""
        if self.by_level:
            return numbers
        # Less a value of its own, or a year would be all but collinear with the constant.
        return np.column_stack([np.ones(len(numbers)), numbers - self.column.numbers[0]])


@dataclass(frozen=True, eq=False)
class _Form:
    """Columns from two parts. The made column is one combination of them."""

    one: _Part
    other: _Part
    combine: Callable[[Array, Array], Array]
    is_ratio: bool = False

    def columns(self, moved: Values, rows: Rows = _ALL) -> Array:
        return self.combine(self.one.columns(moved, rows), self.other.columns(moved, rows))

    def slack(self, weights: Array, rows: Rows) -> Array:
        """How far the rounding of its two inputs can move the form."""
        one = self.one.columns({}, rows)
        other = self.other.columns({}, rows)
        here = self.combine(one, other)
        nudged = (
            self.combine(self.one.columns({}, rows, nudge=True), other),
            self.combine(one, self.other.columns({}, rows, nudge=True)),
        )
        return np.nan_to_num(sum(np.abs((each - here) @ weights) for each in nudged))


def _forms(one: Column, other: Column) -> Iterator[_Form]:
    """The simplest first."""
    if one.has_numbers and other.has_numbers:
        first = _Part(one)
        second = _Part(other)
        yield _Form(first, second, np.multiply)
        yield _Form(first, second, np.divide, is_ratio=True)
        yield _Form(second, first, np.divide, is_ratio=True)
        yield _centred_product(first, second)
    has_levels = [each.is_label and each.count > 2 for each in (one, other)]
    is_wide = any(each.is_label and each.count > _MOST_LEVELS for each in (one, other))
    if any(has_levels) and not is_wide:
        yield _centred_product(_Part(one, has_levels[0]), _Part(other, has_levels[1]))


def _centred_product(one: _Part, other: _Part) -> _Form:
    def combine(first: Array, second: Array) -> Array:
        return row_products(one.with_constant(first), other.with_constant(second))

    return _Form(one, other, combine)


@dataclass(frozen=True, eq=False)
class Products:
    """The search among a model's `columns`."""

    columns: Sequence[Column]
    clusters: Clusters

    def of(self, one: Column, other: Column, among: Sequence[Column]) -> Iterator[Follower]:
        """Those columns that were made from these two."""
        candidates = [each for each in among if each.has_numbers]
        rows = sample_of(len(self.clusters.codes))
        for form in _forms(one, other):
            if not candidates:
                return
            with np.errstate(all="ignore"):  # a ratio to 0
                near = _nearly_spanned(form.columns({}, rows), candidates, rows)
                found = {each: self._follower(form, each) for each in near}
            yield from filter(None, found.values())
            candidates = [each for each in candidates if found.get(each) is None]

    def _follower(self, form: _Form, made: Column) -> Follower | None:
        one = form.one.column
        other = form.other.column
        # A row for each pair of values that occurs, and one more for each other value of `made`.
        cells = pd.DataFrame(np.column_stack([each.variable.codes for each in (one, other, made)]))
        rows = np.flatnonzero(~cells.duplicated())
        columns = form.columns({}, rows)
        target = made.numbers[rows]
        weights = least_squares(columns, target)
        if weights is None:
            return None
        is_plain = len(weights) == 1 and not made.variable.discrete
        coarsest = _COARSEST if is_plain else _COARSEST_FITTED
        tolerance = made.tolerance(form.slack(weights, rows), coarsest)
        if len(weights) == 1 and (np.abs(columns[:, 0] - target) <= tolerance).all():
            weights = np.ones(1)  # the plain product, free of the column's rounding
        misses = np.abs(columns @ weights - target)
        if (misses > tolerance).any() or _is_sum(form, made, rows, misses.max()):
            return None

        if misses.max() > made.precision:
            is_proved = len(rows) >= VALUES_PER_CONSTANT * len(weights)
        else:
            is_proved = self._chance(form, made, len(weights)) <= PROOF
        is_any_table = len(rows) <= len(weights) and len(rows) > 4
        if not is_proved or (is_any_table and not _is_outer_product(one, other, made, rows)):
            return None
        if not _is_the_made_one(form, made):
            return None
        return Follower(made.name, lambda moved: made.values_from(form.columns(moved) @ weights))

    def _chance(self, form: _Form, made: Column, n_constants: int) -> float:
        three = (form.one.column, form.other.column, made)
        values = [each.variable.values for each in three]
        units = units_of(values, self.columns, self.clusters, fewest=3)
        if not all(map(self.clusters.is_constant, values)) and units is self.clusters.codes:
            units = np.arange(len(units))  # one of them changes from row to row
        return chance_of_match(made, np.unique(units, return_index=True)[1], n_constants)

    def is_source(self, column: Column, *, of: Column) -> bool:
        """Whether `of` was made from this column and some other."""
        others = (each for each in self.columns if each not in (of, column))
        return any(next(self.of(column, other, [of]), None) for other in others)


def _nearly_spanned(columns: Array, candidates: list[Column], rows: Array) -> list[Column]:
    """Those that the columns give, in the sampled rows, to within any rounding."""
    if not np.isfinite(columns).all():
        return []
    misses = _largest_misses(columns, np.column_stack([each.numbers[rows] for each in candidates]))
    pairs = zip(candidates, misses, strict=True)
    return [each for each, miss in pairs if miss <= 2 * each.tolerance(np.inf, _COARSEST)]


def _largest_misses(columns: Array, targets: Array) -> Array:
    """The largest residual of each target, by least squares."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-11)[0]
    return np.abs(residuals).max(axis=0)


def _is_sum(form: _Form, made: Column, rows: Array, miss: float) -> bool:
    """A product needs its two parts together. What they give as well one by one is none."""
    blocks = [each.with_constant(each.columns({}, rows)) for each in (form.one, form.other)]
    return bool(_largest_misses(np.hstack(blocks), made.numbers[rows]) <= miss + made.precision)


def _is_outer_product(one: Column, other: Column, made: Column, rows: Array) -> bool:
    """Whether the column's table by the two has rank 1, as that of treat * f(visit) has.

    A covariate of each region in each year fills such a table too, but with a higher rank.
    """
    table = np.zeros((one.count, other.count))
    table[one.variable.codes[rows], other.variable.codes[rows]] = made.numbers[rows]
    singular = np.linalg.svd(table, compute_uv=False)
    return bool(singular[1] <= 1e-5 * singular[0])


def _is_the_made_one(form: _Form, made: Column) -> bool:
    """``p = u v`` is also ``u = p / v``. Which of the three was worked out from the others?

    It is one that the other two give to its last digit, and of those the one with most digits.
    If that does not settle it, it is the product, as in a model with an interaction.
    """
    one = form.one.column
    other = form.other.column
    product, u, v = (one, other, made) if form.is_ratio else (made, one, other)
    if not all(each.has_numbers for each in (product, u, v)):
        return True
    is_nonzero = u.numbers * v.numbers != 0
    ratios = product.numbers[is_nonzero] / (u.numbers * v.numbers)[is_nonzero]
    is_plain = not product.numbers[~is_nonzero].any() and np.ptp(ratios) <= 0.1 * abs(ratios[0])
    if not (is_plain or form.is_ratio):
        return True  # a centred product
    factor = 10 ** np.round(np.log10(np.median(np.abs(ratios))))  # as of a percentage
    from_the_others = {product: u.numbers * v.numbers * factor}
    for quotient, divisor in ((u, v), (v, u)):
        if divisor.numbers.all():
            from_the_others[quotient] = product.numbers / divisor.numbers / factor

    def digits(column: Column) -> float:
        miss = np.abs(from_the_others[column] - column.numbers).max()
        if column.last_digit:
            return column.spread / column.last_digit if miss <= 0.501 * column.last_digit else 0
        if miss > column.precision:
            return 0
        # Floating point gives back what it worked out to the last bit, and the others not quite.
        return 2e6 if miss == 0 else 1e6

    return max(from_the_others, key=digits) is made  # the first of equals


def power_laws(one: Column, other: Column, among: Sequence[Column]) -> Iterator[Follower]:
    """Columns such as weight / height ** 2, whose logarithm is linear in those of the two.

    Any of the three may be the one that was made, so this is only a suspicion.
    """
    positive = [each for each in (one, other, *among) if _is_positive(each)]
    if positive[:2] != [one, other] or len(positive) < 3:
        return
    rows = sample_of(len(one.numbers))

    def logarithms(moved: Values) -> Array:
        first, second = np.broadcast_arrays(one.numbers_at(moved), other.numbers_at(moved))
        return np.column_stack([np.ones(len(first)), np.log(first), np.log(second)])

    columns = np.log(np.column_stack([each.numbers[rows] for each in positive]))
    inputs = np.column_stack([np.ones(len(rows)), columns[:, :2]])
    powers = least_squares(inputs, columns[:, 2:])
    if powers is None or len(np.unique(inputs, axis=0)) < 3 * VALUES_PER_CONSTANT:
        return
    for made, own in zip(positive[2:], powers.T, strict=True):
        misses = np.abs(np.exp(inputs @ own) - made.numbers[rows])
        if np.abs(own[1:]).min() > 0.01 and (misses <= 2 * made.tolerance(np.inf, 0.01)).all():
            sign = f"{made.name!r} is a product of powers of {one.name!r} and {other.name!r}"
            values = _exponential(logarithms, own)
            yield Follower(made.name, values, "suspected", sign)


def _is_positive(column: Column) -> bool:
    return not column.is_label and column.count > 2 and column.variable.distinct[0] > 0


def _exponential(logarithms: Callable[[Values], Array], powers: Array) -> Callable[[Values], Array]:
    return lambda moved: np.exp(logarithms(moved) @ powers)
