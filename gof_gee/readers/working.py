"""Recover the working structure that a statsmodels fit really used."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as sm

from gof_gee._arrays import Array, inverse
from gof_gee._errors import GofError
from gof_gee.covariance import structures
from gof_gee.covariance.clusters import Clusters
from gof_gee.covariance.correlation import Blocks
from gof_gee.covariance.structures import Structure


def known_structure(
    cov_struct: Any,
    clusters: Clusters,
    times: Array | None,
    thresholds: int,
    distances: Array | None,
) -> Structure | None:
    """The vectorized twin of a built-in structure. A subclass may behave otherwise: it has none."""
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


def read_structure(
    results: Any, clusters: Clusters, times: Array | None, thresholds: int, mean: Array
) -> tuple[Structure, Array]:
    """The structure and its parameters at the end of this fit.

    The parameters come from the fit's history: the `cov_struct` object itself describes whichever
    fit used it last.
    """
    model, cov_struct = results.model, results.model.cov_struct
    history = results.fit_history.get("dep_params")
    own = cov_struct.model is model
    if not history and not own:
        raise _shared(cov_struct)
    params = history[-1] if history else cov_struct.dep_params
    distances = getattr(cov_struct, "designx", None)
    pairs = int((clusters.sizes * (clusters.sizes - 1)).sum()) // 2
    if distances is not None and np.shape(distances) != (pairs,):
        distances = None
    structure = known_structure(cov_struct, clusters, times, thresholds, distances)
    if structure is not None:
        if isinstance(structure, structures.Unstructured) and times is not None:
            used = np.unique(times[:, 0]).astype(np.intp)  # statsmodels has a row for every integer
            params = None if params is None else np.asarray(params)[np.ix_(used, used)]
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
    matrices = _ask_statsmodels(model, params, clusters, mean, thresholds)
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
    model: Any, params: Any, clusters: Clusters, mean: Array, thresholds: int
) -> Blocks:
    """The general path: have a copy of the structure solve each cluster, repairs and all."""
    twin = copy.deepcopy(model.cov_struct, {id(model): model})
    twin.dep_params = copy.deepcopy(params)
    sd = np.sqrt(model.family.variance(mean))

    def precision(rows: Array) -> Array:
        cluster, unit = int(clusters.codes[rows[0]]), np.diag(sd[rows])
        solved = twin.covariance_matrix_solve(mean[rows], cluster, sd[rows], (unit,))
        if solved is None:
            raise GofError("The working covariance is singular. Fit again with Independence.")
        return sd[rows, None] * np.reshape(solved[0], unit.shape)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit has already given them
        blocks = Blocks(
            clusters, lambda group: inverse(np.array([precision(rows) for rows in group]))[:, None]
        )
    if thresholds == 1:
        # A structure that returns covariances has the scale in them. It cancels from the fit.
        level = sum(np.einsum("csii->", stack) for stack in blocks.matrices) / len(mean)
        blocks.matrices = [stack / level for stack in blocks.matrices]
    return blocks
