"""Each test of the report, on the same directions in every copy."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gof_gee._arrays import Array, indicators
from gof_gee._errors import GofError, NotApplicableError
from gof_gee.checks.added_terms import AddedTerms
from gof_gee.checks.base import GofTest
from gof_gee.checks.link import Link
from gof_gee.checks.partition import Partition
from gof_gee.checks.proportional_odds import ProportionalOdds
from gof_gee.checks.regions import Cells
from gof_gee.checks.residual_sums import Pearson, SumOfSquares
from gof_gee.checks.running import require_no_doubt, run_one
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.directions import BestOf, Directions, FirstOf, Moments, as_directions
from gof_gee.inference.flips import DEFAULT_SEED
from gof_gee.pooling.copies import Copies
from gof_gee.pooling.rules import FTest
from gof_gee.pooling.scores import Sums, pooled_search

# Column k of these means the same in every copy. That of a user's test may not, and the groups of
# `deciles` are made anew from each copy's fitted values.
_LINE_UP = (AddedTerms, Link, Partition, Pearson, ProportionalOdds, SumOfSquares)
_FEW_FLIPS = 19  # for a run that only asks whether a test applies

Sets = dict[Hashable, Sums]


@dataclass(frozen=True)
class PooledResult:
    """A test, or the `reason` that it was left out."""

    question: str
    test: FTest | None = None
    pvalue: float = np.nan  # it allows for any search
    best: str = ""  # the set that a search found
    untried: Sequence[str] = ()  # those that only some copies have
    reason: str = ""
    cannot_be_pooled: bool = False  # though it applies to each copy


class _CannotBePooledError(NotApplicableError):
    pass


def for_tests(fit: Fit) -> Analysis:
    return Analysis(fit, _FEW_FLIPS, DEFAULT_SEED)


def pooled_results(copies: Copies, tests: Sequence[GofTest]) -> dict[str, PooledResult]:
    results = {}
    plans = []
    lead = for_tests(copies.lead)
    for test in tests:
        try:
            plans.append(_Plan.of(lead, test))
        except NotApplicableError as error:
            is_pooling = isinstance(error, _CannotBePooledError)
            results[test.name] = PooledResult(
                test.question, reason=str(error), cannot_be_pooled=is_pooling
            )

    def of_copy(fit: Fit) -> list[Sets]:
        analysis = for_tests(fit)
        return [plan.sums(analysis) for plan in plans]

    by_plan = zip(*copies.each(of_copy), strict=True)
    for plan, sets in zip(plans, by_plan, strict=True):
        results[plan.test.name] = plan.pooled(sets)
    return {test.name: results[test.name] for test in tests}


@dataclass(frozen=True)
class _Plan:
    """What a test chose in the lead copy, and so asks of them all."""

    test: GofTest
    cells: Cells | None  # of a partition
    most_df: int
    names: dict[Hashable, str] = field(default_factory=dict)  # of the sets that a search has met

    @classmethod
    def of(cls, lead: Analysis, test: GofTest) -> _Plan:
        if test.method != "auto":
            raise GofError(
                f"Pooling sets the method of {test.name} itself. Leave {test.method!r} out."
            )
        test.check(lead.fit)
        if not test.in_overall:
            raise _CannotBePooledError("It is no part of the overall p-value.")
        require_no_doubt(lead.fit, test)
        if type(test).reduce is not GofTest.reduce or not test.standardized:
            raise _CannotBePooledError("Only sign flips give its null distribution.")
        _, finding = run_one(lead, test)  # which says why it does not apply, if it does not

        directions = test.directions(lead.fit)
        if isinstance(directions, Moments):
            raise _CannotBePooledError("It is not linear in the residuals.")
        most_df = lead.most_df()
        if isinstance(directions, BestOf):
            most_df = directions.most_df or most_df
        return cls(test, finding.about if type(test) is Partition else None, most_df)

    def sums(self, analysis: Analysis) -> Sets:
        fit = analysis.fit
        if self.cells is not None and self.cells.cut is not None:
            codes = _in_cells(fit, self.cells)
            is_in_one = 1.0 * (codes >= 0)
            columns = indicators(np.maximum(codes, 0), self.cells.count, is_in_one)
            return {"": Sums.of(analysis, Directions(columns, added=True))}
        directions = self.test.directions(fit)
        if isinstance(directions, BestOf):
            sums = {}
            for name, each in directions.sets:
                key = _key(self.test, name, each)
                self.names.setdefault(key, name)
                sums[key] = Sums.of(analysis, as_directions(each))
            return sums
        choices = directions.choices if isinstance(directions, FirstOf) else [directions]
        every = (Sums.of(analysis, as_directions(each)) for each in choices)
        first = next((each for each in every if each.df), None)
        return {} if first is None else {"": first}

    def pooled(self, sets: Sequence[Sets]) -> PooledResult:
        question = self.test.question
        line_up = type(self.test) in _LINE_UP and (self.cells is None or self.cells.cut is not None)
        table = pooled_search(sets, self.most_df, line_up=line_up)
        if table.empty:
            return PooledResult(question, reason="In some copy it adds nothing, or too many df.")
        best = table.iloc[0]
        name = self.names.get(best["key"], "")
        untried = [
            name for key, name in self.names.items() if any(key not in each for each in sets)
        ]
        return PooledResult(question, best["test"], float(best["adjusted_pvalue"]), name, untried)


def _key(test: GofTest, name: str, directions: Any) -> Hashable:
    """The name of a default term may hold a rounded mean, which differs between copies."""
    is_default_term = type(test) is AddedTerms and test.terms is None
    key: Hashable = directions.about if is_default_term else name
    return key


def _in_cells(fit: Fit, cells: Cells) -> Array:
    """Each row's cell among the lead's, by its own values. -1 where the lead has no row."""
    assert cells.cut is not None
    variables = fit.design.variables
    bins = list(cells.cut.values())
    cut_on = [variables[name] if name in variables else fit.variables[name] for name in cells.cut]
    if cells.times is not None and fit.occasions is not None:
        bins.append(cells.times)
        cut_on.append(fit.occasions.variable)

    # A combination of bins is numbered as if each bin were a digit.
    lead_keys = np.zeros(len(cells.codes), dtype=np.intp)
    own_keys = np.zeros(fit.n_observations, dtype=np.intp)
    for each, variable in zip(bins, cut_on, strict=True):
        assert each.cuts is not None
        lead_keys = lead_keys * each.count + each.codes
        own_keys = own_keys * each.count + variable.cut(each.cuts)
    keys, first_rows = np.unique(lead_keys, return_index=True)
    places = np.minimum(np.searchsorted(keys, own_keys), len(keys) - 1)
    return np.where(keys[places] == own_keys, cells.codes[first_rows][places], -1)
