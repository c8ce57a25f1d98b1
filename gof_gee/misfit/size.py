"""The size of a misfit: the root mean square of (true mean - fitted mean) / sd.

A wide, fixed set of columns is added to the model by one scoring step, and the size of that step
is measured. Each cluster contributes to the step. Products of different clusters' contributions
are free of noise, so the sum of those estimates the true step's square.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, inverse
from gof_gee.core.flips import MOST_BLOCKS
from gof_gee.engine.analysis import Analysis
from gof_gee.fit.snapshot import Fit
from gof_gee.fit.soundness import lacks_intercept
from gof_gee.misfit.step import step_to
from gof_gee.variables import shapes
from gof_gee.variables.levels import Variable

_Z, _Z_BEYOND_DOUBT = 1.96, 3.0
_EXTREME = 0.1  # of the median SD
_MOST_COLUMNS, _FEWEST_COLUMNS, _MOST_NUMBERS = 120, 14, 4_000_000
_ROWS_PER_COLUMN, _CLUSTERS_PER_COLUMN = 8, 4
_MOST_LEVELS, _MOST_GROUPS, _MOST_VARIABLES = 12, 6, 40


def misfit(analysis: Analysis) -> pd.Series:
    """The estimate, and a 95% interval whose upper limit adds the error of the coefficients."""
    fit, stepping = analysis.source, analysis.exchangeable
    size, low, high = _of_step(fit, stepping, _columns(fit), _Z)
    # The noise between clusters can drown a curve in time, which is measured within them. As that
    # is a second look at the data, it counts only where it is beyond doubt.
    in_time, least, _ = _of_step(fit, stepping, _curves_in_time(fit), _Z_BEYOND_DOUBT)
    if least > 0:
        size, low, high = max(size, in_time), max(low, least), max(high, in_time)
    bounds = np.sqrt(np.maximum([size, low, max(high, 0) + _coefficient_error(fit)], 0))
    return pd.Series(bounds, ["estimate", "lower", "upper"], name="misfit")


def has_extreme_means(fit: Fit) -> bool:
    """Whether some rows have SDs so small that one scoring step understates their misfit."""
    sd = fit.response_sd
    return bool(np.ptp(fit.slope) > 0 and sd.min() < _EXTREME * np.median(sd))


def at_least(size: pd.Series, fit: Fit, better: Fit, statistic: float, df: int) -> pd.Series:
    """`size`, raised to the distance to a better model that has this score statistic."""
    distance = np.linalg.norm((better.mean - fit.mean) * _per_sd(fit))
    distance *= np.sqrt(max(1 - df / statistic, 0))  # the rest is noise
    return np.maximum(size, [distance, 0, distance * (1 + _Z / np.sqrt(statistic))])


def _line(variable: Variable) -> Array:
    if variable.kind == "label":
        return shapes.later_levels(variable.values, variable.distinct)
    return (variable.values - variable.values.mean())[:, None]


def _curve(variable: Variable, df: int) -> Array:
    knots = shapes.spline_knots(variable.distinct, min(df, len(variable.distinct) - 1))
    return shapes.spline_of(variable, knots)


def _width(variable: Variable) -> int:
    return len(variable.distinct) - 1 if variable.kind == "label" else 1


def _dictionary(fit: Fit) -> Iterator[Array]:
    """Sets of columns, the likeliest kinds of misfit first."""
    forms = [each.form for each in fit.variables.covariates][:_MOST_VARIABLES]
    numbers = [each for each in forms if each.kind != "label" and len(each.distinct) > 2]
    groups = [v for v in forms if len(v.distinct) <= (_MOST_GROUPS if v.kind == "label" else 2)]
    if lacks_intercept(fit):
        yield np.ones((fit.n_observations, 1))
    for each in numbers:
        if len(each.distinct) <= _MOST_LEVELS:
            yield shapes.later_levels(each.values, each.distinct)
            continue
        yield _curve(each, 5)
        if log := each.logarithm(8):
            yield log(each.values)[:, None]
    if fit.outcome.ordered and fit.risk_score.std() > 0:
        predictor = Variable("predictor", np.round(fit.risk_score / fit.risk_score.std(), 7))
        if len(predictor.distinct) > 4:
            yield _curve(predictor, 4)
    if np.ptp(fit.offset) > 0:
        yield fit.offset[:: fit.thresholds, None]
    if fit.is_ordinal and fit.thresholds > 1:
        for each in (each for each in forms if _width(each) <= _MOST_LEVELS):
            yield np.kron(_line(each), np.eye(fit.thresholds)[:, 1:])
    for one, other in combinations(forms, 2):
        if _width(one) * _width(other) <= _MOST_COLUMNS:
            yield shapes.product(_line(one), _line(other))
    for each in numbers:
        yield from (shapes.product(_curve(each, 3), _line(group)) for group in groups)
    time = None if fit.occasions is None else fit.occasions.variable
    in_model = time is None or any(map(time.orders_like, fit.design.variables.values()))
    if time is not None and not in_model and _width(time) <= _MOST_COLUMNS:
        yield _in_time(time)


def _columns(fit: Fit) -> Array:
    """As many of the sets as the data, and memory, can carry."""
    rows, chosen = len(fit.basis), [np.zeros((len(fit.basis), 0))]
    room = min(_MOST_COLUMNS, fit.n_observations // _ROWS_PER_COLUMN)
    room, between = (
        min(room, max(_MOST_NUMBERS // rows, _FEWEST_COLUMNS)),
        fit.n_clusters // _CLUSTERS_PER_COLUMN,
    )
    for columns in _dictionary(fit):
        short = len(columns) == fit.n_observations
        constant = short and fit.observations.is_constant(columns.sum(axis=1))
        columns = fit.outcome.added(columns) if short else columns
        width = columns.shape[1]
        if width <= room and (width <= between or not constant):
            chosen.append(columns)
            room, between = room - width, between - (width if constant else 0)
        if not room:
            break
    return np.hstack(chosen)


def _curves_in_time(fit: Fit) -> Array:
    time = None if fit.occasions is None else fit.occasions.variable
    if time is None or len(time.distinct) < 3 or _width(time) > _MOST_LEVELS:
        return np.zeros((len(fit.basis), 0))
    return fit.outcome.added(_in_time(time))


def _in_time(time: Variable) -> Array:
    few = time.kind == "label" or len(time.distinct) <= _MOST_LEVELS
    return shapes.later_levels(time.values, time.distinct) if few else _curve(time, 4)


def _of_step(fit: Fit, stepping: Analysis, columns: Array, z: float) -> tuple[float, float, float]:
    """The squared size, with its limits. What the user's own coefficients would absorb is none."""
    step = step_to(stepping.fit, columns)
    if step is None:
        return 0.0, 0.0, 0.0
    absorbed = fit.inverse_information @ (fit.solved_jacobian.T @ fit.weigh(step.jacobian))
    moved = (step.jacobian - fit.jacobian @ absorbed) @ step.white
    moved *= _per_sd(fit)[:, None]
    values, vectors = np.linalg.eigh(moved.T @ moved)
    root = vectors * np.sqrt(np.maximum(values, 0))
    residuals, to_root = stepping.flipped, step.white @ root
    observed = residuals.joined(step.solved) @ to_root
    fitted = residuals.grouped(step.solved, stepping.fit.weigh(step.moved)) @ to_root
    return _square(observed, fitted, step.total @ root, z)


