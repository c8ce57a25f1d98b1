"""When each observation was made, and how that is known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gof_gee._limits import MAX_VISITS
from gof_gee.fit.clusters import Clusters
from gof_gee.fit.levels import FEW_VALUES, Variable

if TYPE_CHECKING:
    from gof_gee.fit.snapshot import Fit


@dataclass(frozen=True, eq=False)
class Occasions:
    variable: Variable
    source: str
    clusters: Clusters

    @property
    def count(self) -> int:
        return len(self.variable.distinct)

    @cached_property
    def distinct_within(self) -> bool:
        """Whether no cluster is seen twice at one time."""
        return self.clusters.told_apart_by(self.variable.codes, self.count)

    @cached_property
    def line_up(self) -> bool:
        """Whether the times are scheduled visits that the clusters share."""
        most = min(MAX_VISITS, max(2 * self.clusters.largest, FEW_VALUES))
        return 1 < self.count <= most and self.distinct_within


def find_occasions(fit: Fit, time: Any) -> Occasions | None:
    """The given `time`; else the fit's own; else a model variable that can serve; else None."""
    clusters = fit.observations
    if time is False:
        return None
    if time is not None:
        return Occasions(fit.variables.resolve(time, "time"), "given as time=", clusters)
    if fit.time is not None:
        own = fit.time if fit.time.ordered else fit.variables.source_of(fit.time)
        return Occasions(own, "the fit's own time", clusters)
    if clusters.largest == 1:
        return None
    most = max(2 * clusters.largest, FEW_VALUES)
    variables = [each.variable for each in fit.variables.covariates]
    candidates = [
        Occasions(variable, "a model variable that tells each cluster's rows apart", clusters)
        for variable in variables
        if len(set(variable.values[: 10 * FEW_VALUES])) <= most
        and len(variable.distinct) <= min(most, len(variable.values) // 2)
    ]
    candidates.sort(key=lambda each: each.count)
    return next((each for each in candidates if each.distinct_within), None)


def describe_occasions(occasions: Occasions | None) -> str:
    if occasions is None:
        return "No occasions were used. Name them with time= if there are any."
    return f"Occasions: {occasions.variable.name!r} ({occasions.source})."
