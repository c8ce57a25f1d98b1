"""When each observation was made, and how that is known."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._limits import MAX_VISITS
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import FEW_VALUES, Variable
from gof_gee.variables.lookup import Variables

_MOST_PERIODS = 36
_LEADING = 1_000  # rows, which as a rule show that a variable is no function of time
_TIME_WORDS = {"time", "period", "visit", "occasion", "wave", "day", "week", "month", "year"}


@dataclass(frozen=True, eq=False)
class Occasions:
    """The time of each observation. `source` says, for the user, how it was found."""

    variable: Variable
    source: str
    clusters: Clusters
    exposure: Variable | None = None  # what a cluster switches between periods

    @cached_property
    def sequence(self) -> Variable | None:
        """Each row's cluster's course of `exposure`, numbered from the last to switch."""
        if self.exposure is None:
            return None
        course = np.full((self.clusters.count, self.count), np.nan)
        course[self.clusters.codes, self.variable.codes] = self.exposure.codes
        # A period without rows, such as one of transition, takes its neighbour's exposure.
        course = pd.DataFrame(course).ffill(axis=1).bfill(axis=1).to_numpy()  # clusters by periods
        codes = np.unique(course, axis=0, return_inverse=True)[1].ravel()
        return Variable("sequence", self.clusters.spread(codes + 1.0))

    @property
    def count(self) -> int:
        return len(self.variable.distinct)

    @cached_property
    def in_order(self) -> Clusters:
        return self.clusters.sorted_by(self.variable.values)

    def determine(self, values: Array) -> bool:
        """Whether `values` are a function of the time. Times that hardly repeat prove nothing."""
        if 2 * self.count > len(values):
            return np.array_equal(values, self.variable.values)
        n_times = len(pd.unique(self.variable.values[:_LEADING]))
        n_values = len(pd.unique(values[:_LEADING]))
        if n_values > n_times:
            return False
        table = np.empty(self.count)
        table[self.variable.codes] = values  # one of each time's values, which all must equal
        return np.array_equal(table[self.variable.codes], values)

    @cached_property
    def distinct_within(self) -> bool:
        """Whether no cluster is seen twice at one time."""
        return self.clusters.told_apart_by(self.variable.codes, self.count)

    @cached_property
    def line_up(self) -> bool:
        """Whether the times are scheduled visits that the clusters share."""
        most = min(MAX_VISITS, max(2 * self.clusters.largest, FEW_VALUES))
        return 1 < self.count <= most and self.distinct_within


def find_occasions(
    known: Variables, clusters: Clusters, own: Variable | None, time: Any = None
) -> Occasions | None:
    """The given `time`; else the fit's `own`; else a model variable that can serve; else None."""
    if time is False:
        return None
    if time is not None:
        given = known.resolve(time, "time")
        return _with_exposure(known, Occasions(given, "given as time=", clusters))
    if own is not None:
        if not own.ordered:  # its column in the frame may be an ordered categorical
            own = known.source_of(own)
        return _with_exposure(known, Occasions(own, "the fit's own time", clusters))
    if clusters.largest == 1:
        return None
    return _among_variables(known, clusters)


def _among_variables(known: Variables, clusters: Clusters) -> Occasions | None:
    """Visits, at which a cluster has one row, or else periods. The fewest occasions win."""
    variables = [each.variable for each in known.covariates]
    candidates = [each for each in variables if _has_few_values(each, clusters)]
    candidates.sort(key=lambda each: len(each.distinct))
    source = "a model variable that tells each cluster's rows apart"
    for variable in candidates:
        visits = Occasions(variable, source, clusters)
        if visits.distinct_within:
            return visits
    return _periods(candidates, variables, clusters)


def _has_few_values(variable: Variable, clusters: Clusters) -> bool:
    """Any continuous variable tells rows apart. A schedule has few values, and they recur."""
    most = max(2 * clusters.largest, FEW_VALUES)
    if len(set(variable.values[: 10 * FEW_VALUES])) > most:  # which saves sorting all the rows
        return False
    return len(variable.distinct) <= min(most, len(variable.values) // 2)


def _with_exposure(known: Variables, occasions: Occasions) -> Occasions:
    """The user's occasions, with their exposure if they are periods with several rows each."""
    if occasions.count > _MOST_PERIODS or 2 * occasions.count > occasions.clusters.largest:
        return occasions
    variables = [each.variable for each in known.covariates]
    return replace(occasions, exposure=_exposure(occasions.variable, variables, occasions.clusters))


def _periods(
    candidates: list[Variable], variables: list[Variable], clusters: Clusters
) -> Occasions | None:
    """Occasions at which a cluster has many rows, as in a stepped-wedge or crossover trial."""
    likeliest_first = sorted(candidates, key=lambda each: not is_named_like_time(each.name))
    for period in likeliest_first:
        if len(period.distinct) > _MOST_PERIODS or clusters.is_constant(period.values):
            continue
        exposure = _exposure(period, variables, clusters)
        if exposure is not None or is_named_like_time(period.name):
            return Occasions(period, "a model variable that marks periods", clusters, exposure)
    return None


def _exposure(period: Variable, variables: list[Variable], clusters: Clusters) -> Variable | None:
    """A variable that changes by period, and on a schedule of each cluster's own."""
    # A cell is one cluster in one period.
    cells, _ = Clusters.of(clusters.codes * len(period.distinct) + period.codes)
    periods = Clusters(period.codes, len(period.distinct))
    if 2 * cells.count > len(period.values):  # in cells of one row, every variable is constant
        return None
    for each in variables:
        if len(each.distinct) > len(period.distinct) or not cells.is_constant(each.values):
            continue
        if not clusters.is_constant(each.values) and not periods.is_constant(each.values):
            return each
    return None


def is_named_like_time(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # studyWeek becomes study Week
    words = re.findall(r"[a-z]+", spaced.lower())
    return any(word.removesuffix("s") in _TIME_WORDS for word in words)


def describe_occasions(occasions: Occasions | None) -> str:
    if occasions is None:
        return "No occasions were used. Name them with time= if there are any."
    return f"Occasions: {occasions.variable.name!r} ({occasions.source})."
