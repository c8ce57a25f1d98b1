"""Checks that a snapshot is a usable solution of its own estimating equations."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from gof_gee._arrays import Array, inverse_root
from gof_gee._errors import GofError, a_few, counted
from gof_gee.gee.inferred import about_weights
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import information_count
from gof_gee.variables.covariates import untested_factors

FEW_EVENTS = 50
RARE_CATEGORY = 10  # observations; so is any category below 1%
_ALL_BUT_SOLVED = (
    "statsmodels reports that the fit did not converge, although its parameters all but solve the "
    "estimating equations. Rescale large variables, or raise maxiter or ctol."
)


def distance_from_solution(fit: Fit) -> float:
    """How far one more scoring step would move the parameters, in standard errors.

    For the step ``d = B^-1 U`` and the coefficients' model-based covariance C: ``sqrt(d' C^-1 d)``.
    """
    step = fit.inverse_information @ fit.score
    squared = step @ fit.model_based_information(fit.pearson_scale) @ step
    # It can be negative where the working correlation is not positive definite.
    return float(np.sqrt(abs(squared)))


def is_solved(fit: Fit, *, converged: bool) -> bool:
    """Where statsmodels saw convergence, the user's own tolerance is given some room."""
    with np.errstate(all="ignore"):
        return distance_from_solution(fit) < (1e-2 if converged else 1e-6)


def _on_boundary(fit: Fit) -> Array:
    """The rows whose fitted variance all but vanishes."""
    law = fit.kind.law
    if law.form == "binomial":
        return np.minimum(fit.mean, 1 - fit.mean) < 1e-5
    # Only responses of 0 can draw a mean all the way to 0.
    if law.forbids_negative_means and fit.response.min() <= 0:
        return fit.mean < 1e-5 * fit.response.mean()
    return np.zeros(len(fit.mean), dtype=bool)


def is_separated(fit: Fit) -> bool:
    """Whether some combination of parameters rests only on rows fitted at the boundary."""
    return _rests_only_on(fit, _on_boundary(fit))


def _rests_only_on(fit: Fit, rows: Array) -> bool:
    """Whether the other rows leave some combination of parameters open."""
    if not rows.any():
        return False
    others = fit.basis[~rows]
    return inverse_root(others.T @ others, 1e-9).shape[1] < fit.rank


def require_usable(fit: Fit) -> None:
    """Refuse means and variances from which no statistic can be computed."""
    finite = np.isfinite(fit.mean).all() and np.isfinite(fit.sd).all()
    if not finite or not (fit.sd > 0).all():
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
    return fit.relabelled(cautions=cautions, notes=(*about_weights(fit), *notes_about(fit)))


def is_in_doubt(fit: Fit) -> bool:
    """Whether a caution on a vetted fit concerns its estimates."""
    return any(caution != _ALL_BUT_SOLVED for caution in fit.cautions)


def cautions_about(fit: Fit, *, converged: bool) -> tuple[str, ...]:
    """What makes the tests of this fit unreliable."""
    cautions = []
    about_solution = _caution_about_solution(fit, converged=converged)
    if about_solution is not None:
        cautions.append(about_solution)
    if not fit.working.correlation.positive_definite:
        cautions.append(
            "The fit's working correlation is not positive definite for every cluster, so the "
            "estimates may be erratic. Fit again with a simpler working structure."
        )
    return tuple(cautions)


def _caution_about_solution(fit: Fit, *, converged: bool) -> str | None:
    """Only the gravest, since separation can bring the others with it."""
    if is_separated(fit):
        return _about_separation(fit)
    if not is_solved(fit, converged=converged):
        distance = distance_from_solution(fit)
        remedy = "gof_gee.fast_fit, a larger maxiter or a simpler working structure"
        if fit.is_regression:
            remedy = "a larger maxiter, another method or rescaled covariates"
        return (
            "The parameters do not solve the estimating equations (they are "
            f"{distance:.2g} standard errors from a solution): the fit did not converge. The tests "
            f"are unreliable. Fit again with {remedy}."
        )
    if converged:
        return None
    stuck = int(_on_boundary(fit).sum())
    if stuck:
        return (
            f"The fit did not converge: it is stuck with {counted(stuck, 'fitted value')} at the "
            "edge of the response's range. The tests are unreliable. Use a link that keeps the "
            "means in range or, for a risk difference or ratio, the Gaussian or Poisson family."
        )
    return _ALL_BUT_SOLVED


