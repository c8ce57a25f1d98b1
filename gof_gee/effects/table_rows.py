"""The rows of a regression table: what each is called, and which coefficient it shows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from gof_gee._arrays import Array
from gof_gee.effects.table_factors import NamedFactor, Suffixes, suffixes_of
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.formula import Factor, Term
from gof_gee.variables.relations import linear_map

TIMES = " \N{MULTIPLICATION SIGN} "


@dataclass(frozen=True)
class Row:
    """`order` counts the comparisons in a coefficient, and so says what its exponential is.

    With 1 that is a ratio, and with more a ratio of ratios. With 0 it is none: the row is an
    intercept, or a column of a spline or of contrasts such as Helmert's.
    """

    level: str  # empty where the term's label says all
    parameter: int | None  # None for a reference level
    order: int = 0


@dataclass(frozen=True)
class Section:
    """The rows of one term."""

    term: str  # as `terms` has it
    label: str
    rows: Sequence[Row]  # none for the clusters' own coefficients


@dataclass(frozen=True)
class _Part:
    """One factor's share in a column."""

    text: str
    order: int | None  # None if it leaves the column with no plain ratio
    place: int | None = None  # among the factor's levels
    against_reference: bool = False


class Rows:
    """Reads the names that the formula engine gave the design's columns."""

    def __init__(self, fit: Fit, factors: Mapping[Factor, NamedFactor], response: str) -> None:
        self._fit = fit
        self._factors = factors
        self._response = response
        self._columns = fit.variables.terms.columns
        self._sources = fit.outcome.sources(len(fit.variables.names))
        self._is_baseline = _baselines(fit)
        self._parts: dict[int, dict[Factor, _Part] | None] = {}
        for term, columns in self._columns.items():
            if not is_own(fit, term):
                self._parts.update(zip(columns, self._read(term), strict=True))

    def _read(self, term: Term) -> Iterator[dict[Factor, _Part] | None]:
        """The parts of each of a term's columns, or None where its name cannot be read."""
        names = self._fit.variables.names
        found = [suffixes_of(names[at], term) if term else {} for at in self._columns[term]]
        for suffixes in found:
            if suffixes is None:
                yield None
            else:
                yield {each: self._part(each, suffixes[each], found) for each in suffixes}

    def _part(self, factor: Factor, suffix: str, of_term: Sequence[Suffixes | None]) -> _Part:
        named = self._factors[factor]
        every_suffix = {each[factor] for each in of_term if each and factor in each}
        if not named.is_categorical:
            if len(every_suffix) == 1:
                return _Part("", 1)
            return _Part(f"column {suffix}", None)

        # Contrasts of the user's own are numbered, and may then look like some of the levels.
        places = {named.place_of(each) for each in every_suffix} - {None}
        place = named.place_of(suffix)
        if place is not None and len(places) == len(named.levels):
            return _Part(named.level_text(place), 0, place)
        coding, _, written = suffix.partition(".")
        place = named.place_of(written)
        level = written if place is None else named.level_text(place)
        if coding == "T":
            return _Part(level, 1, place, against_reference=True)
        if coding == "S":
            return _Part(f"{level} against the mean", 1, place)
        return _Part(f"contrast {suffix.removeprefix('.')}", None)

    def _against_reference(self, factor: Factor) -> set[int | None]:
        """The places of the levels that some column compares with the reference."""
        own = (parts[factor] for parts in self._parts.values() if parts and factor in parts)
        return {each.place for each in own if each.against_reference}

    def _reference_place(self, factor: Factor) -> int | None:
        others = set(range(len(self._factors[factor].levels))) - self._against_reference(factor)
        return others.pop() if len(others) == 1 else None

    def reference(self, factor: Factor) -> str | None:
        """The factor's reference level, if its coding has one."""
        if not self._against_reference(factor):
            return None
        place = self._reference_place(factor)
        return "the other level" if place is None else self._factors[factor].level_text(place)

    def origin(self, factor: Factor) -> str | None:
        """Where the factor's columns are 0, such as "site = east", if that can be said."""
        named = self._factors[factor]
        if named.is_categorical:
            reference = self.reference(factor)
            return None if reference is None else f"{named.label} = {reference}"
        own = (parts[factor] for parts in self._parts.values() if parts and factor in parts)
        return f"{named.label} = 0" if all(each.order for each in own) else None

    def are_levels(self, term: Term) -> bool:
        """Whether each row is one level's own intercept, as in ``0 + site``."""
        own = [self._parts[column] for column in self._columns[term]]
        return all(parts and all(each.order == 0 for each in parts.values()) for parts in own)

    def label(self, term: Term) -> str:
        return TIMES.join(self._factors[each].label for each in term) or "Intercept"

    def section(self, term: Term, name: str) -> Section:
        rows: list[Row] = []
        for column in self._columns[term]:
            rows += self._by_category(column, self._row(term, column))
        if len(term) == 1:
            rows = self._with_reference(term[0], rows)
        return Section(name, self.label(term), rows)

    def references_without_row(self) -> list[str]:
        """Those of the factors that have no main effect, under which a row could show it."""
        factors = [each for each in self._factors if (each,) not in self._columns]
        return [f"{self.origin(each)}" for each in factors if self.reference(each) is not None]

    def _row(self, term: Term, column: int) -> Row:
        parts = self._parts[column]
        if parts is None:
            return Row(self._fit.variables.names[column], None)
        orders = [each.order for each in parts.values()]
        has_ratio = None not in orders and not self._is_baseline[column]
        order = sum(filter(None, orders)) if has_ratio else 0
        texts = {factor: each.text for factor, each in parts.items() if each.text}
        if len(parts) < len(term):  # a column of a margin must say whose level it has
            texts = {each: f"{self._factors[each].label} = {text}" for each, text in texts.items()}
        return Row(TIMES.join(texts.values()), None, order)

    def _by_category(self, column: int, row: Row) -> list[Row]:
        """A column has one coefficient, or one for each threshold or category of the response."""
        parameters = np.flatnonzero(self._sources == column).tolist()
        if len(parameters) == 1:
            return [replace(row, parameter=parameters[0])]
        return [
            Row(", ".join(filter(None, [row.level, category])), parameter, row.order)
            for parameter, category in zip(parameters, self._categories(), strict=True)
        ]

    def _categories(self) -> list[str]:
        labels = self._fit.outcome.labels
        if self._fit.is_ordinal:
            return [f"{self._response} > {each}" for each in labels[:-1]]
        return [f"{self._response} = {each}" for each in labels[1:]]

    def _with_reference(self, factor: Factor, rows: list[Row]) -> list[Row]:
        """The reference level comes first, or in its own place among levels that are numbers."""
        reference = self.reference(factor)
        parts = [self._parts[column] for column in self._columns[(factor,)]]
        if reference is None or not all(each and each[factor].against_reference for each in parts):
            return rows
        at = 0
        if all(isinstance(each, Real) for each in self._factors[factor].levels):
            at = (self._reference_place(factor) or 0) * (len(rows) // len(parts))
        return [*rows[:at], Row(reference, None), *rows[at:]]

    def thresholds(self) -> list[Section]:
        """An ordinal fit's intercepts, which no term of its formula has."""
        parameters = np.flatnonzero(self._sources < 0).tolist()
        if not parameters:
            return []
        rows = [Row(*each) for each in zip(self._categories(), parameters, strict=True)]
        return [Section("Thresholds", "Thresholds", rows)]


def is_own(fit: Fit, term: Term) -> bool:
    """Whether the term gives clusters coefficients of their own.

    Beside those, the intercept is only the reference cluster's.
    """
    if not fit.has_fixed_effects:
        return False
    sources = fit.outcome.sources(len(fit.variables.names))
    columns = fit.variables.terms.columns
    if term:
        return bool(np.isin(columns[term], sources[fit.own_coefficients]).any())
    return any(len(other) == 1 and is_own(fit, other) for other in columns)


def _baselines(fit: Fit) -> Array:
    """Which columns serve as an intercept: those that add up to a constant, as all dummies do."""
    design = fit.variables.design
    is_constant = np.ptp(design, axis=0) == 0
    if design[0, is_constant].any() or not design.size:
        return is_constant
    weights = linear_map(design, np.ones((len(design), 1)))
    if weights is None:
        return is_constant
    return np.abs(weights[:, 0]) * np.abs(design).max(axis=0) > 1e-6
