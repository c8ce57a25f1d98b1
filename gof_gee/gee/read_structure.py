"""Recover the working structure that a statsmodels fit really used."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as sm

from gof_gee._arrays import Array, inverse
from gof_gee._errors import GofError
from gof_gee._limits import MAX_DENSE_ENTRIES
from gof_gee.gee import structures
from gof_gee.gee.correlation import Blocks
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import Structure
from gof_gee.variables.clusters import Clusters


def known_structure(
    cov_struct: Any,
    clusters: Clusters,
    times: Array | None,
    thresholds: int,
    distances: Array | None,
) -> Structure | None:
    """The batched form of a built-in structure. A subclass may behave otherwise: it has none."""
    kind = type(cov_struct)
    if kind is sm.Independence:
        return Structure(clusters)
    if kind is sm.Exchangeable:
        return structures.Exchangeable(clusters)
    if kind is sm.Autoregressive:
        return structures.Autoregressive(clusters, None if cov_struct.grid else distances)
    if kind in (sm.Unstructured, sm.Stationary):
        by_position = times is None or getattr(cov_struct, "grid", False)
        lags = clusters.position if by_position else np.asarray(times)[:, 0].astype(np.intp)
        if kind is sm.Unstructured:
            return structures.Unstructured(clusters, np.unique(lags, return_inverse=True)[1])
        return structures.Stationary(clusters, lags, cov_struct.max_lag, cov_struct.grid)
    if kind is sm.OrdinalIndependence:
        return structures.OrdinalIndependence(clusters, thresholds)
    if kind is sm.GlobalOddsRatio and cov_struct.endog_type == "ordinal":
        return structures.GlobalOddsRatio(clusters, thresholds)
    return None


class Unread(Structure):
    """Holds the place of a structure whose matrices only statsmodels can give."""


def structure_of(
    model: Any, clusters: Clusters, times: Array | None, thresholds: int
) -> Structure | None:
    """The batched form of a model's own structure, with the quirks of statsmodels' estimates."""
    cov_struct, distances = model.cov_struct, None
    # Stationary takes the made-up times for a column of the data, though they are in cluster order.
    lags = model.time if times is None and not getattr(cov_struct, "grid", True) else times
    if type(cov_struct) is sm.Autoregressive and not cov_struct.grid:
        distances = _distances(cov_struct, clusters, times)
    structure = known_structure(cov_struct, clusters, lags, thresholds, distances)
    weighs = isinstance(structure, structures.Exchangeable | structures.Unstructured)
    if weighs and model.weights is not None:
        # statsmodels gives cluster i the weight of row i when it estimates these.
        own = np.asarray(model.weights, dtype=float)[: clusters.count]
        structure = replace(structure, cluster_weights=own)  # type: ignore[type-var, call-arg]
    return structure


def _distances(cov_struct: Any, clusters: Clusters, times: Array | None) -> Array | None:
    """Between the times of each pair of a cluster's rows. None for the user's own function."""
    pairs = int((clusters.sizes * (clusters.sizes - 1)).sum()) // 2
    if np.shape(cov_struct.designx) == (pairs,):
        return cov_struct.designx
    if getattr(cov_struct.dist_func, "__module__", "") != sm.__name__ or pairs > MAX_DENSE_ENTRIES:
        return None
    later, earlier = clusters.pairs()
    when = clusters.position[:, None] if times is None else times.astype(float)
    return np.abs(when[later] - when[earlier]).sum(axis=1)


def used_times(model: Any) -> Array:
    """Unstructured has a row and a column for every whole number up to the last time."""
    return np.unique(model.time[:, 0]).astype(np.intp)


def was_held_fixed(results: Any, fit: Fit) -> bool:
    """Whether the dependence was given and not estimated. params_sensitivity leaves no flag."""
    history = results.fit_history.get("dep_params")
    if not fit.structure.n_params or not history:
        return False
    if isinstance(fit.structure, structures.Fixed) or not np.array_equal(history[0], history[-1]):
        return False
    response, mean, residual = (a[:, None] for a in (fit.response, fit.mean, fit.residual / fit.sd))
    with np.errstate(all="ignore"):
        estimate = fit.structure.estimate(fit.dependence, response, mean, residual, fit.ddof or 0)
    return bool(results.converged) and not np.allclose(estimate, fit.dependence, 0, 1e-4)


def read_structure(results: Any, fit: Fit) -> tuple[Structure, Array]:
    """The structure and its parameters at the end of this fit.

    The parameters come from the fit's history: the `cov_struct` object itself describes whichever
    fit used it last.
    """
    model, cov_struct = results.model, results.model.cov_struct
    structure, clusters, mean = fit.structure, fit.clusters, fit.mean
    history = results.fit_history.get("dep_params")
    own = cov_struct.model is model
    if not history and not own:
        raise _shared(cov_struct)
    params = history[-1] if history else cov_struct.dep_params
    if not isinstance(structure, Unread):
        if isinstance(structure, structures.Unstructured) and params is not None:
            params = np.asarray(params)[np.ix_(used_times(model), used_times(model))]
        dependence = np.zeros(1) if params is None else np.array([params], dtype=float)
        if not np.isfinite(dependence).all() and type(cov_struct) is not sm.Unstructured:
            raise GofError(
                "The fit's dependence parameter is not finite. Fit again with Independence."
            )
        # statsmodels repairs some matrices that are not positive definite, and says so here.
        repaired = any(cov_struct.cov_adjust)
        if not repaired or structure.correlation(dependence, mean[:, None]).positive_definite:
            return structure, dependence
    if not own:
        raise _shared(cov_struct)
    matrices = _ask_statsmodels(model, params, clusters, mean, fit.outcome)
    free = 0 if params is None else len(params) if isinstance(params, dict) else np.size(params)
    fixed = structures.Fixed(clusters, matrices, free)
    if isinstance(cov_struct, sm.CategoricalCovStruct):
        fixed = _FixedMultinomial(clusters, matrices, free)
    return fixed, np.zeros(1)


class _FixedMultinomial(structures.Fixed):
    multinomial = True


def _shared(cov_struct: Any) -> GofError:
    name = type(cov_struct).__name__
    return GofError(
        f"This fit's {name} cov_struct object was later used for another model, and now describes "
        f"that one. Give each model its own {name}() and fit again."
    )


def _ask_statsmodels(
    model: Any, params: Any, clusters: Clusters, mean: Array, outcome: Outcome
) -> Blocks:
    """The general path: have a copy of the structure solve each cluster, repairs and all."""
    asked = copy.deepcopy(model.cov_struct, {id(model): model})
    asked.dep_params = copy.deepcopy(params)
    sd = np.sqrt(model.family.variance(mean))

    def precision(rows: Array) -> Array:
        cluster, unit = int(clusters.codes[rows[0]]), np.diag(sd[rows])
        solved = asked.covariance_matrix_solve(mean[rows], cluster, sd[rows], (unit,))
        if solved is None:
            raise GofError("The working covariance is singular. Fit again with Independence.")
        return sd[rows, None] * np.reshape(solved[0], unit.shape)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit has already given them
        blocks = Blocks(
            clusters, lambda group: inverse(np.array([precision(rows) for rows in group]))[:, None]
        )
    if outcome.is_scalar:
        # A structure that returns covariances has the scale in them. It cancels from the fit.
        level = sum(np.einsum("csii->", stack) for stack in blocks.matrices) / len(mean)
        blocks.matrices = [stack / level for stack in blocks.matrices]
    return blocks
