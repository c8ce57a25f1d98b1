"""Solve the estimating equations for many responses at once, by Fisher scoring."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array, inverse, pieces
from gof_gee.fit.snapshot import Fit, orthogonal_basis

_TOLERANCE = 1e-8  # of a step, in standard errors
_MAX_STEPS = 100


@dataclass(frozen=True)
class Solutions:
    """One column of `predictors`, and one entry of the rest, for each response."""

    predictors: Array
    dependence: Array
    converged: Array


def solve(fit: Fit, responses: Array, *, warm: bool = True) -> Solutions:
    """Fit the snapshot's model to each column of `responses`, starting from its own predictor.

    Unless `warm`, the start is far off: the first steps then leave the dependence alone.
    """
    structure, link, basis = fit.structure, fit.family.link, fit.basis
    count, ddof = responses.shape[1], fit.rank if fit.ddof is None else fit.ddof
    predictors = np.repeat(fit.linear_predictor[:, None], count, axis=1)
    dependence = np.repeat(fit.dependence, count, axis=0)
    converged, active = np.zeros(count, dtype=bool), np.arange(count)
    updating = fit.update_dependence and fit.observations.largest > 1
    first_update = 0 if warm else 2
    with np.errstate(all="ignore"):
        for step in range(_MAX_STEPS):
            response, predictor = responses[:, active], predictors[:, active]
            mean = link.inverse(predictor)
            sd = np.sqrt(fit.family.variance(mean))
            residual = (response - mean) / sd
            before = params = dependence[active]
            if updating and step >= first_update:
                params = structure.estimate(before, response, mean, residual, ddof)
                dependence[active] = params
            jacobian = (link.inverse_deriv(predictor) / sd)[:, :, None] * basis[:, None, :]
            solved = structure.correlation(params, mean).solve(jacobian).transpose(1, 2, 0)
            information = solved @ fit.weigh(jacobian).transpose(1, 0, 2)
            score = solved @ fit.weigh(residual).T[:, :, None]
            change = inverse(information) @ score
            predictors[:, active] = predictor + basis @ change[:, :, 0].T
            size = np.abs((change * score).sum(axis=(1, 2))) / (residual**2).mean(axis=0)
            drift = np.nan_to_num(np.abs(params - before)).reshape(len(active), -1).max(axis=1)
            done = (size < _TOLERANCE**2) & (drift < 1e-7) & (step >= first_update)
            converged[active[done]] = True
            active = active[~done & np.isfinite(size)]
            if not len(active):
                break
    return Solutions(predictors, dependence, converged)


def batches(fit: Fit, count: int) -> Iterator[slice]:
    """Cut `count` responses into batches that the solver can hold."""
    return pieces(count, len(fit.response) * max(fit.rank, fit.structure.width))


def refit(fit: Fit, responses: Array, *, warm: bool = True) -> Iterator[Fit | None]:
    """A snapshot for each column of `responses`, or None where the fit did not converge."""
    for batch in batches(fit, responses.shape[1]):
        solved = solve(fit, responses[:, batch], warm=warm)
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


def coefficients(fit: Fit) -> Array:
    """Those of the snapshot's basis."""
    return fit.basis.T @ (fit.linear_predictor - fit.offset) / len(fit.basis)


def parameters(fit: Fit) -> Array:
    """The coefficients in the user's own terms (less the fixed part of a constrained fit)."""
    return fit.to_params @ coefficients(fit)


def with_design(fit: Fit, design: Array, start: Array, **changes: Any) -> Fit:
    """A snapshot of another design for the same rows, at the predictor nearest to `start`."""
    basis, to_params = orthogonal_basis(design)
    predictor = basis @ ((start - fit.offset) @ basis) / len(basis) + fit.offset
    changes |= {"ddof": None if fit.ddof == len(fit.param_names) else fit.ddof, "instruments": None}
    return replace(fit, basis=basis, to_params=to_params, linear_predictor=predictor, **changes)
