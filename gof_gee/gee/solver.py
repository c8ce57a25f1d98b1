"""Refit a snapshot: to other responses, with another design, or under another structure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array, pieces
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.gee.structures import Structure


def batches(fit: Fit, count: int) -> Iterator[slice]:
    """Cut `count` responses into batches that the solver can hold."""
    return pieces(count, len(fit.response) * max(fit.rank, fit.structure.width))


def refit(fit: Fit, responses: Array, *, warm: bool = True) -> Iterator[Fit | None]:
    """A snapshot for each column of `responses`, or None where the fit did not converge."""
    equations = fit.equations
    for batch in batches(fit, responses.shape[1]):
        solved = equations.solve(
            responses[:, batch], fit.linear_predictor, fit.dependence, warm=warm
        )
        for at, response in enumerate(responses[:, batch].T):
            if not solved.converged[at]:
                yield None
                continue
            yield replace(
                fit,
                response=np.ascontiguousarray(response),
                linear_predictor=np.ascontiguousarray(solved.predictors[:, at]),
                dependence=solved.dependence[at : at + 1],
                fitted_scale=None,
                reported_covariance=None,
                cautions=(),
            )


def solved(fit: Fit, *, warm: bool = False) -> Fit | None:
    """The solution of a snapshot's own equations, or None if the solver finds none."""
    return next(refit(fit, fit.response[:, None], warm=warm))


def coefficients(fit: Fit) -> Array:
    """Those of the snapshot's basis."""
    return fit.basis.T @ (fit.linear_predictor - fit.offset) / len(fit.basis)


def parameters(fit: Fit) -> Array:
    """The coefficients in the user's own terms."""
    free = fit.to_params @ coefficients(fit)
    return free if fit.fixed_params is None else free + fit.fixed_params


def with_design(fit: Fit, design: Array, start: Array, **changes: Any) -> Fit:
    """A snapshot of another design for the same rows, at the predictor nearest to `start`."""
    basis, to_params = orthogonal_basis(design)
    ddof = None if fit.ddof == len(fit.param_names) else fit.ddof
    changes |= {"ddof": ddof, "instruments": None, "fixed_params": None}
    other = replace(fit, basis=basis, to_params=to_params, **changes)
    return replace(other, linear_predictor=other.equations.nearest(start, fit.offset, fit.response))


def with_structure(fit: Fit, structure: Structure, name: str) -> Fit:
    """A snapshot under another working structure, yet to be solved."""
    return replace(
        fit,
        structure=structure,
        structure_name=name,
        dependence=structure.start(fit.response[:, None]),
        update_dependence=True,
        instruments=None,
        stands_for=None,
    )


def under_independence(fit: Fit) -> Fit:
    return with_structure(fit, fit.outcome.independence(fit.clusters), "Independence")
