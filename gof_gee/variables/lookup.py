"""The user's variables, by name, in the order of the fitted rows.

A name is looked for in the design, then in the frame passed as ``data=``, and then in the frame
that the model was built from.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, close_matches
from gof_gee.variables import formula as formulas
from gof_gee.variables.covariates import Covariate, covariates_of
from gof_gee.variables.formula import Factor, Layout
from gof_gee.variables.frames import as_column, column_of
from gof_gee.variables.levels import Variable
from gof_gee.variables.matching import FittedRows
from gof_gee.variables.terms import Terms


@dataclass(frozen=True, eq=False)
class Variables:
    """Everything that is known by name. All arrays have one row per observation."""

    design: Array  # as the user wrote it: no ordinal thresholds, no constraint
    names: Sequence[str]
    index: pd.Index
    formula: str | None = None
    frame: pd.DataFrame | None = None  # what the model was built from
    data: pd.DataFrame | None = None  # what the user passed as data=
    labelled: bool = False  # whether `index` and `names` are the user's own
    dropped: Sequence[int] = ()  # rows that missing="drop" removed
    recorded: Mapping[str, Array] = field(default_factory=dict)  # the response and the groups
    spec: Any = None  # patsy's or formulaic's record of how the design was built
    trusted: bool = False  # `frame` is the package's own, and holds exactly the fitted rows
    layout: Layout | None = None  # None for a fit from arrays, and for an ordinal one
    unrepeated: tuple[Variables, Array] | None = None  # see `repeated`
    _read: dict[str, Variable] = field(default_factory=dict, init=False)
    _found: dict[int, Array] = field(default_factory=dict, init=False)  # rows, by a frame's id

    # ---- The model

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.design, self.names, self.formula, self.spec, self.layout)

    @cached_property
    def covariates(self) -> list[Covariate]:
        return covariates_of(self)

    # ---- From a name to values

    @property
    def _frames(self) -> list[pd.DataFrame]:
        return [frame for frame in (self.data, self.frame) if frame is not None]

    @property
    def _every_name(self) -> list[Any]:
        return [*self.terms.in_design, *(name for frame in self._frames for name in frame.columns)]

    def has(self, name: str) -> bool:
        if name in self.terms.in_design:
            return True
        return any(column_of(frame, name) is not None for frame in self._frames)

    def column(self, name: str) -> Any:
        """A variable's values for the fitted rows, in their own dtype."""
        if name in self.terms.in_design:
            return self.terms.in_design[name]
        for frame in self._frames:
            column = column_of(frame, name)
            if column is not None:
                return column.iloc[self._rows_in(frame)].reset_index(drop=True)
        matches = close_matches(name, self._every_name)
        hint = "" if self._frames else " The fit kept no data frame: pass one with data=."
        raise GofError(f"There is no variable {name!r}. {matches}{hint}")

    def __getitem__(self, name: str) -> Variable:
        if name not in self._read:
            variable = Variable.of(name, self.column(name))
            self._read[name] = variable.as_labels() if self._is_inside_c(name) else variable
        return self._read[name]

    def _is_inside_c(self, name: str) -> bool:
        return any(each.categorical and each.names[0] == name for each in self.terms.factors)

    def number_beside_labels(self, factor: Factor) -> Variable | None:
        """In ``C(t) + t:arm`` the variable is labels, and yet the second t is a number."""
        if not (factor.plain and self._is_inside_c(name := factor.names[0]) and self.has(name)):
            return None
        own = Variable.of(name, self.column(name))
        return own if own.kind == "number" else None

    def resolve(self, given: Any, argument: str) -> Variable:
        """A variable from its name, or from one value per row."""
        if isinstance(given, str):
            return self[given]
        if getattr(given, "ndim", 1) == 2 and given.shape[1] == 1:  # a single column
            given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else np.ravel(given)
        if not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
            raise GofError(f"{argument} must be a variable's name or one value per row.")
        name = getattr(given, "name", None)
        values = as_column(given)[self._rows_among(given, argument)]
        return Variable.of(name if isinstance(name, str) and name else argument, values)

    # ---- From values to a name. statsmodels keeps a time, an offset or weights without theirs.

    def source_of(self, variable: Variable) -> Variable:
        """The column that holds `variable`, with its name and the order of its labels."""
        for name in [variable.name, *self._every_name]:
            with suppress(GofError, TypeError):  # a column with missing or unhashable values
                column = Variable.of(name, self.column(name))
                if column.equals(variable):
                    return column
        return variable

    def name_of(self, values: Array, transform: Callable[[Array], Array]) -> str | None:
        """A numeric column of which `transform` gives `values`."""
        with suppress(GofError):  # a frame that has changed names nothing
            for frame in self._frames:
                rows = self._rows_in(frame)
                for name, column in frame.select_dtypes("number").items():
                    found = transform(column.to_numpy(float, na_value=np.nan)[rows])
                    if isinstance(name, str) and np.allclose(found, values, 1e-9, 1e-12):
                        return name
        return None

    def name_of_groups(self, codes: Array) -> str | None:
        """A column that groups the rows as `codes` do."""
        wanted = pd.factorize(codes)[0]  # numbered in the order of first appearance
        with suppress(GofError, TypeError):
            for frame in self._frames:
                rows = self._rows_in(frame)
                for name, column in frame.items():
                    if not isinstance(name, str):
                        continue
                    if np.array_equal(pd.factorize(column.iloc[rows])[0], wanted):
                        return name
        return None

    # ---- Which rows were fitted

    @property
    def _fitted_rows(self) -> FittedRows:
        return FittedRows(self.terms, self.index, self.labelled, self.dropped, self.recorded)

    def _rows_in(self, frame: pd.DataFrame) -> Array:
        """The position in one of the frames of each fitted row."""
        own = frame is self.frame
        if own and self.trusted:
            return np.arange(len(self.index))
        if id(frame) not in self._found:
            variables = list(filter(self.has, formulas.names_in(self.terms.right)))
            self._found[id(frame)] = self._fitted_rows.find(frame, variables, own=own)
        return self._found[id(frame)]

    def _rows_among(self, given: Any, argument: str) -> Array:
        """The position of each fitted row among values that the user passed."""
        count = len(self.index)
        if self.unrepeated is not None:
            original, repeats = self.unrepeated
            if len(given) != count or len(original.index) == count:
                return original._rows_among(given, argument)[repeats]
        frame = self._frames[0] if self._frames else None
        if frame is not None and len(given) == len(frame):
            return self._rows_like(frame, given, argument)
        if isinstance(given, pd.Series):
            labelled = self._fitted_rows.by_label(given.index)
            if labelled is not None:
                return labelled
        if len(given) == count:
            return np.arange(count)
        if frame is None and len(given) == count + len(self.dropped):
            return np.delete(np.arange(len(given)), list(self.dropped))
        other = ""
        if frame is not None and len(frame) != count:
            other = f" (or {len(frame):,}, one per row of the data)"
        raise GofError(
            f"{argument} has length {len(given):,}, but the fit has {count:,} rows. Pass {count:,} "
            f"values{other}, or a name."
        )

    def _rows_like(self, frame: pd.DataFrame, given: Any, argument: str) -> Array:
        """The same, where there is one value for each row of `frame`."""
        rows = self._rows_in(frame)
        if isinstance(given, pd.Series) and given.index.equals(frame.index):
            if frame.index[rows].equals(self.index):  # the labels moved with their rows
                return rows
        elif isinstance(given, pd.Series):
            labelled = self._fitted_rows.by_label(given.index)
            if labelled is not None:
                return labelled
        if _is_increasing(rows):
            return rows
        # The values may be in the frame's order of now, or in that of the fit.
        raise GofError(
            f"The data frame is no longer in the order of the fit, so the order of the values "
            f"in {argument} is ambiguous. Put them in the frame and pass the column's name."
        )

    # ---- Copies

    def with_data(self, data: pd.DataFrame) -> Variables:
        if self.unrepeated is None:
            return replace(self, data=data)
        original, rows = self.unrepeated
        return original.with_data(data).repeated(rows)

    def repeated(self, rows: Array) -> Variables:
        """The variables after frequency weights have been written out as `rows`."""
        own = self.detached()
        assert own.frame is not None
        return replace(
            own,
            design=self.design[rows],
            index=self.index[rows],
            frame=own.frame.iloc[rows],
            spec=self.spec,
            unrepeated=(self, rows),
        )

    def detached(self) -> Variables:
        """A copy that holds the fitted rows itself, and so can be sent to another process."""
        frame = self._own_frame()
        return replace(
            self, frame=frame, data=None, spec=None, unrepeated=None, recorded={}, trusted=True
        )

    def _own_frame(self) -> pd.DataFrame:
        """A new frame of the fitted rows, with every column of the user's frames."""
        columns: dict[Any, Any] = {}
        for frame in reversed(self._frames):  # so that data= comes last, and wins
            with suppress(GofError):  # a changed frame matters only if a variable is asked of it
                fitted = frame.iloc[self._rows_in(frame)]
                columns.update({name: column.array for name, column in fitted.items()})
        for each in self.covariates:
            if self.has(each.variable.name):
                columns[each.variable.name] = self.column(each.variable.name)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self.index))).set_axis(self.index)

    @cached_property
    def source(self) -> tuple[pd.DataFrame, Array]:
        """A copy of the frame on which the formula was evaluated, and the fitted rows in it.

        A mean or a spline's knots in a formula come from all its rows, the dropped ones too.
        """
        if self.unrepeated is not None:
            original, repeats = self.unrepeated
            frame, rows = original.source
            return frame, rows[repeats]
        fitted = self._formula_frame()
        if self.frame is None or len(self.frame) <= len(fitted):
            return fitted, np.arange(len(fitted))
        rows = self._rows_in(self.frame)
        if not _is_increasing(rows):  # sorted since the fit
            return fitted, np.arange(len(fitted))
        whole = self.frame.copy()
        for name in fitted.columns.difference(whole.columns, sort=False):
            whole[name] = fitted[name].set_axis(rows).reindex(range(len(whole))).array
        return whole, rows

    def _formula_frame(self) -> pd.DataFrame:
        """A new frame of the fitted rows, with every variable that the formula reads."""
        frame = self._own_frame()
        from_arrays = not self.terms.response
        for name in self.terms.variable_names:
            in_scope: Any = self.terms.scope.get(name)
            if name in self.terms.in_design and (from_arrays or name not in frame.columns):
                frame[name] = self.terms.in_design[name]
            elif name not in frame.columns and np.ndim(in_scope) == 1:
                with suppress(GofError):  # knots, say, and not a variable
                    frame[name] = as_column(in_scope)[self._rows_among(in_scope, name)]
        return frame


def _is_increasing(rows: Array) -> bool:
    return bool((np.diff(rows) > 0).all())
