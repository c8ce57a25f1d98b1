"""Where a call is probably not the study's own question, a note that gives the call that is.

None of this changes a number.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import AnalysisKind
from gof_gee.effects.analyses import Estimates, count_leavers
from gof_gee.effects.calls import Better, Call, literal
from gof_gee.effects.comparison import Comparison, reference_first
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.groups import group_heading, group_values, groups_of, own_values, parts_of
from gof_gee.effects.missed import Schedule
from gof_gee.effects.population import Population
from gof_gee.effects.standardize import Columns, Standardized, contrasts, own_columns
from gof_gee.gee import solver
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import uncertainty
from gof_gee.models.dropout_weights import LEAVERS_PER_SLOPE
from gof_gee.variables.formula import words
from gof_gee.variables.levels import Variable
from gof_gee.variables.relations import ties_agree

_BEYOND_CHANCE = 0.001
_NOTICEABLE = 0.25  # standard errors
_MINORITY = 0.4  # of the rows: between groups of about equal size, neither is a corner
_EDGE = 0.05  # of the smaller group: those who are most like the larger

# `standardize.means` or `contrasts`, with one axis.
Standardizer = Callable[[Fit, Comparison, Fit, Columns, Population], Standardized]


def better_calls(
    fit: Fit,
    comparison: Comparison,
    found: dict[AnalysisKind, Estimates],
    flexible: Flexible,
    call: Call,
) -> list[Better]:
    """Those for an effect, the weightiest first."""
    notes = [
        _in_the_treated(fit, comparison, call),
        *_by_visit(fit, comparison, flexible, call),
        in_everyone(fit, comparison, found, flexible, call, contrasts),
        _as_rates(fit, comparison, call),
    ]
    return [each for each in notes if each is not None]


# ---- The effect differs by visit


def _by_visit(fit: Fit, comparison: Comparison, flexible: Flexible, call: Call) -> list[Better]:
    occasions = fit.occasions
    exposure = comparison.variable
    if occasions is None or comparison.by is not None or comparison.population.among is not None:
        return []
    if occasions.determine(exposure.values):
        return []

    in_model = [each for each in _partners(fit, exposure) if occasions.determine(each.values)]
    if in_model:
        visit = in_model[0]
        opening = f"The model lets the effect differ by {visit.name}"
    else:
        found = _made_with_visit(fit, comparison) or _differs_in_flexible(fit, flexible)
        if found is None:
            return []
        visit = found
        opening = f"The effect differs by {visit.name}"
    if not fit.variables.has(visit.name):  # the fit's own time, which has no name to give
        return []
    try:
        by = groups_of(fit, visit.name, exposure.name)
    except GofError:  # too many labels
        return []

    changes: dict[str, Any] = {"by": visit.name}
    if _can_count_leavers(fit, comparison, by):
        changes["over"] = "clusters"
    notes = [call.better(f"{opening}, and this averages over them all. For each", **changes)]
    if fit.observations.is_constant(exposure.values) and by is fit.variables[visit.name]:
        first = _first_group(fit, by)
        heading = group_heading(by.name, first, is_named=False)
        sentence = f"If {heading} came before treatment, the difference in change from there is"
        notes.append(call.better(sentence, **changes, against=first))
    return notes


def _partners(fit: Fit, exposure: Variable) -> list[Variable]:
    """The variables that share a term with the exposure, or with a column made from it."""
    design = fit.design
    moving = {exposure.name, *(each.name for each in design.followers(exposure.name))}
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
        partner = chosen.term.partner
        if model is None or partner is None or not fit.occasions.determine(partner.values):
            continue
        selector = flexible.selector(fit, at)
        slopes = selector @ solver.coefficients(model)
        # The plain sandwich is the quicker, and as a rule it settles the matter.
        pvalues = (uncertainty(model, selector, each).pvalue(slopes) for each in ("robust", "kc"))
        if all(each.min() * len(slopes) < _BEYOND_CHANCE for each in pvalues):
            return partner
    return None


def may_differ(fit: Fit, comparison: Comparison, by: Variable) -> bool:
    """Whether some term of the user's model could give the groups different effects."""
    if _made_changes(fit, comparison):
        return True
    return any(
        ties_agree(part, partner.values) or ties_agree(partner, part.values)
        for partner in _partners(fit, comparison.variable)
        for part in parts_of(by)
    )


def _first_group(fit: Fit, by: Variable) -> Any:
    """The earliest, or the model's reference level where the labels show no order."""
    first = 0
    if not by.ordered and by.name in fit.design.variables:
        first = int(np.searchsorted(by.distinct, reference_first(fit, by)[0]))
    return group_values(fit, by)[first]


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
    first = _first_group(fit, groups_of(fit, by, exposure))
    sentence = (
        f"{name!r} is a product, and effect takes one variable. For the difference in differences, "
        f"ask how the effect of {exposure} differs by {by}"
    )
    raise GofError(replace(call, name=exposure).better(sentence, by=by, against=first).note)


# ---- Subjects have left


