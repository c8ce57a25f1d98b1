"""How well a model predicts clusters that it was not fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit

FOLDS = 5
_ROUGH = 0.3  # a scoring step, in standard errors, after which the next would be negligible


def folds_of(fit: Fit) -> Array:
    """Each cluster's fold. They are dealt in the order of their responses, whatever their names.

    So every fold spans the range of the response, and no random number is needed.
    """
    clusters = fit.observations
    # One number per observation. Unequal weights tell a nominal response's categories apart.
    row_weights = np.sqrt(np.arange(1.0, fit.thresholds + 1))
    response = fit.by_observation(fit.response) @ row_weights
    means = clusters.sum(response) / clusters.sizes
    means = np.round(means / np.abs(means).max(), 10)  # rounding error must not break a tie
    leading_variables = list(fit.design.variables.values())[:3]
    tie_breaks = [clusters.sum(each.codes.astype(float)) for each in leading_variables]
    order = np.lexsort([*tie_breaks, clusters.sizes, means])  # the last key counts first
    rank = np.argsort(order)
    return rank % FOLDS


def left_out_deviance(fit: Fit, folds: Array) -> Array:
    """Of each cluster, under a refit to the other folds with the working correlation held::

        deviance_i = -2 sum_j w_ij Q(y_ij, mu_ij)

    Q is the quasi-likelihood under independence, w the fit's weights, and mu the mean that the
    refit without the cluster's fold predicts. It is infinite where that prediction fails.
    """
    fold_of_row = fit.clusters.spread(folds)
    mean = np.empty(len(fit.response))
    for fold in range(FOLDS):
        left_out = fold_of_row == fold
        # With a weight of 0 the rows stay in the design, and so the refit predicts them too.
        weights = fit.weigh(np.where(left_out, 0.0, 1.0))
        equations = replace(fit.equations, weights=weights, update_dependence=False)
        refit = equations.solve(
            fit.response[:, None],
            fit.linear_predictor,
            fit.dependence,
            most_steps=12,
            tolerance=_ROUGH,
        )
        mean[left_out] = fit.outcome.mean(fit.family.link, refit.predictors[left_out, 0])
    deviance = fit.observations.sum(_deviance(fit, mean))
    return np.nan_to_num(deviance, nan=np.inf, posinf=np.inf)


def _deviance(fit: Fit, mean: Array) -> Array:
    """Of each observation. A mean outside the family's range counts as one at its edge."""
    weight = fit.unstack(fit.weigh(np.ones(len(mean))))
    return -2 * weight * fit.outcome.quasi_likelihood(fit.kind.law, fit.response, mean, floor=1e-6)
