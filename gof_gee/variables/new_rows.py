"""The design of rows that the fit has not seen."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few
from gof_gee.variables.design import Design, cannot
from gof_gee.variables.formula import Factor
from gof_gee.variables.levels import Values, Variable


def design_on(design: Design, frame: pd.DataFrame) -> Array:
    """A cluster's mean is looked up by the variable that groups it."""
    values = {name: _values_in(design, frame, name) for name in design.variables}
    rows = np.empty((len(frame), len(design.known.names)))
    for term, columns in design.known.terms.columns.items():
        blocks = [_factor_on(design, each, values, frame) for each in term]
        rows[:, columns] = design.joined(term, blocks) if term else 1.0
    return rows


def _values_in(design: Design, frame: pd.DataFrame, name: str) -> Array:
    if name not in frame.columns:
        raise GofError(f"The new rows need a column {name!r}.")
    variable = design.variables[name]
    if variable.kind != "label":
        return Variable.of(name, frame[name]).values
    # A label's value is its place among the fitted levels, which the new rows may not all have.
    return variable.values[_rows_with(design, name, frame[name])]


def _rows_with(design: Design, name: str, column: pd.Series) -> Array:
    """For each value, a fitted row that has it."""
    fitted = pd.Series(design.known.column(name)).astype(object).drop_duplicates()
    places = pd.Index(fitted, dtype=object).get_indexer(column.astype(object))
    if (places < 0).any():
        unseen = a_few(map(repr, pd.unique(column[places < 0].astype(object))))
        raise GofError(f"{name!r} was never {unseen} in the fitted rows.")
    return fitted.index.to_numpy()[places]


def _factor_on(design: Design, factor: Factor, values: Values, frame: pd.DataFrame) -> Array:
    if design.factor_reads(factor):
        return design.factor_at(factor, values)
    if factor.grouping and factor.grouping[0] in frame.columns:
        key = factor.grouping[0]
        return design.columns_of(factor)[_rows_with(design, key, frame[key])]
    if np.ptp(design.columns_of(factor), axis=0).any():
        raise cannot(factor.code, "its variables are not in the data frame")
    return design.columns_of(factor)[:1]  # a constant: one row stands for all
