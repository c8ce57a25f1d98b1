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
    rows: Array  # positions in the user's frame
    frame: pd.DataFrame
    clusters: Clusters  # with each subject's rows in the order of time
    subjects: Array
    visits: Variable
    times: Variable  # the visits, before any cutting into windows


def columns_in(terms: Iterable[Term], frame: pd.DataFrame) -> list[str]:
    return [name for name in names_in(terms) if name in frame.columns]


def _require_known(
    terms: Iterable[Term], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> None:
    for name in (factor.names[0] for term in terms for factor in term if factor.plain):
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
    check_option("gaps", gaps, ("raise", "truncate", "keep"))
    left, right = parse_argument(formula, "formula")
    _require_known([*left, *right], frame, names)
    responses = columns_in(left, frame)
    if not responses:
        raise GofError(f"The formula needs a response that is a column of the data: {formula!r}.")
    ids, times = per_row(frame, groups, "groups"), per_row(frame, time, "time")
    if ids.isna().any():
        raise GofError(f"groups is missing in {counted(ids.isna().sum(), 'row')}. Drop them.")
    observed = np.flatnonzero(np.all([frame[name].notna() for name in responses], axis=0))
    if not len(observed):
        raise GofError(f"The response {responses[0]!r} is missing in every row.")

    def when(rows: Array) -> tuple[Variable, Variable]:
        own = Variable.of(str(times.name), times.iloc[rows])
        own.require_order("Weighting for dropout")
        return own if windows is None else own.in_windows(windows), own

    everyone, labels = Clusters.of(np.asarray(ids))
    visits, own = when(observed)
    seen = Clusters(everyone.codes[observed], everyone.count)
    kept = _unbroken(seen, labels, visits, gaps, single=windows is None)
    rows = observed[kept]
    visits, own = (visits, own) if kept.all() else when(rows)
    clusters, subjects = Clusters.of(labels[everyone.codes[rows]])
    panel = Panel(rows, frame.iloc[rows], clusters.sorted_by(own.values), subjects, visits, own)
    _require_complete(panel.frame, columns_in(right, frame), subjects[clusters.codes])
    return panel


def _unbroken(
    clusters: Clusters, labels: Array, visits: Variable, gaps: str, *, single: bool
) -> Array:
    """Which rows to keep: all, or those before their subject's first missed visit."""
    count = len(visits.distinct)
    if count > MAX_VISITS:
        raise GofError(
            f"{visits.name!r} has {count:,} distinct values, past the limit of {MAX_VISITS} "
            "visits. Pass the number of the scheduled visit as time=, or cut points as visits=."
        )
    seen = np.bincount(clusters.codes * count + visits.codes, minlength=clusters.count * count)
    seen = seen.reshape(-1, count)
    twice = (seen > 1).any(axis=1)
    if single and twice.any():
        raise GofError(
            f"Duplicate visits: {counted(twice.sum(), 'subject')} with more than one row at the "
            f"same {visits.name!r} ({a_few(labels[twice])}). Keep one row per subject and visit."
        )
    if gaps == "keep":
        return np.ones(len(visits.values), dtype=bool)
    seen = np.minimum(seen, 1)
    unbroken = np.cumprod(seen, axis=1).astype(bool)
    late = ~unbroken[:, 0]
    returned = (seen > unbroken).any(axis=1) & ~late
    if gaps == "raise" and (late | returned).any():
        problems = [
            f"{counted(who.sum(), 'subject')} {what} ({a_few(labels[who])})"
            for who, what in ((late, "missed the first visit"), (returned, "returned after a gap"))
            if who.any()
        ]
        raise GofError(
            f'Dropout must be final, but {" and ".join(problems)}. Pass gaps="keep" if such '
            'absences have nothing to do with the response, or gaps="truncate" to cut each record '
            "at its first gap, which drops those who missed the first visit."
        )
    return unbroken[clusters.codes, visits.codes]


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
    if history != "all" and (
        isinstance(history, bool) or not isinstance(history, Integral) or int(history) < 1
    ):
        raise GofError(f'history must be a number of visits from 1 up, or "all", not {history!r}.')
    _require_known(right, panel.frame, names)
    depth = panel.clusters.largest if history == "all" else int(history)
    risk, design = at_risk(panel.clusters, panel.visits.codes), pd.DataFrame()
    if risk.any():
        rows = risk if depth == 1 else panel.visits.codes <= panel.visits.codes[risk].max()
        design = _evaluated(panel, dropout, columns_in(right, panel.frame), rows, names)
        if depth > 1:
            design = _with_earlier_visits(design, panel.clusters, rows, risk, depth)
    return estimate_weights(panel.clusters, panel.visits, design, pooled=pooled, cap=cap)


def _evaluated(
    panel: Panel, dropout: str, used: list[str], rows: Array, names: Mapping[str, Any]
) -> pd.DataFrame:
    columns = {name: plain_series(panel.frame[name]).array[rows] for name in used}
    previous = pd.DataFrame(columns, index=pd.RangeIndex(rows.sum()))
    _require_complete(previous, used, panel.subjects[panel.clusters.codes[rows]])
    try:
        design = evaluation.evaluate(dropout, previous, names)
    except patsy.PatsyError as error:
        raise GofError(f"dropout={dropout!r} cannot be evaluated: {error.message}") from error
    if not np.isfinite(design.to_numpy()).all():
        raise GofError(f"dropout={dropout!r} gives infinite values. Check its functions' domain.")
    return design


def _with_earlier_visits(
    design: pd.DataFrame, clusters: Clusters, rows: Array, risk: Array, depth: int
) -> pd.DataFrame:
    """The columns at the `risk` rows, and at the visits before (Wu et al. 2014, equation 10).

    A visit that a subject has not had counts as the mean. What never changes is not repeated.
    """
    values = np.zeros((len(rows), design.shape[1]))
    values[rows] = design.to_numpy()
    seen = Clusters(clusters.codes[rows], clusters.count)
    changing = [at for at, each in enumerate(design.to_numpy().T) if not seen.is_constant(each)]
    columns = dict(zip(design.columns, values[risk].T, strict=True))
    for lag in range(1, min(depth, clusters.position[risk].max() + 1)):
        (earlier, later), lagged = clusters.apart(lag), np.zeros_like(values)
        lagged[later] = values[earlier] - values[rows].mean(axis=0)
        columns |= {f"{design.columns[at]}[-{lag + 1}]": lagged[risk, at] for at in changing}
    return pd.DataFrame(columns)
