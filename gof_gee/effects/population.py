"""Whose effect it is: the rows that a mean is averaged over, and how much each counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array, Matrix, indicators
from gof_gee._errors import GofError, a_few, check_between, check_option, counted
from gof_gee._kinds import OVERS, Over
from gof_gee.effects.among import Chosen
from gof_gee.effects.missed import Schedule
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import rows_follow_events
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable


class OutOfRangeError(GofError):
    """A mean that does not exist, or that has no logarithm or no odds."""


@dataclass(frozen=True, eq=False)
class Part:
    """The fitted rows as they are, or moved to a `visit` to stand in for those who missed it.

    Each array has an entry per observation.
    """

    weight: Array
    group: Array  # a code of `by`
    offset_change: Array | float = 0.0
    visit: int | None = None


@dataclass(frozen=True, eq=False)
class Population:
    """From the arguments `by`, `among`, `over` and `per`. The fitted rows are the first part."""

    parts: list[Part]
    groups: Array  # the codes of `by` that are reported
    by: Variable | None
    among: Chosen | None
    over: Over
    per: float | None
    schedule: Schedule | None  # if each cluster counts at every visit
    row_weight: Array  # what weights for dropout multiply
    balance: Array | None  # weights under which a fit, too, counts each cluster once

    @classmethod
    def of(
        cls,
        fit: Fit,
        by: Variable | None = None,
        among: Any = None,
        over: str = "rows",
        per: Any = None,
    ) -> Population:
        over = check_option("over", over, OVERS)
        if over == "exposure":
            per = _checked_per(fit, 1 if per is None else per, 'over="exposure"')
        elif per is not None:
            per = _checked_per(fit, per, "per=")
        chosen = None if among is None else Chosen.of(fit, among)
        rows = np.ones(fit.n_observations, dtype=bool) if chosen is None else chosen.rows
        group = np.zeros(fit.n_observations, dtype=np.intp) if by is None else by.codes
        schedule = Schedule.behind(fit, by) if over == "clusters" else None

        people = _people(fit)
        if over == "exposure":
            people = people * np.exp(fit.unstack(fit.given_offset))
        weight = people
        row_weight = people
        balance = None
        if over == "clusters":
            within = group if schedule is None else schedule.visit.codes
            weight, row_weight = _once_each(fit, people, 2 * within + rows)
            balance = _balance(fit, weight, people)

        offset_change = 0.0 if per is None else np.log(per) - fit.unstack(fit.given_offset)
        parts = [Part(weight * rows, group, offset_change)]
        if schedule is not None and by is not None and schedule.missed.any():
            parts += _stand_ins(fit, schedule, by, chosen, parts[0], per)
        # A group that among= leaves empty was not asked about.
        groups = np.unique(group[rows]) if by is not None else group[:1]
        found = cls(parts, groups, by, chosen, over, per, schedule, row_weight * rows, balance)
        return found if fit.dropout is None else found.with_dropout(fit.dropout.weights)

    def asked_again(self, fit: Fit, by: Variable | None, over: Over) -> Population:
        """With the same `among` and `per`."""
        among = None if self.among is None else self.among.query or self.among.rows
        return Population.of(fit, by, among, over, self.per)

    @property
    def weight(self) -> Array:
        """That of each fitted row."""
        return self.parts[0].weight

    def with_dropout(self, weights: Array) -> Population:
        """Each row stands for those like it who left, unless they are counted themselves."""
        if self.schedule is not None:
            return self
        return replace(self, parts=[replace(self.parts[0], weight=self.row_weight * weights)])

    def only(self, kept: Array) -> Population:
        """Without some clusters. `kept` marks the rows of the others."""
        parts = [replace(each, weight=each.weight * kept) for each in self.parts]
        return replace(self, parts=parts)

    @cached_property
    def averaging(self) -> list[Matrix]:
        """For each part, a sparse matrix of groups by observations. Together they take means."""
        count = 1 if self.by is None else len(self.by.distinct)
        totals = np.sum([np.bincount(each.group, each.weight, count) for each in self.parts], 0)
        empty = self.groups[totals[self.groups] == 0]
        if len(empty) and self.by is None:
            raise OutOfRangeError("Every row that among= chooses has a weight of 0. Choose others.")
        if len(empty) and self.by is not None:
            named = a_few(map(self.by.describe, self.by.distinct[empty]))
            raise OutOfRangeError(
                f"Every row has a weight of 0 where {self.by.name} is {named}, so that group has "
                "no mean. Leave it out with among=, or merge it with another group."
            )
        totals[totals == 0] = 1  # of a group that is not reported
        matrices = []
        for part in self.parts:
            shares = indicators(part.group, count, part.weight / totals[part.group])
            matrix = shares.T.tocsr()[self.groups]
            matrix.eliminate_zeros()  # a row that is not asked about may have no finite mean
            matrices.append(matrix)
        return matrices

    def in_words(self, fit: Fit) -> str:
        """The end of a heading."""
        chosen = np.ones(fit.n_observations) if self.among is None else 1.0 * self.among.rows
        rows = counted(int(chosen.sum()), "row")
        stand_ins = sum(each.weight for each in self.parts[1:])
        count = np.count_nonzero(fit.observations.sum(chosen + stand_ins))
        clusters = counted(int(count), "cluster")
        if self.over == "clusters":
            words = f"averaged over {clusters}, each counted once"
            if self.schedule is not None:
                words += f" at every {self.schedule.visit.name}, seen there or not"
            if self.among is not None:
                words += f", among {self.among.in_words('rows')}"
        elif self.among is None:
            words = f"averaged over {rows} in {clusters}"
        else:
            words = f"among {self.among.in_words(rows)}, in {clusters}"
        if self.over == "exposure":
            words += ", weighted by their exposure"
        if np.ptp(_sampling(fit)) > 1e-9:
            words += ", with the fit's weights"
        if fit.dropout is not None and self.schedule is None:
            words += ", weighted to stand for those who left too"
        return words


def _checked_per(fit: Fit, per: Any, argument: str) -> float:
    per = check_between("per", per)
    if not fit.given_offset.any():
        raise GofError(
            f"{argument} gives rates per unit of exposure, and this fit has no offset or exposure. "
            "Leave it out, or fit with exposure=."
        )
    if not is_log(fit.family.link):
        raise GofError(
            f"{argument} needs a log link, under which the offset is the log of an exposure. This "
            f"fit's link is {type(fit.family.link).__name__}. Leave it out."
        )
    return per


def _sampling(fit: Fit) -> Array:
    """Each observation's sampling weight, without that for dropout."""
    if fit.kind.sampling is None:
        return np.ones(fit.n_observations)
    sampling = fit.unstack(fit.kind.sampling)
    return sampling if fit.dropout is None else sampling / fit.dropout.weights


