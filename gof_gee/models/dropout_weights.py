"""Inverse probabilities of still being in the study, from logistic models for staying.

After visit s, subject i stays with probability ``p_is = expit(z_is' g)``. The row at visit t has::

    w_it = 1 / prod_{s < t} p_is
    d log w_it / d g = sum_{s < t} (p_is - 1) z_is

To first order, subject i moves the estimate of g by ``H^-1 Q_i``. There
``Q_i = sum_s (stays_is - p_is) z_is`` is the subject's score, and H the information. With the
derivative above, that is what a covariance needs to allow for the estimated weights.

References
----------
Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90, 106-121.

Wu, Tu and Kowalski (2014). *Statistics in Medicine*. doi:10.1002/sim.5908.
"""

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

    label: object  # the visit that they may come back to, or POOLED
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
    is_last = clusters.position == clusters.spread(clusters.sizes) - 1
    return is_last & (visit < visit.max())


def at_risk(clusters: Clusters, visit: Array) -> Array:
    """The rows of the visits after which somebody left. After the others all stay, for certain."""
    return np.isin(visit, visit[leaves_after(clusters, visit)])


def estimate_weights(
    clusters: Clusters, visits: Variable, design: pd.DataFrame, *, pooled: bool, cap: float | None
) -> DropoutWeights:
    """`design` holds the predictors of ever coming back, for the `at_risk` rows."""
    n_rows = len(visits.codes)
    models = _stay_models(clusters, visits, design, pooled)
    if not models:
        return DropoutWeights(np.ones(n_rows), np.ones(n_rows), None, [])

    # The models share no parameter, so together they are one model with a block-diagonal design.
    fits = [fit_logistic(model) for model in models]
    rows = np.concatenate([model.rows for model in models])
    probability = np.concatenate([fit.mean for fit in fits])  # p
    predictors = block_diag(*(fit.basis for fit in fits))  # z: (rows at risk, parameters)

    def over_earlier_visits(values: Array) -> Array:
        """For every row, the sum of `values` over its subject's earlier rows at risk."""
        by_row = np.zeros((n_rows, *values.shape[1:]))
        by_row[rows] = values
        return clusters.before(by_row)

    uncapped = np.exp(-over_earlier_visits(np.log(probability)))
    weights = uncapped if cap is None else np.minimum(uncapped, cap)
    gradient = over_earlier_visits(predictors * (probability - 1)[:, None])
    gradient[weights < uncapped] = 0  # a capped weight does not move with the parameters

    residual = np.concatenate([fit.residual for fit in fits])
    subjects = Clusters(clusters.codes[rows], clusters.count)
    scores = subjects.sum_scaled(residual, predictors)  # Q: (subjects, parameters)
    information = block_diag(*(fit.information for fit in fits))  # H
    influence = scores @ inverse(information)
    return DropoutWeights(weights, uncapped, EstimatedWeights(gradient, influence), models)


def _stay_models(
    clusters: Clusters, visits: Variable, design: pd.DataFrame, pooled: bool
) -> list[StayModel]:
    """One model for each visit after which somebody left, or one for them all."""
    rows = np.flatnonzero(at_risk(clusters, visits.codes))
    if not len(rows):
        return []
    visit = visits.codes[rows]
    stays = ~leaves_after(clusters, visits.codes)[rows]
    # A model is named after the next visit, which is the one that the subject may miss.
    before = {visits.value(visits.distinct[each + 1]): visit == each for each in np.unique(visit)}
    if not pooled:
        return [
            StayModel(label, rows[chosen], stays[chosen], _in_use(design[chosen]))
            for label, chosen in before.items()
        ]
    indicators = {f"{visits.name}[{label}]": chosen for label, chosen in before.items()}
    intercepts = pd.DataFrame(indicators, index=design.index, dtype=float)
    slopes = design.drop(columns="Intercept", errors="ignore")
    return [StayModel(POOLED, rows, stays, pd.concat([intercepts, slopes], axis=1))]


def _in_use(design: pd.DataFrame) -> pd.DataFrame:
    """Without columns of zeros, such as those of earlier visits that do not exist yet."""
    in_use = design.any()
    return design.loc[:, in_use] if in_use.any() else design


def fit_logistic(model: StayModel) -> Fit:
    """Logistic regression, which is a GEE in which every row is a cluster of its own."""
    count = len(model.rows)
    alone = Clusters(np.arange(count), count, np.arange(count))
    variables = Variables(model.design.to_numpy(float), list(model.design), pd.RangeIndex(count))
    try:
        return fit_arrays(model.stays.astype(float), variables, Binomial(), alone, Structure(alone))
    except GofError as error:
        raise _separation(model) from error


def _separation(model: StayModel) -> FitFailedError:
    if model.label == POOLED:
        cause = "The dropout model for all visits shows separation"
        remedy = "Use a simpler dropout= formula."
    else:
        cause = f"The dropout model for visit {model.label} shows separation"
        remedy = "Use a simpler dropout= formula, or pooled=True."
    return FitFailedError(
        f"{cause}: its predictors tell exactly who stays, or nobody with some value of them leaves "
        f"({(~model.stays).sum():,} left in all). {remedy}",
        brief=cause,
    )
