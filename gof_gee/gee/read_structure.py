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
        whole_times = clusters.position if by_position else np.asarray(times)[:, 0].astype(np.intp)
        if kind is sm.Stationary:
            return structures.Stationary(clusters, whole_times, cov_struct.max_lag, cov_struct.grid)
        _, ranks = np.unique(whole_times, return_inverse=True)  # see `used_times`
        return structures.Unstructured(clusters, ranks)
    if kind is sm.OrdinalIndependence:
        return structures.OrdinalIndependence(clusters, thresholds)
    if kind is sm.GlobalOddsRatio and cov_struct.endog_type == "ordinal":
        return structures.GlobalOddsRatio(clusters, thresholds)
    return None


class Unread(Structure):
    """Holds the place of a structure whose matrices only statsmodels can give."""


def structure_of(
    model: Any, cov_struct: Any, clusters: Clusters, times: Array | None, thresholds: int
) -> Structure | None:
    """The batched form of a model's own structure, with the quirks of statsmodels' estimates."""
    distances = None
    if type(cov_struct) is sm.Autoregressive and not cov_struct.grid:
        distances = _distances(cov_struct, clusters, times)
    if times is None and not getattr(cov_struct, "grid", True):
        # Stationary takes the made-up times for a column of the data, though they are in cluster
        # order.
        times = model.time
    structure = known_structure(cov_struct, clusters, times, thresholds, distances)

    if model.weights is None:
        return structure
    if isinstance(structure, structures.Exchangeable | structures.Unstructured):
        # statsmodels gives cluster i the weight of row i when it estimates these.
        cluster_weights = np.asarray(model.weights, dtype=float)[: clusters.count]
        return replace(structure, cluster_weights=cluster_weights)
    return structure


def _distances(cov_struct: Any, clusters: Clusters, times: Array | None) -> Array | None:
    """Between the times of each pair of a cluster's rows. None for the user's own function."""
    n_pairs = int((clusters.sizes * (clusters.sizes - 1)).sum()) // 2
    if np.shape(cov_struct.designx) == (n_pairs,):  # where statsmodels keeps them after a fit
        return cov_struct.designx
    is_default_distance = getattr(cov_struct.dist_func, "__module__", "") == sm.__name__
    if not is_default_distance or n_pairs > MAX_DENSE_ENTRIES:
        return None
    return default_distances(clusters, times)


def default_distances(clusters: Clusters, times: Array | None) -> Array:
    """Autoregressive's, for each pair of a cluster's rows. `times` has one column or more."""
    later, earlier = clusters.pairs()
    when = clusters.position[:, None] if times is None else times.astype(float)
    return np.abs(when[later] - when[earlier]).sum(axis=1)  # over the columns of the time


def used_times(model: Any) -> Array:
    """Unstructured has a row and a column for every whole number up to the last time."""
    return np.unique(model.time[:, 0]).astype(np.intp)


def was_held_fixed(results: Any, fit: Fit) -> bool:
    """Whether the dependence was given and not estimated.

    The model's `update_dep` may have been changed since the fit, as params_sensitivity does.
    """
    history = results.fit_history.get("dep_params")
    has_history = fit.structure.n_params > 0 and bool(history)
    if has_history and _differ(history[0], history[-1]):
        return False
    if not fit.update_dependence:
        return True
    if not has_history:
        return False
    if isinstance(fit.structure, structures.Fixed):
        # The package cannot estimate it. But an update gives a new object, unless it works in
        # place, which it cannot do on a number and does not do under Nested.
        is_replaced = np.isscalar(history[0]) or type(results.cov_struct) is sm.Nested
        return bool(results.converged) and is_replaced and history[0] is history[-1]

    # It never moved. Either it was held, or it started at the value that the data give.
    response = fit.response[:, None]
    mean = fit.mean[:, None]
    residual = (fit.residual / fit.sd)[:, None]
    with np.errstate(all="ignore"):
        estimate = fit.structure.estimate(fit.dependence, response, mean, residual, fit.ddof or 0)
    return bool(results.converged) and not np.allclose(estimate, fit.dependence, rtol=0, atol=1e-4)


def _differ(first: Any, last: Any) -> bool:
    """Of two values of `dep_params`, which may be None, a number, an array or a dictionary."""
    return first is not last and not np.array_equal(first, last)


