"""Pooled effects and means. Every copy is asked the same question, and Rubin's rules join them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few
from gof_gee._limits import MIN_CLUSTERS
from gof_gee.checks.added_terms import most_default_df
from gof_gee.checks.regions import are_names, user_bins
from gof_gee.effects import flexible_check
from gof_gee.effects.analyses import Analyses, Estimates, Found, most_influential
from gof_gee.effects.better_calls import Answer
from gof_gee.effects.calls import Call
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.effect import Effect, effect_analyses, fitted_means
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.flexible_check import FlexibleCheck, Misfit
from gof_gee.effects.flexible_choice import choose, for_copy
from gof_gee.effects.groups import NamedGroups, groups_of
from gof_gee.effects.means import Means, means_analyses
from gof_gee.effects.wording import Source
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import Uncertainty
from gof_gee.inference.support import Support
from gof_gee.pooling import rules
from gof_gee.pooling.copies import Copies
from gof_gee.pooling.scores import Sums, pooled_search

Result = TypeVar("Result")


# ---- The same question


def same_comparisons(
    copies: Copies, name: str, by: Any, ask: Callable[[Fit, Any], Comparison]
) -> list[Comparison]:
    """``ask(fit, by)`` for each copy, at the lead's values and with its cuts."""
    by = None if by is None else _with_fixed_cuts(copies.lead, by, name)
    comparisons = list(copies.each(lambda fit: ask(fit, by)))
    lead = comparisons[0]
    groups = lead.groups(copies.lead, with_reference=True)
    followers = copies.lead.design.moving_with(name)
    for fit, each, at in zip(copies.fits, comparisons, copies.places, strict=True):
        pair = f"fits[{copies.places[0]}] and fits[{at}]"
        if each.groups(fit, with_reference=True) != groups:
            raise GofError(
                f"by= gives other groups in {pair}. Name cut points that leave rows in each group, "
                'as in by={"age": [40, 60]}, or choose with among= the groups that all copies have.'
            )
        if doubtful := followers ^ fit.design.moving_with(name):
            raise GofError(
                f"{pair} disagree on whether {a_few(sorted(doubtful))} was made from {name!r}. Say "
                "so with derived=, or pass derived={} if it was not."
            )
    return [replace(each, values=lead.values) for each in comparisons]


def _with_fixed_cuts(lead: Fit, by: Any, exposure: str) -> Any:
    """`by`, with the lead's own cut points in place of quantiles, which differ between copies."""
    given = [by] if isinstance(by, str) else by
    if not (isinstance(given, Mapping) or are_names(given, lead.n_observations)):
        return by
    if not isinstance(groups_of(lead, by, exposure), NamedGroups):  # each value is a group
        return by
    names = list(dict.fromkeys(given))
    # A lone number is cut into quarters.
    parts = user_bins(lead, given if isinstance(given, Mapping) or names[1:] else {names[0]: 4})
    fixed: dict[str, Any] = {}
    for name, bins in zip(names, parts, strict=True):
        variable = lead.variables[name]
        assert bins.cuts is not None
        is_cut = not np.array_equal(bins.cuts, variable.distinct[:-1])
        fixed[name] = [variable.value(each) for each in bins.cuts] if is_cut else None
    return fixed


# ---- One analysis of all the copies


