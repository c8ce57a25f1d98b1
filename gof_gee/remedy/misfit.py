"""The size of a misfit: the root mean square of (true mean - fitted mean) / sd.

A wide, fixed set of columns is added to the model by one scoring step, and the size of that step
is measured. Each cluster contributes to the step. Products of different clusters' contributions
are free of noise, so the sum of those estimates the true step's square.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, combinations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, inverse, pieces
from gof_gee.checks.proportional_odds import slopes_by_threshold
from gof_gee.core.flips import MOST_BLOCKS
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy import parts
from gof_gee.remedy.model import NewTerm
from gof_gee.remedy.rating import Rated, Rater
from gof_gee.remedy.step import Step
from gof_gee.variables.levels import Variable

_Z, _Z_SEARCHED = 1.96, 3.0
_EXTREME = 0.1  # of the median SD
_MOST_COLUMNS, _MOST_NUMBERS = 120, 6_000_000
_ROWS_PER_COLUMN, _CLUSTERS_PER_COLUMN = 8, 4


def _dictionary(rater: Rater) -> Iterator[Array]:
    """Sets of columns, the likeliest kinds of misfit first."""
    fit, known = rater.fit, rater.candidates
    curves = {}
    for each in known.numbers:
        variable = each.form
        if len(variable.distinct) < 7 or known.can_be_factor(variable):
            yield rater.columns(parts.factor(variable, fit.variables).parts)
        else:
            yield parts.spline(variable, 5).parts[0].build()
            if log := variable.logarithm(8):
                yield log(variable.values)[:, None]
        curves[each.code] = parts.spline(variable, min(len(variable.distinct) - 1, 3)).parts[0]
    predictor = Variable("predictor", np.round(fit.risk_score / fit.risk_score.std(), 7))
    if np.isfinite(predictor.values).all() and len(predictor.distinct) > 4:
        yield parts.spline(predictor, 4).parts[0].build()
    if np.ptp(fit.offset) > 0:
        yield fit.offset[:: fit.thresholds, None]
    if fit.thresholds > 1:
        yield from (columns for _, columns in slopes_by_threshold(fit))
    terms: list[NewTerm] = [(*map(known.part, pair),) for pair in combinations(known.covariates, 2)]
    terms += [(curve, known.part(group)) for curve in curves.values() for group in known.groups]
    terms += [term for change in known.with_time() for term in change.add]
    yield from (rater.columns(t) for t in terms if np.prod([p.width for p in t]) <= _MOST_COLUMNS)


def _columns(rater: Rater, first: list[Rated]) -> Array:
    """As many of the sets as the data can carry, after those of the changes that come `first`."""
    fit, chosen = rater.fit, [np.zeros((rater.fit.n_observations, 0))]
    room = min(_MOST_COLUMNS, fit.n_observations // _ROWS_PER_COLUMN, most_columns(fit))
    between = fit.n_clusters // _CLUSTERS_PER_COLUMN
    for columns in chain((rater.side_by_side(each.add) for each in first), _dictionary(rater)):
        width, short = columns.shape[1], len(columns) == fit.n_observations
        constant = width * (short and fit.observations.is_constant(columns.sum(axis=1)))
        if width <= room and constant <= between:
            chosen.append(columns)
            room, between = room - width, between - constant
        if not room:
            break
    return np.hstack([each if len(each) == len(fit.basis) else fit.stack(each) for each in chosen])


def most_columns(fit: Fit) -> int:
    """That memory allows."""
    return max(_MOST_NUMBERS // len(fit.basis), 14)


def wide_step(rater: Rater, first: list[Rated]) -> Step | None:
    return rater.step(_columns(rater, first))


def measure(fit: Fit, rater: Rater, step: Step | None) -> pd.Series:
    """`rater` holds the fit or its twin."""
    size = low = high = 0.0
    if step is not None:
        # What the user's own coefficients would absorb of the step is no misfit.
        jacobian, per_sd = step.raw_jacobian, _per_sd(fit)
        absorbed = fit.inverse_information @ (fit.solved_jacobian.T @ fit.weigh(jacobian))
        gram = np.zeros((len(step.total), len(step.total)))
        for at in pieces(len(per_sd), 10 * len(step.white)):
            moved = (jacobian[at] - fit.basis[at] @ absorbed * fit.slope[at, None]) @ step.white
            moved *= per_sd[at, None]
            gram += moved.T @ moved
        values, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(np.maximum(values, 0))
        residuals, to_root = rater.analysis.flipped, step.white @ root
        observed = residuals.joined(step.raw_solved) @ to_root
        fitted = residuals.grouped(step.raw_solved, rater.fit.weigh(step.moved)) @ to_root
        size, low, high = _square(observed, fitted, step.total @ root)
    bounds = np.sqrt(np.maximum([size, low, high + _coefficient_error(fit)], 0))
    return pd.Series(bounds, ["estimate", "lower", "upper"], name="misfit")


def at_least(size: pd.Series, fit: Fit, change: Rated, *, trusted: bool) -> pd.Series:
    """`size`, raised to that of a change after full scoring: one step misses what lies at extreme
    means. Unless the change is `trusted`, it raises only the upper limit, and only in a
    linear model the lower one."""
    assert change.moved is not None
    absorbed = fit.inverse_information @ (fit.weigh(change.moved) @ fit.solved_jacobian)
    own = np.linalg.norm((change.moved - fit.jacobian @ absorbed) * _per_sd(fit))
    own *= np.sqrt(1 - change.cost / change.gain)
    error, exact = own / np.sqrt(change.statistic), trusted and not np.ptp(fit.slope)
    lower = own - _Z_SEARCHED * error if exact else 0.0
    return np.maximum(size, [own * trusted, lower, own + _Z * error])


def has_extreme_means(fit: Fit) -> bool:
    """Whether some rows have SDs so small that they could hold a misfit that no test has seen."""
    sd = fit.response_sd
    return bool(np.ptp(fit.slope) > 0 and sd.min() < _EXTREME * np.median(sd))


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


def _square(observed: Array, fitted: Array, total: Array) -> tuple[float, float, float]:
    """The estimate of the squared size, and the values that a two-sided 5% test would accept."""
    whole = max(total @ total, 1e-300)
    # Leaving out each cluster's product with itself also leaves out its share of the signal.
    kept = max(1 - (fitted**2).sum() / whole, 0.25)
    noise = observed - fitted
    if len(noise) < MOST_BLOCKS:
        noise = noise / np.sqrt(kept)
    size = (whole - (observed**2).sum()) / kept
    spread = noise.T @ noise
    idle = 2 * max((spread**2).sum() - ((noise**2).sum(axis=1) ** 2).sum(), 0) / kept**2
    # The variance grows with the size, at the rate that the noise has along the step.
    rate = 4 * total @ spread @ total / whole
    centre, middle = max(size, 0), _Z**2 * rate / 2
    reach = np.sqrt(middle**2 + _Z**2 * (rate * centre + idle))
    return size, centre + middle - reach, centre + middle + reach
