"""Find the fitted rows in a data frame, and prove that they are the right ones.

A formula drops incomplete rows without a record of them, an index may repeat its labels, and a
frame may be sorted or edited after the fit. So each way of matching rows is only a guess until
the frame reproduces the fit's own design, response and groups.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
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


@dataclass(frozen=True)
class KnownColumn:
    """Something that the fit holds, and the same thing for every row of the frame."""

    name: str
    fitted: Array
    framed: Array
    loose: bool = False  # a Series keeps its name through np.log, so it may be a transform

    @classmethod
    def of(cls, name: str, fitted: Array, column: pd.Series, *, loose: bool = False) -> KnownColumn:
        values = plain_series(column).to_numpy()
        if fitted.dtype.kind in "fiub" and values.dtype.kind in "fiub":
            return cls(name, np.asarray(fitted, float), np.asarray(values, float), loose)
        codes = pd.factorize(np.concatenate([fitted.astype(object), values.astype(object)]))[0]
        numbers = np.where(codes < 0, np.nan, codes)
        return cls(name, numbers[: len(fitted)], numbers[len(fitted) :], loose)

    def agrees(self, rows: Array) -> bool:
        found = self.framed[rows]
        if np.array_equal(found, self.fitted):
            return True
        if (np.abs(found - self.fitted) <= 1e-6 * self.fitted.std()).all():
            return True
        if not self.loose or np.isnan(found).any():
            return False
        order = np.argsort(found)
        steps, tied = np.diff(self.fitted[order]), np.diff(found[order]) == 0
        return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _tell_rows_apart(known: list[KnownColumn]) -> bool:
    table = pd.DataFrame({at: each.fitted for at, each in enumerate(known)})
    return bool(known) and not table.duplicated().any()


def find_rows(
    frame: pd.DataFrame,
    index: pd.Index,
    known: list[KnownColumn],
    complete: Array,
    *,
    labelled: bool,
    source: str,
) -> Array:
    """The position in `frame` of each fitted row. `complete` marks rows that a fit would keep."""
    failed: list[str] = []
    for rows in _guesses(frame, index, known, complete, labelled):
        agree = [each.agrees(rows) for each in known]
        disagreeing = [each.name for each, does in zip(known, agree, strict=True) if not does]
        loose = all(each.loose for each in known)
        if all(agree) or (loose and _tell_rows_apart(list(compress(known, agree)))):
            return rows
        failed = min(failed or disagreeing, disagreeing, key=len)
    problem = (
        f"its {failed[0]!r} differs from what was fitted"
        if failed
        else f"it has {len(frame):,} rows and the fit has {len(index):,}"
    )
    raise changed_frame(source, problem)


def changed_frame(source: str, problem: str) -> GofError:
    return GofError(
        f"The rows of {source} cannot be matched to the fit: {problem}. Was it changed or sorted "
        "after the fit? Pass the frame as it was with data=, or fit the model again."
    )


def _guesses(
    frame: pd.DataFrame, index: pd.Index, known: list[KnownColumn], complete: Array, labelled: bool
) -> Iterator[Array]:
    if frame.index.equals(index):
        yield np.arange(len(frame))
    elif labelled and (rows := rows_by_label(frame.index, index)) is not None:
        yield rows
    if len(frame) == len(index):
        yield np.arange(len(frame))
    kept = np.flatnonzero(complete)
    if len(kept) != len(index):
        return
    yield kept
    if known:
        # Sort both sides by content. That is safe only if no two fitted rows are alike.
        fitted = np.array([each.fitted for each in known], dtype=np.float32)
        framed = np.array([each.framed[kept] for each in known], dtype=np.float32)
        order = np.lexsort(fitted)
        if np.diff(fitted[:, order]).any(axis=0).all():
            yield kept[np.lexsort(framed)][np.argsort(order)]


def rows_by_label(labels: pd.Index, wanted: pd.Index) -> Array | None:
    """Where each wanted label stands in `labels`, if that is unambiguous."""
    if not (labels.is_unique and wanted.is_unique and labels.nlevels == wanted.nlevels):
        return None
    rows = labels.get_indexer(wanted)
    return rows if (rows >= 0).all() else None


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


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy in the dtypes that statsmodels' formulas take."""
    plain = frame.copy()
    for name in plain.columns[~plain.columns.duplicated(keep=False)]:
        plain[name] = plain_series(plain[name]).infer_objects().array
    return plain
