"""Where a call is probably not the study's own question, a note that gives the call that is.

None of this changes a number.
"""

from __future__ import annotations

import keyword
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import AnalysisKind, Over
from gof_gee.effects.analyses import Analyses, Found
from gof_gee.effects.calls import BEYOND_CHANCE, Better, Call, literal
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.groups import own_values
from gof_gee.effects.missed import Schedule, count_incomplete, many_have_left
from gof_gee.effects.standardize import Columns, own_columns
from gof_gee.effects.visit_calls import by_visit, stands_for_time
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Variable

_NOTICEABLE = 0.25  # standard errors
_MINORITY = 0.4  # of the rows: between groups of about equal size, neither is a corner
_EDGE = 0.05  # of the smaller group: those who are most like the larger


@dataclass(frozen=True)
class Answer:
    """What a call gave for one fit."""

    analyses: Analyses
    found: Found
    flexible: Flexible

    @property
    def comparison(self) -> Comparison:
        return self.analyses.comparison

    def changes_with(self, fit: Fit, over: Over, by: Variable | None = None) -> bool:
        """Whether that `over` would noticeably shift an estimate, as fitted or flexible.

        If the call has no groups of its own, those of `by` can be looked at.
        """
        comparison = self.comparison
        models: dict[AnalysisKind, tuple[Fit, Columns]] = {"as fitted": (fit, own_columns(fit))}
        if by is None and self.flexible.fit is not None and "flexible mean" in self.found:
            models["flexible mean"] = (self.flexible.fit, self.flexible.columns(fit))
        again = partial(comparison.population.asked_again, fit, by or comparison.by)
        try:
            other = again(over)
            for kind, (model, columns) in models.items():
                standardize = partial(self.analyses.standardize, fit, comparison, model, columns)
                estimate = self.found[kind].estimate
                se = self.found[kind].spread.se
                if by is not None:
                    estimate = standardize(again("rows")).estimate
                    se = se.max()
                if (np.abs(standardize(other).estimate - estimate) > _NOTICEABLE * se).any():
                    return True
        except GofError:  # a call that cannot be answered is no better one
            return False
        return False


def better_calls(fit: Fit, answer: Answer, call: Call) -> list[Better]:
    """Those for an effect, the weightiest first."""
    comparison = answer.comparison
    notes = [
        # Where the covariates determine the exposure, no group has any controls.
        None if answer.flexible.determined_by else _in_the_treated(fit, comparison, call),
        *by_visit(fit, comparison, answer.flexible, call),
        *other_averages(fit, answer, call),
        _as_rates(fit, comparison, call),
    ]
    return [each for each in notes if each is not None]


# ---- Subjects have left, or rows differ in their exposure


def other_averages(fit: Fit, answer: Answer, call: Call) -> list[Better]:
    """Where counting each row once is a choice that matters."""
    population = answer.comparison.population
    notes = _in_everyone(fit, answer, call)
    if population.over != "rows":
        return notes
    if population.per is not None and fit.has_exposure and answer.changes_with(fit, "exposure"):
        sentence = (
            "Each row counts once, however small its exposure, so these rates depend on how the "
            "time was cut into rows. To weight the rows by their exposure, as a crude rate does"
        )
        notes.append(call.better(sentence, over="exposure"))
    return notes


def _in_everyone(fit: Fit, answer: Answer, call: Call) -> list[Better]:
    """If `by` or `among` picks out visits, at which those seen are unlike those who entered."""
    population = answer.comparison.population
    if population.schedule is not None or not many_have_left(fit):
        return []
    changes = {"over": "clusters"}
    visit = None
    if Schedule.behind(fit, population.by) is None:
        assert fit.occasions is not None
        visit = fit.variables.source_of(fit.occasions.variable)
        among = population.among
        keeps_every_visit = among is None or among.keeps(visit).all()
        if population.by is not None or keeps_every_visit or not fit.variables.has(visit.name):
            return []
        changes = {"by": visit.name, **changes}
    if not answer.changes_with(fit, "clusters", visit):
        return []
    incomplete = count_incomplete(fit)
    sentence = (
        f"{incomplete:,} of the {fit.n_clusters:,} subjects missed a visit or left, and each visit "
        "is averaged over those seen there. For all who entered the study"
    )
    return [call.better(sentence, **changes)]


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
    is_plain = exposure.name.isidentifier() and not keyword.iskeyword(exposure.name)
    name = exposure.name if is_plain else f"`{exposure.name}`"
    value = values[smaller]
    query = f"{name} == {str(value)!r}" if isinstance(value, str) else f"{name} == {literal(value)}"
    few, many = (exposure.describe(exposure.distinct[at]) for at in (smaller, 1 - smaller))
    sentence = (
        f"{beyond:.0%} of the rows with {exposure.name} = {many} are unlike nearly all with "
        f"{exposure.name} = {few}, so the effect in them is extrapolated. For the effect in the "
        f"rows with {exposure.name} = {few}, of which the data may say more"
    )
    return replace(call.better(sentence, among=query), is_for_overlap=True)


def _propensity(fit: Fit, exposure: Variable, is_smaller: Array) -> Array | None:
    """Least squares of being in the smaller group on the covariates. None if it may be chance."""
    design = fit.design
    moving = design.moving_with(exposure.name)
    # That nobody is treated in the first periods is the design. It sets no subjects apart.
    variables = [each.variable for each in fit.covariates]
    shared = {each.name for each in variables if not stands_for_time(fit, exposure, each)} - moving
    terms = fit.variables.terms.columns
    columns = [at for term, own in terms.items() if design.reads(term) <= shared for at in own]
    covariates = np.column_stack([np.ones(len(is_smaller)), fit.variables.design[:, columns]])
    basis, _ = orthogonal_basis(covariates)
    score = basis @ (is_smaller @ basis / len(basis))
    # By chance, the clusters times R-squared would be about chi-square, or less.
    statistic = fit.n_clusters * score.var() / is_smaller.var()
    is_real = basis.shape[1] > 1 and special.chdtrc(basis.shape[1] - 1, statistic) < BEYOND_CHANCE
    return score if is_real else None


# ---- Counts over each row's own follow-up


def _as_rates(fit: Fit, comparison: Comparison, call: Call) -> Better | None:
    is_of_counts = comparison.scale == "difference" and comparison.population.per is None
    if not (is_of_counts and fit.has_exposure):
        return None
    sentence = "This difference depends on how long the rows were followed. For that of the rates"
    return call.better(sentence, per=1)
