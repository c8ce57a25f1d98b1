"""The size of a misfit: the root mean square of (true mean - fitted mean) / sd.

A wide, fixed set of columns is added to the model by one scoring step, and the size of that step
is measured. Each cluster contributes to the step. Products of different clusters' contributions
are free of noise, so the sum of those estimates the true step's square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, inverse
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.flips import MOST_BLOCKS
from gof_gee.report.misfit_columns import curves_in_time, likely_misfits

_Z, _Z_BEYOND_DOUBT = 1.96, 3.0
_EXTREME = 0.1  # of the median SD


@dataclass(frozen=True, eq=False)
class Step:
    """New columns, less what the model holds of them, made orthonormal in the fit's metric."""

    jacobian: Array  # the change of the mean along each column
    solved: Array  # V^-1 times that
    white: Array  # from the columns to the orthonormal directions
    total: Array  # the score in those directions, and so also the step

    @property
    def moved(self) -> Array:
        """The change of the means."""
        return self.jacobian @ (self.white @ self.total)


def step_to(fit: Fit, columns: Array) -> Step | None:
    """None if the model spans the columns."""
    if not columns.size:
        return None
    pull = fit.through_link(fit.weigh(fit.solved_jacobian))
    inside = fit.inverse_information @ (pull.T @ columns)
    left = columns - fit.basis @ inside
    solved, jacobian = fit.solve_derivative(left), fit.through_link(left)
    gram = solved.T @ fit.weigh(jacobian)
    gram = (gram + gram.T) / 2
    whole = np.diag(gram) + np.abs(np.einsum("pk,pk->k", inside, fit.information @ inside))
    norms = np.sqrt(np.where(np.diag(gram) > 1e-18 * whole, np.diag(gram), np.inf))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
    if not len(values):
        return None
    white = vectors / np.sqrt(values) / norms[:, None]
    return Step(jacobian, solved, white, fit.weigh(fit.residual) @ solved @ white)


def misfit(analysis: Analysis) -> pd.Series:
    """The estimate, and a 95% interval whose upper limit adds the error of the coefficients."""
    fit, stepping = analysis.source, analysis.exchangeable
    size, low, high = _of_step(fit, stepping, likely_misfits(fit), _Z)
    # The noise between clusters can drown a curve in time, which is measured within them. As that
    # is a second look at the data, it counts only where it is beyond doubt.
    in_time, least, _ = _of_step(fit, stepping, curves_in_time(fit), _Z_BEYOND_DOUBT)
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
