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
    return [*_plain_causes(fit), *_model_based_errors(fit), *_one_cluster(fit)]


def _plain_causes(fit: Fit) -> Iterator[str]:
    if has_fixed_totals(fit):
        remedy = "Model the shares, and not each part."
        if fit.is_binary:
            remedy = "Use conditional logistic regression (statsmodels' ConditionalLogit)."
        yield f"Each cluster's total is fixed, as in matched sets, which GEE ignores. {remedy}"
    if lacks_intercept(fit):
        sums = fit.clusters.sum(fit.weigh(fit.residual))
        if abs(sums.sum()) > 3 * np.sqrt(len(sums)) * sums.std():
            remedy = "Use sm.add_constant." if fit.variables.formula is None else "Add one."
            yield f"The model has no intercept, and its residuals do not average 0. {remedy}"
    if (level := modelled_level(fit)) is not None:
        yield (
            f"The model is for {level}, as statsmodels takes the first level of a boolean or text "
            "response. Code it 0/1 to choose."
        )
    if fit.outcome.supplies_intercept and fit.rank < len(fit.param_names):
        yield (
            "The formula has an intercept, or a column for every level, so the thresholds are not "
            "identified. gof_gee.OrdinalGEE.from_formula leaves it out."
        )


def _model_based_errors(fit: Fit) -> Iterator[str]:
    if not fit.reports_model_based or fit.reported_covariance is None:
        return
    ratios = np.sqrt(np.diag(fit.reported_covariance) / np.diag(coefficient_covariance(fit)))
    at = int(np.where(fit.slopes | ~fit.slopes.any(), ratios, np.inf).argmin())
    if ratios[at] < _TOO_SMALL:
        yield (
            f"The fit's model-based standard errors are too small: that of {fit.param_names[at]} "
            f"is {ratios[at]:.0%} of the robust one. Leave out cov_type='naive'."
        )


def _one_cluster(fit: Fit) -> Iterator[str]:
    shares = fit.observations.sizes / fit.n_observations
    if shares.max() > max(_DOMINANT, 3 / fit.n_clusters):
        yield (
            f"Cluster {fit.cluster_labels[shares.argmax()]} has {shares.max():.0%} of the rows, so "
            "the robust standard errors are too small. Use res.gof.coefficients()."
        )
    if fit.n_clusters > MOST_BLOCKS or fit.rank > _MOST_COEFFICIENTS or not fit.slopes.any():
        return
    dfbeta = np.nan_to_num(deletion_steps(fit, "cluster")[1] @ fit.to_params.T)
    se = np.sqrt(np.diag(coefficient_covariance(fit)))
    moves = np.abs(dfbeta) / np.where(fit.slopes & (se > 0), se, np.inf)
    cluster, at = np.unravel_index(moves.argmax(), moves.shape)
    if moves[cluster, at] > 1:
        before = solver.parameters(fit)[at]
        yield (
            f"Cluster {fit.cluster_labels[cluster]} alone moves {fit.param_names[at]} by "
            f"{moves[cluster, at]:.1f} standard errors, from about "
            f"{before - dfbeta[cluster, at]:.3g} to "
            f"{before:.3g}: see res.gof.influence()."
        )