@dataclass(frozen=True, eq=False)
class PooledEstimates(Estimates):
    copies: Copies | None = None
    by_copy: Sequence[Estimates] = ()
    fmi: Array | None = None

    @classmethod
    def over(cls, copies: Copies, by_copy: Sequence[Estimates]) -> PooledEstimates:
        estimates = [each.estimate for each in by_copy]
        pooled = _rubin(copies, estimates, [each.spread for each in by_copy])
        lead = by_copy[0]
        spread = pooled.spread
        if lead.spread.deletions is not None:  # from which the most influential cluster is found
            spread = replace(
                spread,
                contributions=np.mean([each.spread.contributions for each in by_copy], axis=0),
                deletions=np.mean(np.array([each.spread.deletions for each in by_copy]), axis=0),
            )
        return cls(
            kind=lead.kind,
            estimate=pooled.estimate,
            gradient=lead.gradient,
            direction=lead.direction,
            spread=spread,
            support=_weakest([each.support for each in by_copy]),
            left_out=lead.left_out,
            copies=copies,
            by_copy=by_copy,
            fmi=pooled.fmi,
        )

    def shift_spread(self, fitted: Estimates) -> Uncertainty:
        """A shift is an estimate like any other."""
        assert isinstance(fitted, PooledEstimates)
        assert self.copies is not None
        pairs = list(zip(self.by_copy, fitted.by_copy, strict=True))
        shifts = [own.estimate - other.estimate for own, other in pairs]
        return _rubin(self.copies, shifts, [own.shift_spread(other) for own, other in pairs]).spread

    def further_columns(self) -> dict[str, Array]:
        return {"fmi": np.where(np.isnan(self.spread.se), np.nan, np.asarray(self.fmi))}


def _rubin(
    copies: Copies, estimates: Sequence[Array], spreads: Sequence[Uncertainty]
) -> rules.Combined:
    se = np.array([each.se for each in spreads])
    df = np.array([each.df for each in spreads])
    return rules.rubin(np.array(estimates), se, copies.complete_df(df))


def _weakest(supports: Sequence[Support]) -> Support:
    """For each contrast, that of a copy in which it rests on the fewest clusters."""
    weakness = np.array([2 * each.alone + each.few for each in supports])
    clusters = [supports[copy].clusters[at] for at, copy in enumerate(weakness.argmax(axis=0))]
    return Support(weakness.max(axis=0) == 2, weakness.max(axis=0) == 1, clusters)


def _pooled(copies: Copies, by_copy: Sequence[Found]) -> Found:
    """The analyses that every copy has."""
    kinds = [kind for kind in by_copy[0] if all(kind in each for each in by_copy)]
    return {kind: PooledEstimates.over(copies, [each[kind] for each in by_copy]) for kind in kinds}


def _as_fitted(copies: Copies, analyses: Sequence[Analyses]) -> tuple[list[Estimates], Found]:
    """Each copy's, and pooled."""
    fitted = list(copies.each(Analyses.fitted, analyses))
    return fitted, {"as fitted": PooledEstimates.over(copies, fitted)}


def _source(copies: Copies, comparisons: Sequence[Comparison], found: Found) -> Source:
    shares = [rules.missing_share(e.further_columns()["fmi"], e.spread.df) for e in found.values()]
    chosen = [each.population.among for each in comparisons]
    counts = [int(each.rows.sum()) for each in chosen if each is not None]
    notes = []
    if len(set(counts)) > 1:
        notes.append(
            f"among= chooses {min(counts):,} to {max(counts):,} rows, as it reads imputed values. "
            "The heading has one copy's count."
        )
    return copies.source(shares, notes)


# ---- The same flexible mean


class _FitFailedError(Exception):
    """In some copy."""


def _under_flexible(
    copies: Copies,
    analyses: Sequence[Analyses],
    terms: Flexible,
    work: Callable[[Analyses, Flexible], Result],
) -> list[Result]:
    """`work` on each copy's flexible fit, of which only one is held at a time.

    While the fit fails in any copy, all give up the same `terms`. Empty if none is left to give up.
    """

    def of_copy(each: Analyses) -> Result:
        flexible = for_copy(terms, copies.lead, each.fit, each.comparison)
        if not flexible.solve(each.fit, each.balanced):
            raise _FitFailedError
        return work(each, flexible)

    while True:
        try:
            return list(copies.each(of_copy, analyses))
        except _FitFailedError:
            if not terms.halve():
                return []


def _lead_answer(analyses: Analyses, fitted: Estimates, terms: Flexible) -> Answer:
    """For the notes that suggest a better call, which need a fit."""
    terms.solve(analyses.fit, analyses.balanced)
    found: Found = {"as fitted": fitted}
    return Answer(analyses, found | analyses.under_flexible(terms), terms)


# ---- Means and effects


