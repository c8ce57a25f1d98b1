"""Checks that a snapshot is a usable solution of its own estimating equations."""

from __future__ import annotations

import re

import numpy as np

from gof_gee._arrays import Array, inverse_root
from gof_gee._errors import GofError, a_few, counted
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.covariates import untested_factors

FEW_EVENTS = 50
RARE_CATEGORY = 10  # observations; so is any category below 1%


def distance_from_solution(fit: Fit) -> float:
    """How far one more scoring step would move the parameters, in standard errors."""
    score = fit.score
    step = fit.inverse_information @ score
    return float(np.sqrt(abs(step @ fit.model_based_information(fit.pearson_scale) @ step)))


def is_solved(fit: Fit, *, converged: bool) -> bool:
    """Where statsmodels saw convergence, the user's own tolerance is given some room."""
    with np.errstate(all="ignore"):
        return distance_from_solution(fit) < (1e-2 if converged else 1e-6)


def _on_boundary(fit: Fit) -> Array:
    """The rows whose fitted variance all but vanishes."""
    law = fit.kind.law
    if law.form == "binomial":
        return np.minimum(fit.mean, 1 - fit.mean) < 1e-5
    bounded = law.form != "own" and not law.is_power(0) and fit.response.min() <= 0
    return bounded & (fit.mean < 1e-5 * fit.response.mean())


def is_separated(fit: Fit) -> bool:
    """Whether some combination of parameters rests only on rows fitted at the boundary."""
    boundary = _on_boundary(fit)
    if not boundary.any():
        return False
    inside = fit.basis[~boundary]
    return inverse_root(inside.T @ inside, 1e-9).shape[1] < fit.rank


def require_usable(fit: Fit) -> None:
    """Refuse means and variances from which no statistic can be computed."""
    if not (np.isfinite(fit.mean).all() and np.isfinite(fit.sd).all() and (fit.sd > 0).all()):
        raise GofError(
            "The fit has means or variances that are not finite and positive, so it diverged. "
            "Simplify the model, rescale its covariates or give start_params, and fit again."
        )
    if np.abs(fit.residual).max() <= 1e-12 * np.abs(fit.response).max():
        raise GofError(
            "The model reproduces the response exactly (a perfect fit, or complete separation), so "
            "there are no residuals to test. Check whether a covariate is a copy of the response."
        )
    fit.outcome.require_possible(fit.linear_predictor, fit.mean)


def vetted(fit: Fit, *, converged: bool) -> Fit:
    """A fit that was read from the user's results, with all that they should know about it."""
    require_usable(fit)
    cautions = fit.kind.cautions + fit.cautions + cautions_about(fit, converged=converged)
    return fit.relabelled(cautions=cautions, notes=fit.kind.notes + notes_about(fit))


def cautions_about(fit: Fit, *, converged: bool) -> tuple[str, ...]:
    cautions = []
    if is_separated(fit):
        cautions.append(
            "The fit shows separation: some fitted values are at the boundary, and a coefficient "
            "is effectively infinite. The tests are unreliable. Merge or drop the levels concerned."
        )
    elif not is_solved(fit, converged=converged):
        distance = distance_from_solution(fit)
        cautions.append(
            "The parameters do not solve the estimating equations (they are "
            f"{distance:.2g} standard errors from a solution): the fit did not converge. The tests "
            "are unreliable. Fit again with a larger maxiter or a simpler working structure."
        )
    elif not converged and (edge := int(_on_boundary(fit).sum())):
        cautions.append(
            f"The fit did not converge: it is stuck with {counted(edge, 'fitted value')} at the "
            "edge of the response's range. The tests are unreliable. Use a link that keeps the "
            "means in range or, for a risk difference or ratio, the Gaussian or Poisson family."
        )
    elif not converged:
        cautions.append(
            "statsmodels reports that the fit did not converge, although its parameters all but "
            "solve the estimating equations. Rescale large variables, or raise maxiter or ctol."
        )
    if not fit.working.correlation.positive_definite:
        cautions.append(
            "The fit's working correlation is not positive definite for every cluster, so the "
            "estimates may be erratic. Fit again with a simpler working structure."
        )
    return tuple(cautions)


def lacks_intercept(fit: Fit) -> bool:
    """Whether no combination of the columns is constant. A constraint may have meant that."""
    if fit.outcome.supplies_intercept or fit.fixed_params is not None:
        return False
    ones = np.ones(len(fit.basis))
    return bool(np.abs(fit.basis @ (ones @ fit.basis) / len(ones) - 1).max() > 1e-6)


def modelled_level(fit: Fit) -> str | None:
    """Of a boolean or text response, of which a formula makes a column for each level."""
    named = re.fullmatch(r"(.+?)\[(.+)\]", fit.response_name)
    if named is None or fit.variables.formula is None or fit.variables.has(fit.response_name):
        return None
    return f"{named[1]} = {named[2]}" if fit.has_events else None


def _untested(fit: Fit) -> list[str]:
    try:
        return untested_factors(fit.variables)
    except GofError:  # a changed frame matters only once a test asks for a variable
        return []


def notes_about(fit: Fit) -> tuple[str, ...]:
    notes = []
    if fit.estimated_weights is not None:
        notes.append("The tests allow for the estimation of the dropout weights.")
    elif fit.is_sampled:
        notes.append("The weights are treated as known. If they were estimated, that is ignored.")
    if fit.variables.formula is not None and (untested := _untested(fit)):
        notes.append(
            f"Not searched for curvature or products, as its variables are not in the data frame: "
            f"{a_few(untested)}. Make them columns of the frame."
        )
    if fit.is_binary and (outside := int(((fit.mean < 0) | (fit.mean > 1)).sum())):
        notes.append(
            "The response is 0/1, but the fitted risk lies outside 0 to 1 in "
            f"{counted(outside, 'row')} (risks run from {fit.mean.min():.3g} to "
            f"{fit.mean.max():.3g}), where the model cannot be right."
        )
    law = fit.kind.law
    highest = 1 if law.form == "binomial" else np.inf
    positive = law.form != "own" and not law.is_power(0) and not fit.is_binary
    if positive and (outside := int(((fit.mean < 0) | (fit.mean > highest)).sum())):
        notes.append(
            f"The fitted mean lies outside the {law.name} range in {counted(outside, 'row')} "
            f"(means run from {fit.mean.min():.3g} to {fit.mean.max():.3g}), where the model "
            "cannot be right. Use a link that keeps it inside, such as the log or logit."
        )
    rarer = int(min(fit.response.sum(), (1 - fit.response).sum()))
    if fit.has_events and rarer < FEW_EVENTS:
        notes.append(
            f"The rarer outcome occurs only {counted(rarer, 'time')}, so the tests have little "
            "power and a single test's p-value is rough. Rely on the overall one."
        )
    for category, count in fit.outcome.category_counts(fit.response).items():
        if count < max(RARE_CATEGORY, 0.01 * fit.n_observations):
            notes.append(
                f"Category {category} is very rare ({counted(count, 'observation')}), so the "
                "tests say little about it. Consider merging it with a neighbour."
            )
    return tuple(notes)
