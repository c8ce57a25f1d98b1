"""One scoring step from a fit to further columns, and the noise in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gof_gee._arrays import Array
from gof_gee.fit.snapshot import Fit


@dataclass(frozen=True, eq=False)
class Step:
    """New columns, less what the model holds of them, made orthonormal in the fit's metric."""

    inside: Array  # the columns' coefficients on the model's basis
    outside: Array  # and their coordinates beyond it
    raw_jacobian: Array  # the change of the mean along each column
    raw_solved: Array  # V^-1 times that
    white: Array  # from the columns to the orthonormal directions
    total: Array  # the score in those directions, and so also the step

    @property
    def jacobian(self) -> Array:
        return self.raw_jacobian @ self.white

    @property
    def solved(self) -> Array:
        return self.raw_solved @ self.white

    @cached_property
    def moved(self) -> Array:
        """The change of the means."""
        return self.raw_jacobian @ (self.white @ self.total)


class Stepper:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def step(self, columns: Array) -> Step | None:
        """None if the model spans the columns."""
        fit = self.fit
        if not columns.size:
            return None
        columns = columns if len(columns) == len(fit.basis) else fit.stack(columns)
        inside = fit.inverse_information @ (self._pull.T @ columns)
        left = fit.basis @ inside
        np.subtract(columns, left, out=left)
        del columns
        solved = fit.solve_derivative(left)
        left *= fit.slope[:, None]
        gram = solved.T @ fit.weigh(left)
        gram = (gram + gram.T) / 2
        whole = np.diag(gram) + ((self._root.T @ inside) ** 2).sum(axis=0)
        norms = np.sqrt(np.where(np.diag(gram) > 1e-18 * whole, np.diag(gram), np.inf))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
        if not len(values):
            return None
        white = vectors / np.sqrt(values) / norms[:, None]
        total = fit.weigh(fit.residual) @ solved @ white
        return Step(inside, white.T @ gram * np.isfinite(norms), left, solved, white, total)

    @cached_property
    def _pull(self) -> Array:
        return self.fit.solved_jacobian * self.fit.weigh(self.fit.slope)[:, None]

    @cached_property
    def _root(self) -> Array:
        values, vectors = np.linalg.eigh((self.fit.information + self.fit.information.T) / 2)
        return vectors * np.sqrt(np.abs(values))

    def unit_cost(self, step: Step, residual: Array) -> float:
        """What noise gains from one of the step's coefficients. `residual` is the one after it."""
        fit, solved, jacobian = self.fit, step.solved, step.jacobian
        left = fit.weigh(residual)
        scores = fit.clusters.sum_scaled(left, solved)
        own, squares = fit.clusters.spread(scores), (scores**2).sum(axis=1)
        rows = np.einsum("rk,rk->r", solved, own) * np.einsum("rk,rk->r", jacobian, own)
        leverage = np.minimum(fit.clusters.sum(fit.weigh(rows)) / np.maximum(squares, 1e-300), 0.9)
        found = (squares / (1 - leverage)).sum() / len(step.total)
        # A column that rests on one cluster is fitted exactly, and shows no noise of its own.
        rest = solved * fit.sd[:, None]
        usual = left @ (left / fit.sd**2) / len(left) * (rest**2).sum() / len(step.total)
        alone = (fit.clusters.sum(fit.weigh(solved * jacobian)).max(axis=0) > 0.8).mean()
        return float(found + alone * usual)
