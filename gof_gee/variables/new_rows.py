"""The design of rows that the fit has not seen.

A new value is read by what it is, as a formula engine reads it, and never by its dtype or its place
among the other new values: True is 1, and a categorical of numbers holds those numbers.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, counted
from gof_gee.variables import evaluation, relations
from gof_gee.variables.design import Design, cannot
from gof_gee.variables.formula import Factor
from gof_gee.variables.frames import as_column, as_frame, column_of, plain_columns
from gof_gee.variables.levels import Values, Variable, plain_series

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def new_frame(rows: Any, variables: Collection[str]) -> pd.DataFrame:
    """New rows from a frame, a dict, or a Series that is one variable or else one row."""
    if isinstance(rows, pd.Series):
        return rows.to_frame() if rows.name in variables else rows.to_frame().T
    if not isinstance(rows, Mapping):
        return as_frame(rows)
    columns = {name: as_column(each) for name, each in rows.items() if np.ndim(each) == 1}
    lengths = {len(each) for each in columns.values()}
    if len(lengths) > 1:
        raise GofError(f"The new rows have columns of unequal length: {a_few(sorted(lengths))}.")
    single = {name: each for name, each in rows.items() if np.ndim(each) == 0}
    return pd.DataFrame(columns | single, index=pd.RangeIndex(max(lengths, default=1)))


def as_numbers(column: pd.Series, what: str) -> Array:
    """A column's numbers, with NaN where it has none. `what` names the column in an error."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(float, copy=True)
    values = column.astype(object)
    is_known = values.notna().to_numpy()
    known = values[is_known]
    if pd.api.types.infer_dtype(known) not in _NUMBERS:
        others = [each for each in pd.unique(known) if not isinstance(each, Number | np.bool_)]
        if others:
            raise GofError(f"{what} must hold numbers, and has {a_few(map(repr, others), 3)}.")
    numbers = np.full(len(values), np.nan)
    numbers[is_known] = known.to_numpy(float)
    return numbers


def design_on(design: Design, frame: pd.DataFrame) -> Array:
    """A row with a missing value is NaN. A cluster's mean is looked up by its grouping variable."""
    columns = {name: _column(frame, name) for name in _needed(design)}
    is_complete = np.ones(len(frame), dtype=bool)
    for column in columns.values():
        is_complete &= column.notna().to_numpy()
    rows = np.full((len(frame), len(design.known.names)), np.nan)
    if not is_complete.any():
        return rows

    values = {name: _values_of(design, name, each[is_complete]) for name, each in columns.items()}
    complete = frame[is_complete]
    for term, places in design.known.terms.columns.items():
        blocks = [_factor_on(design, each, values, complete) for each in term]
        rows[np.ix_(is_complete, np.array(places, dtype=int))] = (
            design.joined(term, blocks) if term else 1.0
        )
    return rows


def _needed(design: Design) -> list[str]:
    """The model's variables, but for the factors that only serve as such."""
    computed = {factor.code for factor in design.known.terms.factors if not factor.plain}
    return [name for name in design.variables if name not in computed]


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    column = column_of(frame, name)
    if column is None:
        raise GofError(f"The new rows need a column {name!r}.")
    return plain_series(column.reset_index(drop=True))


def _values_of(design: Design, name: str, column: pd.Series) -> Array:
    """On the scale of the fitted variable's `values`."""
    variable = design.variables[name]
    if variable.kind == "label":
        # A label's value is its place among the fitted levels, which the new rows may not all have.
        return variable.values[_rows_with(design, name, column)]
    if variable.kind == "number":
        numbers = as_numbers(column, f"In the new rows, {name!r}")
        infinite = np.isinf(numbers).sum()
        if infinite:
            raise GofError(f"{name!r} is infinite in {counted(infinite, 'new row')}. Drop them.")
        return numbers
    new = Variable.of(name, column.astype(object))
    if new.kind != variable.kind:
        raise GofError(f"In the new rows, {name!r} must hold {variable.kind}s, as in the fit.")
    return new.values


def _rows_with(design: Design, name: str, column: pd.Series) -> Array:
    """For each value, a fitted row that has it."""
    fitted = pd.Series(design.known.column(name)).drop_duplicates()
    if np.asarray(fitted).dtype == np.float32:  # pandas compares in the column's own precision
        column = pd.Series(as_numbers(column, f"In the new rows, {name!r}").astype(np.float32))
    fitted = fitted.astype(object)
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    # To a dict, as to a formula engine, True and 1 are one level. To a pandas index they are not.
    row_of = dict(zip(fitted, fitted.index, strict=True))
    unseen = [repr(each) for each in distinct if each not in row_of]
    if unseen:
        raise GofError(
            f"{name!r} was never {a_few(unseen)} in the fitted rows, which have "
            f"{a_few(map(repr, fitted))}."
        )
    return np.array([row_of[each] for each in distinct])[codes]


def _factor_on(design: Design, factor: Factor, values: Values, frame: pd.DataFrame) -> Array:
    reads = design.factor_reads(factor)
    if factor.grouping and not reads:
        key = factor.grouping[0]
        return design.columns_of(factor)[_rows_with(design, key, _column(frame, key))]
    # A column that was constant in the fit, or whose gaps the factor fills, is no variable of it.
    others = [name for name in factor.names if design.known.has(name) and name not in values]
    is_unchanged = not any(name in frame.columns for name in others)
    if reads and set(reads) <= set(values) and not others:
        return design.factor_at(factor, values)
    if not reads and is_unchanged and not np.ptp(design.columns_of(factor), axis=0).any():
        return design.columns_of(factor)[:1]  # a constant: one row stands for all
    return _evaluated(design, factor, frame)


def _evaluated(design: Design, factor: Factor, frame: pd.DataFrame) -> Array:
    """A factor by the formula engine, if it comes out the same alone and below the fitted rows."""
    known = design.known
    source, fitted_rows = known.source
    names = [name for name in factor.names if name in source.columns]
    old = plain_columns(source, names)
    new = pd.DataFrame({name: _like(old[name], _column(frame, name)) for name in names})
    build = evaluation.factor_builder(factor, old, known.terms.scope, known.spec)
    if build is None or not names:
        raise cannot(factor.code, "its functions or variables are out of reach")

    alone = build(new)
    if not np.isfinite(alone).all():
        raise cannot(factor.code, "it has no value there")
    together = build(pd.concat([old, new], ignore_index=True))
    if not relations.agree(alone, together[len(old) :]):
        raise cannot(factor.code, "its value in a row depends on the other rows")
    # Built alone, the factor may have another coding than in the fit.
    to_fitted = relations.linear_map(together[fitted_rows], design.columns_of(factor))
    if to_fitted is None:
        raise cannot(factor.code, "its value in a row depends on the other rows")
    return alone @ to_fitted


def _like(fitted: pd.Series, column: pd.Series) -> Any:
    """The column as numbers, if the fitted one holds numbers."""
    if fitted.dtype.kind not in "fiu":
        return column
    return as_numbers(column, f"In the new rows, {fitted.name!r}")
