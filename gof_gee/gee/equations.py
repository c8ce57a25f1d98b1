"""The estimating equations, and their one solver: Fisher scoring.

With D the derivative of the means mu by the coefficients, V the working covariance and W the
weights, the coefficients solve ``U = D' V^-1 W (y - mu) = 0``. Each step estimates the dependence
from the residuals, and then adds ``B^-1 U`` to the coefficients, where ``B = D' V^-1 W D``.
Steps that swing to and fro are shortened: see `_LastStep`.

The solver takes a *batch* of responses at once, such as simulated data sets. Predictors, means and
residuals then have shape (rows, batch), and the dependence has the batch as its first axis.

References
----------
Liang and Zeger (1986). *Biometrika* 73, 13-22.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array, batch_products, by_row, inverse, weighted_products
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.structures import Structure
from gof_gee.gee.variance import VarianceLaw

TOLERANCE = 1e-8  # of a step, in standard errors
MOST_STEPS = 100
_MOST_HALVINGS = 12
_MOST_GROWTH = 100  # in one step, of the largest mean beyond itself and every response
_SWING = 1.5  # a step over the distance to the root: at 2, full steps would swing for ever
_EDGE = 1e-7  # of the largest predictor: a mean so near the end of its range is stuck there
_COLD_STEPS = 2  # from a far start, before the residuals can estimate the dependence


@dataclass(frozen=True)
class Step:
    """One step for a single response: the score and dependence that gave it, and where it led."""

    score: Array
    dependence: Array  # as a batch of one
    projection: Array  # of the predictor after the step, X' eta / n


@dataclass(frozen=True)
class Solutions:
    """One column of `predictors`, and one entry of the rest, for each response."""

    predictors: Array
    dependence: Array
    converged: Array
    steps: int


@dataclass(frozen=True)
class _LastStep:
    """Of each response in a batch: the score U, the full step d, and the share a that was taken.

    Under a link that is not canonical, U can fall much faster than B says, as when a skewed cost
    lies far above its mean. The score U+ after the step shows by how much::

        overshoot = (1 - d' U+ / d' U) / a

    If that is large, the next step is divided by it, which is the secant method along d.

    References
    ----------
    Barzilai and Borwein (1988). *IMA Journal of Numerical Analysis* 8, 141-148.
    """

    score: Array
    change: Array
    share: Array

    def next_share(self, score: Array) -> Array:
        left = (self.change * score).sum(axis=1) / (self.change * self.score).sum(axis=1)
        overshoot = (1 - left) / self.share
        return np.where(overshoot > _SWING, 1 / overshoot, 1.0)

    def among(self, kept: Array) -> _LastStep:
        return _LastStep(self.score[kept], self.change[kept], self.share[kept])


@dataclass(frozen=True, eq=False)
class Equations:
    """All that defines the equations, but for the response.

    `basis` is the design, as orthogonal columns of mean square 1. `ddof` is what the moment
    estimates of the dependence take off their counts: by default, the number of coefficients.
    `instruments` stand in for V^-1 D.
    """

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

    def _is_in_range(self, mean: Array) -> Array:
        """Whether the family can have each of these means."""
        inside = np.isfinite(mean)
        if self._law.forbids_negative_means:
            inside &= mean >= 0
        if self._law.form == "binomial":
            inside &= mean <= 1
        return inside

    def _is_valid(self, predictor: Array, mean: Array) -> Array:
        """For each column, whether all means lie in the family's range."""
        valid = self._is_in_range(mean.min(axis=0)) & self._is_in_range(mean.max(axis=0))
        if self.structure.multinomial:  # whose covariance needs a probability for each category
            valid &= self.outcome.is_possible(predictor)
        return valid

    def _is_at_edge(self, predictor: Array) -> Array:
        """For each column, whether a tiny move takes some mean out of its range, or into it.

        At the edge a row's weight has no bound. The steps then shrink beside the standard errors,
        though the equations are not solved.
        """
        margin = _EDGE * np.abs(predictor).max(axis=0)
        nearby = (predictor - margin, predictor, predictor + margin)
        # Row by row, as other means may be far out of range already.
        inside = [self._is_in_range(self.outcome.mean(self.family.link, each)) for each in nearby]
        return (np.any(inside, axis=0) & ~np.all(inside, axis=0)).any(axis=0)

    def nearest(self, predictor: Array, offset: Array, response: Array) -> Array:
        """The model's predictor that is nearest to another, or a flat one if that is not valid.

        Nearest is by least squares, with a GLM's working weights ``W (d mu / d eta)^2 / v(mu)``.
        """
        link = self.family.link
        basis = self.basis
        with np.errstate(all="ignore"):
            variance = self.family.variance(link.inverse(predictor))
            weight = self._weigh(link.inverse_deriv(predictor) ** 2 / variance)
            target = (weight * (predictor - offset)) @ basis
            coefficients = inverse(weighted_products(basis, weight, basis)) @ target
            nearest = basis @ coefficients + offset

            as_batch = nearest[:, None]
            if self._is_valid(as_batch, self.outcome.mean(link, as_batch))[0]:
                return nearest

            flat = link(self.outcome.flat_means(response)) - offset.mean()
            return basis @ (flat @ basis) / len(basis) + offset  # projected, as X'X = n I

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
        record: list[Step] | None = None,
    ) -> Solutions:
        """Solve for each column of `responses`, from one predictor and dependence.

        Unless `warm`, the start is far off: the first steps then leave the dependence alone. A
        step that leaves the valid range of the means or of the correlation, or that overshoots
        wildly, is halved. For a batch of one, each step is appended to `record`.
        """
        batch = responses.shape[1]
        predictors = np.repeat(predictor[:, None], batch, axis=1)
        dependences = np.repeat(dependence, batch, axis=0)
        converged = np.zeros(batch, dtype=bool)
        updating = self._estimates_dependence
        first_update = _COLD_STEPS if updating and not warm else 0
        largest = np.abs(responses).max(axis=0)

        # `response`, `current` and `mean` keep only the columns that are still `active`.
        active = np.arange(batch)
        response = responses
        current = predictors.copy()
        last: _LastStep | None = None
        steps = 0
        with np.errstate(all="ignore"):
            mean = self.outcome.mean(self.family.link, current)
            # A fit of the user's may have means out of range already, and can still be refitted.
            guarded = bool(self._is_valid(current, mean).all())
            for step in range(most_steps):
                steps = step + 1
                variance = self.family.variance(mean)
                sd = np.sqrt(variance)
                residual = (response - mean) / sd  # Pearson's

                drift = np.zeros(len(active))
                if updating and step >= first_update:
                    dependences[active], drift = self._next_dependence(
                        dependences[active], response, mean, residual
                    )

                change, score = self._step(current, mean, sd, residual, dependences[active])
                # In a plain mean, one event at a mean near 0 would blow the scale up.
                weight = self._weigh(variance)
                scale = (weight / weight.sum(axis=0) * residual**2).sum(axis=0)
                # U' B^-1 U over the scale: the step's squared length, in standard errors.
                squared_step = np.abs((change * score).sum(axis=1)) / scale
                # Under a log link a step can overshoot so far that the way back takes hundreds.
                ceiling = _MOST_GROWTH * np.maximum(mean.max(axis=0), largest[active])
                # The first estimate of the dependence changes the score more than the step did.
                share = np.ones(len(active))
                if last is not None and step > first_update:
                    share = last.next_share(score)
                current, mean, share = self._moved(current, change, share, ceiling, guarded)
                last = _LastStep(score, change, share)
                if record is not None:
                    projection = current[:, 0] @ self.basis / len(current)
                    record.append(Step(score[0], dependences.copy(), projection))

                settled = (squared_step < tolerance**2) & (drift < 10 * tolerance)
                done = settled & (step >= first_update)
                converged[active[done]] = True

                # A response leaves the batch once it is solved, has diverged, or has no valid step.
                going_on = ~done & np.isfinite(squared_step) & (share > 0)
                if not going_on.all():
                    predictors[:, active] = current
                    active = active[going_on]
                    response = response[:, going_on]
                    current = current[:, going_on]
                    mean = mean[:, going_on]
                    last = last.among(going_on)
                if not len(active):
                    break
            predictors[:, active] = current
            converged &= ~self._is_at_edge(predictors)
        return Solutions(predictors, dependences, converged, steps)

    @property
    def _estimates_dependence(self) -> bool:
        """Whether the dependence is to be estimated, and some cluster has a pair to do it from."""
        structure = self.structure
        if not self.update_dependence or structure.n_params == 0:
            return False
        # A multinomial structure has no parameter for the rows of a single observation.
        rows_without_a_pair = self.outcome.rows if structure.multinomial else 1
        return structure.clusters.largest > rows_without_a_pair

    def _next_dependence(
        self, before: Array, response: Array, mean: Array, residual: Array
    ) -> tuple[Array, Array]:
        """The next valid dependence, and each response's largest change in a parameter."""
        ddof = self.basis.shape[1] if self.ddof is None else self.ddof
        wanted = self.structure.estimate(before, response, mean, residual, ddof)
        # The change is taken before any halving, so that being stuck is not taken for convergence.
        changes = np.nan_to_num(np.abs(wanted - before))
        drift = changes.reshape(len(before), -1).max(axis=1)
        return self._valid_dependence(before, wanted), drift

    def _step(
        self, predictor: Array, mean: Array, sd: Array, residual: Array, dependence: Array
    ) -> tuple[Array, Array]:
        """The scoring step ``B^-1 U`` and the score U, each of shape (batch, coefficients).

        With ``V = S R S`` for standard deviations S, the work is done on ``S^-1 D`` and on the
        Pearson residuals, between which only the correlation R stands.
        """
        slope = self.family.link.inverse_deriv(predictor)
        jacobian = self.outcome.scaled_derivative(slope, mean, sd, self.basis[:, None, :])  # S^-1 D
        weighted_jacobian = self._weigh(jacobian)  # (rows, batch, coefficients)
        weighted_residual = self._weigh(residual)[:, :, None]
        if self.instruments is None:
            correlation = self.structure.correlation(dependence, mean)
            information = correlation.inner_products(jacobian, weighted_jacobian)
            score = batch_products(jacobian, correlation.solve(weighted_residual))
        else:
            solved = self.instruments[:, None, :] * sd[:, :, None]  # S V^-1 D is R^-1 S^-1 D
            information = batch_products(solved, weighted_jacobian)
            score = batch_products(solved, weighted_residual)

        if self.weights is not None and not self.weights.all():
            # A coefficient that rests only on rows of weight 0 stays where it is.
            change = np.linalg.pinv(np.nan_to_num(information), 1e-11) @ score
        else:
            change = inverse(information) @ score
        return change[:, :, 0], score[:, :, 0]

    def _moved(
        self, predictor: Array, change: Array, share: Array, ceiling: Array, guarded: bool
    ) -> tuple[Array, Array, Array]:
        """The predictors and means after a step, and the share of it taken: 0 if none is valid."""
        for _ in range(_MOST_HALVINGS):
            moved = predictor + self.basis @ (change.T * share)
            mean = self.outcome.mean(self.family.link, moved)
            valid = mean.max(axis=0) <= ceiling
            if guarded:
                valid &= self._is_valid(moved, mean)
            if valid.all():
                break
            share = share * np.where(valid, 1.0, 0.5)  # only for the responses that need it
        return moved, mean, share * valid

    def _valid_dependence(self, before: Array, wanted: Array) -> Array:
        """`wanted`, moved halfway back to `before` until it is valid, or else `before` itself."""
        for _ in range(_MOST_HALVINGS):
            # Going back is no remedy where the dependence was not valid before.
            accepted = self.structure.is_valid(wanted) | ~self.structure.is_valid(before)
            if accepted.all():
                return wanted
            wanted = np.where(by_row(accepted, wanted), wanted, (before + wanted) / 2)
        return np.where(by_row(accepted, wanted), wanted, before)
