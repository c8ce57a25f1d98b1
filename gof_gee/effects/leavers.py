"""The analysis of an effect that is weighted for those who left."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.effects.missed import many_have_left
from gof_gee.gee.build import usable_solution
from gof_gee.gee.snapshot import Fit
from gof_gee.models.dropout_weights import (
    EXTREME_WEIGHT,
    LEAVERS_PER_SLOPE,
    at_risk,
    estimate_weights,
    leaves_after,
)
from gof_gee.variables import shapes
from gof_gee.variables.levels import Variable


def weighted_for_dropout(fit: Fit, exposure: Variable) -> tuple[Fit, Array] | None:
    """A refit and its weights: 1 over each row's probability of being seen, up to a cap.

    That probability is the product, over the earlier visits, of those of staying. They come from
    one logistic model: each visit's intercept, the last response and, if enough subjects left, its
    product with the exposure and the model's covariates. None if there is no dropout to model, or
    the model fails.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.
    """
    if not _has_dropout(fit) or _obstacle_to_weights(fit) is not None:
        return None
    assert fit.occasions is not None
    clusters = fit.occasions.in_order
    visits = fit.occasions.variable
    leavers = int(leaves_after(clusters, visits.codes).sum())
    could_leave = at_risk(clusters, visits.codes)
    for predictors in _predictors_of_staying(fit, exposure, leavers):
        with suppress(GofError):  # separation, which fewer predictors may escape
            design = pd.DataFrame(predictors[could_leave]).rename(columns=str)
            found = estimate_weights(clusters, visits, design, pooled=True, cap=EXTREME_WEIGHT)
            assert found.estimated is not None
            # The weights are by observation, and the fit needs them by row.
            estimated = replace(found.estimated, gradient=fit.stack(found.estimated.gradient))
            kind = fit.kind.with_dropout(fit.stack(found.weights))
            solved = usable_solution(replace(fit, kind=kind, estimated_weights=estimated))
            return None if solved is None else (solved, found.weights)
    return None


def _has_dropout(fit: Fit) -> bool:
    """Whether enough subjects left to model that. Visits in no order show only that they missed."""
    if not many_have_left(fit) or np.ptp(fit.observations.sizes) == 0:
        return False
    assert fit.occasions is not None
    visits = fit.occasions.variable
    if not visits.ordered:
        return True
    return bool(leaves_after(fit.occasions.in_order, visits.codes).sum() >= LEAVERS_PER_SLOPE)


def why_not_weighted(fit: Fit) -> str | None:
    """A clause, for when no analysis is weighted for dropout. None if there is no dropout."""
    if not _has_dropout(fit):
        return None
    return _obstacle_to_weights(fit) or "the weighted model cannot be fitted"


def _obstacle_to_weights(fit: Fit) -> str | None:
    assert fit.occasions is not None
    visits = fit.occasions.variable
    if not visits.ordered:
        return (
            f"the labels of {visits.name} show no order. If they are visits, make the column an "
            "ordered categorical"
        )
    if not fit.outcome.ordered:
        return "a nominal response is no number to put in a model of staying"
    return None


def _predictors_of_staying(fit: Fit, exposure: Variable, leavers: int) -> Iterator[Array]:
    """The sets to try, the richer first.

    Those who do badly may leave in one arm and stay in the other. That biases a contrast the most.
    """
    assert fit.occasions is not None
    last = fit.level[:, None]
    design = fit.variables.design
    sets = [[last, design]]
    if not fit.occasions.determine(exposure.values):
        arms = shapes.line(exposure).columns()
        sets = [[last, arms * last, design], [last, arms * last, arms]]
    for columns in map(np.hstack, sets):
        slopes = np.count_nonzero(np.ptp(columns, axis=0))
        if leavers >= LEAVERS_PER_SLOPE * slopes:
            yield columns
    yield last
