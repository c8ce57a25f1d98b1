"""Standardized contrasts: set a variable in every row, average the fitted means, and compare.

The covariates are held fixed, and the errors come from the delta method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, indicators
from gof_gee._errors import GofError
from gof_gee._kinds import Scale
from gof_gee.effects.comparison import Comparison
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.design import Setting

Columns = Callable[[Setting], tuple[Array, Array]]  # the basis and the offset at a setting


class OutOfRangeError(GofError):
    """A mean that has no logarithm, or no odds."""


@dataclass(frozen=True)
class Contrasts:
    """On the scale of the logarithm, for a ratio. The order is by value, group and quantity."""

    estimate: Array
    gradient: Array  # by the coefficients of the fit's basis


def own_columns(fit: Fit) -> Columns:
    """Those of the user's own model."""
    fitted = fit.stacked_design

    def columns(setting: Setting) -> tuple[Array, Array]:
        change = fit.outcome.design(setting.design) - fitted
        fixed = 0 if fit.fixed_params is None else change @ fit.fixed_params
        return fit.basis + change @ fit.to_params, fit.offset + fixed

    return columns


def population(fit: Fit) -> Array:
    """How many people each observation stands for."""
    weight = np.ones(len(fit.response))
    for each in (fit.kind.sampling, fit.kind.trials):
        weight = weight if each is None else weight * each
    return fit.unstack(weight)


def require_estimable(fit: Fit, comparison: Comparison) -> None:
    """With redundant columns, a contrast is defined only if it lies in the design's row space."""
    if fit.rank == len(fit.param_names) or fit.fixed_params is not None:
        return
    stacked, name = fit.stacked_design, comparison.variable.name
    projection = fit.to_params @ (fit.basis.T @ stacked) / len(stacked)
    for value in comparison.values:
        rows = fit.outcome.design(fit.design.at(name, value).design)
        if (np.abs(rows @ projection - rows) > 1e-6 * np.abs(stacked).max(axis=0) + 1e-9).any():
            raise GofError(
                f"The effect of {name!r} cannot be estimated: the design has redundant columns, or "
                "no rows for some combination of levels. Drop a term that overlaps with it."
            )


def contrasts(
    user: Fit, comparison: Comparison, model: Fit, columns: Columns, weight: Array
) -> Contrasts:
    """Of `model`, over the rows of the `user`'s fit with the given weights."""
    by, outcome, link = comparison.by, model.outcome, model.family.link
    codes = np.zeros(len(weight), dtype=np.intp) if by is None else by.codes
    totals = np.bincount(codes, weight)
    average = indicators(codes, len(totals), weight / totals[codes]).T.tocsr()
    (matrix, constant), coefficients = outcome.to_quantities(), solver.coefficients(model)
    levels, gradients = [], []
    for value in comparison.values:
        basis, offset = columns(user.design.at(comparison.variable.name, value))
        predictor = basis @ coefficients + offset
        mean = outcome.mean(link, predictor)
        jacobian = outcome.derivative(link.inverse_deriv(predictor), mean, basis)
        means = (average @ model.by_observation(mean)) @ matrix + constant
        slopes = (average @ jacobian.reshape(len(weight), -1)).reshape(
            len(totals), outcome.rows, -1
        )
        level, derivative = _on_scale(means.ravel(), comparison.scale)
        levels.append(level)
        gradient = np.einsum("grp,rq->gqp", slopes, matrix).reshape(len(level), -1)
        gradients.append(gradient * derivative[:, None])
    return Contrasts(
        np.concatenate([each - levels[0] for each in levels[1:]]),
        np.concatenate([each - gradients[0] for each in gradients[1:]]),
    )


def _on_scale(means: Array, scale: Scale) -> tuple[Array, Array]:
    """The means on the scale on which they are subtracted, and its derivative."""
    if not np.isfinite(means).all():
        raise OutOfRangeError("The model has no finite mean at these values. Compare others.")
    if scale == "difference":
        return means, np.ones(len(means))
    if means.min() <= 0 or (scale == "odds ratio" and means.max() >= 1):
        needed = "between 0 and 1" if scale == "odds ratio" else "above 0"
        raise OutOfRangeError(
            f"The {scale} needs means {needed}, and these run from {means.min():.4g} to "
            f'{means.max():.4g}. Use scale="difference".'
        )
    if scale == "ratio":
        return np.log(means), 1 / means
    return np.log(means / (1 - means)), 1 / (means * (1 - means))