def _about_separation(fit: Fit) -> str:
    boundary = _on_boundary(fit)
    # Under separation the responses lie at the boundary too.
    bound = np.where(fit.mean > 0.5, 1, 0) if fit.kind.law.form == "binomial" else 0
    if not _rests_only_on(fit, boundary & (fit.response == bound)):
        return (
            "The fit diverged: some fitted values are at the boundary of their range, though their "
            "responses are not. The tests are unreliable. Fit again with start_params, a simpler "
            "working structure or another link."
        )
    is_at_edge = fit.clusters.sum(1.0 * ~boundary) == 0
    if fit.has_fixed_effects and is_at_edge.any():
        return (
            f"The fit shows separation: in {counted(is_at_edge.sum(), 'cluster')} "
            f"({a_few(fit.cluster_labels[is_at_edge])}) the response never varies, so the "
            "cluster's own coefficient is infinite and the model cannot be refitted. Drop "
            "those clusters and fit again: they say nothing of the other coefficients."
        )
    levels = _levels_within(fit, boundary)
    return (
        "The fit shows separation: some fitted values are at the boundary, and a coefficient is "
        "effectively infinite. The tests are unreliable. Merge or drop the levels concerned"
        f"{f' ({a_few(levels)})' if levels else ''}."
    )


def _levels_within(fit: Fit, rows: Array) -> list[str]:
    """The levels of the model's variables that have no row outside `rows`."""
    if not fit.outcome.is_scalar:
        return []
    try:
        discrete = [each for each in fit.design.variables.values() if each.discrete]
    except GofError:  # a changed frame matters only once a test asks for a variable
        return []
    return [
        f"{each.name} = {each.describe(value)}"
        for each in discrete
        for value in each.distinct[np.bincount(each.codes, weights=~rows) == 0]
    ]


def lacks_intercept(fit: Fit) -> bool:
    """Whether no combination of the columns is constant. A constraint may have meant that."""
    if fit.outcome.supplies_intercept or fit.fixed_params is not None:
        return False
    ones = np.ones(len(fit.basis))
    projected = fit.basis @ (ones @ fit.basis) / len(ones)  # as X'X = n I
    return bool(np.abs(projected - 1).max() > 1e-6)


def modelled_level(fit: Fit) -> str | None:
    """Of a boolean or text response, of which a formula makes a column for each level."""
    # The formula engine names the column "response[level]".
    match = re.fullmatch(r"(.+?)\[(.+)\]", fit.response_name)
    if match is None or fit.variables.formula is None:
        return None
    if fit.variables.has(fit.response_name):  # the brackets are part of a variable's own name
        return None
    written = (factor.code for term in fit.variables.terms.response for factor in term)
    if fit.response_name in written:  # or of an expression, such as frame["y"]
        return None
    response, level = match.groups()
    return f"{response} = {level}" if fit.has_events else None


def notes_about(fit: Fit) -> tuple[str, ...]:
    """What limits the tests of this fit, without making them unreliable."""
    return (
        *_notes_on_weights(fit),
        *_notes_on_untested_factors(fit),
        *_notes_on_range(fit),
        *_notes_on_rare_outcomes(fit),
    )


def _notes_on_weights(fit: Fit) -> Iterator[str]:
    if fit.estimated_weights is not None:
        yield "The tests allow for the estimation of the dropout weights."
    elif fit.is_sampled:
        yield "The weights are treated as known. If they were estimated, that is ignored."


def _notes_on_untested_factors(fit: Fit) -> Iterator[str]:
    if fit.variables.formula is None:
        return
    try:
        untested = untested_factors(fit.variables)
    except GofError:  # a changed frame matters only once a test asks for a variable
        return
    if untested:
        yield (
            f"Not searched for curvature or products, as its variables are not in the data frame: "
            f"{a_few(untested)}. Make them columns of the frame."
        )


def _notes_on_range(fit: Fit) -> Iterator[str]:
    """On fitted means that the response cannot have."""
    law = fit.kind.law
    if not fit.is_binary and not law.forbids_negative_means:
        return
    highest = 1 if fit.is_bernoulli or law.form == "binomial" else np.inf
    rounding = 1e-9 * np.abs(fit.mean).max()
    outside = int(((fit.mean < -rounding) | (fit.mean > highest + rounding)).sum())
    if not outside:
        return
    if fit.is_binary:
        yield (
            "The response is 0/1, but the fitted risk lies outside 0 to 1 in "
            f"{counted(outside, 'row')} (risks run from {fit.mean.min():.3g} to "
            f"{fit.mean.max():.3g}), where the model cannot be right."
        )
    else:
        yield (
            f"The fitted mean lies outside the {law.name} range in {counted(outside, 'row')} "
            f"(means run from {fit.mean.min():.3g} to {fit.mean.max():.3g}), where the model "
            "cannot be right. Use a link that keeps it inside, such as the log or logit."
        )


def _notes_on_rare_outcomes(fit: Fit) -> Iterator[str]:
    if fit.has_events:
        count = int(information_count(fit))
        if count < FEW_EVENTS:
            what = "The rarer outcome" if fit.is_bernoulli else "The event"
            yield (
                f"{what} occurs only {counted(count, 'time')}, so the tests have little power and "
                "a single test's p-value is rough. Rely on the overall one."
            )
    for category, count in fit.outcome.category_counts(fit.response).items():
        if count < max(RARE_CATEGORY, 0.01 * fit.n_observations):
            yield (
                f"Category {category} is very rare ({counted(count, 'observation')}), so the "
                "tests say little about it. Consider merging it with a neighbour."
            )