def _people(fit: Fit) -> Array:
    """How many people each observation stands for."""
    trials = 1.0 if fit.kind.trials is None else fit.unstack(fit.kind.trials)
    return _sampling(fit) * trials


def _cluster_weight(fit: Fit) -> Array:
    """For each row, how many clusters its own stands for: its mean sampling weight."""
    sampling = _sampling(fit)
    totals = fit.observations.sum(sampling)
    if np.allclose(totals, totals[0], rtol=1e-6, atol=0):  # they count each cluster once already
        return np.ones(len(sampling))
    return fit.observations.mean(sampling)


def _once_each(fit: Fit, people: Array, within: Array) -> tuple[Array, Array]:
    """Weights that sum to the cluster's own in each of its cells, and those that average to it.

    A cell is the rows of one cluster that have one code of `within`.
    """
    cells, _ = Clusters.of(fit.observations.codes * (within.max() + 1) + within)
    totals = cells.spread(cells.sum(people))
    weight = _cluster_weight(fit) * people / np.where(totals > 0, totals, 1)
    return weight, weight * cells.spread(cells.sizes)


def _balance(fit: Fit, weight: Array, people: Array) -> Array | None:
    """``weight / people``, with mean 1. None if it is constant, or sizes are lengths of follow-up.

    A subject's number of visits may depend on the responses, and weights for dropout deal with it.
    """
    is_followed = fit.occasions is not None and fit.occasions.distinct_within
    if is_followed or fit.dropout is not None or rows_follow_events(fit):
        return None
    counts = people > 0
    balance = np.ones(len(weight))
    balance[counts] = weight[counts] / people[counts] * (people.sum() / weight.sum())
    return None if np.allclose(balance, 1) else balance


def _stand_ins(
    fit: Fit, schedule: Schedule, by: Variable, among: Chosen | None, seen: Part, per: float | None
) -> list[Part]:
    """For each visit, one row of every cluster that missed it."""
    needed = schedule.missed
    if among is not None:
        needed = needed & schedule.chosen(fit.variables, among)
    cluster_weight = _cluster_weight(fit)
    offset = fit.unstack(fit.given_offset)
    parts = []
    for visit in np.flatnonzero(needed.any(axis=0)).tolist():
        group = schedule.groups_at(by, visit)
        rows = schedule.row_of_cluster[needed[:, visit]]
        rows = rows[group[rows] >= 0]
        weight = np.zeros(fit.n_observations)
        weight[rows] = cluster_weight[rows]
        offset_change = seen.offset_change
        if per is None:
            offset_change = _offset_at(fit, schedule, offset, visit) - offset
        parts.append(Part(weight, np.maximum(group, 0), offset_change, visit))
    return parts


def _offset_at(fit: Fit, schedule: Schedule, offset: Array, visit: int) -> Array:
    found = schedule.at(offset, visit, is_number=True)
    if found is not None:
        return found
    if fit.has_exposure:
        raise schedule.unknown("the exposure", "Ask for rates, which do not need it, with per=1.")
    raise schedule.unknown("the offset")