def read_structure(results: Any, fit: Fit) -> tuple[Structure, Array]:
    """The structure and its parameters at the end of this fit.

    The parameters come from the fit's history: the `cov_struct` object itself describes whichever
    fit used it last.
    """
    model = results.model
    cov_struct = results.cov_struct
    history = results.fit_history.get("dep_params")
    if not history and cov_struct.model is not model:
        raise _shared(cov_struct)
    params = history[-1] if history else cov_struct.dep_params

    structure = fit.structure
    mean = fit.mean
    if not isinstance(structure, Unread):
        if isinstance(structure, structures.Unstructured) and params is not None:
            used = used_times(model)
            params = np.asarray(params)[np.ix_(used, used)]
        dependence = _as_batch(cov_struct, params)
        # statsmodels repairs some matrices that are not positive definite, and says so here.
        repaired = any(cov_struct.cov_adjust)
        if not repaired or structure.correlation(dependence, mean[:, None]).positive_definite:
            return structure, dependence

    # The structure is unknown or was repaired, so only statsmodels can give its matrices.
    if not _describes(cov_struct, results):
        raise _shared(cov_struct)
    matrices = _ask_statsmodels(cov_struct, params, fit.clusters, mean, fit.outcome)
    is_multinomial = isinstance(cov_struct, sm.CategoricalCovStruct)
    fixed = _FixedMultinomial if is_multinomial else structures.Fixed
    return fixed(fit.clusters, matrices, _count_of(params)), np.zeros(1)


def _describes(cov_struct: Any, results: Any) -> bool:
    """Whether the object still gives this fit's matrices."""
    model = results.model
    owner = cov_struct.model
    if owner is model:
        return True
    # params_sensitivity gives each of its fits a copy of the structure, which belongs to a copy of
    # the model. A later fit would have replaced the parameters.
    if cov_struct.dep_params is not results.fit_history["dep_params"][-1]:
        return False
    arrays = ("endog", "exog", "groups", "time", "dep_data")
    return all(np.array_equal(getattr(owner, name), getattr(model, name)) for name in arrays)


def _as_batch(cov_struct: Any, params: Any) -> Array:
    """statsmodels' `dep_params` as a batch of one. Independence has None."""
    dependence = np.zeros(1) if params is None else np.array([params], dtype=float)
    # Unstructured may hold 0 / 0 for two times that no cluster shares, and that is never used.
    if not np.isfinite(dependence).all() and type(cov_struct) is not sm.Unstructured:
        raise GofError("The fit's dependence parameter is not finite. Fit again with Independence.")
    return dependence


def _count_of(params: Any) -> int:
    """How many numbers `dep_params` holds. Equivalence keeps them in a dictionary."""
    if params is None:
        return 0
    return len(params) if isinstance(params, dict) else np.size(params)


class _FixedMultinomial(structures.Fixed):
    """Fixed matrices that hold the true covariance of each observation's indicators."""

    multinomial = True


def _shared(cov_struct: Any) -> GofError:
    name = type(cov_struct).__name__
    return GofError(
        f"This fit's {name} cov_struct object was later used for another model, and now describes "
        f"that one. Give each model its own {name}() and fit again."
    )


def _ask_statsmodels(
    cov_struct: Any, params: Any, clusters: Clusters, mean: Array, outcome: Outcome
) -> Blocks:
    """The general path: have a copy of the structure solve each cluster, repairs and all."""
    model = cov_struct.model
    # Solving writes to the structure, hence the copy. The memo keeps the model from being copied.
    asked = copy.deepcopy(cov_struct, {id(model): model})
    asked.dep_params = copy.deepcopy(params)
    sd = np.sqrt(model.family.variance(mean))

    def precision(rows: Array) -> Array:
        """One cluster's ``R^-1 = S V^-1 S``, where S has its standard deviations."""
        cluster = int(clusters.codes[rows[0]])
        sd_matrix = np.diag(sd[rows])
        solved = asked.covariance_matrix_solve(mean[rows], cluster, sd[rows], (sd_matrix,))
        if solved is None:
            raise GofError("The working covariance is singular. Fit again with Independence.")
        return sd[rows, None] * np.reshape(solved[0], sd_matrix.shape)

    def build(rows_by_cluster: Array) -> Array:
        precisions = np.array([precision(rows) for rows in rows_by_cluster])
        return inverse(precisions)[:, None]  # a batch of one

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit has already given them
        blocks = Blocks(clusters, build)
    if outcome.is_scalar:
        # A structure that returns covariances has the scale in them. It cancels from the fit.
        trace = sum(np.einsum("cbii->", stack) for stack in blocks.matrices)
        mean_diagonal = trace / len(mean)
        blocks.matrices = [stack / mean_diagonal for stack in blocks.matrices]
    return blocks
