"""Standardized contrasts: set a variable in every row, average the fitted means, and compare.

For an exposure a, other variables x, and the weights w of `population`, the standardized mean at
a value v, and its gradient by the coefficients b, are::

    m(v) = sum_j w_j mu(a = v, x_j) / sum_j w_j
    dm(v)/db = sum_j w_j D(a = v, x_j) / sum_j w_j

D is the derivative of the mean. With `by`, the sums run over one group's rows. The contrast of v
against the reference value v0, and its gradient g, are::

    c = h(m(v)) - h(m(v0))
    g = h'(m(v)) dm(v)/db - h'(m(v0)) dm(v0)/db

where h is the identity for a difference, the log for a ratio, and the logit for an odds ratio.

The variance is by the delta method, ``g' Cov(b) g``, with the covariates held as observed.
`inference.sandwich.uncertainty` works it out from g. By default it has Kauermann and Carroll's
correction, and goes with a t distribution on Bell and McCaffrey's df::

    Var(c) = sum_i u_i^2,    u_i = g' B^-1 D_i' V_i^-1 W_i (I - H_i)^(-1/2) r_i

Here ``B = D' V^-1 W D``, and H_i is cluster i's block of the hat matrix.

References
----------
Lane and Nelder (1982). *Biometrics* 38, 613-621.
Kauermann and Carroll (2001). *Journal of the American Statistical Association* 96, 1387-1396.
Bell and McCaffrey (2002). *Survey Methodology* 28, 169-181.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, Matrix, indicators
from gof_gee._errors import GofError, a_few
from gof_gee._kinds import Scale
from gof_gee.effects.comparison import Comparison
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.design import Setting

Columns = Callable[[Setting], tuple[Array, Array]]  # the basis and the offset at a setting


class OutOfRangeError(GofError):
    """A mean that does not exist, or that has no logarithm or no odds."""


@dataclass(frozen=True)
class Contrasts:
    """On the scale of the logarithm, for a ratio. The order is by value, group and quantity."""

    estimate: Array
    gradient: Array  # by the coefficients of the fit's basis


def own_columns(fit: Fit) -> Columns:
    """The basis and the offset of the user's own model, at any setting of a variable."""
    fitted = fit.stacked_design

    def columns(setting: Setting) -> tuple[Array, Array]:
        change = fit.outcome.design(setting.design) - fitted
        # The part of the parameters that a constraint sets is held in the offset, which so moves.
        constrained = 0 if fit.fixed_params is None else change @ fit.fixed_params
        return fit.basis + change @ fit.to_params, fit.offset + constrained

    return columns


def population(fit: Fit) -> Array:
    """How many people each observation stands for."""
    weight = np.ones(len(fit.response))
    if fit.kind.sampling is not None:
        weight = weight * fit.kind.sampling
    if fit.kind.trials is not None:
        weight = weight * fit.kind.trials
    return fit.unstack(weight)


def require_estimable(fit: Fit, comparison: Comparison) -> None:
    """With redundant columns, a contrast is defined only if it lies in the design's row space."""
    if fit.rank == len(fit.param_names) or fit.fixed_params is not None:
        return
    name = comparison.variable.name
    design = fit.stacked_design
    # X^- X, for a generalized inverse X^-. It leaves a row unchanged only if the rows of X span it.
    projection = fit.to_params @ (fit.basis.T @ design) / len(design)
    tolerance = 1e-6 * np.abs(design).max(axis=0) + 1e-9  # in each column's own units
    for value in comparison.values:
        rows = fit.outcome.design(fit.design.at(name, value).design)
        if (np.abs(rows @ projection - rows) > tolerance).any():
            raise GofError(
                f"The effect of {name!r} cannot be estimated: the design has redundant columns, or "
                "no rows for some combination of levels. Drop a term that overlaps with it."
            )


def contrasts(
    user: Fit, comparison: Comparison, model: Fit, columns: Columns, weight: Array
) -> Contrasts:
    """c and g of `model`, over the rows of the `user`'s fit with the given weights."""
    averaging = _averaging(comparison, weight)
    coefficients = solver.coefficients(model)
    levels = []
    gradients = []
    for value in comparison.values:
        basis, offset = columns(user.design.at(comparison.variable.name, value))
        predictor = basis @ coefficients + offset
        means, gradient = _standardized_means(model, averaging, basis, predictor)
        level, derivative = _on_scale(means, comparison.scale)
        levels.append(level)
        gradients.append(gradient * derivative[:, None])  # the chain rule
    return Contrasts(
        np.concatenate([each - levels[0] for each in levels[1:]]),
        np.concatenate([each - gradients[0] for each in gradients[1:]]),
    )


def as_fitted(fit: Fit, comparison: Comparison) -> Contrasts:
    """Under the fit's own model."""
    return contrasts(fit, comparison, fit, own_columns(fit), population(fit))


def _averaging(comparison: Comparison, weight: Array) -> Matrix:
    """The sparse matrix, groups by observations, that takes each group's weighted mean."""
    by = comparison.by
    group = np.zeros(len(weight), dtype=np.intp) if by is None else by.codes
    totals = np.bincount(group, weight)
    if by is not None and not totals.all():
        empty = a_few(map(by.describe, by.distinct[totals == 0]))
        raise OutOfRangeError(
            f"Every row has a weight of 0 where {by.name} is {empty}, so that group has no mean. "
            "Drop its rows and fit again, or merge it with another group."
        )
    return indicators(group, len(totals), weight / totals[group]).T.tocsr()


def _standardized_means(
    model: Fit, averaging: Matrix, basis: Array, predictor: Array
) -> tuple[Array, Array]:
    """m(v) and dm(v)/db, with a row for each group and quantity."""
    outcome = model.outcome
    link = model.family.link
    n_groups, n_observations = averaging.shape
    mean = outcome.mean(link, predictor)
    jacobian = outcome.derivative(link.inverse_deriv(predictor), mean, basis)

    # The quantities are linear in an observation's rows, so the rows can be averaged first.
    to_quantities, constant = outcome.to_quantities()
    means = (averaging @ model.by_observation(mean)) @ to_quantities + constant
    averaged = averaging @ jacobian.reshape(n_observations, -1)
    averaged = averaged.reshape(n_groups, outcome.rows, -1)
    # g: groups, r: rows of an observation, p: coefficients, q: quantities
    gradient = np.einsum("grp,rq->gqp", averaged, to_quantities)
    return means.ravel(), gradient.reshape(means.size, -1)


def _on_scale(means: Array, scale: Scale) -> tuple[Array, Array]:
    """h(m) and h'(m): the means on the scale on which they are subtracted, and its slope."""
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
