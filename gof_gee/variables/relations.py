"""Whether some columns are exactly a function of others, judged from the data alone."""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable

_ROUNDING = 1e-6  # relative to a column's size


def linear_map(columns: Array, targets: Array) -> Array | None:
    """M with ``columns @ M = targets``, or None if there is none."""
    if not np.isfinite(columns).all():
        return None
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    found = np.linalg.lstsq(columns / norms, targets, rcond=1e-11)[0] / norms[:, None]
    return found if agree(columns @ found, targets) else None


def agree(found: Array, wanted: Array) -> bool:
    if found.shape != wanted.shape:
        return False
    return bool((np.abs(found - wanted) <= _ROUNDING * np.abs(wanted).max(axis=0) + 1e-12).all())


def one_row_each(variable: Variable) -> Array:
    """A row for each of the variable's distinct values."""
    rows = np.empty(len(variable.distinct), dtype=np.intp)
    rows[variable.codes] = np.arange(len(variable.codes))
    return rows


def ties_agree(variable: Variable, columns: Array) -> bool:
    """Whether rows with the same value of the variable have the same columns."""
    return agree(columns[one_row_each(variable)][variable.codes], columns)


def is_smooth_in(variable: Variable, columns: Array) -> bool:
    """Whether neighbouring values have much nearer columns than any two values have.

    Where values repeat, agreeing ties are evidence enough.
    """
    table = columns[one_row_each(variable)]
    if 2 * len(table) <= len(columns) and variable.discrete:
        return True
    steps = np.abs(np.diff(table, axis=0)).sum(axis=0)
    return bool((steps <= 0.5 * np.abs(table - table.mean(axis=0)).sum(axis=0) + 1e-12).all())


def is_made_from(made: Variable, variable: Variable, clusters: Clusters) -> bool:
    """Whether `made` is a function of `variable`, beyond what chance would give.

    A value that one cluster alone has fixes all else about that cluster. So either values recur in
    different clusters, or the function has only a few turning points.
    """
    if len(made.distinct) > len(variable.distinct):
        return False
    table = made.values[one_row_each(variable)]
    if not agree(table[variable.codes], made.values):
        return False
    unusual = table != made.distinct[np.bincount(made.codes).argmax()]
    recurring = clusters.count_in(variable.codes, len(table)) - 1
    if recurring.sum() >= max(10, len(table)) and recurring[unusual].sum() >= 3:
        return True
    rises = np.diff(table)[np.diff(table) != 0] > 0
    turns = np.count_nonzero(rises[1:] != rises[:-1])
    enough = len(table) >= 12 and unusual.sum() >= 5
    return bool(variable.kind != "label" and enough and turns <= min(len(table) // 12, 4))
