"""The notes under an effect's table."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, product

import numpy as np
import pandas as pd

from gof_gee._errors import a_few
from gof_gee.effects.analyses import Found
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.flexible_terms import thin_thresholds
from gof_gee.effects.groups import group_values
from gof_gee.effects.leavers import why_not_weighted
from gof_gee.effects.question import Question
from gof_gee.gee.inferred import inferences
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import is_separated, modelled_level


def contrast_names(fit: Fit, comparison: Comparison) -> list[str]:
    """Each contrast as a note names it."""
    labels = comparison.labels()
    if len(labels) == 1:
        labels = ["the effect"]
    places = [comparison.heading(each) for each in comparison.groups(fit)]
    quantities = fit.outcome.quantities(fit.response_name)
    return [
        f"{label} at {place}" if place else label
        for label, place, _ in product(labels, places, quantities)
    ]


def notes_on_effect(
    fit: Fit, comparison: Comparison, question: Question, found: Found, flexible: Flexible
) -> Iterator[str]:
    population = comparison.population
    if population.among is not None:
        yield from population.among.notes
    by = question.same_across
    if by is not None:
        yield (
            f"No term of the model lets the effect differ by {by}, so as fitted this contrast "
            "says nothing of that. The flexible mean has such a term."
        )
    if "flexible mean" not in found:
        yield from _about_empty_cells(fit, comparison)
    is_thin = thin_thresholds(fit, comparison.variable)
    if is_thin.any() and flexible.terms:
        thin = a_few(compress(fit.outcome.quantities(fit.response_name), is_thin))
        yield (
            f"Few observations tell {thin} from its neighbours, so in every analysis its effect is "
            "borrowed from another threshold."
        )
    if "clusters weighted equally" in found:
        yield (
            "As fitted, large clusters count for more in the coefficients. If the effect may "
            'differ by a cluster\'s size, quote "clusters weighted equally" or the flexible mean.'
        )
    is_free_of_level = np.ptp(fit.slope) == 0 and comparison.scale == "difference"
    is_free_of_level |= is_log(fit.family.link) and comparison.scale == "ratio"
    if fit.has_fixed_effects and not is_free_of_level:
        yield (
            "On this scale the effect depends on the clusters' own coefficients, whose error no "
            "sandwich can estimate. The interval may not cover."
        )
    if "weighted for dropout" not in found and (reason := why_not_weighted(fit)) is not None:
        yield f"No analysis allows for dropout, as {reason}."
    yield from _about_failed_refits(fit, question, found)
    level = modelled_level(fit)
    if level is not None:
        yield f"The risk is that of {level}, the level that statsmodels models."
    has_visits = any(each.term.is_visit for each in flexible.terms)
    uses_visits = has_visits or "weighted for dropout" in found or len(population.parts) > 1
    yield from inferences(fit, occasions=uses_visits)


def _about_failed_refits(fit: Fit, question: Question, found: Found) -> Iterator[str]:
    if is_separated(fit):  # then all fail, for a reason that has its own note
        return
    if not ("independence" in found or fit.assumes_independence):
        yield "The refit under independence gave no usable estimate."
    if question.lacks_deletion:
        yield "The refit without the most influential cluster gave no usable estimate."


def _about_empty_cells(fit: Fit, comparison: Comparison) -> Iterator[str]:
    """The usual reason that a group of `by` can have no effect of its own."""
    exposure = comparison.variable
    by = comparison.by
    if by is None or not exposure.discrete or not fit.outcome.is_scalar:
        return
    cells = pd.Series(fit.response).groupby([by.codes, exposure.codes]).agg(["min", "max"])
    groups = group_values(fit, by)
    constant = [
        f"{comparison.heading(groups[group])} and {exposure.name} = "
        f"{exposure.describe(exposure.distinct[value])}"
        for group, value in cells.index[cells["min"] == cells["max"]]
    ]
    if constant:
        yield (
            f"The response never varies where {a_few(constant, 3, '; ')}, so the flexible mean has "
            "no finite effect there. Merge that group with another."
        )
