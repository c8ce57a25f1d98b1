"""Does leaving the study depend on the last response?"""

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
from gof_gee.checks.doubts import about_rows_and_events
from gof_gee.checks.finding import Finding
from gof_gee.display.summary import Paragraph, Table
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.inferred import about_order_of_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event
from gof_gee.gee.time_varying import follow_up
from gof_gee.inference.directions import Directions
from gof_gee.inference.follow_up import rows_follow_events
from gof_gee.inference.result import TableResult
from gof_gee.models.dropout_advice import Advice, advise
from gof_gee.models.dropout_weights import leaves_after
from gof_gee.variables.levels import Variable
from gof_gee.variables.occasions import Occasions, describe_occasions

DROPOUT_BY_DESIGN = "The model's covariates fix exactly who drops out, so nothing is left to test."

_FEW_LEAVERS = 10


@dataclass(frozen=True)
class _Course:
    """When each observation was made, and where each subject's course ends."""

    time: Variable
    visits: Variable  # the time itself, or the windows into which it was cut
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

    Notes
    -----
    Among the subjects seen at a visit, leavers and stayers have the same mean residual unless
    leaving depends on the response. With residuals r and weights W::

        L = I(the row is its subject's last, before the study's last visit)
        C = L less its least-squares regression on the visit (as a factor) and the model's columns
        U = C' W r
        statistic = U^2 / Var(U)

    C is 0 at visits after which nobody left. The regression takes out dropout that depends on the
    covariates alone, which does no harm. The test has 1 df, and the reference is sign flips of the
    subjects' contributions to U. It is this package's own, and builds on Diggle's comparison of
    leavers with stayers. The advised weights are those of Robins, Rotnitzky and Zhao.

    References
    ----------
    Diggle (1989). *Biometrics* 45, 1255-1258.

    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.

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
        if fit.estimated_weights is not None or np.ptp(fit.observations.sizes) == 0:
            return False
        if not fit.outcome.ordered or rows_follow_events(fit):
            return False
        # In the next two cases the test cannot run, but its row tells the user what to pass.
        if occasions is None or not occasions.line_up:
            return follow_up(fit) is not None
        if not occasions.variable.ordered:
            return not occasions.is_inferred or _thins_out(occasions)
        return bool(leaves_after(occasions.in_order, occasions.variable.codes).any())

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if ends_at_event(fit):
            raise NotApplicableError(
                "The rows end at the event, as in person-period data, so leaving follows the "
                "response by design."
            )
        if fit.estimated_weights is not None:
            raise NotApplicableError(
                "This fit is already weighted for dropout. Its dropout_models show what dropout "
                "depends on."
            )

    def doubt(self, fit: Fit) -> str | None:
        return about_rows_and_events(fit)

    def directions(self, fit: Fit) -> Directions:
        course = _course(fit, self.visits)
        contrast = _contrast(fit, course.visits.codes, course.leaves)
        return self.linear_forms(contrast, about=course)

    def conclude(self, finding: Finding) -> DropoutResult:
        fit = finding.fit
        score = finding.score
        course: _Course = finding.about
        table = _leavers_and_stayers(fit, course)

        notes = [describe_occasions(fit.occasions), *about_order_of_occasions(fit)]
        n_leavers = course.leaves.sum()
        if n_leavers < _FEW_LEAVERS:
            notes.append(f"Only {counted(n_leavers, 'subject')} left, so the test says little.")
        # The advice is tried by a weighted fit, so it waits until somebody reads it.
        advice = Later(lambda: advise(fit, course.time, course.visits, self.visits))
        return finding.result(DropoutResult, score=score, notes=notes, table=table, _advice=advice)


def _thins_out(occasions: Occasions) -> bool:
    """Whether most clusters that lack some occasions lack the rarest, as they do under dropout."""
    codes = occasions.variable.codes
    clusters = occasions.clusters
    commonest_first = np.argsort(-np.bincount(codes), kind="stable")
    place = np.argsort(commonest_first)[codes]
    # A cluster of m rows has the m commonest just if their places sum to 0 + 1 + ... + (m - 1).
    is_unbroken = clusters.sum(place.astype(float)) == clusters.sizes * (clusters.sizes - 1) / 2
    return bool(is_unbroken[clusters.sizes < occasions.count].mean() > 0.7)


def _leavers_and_stayers(fit: Fit, course: _Course) -> pd.DataFrame:
    """Their mean responses, at each visit that has both."""
    visits = course.visits
    n_seen = np.bincount(visits.codes)
    n_left = np.bincount(visits.codes, course.leaves)
    n_stayed = n_seen - n_left
    total_of_leavers = np.bincount(visits.codes, fit.level * course.leaves)
    total_of_stayers = np.bincount(visits.codes, fit.level) - total_of_leavers
    shown = np.flatnonzero((n_left > 0) & (n_stayed > 0))
    return pd.DataFrame(
        {
            "last_visit": [visits.value(each) for each in visits.distinct[shown]],
            "seen": n_seen[shown],
            "left": n_left[shown].astype(int),
            "mean_of_leavers": total_of_leavers[shown] / n_left[shown],
            "mean_of_stayers": total_of_stayers[shown] / n_stayed[shown],
        }
    )


def _course(fit: Fit, cuts: Any) -> _Course:
    occasions = fit.occasions
    if occasions is None:
        raise NotApplicableError("The test needs the visit of each row. Pass it as time=.")
    time = occasions.variable
    if not time.ordered:
        raise NotApplicableError(
            f"The test needs the values of {time.name!r} in order. Pass numbers, dates or an "
            "ordered categorical as time=."
        )
    if cuts is None and not occasions.line_up:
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
    """C: the indicator of leaving, less its regression on the visit and the model's columns."""
    at_risk = np.isin(visit, visit[leaves])  # the rows of the visits after which somebody left
    # Centring everything within visits takes the place of an indicator for each visit.
    columns = np.column_stack([leaves[at_risk], fit.variables.design[at_risk]])
    columns = _centred_within(visit[at_risk], columns)
    leaving = columns[:, 0]
    covariates = columns[:, 1:]

    contrast = np.zeros(len(visit))
    contrast[at_risk] = leaving
    if covariates.any():
        basis, _ = orthogonal_basis(covariates)  # its columns have mean square 1
        contrast[at_risk] -= basis @ (basis.T @ leaving) / len(basis)
    if np.abs(contrast).max() <= 1e-8:  # who leaves is fixed, and only rounding error is left
        return np.zeros(len(visit))
    return contrast


def _centred_within(groups: Array, columns: Array) -> Array:
    """Each column less its groups' means. One that is constant in each group becomes exactly 0."""
    sizes = np.maximum(np.bincount(groups), 1)  # a group's number may be unused
    totals = np.column_stack([np.bincount(groups, column) for column in columns.T])
    means = totals / sizes[:, None]
    centred = columns - means[groups]
    # A basis would scale such a column's rounding error up into a covariate.
    vanishes = np.abs(centred).max(axis=0) <= 1e-10 * np.abs(columns).max(axis=0)
    centred[:, vanishes] = 0
    return centred
