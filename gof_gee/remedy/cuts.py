"""Where a step in a variable most likely lies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy.parts import roundest
from gof_gee.variables.levels import Variable

_EDGE = 0.1  # the share of the rows that a cut leaves on each side, at least
_FEWEST_MARKS = 4
_LEFT = 0.2**2  # of the squared misfit: a step that leaves no more is well placed
_MARGIN = 0.1  # a ramp must be this much likelier to be well placed than the sharp step
_CLEAR = 10  # the chi-square below which there may be no step to place
_GRID = 40  # possible ends of a ramp, at most


@dataclass(frozen=True, eq=False)
class _Cuts:
    """The evidence for a cut above each of a variable's distinct values but the last."""

    likelihood: Array
    usable: Array
    weight: Array  # of the rows at each value
    misfit: Array  # the weighted sum of squares that the model lacks of a unit step
    statistic: float  # the best cut's chi-square


def likeliest_step(fit: Fit, variable: Variable, residual: Array) -> tuple[float, float] | None:
    """Where the step begins and ends. None if no cut adds anything to the model.

    A sharp step lies at the median of the cut's posterior, if half of all thresholds are round
    numbers. It gets each misplaced row wholly wrong, so where the data cannot tell neighbouring
    cuts apart, a steep ramp across them is nearer the truth. `residual` is the fit's solved one.
    """
    cuts, values = _cuts(fit, variable, residual), variable.distinct
    if not cuts.usable.any():
        return None
    first, last = np.flatnonzero(cuts.usable)[[0, -1]]
    marks = _round_numbers(values[first], values[last + 1])
    # A value that is itself a round number may belong to either side.
    at = np.concatenate([np.searchsorted(values, marks, side) for side in ("left", "right")]) - 1
    at = at[at >= 0]
    prior = cuts.usable / cuts.usable.sum()
    prior += np.bincount(at, minlength=len(prior)) / max(len(at), 1)
    posterior = cuts.likelihood * prior / (cuts.likelihood @ prior)
    low, middle, high = np.searchsorted(np.cumsum(posterior), [0.4, 0.5, 0.6])
    if middle in at:
        low = high = middle
    cut = roundest(values[low], values[high + 1])
    return _ramp(cuts, posterior, values, cut) or (cut, cut)


def _ramp(cuts: _Cuts, posterior: Array, values: Array, cut: float) -> tuple[float, float] | None:
    """The ends of the ramp that is likeliest to be well placed, if that clearly beats `cut`."""
    if cuts.statistic < _CLEAR:
        return None
    below, at = np.cumsum(cuts.weight), np.searchsorted(values, cut, "right") - 1
    allowed = _LEFT * cuts.misfit[at]
    sharp = posterior @ (np.abs(below[:-1] - below[at]) <= allowed)
    if sharp > 1 - _MARGIN:
        return None
    # A ramp over the weight w leaves w / 12 at best, so none that is of use reaches further.
    first, last = np.searchsorted(below[:-1], below[at] + np.array([-6, 6]) * allowed)
    if last - first < 3:
        return None
    near, weight = values[first : last + 1], cuts.weight[first : last + 1]
    ends, best, found = _round_grid(near[0], near[-1]), sharp + _MARGIN, None
    for place, low in enumerate(ends[:-1]):
        highs = ends[place + 1 :]
        risen = np.clip((near - low) / (highs[:, None] - low), 0, 1)
        left = np.cumsum(weight * (2 * risen - 1), axis=1)[:, :-1]
        left += ((1 - risen) ** 2 @ weight)[:, None]
        # The chance that it is well placed, blurred as `allowed` is itself an estimate.
        chance = np.clip(0.5 + 5 * (1 - left / allowed), 0, 1) @ posterior[first:last]
        if chance.max() > best:
            best, found = chance.max(), (float(low), float(highs[chance.argmax()]))
    return found


def _round_grid(low: float, high: float) -> Array:
    """Multiples of 1, 2 or 5 times a power of ten."""
    digits = -int(np.floor(np.log10((high - low) / _GRID)))
    unit = next(u for u in np.array([1, 2, 5, 10]) * 10.0**-digits if high - low <= _GRID * u)
    multiples = np.arange(np.ceil(low / unit), np.floor(high / unit) + 1) * unit
    return np.unique([round(float(each), digits) + 0.0 for each in multiples])


def _round_numbers(low: float, high: float) -> Array:
    """A few multiples of 1 or 5 times a power of ten, from `low` up to but not including `high`."""
    power = 10.0 ** np.floor(np.log10(high - low))
    unit = next(u for u in power * np.array([1, 0.5, 0.1]) if high - low >= _FEWEST_MARKS * u)
    marks = np.arange(np.ceil(low / unit), np.ceil(high / unit)) * unit
    return marks[(low <= marks) & (marks < high)]


def _cuts(fit: Fit, variable: Variable, residual: Array) -> _Cuts:
    """From each cut's score test."""
    codes, weight = fit.stack(variable.codes), fit.weigh((fit.slope / fit.sd) ** 2)

    def below(values: Array) -> Array:
        return np.cumsum(np.bincount(codes, values, len(variable.distinct)))[:-1]

    shared = np.column_stack([below(weight * each) for each in fit.basis.T])
    explained = shared @ np.linalg.pinv((fit.basis.T * weight) @ fit.basis)
    variance = below(weight) - np.einsum("cp,cp->c", explained, shared)
    share = below(np.ones(len(codes))) / len(codes)
    usable = (np.abs(share - 0.5) <= 0.5 - _EDGE) & (variance > 1e-8 * weight.sum())
    score = np.where(usable, below(residual) ** 2 / np.where(usable, variance, 1), 0)
    best = int(score.argmax())
    # The variances assume independence. The clusters' spread about the step sets their unit.
    left = (codes <= best) - fit.basis @ explained[best]
    noise = (residual - weight * left * (residual @ left) / variance[best]) * left
    unit = max((fit.clusters.sum(noise) ** 2).sum() / variance[best], 1e-300)
    likelihood = usable * np.exp((score - score[best]) / (2 * unit))
    return _Cuts(
        likelihood, usable, np.bincount(codes, weight), variance, float(score[best] / unit)
    )
