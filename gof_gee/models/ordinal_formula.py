"""From a formula and a frame to the response and the design of an `OrdinalGEE`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, close_matches, counted
from gof_gee.gee.read_formula import spec_of
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import per_row
from gof_gee.variables.scope import KeptNames

_STAND_IN = "_category"  # the response of a model that is built only for its design


def response_factor(formula: str) -> formulas.Factor:
    left, _ = formulas.parse_argument(formula, "formula")
    if len(left) != 1 or len(left[0]) != 1:
        raise GofError(f"The formula needs one response: {formula!r}.")
    return left[0][0]


def read_response(
    factor: formulas.Factor, frame: pd.DataFrame, names: Mapping[str, Any]
) -> pd.Series:
    """The response in each row of the frame, NaN where it has none.

    It is read before an engine makes columns of it, which would put labels in alphabetical order.
    """
    code, levels_code = formulas.inside_c(factor)
    inner = formulas.factor_of(code)
    try:
        values = inner.names[0] if inner.plain else evaluation.value_of(code, frame, names)
        levels = None if levels_code is None else evaluation.value_of(levels_code, frame, names)
    except Exception as error:  # a formula may call any function
        raise GofError(f"The response {factor.code} cannot be evaluated: {error}") from error
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = pd.DataFrame(values).iloc[:, 0]
    column = per_row(frame, values, "the response")
    return column if levels is None else _in_levels(factor, column, list(levels))


def _in_levels(factor: formulas.Factor, column: pd.Series, levels: list[Any]) -> pd.Series:
    place_of = {level: at for at, level in enumerate(levels)}
    codes, distinct = pd.factorize(column.astype(object))
    unlisted = [repr(each) for each in distinct if each not in place_of]
    if unlisted or len(place_of) < len(levels):
        fault = f"lack {a_few(unlisted)}" if unlisted else "repeat a value"
        raise GofError(f"The levels in {factor.code} {fault}. List each category once.")
    places = np.array([*(place_of[each] for each in distinct), -1])  # a missing value stays -1
    return pd.Series(pd.Categorical.from_codes(places[codes], levels, ordered=True))


def complete_rows(
    terms: Sequence[formulas.Term],
    frame: pd.DataFrame,
    names: Mapping[str, Any],
    columns: Iterable[pd.Series],
) -> Array:
    """The positions of the rows in which every term, and each of `columns`, has a value."""
    complete = np.all([each.notna() for each in columns], axis=0)
    if not complete.any():
        raise GofError("No row has a response, a group and each of the other arguments given.")
    try:
        return _linear_model(terms, frame, names, complete).data.row_labels.to_numpy()
    except GofError:
        for factor in chain.from_iterable(terms):
            _require_no_fatal_gap(factor, frame, names)
        raise


def _require_no_fatal_gap(
    factor: formulas.Factor, frame: pd.DataFrame, names: Mapping[str, Any]
) -> None:
    """One missing value spoils a mean or a spline's knots, and with them every row."""
    gapped = [name for name in factor.names if name in frame and frame[name].isna().any(axis=None)]
    known = frame.dropna(subset=gapped)
    if gapped and _evaluates(factor, known, names) and not _evaluates(factor, frame, names):
        raise GofError(
            f"{factor.code} takes no missing value, and {' or '.join(map(repr, gapped))} is "
            f"missing in {counted(len(frame) - len(known), 'row')}. Pass "
            f"data.dropna(subset={gapped})."
        )


def _evaluates(factor: formulas.Factor, frame: pd.DataFrame, names: Mapping[str, Any]) -> bool:
    try:
        _linear_model([(factor,)], frame, names, np.ones(len(frame), dtype=bool))
    except GofError:
        return False
    return True


def design_of(
    terms: Sequence[formulas.Term], frame: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[pd.DataFrame, formulas.Layout]:
    """The design of a complete frame, and each term's columns in it.

    The thresholds are the intercept. So factors are coded as beside an intercept, and its own
    column, the first, is then taken out.
    """
    try:
        model = _linear_model(terms, frame, names, np.ones(len(frame), dtype=bool))
    except GofError:
        _require_own_values(terms, frame, names)  # a lag may leave no row at all
        raise
    if len(model.endog) < len(frame):
        _require_own_values(terms, frame, names)
        raise _needs_dropped_rows("A term")
    design = model.data.orig_exog.iloc[:, 1:].set_axis(frame.index)
    with_intercept = formulas.layout_of(spec_of(model))
    columns = {
        term: [column - 1 for column in of_term]
        for term, of_term in with_intercept.columns.items()
        if term
    }
    return design, formulas.Layout(columns, with_intercept.levels)


def _require_own_values(
    terms: Sequence[formulas.Term], frame: pd.DataFrame, names: Mapping[str, Any]
) -> None:
    """Refuse a factor that had a value in these rows only while the dropped ones were there."""
    for factor in chain.from_iterable(terms):
        try:
            values = evaluation.value_of(formulas.inside_c(factor)[0], frame, names)
        except Exception:  # a formula may call any function
            continue
        if np.asarray(pd.isna(values)).any():
            raise _needs_dropped_rows(factor.code)


def _needs_dropped_rows(what: str) -> GofError:
    return GofError(
        f"{what} takes values from rows that are dropped as incomplete. Make it a column of the "
        "data, and use that column in the formula."
    )


def names_to_keep(formula: str, frame: pd.DataFrame, names: Mapping[str, Any]) -> KeptNames:
    """The formula's constants and functions, which may be out of scope when next needed."""
    left, right = formulas.parse(formula)
    used = {name for term in (*left, *right) for factor in term for name in factor.every}
    return KeptNames.of(sorted(used.difference(frame.columns)), names)


def _linear_model(
    terms: Sequence[formulas.Term], frame: pd.DataFrame, names: Mapping[str, Any], complete: Array
) -> Any:
    """A statsmodels model of the complete rows, for its design with an intercept first."""
    right = " + ".join(["1", *(formulas.term_name(term) for term in terms if term)])
    stand_in = np.where(complete, 0.0, np.nan)  # statsmodels drops the rows in which it is NaN
    frame = frame.reset_index(drop=True).assign(**{_STAND_IN: stand_in})
    try:
        return OLS.from_formula(
            f"{_STAND_IN} ~ {right}", frame, eval_env=evaluation.environment(names)
        )
    except Exception as error:  # a formula may call any function
        reason = str(error).splitlines()[0]
        raise GofError(f"The formula cannot be evaluated on complete rows: {reason}") from error


def without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def unequal_columns(
    terms: Mapping[formulas.Term, list[int]], unequal: Sequence[str], frame: pd.DataFrame
) -> tuple[int, ...]:
    """The design columns of the terms whose variables are all in `unequal`."""
    reads = {
        term: {name for factor in term for name in factor.names if name in frame.columns}
        for term in terms
    }
    chosen = [term for term in terms if reads[term] and reads[term] <= set(unequal)]
    covered = {name for term in chosen for name in reads[term]}
    missing = [name for name in unequal if name not in covered]
    if missing:
        hint = close_matches(missing[0], set().union(*reads.values()))
        raise GofError(f"unequal= names {a_few(map(repr, missing))}, which has no term. {hint}")
    return tuple(sorted(column for term in chosen for column in terms[term]))
