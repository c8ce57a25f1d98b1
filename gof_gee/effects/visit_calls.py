"""Better calls for an effect that differs by visit: by=, and against= for a change."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.effects.calls import BEYOND_CHANCE, Better, Call
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.groups import group_heading, group_values, groups_of, parts_of
from gof_gee.effects.missed import many_have_left
from gof_gee.effects.standardize import as_fitted
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import rows_follow_events
from gof_gee.inference.sandwich import uncertainty
from gof_gee.variables.formula import words
from gof_gee.variables.levels import FEW_VALUES, Variable
from gof_gee.variables.relations import ties_agree

_MOST_CHOICES = 12  # calls in one error


def by_visit(fit: Fit, comparison: Comparison, flexible: Flexible, call: Call) -> list[Better]:
    """If the call averages over visits at which the effect differs."""
    exposure = comparison.variable
    in_model = [each for each in _partners(fit, exposure) if stands_for_time(fit, exposure, each)]
    if in_model:
        visit: Variable | None = in_model[0]
        opening = "The model lets the effect differ"
    elif fit.occasions is not None and not fit.occasions.determine(exposure.values):
        visit = _made_with_visit(fit, comparison) or _differs_in_flexible(fit, flexible)
        opening = "The effect differs"
    else:
        return []
    # The fit's own time has no name to give.
    if visit is None or not fit.variables.has(visit.name) or _heeds(comparison, visit):
        return []
    sentence = f"{opening} by {visit.name}, and this averages over its values. For each"

    given = call.given.get("by")
    if given is not None and not isinstance(given, str):
        return []
    changes: dict[str, Any] = {"by": visit.name if given is None else [given, visit.name]}
    try:
        by = groups_of(fit, changes["by"], exposure.name)
    except GofError:  # too many groups
        return []
    changes["over"] = _over(fit, comparison, by)
    if given is not None:
        return [call.better(sentence, **changes, against=None)]
    notes = [call.better(sentence, **changes)]
    # Only groups that are followed over whole visits can have a baseline.
    is_of_clusters = fit.observations.is_constant(exposure.values)
    if not is_of_clusters or rows_follow_events(fit) or by is not fit.variables[visit.name]:
        return notes

    if not by.ordered:  # the alphabet does not say which came first
        sentence = "If one came before treatment, name it with against= for the change from there."
        return [*notes, Better(sentence, "")]
    first = group_values(fit, by)[0]
    heading = group_heading(by.name, first, is_named=False)
    sentence = f"If {heading} came before treatment, the difference in change from there is"
    return [*notes, call.better(sentence, **changes, against=first)]


def stands_for_time(fit: Fit, exposure: Variable, variable: Variable) -> bool:
    """A function of the occasions or, with none, a variable that gives each cluster a baseline."""
    if fit.occasions is not None:
        follows_time = fit.occasions.determine
        return follows_time(variable.values) and not follows_time(exposure.values)
    clusters = fit.observations
    if len(variable.distinct) > FEW_VALUES or clusters.is_constant(variable.values):
        return False
    counts = (clusters.sum(1.0 * (variable.values == each)) for each in variable.distinct)
    return any(np.ptp(each) == 0 for each in counts)


def _heeds(comparison: Comparison, visit: Variable) -> bool:
    """Whether `by` or `among` already tells the visits apart."""
    population = comparison.population
    if population.among is not None and not population.among.keeps(visit).all():
        return True
    if comparison.by is None:
        return False
    return any(_are_tied(visit, part) for part in parts_of(comparison.by))


def _are_tied(one: Variable, other: Variable) -> bool:
    """Whether either is a function of the other."""
    return ties_agree(one, other.values) or ties_agree(other, one.values)


def _over(fit: Fit, comparison: Comparison, by: Variable) -> str:
    """What should count once by visit: each subject, if many missed some and that can be done."""
    population = comparison.population
    if population.over == "exposure" or (population.over == "rows" and not many_have_left(fit)):
        return population.over
    try:
        everyone = population.asked_again(fit, by, "clusters")
        as_fitted(fit, replace(comparison, population=everyone, against=None))
    except GofError:  # a covariate is not known at the missed visits
        return "rows"
    return "clusters"


def _partners(fit: Fit, exposure: Variable) -> list[Variable]:
    """The variables that share a term with the exposure, or with a column made from it."""
    design = fit.design
    moving = design.moving_with(exposure.name)
    reads = [design.reads(term) for term in fit.variables.terms.columns]
    names = set().union(*(each for each in reads if each & moving)) - moving
    return [variable for name, variable in design.variables.items() if name in names]


def _made_changes(fit: Fit, comparison: Comparison) -> list[Array]:
    """How each column made from the exposure changes with it, if that differs between rows."""
    name = comparison.variable.name
    followers = fit.design.followers(name)
    if not followers:
        return []
    low, high = (fit.design.at(name, value).values for value in comparison.values[[0, -1]])
    changes = [high[each.name] - low[each.name] for each in followers]
    return [each for each in changes if np.ptp(each) > 1e-9 * np.abs(each).max()]


def _made_with_visit(fit: Fit, comparison: Comparison) -> Variable | None:
    """The visit, if the user made a product of it and the exposure."""
    assert fit.occasions is not None
    visit = fit.occasions.variable
    if 2 * len(visit.distinct) > fit.n_observations:  # times that hardly repeat prove nothing
        return None
    is_made = any(ties_agree(visit, each) for each in _made_changes(fit, comparison))
    return fit.variables.source_of(visit) if is_made else None


def _differs_in_flexible(fit: Fit, flexible: Flexible) -> Variable | None:
    """The visit, if its product with the exposure in the flexible mean is beyond chance."""
    model = flexible.fit
    assert fit.occasions is not None
    for at, chosen in enumerate(flexible.terms):
        partner = None if chosen.term.is_last else chosen.term.partner
        if model is None or partner is None or not fit.occasions.determine(partner.values):
            continue
        selector = flexible.selector(fit, at)
        slopes = selector @ solver.coefficients(model)
        # The plain sandwich is the quicker, and as a rule it settles the matter.
        pvalues = (uncertainty(model, selector, each).pvalue(slopes) for each in ("robust", "kc"))
        if all(each.min() * len(slopes) < BEYOND_CHANCE for each in pvalues):
            return partner
    return None


def same_across(fit: Fit, comparison: Comparison) -> str | None:
    """The name of `by`, if `against` compares groups that no term gives different effects."""
    by = comparison.by
    if by is None or comparison.against is None or _made_changes(fit, comparison):
        return None
    pairs = product(_partners(fit, comparison.variable), parts_of(by))
    return None if any(_are_tied(part, partner) for partner, part in pairs) else by.name


def refuse_a_product(fit: Fit, call: Call) -> None:
    """``effect("arm:post")`` asks for a difference in differences."""
    known = fit.design.variables
    name = call.name
    if not isinstance(name, str) or name in known:
        return
    factors = re.split(r"[:*]", re.sub(r"\[.*?\]", "", name))  # without a coefficient's levels
    named = [[each for each in known if each in {code.strip(), *words(code)}] for code in factors]
    if len(named) != 2 or not all(named) or named[0][0] == named[1][0]:
        return
    exposure, by = (each[0] for each in named)
    is_constant = fit.observations.is_constant
    if is_constant(known[by].values) and not is_constant(known[exposure].values):
        exposure, by = by, exposure
    if known[exposure].discrete and not known[by].discrete:  # a number would have to be cut
        exposure, by = by, exposure
    sentence = (
        f"{name!r} is a product, and effect takes one variable. For the difference in differences, "
        f"ask how the effect of {exposure} differs by {by}"
    )
    groups = groups_of(fit, by, exposure)
    call = replace(call, name=exposure)
    if groups.ordered:
        raise GofError(call.better(sentence, by=by, against=group_values(fit, groups)[0]).note)
    # The labels do not show which came first.
    choices = [
        call.better(f"From {each}", by=by, against=each).note
        for each in group_values(fit, groups)[:_MOST_CHOICES]
    ]
    raise GofError("\n".join([f"{sentence}, against the value that came first.", *choices]))
