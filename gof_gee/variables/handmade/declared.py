"""The columns that the user says are made from others, with ``derived=``."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from gof_gee._arrays import Array
from gof_gee._errors import GofError, close_matches
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import plain_columns
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.evidence import Follower, fixes
from gof_gee.variables.levels import Values
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import column_at, one_row_each, seen_codes

_EXAMPLE = 'derived={"treat_post": "treat * (visit > 1)"}'


def declared_followers(
    derived: Any, exposure: Column, columns: Mapping[str, Column], known: Variables
) -> list[Follower]:
    """Those that read the exposure, directly or through one another, in the order to work them out.

    Each formula must give its column in the fitted rows.
    """
    is_mapping = isinstance(derived, Mapping)
    if not is_mapping or not all(isinstance(each, str) for each in derived.values()):
        raise GofError(f"derived must give each column's formula as text, as in {_EXAMPLE}.")
    # A column of the frame may be a step on the way to one of the model.
    columns = dict(columns)
    for name in derived:
        if name not in columns and not (isinstance(name, str) and known.has(name)):
            hint = close_matches(name, columns)
            raise GofError(f"derived names {name!r}, which is no variable. {hint}")
        if name not in columns:
            columns[name] = Column.of(known, known[name])

    # One dict may serve for every effect, that of a made column too.
    recipes = {
        name: _Recipe.of(columns[name], text, columns, known)
        for name, text in derived.items()
        if name != exposure.name
    }
    reads = {name: set(recipe.names) - {name} for name, recipe in recipes.items()}
    try:
        order = [name for name in TopologicalSorter(reads).static_order() if name in recipes]
    except CycleError as error:
        circle = " from ".join(map(repr, error.args[1]))
        raise GofError(f"derived makes {circle}. Name only the columns that were made.") from None

    moving = {exposure.name}
    found = []
    for name in order:
        recipe = recipes[name]
        is_level = recipe.is_other_level_of(exposure)
        if not is_level:
            recipe.require_true()
        if is_level or reads[name] & moving:
            moving.add(name)
            found.append(Follower(name, recipe.values, is_level=is_level))
        elif name not in recipe.names:
            recipe.require_whole(exposure)
    return found


@dataclass(frozen=True, eq=False)
class _Recipe:
    """One column's formula. `frame` has the variables that it reads, in the fitted rows."""

    column: Column
    text: str
    expression: ast.Expression
    frame: pd.DataFrame
    scope: Mapping[str, Any]
    columns: Mapping[str, Column]
    known: Variables

    @classmethod
    def of(
        cls, column: Column, text: str, columns: Mapping[str, Column], known: Variables
    ) -> _Recipe:
        code = _as_python(column.name, text)
        whole, fitted_rows = known.source
        names = formulas.factor_of(code).names
        whole = plain_columns(whole, [name for name in names if name in whole.columns])
        scope = vars(builtins) | vars(patsy.builtins) | known.terms.scope
        scope |= evaluation.caller_namespace()
        for name in names:
            if name not in whole.columns and name not in scope:
                hint = close_matches(name, known.source[0].columns)
                raise GofError(f"{_entry(column.name, text)} reads {name!r}, no variable. {hint}")
        expression = _WithConstants(whole, scope).visit(ast.parse(code, mode="eval"))
        for name in formulas.factor_of(ast.unparse(expression)).names:
            # Such as a data frame, whose columns would stay as they are.
            value: Any = None if name in whole.columns else scope[name]
            is_table = isinstance(value, pd.DataFrame | pd.Series | np.ndarray) and value.ndim > 0
            if is_table and len(value) >= len(fitted_rows):
                raise GofError(
                    f"{_entry(column.name, text)} reads {name!r}, which is no column of the data. "
                    f"Write just the columns' names, as in {_EXAMPLE}."
                )
        frame = whole.iloc[fitted_rows].reset_index(drop=True)
        return cls(column, text, expression, frame, scope, columns, known)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def is_other_level_of(self, exposure: Column) -> bool:
        """The formula "0", for a column that is 0 wherever the exposure is not."""
        body = self.expression.body
        is_zero = isinstance(body, ast.Constant) and body.value == 0
        has_numbers = exposure.has_numbers and self.column.has_numbers
        return is_zero and has_numbers and not (exposure.numbers * self.column.numbers).any()

    def require_true(self) -> None:
        found = self._numbers(self.frame)
        misses = ~(np.abs(found - self.column.numbers) <= self._tolerance)
        if misses.any():
            raise GofError(
                f"{_entry(self.column.name, self.text)} does not give that column: it differs in "
                f"{misses.sum():,} of the {len(misses):,} fitted rows. Write it as it was made."
            )

    def require_whole(self, exposure: Column) -> None:
        """Of a formula that reads nothing that moves: ask about a stand-in for the exposure."""
        for name in self.names:
            if name in self.columns:
                continue
            codes = pd.factorize(self.frame[name])[0]
            # A number with many values fixes all about its subjects, so it must have bands.
            groups_its_values = codes.max() + 1 < exposure.count or exposure.count == 2
            is_telling = exposure.variable.discrete and groups_its_values
            is_telling = is_telling or _changes_seldom(exposure, codes)
            if codes.max() > 0 and is_telling and fixes(exposure, codes):
                raise GofError(
                    f"{_entry(self.column.name, self.text)} reads {name!r}, of which each value of "
                    f"{exposure.name!r} has just one value. Write the formula in {exposure.name!r} "
                    f"itself, or give that of {name!r} too. To hold it, add {name!r}: {name!r}."
                )

    @property
    def _tolerance(self) -> float:
        if self.column.is_label:
            return 0.0
        # It may have been rounded, and its inputs too. But 0.3 is not a rounded 0.
        return float(self.column.tolerance(0.01 * self.column.spread, 0.1))

    def values(self, moved: Values) -> Array:
        changed = [name for name in self.names if name in moved]
        frame = self.frame.assign(**{name: self._column_at(name, moved) for name in changed})
        numbers = self._numbers(frame) if self._is_row_wise(frame) else self._looked_up(moved)
        if not np.isfinite(numbers).all():
            raise GofError(
                f"{_entry(self.column.name, self.text)} has no value that the model knows at the "
                "values compared. Compare others."
            )
        return self.column.values_from(numbers)

    def _column_at(self, name: str, moved: Values) -> Any:
        values = np.broadcast_to(moved[name], len(self.frame))
        return column_at(self.columns[name].variable, values, self.frame[name])

    def _is_row_wise(self, changed: pd.DataFrame) -> bool:
        """Whether a row's value stays when other rows change, as a rank or center(x) does not."""
        if formulas.factor_of(ast.unparse(self.expression)).grouping:
            return True  # a cluster's mean, in a cluster whose rows are all set
        fitted = self._numbers(self.frame)
        rows = np.arange(len(fitted))
        for stays in (rows % 2 == 0, rows < len(rows) // 2):
            mixed = pd.concat([self.frame[stays], changed[~stays]]).sort_index()
            if not np.allclose(self._numbers(mixed)[stays], fitted[stays], rtol=1e-9, atol=0):
                return False
        return True

    def _looked_up(self, moved: Values) -> Array:
        """From a fitted row with the same value, if the formula reads only that variable."""
        if len(self.names) == 1:
            source = self.columns[self.names[0]]
            codes = seen_codes(source.variable, moved[source.name])
            if codes is not None and fixes(source, self.column.numbers):
                return self.column.numbers[one_row_each(source.variable)[codes]]
        raise GofError(
            f"In {_entry(self.column.name, self.text)} a row's value depends on the other rows. "
            "Write its centre, scale or cut points as numbers."
        )

    def _numbers(self, frame: pd.DataFrame) -> Array:
        """The formula on a frame, as the column's `numbers`. NaN for a level that it lacks."""
        try:
            found = _evaluate(self.expression, frame, self.scope)
            found = np.broadcast_to(np.asarray(found).reshape(-1), len(frame))
            if not self.column.is_label:
                return found.astype(float)
        except Exception as error:  # a formula may call any function
            reason = f"{type(error).__name__}: {error}"
            entry = _entry(self.column.name, self.text)
            raise GofError(f"{entry} cannot be worked out, one value a row ({reason}).") from error
        rows = one_row_each(self.column.variable)
        levels = np.asarray(self.known.column(self.column.name), object)[rows]
        # By a dict, in which True finds 1 and 1.0, as it does for the formula engines.
        numbers = dict(zip(levels, self.column.numbers[rows], strict=True))
        codes, uniques = pd.factorize(found)
        return np.array([*(numbers.get(each, np.nan) for each in uniques), np.nan])[codes]


def _changes_seldom(exposure: Column, codes: Array) -> bool:
    """Whether each code holds one stretch of the exposure's values, as that of a band does."""
    in_order = codes[one_row_each(exposure.variable)]
    count = codes.max() + 1
    return bool(np.count_nonzero(np.diff(in_order)) <= count <= exposure.count / 4)


def _entry(name: str, text: str) -> str:
    return f"derived={{{name!r}: {text!r}}}"


def _as_python(name: str, text: str) -> str:
    """The text is what would stand inside I(), or else a term such as ``a:b``."""
    # The engines' parsers raise errors of many kinds.
    with suppress(Exception):
        _, ((factor,),) = formulas.parse(f"0 + I({text})")
        code = factor.code.removeprefix("I(").removesuffix(")").strip()
        ast.parse(code, mode="eval")
        return code
    with suppress(Exception):
        _, (term,) = formulas.parse(f"0 + {text}")
        code = " * ".join(f"({factor.code})" for factor in term)
        ast.parse(code, mode="eval")
        return code
    raise GofError(f"{_entry(name, text)} is not one expression, as in {_EXAMPLE}.")


def _evaluate(expression: ast.Expression, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Any:
    own = dict(frame.items())
    code = compile(ast.fix_missing_locations(expression), "<derived>", "eval")
    with np.errstate(all="ignore"):
        return eval(code, {**scope, **own, "Q": own.__getitem__})


class _WithConstants(ast.NodeTransformer):
    """Puts its value in the data in the place of a call such as ``age.mean()``."""

    def __init__(self, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.frame = frame
        self.scope = scope

    def visit_Call(self, node: ast.Call) -> ast.AST:
        try:
            value = _evaluate(ast.Expression(node), self.frame, self.scope)
        except Exception:  # the whole formula's evaluation words the error
            return node
        if isinstance(value, int | float | np.integer | np.floating):
            return ast.Constant(float(value) if isinstance(value, np.generic) else value)
        return self.generic_visit(node)
