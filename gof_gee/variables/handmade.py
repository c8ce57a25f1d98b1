"""Columns that the user made from other columns, such as age2 or treat_post, move with those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gof_gee._arrays import Array, row_products
from gof_gee._errors import GofError
from gof_gee.variables import shapes
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Values, Variable
from gof_gee.variables.relations import is_made_from, linear_map, one_row_each

_SAMPLE = 2_000  # rows on which a product is first looked for
_MOST_LEVELS = 6  # of a label whose products are looked for
_SURE_OVERLAP = 5  # clusters that two unrelated 0/1 columns would be expected to share


@dataclass(frozen=True)
class Follower:
    """A variable, and its values given those of the variables that have moved."""

    name: str
    values: Callable[[Values], Array]


def seen_codes(variable: Variable, values: Array) -> Array | None:
    """Each value's place among the fitted ones, or None if one was never seen."""
    codes = np.searchsorted(variable.distinct, values)
    codes = np.minimum(codes, len(variable.distinct) - 1)  # for a value beyond the largest
    return codes if np.array_equal(variable.distinct[codes], values) else None


def followers(moving: Variable, others: list[Variable], clusters: Clusters) -> list[Follower]:
    """Those of `others` that follow `moving`, in the order in which to work them out."""
    found = []
    moved = [moving]
    for other in others:
        if is_made_from(other, moving, clusters):
            found.append(_function(other, moving))
            moved.append(other)
        elif _are_levels_of_one_factor(other, moving, clusters):
            found.append(Follower(other.name, lambda _: np.zeros(1)))  # 0 in every row
            moved.append(other)
    for one in moved:  # which grows, so that products of products are found
        for partner in others:
            unexplained = [each for each in others if each not in moved and each is not partner]
            for product, follower in _products(one, partner, unexplained, clusters):
                found.append(follower)
                moved.append(product)
    return found


def _function(made: Variable, source: Variable) -> Follower:
    """`made` as a function of `source`, known only as a table of the fitted values."""
    table = made.values[one_row_each(source)]

    def values(moved: Values) -> Array:
        codes = seen_codes(source, moved[source.name])
        if codes is None:
            raise GofError(
                f"The column {made.name!r} was made from {source.name!r}, and is known only at "
                "the values in the data. Compare such values, or write it in the formula."
            )
        return table[codes]

    return Follower(made.name, values)


def _are_levels_of_one_factor(one: Variable, other: Variable, clusters: Clusters) -> bool:
    """Two 0/1 columns that are never both 1. Either is compared with the level that has none."""
    if not (_is_indicator(one) and _is_indicator(other)):
        return False
    # Two rare conditions may never meet by chance. Then only the names can show that they belong
    # together.
    expected_overlap = clusters.count * one.values.mean() * other.values.mean()
    stem = _stem(one.name)
    are_named_alike = stem != "" and stem == _stem(other.name)
    if not (are_named_alike or expected_overlap >= _SURE_OVERLAP):
        return False
    return bool(one.values @ other.values == 0)


def _is_indicator(variable: Variable) -> bool:
    return variable.kind == "number" and np.array_equal(variable.distinct, [0, 1])


def _stem(name: str) -> str:
    """site, of a formula's site[T.east] or of pandas' site_east. Empty if there is none."""
    return name.rpartition("[")[0] or name.rpartition("_")[0]


def _with_constant(variable: Variable, values: Array) -> Array:
    """1 and the variable's columns. Products of two such blocks span any centring of either."""
    columns = shapes.plain(variable).columns({variable.name: values})
    return np.column_stack([np.ones(len(values)), columns])


def _products(
    one: Variable, partner: Variable, others: list[Variable], clusters: Clusters
) -> list[tuple[Variable, Follower]]:
    """Those of `others` that are the product of the two, however its parts were centred."""
    pair = (one, partner)
    numbers = [each for each in others if each.kind == "number"]
    is_wide = any(each.kind == "label" and len(each.distinct) > _MOST_LEVELS for each in pair)
    if is_wide or not numbers or one is partner:
        return []

    # A sample of the rows rules out most. A product needs the two together, and a sum does not.
    rows = np.unique(np.linspace(0, len(one.values) - 1, _SAMPLE).astype(int))
    blocks = [_with_constant(each, each.values[rows]) for each in pair]
    targets = np.column_stack([each.values[rows] for each in numbers])
    is_product = _spanned(row_products(*blocks), targets) & ~_spanned(np.hstack(blocks), targets)
    n_columns = blocks[0].shape[1] * blocks[1].shape[1]

    def columns(moved: Values) -> Array:
        both = [_with_constant(each, moved.get(each.name, each.values)) for each in pair]
        return row_products(*both)

    def follower(name: str, weights: Array) -> Follower:
        # Rounding makes a 0/1 product exactly 0 or 1 again, so that it can be looked up.
        return Follower(name, lambda moved: np.round(columns(moved) @ weights[:, 0], 12))

    found = []
    for candidate in compress(numbers, is_product):
        # So many columns could fit one value for each of so few clusters by chance.
        if clusters.is_constant(candidate.values) and clusters.count < 2 * n_columns:
            continue
        weights = linear_map(columns({}), candidate.values[:, None])  # on all rows
        if weights is not None:
            found.append((candidate, follower(candidate.name, weights)))
    return found


def _spanned(columns: Array, targets: Array) -> Array:
    """For each target, whether it is a linear combination of the columns."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-11)[0]
    return np.abs(residuals).max(axis=0) <= 1e-6 * np.abs(targets).max(axis=0)
