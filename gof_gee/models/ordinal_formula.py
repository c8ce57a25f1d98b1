"""From a formula and a frame to the response and the design of an `OrdinalGEE`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, close_matches
from gof_gee.gee.read_formula import spec_of
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import per_row
from gof_gee.variables.levels import Variable

_STAND_IN = "_category"  # the response of a model that is built only for its design


def read_response(
    factor: formulas.Factor, frame: pd.DataFrame, names: Mapping[str, Any]
) -> pd.Series:
    """The response in each row of the frame, NaN where it has none."""
    if factor.plain or factor.categorical:
        return per_row(frame, factor.names[0], "the response")
    numbered = frame.reset_index(drop=True)
    columns = evaluation.evaluate(f"0 + {factor.code}", numbered, names, "drop")
    if columns.shape[1] > 1:  # an indicator for each category, in their order
        columns = (columns @ np.arange(columns.shape[1])).to_frame()
    return columns.iloc[:, 0].reindex(numbered.index)


def category_labels(response: Variable) -> list[str]:
    response.require_order("An ordinal model")
    if len(response.distinct) < 2:
        raise GofError(f"The response {response.name!r} has only one category.")
    return [response.describe(each) for each in response.distinct]


def complete_rows(
    terms: Sequence[formulas.Term],
    frame: pd.DataFrame,
    names: Mapping[str, Any],
    columns: Iterable[pd.Series],
) -> Array:
    """The positions of the rows in which every term, and each of `columns`, has a value."""
    complete = np.all([each.notna() for each in columns], axis=0)
    return _linear_model(terms, frame, names, complete).data.row_labels.to_numpy()


def design_of(
    terms: Sequence[formulas.Term], frame: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[pd.DataFrame, formulas.Layout]:
    """The design of a complete frame, and each term's columns in it.

    The thresholds are the intercept. So factors are coded as beside an intercept, and its own
    column, the first, is then taken out.
    """
    model = _linear_model(terms, frame, names, np.ones(len(frame), dtype=bool))
    design = model.data.orig_exog.iloc[:, 1:].set_axis(frame.index)
    with_intercept = formulas.layout_of(spec_of(model))
    columns = {
        term: [column - 1 for column in of_term]
        for term, of_term in with_intercept.columns.items()
        if term
    }
    return design, formulas.Layout(columns, with_intercept.levels)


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
