"""The response and the design of an `OrdinalGEE`, from arrays or pandas objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, check_option, close_matches, counted
from gof_gee.gee.categorical import Ordinal
from gof_gee.variables.frames import as_column, as_frame, require_one_order
from gof_gee.variables.levels import Variable, plain_series
from gof_gee.variables.new_rows import as_numbers


@dataclass(frozen=True)
class Observations:
    """The complete rows of the user's arrays."""

    response: pd.Series
    design: pd.DataFrame
    others: dict[str, Any]  # the groups, and those of time, offset, weights and dep_data given
    rows_given: int


def read_arrays(endog: Any, exog: Any, others: Mapping[str, Any], missing: str) -> Observations:
    """Rows are matched by position, as statsmodels matches them."""
    check_option("missing", missing, ("none", "drop", "raise"))
    given = {"endog": endog, "exog": exog, **others}
    given = {name: values for name, values in given.items() if values is not None}
    for name in ("endog", "exog", "groups"):
        if name not in given:
            raise GofError(f"An ordinal GEE needs {name}.")
    require_one_order(given)

    tables = {name: _table(name, values) for name, values in given.items()}
    count = len(tables["endog"])
    for name, table in tables.items():
        if len(table) != count:
            raise GofError(f"{name} has {counted(len(table), 'row')}, but endog has {count:,}.")
        if table.shape[1] != 1 and name not in ("exog", "time", "dep_data"):
            raise GofError(f"{name} must be one column, and has {table.shape[1]}.")
    rows = _complete_rows(tables, missing)
    labelled = [each for each in (exog, endog) if isinstance(each, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(count)
    tables = {name: table.iloc[rows].set_axis(index[rows]) for name, table in tables.items()}

    response = tables.pop("endog").iloc[:, 0]
    design = tables.pop("exog")
    columns = {name: each.squeeze(axis="columns") for name, each in tables.items()}
    return Observations(response, _numeric(design), columns, count)


def _table(argument: str, values: Any) -> pd.DataFrame:
    """With the user's names for the columns, or else those that statsmodels makes up."""
    if np.ndim(values) not in (1, 2):
        raise GofError(f"{argument} must have a value for each row, not {values!r}.")
    if hasattr(values, "columns"):
        return as_frame(values).rename(columns=str)
    if np.ndim(values) == 1:
        table = pd.DataFrame({0: as_column(values)})
        name = getattr(values, "name", None)
        if isinstance(name, str) and name:
            return table.set_axis([name], axis="columns")
    else:
        table = pd.DataFrame(np.asarray(values))
    if argument == "exog":
        return table.rename(columns=lambda at: f"x{at + 1}")
    return table.rename(columns={0: "y" if argument == "endog" else argument})


def _complete_rows(tables: Mapping[str, pd.DataFrame], missing: str) -> Array:
    gaps = {name: table.isna().to_numpy().any(axis=1) for name, table in tables.items()}
    is_incomplete = np.any(list(gaps.values()), axis=0)
    if is_incomplete.any() and missing != "drop":
        where = [f"{name} in {counted(at.sum(), 'row')}" for name, at in gaps.items() if at.any()]
        raise GofError(
            f'Values are missing (NaN): {", ".join(where)}. Pass missing="drop" to leave those '
            "rows out."
        )
    if is_incomplete.all():
        raise GofError("No row is complete. Leave out the columns that are mostly missing.")
    return np.flatnonzero(~is_incomplete)


def _numeric(design: pd.DataFrame) -> pd.DataFrame:
    repeated = design.columns[design.columns.duplicated()]
    if len(repeated):
        raise GofError(f"exog has more than one column named {repeated[0]!r}. Rename one.")
    try:
        columns = {name: as_numbers(each, f"{name!r} in exog") for name, each in design.items()}
    except GofError as error:
        raise GofError(f"{error} OrdinalGEE.from_formula makes columns of labels.") from error
    return pd.DataFrame(columns, index=design.index)


def finite_numbers(what: str, column: Any) -> Array:
    numbers = as_numbers(pd.Series(as_column(column)), what)
    infinite = (~np.isfinite(numbers)).sum()
    if infinite:
        raise GofError(f"{what} is infinite in {counted(infinite, 'row')}. Drop those rows.")
    return numbers


def ordered_response(name: str, column: pd.Series) -> Variable:
    """The response, if its categories have one order beyond doubt."""
    column = plain_series(column)
    response = Variable.of(name, column)
    response.require_order("An ordinal model")
    if len(response.distinct) < 2:
        raise GofError(f"The response {name!r} has only one category.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        # A formula engine goes by the list of categories, even where that is not called ordered.
        listed = column.cat.remove_unused_categories().cat
        first_rows = np.unique(listed.codes.to_numpy(), return_index=True)[1]
        is_as_listed = (np.diff(response.values[first_rows]) > 0).all()
        is_alphabetical = pd.Index(listed.categories).is_monotonic_increasing  # pandas' default
        if not is_as_listed and not is_alphabetical:
            raise GofError(
                f"The categories of {name!r} are listed as {a_few(listed.categories)}, against "
                "their own numbers, and are not marked as ordered. For the listed order use "
                ".cat.as_ordered(), and for that of the numbers .astype(object)."
            )
    return response


def outcome_of(response: Variable, unequal: tuple[int, ...]) -> Ordinal:
    labels = [response.describe(each) for each in response.distinct]
    return Ordinal(response.distinct, labels, unequal)


def unequal_names(unequal: Any) -> tuple[str, ...]:
    """The argument `unequal`, which may be None, a name or several."""
    if unequal is None:
        return ()
    names = tuple(unequal) if pd.api.types.is_list_like(unequal) else (unequal,)
    if not all(isinstance(each, str) for each in names):
        raise GofError(f"unequal must be a variable's name or a list of names, not {unequal!r}.")
    return tuple(map(str, names))


def named_columns(design: pd.DataFrame, unequal: Sequence[str]) -> tuple[int, ...]:
    for name in unequal:
        if name not in design.columns:
            hint = close_matches(name, design.columns)
            raise GofError(f"unequal= names {name!r}, which is no column of exog. {hint}")
    return tuple(np.flatnonzero(design.columns.isin(unequal)).tolist())
