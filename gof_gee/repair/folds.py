"""How well a model predicts clusters that it was not fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit

FOLDS = 5
_ROUGH = 0.3  # a scoring step, in standard errors, after which the next would be negligible


def folds_of(fit: Fit) -> Array:
    """Each cluster's fold. They are dealt in the order of their responses, whatever their names."""
    clusters = fit.observations
    response = fit.by_observation(fit.response) @ np.sqrt(np.arange(1.0, fit.thresholds + 1))
    keys = [clusters.sum(each.codes * 1.0) for each in list(fit.design.variables.values())[:3]]
    means = clusters.sum(response) / clusters.sizes
    order = np.lexsort([*keys, clusters.sizes, np.round(means / np.abs(means).max(), 10)])
    return np.argsort(order) % FOLDS


def left_out_deviance(fit: Fit, folds: Array) -> Array:
    """Of each cluster, under a refit to the other folds with the working correlation held."""
    fold, mean = fit.clusters.spread(folds), np.empty(len(fit.response))
    for each in range(FOLDS):
        left_out = fold == each
        equations = replace(
            fit.equations, weights=fit.weigh(1.0 * ~left_out), update_dependence=False
        )
        found = equations.solve(
            fit.response[:, None],
            fit.linear_predictor,
            fit.dependence,
            most_steps=12,
            tolerance=_ROUGH,
        )
        mean[left_out] = fit.outcome.mean(fit.family.link, found.predictors[left_out, 0])
    return np.nan_to_num(fit.observations.sum(_deviance(fit, mean)), nan=np.inf, posinf=np.inf)


def _deviance(fit: Fit, mean: Array) -> Array:
    """Of each observation. A mean outside the family's range counts as one at its edge."""
    weight = fit.unstack(fit.weigh(np.ones(len(mean))))
    return -2 * weight * fit.outcome.quasi_likelihood(fit.kind.law, fit.response, mean, floor=1e-6)
