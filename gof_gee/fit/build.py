"""Fit a model straight from arrays, without statsmodels' loop over clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.covariance.clusters import Clusters
from gof_gee.covariance.structures import Structure
from gof_gee.fit import soundness
from gof_gee.fit.response import classify
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.fit.solver import refit
from gof_gee.variables.lookup import Variables


class FitFailedError(GofError):
    """The estimating equations have no usable solution."""


def fit_arrays(
    response: Array,
    variables: Variables,
    family: Any,
    observations: Clusters,
    structure: Structure,
    categories: Array | None = None,
    weights: Array | None = None,
    **details: Any,
) -> Fit:
    """A solved snapshot. `weights` are those for dropout, and `details` further fields of `Fit`."""
    design, names, count = variables.design, tuple(variables.names), 1
    if categories is not None:
        count = len(categories) - 1
        thresholds = np.tile(np.eye(count), (len(response), 1))
        design = np.hstack([thresholds, np.repeat(design, count, axis=0)])
        names = (*(f"I(y>{each:.1f})" for each in categories[:-1]), *names)
        response = (response[:, None] > categories[:-1]).astype(float).ravel()
    if not len(response) or np.ptp(response) == 0:
        raise FitFailedError("the response is constant")
    basis, to_params = orthogonal_basis(design)
    level = np.tile(response.reshape(-1, count).mean(axis=0), len(response) // count)
    guess = family.link(level if count > 1 else (response + level) / 2)
    defaults = {
        "cluster_labels": pd.RangeIndex(observations.count),
        "structure_name": type(structure).__name__,
    }
    start = Fit(
        response=response,
        linear_predictor=basis @ (guess @ basis) / len(basis),
        offset=np.zeros(len(response)),
        basis=basis,
        to_params=to_params,
        param_names=names,
        family=family,
        kind=classify(response, family).with_dropout(weights),
        observations=observations,
        structure=structure,
        dependence=structure.start(response[:, None]),
        variables=variables,
        categories=categories,
        **(defaults | details),
    )
    return require_solved(next(refit(start, response[:, None], warm=False)))


def require_solved(fit: Fit | None) -> Fit:
    if fit is None:
        raise FitFailedError("the fit did not converge")
    if soundness.is_separated(fit):
        raise FitFailedError("the fit shows separation")
    try:
        soundness.require_usable(fit)
    except GofError as error:
        raise FitFailedError(str(error)) from error
    return fit
