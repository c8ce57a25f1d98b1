"""How good a check the flexible mean is: its overlap, its own fit, and what each term does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gof_gee._arrays import Array
from gof_gee._limits import MIN_CLUSTERS
from gof_gee.checks.added_terms import most_default_df
from gof_gee.effects.analyses import Estimates
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Chosen, Flexible
from gof_gee.effects.flexible_terms import FlexibleTerm
from gof_gee.effects.standardize import contrasts
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.best_of import score_search
from gof_gee.inference.directions import Directions
from gof_gee.inference.flips import DEFAULT_RESAMPLES, DEFAULT_SEED

MATERIAL = 0.5  # standard errors: a smaller shift costs a 95% interval under 3 points of coverage
_WIDEST = 2.0  # times as wide: a quarter of the information is then left
_MOST_LEFT_OUT = 30  # terms that are tested, the most important first
MOST_ADDED = 5  # of those that are found


@dataclass(frozen=True)
class Misfit:
    """Of the terms that the flexible mean clearly lacks, the one that matters most."""

    words: str
    pvalue: float  # it allows for the search
    size: float  # how far the term moves a contrast, in its standard errors

    @property
    def matters(self) -> bool:
        return self.size > MATERIAL


@dataclass(frozen=True)
class FlexibleCheck:
    """Arrays have an entry for each contrast."""

    widening: Array | float = 1.0  # see `Flexible.widening`
    shifts: dict[str, Array] = field(default_factory=dict)  # by each term that was added
    own_terms: frozenset[str] = frozenset()  # those that are the shape of the effect itself
    determined_by: str | None = None
    lacks: str | None = None
    is_full: bool = False  # whether it had no room for some term
    misfit: Misfit | None = None
    failed: bool = False  # it could not be fitted, or has no contrast on this scale

    @classmethod
    def of(cls, fit: Fit, flexible: Flexible, found: Estimates | None) -> FlexibleCheck:
        """`found` are the flexible mean's contrasts, if it has any. The misfit is left to add."""
        if found is None:
            return cls(determined_by=flexible.determined_by, lacks=flexible.lacks, failed=True)
        return cls(
            widening=flexible.widening(fit, found.direction),
            shifts=flexible.shifts(fit, found.gradient),
            own_terms=frozenset(each.term.words for each in flexible.terms if each.term.is_own),
            determined_by=flexible.determined_by,
            lacks=flexible.lacks,
            is_full=bool(flexible.left_out),
        )

    @property
    def is_wide(self) -> Array:
        """Whether its terms leave too little to compare the values by."""
        return np.asarray(self.widening > _WIDEST)

    @property
    def added_terms(self) -> bool:
        """If not, the flexible mean is the user's own model again, and no check of it."""
        return bool(self.shifts)


def misfit(
    fit: Fit, comparison: Comparison, flexible: Flexible, found: Estimates, alpha: float
) -> Misfit | None:
    """The test of `checks.added_terms` on the flexible mean. None unless it rejects.

    The candidates are a finer curve in each number, and the terms for which there was no room.
    A large study rejects a slight misfit, so each term found is added to see how much it matters.
    """
    if fit.n_clusters < MIN_CLUSTERS:
        return None
    sets = ((each.about.words, each) for each in candidates(fit, flexible))
    search = score_search(for_testing(fit, flexible), sets, "auto", most_default_df(fit))
    lacking = []
    for term, row in zip(search.about[:MOST_ADDED], search.table.itertuples(), strict=False):
        if row.adjusted_pvalue <= alpha:
            shift = contrasts_with(fit, comparison, flexible, term) - found.estimate
            lacking.append(Misfit(term.words, row.adjusted_pvalue, in_errors(shift, found)))
    return max(lacking, key=lambda each: each.size, default=None)


def candidates(fit: Fit, flexible: Flexible) -> Iterator[Directions]:
    """The columns of each term that the flexible mean may lack. `about` is the term."""
    for term in [*flexible.finer, *flexible.left_out[:_MOST_LEFT_OUT]]:
        yield Directions(Chosen.whole(term).columns(fit), added=True, about=term)


def for_testing(fit: Fit, flexible: Flexible) -> Analysis:
    assert flexible.fit is not None
    # The flexible fit's columns have no names, so only the user's fit knows its fixed effects.
    unshared = fit.linear_predictor - fit.shared_predictor
    model = flexible.fit.relabelled(shared_predictor=flexible.fit.linear_predictor - unshared)
    return Analysis(model, DEFAULT_RESAMPLES, DEFAULT_SEED)


def contrasts_with(
    fit: Fit, comparison: Comparison, flexible: Flexible, term: FlexibleTerm
) -> Array:
    """Under the flexible mean with one more term, after one step of Fisher scoring.

    That step exists even where the term would separate the responses.
    """
    assert flexible.fit is not None
    larger = replace(flexible, terms=[*flexible.terms, Chosen.whole(term)])
    larger.fit = larger.started_at(fit, flexible.fit)
    at_start = contrasts(fit, comparison, larger.fit, larger.columns(fit), comparison.population)
    step = larger.fit.inverse_information @ larger.fit.score
    return at_start.estimate + at_start.gradient @ step


def in_errors(shift: Array, found: Estimates) -> float:
    """The largest shift, in the standard errors of the contrasts that have one."""
    has_error = found.spread.se > 0
    return float(np.max(np.abs(shift[has_error]) / found.spread.se[has_error], initial=0))
