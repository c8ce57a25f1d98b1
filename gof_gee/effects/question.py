"""What was asked of `effect`, and where the data cannot answer it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, product

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import a_few
from gof_gee.diagnostics.review import biases
from gof_gee.effects.analyses import Estimates, Found, most_influential
from gof_gee.effects.calls import Better
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible_check import FlexibleCheck
from gof_gee.effects.flexible_terms import rows_of_own_effect
from gof_gee.effects.visit_calls import same_across
from gof_gee.gee import soundness
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.support import singly
from gof_gee.variables import shapes


@dataclass(frozen=True)
class Question:
    """What the verdict must know of the call and of the study."""

    name: str  # of the exposure
    contrasts: Sequence[str]  # each in words. The only one is ""
    n_clusters: int
    varies_within: bool  # whether the exposure does, in a cluster
    is_number: bool  # or the time. Then no randomization makes the model's shape in it right
    is_extrapolated: bool  # most of one group is unlike nearly all of the other
    one_valued: Sequence[str]  # variables at whose levels in `among` the exposure has one value
    is_solved: bool  # whether the fit solves its equations. Of imputed copies, every one
    is_in_doubt: bool  # whether the fit itself is, as under separation
    lacks_deletion: bool  # the refit without the most influential cluster failed
    same_across: str | None  # `by`, if `against` asks for a difference that the model lacks

    @classmethod
    def of(
        cls,
        fit: Fit,
        comparison: Comparison,
        better: Sequence[Better],
        found: Found,
        other_copies: Sequence[Fit],
    ) -> Question:
        exposure = comparison.variable
        labels = comparison.labels()
        places = [comparison.heading(each) for each in comparison.groups(fit)]
        quantities = fit.outcome.quantities(fit.response_name)
        parts = product(labels if len(labels) > 1 else [""], places, quantities)
        is_time = fit.occasions is not None and fit.occasions.determine(exposure.values)
        own, narrowed = rows_of_own_effect(fit, comparison)
        doubtful = list(filter(soundness.is_in_doubt, [fit, *other_copies]))
        return cls(
            name=exposure.name,
            contrasts=[", ".join(filter(None, each)) for each in parts],
            n_clusters=fit.n_clusters,
            varies_within=not fit.observations.is_constant(exposure.values),
            is_number=is_time or shapes.can_curve(exposure),
            is_extrapolated=any(each.is_for_overlap for each in better),
            one_valued=[] if np.ptp(exposure.values[own]) else narrowed,
            is_solved=all(soundness.is_solved(each, converged=True) for each in doubtful),
            is_in_doubt=bool(doubtful) or any(biases(fit)),
            lacks_deletion=(
                "without" not in found and most_influential(fit, found["as fitted"]) is not None
            ),
            same_across=same_across(fit, comparison),
        )

    def where(self, chosen: Array) -> str:
        """As in ``" for visit = 2"``. Empty if all are chosen."""
        names = dict.fromkeys(compress(self.contrasts, chosen))
        return "" if chosen.all() else f" for {a_few(names, 3, between='; ')}"


@dataclass(frozen=True)
class Gap:
    """Some contrasts that the data cannot check, and why."""

    contrasts: Array
    reason: str
    is_overlap: bool = True


def gaps(question: Question, found: Found, check: FlexibleCheck) -> Iterator[Gap]:
    """Where there is no interval or no overlap. The weightiest reason comes first."""
    name = question.name
    every = np.ones(len(question.contrasts), dtype=bool)
    for each in found.values():
        if each.support.alone.any():
            yield Gap(each.support.alone, _rests_on_one(each), is_overlap=False)
    if check.determined_by is not None:
        yield Gap(
            every,
            f"there is no overlap, as {check.determined_by} determines {name}. Every estimate "
            f"assumes that this acts only through {name}, as a difference in differences assumes "
            "parallel trends",
        )
    if question.one_valued:
        there = " and ".join(question.one_valued)
        yield Gap(every, f"there is no overlap, as {name} has one value at the chosen {there}")
    if "flexible mean" in found and (is_open := np.isnan(found["flexible mean"].estimate)).any():
        yield Gap(
            is_open, f"there is no overlap, as {name} does not vary enough in the rows compared"
        )
    too_little = f"the values of {name} overlap too little"
    if (is_wide := every & check.is_wide).any():
        share = np.max(check.widening) ** -2.0
        left = f"leaves {'under 1%' if share < 0.01 else f'{share:.0%}'} of the information on it"
        yield Gap(is_wide, f"{too_little}. Allowing for curves and products {left}")
    if question.is_extrapolated:
        yield Gap(every, too_little)


def _rests_on_one(analysis: Estimates) -> str:
    alone = analysis.support.alone
    clusters = list(dict.fromkeys(chain(*compress(analysis.support.clusters, alone))))
    where = "" if analysis.kind == "as fitted" else f'in the analysis "{analysis.shown_name}" '
    return f"{where}it rests on {singly(clusters)} alone, and so has no interval"