def pooled_means(
    copies: Copies, comparisons: Sequence[Comparison], errors: str, alpha: float, call: Call
) -> Means:
    analyses = list(map(means_analyses, copies.fits, comparisons, repeat(errors)))
    fitted, found = _as_fitted(copies, analyses)
    terms = choose(copies.lead, comparisons[0])
    if flexible := _under_flexible(copies, analyses, terms, Analyses.under_flexible):
        found |= _pooled(copies, flexible)
    answer = _lead_answer(analyses[0], fitted[0], terms)
    return Means.filled(answer, found, alpha, call, _source(copies, comparisons, found))


@dataclass(frozen=True)
class _Checked:
    """One copy's flexible mean."""

    found: Found
    check: FlexibleCheck
    candidates: dict[Hashable, Sums]  # the terms that it may lack

    @classmethod
    def of(cls, analyses: Analyses, flexible: Flexible) -> _Checked:
        fit = analyses.fit
        found = analyses.under_flexible(flexible)
        candidates: dict[Hashable, Sums] = {}
        if fit.n_clusters >= MIN_CLUSTERS:
            testing = flexible_check.for_testing(fit, flexible)
            directions = flexible_check.candidates(fit, flexible)
            candidates = {each.about.words: Sums.of(testing, each) for each in directions}
        return cls(found, FlexibleCheck.of(fit, flexible, found.get("flexible mean")), candidates)


def pooled_effect(
    copies: Copies, comparisons: Sequence[Comparison], errors: str, alpha: float, call: Call
) -> Effect:
    analyses = list(map(effect_analyses, copies.fits, comparisons, repeat(errors)))
    fitted, found = _as_fitted(copies, analyses)

    terms = choose(copies.lead, comparisons[0])
    checked = _under_flexible(copies, analyses, terms, _Checked.of)
    check = FlexibleCheck.of(copies.lead, terms, None)
    if checked and all(each.found for each in checked):
        found |= _pooled(copies, [each.found for each in checked])
        misfit = _misfit(copies, analyses, terms, checked, found["flexible mean"], alpha)
        check = replace(_mean_check([each.check for each in checked]), misfit=misfit)

    cluster = most_influential(copies.lead, found["as fitted"])
    others = copies.each(lambda each, own: each.others(own, cluster), analyses, fitted)
    found |= _pooled(copies, list(others))

    means = np.mean(list(copies.each(fitted_means, copies.fits, comparisons)), axis=0)
    answer = _lead_answer(analyses[0], fitted[0], terms)
    return Effect.filled(
        answer, found, check, means, alpha, call, _source(copies, comparisons, found)
    )


def _mean_check(checks: Sequence[FlexibleCheck]) -> FlexibleCheck:
    lead = checks[0]
    shifts = {
        term: np.mean([each.shifts[term] for each in checks if term in each.shifts], axis=0)
        for term in lead.shifts
    }
    widening = np.mean(np.array([each.widening for each in checks]), axis=0)
    return replace(lead, shifts=shifts, widening=widening)


def _misfit(
    copies: Copies,
    analyses: Sequence[Analyses],
    terms: Flexible,
    checked: Sequence[_Checked],
    found: Estimates,
    alpha: float,
) -> Misfit | None:
    """As `flexible_check.misfit`, with the pooled tests."""
    most_df = most_default_df(copies.lead)
    tests = pooled_search([each.candidates for each in checked], most_df, line_up=True)
    tests = tests[tests["adjusted_pvalue"] <= alpha].head(flexible_check.MOST_ADDED)
    if tests.empty:
        return None

    def with_each_term(each: Analyses, flexible: Flexible) -> list[Array]:
        named = {term.words: term for term in [*flexible.finer, *flexible.left_out]}
        with_term = flexible_check.contrasts_with
        return [with_term(each.fit, each.comparison, flexible, named[key]) for key in tests["key"]]

    larger = np.mean(_under_flexible(copies, analyses, terms, with_each_term), axis=0)
    lacking = [
        Misfit(row.key, row.adjusted_pvalue, flexible_check.in_errors(each - found.estimate, found))
        for row, each in zip(tests.itertuples(), larger, strict=True)
    ]
    return max(lacking, key=lambda each: each.size)
