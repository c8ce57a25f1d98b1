"""Data as users hold them, as pandas frames and columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._errors import GofError, close_matches
from gof_gee.variables.levels import plain_series


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or polars frame, a mapping or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_column(column) for column in data.get_columns()})
    if isinstance(data, Mapping):
        columns = {key: as_column(each) for key, each in data.items() if np.ndim(each) == 1}
        rows = max(map(len, columns.values()), default=0)
        return pd.DataFrame({key: each for key, each in columns.items() if len(each) == rows})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise GofError(f"data must be a data frame or a dict of columns, not {type(data).__name__}.")


def as_column(values: Any) -> Any:
    """One-dimensional values without their index, and with the order of their categories."""
    if isinstance(values, pd.Series | pd.Index):
        return values.array
    if isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        return values
    if hasattr(values, "to_list") and hasattr(values, "dtype"):  # a polars series
        if type(values.dtype).__name__ == "Enum":
            levels = values.dtype.categories.to_list()
            return pd.Categorical(values.to_list(), categories=levels, ordered=True)
        return values.to_numpy()
    return pd.Series(list(values)).array


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series | None:
    """A column or an index level, by name."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise GofError(f"The data have more than one column named {name!r}. Rename one.")
        return column
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    return None


def per_row(frame: pd.DataFrame, given: Any, argument: str) -> pd.Series:
    """A column from its name, or from one value per row of the frame."""
    if isinstance(given, str):
        column = column_of(frame, given)
        if column is None:
            hint = close_matches(given, frame.columns)
            raise GofError(f"{argument}={given!r} is not a column of the data. {hint}")
        return plain_series(column.reset_index(drop=True))
    if np.ndim(given) != 1 or len(given) != len(frame):
        raise GofError(
            f"{argument} must be a column's name, or one value for each of the {len(frame):,} rows."
        )
    return plain_series(pd.Series(as_column(given), name=argument))


def require_one_order(given: Mapping[str, Any]) -> None:
    """Refuse pandas objects that would be matched one way by position, and another by label."""
    indexes = {
        name: each.index
        for name, each in given.items()
        if isinstance(each, pd.Series | pd.DataFrame)
    }
    for (first, one), (second, other) in combinations(indexes.items(), 2):
        if one.equals(other) or len(one) != len(other):
            continue
        if one.isin(other).all() and other.isin(one).all():
            raise GofError(
                f"{first} and {second} have the same row labels in another order. To match them "
                f"by label, pass {second}.loc[{first}.index]. To match them by position, pass "
                f"{second}.set_axis({first}.index)."
            )


def require_order_of(data: Any, **given: Any) -> None:
    """Refuse a Series that gives the rows of `data` other values by label than by position.

    `data` is as the user gave it: `as_frame` numbers rows that have no labels.
    """
    if not isinstance(data, pd.DataFrame):
        return
    for name, values in given.items():
        if isinstance(values, pd.Series) and _differs_by_label(values, data.index):
            raise GofError(
                f"{name} has the row labels of data in another order. To match them by label, "
                f"pass {name}.loc[data.index]. To match them by position, pass {name}.to_numpy()."
            )


def _differs_by_label(values: pd.Series, index: pd.Index) -> bool:
    own = values.index
    if own.equals(index) or len(own) != len(index) or not (own.is_unique and index.is_unique):
        return False
    places = own.to_flat_index().get_indexer(index.to_flat_index())
    if (places < 0).any():
        return False
    codes, _ = pd.factorize(values)  # so that missing values are equal
    return bool((codes[places] != codes).any())


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy in the dtypes that statsmodels' formulas take."""
    plain = frame.copy()
    for name in plain.columns[~plain.columns.duplicated(keep=False)]:
        plain[name] = plain_series(plain[name]).infer_objects().array
    return plain


def plain_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Some columns, in those dtypes, with the rows numbered from 0."""
    columns = {name: plain_series(frame[name]).array for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
