"""The estimating equations ``D' V^-1 W (y - mu) = 0``, and their one solver: Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array, by_row, inverse, weighted_products
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.structures import Structure
from gof_gee.gee.variance import VarianceLaw

TOLERANCE = 1e-8  # of a step, in standard errors
MOST_STEPS = 100
_MOST_HALVINGS = 12


@dataclass(frozen=True)
class Solutions:
    """One column of `predictors`, and one entry of the rest, for each response."""

    predictors: Array
    dependence: Array
    converged: Array
    steps: int


@dataclass(frozen=True, eq=False)
class Equations:
    """`basis` has orthogonal columns of mean square 1. `instruments` stand in for V^-1 D."""

    basis: Array
    family: Any
    structure: Structure
    weights: Array | None = None
    outcome: Outcome = field(default_factory=Outcome)
    ddof: float | None = None
    update_dependence: bool = True
    instruments: Array | None = None

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * by_row(self.weights, values)

    @cached_property
    def _law(self) -> VarianceLaw:
        return VarianceLaw.of(self.family)

    def _is_valid(self, predictor: Array, mean: Array) -> Array:
        """For each column, whether all means lie in the family's range."""
        low, high = mean.min(axis=0), mean.max(axis=0)
        valid = np.isfinite(low) & np.isfinite(high)
        if self._law.form != "own" and not self._law.is_power(0):
            valid &= low >= 0
        if self._law.form == "binomial":
            valid &= high <= 1
        if self.structure.multinomial:
            valid &= self.outcome.is_possible(predictor)
        return valid

    def nearest(self, predictor: Array, offset: Array, response: Array) -> Array:
        """The model's predictor that is nearest to another, or a flat one if that is not valid."""
        link, basis = self.family.link, self.basis
        with np.errstate(all="ignore"):
            variance = self.family.variance(link.inverse(predictor))
            weight = self._weigh(link.inverse_deriv(predictor) ** 2 / variance)
            target = (weight * (predictor - offset)) @ basis
            near = basis @ (inverse(weighted_products(basis, weight, basis)) @ target) + offset
            if self._is_valid(near[:, None], self.outcome.mean(link, near[:, None]))[0]:
                return near
            level = self.outcome.flat_means(response)
            return basis @ ((link(level) - offset.mean()) @ basis) / len(basis) + offset

    def start(self, response: Array, offset: Array) -> Array:
        """A rough first predictor, from the response alone."""
        with np.errstate(all="ignore"):
            predictor = self.family.link(self.outcome.starting_means(response))
            return self.nearest(predictor, offset, response)

    def solve(
        self,
        responses: Array,
        predictor: Array,
        dependence: Array,
        *,
        warm: bool = True,
        most_steps: int = MOST_STEPS,
        tolerance: float = TOLERANCE,
    ) -> Solutions:
        """Solve for each column of `responses`, from one predictor and dependence.

        Unless `warm`, the start is far off: the first steps then leave the dependence alone. A
        step that leaves the valid range of the means or of the correlation is halved.
        """
        structure, link, outcome = self.structure, self.family.link, self.outcome
        count = responses.shape[1]
        ddof = self.basis.shape[1] if self.ddof is None else self.ddof
        predictors = np.repeat(predictor[:, None], count, axis=1)
        dependences = np.repeat(dependence, count, axis=0)
        converged, active = np.zeros(count, dtype=bool), np.arange(count)
        alone = outcome.rows if structure.multinomial else 1  # rows that hold no pair to correlate
        updating = self.update_dependence and structure.n_params > 0
        updating = updating and structure.clusters.largest > alone
        first_update = 2 if updating and not warm else 0
        response, current, step = responses, predictors.copy(), -1
        with np.errstate(all="ignore"):
            mean = outcome.mean(link, current)
            # A fit of the user's may have means out of range already, and can still be refitted.
            guarded = bool(self._is_valid(current, mean).all())
            for step in range(most_steps):
                sd = np.sqrt(self.family.variance(mean))
                residual = (response - mean) / sd
                drift = np.zeros(len(active))
                if updating and step >= first_update:
                    before = dependences[active]
                    wanted = structure.estimate(before, response, mean, residual, ddof)
                    drift = np.nan_to_num(np.abs(wanted - before)).reshape(len(active), -1).max(1)
                    dependences[active] = self._valid_dependence(before, wanted)
                change, score = self._step(current, mean, sd, residual, dependences[active])
                size = np.abs((change * score).sum(axis=1)) / (residual**2).mean(axis=0)
                current, mean, valid = self._moved(current, self.basis @ change.T, guarded)
                done = (size < tolerance**2) & (drift < 10 * tolerance) & (step >= first_update)
                converged[active[done]] = True
                going = ~done & np.isfinite(size) & valid
                if not going.all():
                    predictors[:, active] = current
                    active = active[going]
                    response, current, mean = (a[:, going] for a in (response, current, mean))
                if not len(active):
                    break
        predictors[:, active] = current
        return Solutions(predictors, dependences, converged, step + 1)

    def _step(
        self, predictor: Array, mean: Array, sd: Array, residual: Array, dependence: Array
    ) -> tuple[Array, Array]:
        """The scoring step and the score, with a row for each response."""
        slope = self.family.link.inverse_deriv(predictor)
        jacobian = self.outcome.derivative(slope, mean, self.basis[:, None, :])
        jacobian /= sd[:, :, None]
        if self.instruments is None:
            solved = self.structure.correlation(dependence, mean).solve(jacobian)
        else:
            solved = self.instruments[:, None, :] * sd[:, :, None]
        solved = solved.transpose(1, 2, 0)
        information = solved @ self._weigh(jacobian).transpose(1, 0, 2)
        score = solved @ self._weigh(residual).T[:, :, None]
        if self.weights is not None and not self.weights.all():
            # A coefficient that rests only on rows of weight 0 stays where it is.
            change = np.linalg.pinv(np.nan_to_num(information), 1e-11) @ score
        else:
            change = inverse(information) @ score
        return change[:, :, 0], score[:, :, 0]

    def _moved(self, predictor: Array, step: Array, guarded: bool) -> tuple[Array, Array, Array]:
        """The predictors and means after a step, and for which a valid one was found."""
        for _ in range(_MOST_HALVINGS):
            moved = predictor + step
            mean = self.outcome.mean(self.family.link, moved)
            valid = self._is_valid(moved, mean) if guarded else np.ones(step.shape[1], dtype=bool)
            if valid.all():
                break
            step = step * np.where(valid, 1.0, 0.5)
        return moved, mean, valid

    def _valid_dependence(self, before: Array, wanted: Array) -> Array:
        for _ in range(_MOST_HALVINGS):
            valid = self.structure.is_valid(wanted) | ~self.structure.is_valid(before)
            if valid.all():
                return wanted
            wanted = np.where(by_row(valid, wanted), wanted, (before + wanted) / 2)
        return np.where(by_row(valid, wanted), wanted, before)
