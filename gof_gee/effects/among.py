"""The rows that `among` chooses: from a pandas query, or from a boolean for each row."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, close_matches, counted
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.evaluation import caller_namespace
from gof_gee.variables.formula import words
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables

_EXAMPLE = 'a query such as "visit > 0", or True or False for each row'


@dataclass(frozen=True, eq=False)
class Chosen:
    """`rows` marks the observations. `query` is None if they were given as booleans."""

    rows: Array
    query: str | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, fit: Fit, among: Any) -> Chosen:
        is_query = isinstance(among, str)
        chosen = _queried(fit, among) if is_query else cls(_given(fit.variables, among))
        if not chosen.rows.any():
            what = "among=" if chosen.query is None else f"among={among!r}"
            raise GofError(
                f"{what} is true of none of the {len(chosen.rows):,} fitted rows, so there is "
                "nothing to average over. Choose rows that the fit has."
            )
        return chosen

    def keeps(self, variable: Variable) -> Array:
        """For each of the variable's values, whether some chosen row has it."""
        return np.bincount(variable.codes, self.rows) > 0

    def in_words(self, rows: str) -> str:
        """`rows` is their number, with its noun."""
        return f"the {rows} chosen" if self.query is None else f"the {rows} with {self.query}"


def columns_read(frame: pd.DataFrame, query: str) -> list[str]:
    """The frame's columns that a query names."""
    code = re.sub(r"""'[^']*'|"[^"]*"|@\w+""", "", query)  # without text and the caller's names
    names = words(code) | set(re.findall(r"`([^`]*)`", query))
    return [name for name in frame.columns if name in names]


def answers(frame: pd.DataFrame, query: str) -> Array:
    """Whether the query is true of each row. As in pandas, a missing answer is no."""
    try:
        found = frame.eval(query, engine="python", local_dict=caller_namespace(), global_dict={})
    except NameError as error:
        unknown = re.search(r"'(.*)'", str(error))
        hint = close_matches(unknown[1] if unknown else query, frame.columns)
        raise GofError(
            f"among={query!r} cannot be worked out: {error}. {hint} A column of another frame "
            "needs data=, and a name of your own needs an @ before it."
        ) from error
    except Exception as error:  # a query may call any function
        raise GofError(
            f"among={query!r} cannot be worked out: {error}. Give {_EXAMPLE}."
        ) from error
    if np.ndim(found) != 1 or len(found) != len(frame):
        hint = " To compare, write == and not =." if isinstance(found, pd.DataFrame) else ""
        raise GofError(f"among={query!r} gives no answer for each row.{hint} Give {_EXAMPLE}.")
    if isinstance(found, pd.Series) and not found.index.equals(frame.index):
        raise GofError(f"among={query!r} has other row labels than the data. Give {_EXAMPLE}.")
    values = pd.Series(found)
    is_known = values.notna().to_numpy()
    _require_booleans(pd.unique(values[is_known]), f"among={query!r}")
    is_true = np.zeros(len(values), dtype=bool)
    is_true[is_known] = values[is_known].to_numpy(bool)
    return is_true


def _queried(fit: Fit, query: str) -> Chosen:
    # On all rows of the user's frame, so that a median in it is the one that they would get.
    frame, fitted_rows = fit.variables.source
    rows = answers(frame, query)[fitted_rows]
    notes = []
    outsiders = []
    for name in columns_read(frame, query):
        codes = frame[name].factorize()[0][fitted_rows]
        missing = codes < 0
        if missing.any():
            notes.append(
                f"{name} is missing in {counted(missing.sum(), 'fitted row')}, of which among= "
                f"takes {(missing & rows).sum():,}."
            )
        is_of_visit = fit.occasions is not None and fit.occasions.determine(codes)
        if name not in fit.design.variables and not is_of_visit:
            outsiders.append(name)
    if outsiders:  # they pick rows, but get no effect of their own
        notes.append(
            f"The model has no term in {a_few(outsiders)}. So among= only picks whose covariates "
            "are averaged over, and this is no estimate from those rows' own responses."
        )
    return Chosen(rows, query, notes)


def _given(known: Variables, among: Any) -> Array:
    if np.ndim(among) == 0:
        raise GofError(f"among must be {_EXAMPLE}, not {among!r}.")
    if isinstance(getattr(among, "dtype", None), pd.BooleanDtype):
        among = among.fillna(False)  # as in pandas, a missing answer is no
    variable = known.resolve(among, "among")
    values = [variable.value(each) for each in variable.distinct]
    _require_booleans(values, "among")
    return np.array(values, dtype=bool)[variable.codes]


def _require_booleans(distinct: Any, what: str) -> None:
    others = [each for each in distinct if each not in (0, 1)]  # True is 1
    if others:
        raise GofError(f"{what} has values such as {a_few(others, 3)}. Give {_EXAMPLE}.")
