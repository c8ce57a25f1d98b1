"""The user's variables, by name, in the order of the fitted rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from gof_gee._arrays import Array
from gof_gee._errors import GofError, close_matches
from gof_gee._limits import MAX_TERM_COLUMNS
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Factor, Layout, Term
from gof_gee.variables.frames import (
    KnownColumn,
    as_column,
    changed_frame,
    column_of,
    find_rows,
    rows_by_label,
)
from gof_gee.variables.levels import Variable, plain_series
from gof_gee.variables.relations import is_smooth_in, linear_map, ties_agree

_OWN_FRAME = "the data frame that the model was built from"


@dataclass(frozen=True)
class Covariate:
    """A variable of the model, and the form in which it enters new terms."""

    variable: Variable
    code: str
    form: Variable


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
    _found: dict[int, Array] = field(default_factory=dict, init=False)

    @cached_property
    def _sides(self) -> tuple[Sequence[Term], Sequence[Term]]:
        sides: tuple[Sequence[Term], Sequence[Term]] = (), ()
        with suppress(patsy.PatsyError, SyntaxError):  # what neither reads goes by column names
            sides = sides if self.formula is None else formulas.parse(self.formula)
        return sides if self.layout is None else (sides[0], list(self.layout.columns))

    @cached_property
    def written(self) -> tuple[Sequence[Term], dict[Term, list[int]]]:
        """The left side, and the right side's terms with their columns. The intercept is ().

        A fit from arrays has no left side, and a term for each column.
        """
        left, right = self._sides
        names = {formulas.term_name(term) or "Intercept": term for term in right}
        if right and set(self.terms) <= set(names):
            return left, {term: self.terms.get(name, []) for name, term in names.items()}
        ones = (self.design == 1).all(axis=0)
        own = [(formulas.factor_of(formulas.quote(name)),) for name in self.names]
        return (), {() if ones[at] else term: [at] for at, term in enumerate(own)}

    @cached_property
    def scope(self) -> dict[str, Any]:
        return evaluation.scope_of(self.formula, self.spec)

    def with_data(self, data: pd.DataFrame) -> Variables:
        if self.unrepeated is None:
            return replace(self, data=data)
        return self.unrepeated[0].with_data(data).repeated(self.unrepeated[1])

    def repeated(self, rows: Array) -> Variables:
        """The variables after frequency weights have been written out as `rows`."""
        own = self.detached()
        assert own.frame is not None
        changes: dict[str, Any] = {"design": self.design[rows], "index": self.index[rows]}
        return replace(
            own, frame=own.frame.iloc[rows], spec=self.spec, unrepeated=(self, rows), **changes
        )

    @cached_property
    def source(self) -> tuple[pd.DataFrame, Array]:
        """A copy of the frame on which the formula was evaluated, and the fitted rows in it.

        A mean or a spline's knots in a formula come from all its rows, the dropped ones too.
        """
        if self.unrepeated is not None:
            frame, rows = self.unrepeated[0].source
            return frame, rows[self.unrepeated[1]]
        own, whole = self._fitted_frame(), self.frame
        if whole is not None and len(whole) > len(own):
            rows = self._rows_in(whole)
            if (np.diff(rows) > 0).all():
                whole = whole.copy()
                for name in own.columns.difference(whole.columns, sort=False):
                    whole[name] = own[name].set_axis(rows).reindex(range(len(whole))).array
                return whole, rows
        return own, np.arange(len(own))

    def _fitted_frame(self) -> pd.DataFrame:
        """A new frame of the fitted rows, with every variable that the formula reads."""
        frame = self.detached().frame
        assert frame is not None
        left, right = self.written
        for name in {name for term in [*left, *right] for each in term for name in each.names}:
            given: Any = self.scope.get(name)
            if name in self._plain and (name not in frame.columns or not left):
                frame[name] = self._plain[name]
            elif name not in frame.columns and np.ndim(given) == 1:
                with suppress(GofError):  # knots, say, and not a variable
                    frame[name] = as_column(given)[self._rows_of(given, name)]
        return frame

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The design columns of each model term."""
        if self.layout is None:
            return formulas.columns_by_term(self._sides[1], self.names)
        columns = self.layout.columns.items()
        return {formulas.term_name(term) or "Intercept": at for term, at in columns if at}

    @cached_property
    def _factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self._sides[1] for factor in term))

    def _design_column(self, code: str) -> Array | None:
        """The factor's values, if the design holds them as they are."""
        columns = self.terms.get(code, [])
        if len(columns) != 1 or self.names[columns[0]].endswith("]"):
            return None
        return self.design[:, columns[0]]

    @cached_property
    def _plain(self) -> dict[str, Array]:
        """Variables that are design columns. They need no frame, so no later edit touches them."""
        if not self._sides[1]:
            return dict(zip(self.names, self.design.T, strict=True))
        found = {f.names[0]: self._design_column(f.code) for f in self._factors if f.plain}
        return {name: values for name, values in found.items() if values is not None}

    @property
    def _frames(self) -> list[pd.DataFrame]:
        return [frame for frame in (self.data, self.frame) if frame is not None]

    def has(self, name: str) -> bool:
        return name in self._plain or any(column_of(f, name) is not None for f in self._frames)

    def column(self, name: str) -> Any:
        """A variable's values for the fitted rows, in their own dtype."""
        if name in self._plain:
            return self._plain[name]
        for frame in self._frames:
            column = column_of(frame, name)
            if column is not None:
                return column.iloc[self._rows_in(frame)].reset_index(drop=True)
        known = [*self._plain, *(each for frame in self._frames for each in frame.columns)]
        hint = "" if self._frames else " The fit kept no data frame: pass one with data=."
        raise GofError(f"There is no variable {name!r}. {close_matches(name, known)}{hint}")

    def __getitem__(self, name: str) -> Variable:
        if name not in self._read:
            variable = Variable.of(name, self.column(name))
            if any(each.categorical and each.names[0] == name for each in self._factors):
                variable = variable.as_labels()
            self._read[name] = variable
        return self._read[name]

    def detached(self) -> Variables:
        """A copy that holds the fitted rows itself, and so can be sent to another process."""
        columns: dict[Any, Any] = {}
        for frame in reversed(self._frames):
            with suppress(GofError):  # a changed frame matters only if a variable is asked of it
                rows = frame.iloc[self._rows_in(frame)]
                columns.update({name: column.array for name, column in rows.items()})
        names = [each.variable.name for each in self.covariates if self.has(each.variable.name)]
        columns.update({name: self.column(name) for name in names})
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.index))).set_axis(self.index)
        return replace(
            self, frame=frame, data=None, spec=None, unrepeated=None, recorded={}, trusted=True
        )

    def source_of(self, variable: Variable) -> Variable:
        """The column that holds `variable`. statsmodels forgets its time's name and order."""
        names = [variable.name, *self._plain, *(each for f in self._frames for each in f.columns)]
        for name in names:
            with suppress(GofError, TypeError):
                column = Variable.of(name, self.column(name))
                if column.equals(variable):
                    return column
        return variable

    def name_of(self, values: Array, transform: Callable[[Array], Array]) -> str | None:
        """A numeric column of which `transform` gives `values`."""
        with suppress(GofError):
            for frame in self._frames:
                rows = self._rows_in(frame)
                for name, column in frame.select_dtypes("number").items():
                    numbers = column.to_numpy(float, na_value=np.nan)[rows]
                    if isinstance(name, str) and np.allclose(
                        transform(numbers), values, 1e-9, 1e-12
                    ):
                        return name
        return None

    def name_of_groups(self, codes: Array) -> str | None:
        """A column that groups the rows as `codes` do."""
        wanted = pd.factorize(codes)[0]
        with suppress(GofError, TypeError):
            for frame in self._frames:
                rows = self._rows_in(frame)
                for name, column in frame.items():
                    if isinstance(name, str) and np.array_equal(
                        pd.factorize(column.iloc[rows])[0], wanted
                    ):
                        return name
        return None

    def resolve(self, given: Any, argument: str) -> Variable:
        """A variable from its name, or from one value per row."""
        if isinstance(given, str):
            return self[given]
        if getattr(given, "ndim", 1) == 2 and given.shape[1] == 1:
            given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else np.ravel(given)
        if not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
            raise GofError(f"{argument} must be a variable's name or one value per row.")
        name = getattr(given, "name", None)
        values = as_column(given)[self._rows_of(given, argument)]
        return Variable.of(name if isinstance(name, str) and name else argument, values)

    def _rows_of(self, given: Any, argument: str) -> Array:
        """The fitted rows among values that the user passed."""
        count, frame = len(self.index), self._frames[0] if self._frames else None
        if frame is not None and len(frame) == len(given):
            rows = self._rows_in(frame)
            in_order = bool((np.diff(rows) > 0).all())
            labels = given.index if isinstance(given, pd.Series) else None
            if labels is not None and labels.equals(frame.index):
                if in_order or frame.index[rows].equals(self.index):
                    return rows
            elif labels is not None and (found := self._by_label(labels)) is not None:
                return found
            if in_order:
                return rows
            raise GofError(
                f"The data frame is no longer in the order of the fit, so the order of the values "
                f"in {argument} is ambiguous. Put them in the frame and pass the column's name."
            )
        if isinstance(given, pd.Series) and (found := self._by_label(given.index)) is not None:
            return found
        if len(given) == count:
            return np.arange(count)
        if frame is None and len(given) == count + len(self.dropped):
            return np.delete(np.arange(len(given)), list(self.dropped))
        longer = count if frame is None else len(frame)
        other = f" (or {longer:,}, one per row of the data)" * (longer != count)
        raise GofError(
            f"{argument} has length {len(given):,}, but the fit has {count:,} rows. Pass {count:,} "
            f"values{other}, or a name."
        )

    def _by_label(self, labels: pd.Index) -> Array | None:
        return rows_by_label(labels, self.index) if self.labelled else None

    def _rows_in(self, frame: pd.DataFrame) -> Array:
        if self.trusted and frame is self.frame:
            return np.arange(len(self.index))
        if id(frame) not in self._found:
            source = _OWN_FRAME if frame is self.frame else "data="
            known = self._known_columns(frame, source)
            rows = find_rows(
                frame,
                self.index,
                known,
                self._complete(frame, known),
                labelled=self.labelled,
                source=source,
            )
            self._require_open_terms_unchanged(frame, rows, source)
            self._found[id(frame)] = rows
        return self._found[id(frame)]

    def _complete(self, frame: pd.DataFrame, known: list[KnownColumn]) -> Array:
        """The rows of `frame` that the fit would have kept."""
        complete = np.ones(len(frame), dtype=bool)
        for column in known:
            complete &= ~np.isnan(column.framed)
        for name in {name for term in self._sides[0] for each in term for name in each.names}:
            if name in frame.columns:
                complete &= frame[name].notna().to_numpy()
        if len(self.dropped) and complete.sum() == len(self.index) + len(self.dropped):
            complete[np.flatnonzero(complete)[list(self.dropped)]] = False
        elif len(self.dropped) and len(frame) == len(self.index) + len(self.dropped):
            complete[list(self.dropped)] = False
        return complete

    def _known_columns(self, frame: pd.DataFrame, source: str) -> list[KnownColumn]:
        held = {**self._plain, **self.recorded} if self.labelled else {}
        columns = {name: column_of(frame, name) for name in held}
        known = [
            KnownColumn.of(name, held[name], column, loose=self.formula is None)
            for name, column in columns.items()
            if column is not None
        ]
        needed = [name for factor in self._factors for name in factor.names if self.has(name)]
        derived = any(not each.plain or each.names[0] not in self._plain for each in self._factors)
        if not derived or not set(needed) <= set(frame.columns):
            return known
        open_terms = self._open_terms(frame)
        closed = [term for term in self._sides[1] if term not in open_terms]
        if not any(closed):
            return known
        try:
            spec = None if open_terms else self.spec
            rebuilt = evaluation.rebuilt(spec, closed, _plain_frame(frame, needed))
        except Exception as error:  # a formula may call any function
            problem = f"the formula fails on it ({str(error).splitlines()[0]})"
            raise changed_frame(source, problem) from error
        lost = [each for each in self.names if each not in rebuilt]
        if lost and not open_terms and frame is self.frame:
            raise changed_frame(source, f"the formula no longer gives the column {lost[0]!r}")
        if open_terms or not lost:
            rebuilt = rebuilt.reindex(range(len(frame)))
            known += [
                KnownColumn(name, self.design[:, at], rebuilt[name].to_numpy(float))
                for at, name in enumerate(self.names)
                if name not in lost
            ]
        return known

    def _open_terms(self, frame: pd.DataFrame) -> list[Term]:
        """Those that use names from the caller's scope, of which the fit kept no record."""
        if evaluation.remembers_scope(self.spec):
            return []
        return [term for term in self._sides[1] if evaluation.uses_scope(term, frame.columns)]

    def _require_open_terms_unchanged(self, frame: pd.DataFrame, rows: Array, source: str) -> None:
        """Whatever a term's function was, its columns are still a function of its one variable."""
        for term in self._open_terms(frame):
            names = [name for each in term for name in each.names if name in frame.columns]
            columns = self.design[:, self.terms.get(formulas.term_name(term), [])]
            if len(term) > 1 or len(names) != 1 or frame[names[0]].iloc[rows].isna().any():
                continue
            variable = Variable.of(names[0], frame[names[0]].iloc[rows])
            if ties_agree(variable, columns) and is_smooth_in(variable, columns):
                continue
            plain = _plain_frame(frame, names)
            build = evaluation.factor_builder(term[0], plain, self.scope, self.spec)
            fresh = np.zeros((len(rows), 0)) if build is None else build(plain)[rows]
            if linear_map(np.column_stack([np.ones(len(rows)), fresh]), columns) is None:
                raise changed_frame(source, f"its {names[0]!r} differs from what was fitted")

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The model's variables that vary, in the order of the formula."""
        if not self._sides[1]:
            found = [Covariate(self[name], formulas.quote(name), self[name]) for name in self.names]
        else:
            uses: dict[str, list[Factor]] = {}
            for factor in self._factors:
                for name in self._readable(factor):
                    uses.setdefault(name, []).append(factor)
            found = [self._covariate(name, factors) for name, factors in uses.items()]
            own = (self._standing_alone(f) for f in self._factors if not self._readable(f))
            found += [each for each in own if each is not None]
        return [each for each in found if np.ptp(each.variable.values) > 0]

    @cached_property
    def untested(self) -> list[str]:
        """Factors whose variables are neither in a frame nor to be read off the design."""
        unread = (each for each in self._factors if not self._readable(each))
        return [each.code for each in unread if self._standing_alone(each) is None]

    def _readable(self, factor: Factor) -> list[str]:
        """A factor's variables, unless it is the factor that fills in their missing values."""
        names = [each for each in factor.names if self.has(each) and each not in factor.grouping]
        plain = all(name in self._plain for name in names)
        return names if plain or not any(pd.isna(self.column(n)).any() for n in names) else []

    def _standing_alone(self, factor: Factor) -> Covariate | None:
        """The factor as a variable of its own, from its columns of the design."""
        values, columns = self._design_column(factor.code), self.terms.get(factor.code, [])
        if values is not None:
            own = Variable(factor.code, values)
            return Covariate(own, factor.code, own)
        levels = [] if self.layout is None else self.layout.levels.get(factor.code, [])
        if not columns or not (levels or factor.categorical or factor.plain):
            return None
        patterns, codes = np.unique(self.design[:, columns], axis=0, return_inverse=True)
        if len(patterns) > len(columns) + 1:
            return None
        named = [self.names[at].rpartition("[")[2].removeprefix("T.")[:-1] for at in columns]
        others = [str(each) for each in levels if str(each) not in named]
        base = others[0] if len(others) == 1 else "the reference"
        labels = [named[each.argmax()] if each.any() else base for each in patterns]
        if not np.isin(patterns, (0, 1)).all() or len(set(labels)) < len(labels):
            labels = [f"level {at + 1}" for at in range(len(patterns))]
        order = np.argsort([each != base for each in labels], kind="stable")
        values = np.argsort(order)[codes.ravel()].astype(float)
        own = Variable(factor.code, values, "label", [labels[at] for at in order], ordered=False)
        return Covariate(own, factor.code, own)

    def _covariate(self, name: str, factors: list[Factor]) -> Covariate:
        variable = self[name]
        factors = [each for each in factors if not each.grouping] or factors
        for factor in factors:
            if factor.plain or factor.categorical:
                return Covariate(variable, factor.code, variable)
        values = self._design_column(factors[0].code)
        if len(factors) == 1 and sum(map(self.has, factors[0].names)) == 1 and values is not None:
            return Covariate(variable, factors[0].code, Variable(factors[0].code, values))
        if variable.kind == "number":
            return Covariate(variable, formulas.quote(name), variable)
        return Covariate(variable, f"C({formulas.quote(name)})", variable.as_labels())

    def term_columns(self, term: Term, namespace: Mapping[str, Any], most: int) -> pd.DataFrame:
        """The design columns, at most `most`, of a term that need not be in the model."""
        name, data, width = formulas.term_name(term), {}, 1
        for factor in term:
            for each in factor.names:
                known = each in namespace or hasattr(patsy.builtins, each)
                if known and not self.has(each) and not factor.plain:
                    continue
                column = plain_series(pd.Series(self.column(each)))
                if factor.plain or factor.categorical:
                    Variable.of(each, column)  # refuses missing values
                if isinstance(column.dtype, pd.CategoricalDtype):
                    column = column.cat.remove_unused_categories()
                data[each] = column
            width *= evaluation.width(factor, data, namespace)
        if width > most:
            raise GofError(
                f"The term {name!r} needs {width:,} columns, which passes the limit of "
                f"{MAX_TERM_COLUMNS:,} for all terms together. Merge categories, or name fewer."
            )
        try:
            columns = evaluation.evaluate(f"0 + {name}", data, namespace)
        except patsy.PatsyError as error:
            raise GofError(f"The term {name!r} cannot be evaluated: {error.message}") from error
        if len(columns) != len(self.index) or not np.isfinite(columns.to_numpy()).all():
            raise GofError(
                f"The term {name!r} must give one finite value per fitted row. Write it in terms "
                "of the data's variables, and check its domain."
            )
        return columns


def _plain_frame(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    columns = {name: plain_series(frame[name]).array for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
