"""The curves and products that can be added to a model.

Four things choose from them, each within limits that suit its purpose: the added-terms test, the
size of a misfit, the flexible mean of an effect, and the search for a better model.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import TypeVar

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from gof_gee._arrays import Array, row_products
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Values, Variable

LOG_RANGE = 8  # over a smaller ratio of largest to smallest, a square imitates the logarithm
MOST_LEVELS = 12  # values of a number that may each get a coefficient
MOST_GROUPS = 6  # groups that may each get a curve
SKEWED = 2  # beyond this skewness, a power runs wild in the variable's tail
SHARED = 0.1  # of the rows: a lowest value that so many share may get a step of its own

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Shape:
    """Columns made from variables. Their number, `width`, is known without building them."""

    width: int
    build: Callable[[Values], Array]

    def columns(self, moved: Values | None = None) -> Array:
        """A row per observation: at the fitted values, but for the variables that have `moved`."""
        return self.build(moved or {})

    def for_rows(self, values: Values) -> Shape:
        """The same function, with the same knots and centres, of other rows' `values`."""
        return Shape(self.width, lambda moved: self.build({**values, **moved}))

    def centred(self) -> Shape:
        """Less each column's mean over the fitted rows."""

        def build(moved: Values) -> Array:
            fitted = self.columns()
            means = np.einsum("rk->k", fitted) / len(fitted)  # quicker than mean
            return (self.columns(moved) if moved else fitted) - means

        return Shape(self.width, build)


def _values(variable: Variable, moved: Values) -> Array:
    return moved.get(variable.name, variable.values)


# ---- Shapes of one variable


def function_of(variable: Variable, function: Callable[[Array], Array]) -> Shape:
    return Shape(1, lambda moved: function(_values(variable, moved))[:, None])


def power(variable: Variable, exponent: int, centre: float = 0.0) -> Shape:
    """``(x - centre) ** exponent``."""
    # numpy's cube of a negative number takes many times as long as the products.
    return function_of(variable, lambda values: reduce(np.multiply, [values - centre] * exponent))


def step_at_floor(variable: Variable) -> Shape:
    """1 above the lowest value, such as a dose of 0."""
    return function_of(variable, lambda values: 1.0 * (values > variable.distinct[0]))


def levels(variable: Variable, *, with_first: bool = False) -> Shape:
    """An indicator for each value. Beside an intercept the first needs none."""
    return indicators(variable, variable.distinct if with_first else variable.distinct[1:])


def indicators(variable: Variable, shown: Array) -> Shape:
    return Shape(len(shown), lambda moved: 1.0 * (_values(variable, moved)[:, None] == shown))


def plain(variable: Variable, *, with_first: bool = False) -> Shape:
    """As a formula has it: a label's indicators, or the number itself."""
    if variable.kind == "label":
        return levels(variable, with_first=with_first)
    return function_of(variable, np.asarray)


def line(variable: Variable, log: np.ufunc | None = None) -> Shape:
    """A label's indicators, or a number (or its `log`) in standard deviations from its mean.

    A product of such lines is an interaction alone, whatever the origin and the units.
    """
    if variable.kind == "label":
        return levels(variable)
    scale: Callable[[Array], Array] = log or np.asarray
    fitted = scale(variable.values)
    centre = fitted.mean()
    unit = fitted.std()
    return function_of(variable, lambda values: (scale(values) - centre) / unit)


def spline(variable: Variable, df: int, distinct: Array | None = None) -> Shape:
    """A natural cubic spline with at most `df` columns, and knots at quantiles of `distinct`.

    Beside an intercept it spans patsy's ``cr(x, df=df, constraints="center")``, which cannot be
    evaluated at given knots without a formula.
    """
    distinct = variable.distinct if distinct is None else distinct
    knots = spline_knots(distinct, min(df, len(distinct) - 1))

    @cache
    def curves() -> CubicSpline:
        """Column k is 1 at knot k + 1, and 0 at the others."""
        return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")

    def build(moved: Values) -> Array:
        basis = curves()
        if variable.name in moved:
            return basis(moved[variable.name])
        # Evaluating each distinct value once, in order, is much the quickest.
        return np.take(basis(variable.distinct), variable.codes, axis=0)

    return Shape(len(knots) - 1, build)


def b_spline(
    variable: Variable, knots: list[float], lower_bound: float, upper_bound: float
) -> Shape:
    """patsy's cubic ``bs`` with these inner knots."""
    basis = partial(patsy.bs, knots=knots, lower_bound=lower_bound, upper_bound=upper_bound)
    return Shape(len(knots) + 3, lambda moved: np.asarray(basis(_values(variable, moved))))


def spline_knots(distinct: Array, df: int) -> Array:
    return np.quantile(distinct, np.linspace(0, 1, df + 1))


def given(columns: Array) -> Shape:
    """Columns that were worked out elsewhere, and that no variable moves."""
    return Shape(columns.shape[1], lambda moved: columns)


# ---- Shapes of several


def product(*parts: Shape) -> Shape:
    """Every product of one column from each part."""
    width = math.prod(each.width for each in parts)
    return Shape(width, lambda moved: row_products(*(each.columns(moved) for each in parts)))


def side_by_side(*parts: Shape) -> Shape:
    width = sum(each.width for each in parts)
    return Shape(width, lambda moved: np.hstack([each.columns(moved) for each in parts]))


# ---- Choosing


def can_curve(variable: Variable) -> bool:
    """A number needs three values for anything but a line."""
    return variable.kind != "label" and len(variable.distinct) > 2


def has_floor(variable: Variable) -> bool:
    """Whether many rows share its lowest value."""
    return bool((variable.values == variable.distinct[0]).mean() >= SHARED)


def can_be_factor(variable: Variable, clusters: Clusters) -> bool:
    """Whether it has few values, and each occurs in at least 3 clusters."""
    count = len(variable.distinct)
    if not 2 < count <= MOST_LEVELS:
        return False
    return bool(clusters.count_in(variable.codes, count).min() >= 3)


def is_grouping(variable: Variable, most: int = MOST_GROUPS) -> bool:
    """A label with few levels, or a number with two values."""
    return len(variable.distinct) <= (most if variable.kind == "label" else 2)


def pairs_earliest_first(items: Sequence[Item]) -> list[tuple[Item, Item]]:
    """Every pair. Those among the first k items come before any pair with a later one."""
    return [(earlier, later) for at, later in enumerate(items) for earlier in items[:at]]


@dataclass
class Budget:
    """How many more `columns` the data can carry.

    Only the clusters inform a column that is constant within each, so at most `between` are such.
    """

    clusters: Clusters
    columns: float
    between: float

    def is_between(self, columns: Array) -> bool:
        return self.clusters.is_constant(np.einsum("rk->r", columns))  # quicker than sum

    def affords(self, width: int, *, between: bool) -> bool:
        return width <= self.columns and (width if between else 0) <= self.between

    def spend(self, width: int, *, between: bool) -> None:
        self.columns -= width
        if between:
            self.between -= width
