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
        course = pd.DataFrame(course).ffill(axis=1).bfill(axis=1).to_numpy()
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
        leading = pd.unique(self.variable.values[:_LEADING]), pd.unique(values[:_LEADING])
        if len(leading[1]) > len(leading[0]):
            return False
        table = np.empty(self.count)
        table[self.variable.codes] = values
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
        return _named(known, Occasions(known.resolve(time, "time"), "given as time=", clusters))
    if own is not None:
        own = own if own.ordered else known.source_of(own)
        return _named(known, Occasions(own, "the fit's own time", clusters))
    if clusters.largest == 1:
        return None
    most = max(2 * clusters.largest, FEW_VALUES)
    variables = [each.variable for each in known.covariates]
    candidates = [
        Occasions(variable, "a model variable that tells each cluster's rows apart", clusters)
        for variable in variables
        if len(set(variable.values[: 10 * FEW_VALUES])) <= most
        and len(variable.distinct) <= min(most, len(variable.values) // 2)
    ]
    candidates.sort(key=lambda each: each.count)
    visits = next((each for each in candidates if each.distinct_within), None)
    return visits or _periods([each.variable for each in candidates], variables, clusters)


def _named(known: Variables, occasions: Occasions) -> Occasions:
    if occasions.count > _MOST_PERIODS or 2 * occasions.count > occasions.clusters.largest:
        return occasions
    variables = [each.variable for each in known.covariates]
    return replace(occasions, exposure=_exposure(occasions.variable, variables, occasions.clusters))


def _periods(
    candidates: list[Variable], variables: list[Variable], clusters: Clusters
) -> Occasions | None:
    """Occasions at which a cluster has many rows, as in a stepped-wedge or crossover trial."""
    for period in sorted(candidates, key=lambda each: not is_named_like_time(each.name)):
        if len(period.distinct) > _MOST_PERIODS or clusters.is_constant(period.values):
            continue
        exposure = _exposure(period, variables, clusters)
        if exposure is not None or is_named_like_time(period.name):
            return Occasions(period, "a model variable that marks periods", clusters, exposure)
    return None


def _exposure(period: Variable, variables: list[Variable], clusters: Clusters) -> Variable | None:
    """A variable that changes by period, and on a schedule of each cluster's own."""
    cells = Clusters.of(clusters.codes * len(period.distinct) + period.codes)[0]
    periods = Clusters(period.codes, len(period.distinct))
    if 2 * cells.count > len(period.values):
        return None
    for each in variables:
        if len(each.distinct) > len(period.distinct) or not cells.is_constant(each.values):
            continue
        if not clusters.is_constant(each.values) and not periods.is_constant(each.values):
            return each
    return None


def is_named_like_time(name: str) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return any(word.removesuffix("s") in _TIME_WORDS for word in words)


def describe_occasions(occasions: Occasions | None) -> str:
    if occasions is None:
        return "No occasions were used. Name them with time= if there are any."
    return f"Occasions: {occasions.variable.name!r} ({occasions.source})."
