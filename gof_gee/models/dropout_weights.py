"""Inverse probabilities of still being in the study, from logistic models for staying."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.genmod.families import Binomial

from gof_gee._arrays import Array, inverse
from gof_gee._errors import GofError
from gof_gee.gee.build import FitFailedError, fit_arrays
from gof_gee.gee.snapshot import EstimatedWeights, Fit
from gof_gee.gee.structures import Structure
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables

EXTREME_WEIGHT = 20  # one row then stands for so many subjects that the standard errors mislead
LEAVERS_PER_SLOPE = 10  # that a dropout model needs, by the usual rule for logistic regression
POOLED = "pooled"  # the label of one model for all visits


@dataclass(frozen=True)
class StayModel:
    """The data of one logistic model: the rows at risk, and whether each subject came back."""

    label: object
    rows: Array
    stays: Array
    design: pd.DataFrame


@dataclass(frozen=True)
class DropoutWeights:
    weights: Array
    uncapped: Array
    estimated: EstimatedWeights | None  # None if nobody dropped out
    models: list[StayModel]
    settings: dict[str, Any] | None = None  # the model's options; release 0.2.0 stored none


def leaves_after(clusters: Clusters, visit: Array) -> Array:
    """Whether each row is a subject's last, before the study's last visit.

    Here and below, `clusters` lists each subject's rows in the order of time.
    """
    return (clusters.position == clusters.spread(clusters.sizes) - 1) & (visit < visit.max())


def at_risk(clusters: Clusters, visit: Array) -> Array:
    """The rows of the visits after which somebody left. After the others all stay, for certain."""
    return np.isin(visit, visit[leaves_after(clusters, visit)])


def estimate_weights(
    clusters: Clusters, visits: Variable, design: pd.DataFrame, *, pooled: bool, cap: float | None
) -> DropoutWeights:
    """`design` holds the predictors of ever coming back, for the `at_risk` rows."""
    visit = visits.codes
    models = _stay_models(clusters, visits, design, pooled)
    if not models:
        return DropoutWeights(np.ones(len(visit)), np.ones(len(visit)), None, [])
    fits = [fit_logistic(model) for model in models]
    rows = np.concatenate([model.rows for model in models])
    stay = np.concatenate([fit.mean for fit in fits])
    predictors = block_diag(*(fit.basis for fit in fits))

    def over_earlier_visits(values: Array) -> Array:
        every = np.zeros((len(visit), *values.shape[1:]))
        every[rows] = values
        return clusters.before(every)

    uncapped = np.exp(-over_earlier_visits(np.log(stay)))
    gradient = over_earlier_visits(predictors * (stay - 1)[:, None])
    weights = uncapped if cap is None else np.minimum(uncapped, cap)
    gradient[weights < uncapped] = 0
    residual = np.concatenate([fit.residual for fit in fits])
    scores = Clusters(clusters.codes[rows], clusters.count).sum_scaled(residual, predictors)
    influence = scores @ inverse(block_diag(*(fit.information for fit in fits)))
    return DropoutWeights(weights, uncapped, EstimatedWeights(gradient, influence), models)


def _stay_models(
    clusters: Clusters, visits: Variable, design: pd.DataFrame, pooled: bool
) -> list[StayModel]:
    visit = visits.codes
    rows, stays = np.flatnonzero(at_risk(clusters, visit)), ~leaves_after(clusters, visit)
    following = {each: visits.value(visits.distinct[each + 1]) for each in np.unique(visit[rows])}
    if not pooled or not following:
        masks = {label: visit[rows] == each for each, label in following.items()}
        return [
            StayModel(label, rows[mask], stays[rows[mask]], _in_use(design[mask]))
            for label, mask in masks.items()
        ]
    intercepts = {f"{visits.name}[{label}]": visit[rows] == at for at, label in following.items()}
    slopes = design.drop(columns="Intercept", errors="ignore")
    shared = pd.concat([pd.DataFrame(intercepts, index=design.index, dtype=float), slopes], axis=1)
    return [StayModel(POOLED, rows, stays[rows], shared)]


def _in_use(design: pd.DataFrame) -> pd.DataFrame:
    """Without the columns of earlier visits that do not exist yet."""
    return design.loc[:, design.any()] if design.any().any() else design


def fit_logistic(model: StayModel) -> Fit:
    count = len(model.rows)
    alone = Clusters(np.arange(count), count, np.arange(count))
    variables = Variables(model.design.to_numpy(float), list(model.design), pd.RangeIndex(count))
    try:
        return fit_arrays(model.stays.astype(float), variables, Binomial(), alone, Structure(alone))
    except GofError as error:
        pooled = model.label == POOLED
        visits = "all visits" if pooled else f"visit {model.label}"
        cause = f"The dropout model for {visits} shows separation"
        raise FitFailedError(
            f"{cause}: its predictors tell exactly who stays, or nobody "
            f"with some value of them leaves ({(~model.stays).sum():,} left in all). Use a simpler "
            f"dropout= formula{'' if pooled else ', or pooled=True'}.",
            brief=cause,
        ) from error
