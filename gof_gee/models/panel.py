"""From long data with missed visits to the observed rows of a panel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, check_option, close_matches, counted
from gof_gee._limits import MAX_VISITS
from gof_gee.models.dropout_weights import DropoutWeights, at_risk, estimate_weights
from gof_gee.variables import evaluation
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import Term, names_in, parse_argument
from gof_gee.variables.frames import per_row
from gof_gee.variables.levels import Variable, plain_series


@dataclass(frozen=True)
class Panel:
    """The rows that a weighted model fits: those with a response, in the user's order."""

    rows: Array  # positions in the user's frame
    frame: pd.DataFrame
    clusters: Clusters  # with each subject's rows in the order of time
    subjects: Array  # the label of each cluster
    visits: Variable
    times: Variable  # the visits, before any cutting into windows


def columns_in(terms: Iterable[Term], frame: pd.DataFrame) -> list[str]:
    return [name for name in names_in(terms) if name in frame.columns]


def _require_known(
    terms: Iterable[Term], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> None:
    variables = [factor.names[0] for term in terms for factor in term if factor.plain]
    for name in variables:
        if name not in frame.columns and name not in namespace:
            raise GofError(f"There is no variable {name!r}. {close_matches(name, frame.columns)}")


def _require_complete(frame: pd.DataFrame, names: list[str], subjects: Array) -> None:
    for name in names:
        missing = frame[name].isna().to_numpy()
        if missing.any():
            raise GofError(
                f"The covariate {name!r} is missing at {counted(missing.sum(), 'observed visit')} "
                f"(subjects {a_few(pd.unique(subjects[missing]))}). The weights allow only for "
                "missing responses: impute it, or set the response to NaN from that visit on."
            )


def observed_panel(
    formula: str,
    frame: pd.DataFrame,
    groups: Any,
    time: Any,
    gaps: str,
    names: Mapping[str, Any],
    windows: Any = None,
) -> Panel:
    """`windows` are cut points that turn the times into visits."""
    check_option("gaps", gaps, ("raise", "truncate", "keep"))
    left, right = parse_argument(formula, "formula")
    _require_known([*left, *right], frame, names)
    responses = columns_in(left, frame)
    if not responses:
        raise GofError(f"The formula needs a response that is a column of the data: {formula!r}.")
    ids = per_row(frame, groups, "groups")
    time_column = per_row(frame, time, "time")
    if ids.isna().any():
        raise GofError(f"groups is missing in {counted(ids.isna().sum(), 'row')}. Drop them.")
    observed = np.flatnonzero(np.all([frame[name].notna() for name in responses], axis=0))
    if not len(observed):
        raise GofError(f"The response {responses[0]!r} is missing in every row.")

    # A subject without any response is counted here, as one who missed the first visit.
    everyone, labels = Clusters.of(np.asarray(ids))
    visits, times = _visits_and_times(time_column, observed, windows)
    seen = Clusters(everyone.codes[observed], everyone.count)
    attendance = _attendance(seen, visits)
    if windows is None:  # a window may hold several of a subject's rows
        _require_single_rows(attendance, labels, visits)
    rows = observed
    if gaps != "keep":
        attended = attendance > 0
        unbroken = np.logical_and.accumulate(attended, axis=1)  # seen at every visit so far
        if gaps == "raise":
            _require_final_dropout(attended, unbroken, labels)
        rows = observed[unbroken[seen.codes, visits.codes]]
    if len(rows) < len(observed):  # whole visits may have gone with those rows
        visits, times = _visits_and_times(time_column, rows, windows)

    clusters, subjects = Clusters.of(labels[everyone.codes[rows]])
    panel = Panel(rows, frame.iloc[rows], clusters.sorted_by(times.values), subjects, visits, times)
    _require_complete(panel.frame, columns_in(right, frame), subjects[clusters.codes])
    return panel


def _visits_and_times(column: pd.Series, rows: Array, windows: Any) -> tuple[Variable, Variable]:
    times = Variable.of(str(column.name), column.iloc[rows])
    times.require_order("Weighting for dropout")
    visits = times if windows is None else times.in_windows(windows)
    return visits, times


def _attendance(subjects: Clusters, visits: Variable) -> Array:
    """How many rows each subject has at each visit: shape (subjects, visits)."""
    count = len(visits.distinct)
    if count > MAX_VISITS:
        raise GofError(
            f"{visits.name!r} has {count:,} distinct values, past the limit of {MAX_VISITS} "
            "visits. Pass the number of the scheduled visit as time=, or cut points as visits=."
        )
    cells = subjects.codes * count + visits.codes
    return np.bincount(cells, minlength=subjects.count * count).reshape(-1, count)


def _require_single_rows(attendance: Array, labels: Array, visits: Variable) -> None:
    twice = (attendance > 1).any(axis=1)
    if twice.any():
        raise GofError(
            f"Duplicate visits: {counted(twice.sum(), 'subject')} with more than one row at the "
            f"same {visits.name!r} ({a_few(labels[twice])}). Keep one row per subject and visit."
        )


def _require_final_dropout(attended: Array, unbroken: Array, labels: Array) -> None:
    late = ~attended[:, 0]
    returned = (attended & ~unbroken).any(axis=1) & ~late  # so that nobody is named twice
    problems = [
        f"{counted(who.sum(), 'subject')} {what} ({a_few(labels[who])})"
        for who, what in ((late, "missed the first visit"), (returned, "returned after a gap"))
        if who.any()
    ]
    if problems:
        raise GofError(
            f'Dropout must be final, but {" and ".join(problems)}. Pass gaps="keep" if such '
            'absences have nothing to do with the response, or gaps="truncate" to cut each record '
            "at its first gap, which drops those who missed the first visit."
        )


def panel_weights(
    panel: Panel,
    dropout: str,
    names: Mapping[str, Any],
    *,
    pooled: bool,
    cap: float | None,
    history: int | str = 1,
) -> DropoutWeights:
    """Evaluate the dropout formula on each subject's earlier visits, and estimate the weights."""
    left, right = parse_argument(dropout, "dropout")
    if left or not right:
        raise GofError(f"dropout must be the right side of a formula, like 'y + arm': {dropout!r}.")
    depth = _depth(history, panel.clusters)
    _require_known(right, panel.frame, names)

    variables = columns_in(right, panel.frame)
    visit = panel.visits.codes
    is_at_risk = at_risk(panel.clusters, visit)
    if not is_at_risk.any():  # nobody left
        design = pd.DataFrame()
    elif depth == 1:
        design = _evaluated(panel, dropout, variables, is_at_risk, names)
    else:
        # The history of a row at risk includes visits after which nobody left.
        is_needed = visit <= visit[is_at_risk].max()
        design = _evaluated(panel, dropout, variables, is_needed, names)
        design = _with_earlier_visits(design, panel.clusters, is_needed, is_at_risk, depth)
    return estimate_weights(panel.clusters, panel.visits, design, pooled=pooled, cap=cap)


def _depth(history: int | str, clusters: Clusters) -> int:
    """How many of a subject's rows the dropout model looks back on."""
    if history == "all":
        return clusters.largest
    is_whole_number = isinstance(history, Integral) and not isinstance(history, bool)
    if not is_whole_number or int(history) < 1:
        raise GofError(f'history must be a number of visits from 1 up, or "all", not {history!r}.')
    return int(history)


def _evaluated(
    panel: Panel, dropout: str, variables: list[str], is_needed: Array, names: Mapping[str, Any]
) -> pd.DataFrame:
    """The dropout formula's columns at the needed rows. Others may have missing values."""
    columns = {name: plain_series(panel.frame[name]).array[is_needed] for name in variables}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(is_needed.sum()))
    _require_complete(frame, variables, panel.subjects[panel.clusters.codes[is_needed]])
    try:
        design = evaluation.evaluate(dropout, frame, names)
    except patsy.PatsyError as error:
        raise GofError(f"dropout={dropout!r} cannot be evaluated: {error.message}") from error
    if not np.isfinite(design.to_numpy()).all():
        raise GofError(f"dropout={dropout!r} gives infinite values. Check its functions' domain.")
    return design


