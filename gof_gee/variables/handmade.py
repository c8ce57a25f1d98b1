"""Columns that the user made from other columns, such as age2 or treat_post, move with those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, row_products
from gof_gee._errors import GofError
from gof_gee.variables import shapes
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Values, Variable
from gof_gee.variables.relations import is_made_from, linear_map, one_row_each

_SAMPLE = 2_000  # rows on which a product is first looked for
_MOST_LEVELS = 6
_SURE_OVERLAP = 5  # clusters that two unrelated 0/1 columns would be expected to share


@dataclass(frozen=True)
class Follower:
    """A variable, and its values given those of the variables that have moved."""

    name: str
    values: Callable[[Values], Array]


def seen_codes(variable: Variable, values: Array) -> Array | None:
    """Each value's place among the fitted ones, or None if one was never seen."""
    codes = np.minimum(np.searchsorted(variable.distinct, values), len(variable.distinct) - 1)
    return codes if np.array_equal(variable.distinct[codes], values) else None


def followers(moving: Variable, others: list[Variable], clusters: Clusters) -> list[Follower]:
    """Those of `others` that follow `moving`, in the order in which to work them out."""
    found, moved = [], [moving]
    for each in others:
        if is_made_from(each, moving, clusters):
            found.append(_function(each, moving))
        elif _are_levels_of_one_factor(each, moving, clusters):
            found.append(Follower(each.name, lambda _: np.zeros(1)))
        else:
            continue
        moved.append(each)
    for one in moved:  # which grows, so that products of products are found
        for partner in others:
            still = [each for each in others if each not in moved and each is not partner]
            for each, follower in _products(one, partner, still, clusters):
                found.append(follower)
                moved.append(each)
    return found


def _function(made: Variable, source: Variable) -> Follower:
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
    if not all(v.kind == "number" and np.array_equal(v.distinct, [0, 1]) for v in (one, other)):
        return False
    stems = {each.name.rpartition("[")[0] or each.name.rpartition("_")[0] for each in (one, other)}
    expected = clusters.count * one.values.mean() * other.values.mean()
    related = (len(stems) == 1 and "" not in stems) or expected >= _SURE_OVERLAP
    return related and not one.values @ other.values


def _block(variable: Variable, values: Array) -> Array:
    own = shapes.plain(variable).columns({variable.name: values})
    return np.column_stack([np.ones(len(values)), own])


def _products(
    one: Variable, partner: Variable, others: list[Variable], clusters: Clusters
) -> list[tuple[Variable, Follower]]:
    """Those of `others` that are the product of the two, however its parts were centred."""
    others = [each for each in others if each.kind == "number"]
    wide = any(v.kind == "label" and len(v.distinct) > _MOST_LEVELS for v in (one, partner))
    if wide or not others or one is partner:
        return []
    rows = np.unique(np.linspace(0, len(one.values) - 1, _SAMPLE).astype(int))
    blocks = [_block(each, each.values[rows]) for each in (one, partner)]
    targets = np.column_stack([each.values[rows] for each in others])
    joint, apart = (_spanned(each, targets) for each in (row_products(*blocks), np.hstack(blocks)))

    def columns(moved: Values) -> Array:
        return row_products(*(_block(v, moved.get(v.name, v.values)) for v in (one, partner)))

    def follower(name: str, weights: Array) -> Follower:
        return Follower(name, lambda moved: np.round(columns(moved) @ weights[:, 0], 12))

    found = []
    for each in (others[at] for at in np.flatnonzero(joint & ~apart)):
        cells = blocks[0].shape[1] * blocks[1].shape[1]
        by_chance = clusters.is_constant(each.values) and clusters.count < 2 * cells
        weights = None if by_chance else linear_map(columns({}), each.values[:, None])
        if weights is not None:
            found.append((each, follower(each.name, weights)))
    return found


def _spanned(columns: Array, targets: Array) -> Array:
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    left = targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-11)[0]
    return np.abs(left).max(axis=0) <= 1e-6 * np.abs(targets).max(axis=0)