def _per_sd(fit: Fit) -> Array:
    """Times a change of the means, a vector whose length is its root mean square in SDs."""
    weight = np.ones(len(fit.mean)) if fit.kind.sampling is None else fit.kind.sampling
    return np.sqrt(weight / weight.sum() / fit.pearson_scale) / fit.response_sd


def _coefficient_error(fit: Fit) -> float:
    """The mean square by which the fitted means of a true model would be off."""
    scaled = fit.jacobian * _per_sd(fit)[:, None]
    scores = fit.clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)
    steps = scores @ inverse(fit.information).T
    return float(np.trace(scaled.T @ scaled @ (steps.T @ steps)))


def _square(observed: Array, fitted: Array, total: Array, z: float) -> tuple[float, float, float]:
    """The estimate of the squared size, and the values that a test at `z` would accept.

    With ``u_i`` cluster i's contribution to the step (`observed`) and ``t`` their sum (`total`),
    the estimate is ``|t|^2 - sum |u_i|^2``, the sum of the products of different clusters. That
    leaves out each cluster's own share of the signal (`fitted`), so it is divided by the share
    that is `kept`. Its variance at a true size ``s`` is ``idle + rate * s``: the first is that of
    a degenerate U-statistic, the second that of the noise along the step. The limits solve
    ``(estimate - s)^2 = z^2 (idle + rate * s)``.
    """
    whole = max(total @ total, 1e-300)
    kept = max(1 - (fitted**2).sum() / whole, 0.25)
    noise = observed - fitted
    if len(noise) < MOST_BLOCKS:
        noise = noise / np.sqrt(kept)
    size = (whole - (observed**2).sum()) / kept
    spread = noise.T @ noise
    idle = 2 * max((spread**2).sum() - ((noise**2).sum(axis=1) ** 2).sum(), 0) / kept**2
    rate = 4 * total @ spread @ total / whole
    centre, middle = max(size, 0), z**2 * rate / 2
    reach = np.sqrt(middle**2 + z**2 * (rate * centre + idle))
    return size, centre + middle - reach, centre + middle + reach