def _with_earlier_visits(
    design: pd.DataFrame, clusters: Clusters, is_needed: Array, is_at_risk: Array, depth: int
) -> pd.DataFrame:
    """The columns at the rows at risk, and at the visits before. `design` has the needed rows.

    With z the formula's columns, staying after visit t has the predictor
    ``sum_{k < depth} g_k' z_{t - k}``. A visit that a subject has not had counts as the mean. What
    never changes is not repeated.

    References
    ----------
    Wu, Tu and Kowalski (2014). *Statistics in Medicine*, equation 10. doi:10.1002/sim.5908.
    """
    values = np.zeros((len(is_needed), design.shape[1]))  # a row for each of the panel's
    values[is_needed] = design.to_numpy()
    mean = values[is_needed].mean(axis=0)
    subjects = Clusters(clusters.codes[is_needed], clusters.count)
    changing = [at for at, each in enumerate(design.to_numpy().T) if not subjects.is_constant(each)]

    columns = dict(zip(design.columns, values[is_at_risk].T, strict=True))
    longest_history = clusters.position[is_at_risk].max() + 1
    for lag in range(1, min(depth, longest_history)):
        earlier, later = clusters.apart(lag)
        # Centred, so that the 0 of a visit that does not exist stands for the mean.
        lagged = np.zeros_like(values)
        lagged[later] = values[earlier] - mean
        for at in changing:
            # The name counts back from the visit that may be missed, to which lag 0 is [-1].
            columns[f"{design.columns[at]}[-{lag + 1}]"] = lagged[is_at_risk, at]
    return pd.DataFrame(columns)
