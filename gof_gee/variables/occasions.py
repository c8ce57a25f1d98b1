"""When each observation was made, and how that is known. No column's name is evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._limits import MAX_VISITS
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.frames import as_column
from gof_gee.variables.levels import FEW_VALUES, Variable, plain_series
from gof_gee.variables.lookup import Variables

_MOST_PERIODS = 36
_LEADING = 1_000  # rows, which as a rule show that a variable is no time, nor a function of one
_MOST_STEPPED = 200  # distinct values, of a time that is known by its even steps
_FEWEST_STEPS = 10  # from one row of a cluster to the next, so that a pattern is no coincidence
_MOST = 0.8  # the share of steps, or of clusters, that must show a pattern


@dataclass(frozen=True, eq=False)
class Occasions:
    """The time of each observation. `source` says, for the user, how it was found."""

    variable: Variable
    source: str
    clusters: Clusters
    exposure: Variable | None = None  # what a cluster switches between periods
    is_inferred: bool = False  # whether the package chose the variable, and not the user
    is_ordered_by_text: bool = False  # whether the order was read from labels such as "week 2"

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
        column = known.column(time) if isinstance(time, str) else time
        by_text = is_ordered_by_text(given, column)
        occasions = Occasions(given, "given as time=", clusters, is_ordered_by_text=by_text)
        return _with_exposure(known, occasions)
    if own is not None:
        return _with_exposure(known, _own(known, clusters, own))
    if clusters.largest == 1:
        return None
    found = _among_variables(known, clusters)
    if found is None:
        return None
    name = found.variable.name
    by_text = known.has(name) and is_ordered_by_text(found.variable, known.column(name))
    return replace(found, is_inferred=True, is_ordered_by_text=by_text)


def _own(known: Variables, clusters: Clusters, time: Variable) -> Occasions:
    """statsmodels keeps a time's labels, but not the order that their column declares."""
    source = "the fit's own time"
    if time.kind != "label" or (time.ordered and not is_ordered_by_text(time, None)):
        return Occasions(time, source, clusters)
    in_frame = known.source_of(time)
    column = None if in_frame is time else known.column(in_frame.name)
    by_text = is_ordered_by_text(in_frame, column)
    return Occasions(in_frame, source, clusters, is_ordered_by_text=by_text)


def is_ordered_by_text(variable: Variable, column: Any) -> bool:
    """Whether only the numbers in its labels order the variable. `column` holds it, if known."""
    if variable.kind != "label" or not variable.ordered:
        return False
    labels = pd.Series(variable.levels)
    if column is not None:
        labels = plain_series(_as_series(column))
        if isinstance(labels.dtype, pd.CategoricalDtype) and labels.cat.ordered:
            return False
    labels = labels.dropna()
    if not isinstance(labels.iloc[0], str):  # numbers or dates, which C() has made labels
        return False
    from_text = Variable.of(variable.name, pd.Series(variable.levels))
    return from_text.ordered and list(from_text.levels) == list(variable.levels)


def _as_series(column: Any) -> pd.Series:
    """From anything that `Variables.resolve` takes."""
    if getattr(column, "ndim", 1) == 2:
        column = pd.DataFrame(column).iloc[:, 0]
    return pd.Series(as_column(column))


def _among_variables(known: Variables, clusters: Clusters) -> Occasions | None:
    """Shared visits, or else periods, or else each cluster's own times. The fewest values win."""
    variables = [each.variable for each in known.covariates]
    candidates = [each for each in variables if _has_few_values(each, clusters)]
    candidates.sort(key=lambda each: len(each.distinct))
    source = "a model variable that tells each cluster's rows apart"
    for variable in candidates:
        visits = Occasions(variable, source, clusters)
        if visits.distinct_within:
            return visits
    periods = _periods(candidates, variables, clusters)
    if periods is not None:
        return periods
    for variable in variables:
        if _runs_like_a_clock(variable, clusters):
            return Occasions(variable, "a model variable that runs like a clock", clusters)
    return None


def _runs_like_a_clock(variable: Variable, clusters: Clusters) -> bool:
    """It never repeats in a cluster, and shows one more sign of a time.

    It is a date, has a common start, runs further in the larger clusters, or moves in even steps.
    """
    values = variable.values
    if variable.kind == "label" or clusters.is_constant(values):
        return False
    # The leading rows as a rule show that it is no clock, which spares large data the sort below.
    leading = clusters.order[:_LEADING]
    if len(set(zip(clusters.codes[leading], values[leading], strict=True))) < len(leading):
        return False
    is_evident = variable.kind in ("date", "duration") or _has_common_start(values, clusters)
    is_evident = is_evident or _runs_further_in_larger_clusters(values, clusters)
    if not is_evident and len(pd.unique(values[leading])) > _MOST_STEPPED:
        return False

    earlier, later = clusters.sorted_by(values).apart(1)
    steps = values[later] - values[earlier]
    if len(steps) < _FEWEST_STEPS or steps.min() == 0:
        return False
    if is_evident:
        return True
    is_even = np.isclose(steps, steps.min(), atol=0)  # a missed visit makes a longer step
    return len(variable.distinct) <= _MOST_STEPPED and bool(is_even.mean() > _MOST)


def _has_common_start(values: Array, clusters: Clusters) -> bool:
    """Whether most clusters have a row at the lowest value, as at a baseline."""
    at_start = clusters.codes[values == values.min()]
    return len(np.unique(at_start)) > _MOST * clusters.count


def _runs_further_in_larger_clusters(values: Array, clusters: Clusters) -> bool:
    """As the times of irregular visits do under dropout. Noise would spread out at both ends."""
    if np.ptp(clusters.sizes) == 0:
        return False
    first, last = clusters.extremes(values)
    starts_alike = first.std() < last.std() / 2
    return bool(starts_alike and np.corrcoef(last, clusters.sizes)[0, 1] > _MOST)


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
    for period in candidates:
        if len(period.distinct) > _MOST_PERIODS or clusters.is_constant(period.values):
            continue
        exposure = _exposure(period, variables, clusters)
        if exposure is not None:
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


def describe_occasions(occasions: Occasions | None) -> str:
    if occasions is None:
        return "No occasions were used. Name them with time= if there are any."
    described = f"Occasions: {occasions.variable.name!r} ({occasions.source})."
    if occasions.is_inferred:
        return f"{described} Name others with time=, or none with time=False."
    return described
