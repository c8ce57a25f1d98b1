"""Does leaving the study depend on the last response?

Among subjects seen at a visit, leavers and stayers have the same mean residual unless it does.
The direction is the indicator of leaving, less what the visit and the covariates explain of it, so
dropout that depends on covariates alone (which does no harm) is not flagged.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._deferred import Later
from gof_gee._errors import NotApplicableError, counted
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.display.summary import Paragraph, Table
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.gee.studies import ends_at_event
from gof_gee.gee.time_varying import follow_up
from gof_gee.inference.directions import Directions
from gof_gee.inference.result import TableResult
from gof_gee.models.dropout_advice import Advice, advise
from gof_gee.models.dropout_weights import leaves_after
from gof_gee.variables.levels import Variable
from gof_gee.variables.occasions import describe_occasions, is_named_like_time

DROPOUT_BY_DESIGN = "The model's covariates fix exactly who drops out, so nothing is left to test."

_FEW_LEAVERS = 10


@dataclass(frozen=True)
class _Course:
    time: Variable
    visits: Variable
    leaves: Array  # whether each observation is an early last one


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DropoutResult(TableResult):
    """`table` compares leavers with stayers by visit."""

    in_overall: bool = False
    _advice: Later[Advice] | None = None

    @cached_property
    def advice(self) -> str:  # a result that release 0.1.0 pickled holds its own
        """The weighted fit to use, as code that has been tried, or "" if none works."""
        return "" if self._advice is None else self._advice.value.call

    @property
    def cost(self) -> str:
        """What `advice` cuts and assumes, or why there is none."""
        return "" if self._advice is None else self._advice.value.cost

    def _details(self) -> list[Paragraph | Table]:
        advice = [
            Paragraph(self.advice, code=True, python=True, label="Advice"),
            Paragraph(self.cost),
        ]
        return [*super()._details(), *(each for each in advice if each.text)]


class Dropout(GofTest):
    """Test whether leaving the study depends on the previous response.

    If it does, a plain GEE and its fit tests may mislead: `advice` is the weighted fit.

    Parameters
    ----------
    visits : list, optional
        Cut points that turn irregular times into visits. Intervals are closed on the right.

    Returns
    -------
    GofResult
        With `table`; `advice`, an expression in `gof_gee`, `sm`, `np` and `data` that has been
        tried, or "" if none works; and `cost`, which says what it assumes, or why there is none.

    Examples
    --------
    >>> left = data[(data["time"] < 2) | (data["id"] % 4 > 0)]
    >>> smf.gee("normal ~ time + drug", "id", left).fit().gof.dropout().df
    1
    """

    name = "dropout"
    null = "Given the covariates, dropout does not depend on the previous response."
    question = "dropout tied to the response"
    in_default_report = True
    in_overall = False
    adds_nothing = DROPOUT_BY_DESIGN

    def __init__(self, visits: Any = None) -> None:
        self.visits = visits

    def is_relevant(self, fit: Fit) -> bool:
        occasions = fit.occasions
        if fit.estimated_weights is not None or not np.ptp(fit.observations.sizes):
            return False
        if not fit.outcome.ordered or ends_at_event(fit):
            return False
        if occasions is None or not occasions.line_up:
            return follow_up(fit) is not None
        if not occasions.variable.ordered:
            return is_named_like_time(occasions.variable.name)
        return bool(leaves_after(occasions.in_order, occasions.variable.codes).any())

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if ends_at_event(fit):
            raise NotApplicableError(
                "The rows end at the event, as in person-period data, so nobody has dropped out."
            )
        if fit.estimated_weights is not None:
            raise NotApplicableError(
                "This fit is already weighted for dropout. Its dropout_models show what dropout "
                "depends on."
            )

    def directions(self, fit: Fit) -> Directions:
        course = _course(fit, self.visits)
        return self.linear_forms(_contrast(fit, course.visits.codes, course.leaves), about=course)

    def conclude(self, finding: Finding) -> DropoutResult:
        fit, score, course = finding.fit, finding.score, finding.about
        time, visit, leaves, level = course.visits, course.visits.codes, course.leaves, fit.level
        seen, left = np.bincount(visit)[:-1], np.bincount(visit, leaves)[:-1]
        of_leavers, of_all = np.bincount(visit, level * leaves)[:-1], np.bincount(visit, level)[:-1]
        shown = np.flatnonzero((left > 0) & (left < seen))
        table = pd.DataFrame(
            {
                "last_visit": [time.value(each) for each in time.distinct[shown]],
                "seen": seen[shown],
                "left": left[shown].astype(int),
                "mean_of_leavers": of_leavers[shown] / left[shown],
                "mean_of_stayers": (of_all - of_leavers)[shown] / (seen - left)[shown],
            }
        )
        notes = [] if fit.occasions is None else [describe_occasions(fit.occasions)]
        if leaves.sum() < _FEW_LEAVERS:
            notes.append(f"Only {counted(leaves.sum(), 'subject')} left, so the test says little.")
        advice = Later(lambda: advise(fit, course.time, course.visits, self.visits))
        return finding.result(DropoutResult, score=score, notes=notes, table=table, _advice=advice)


def _course(fit: Fit, cuts: Any) -> _Course:
    occasions = fit.occasions
    time = follow_up(fit) if occasions is None else occasions.variable
    if time is None:
        raise NotApplicableError("The test needs the visit of each row. Pass it as time=.")
    if not time.ordered:
        raise NotApplicableError(
            f"The test needs the values of {time.name!r} in order. Pass numbers, dates or an "
            "ordered categorical as time=."
        )
    if cuts is None and not (occasions and occasions.line_up):
        raise NotApplicableError(
            f"The times in {time.name!r} are no scheduled visits with one row each. Cut them into "
            "visits, as in res.gof.dropout(visits=[...])."
        )
    visits = time if cuts is None else time.in_windows(cuts)
    leaves = leaves_after(fit.observations.sorted_by(time.values), visits.codes)
    if not leaves.any():
        raise NotApplicableError("There is no dropout: every subject is seen at the last visit.")
    return _Course(time, visits, leaves)


def _contrast(fit: Fit, visit: Array, leaves: Array) -> Array:
    at_risk = np.isin(visit, visit[leaves])
    rows = visit[at_risk]
    columns = np.column_stack([leaves[at_risk], fit.variables.design[at_risk]])
    size = np.abs(columns).max(axis=0)
    means = np.column_stack([np.bincount(rows, each) for each in columns.T])
    columns = columns - (means / np.maximum(np.bincount(rows), 1)[:, None])[rows]
    columns[:, np.abs(columns).max(axis=0) <= 1e-10 * size] = 0
    contrast = np.zeros(len(visit))
    contrast[at_risk] = columns[:, 0]
    if columns[:, 1:].any():
        basis = orthogonal_basis(columns[:, 1:])[0]
        contrast[at_risk] -= basis @ (basis.T @ columns[:, 0]) / len(basis)
    return contrast * (np.abs(contrast).max() > 1e-8)
