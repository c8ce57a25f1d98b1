"""Whether some columns are exactly a function of others, judged from the data alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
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


def seen_codes(variable: Variable, values: Array) -> Array | None:
    """Each value's place among the fitted ones, or None if one was never seen."""
    codes = np.searchsorted(variable.distinct, values)
    codes = np.minimum(codes, len(variable.distinct) - 1)  # for a value beyond the largest
    return codes if np.array_equal(variable.distinct[codes], values) else None


def column_at(variable: Variable, values: Array, fitted: pd.Series) -> Any:
    """Other `values` of the variable, in the type that its `fitted` column has."""
    rows = one_row_each(variable)
    codes = seen_codes(variable, values)
    if codes is not None:
        return fitted.array.take(rows[codes])
    if variable.kind == "number":
        return values
    # A date or a duration, counted from the first. That keeps its time zone.
    elapsed = pd.to_timedelta(np.round(values - variable.distinct[0], 6), unit="s")
    return (elapsed + fitted.iloc[rows[0]]).array


def interpolated(seen: Array, table: Array, values: Array) -> Array | None:
    """A table's columns at other `values`, if they are polynomials or else are flat around each."""
    centre = seen.mean()
    unit = seen.std()
    # Up to a cubic, and with two values to spare that confirm it.
    powers = np.arange(min(4, len(seen) - 2))
    polynomial = linear_map(((seen - centre) / unit)[:, None] ** powers, table)
    if polynomial is not None and len(np.unique(table, axis=0)) > 2:
        return ((values - centre) / unit)[:, None] ** powers @ polynomial
    if values.min() < seen[0] or values.max() > seen[-1]:
        return None
    above = np.searchsorted(seen, values)
    below = np.searchsorted(seen, values, side="right") - 1
    return table[above] if np.array_equal(table[above], table[below]) else None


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
