"""Columns that are 0 wherever the exposure has some value.

0/1 columns that are never 1 together are the levels of one factor. Any other such column may be the
exposure's product with something that the model does not hold.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import Evidence
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import quote
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.evidence import (
    PROOF,
    SUSPICION,
    Follower,
    chance_of_avoiding,
    codes_of_all,
    evidence_from,
    fixes,
    is_covariate_of_periods,
    is_of_periods,
    log_choose,
    units_of,
)
from gof_gee.variables.handmade.functions import VALUES_PER_CONSTANT, chance_of_steps, has_few_turns
from gof_gee.variables.levels import Values
from gof_gee.variables.lookup import Variables

_LEVEL = re.compile(r"(?P<factor>.+)\[T\..+\]")  # as a formula engine writes it: site[T.east]


@dataclass(frozen=True, eq=False)
class Zeros:
    """The search for one `exposure` among a model's `columns`."""

    exposure: Column
    columns: Sequence[Column]
    known: Variables
    clusters: Clusters

    # ---- The levels of one factor

    def other_levels(self, among: Sequence[Column]) -> list[Follower]:
        """They are set to 0, so that the exposure is compared with the level that has no column."""
        if not self.exposure.is_indicator:
            return []
        indicators = [each for each in among if each.is_indicator]
        taken = self.exposure.numbers.copy()
        levels = []
        # The commonest first, so that a level comes before its product with something else.
        for column in sorted(indicators, key=lambda each: -each.numbers.sum()):
            if taken @ column.numbers == 0:
                levels.append(column)
                taken += column.numbers
        if not levels:
            return []
        if taken.all():
            return self._without_reference(levels)

        by_chance = self._evidence(levels, len(indicators))
        found = []
        for column in levels:
            is_shown = by_chance == "proved" or self._shown_to_be_levels(column)
            sign = f"{self.exposure.name!r} and {column.name!r} are never both 1"
            evidence = "proved" if is_shown else by_chance
            found.append(Follower(column.name, _Constant(column), evidence, sign, "0", True))
        return found

    def _without_reference(self, levels: list[Column]) -> list[Follower]:
        """Every level has a column, so only the user can say with which to compare."""
        reference, *others = levels
        names = [self.exposure.name, *(each.name for each in others)]
        rest = " - ".join(["1", *map(quote, names)])
        sign = f"each row has a 1 in just one of {self.exposure.name!r} and its other levels"

        def complement(moved: Values) -> Array:
            return reference.values_from(1 - self.exposure.numbers_at(moved))

        return [
            Follower(reference.name, complement, "suspected", sign, rest),
            *(Follower(each.name, _Constant(each), "suspected", sign, "0") for each in others),
        ]

    def _evidence(self, levels: list[Column], n_indicators: int) -> Evidence:
        marks = [each.numbers for each in (self.exposure, *levels)]
        others = [each for each in self.columns if not each.is_indicator]
        units = units_of(marks, others, self.clusters, fewest=len(marks) + 2)
        # The chance that each avoids all that come after it.
        after = np.cumsum(marks[::-1], axis=0)[-2::-1]
        chances = [chance_of_avoiding(*pair, units) for pair in zip(marks, after, strict=False)]
        selections = np.exp(log_choose(n_indicators, len(levels)))
        own = evidence_from(chances[0] * selections)
        # A rare exposure may miss the levels of another factor by chance, however sure those are.
        if own == "possible" and np.prod(chances) * selections <= PROOF:
            return "suspected"
        return own

    def _shown_to_be_levels(self, column: Column) -> bool:
        """Whether a formula engine named them so, or each marks one value of the same column."""
        own, other = (_LEVEL.fullmatch(each.name) for each in (self.exposure, column))
        if own and other and own["factor"] == other["factor"]:
            return True
        marks = [self.exposure.numbers == 1, column.numbers == 1]
        every = codes_of_all(self.columns, self.known)
        return any(all(_marks_one(codes, mark) for mark in marks) for codes in every)

    # ---- A product with something unknown

    def suspect(self, column: Column) -> Follower | None:
        if not column.is_set.any() or column.is_set.all():
            return None
        if self.clusters.told_apart_by(column.variable.codes, column.count):
            return None  # a visit numbered 0
        return self._function_in_one_group(column) or self._zero_at_some_values(column)

    def _zero_at_some_values(self, column: Column) -> Follower | None:
        """As treat * (visit > 1) is 0 wherever treat is 0."""
        exposure = self.exposure
        codes = exposure.variable.codes
        is_nonzero = column.is_set
        is_empty = np.bincount(codes, is_nonzero, exposure.count) == 0  # for each value
        n_tried = exposure.count
        if not exposure.variable.discrete:  # only a dose of 0 is shared by enough rows
            is_empty &= exposure.variable.distinct == 0
            n_tried = 1
        if not is_empty.any() or fixes(exposure, column.variable.values):
            return None  # the second is a covariate of the exposure's site, say

        marks = [is_empty[codes], is_nonzero]
        if is_of_periods(exposure, self.clusters) and not self._is_switched_on(column, ~marks[0]):
            return None
        others = [each for each in self.columns if each is not column]
        n_tried *= sum(each.has_numbers and not each.is_set.all() for each in others) or 1
        finest = units_of(marks, (), self.clusters, fewest=0)
        if chance_of_avoiding(marks[0], marks[1], finest) * n_tried > SUSPICION:
            return None
        # If both belong to a few sites or periods, it may be chance after all.
        both = [exposure.variable.values, column.variable.values]
        units = self._coarser_in_frame(both, units_of(both, others, self.clusters, fewest=4))
        is_chance = chance_of_avoiding(marks[0], marks[1], units) * n_tried > SUSPICION

        fitted = column.variable.values
        zero = fitted[~is_nonzero][0]
        elsewhere = np.where(marks[0], fitted[is_nonzero][0], fitted)
        empty = exposure.variable.distinct[is_empty]

        def values(moved: Values) -> Array:
            is_zero = np.isin(moved[exposure.name], empty)
            return np.where(is_zero, zero, elsewhere)

        value = exposure.variable.describe(empty[0])
        sign = (
            f"{column.name!r} is {column.variable.describe(zero)} wherever {exposure.name!r} is "
            f"{value}, and varies elsewhere"
        )
        return Follower(column.name, values, "possible" if is_chance else "suspected", sign)

    def _is_switched_on(self, column: Column, is_on: Array) -> bool:
        """Whether the column is some other quantity in these rows, as in a product with a period.

        A treatment that each cluster starts in its own time is 0 at first too, and is no product.
        """
        is_nonzero = column.is_set
        ever = self.clusters.spread(self.clusters.sum(1.0 * is_nonzero) > 0)
        partners = [each.is_set for each in self.columns if each is not column]
        return any(np.array_equal(is_nonzero, each & is_on) for each in (ever, *partners))

    def _coarser_in_frame(self, both: list[Array], units: Array) -> Array:
        """The clusters' sites, if a column of the frame has them and they fix both variables."""
        if not all(map(self.clusters.is_constant, both)):
            return units
        for codes in codes_of_all(self.columns, self.known):
            # Two 0/1 columns give four patterns, and a column of just those is no site.
            if codes.min() == 0 and 4 <= codes.max() < units.max():
                one_row = np.unique(codes, return_index=True)[1]
                is_full = len(one_row) == codes.max() + 1
                if is_full and all((each[one_row][codes] == each).all() for each in both):
                    units = codes
        return units

    def _function_in_one_group(self, column: Column) -> Follower | None:
        """As treat * np.log(age) is 0 in some rows, and a function of age in the others."""
        exposure = self.exposure
        if exposure.is_label or exposure.is_indicator or not column.has_numbers:
            return None
        has_trend = is_covariate_of_periods(exposure, self.clusters)
        is_nonzero = column.is_set
        # The function may be 0 too, as a step is. The group is then that of another variable.
        groups = [is_nonzero]
        for other in self.columns:
            group = other.variable.codes == other.variable.codes[is_nonzero.argmax()]
            if other is not column and other.variable.discrete and group[is_nonzero].all():
                groups.append(group)

        for group in groups:
            x, first, place = np.unique(
                exposure.numbers[group], return_index=True, return_inverse=True
            )
            codes = column.variable.codes[group]
            table = codes[first]
            if np.ptp(table) == 0 or (table[place] != codes).any():
                continue
            is_itself = not column.is_label and np.array_equal(x, column.variable.distinct[table])
            is_in_order = has_few_turns(table) or chance_of_steps(table) <= PROOF
            if (is_itself and group.sum() >= VALUES_PER_CONSTANT) or (
                is_in_order and not has_trend
            ):
                values = partial(self._in_group, column, group, x, table)
                sign = f"{column.name!r} follows {exposure.name!r} in some rows, and else is 0"
                return Follower(column.name, values, "suspected", sign)
        return None

    def _in_group(
        self, column: Column, group: Array, x: Array, table: Array, moved: Values
    ) -> Array:
        above = np.minimum(np.searchsorted(x, moved[self.exposure.name]), len(x) - 1)
        return np.where(group, column.variable.distinct[table[above]], column.variable.values)


@dataclass(frozen=True, eq=False)
class _Constant:
    """A column at 0 in every row."""

    column: Column

    def __call__(self, moved: Values) -> Array:
        return self.column.values_from(np.zeros(1))


def _marks_one(codes: Array, mark: Array) -> bool:
    """Whether the marked rows are just those with one value."""
    return bool(np.array_equal(codes == codes[mark.argmax()], mark))
