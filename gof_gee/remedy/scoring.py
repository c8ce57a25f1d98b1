"""The gain from a new design or link after full Fisher scoring, with the correlation held.

One step is exact for a linear model. Under another link it misjudges a large change.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gof_gee._arrays import Array, inverse
from gof_gee.fit.snapshot import Fit

_MOST_STEPS = 25
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # Gauss's two points


def solved_at(fit: Fit, mean: Array, values: Array) -> Array:
    """V^-1 `values`, for the variances at `mean`."""
    sd = np.sqrt(fit.family.variance(mean))[:, None]
    return fit.working.correlation.solve(values / sd) / sd


def scored(fit: Fit, design: Array, link: Any, start: Array) -> Array | None:
    """The means that solve the estimating equations, or None if they do not settle."""
    weight = fit.weigh(link.inverse_deriv(start) ** 2 / fit.family.variance(link.inverse(start)))
    nearest = inverse((design.T * weight) @ design) @ ((weight * (start - fit.offset)) @ design)
    predictor = design @ nearest + fit.offset
    for _ in range(_MOST_STEPS):
        mean, jacobian = link.inverse(predictor), design * link.inverse_deriv(predictor)[:, None]
        solved = solved_at(fit, mean, jacobian)
        step = design @ (
            inverse(solved.T @ fit.weigh(jacobian)) @ (fit.weigh(fit.response - mean) @ solved)
        )
        settled = not np.abs(step).max() > 0.02 * predictor.std()
        shares = (
            share for share in 0.5 ** np.arange(6) if _is_valid(fit, link, predictor + share * step)
        )
        if (share := next(shares, None)) is None:
            return None
        predictor = predictor + share * step
        if settled:
            return np.asarray(link.inverse(predictor))
    return None


def _is_valid(fit: Fit, link: Any, predictor: Array) -> bool:
    mean = link.inverse(predictor)
    return bool(np.isfinite(mean).all() and (fit.kind.law.is_power(0) or mean.min() > 0))


def gain_to(fit: Fit, mean: Array) -> float:
    """Twice the rise in quasi-likelihood along the straight path from the fit's means."""
    moved, residual = mean - fit.mean, fit.response - fit.mean
    rises = (
        fit.weigh(residual - at * moved) @ solved_at(fit, fit.mean + at * moved, moved[:, None])
        for at in _NODES
    )
    return float(np.sum([*rises]))
