"""Which variables a term reads, and what the design is at other values of them.

patsy and formulaic work out ``I(age - age.mean())`` afresh on each new frame, so a design built on
changed values is silently another model. Here instead:

- A factor that reads one variable is looked up from a fitted row with that value.
- Any other is evaluated only if it is row-wise: on a part of the rows it gives the fitted columns.
- A term's columns are a fixed linear map of the product of its factors.
- A column that the user made from another moves with it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, row_products
from gof_gee._errors import GofError, a_few, close_matches
from gof_gee.variables import evaluation, relations
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import Factor, Term, names_a_level, term_name
from gof_gee.variables.frames import plain_columns
from gof_gee.variables.handmade import Follower, followers, seen_codes
from gof_gee.variables.levels import Values, Variable
from gof_gee.variables.lookup import Variables


@dataclass(frozen=True)
class Setting:
    """The design after a variable was set, and the `values` of each variable that moved."""

    design: Array
    values: Values


class Design:
    def __init__(self, known: Variables, clusters: Clusters) -> None:
        self._known, self._clusters = known, clusters
        self._followers = cache(self._find_followers)
        self.columns_of = cache(self._find_columns)
        self._builder = cache(self._make_builder)
        self._row_wise = cache(self._make_row_wise)
        self._is_lookup = cache(self._check_lookup)
        self._map = cache(self._find_map)

    def __reduce__(self) -> tuple[type, tuple[Variables, Clusters]]:
        return Design, (self._known, self._clusters)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The model's variables that vary."""
        return {each.variable.name: each.variable for each in self._known.covariates}

    def variable(self, name: object) -> Variable:
        if not isinstance(name, str) or name not in self.variables:
            hint = close_matches(name, self.variables)
            raise GofError(f"{name!r} is not a variable of the model that varies. {hint}")
        return self.variables[name]

    def reads(self, term: Term) -> frozenset[str]:
        """The variables that a term reads. A cluster's mean counts as a variable of its own."""
        return frozenset(name for each in term for name in self._reads(each) or [each.code])

    def columns_reading(self, *names: str) -> list[int]:
        """The design columns of the terms that read these variables, and no others."""
        terms = self._known.terms.columns.items()
        return [at for term, columns in terms if self.reads(term) == set(names) for at in columns]

    def _reads(self, factor: Factor) -> list[str]:
        if factor.code in self.variables:
            return [factor.code]
        if factor.grouping and self._clusters.is_constant(self.columns_of(factor).sum(axis=1)):
            return []
        return [name for name in factor.names if name in self.variables]

    def followers(self, name: str) -> list[str]:
        """The variables that were made from this one."""
        return [each.name for each in self._followers(name)]

    def _find_followers(self, name: str) -> list[Follower]:
        others = [each for key, each in self.variables.items() if key != name]
        return followers(self.variable(name), others, self._clusters)

    def at(self, name: str, values: Array | float) -> Setting:
        """With one variable set, on the scale of its `values`, in all rows or row by row."""
        moved = {name: np.atleast_1d(np.asarray(values, dtype=float))}
        for each in self._followers(name):
            moved[each.name] = each.values(moved)
        design, terms = self._known.design.copy(), self._known.terms.columns
        if not any(name in self.reads(term) for term in terms):
            raise GofError(
                f"The design cannot be worked out at other values of {name!r}: no term reads it "
                "row by row. Make each term a column of the data frame."
            )
        for term, columns in terms.items():
            if columns and self.reads(term) & set(moved):
                design[:, columns] = self._term_at(term, moved)
        return Setting(design, moved)

    def has_steps(self, name: str) -> bool:
        """Whether some factor of the variable is flat between some of its values."""
        variable = self.variable(name)
        rows = relations.one_row_each(variable)
        factors = {f for term in self._known.terms.columns for f in term if name in self._reads(f)}
        tables = (self.columns_of(each)[rows] for each in factors)
        return any((np.diff(table, axis=0) == 0).all(axis=1).any() for table in tables)

    def on(self, frame: pd.DataFrame) -> Array:
        """The design of new rows. A cluster's mean is looked up by the variable that groups it."""
        values = {name: self._values_in(frame, name) for name in self.variables}
        design = np.empty((len(frame), len(self._known.names)))
        for term, columns in self._known.terms.columns.items():
            blocks = [self._factor_on(each, values, frame) for each in term]
            design[:, columns] = self._joined(term, blocks) if term else 1.0
        return design

    def _values_in(self, frame: pd.DataFrame, name: str) -> Array:
        if name not in frame.columns:
            raise GofError(f"The new rows need a column {name!r}.")
        variable = self.variables[name]
        if variable.kind != "label":
            return Variable.of(name, frame[name]).values
        return variable.values[self._rows_with(name, frame[name])]

    def _rows_with(self, name: str, column: pd.Series) -> Array:
        """For each value, a fitted row that has it."""
        own = pd.Series(self._known.column(name)).astype(object).drop_duplicates()
        places = pd.Index(own, dtype=object).get_indexer(column.astype(object))
        if (places < 0).any():
            unseen = a_few(map(repr, pd.unique(column[places < 0].astype(object))))
            raise GofError(f"{name!r} was never {unseen} in the fitted rows.")
        return own.index.to_numpy()[places]

    def _factor_on(self, factor: Factor, values: Values, frame: pd.DataFrame) -> Array:
        if self._reads(factor):
            return self._factor_at(factor, values)
        if factor.grouping and factor.grouping[0] in frame.columns:
            key = factor.grouping[0]
            return self.columns_of(factor)[self._rows_with(key, frame[key])]
        if np.ptp(self.columns_of(factor), axis=0).any():
            raise _cannot(factor.code, "its variables are not in the data frame")
        return self.columns_of(factor)[:1]

    def _term_at(self, term: Term, moved: Values) -> Array:
        if len(term) == 1 and (rows := self._lookup(term[0], moved)) is not None:
            return self._known.design[:, self._known.terms.columns[term]][rows]
        return self._joined(term, [self._factor_at(each, moved) for each in term])

    def _joined(self, term: Term, blocks: list[Array]) -> Array:
        weights, unseen = self._map(term)
        columns = row_products(*blocks)
        if np.abs(columns @ unseen).max(initial=0) > 1e-6 * np.sqrt(len(unseen)):
            raise _cannot(term_name(term), "it would need a combination that no row has")
        return columns @ weights

    def _find_map(self, term: Term) -> tuple[Array, Array]:
        """From the product of the factors to the term, and the directions that no row informs."""
        columns = row_products(*map(self.columns_of, term))
        weights = relations.linear_map(
            columns, self._known.design[:, self._known.terms.columns[term]]
        )
        if weights is None:
            raise _cannot(term_name(term), "it no longer gives the fitted columns")
        sizes = np.sqrt((columns**2).mean(axis=0))
        sizes[sizes == 0] = 1
        values, vectors = np.linalg.eigh(columns.T @ columns / sizes / sizes[:, None])
        return weights, vectors[:, values < 1e-13 * values[-1]] / sizes[:, None]

    def _lookup(self, factor: Factor, moved: Values) -> Array | None:
        """The fitted rows that have the factor's new values, if it can be looked up."""
        names = self._reads(factor)
        if len(names) != 1 or names[0] not in moved:
            return None
        variable = self.variables[names[0]]
        codes = seen_codes(variable, moved[names[0]])
        if codes is None or not self._is_lookup(factor):
            return None
        return relations.one_row_each(variable)[codes]

    def _check_lookup(self, factor: Factor) -> bool:
        if self._is_itself(factor) or factor.categorical:
            return True
        variable, columns = self.variables[self._reads(factor)[0]], self.columns_of(factor)
        if factor.grouping or not relations.ties_agree(variable, columns):
            return False
        if relations.is_smooth_in(variable, columns):
            return True
        build, frame = self._builder(factor), self._frame(factor)
        if build is None:
            return False
        backwards = frame.iloc[::-1].reset_index(drop=True)
        return relations.agree(np.nan_to_num(build(backwards)[::-1]), np.nan_to_num(build(frame)))

    def _is_itself(self, factor: Factor) -> bool:
        return factor.plain or factor.code in self.variables

    def _factor_at(self, factor: Factor, moved: Values) -> Array:
        names = self._reads(factor)
        if not set(names) & set(moved):
            return self.columns_of(factor)
        if self._is_itself(factor) and self.variables[names[0]].kind == "number":
            return moved[names[0]][:, None]
        if (rows := self._lookup(factor, moved)) is not None:
            return self.columns_of(factor)[rows]
        columns = self._row_wise(factor)(self._moved_frame(factor, moved))
        if not np.isfinite(columns).all():
            raise _cannot(factor.code, "it has no value there")
        return columns

    def _moved_frame(self, factor: Factor, moved: Values) -> pd.DataFrame:
        fitted = self._frame(factor).iloc[self._known.source[1]]
        count = max(len(moved[name]) if name in moved else len(fitted) for name in fitted)
        columns = {}
        for name, column in fitted.items():
            columns[name] = column.array
            if name in moved:
                variable, values = self.variables[name], np.broadcast_to(moved[name], count)
                codes = seen_codes(variable, values)
                if codes is not None:
                    columns[name] = column.array.take(relations.one_row_each(variable)[codes])
                elif variable.kind == "number":
                    columns[name] = values
                else:
                    raise _cannot(factor.code, f"{name!r} is known only at its fitted values")
        return pd.DataFrame(columns)

    def _frame(self, factor: Factor) -> pd.DataFrame:
        frame = self._known.source[0]
        return plain_columns(frame, [name for name in factor.names if name in frame.columns])

    def _make_builder(self, factor: Factor) -> Callable[[pd.DataFrame], Array] | None:
        known = self._known
        return evaluation.factor_builder(factor, self._frame(factor), known.terms.scope, known.spec)

    def _find_columns(self, factor: Factor) -> Array:
        """The factor in the fitted rows: its numbers, or an indicator for each of its levels."""
        known, name = self._known, factor.code if not factor.names else factor.names[0]
        variable = self.variables.get(factor.code)
        if variable is None and (factor.plain or factor.categorical):
            variable = self.variables.get(name)
        if variable is not None:
            if variable.kind == "label":
                return np.eye(len(variable.distinct))[variable.codes]
            return variable.values[:, None]
        if own := known.terms.columns.get((factor,)):
            columns = known.design[:, own]
            if names_a_level(known.names[own[0]]):
                codes, patterns = pd.factorize(columns @ np.sqrt(np.arange(2, len(own) + 2)))
                if len(patterns) <= len(own) + 1:
                    return np.eye(len(patterns))[codes]
            return columns
        build = self._builder(factor)
        if build is None:
            raise _cannot(factor.code, "its functions or variables are out of reach")
        return build(self._frame(factor))[known.source[1]]

    def _make_row_wise(self, factor: Factor) -> Callable[[pd.DataFrame], Array]:
        build = self._builder(factor)
        if build is None:
            raise _cannot(factor.code, "its functions or variables are out of reach")
        fitted = self._frame(factor).iloc[self._known.source[1]].reset_index(drop=True)
        whole = build(fitted)
        for name in self._reads(factor):
            order = np.argsort(self.variables[name].values, kind="stable")
            for rows in (order[: len(order) // 2][::-1], order[len(order) // 2 :], order[-1:]):
                if not relations.agree(
                    build(fitted.iloc[rows].reset_index(drop=True)), whole[rows]
                ):
                    raise _cannot(factor.code, "its value in a row depends on the other rows")
        ones = np.ones(len(whole))
        weights = relations.linear_map(np.column_stack([ones, whole]), self.columns_of(factor))
        if weights is None:
            raise _cannot(factor.code, "it no longer gives the fitted columns")

        def columns(frame: pd.DataFrame) -> Array:
            found = build(frame)
            if found.shape[1] != whole.shape[1]:
                return np.full((len(frame), 1), np.nan)
            return weights[0] + found @ weights[1:]

        return columns


def _cannot(code: str, reason: str) -> GofError:
    cause = f"The term {code} cannot be worked out at these values, as {reason}"
    remedy = "Compare values that are in the data, or make the term a column of the data frame."
    return GofError(f"{cause}. {remedy}", brief=cause)
