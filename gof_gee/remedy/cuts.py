"""Where a step in a variable most likely lies."""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy.parts import roundest
from gof_gee.variables.levels import Variable

_EDGE = 0.1  # the share of the rows that a cut leaves on each side, at least
_FEWEST_MARKS = 4


def likeliest_cut(fit: Fit, variable: Variable, residual: Array) -> float | None:
    """The median of the cut's posterior, if half of all thresholds are round numbers.

    `residual` is the fit's solved residual. None if no cut adds anything to the model.
    """
    likelihood, usable = _likelihood(fit, variable, residual)
    if not usable.any():
        return None
    values = variable.distinct
    first, last = np.flatnonzero(usable)[[0, -1]]
    marks = _round_numbers(values[first], values[last + 1])
    # A value that is itself a round number may belong to either side.
    at = np.concatenate([np.searchsorted(values, marks, side) for side in ("left", "right")]) - 1
    at = at[at >= 0]
    prior = usable / usable.sum() + np.bincount(at, minlength=len(usable)) / max(len(at), 1)
    posterior = np.cumsum(likelihood * prior)
    low, middle, high = np.searchsorted(posterior, posterior[-1] * np.array([0.4, 0.5, 0.6]))
    if middle in at:
        low = high = middle
    return roundest(values[low], values[high + 1])


def _round_numbers(low: float, high: float) -> Array:
    """A few multiples of 1 or 5 times a power of ten, from `low` up to but not including `high`."""
    power = 10.0 ** np.floor(np.log10(high - low))
    unit = next(u for u in power * np.array([1, 0.5, 0.1]) if high - low >= _FEWEST_MARKS * u)
    marks = np.arange(np.ceil(low / unit), np.ceil(high / unit)) * unit
    return marks[(low <= marks) & (marks < high)]


def _likelihood(fit: Fit, variable: Variable, residual: Array) -> tuple[Array, Array]:
    """For a cut above each distinct value but the last, from its score test; and which count."""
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
    # The variances are those under independence. The clusters' own spread sets their unit.
    left = (codes <= best) - fit.basis @ explained[best]
    unit = max((fit.clusters.sum(residual * left) ** 2).sum() / variance[best], 1e-300)
    return usable * np.exp((score - score[best]) / (2 * unit)), usable