def _everyone(fit: Fit, comparison: Comparison, by: Variable | None) -> Population | None:
    """Each subject at every visit, if that differs from those seen and `by` is the visit."""
    population = comparison.population
    if fit.dropout is not None or population.over == "clusters":
        return None
    if count_leavers(fit) < LEAVERS_PER_SLOPE or Schedule.behind(fit, by) is None:
        return None
    among = population.among
    chosen = None if among is None else among.query or among.rows
    return Population.of(fit, by, chosen, "clusters", population.per)


def _can_count_leavers(fit: Fit, comparison: Comparison, by: Variable) -> bool:
    try:
        everyone = _everyone(fit, comparison, by)
        if everyone is not None:
            contrasts(fit, comparison, fit, own_columns(fit), everyone)
    except GofError:  # a covariate is not known at the missed visits
        return False
    return everyone is not None


def in_everyone(
    fit: Fit,
    comparison: Comparison,
    found: dict[AnalysisKind, Estimates],
    flexible: Flexible,
    call: Call,
    standardize: Standardizer,
) -> Better | None:
    """If the estimates by visit would be others in all who entered the study."""
    if comparison.by is None:
        return None
    models: dict[AnalysisKind, tuple[Fit, Columns]] = {"as fitted": (fit, own_columns(fit))}
    if flexible.fit is not None and "flexible mean" in found:
        models["flexible mean"] = (flexible.fit, flexible.columns(fit))
    try:
        everyone = _everyone(fit, comparison, comparison.by)
        if everyone is None:
            return None
        shifts = (
            np.abs(standardize(fit, comparison, *model, everyone).estimate - found[kind].estimate)
            > _NOTICEABLE * found[kind].spread.se
            for kind, model in models.items()
        )
        if not any(each.any() for each in shifts):
            return None
    except GofError:  # then only weights can stand in for them, which the report's advice gives
        return None
    sentence = (
        f"{count_leavers(fit):,} of the {fit.n_clusters:,} subjects left early, and each visit is "
        "averaged over those still seen. For all who entered the study"
    )
    return call.better(sentence, over="clusters")


# ---- The treated lie in a corner of the controls


def _in_the_treated(fit: Fit, comparison: Comparison, call: Call) -> Better | None:
    """If most of the larger group lie beyond nearly all of the smaller, by the covariates."""
    exposure = comparison.variable
    if len(exposure.distinct) != 2 or comparison.population.among is not None:
        return None
    smaller = int(np.bincount(exposure.codes).argmin())
    is_smaller = exposure.codes == smaller
    if is_smaller.mean() > _MINORITY or not fit.variables.has(exposure.name):
        return None
    score = _propensity(fit, exposure, is_smaller)
    if score is None:
        return None
    edge = np.quantile(score[is_smaller], _EDGE)
    beyond = float(np.mean(score[~is_smaller] < edge - 1e-9))
    if beyond <= 0.5:
        return None

    values = own_values(fit.variables, exposure)
    name = exposure.name if exposure.name.isidentifier() else f"`{exposure.name}`"
    value = values[smaller]
    query = f"{name} == {str(value)!r}" if isinstance(value, str) else f"{name} == {literal(value)}"
    few, many = (exposure.describe(exposure.distinct[at]) for at in (smaller, 1 - smaller))
    sentence = (
        f"{beyond:.0%} of the rows with {exposure.name} = {many} are unlike nearly all with "
        f"{exposure.name} = {few}, so the effect in them is extrapolated. For the effect in the "
        f"rows with {exposure.name} = {few}, of which the data can say more"
    )
    return replace(call.better(sentence, among=query), replaces_advice=True)


def _propensity(fit: Fit, exposure: Variable, is_smaller: Array) -> Array | None:
    """Least squares of being in the smaller group on the covariates. None if it may be chance."""
    design = fit.design
    moving = {exposure.name, *(each.name for each in design.followers(exposure.name))}
    shared = {each.variable.name for each in fit.covariates} - moving
    terms = fit.variables.terms.columns
    columns = [at for term, own in terms.items() if design.reads(term) <= shared for at in own]
    covariates = np.column_stack([np.ones(len(is_smaller)), fit.variables.design[:, columns]])
    basis, _ = orthogonal_basis(covariates)
    score = basis @ (is_smaller @ basis / len(basis))
    # By chance, the clusters times R-squared would be about chi-square, or less.
    statistic = fit.n_clusters * score.var() / is_smaller.var()
    is_real = basis.shape[1] > 1 and special.chdtrc(basis.shape[1] - 1, statistic) < _BEYOND_CHANCE
    return score if is_real else None


# ---- Counts over each row's own follow-up


def _as_rates(fit: Fit, comparison: Comparison, call: Call) -> Better | None:
    is_of_counts = comparison.scale == "difference" and comparison.population.per is None
    if not (is_of_counts and fit.has_exposure):
        return None
    sentence = "This difference depends on how long the rows were followed. For that of the rates"
    return call.better(sentence, per=1)
