"""What a cluster's variables would have been at a visit that it missed, if the data prove it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, counted
from gof_gee._limits import MAX_VISITS
from gof_gee.effects.among import Chosen, answers, columns_read
from gof_gee.effects.groups import parts_of
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import rows_follow_events
from gof_gee.models.dropout_weights import LEAVERS_PER_SLOPE
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design, Setting
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.occasions import Occasions
from gof_gee.variables.relations import one_row_each

_BY_WEIGHTS = (
    "Leave over= out. A fit by gof_gee.WeightedGEE then still stands for those who left, by its "
    "weights."
)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Every cluster at every visit. A table here has a row per cluster and a column per visit."""

    clusters: Clusters
    visit: Variable

    @classmethod
    def behind(cls, fit: Fit, by: Variable | None) -> Schedule | None:
        """If `by` is the visit or a function of it, alone or with what is constant in a cluster."""
        clusters = fit.observations
        parts = [] if by is None else parts_of(by)
        varying = [each for each in parts if not clusters.is_constant(each.values)]
        if not varying:
            return None
        occasions = fit.occasions
        if occasions is not None and _are_shared(occasions):
            schedule = cls(clusters, occasions.variable)
            if all(schedule.is_of_visit(each.values) for each in varying):
                return schedule
        # The model need not have the visit. Then it is what tells each cluster's rows apart.
        first = varying[0]
        if len(varying) == 1 and clusters.told_apart_by(first.codes, len(first.distinct)):
            return cls(clusters, first)
        return None

    @cached_property
    def missed(self) -> Array:
        missed = np.ones((self.clusters.count, len(self.visit.distinct)), dtype=bool)
        missed[self.clusters.codes, self.visit.codes] = False
        return missed

    @cached_property
    def row_of_cluster(self) -> Array:
        return self.clusters.order[self.clusters.bounds[:-1]]

    @cached_property
    def _row_of_visit(self) -> Array:
        return one_row_each(self.visit)

    def is_of_visit(self, values: Array) -> bool:
        """Whether the rows of each visit all have one value."""
        return np.array_equal(values[self._row_of_visit][self.visit.codes], values)

    # ---- One variable

    def at(self, values: Array, visit: int, *, is_number: bool = False) -> Array | None:
        """For each row, its cluster's value at a visit. None if the fitted rows do not show it."""
        if self.clusters.is_constant(values):
            return values
        if self.is_of_visit(values):
            return np.full(len(values), values[self._row_of_visit[visit]])
        return self._in_step(values, visit) if is_number else None

    def _in_step(self, values: Array, visit: int) -> Array | None:
        """For a number that changes alike in all clusters, as age does."""
        complete = np.flatnonzero(~self.missed.any(axis=1))
        if not len(complete):
            return None
        rows = self.clusters.codes == complete[0]
        course = np.empty(len(self.visit.distinct))
        course[self.visit.codes[rows]] = values[rows]
        start = values - course[self.visit.codes]
        if np.abs(start - self.clusters.mean(start)).max() > 1e-9 * np.ptp(values):
            return None
        return start + course[visit]

    def unknown(self, what: str, remedy: str = _BY_WEIGHTS) -> GofError:
        return GofError(
            f'over="clusters" counts each cluster at every value of {self.visit.name}. But {what} '
            f"changes within clusters, and the fitted rows do not show it at the "
            f"{counted(int(self.missed.sum()), 'missed visit')}. {remedy}"
        )

    # ---- The design, the groups and the chosen rows

    def setting_at(self, design: Design, setting: Setting, visit: int) -> Setting:
        """The same `setting` of the exposure, with every row moved to one visit."""
        moved = {}
        for name, variable in design.variables.items():
            # A column made from the exposure is taken as it is once the exposure has been set.
            values = setting.values.get(name, variable.values)
            if len(values) > 1:
                found = self.at(values, visit, is_number=variable.kind != "label")
                if found is None:
                    raise self.unknown(repr(name))
                values = found
            if values is not variable.values:
                moved[name] = values
        columns = design.known.design.copy()
        for term, places in design.known.terms.columns.items():
            if places and design.reads(term) & set(moved):
                blocks = [design.factor_at(factor, moved) for factor in term]
                columns[:, places] = design.joined(term, blocks)
        return Setting(columns, moved)

    def groups_at(self, by: Variable, visit: int) -> Array:
        """For each row, its cluster's group at a visit. -1 if no fitted row is in that group."""
        fitted = np.zeros(len(by.codes), dtype=np.intp)
        there = np.zeros(len(by.codes), dtype=np.intp)
        for part in parts_of(by):  # each combination of the parts gets a number
            codes = self.at(part.codes, visit)
            assert codes is not None  # see `behind`
            fitted = fitted * len(part.distinct) + part.codes
            there = there * len(part.distinct) + codes
        combinations, rows = np.unique(fitted, return_index=True)
        places = np.minimum(np.searchsorted(combinations, there), len(combinations) - 1)
        return np.where(combinations[places] == there, by.codes[rows[places]], -1)

    def chosen(self, known: Variables, among: Chosen) -> Array:
        """The table of what `among` chooses. It may choose visits, clusters, or both."""
        rows = among.rows
        visits = among.keeps(self.visit)
        clusters = self.clusters.sum(1.0 * rows) > 0
        if self.is_of_visit(rows):
            clusters[:] = True
        elif self.clusters.is_constant(rows):
            visits[:] = True
        elif not np.array_equal(rows, clusters[self.clusters.codes] & visits[self.visit.codes]):
            raise self.unknown("among=")
        else:
            # The rows do not show whether it chooses a cluster that missed all the chosen visits.
            unseen = np.asarray(self.missed[:, visits].all(axis=1))
            if unseen.any():
                clusters[unseen] = self._would_be_chosen(known, among, unseen)
        return clusters[:, None] & visits

    def _would_be_chosen(self, known: Variables, among: Chosen, unseen: Array) -> Array:
        """Ask the query again, with those clusters' rows moved to a visit that it chooses."""
        if among.query is None:
            raise self.unknown("among=", "Give it as a query, which can be asked at any visit.")
        frame, fitted_rows = known.source
        asked = fitted_rows[self.row_of_cluster[unseen]]
        source = np.arange(len(frame))
        source[asked] = fitted_rows[among.rows.argmax()]
        moved = {}
        for name in columns_read(frame, among.query):
            codes = frame[name].factorize()[0][fitted_rows]
            if self.is_of_visit(codes):
                moved[name] = frame[name].array.take(source)
            elif not self.clusters.is_constant(codes):
                raise self.unknown(f"{name!r}, which among= reads,")
        return answers(frame.assign(**moved), among.query)[asked]


def count_incomplete(fit: Fit) -> int:
    """The subjects who lack some of the scheduled visits, and not because of an event."""
    occasions = fit.occasions
    if occasions is None or not occasions.line_up or rows_follow_events(fit):
        return 0
    return int((fit.observations.sizes < occasions.count).sum())


def many_have_left(fit: Fit) -> bool:
    """Whether enough subjects lack a visit to matter, and no weights stand in for them."""
    return fit.dropout is None and count_incomplete(fit) >= LEAVERS_PER_SLOPE


def _are_shared(occasions: Occasions) -> bool:
    """Scheduled visits, or periods in which a cluster has several rows."""
    return occasions.line_up or (occasions.count <= MAX_VISITS and not occasions.distinct_within)
