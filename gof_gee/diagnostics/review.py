"""Plain causes of trouble, and what a reviewer would ask, that no test of the mean names."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from gof_gee._errors import a_few
from gof_gee.diagnostics.influence import deletions, robust_errors
from gof_gee.diagnostics.standard_errors import coefficient_support
from gof_gee.gee import solver
from gof_gee.gee.build import solution_among
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import lacks_intercept, modelled_level
from gof_gee.gee.studies import has_fixed_totals
from gof_gee.inference.flips import MOST_BLOCKS
from gof_gee.inference.follow_up import events_may_end_follow_up, ignores_exposure
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.inference.support import Support

_TOO_SMALL = 0.8  # of the robust standard error
_DOMINANT = 0.25  # of the rows, and three times a cluster's share
_MOST_COEFFICIENTS = 100  # beyond which deletions are left to influence()


def points_for_review(fit: Fit) -> list[str]:
    """A remark for each point that applies to the fit."""
    behind = coefficient_support(fit).among(fit.slopes)
    return [
        *biases(fit),
        *_plain_causes(fit),
        *_one_cluster_behind(fit, behind),
        *_model_based_errors(fit),
        *(list(_dominant_cluster(fit)) or _few_clusters_behind(fit, behind)),
        *_influential_cluster(fit, behind),
    ]


def biases(fit: Fit) -> Iterator[str]:
    """Where GEE does not suit the design, so that the estimates may be off under a true mean."""
    if has_fixed_totals(fit):
        remedy = "Model the shares, and not each part."
        if fit.is_binary:
            remedy = "Use conditional logistic regression (statsmodels' ConditionalLogit)."
        yield f"Each cluster's total is fixed, as in matched sets, which GEE ignores. {remedy}"

    if fit.has_events and events_may_end_follow_up(fit) and not ignores_exposure(fit):
        yield (
            "If an event ends the follow-up that is its exposure, this fit is biased. Only the "
            "Poisson family with Independence is valid then."
        )

    if _has_incidental_bias(fit):
        yield (
            "Under this link a coefficient for each cluster inflates the other coefficients, and "
            "can get a true model rejected. Use conditional logistic regression, or drop them."
        )


def _plain_causes(fit: Fit) -> Iterator[str]:
    if lacks_intercept(fit) and _residuals_are_off_centre(fit):
        remedy = "Use sm.add_constant." if fit.variables.formula is None else "Add one."
        yield f"The model has no intercept, and its residuals do not average 0. {remedy}"

    level = modelled_level(fit)
    if level is not None:
        yield (
            f"The model is for {level}, as statsmodels takes the first level of a boolean or text "
            "response. Code it 0/1 to choose."
        )

    if fit.outcome.supplies_intercept and fit.rank < len(fit.param_names):
        yield (
            "The formula has an intercept, or a column for every level, so the thresholds are not "
            "identified. gof_gee.OrdinalGEE.from_formula leaves it out."
        )


def _has_incidental_bias(fit: Fit) -> bool:
    """With T rows in a cluster the bias is of order 1 / T, and the standard error of 1 / sqrt(n T).

    So it is negligible only if T is large beside the number of clusters n.

    References
    ----------
    Hahn and Newey (2004). *Econometrica* 72, 1295-1319.
    """
    if not fit.has_fixed_effects or fit.kind.law.form != "binomial" or np.ptp(fit.slope) == 0:
        return False
    trials = fit.n_observations if fit.kind.trials is None else fit.kind.trials.sum()
    return bool(trials / fit.n_clusters < fit.n_clusters)


def _one_cluster_behind(fit: Fit, behind: Support) -> Iterator[str]:
    for sentence in behind.without_interval(fit.param_names):
        yield f"{sentence} The robust standard error is far too small."


def _few_clusters_behind(fit: Fit, behind: Support) -> Iterator[str]:
    """The slopes whose robust standard errors are too small, however many clusters there are."""
    if behind.few.any():
        names = a_few(compress(fit.param_names, behind.few), 3)
        yield (
            f"A few clusters carry most of {names}, so the robust standard error is too small, "
            "and even a corrected interval may not cover: see res.gof.table()."
        )


def _residuals_are_off_centre(fit: Fit) -> bool:
    """Whether their sum is over 3 standard errors from 0, judged by the clusters' totals."""
    totals = fit.clusters.sum(fit.weigh(fit.residual))
    return bool(abs(totals.sum()) > 3 * np.sqrt(len(totals)) * totals.std())


def _model_based_errors(fit: Fit) -> Iterator[str]:
    """If the fit reports model-based errors, and one is well below the robust error."""
    if not fit.reports_model_based or fit.reported_covariance is None:
        return
    ratios = np.sqrt(np.diag(fit.reported_covariance) / np.diag(coefficient_covariance(fit)))
    if fit.slopes.any():  # an intercept counts only in a model that has nothing else
        ratios = np.where(fit.slopes, ratios, np.inf)
    worst = int(ratios.argmin())
    if ratios[worst] < _TOO_SMALL:
        yield (
            "The fit's model-based standard errors are too small: that of "
            f"{fit.param_names[worst]} is {ratios[worst]:.0%} of the robust one. Leave out "
            "cov_type='naive'."
        )


def _dominant_cluster(fit: Fit) -> Iterator[str]:
    """The fit follows a very large cluster, which shrinks its residuals, and so the sandwich."""
    shares = fit.observations.sizes / fit.n_observations
    if shares.max() > max(_DOMINANT, 3 / fit.n_clusters):
        yield (
            f"Cluster {fit.cluster_labels[shares.argmax()]} has {shares.max():.0%} of the rows, so "
            "the robust standard errors are too small. Use res.gof.coefficients()."
        )


def _influential_cluster(fit: Fit, behind: Support) -> Iterator[str]:
    """If deleting one cluster moves a slope by more than its standard error: ``|dfbetas| > 1``."""
    if fit.n_clusters > MOST_BLOCKS or fit.rank > _MOST_COEFFICIENTS or not fit.slopes.any():
        return
    dfbeta = np.nan_to_num(deletions(fit, "cluster").dfbeta)  # (clusters, coefficients)
    se = robust_errors(fit, behind)
    # An infinite divisor leaves out the intercepts, and the coefficients that are fixed.
    dfbetas = np.abs(dfbeta) / np.where(fit.slopes & (se > 0), se, np.inf)
    cluster, slope = np.unravel_index(dfbetas.argmax(), dfbetas.shape)
    if dfbetas[cluster, slope] <= 1:
        return

    # One step can overshoot far under a nonlinear link, so that cluster is really left out.
    rest = solution_among(fit, fit.observations.codes != cluster)
    name = fit.param_names[slope]
    label = fit.cluster_labels[cluster]
    if rest is None:
        yield f"Cluster {label} may alone decide {name}: see res.gof.influence()."
        return
    estimate = solver.parameters(fit)[slope]
    without = solver.parameters(rest)[slope]
    shift = abs(estimate - without) / se[slope]
    if shift > 1:
        yield (
            f"Cluster {label} alone moves {name} by {shift:.1f} standard errors, from about "
            f"{without:.3g} to {estimate:.3g}: see res.gof.influence()."
        )
