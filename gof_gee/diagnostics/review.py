"""Plain causes of trouble, and what a reviewer would ask, that no test of the mean names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gof_gee.diagnostics.influence import deletion_steps
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import lacks_intercept, modelled_level
from gof_gee.gee.studies import has_fixed_totals
from gof_gee.inference.flips import MOST_BLOCKS
from gof_gee.inference.projection import coefficient_covariance

_TOO_SMALL = 0.8  # of the robust standard error
_DOMINANT = 0.25  # of the rows, and three times a cluster's share
_MOST_COEFFICIENTS = 100  # beyond which deletions are left to influence()


def points_for_review(fit: Fit) -> list[str]:
    """A remark for each point that applies to the fit."""
    return [
        *_plain_causes(fit),
        *_model_based_errors(fit),
        *_dominant_cluster(fit),
        *_influential_cluster(fit),
    ]


def _plain_causes(fit: Fit) -> Iterator[str]:
    if has_fixed_totals(fit):
        remedy = "Model the shares, and not each part."
        if fit.is_binary:
            remedy = "Use conditional logistic regression (statsmodels' ConditionalLogit)."
        yield f"Each cluster's total is fixed, as in matched sets, which GEE ignores. {remedy}"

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


def _influential_cluster(fit: Fit) -> Iterator[str]:
    """If deleting one cluster moves a slope by more than its standard error: ``|dfbetas| > 1``."""
    if fit.n_clusters > MOST_BLOCKS or fit.rank > _MOST_COEFFICIENTS or not fit.slopes.any():
        return
    _, steps = deletion_steps(fit, "cluster")
    dfbeta = np.nan_to_num(steps @ fit.to_params.T)  # (clusters, coefficients)
    se = np.sqrt(np.diag(coefficient_covariance(fit)))
    # An infinite divisor leaves out the intercepts, and the coefficients that are fixed.
    dfbetas = np.abs(dfbeta) / np.where(fit.slopes & (se > 0), se, np.inf)
    cluster, slope = np.unravel_index(dfbetas.argmax(), dfbetas.shape)
    if dfbetas[cluster, slope] > 1:
        estimate = solver.parameters(fit)[slope]
        without = estimate - dfbeta[cluster, slope]
        yield (
            f"Cluster {fit.cluster_labels[cluster]} alone moves {fit.param_names[slope]} by "
            f"{dfbetas[cluster, slope]:.1f} standard errors, from about {without:.3g} to "
            f"{estimate:.3g}: see res.gof.influence()."
        )
