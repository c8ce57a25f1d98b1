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
    # Scaled columns, or lstsq would drop one in small units as redundant.
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    found = np.linalg.lstsq(columns / norms, targets, rcond=1e-11)[0] / norms[:, None]
    return found if agree(columns @ found, targets) else None


def agree(found: Array, wanted: Array) -> bool:
    """Whether two arrays are equal but for rounding."""
    if found.shape != wanted.shape:
        return False
    tolerance = _ROUNDING * np.abs(wanted).max(axis=0) + 1e-12
    return bool((np.abs(found - wanted) <= tolerance).all())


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
    table = columns[one_row_each(variable)]  # in the order of the variable's values
    if 2 * len(table) <= len(columns) and variable.discrete:
        return True
    # For normal noise the steps would sum to about 1.4 times the deviations.
    steps = np.abs(np.diff(table, axis=0)).sum(axis=0)
    deviations = np.abs(table - table.mean(axis=0)).sum(axis=0)
    return bool((steps <= 0.5 * deviations + 1e-12).all())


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

    # A column that is nearly constant agrees with anything, so the evidence must reach the rest.
    commonest = made.distinct[np.bincount(made.codes).argmax()]
    unusual = table != commonest
    # For each of the variable's values, the further clusters that confirm its entry in the table.
    confirmations = clusters.count_in(variable.codes, len(table)) - 1
    if confirmations.sum() >= max(10, len(table)) and confirmations[unusual].sum() >= 3:
        return True

    if variable.kind == "label" or len(table) < 12 or unusual.sum() < 5:
        return False
    # In a random order, about two of every three values would be turning points.
    return _turning_points(table) <= min(len(table) // 12, 4)


def _turning_points(values: Array) -> int:
    """How often a sequence changes between rising and falling."""
    steps = np.diff(values)
    rises = steps[steps != 0] > 0
    return int(np.count_nonzero(rises[1:] != rises[:-1]))
