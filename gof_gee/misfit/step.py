"""One scoring step from a fit to further columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee.fit.snapshot import Fit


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
