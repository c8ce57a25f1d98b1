"""From a statsmodels results object to a snapshot. Nothing of the user's is changed."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.covariance import structures
from gof_gee.covariance.clusters import Clusters
from gof_gee.fit import soundness
from gof_gee.fit.response import classify, require_in_range
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.fit.solver import refit
from gof_gee.fit.variance import VarianceLaw
from gof_gee.readers.design import read_variables
from gof_gee.readers.working import read_structure
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables

_SAMPLE = 200
_DRIFTED = (
    "The design has redundant columns, and statsmodels did not converge on it. The tests use the "
    "model's true solution, but the fit's own coefficients are unreliable. Drop the redundant "
    "columns (for an ordinal fit, the intercept or one level of a factor) and fit again."
)


def read_gee(results: Any, weights: str) -> tuple[Fit, bool]:
    """The snapshot, and whether the fit converged."""
    model = results.model
    _refuse_unreadable(results)
    clusters = _clusters(model)

    def in_row_order(by_cluster: list[Array], dtype: Any = float) -> Array:
        # The *_li lists are copies made when the model was built: later edits cannot reach them.
        ordered = np.concatenate(by_cluster).astype(dtype, copy=False)
        if clusters.is_sorted:
            return ordered
        values = np.empty_like(ordered)
        values[clusters.order] = ordered
        return values

    params = np.asarray(results.params, dtype=float)
    if hasattr(model, "formula") and model.constraint is None:  # the formula made its own arrays
        design, response = np.asarray(model.exog, float), np.asarray(model.endog, float).view()
    else:
        design, response = in_row_order(model.exog_li), in_row_order(model.endog_li)
    response.flags.writeable = False  # a user's own test gets to see it
    offset = np.zeros(len(design)) if model.offset_li is None else in_row_order(model.offset_li)
    basis, to_params = orthogonal_basis(design)
    if model.constraint is None:
        predictor, written = design @ params + offset, design
    else:
        free = model.constraint.lhs0
        predictor, to_params = design @ (free.T @ params) + offset, free @ to_params
        written = np.asarray(model.constraint.orig_exog, dtype=float)
    redundant = basis.shape[1] < design.shape[1]
    if redundant:  # huge coefficients may cancel, and leave rounding error outside the model
        predictor = basis @ ((predictor - offset) @ basis) / len(basis) + offset

    ordinal = isinstance(model, OrdinalGEE)
    categories = np.asarray(model.endog_values, dtype=float) if ordinal else None
    count = 1 if categories is None else len(categories) - 1
    observations = clusters if count == 1 else Clusters(clusters.codes[::count], clusters.count)
    family = own_family(model.family)
    with np.errstate(all="ignore"):
        mean = family.link.inverse(predictor)
    has_time = model.time_orig is not None if ordinal else _has_own_time(model, clusters)
    # An ordinal model without time= has zeros for times, and its structures see those.
    times = in_row_order(model.time_li, model.time.dtype) if has_time or ordinal else None
    # Stationary takes the made-up times for a column of the data, though they are in cluster order.
    lags = model.time if times is None and not getattr(model.cov_struct, "grid", True) else times
    planned, instruments = getattr(model, "_planned", None), None
    structure: structures.Structure
    if planned is None:
        structure, dependence = read_structure(results, clusters, lags, count, mean)
    else:
        fitted = results.fit_history["dep_params"][-1]
        structure = structures.Planned(clusters, model._visits.codes, planned.n_params)
        dependence = planned.matrix(fitted)[None]
        instruments = planned.instruments(params, fitted, family) @ to_params

    labels = pd.Index(model.group_labels, name=_groups_name(model))
    recorded = {}
    if categories is not None:
        written, observed = written[::count, count:], response.reshape(-1, count).sum(axis=1)
        recorded[_response_name(model)] = categories[observed.astype(int)]
    elif np.ndim(model.data.orig_endog) == 1 or model.data.orig_endog.shape[1] == 1:
        recorded[_response_name(model)] = response
    if labels.name is not None:
        recorded[labels.name] = np.asarray(model.group_labels)[observations.codes]

    dropout = getattr(model, "_dropout", None)
    if dropout is None:
        given, estimated = None if model.weights is None else in_row_order(model.weights_li), None
    else:
        given, estimated = model._own_weights, dropout.estimated
    kind = classify(response, family, given, _trials(model), weights)
    if dropout is not None and estimated is not None:
        kind = kind.with_dropout(np.repeat(dropout.weights, count))
        estimated = replace(estimated, gradient=np.repeat(estimated.gradient, count, axis=0))
    fit = Fit(
        response=response,
        linear_predictor=predictor,
        offset=offset,
        basis=basis,
        to_params=to_params,
        param_names=tuple(map(str, model.exog_names)),
        family=family,
        kind=kind,
        observations=observations,
        cluster_labels=labels,
        structure=structure,
        dependence=dependence,
        structure_name=type(model.cov_struct).__name__,
        variables=_variables(model, written, recorded),
        response_name=_response_name(model),
        time=_time(model, times if has_time else None, count),
        categories=categories,
        estimated_weights=estimated,
        dropout=None if estimated is None else dropout,
        instruments=instruments,
        fitted_scale=float(results.scale),
        ddof=float(model.ddof_scale),
        reported_covariance=None if redundant else np.asarray(results.cov_params()),
        update_dependence=bool(model.update_dep),
    )
    vars(fit)["mean"] = np.asarray(mean)  # spares the cached property a second pass
    converged = bool(results.converged)
    if (
        redundant
        and results.maxiter > 0
        and planned is None
        and not soundness.is_solved(fit, converged=converged)
    ):
        solved = next(refit(fit, response[:, None], warm=False))
        if solved is not None:
            fit, converged = solved.relabelled(cautions=(_DRIFTED,)), True
    return fit, converged


def _refuse_unreadable(results: Any) -> None:
    model = results.model
    if isinstance(model, NominalGEE):
        raise GofError(
            "NominalGEE fits are not supported: statsmodels' derivative of the nominal mean leaves "
            "out the terms between categories. Fit a binary GEE for each category, or "
            "ordinal_gee if the categories are ordered."
        )
    if not hasattr(results, "converged"):
        raise GofError(
            "A regularized fit (fit_regularized) does not solve the estimating equations that the "
            "tests rest on. Fit the selected terms with .fit() and test that."
        )
    if model.endog is None or model.exog is None:
        raise GofError("The fit has lost its data (remove_data()). Fit the model again.")
    require_in_range(np.asarray(model.endog), VarianceLaw.of(model.family))
    if not np.isfinite(np.asarray(results.params, dtype=float)).all():
        raise GofError(
            "The fit has parameters that are not finite: it did not converge, perhaps through "
            "separation. Simplify the model or its working structure, and fit again."
        )
    if isinstance(model, OrdinalGEE):
        rows, values = len(model.endog_orig), np.asarray(model.endog_values)
        if values.dtype.kind not in "fiub":
            raise GofError(
                "The ordinal response is text, which statsmodels put in alphabetical order. Code "
                "the categories as numbers in their true order, and fit again."
            )
        stacked = rows * (len(values) - 1)
        if len(model.groups_orig) != rows or len(model.endog) != stacked or pd.isna(values).any():
            raise GofError(
                "This ordinal fit had rows with missing values, and statsmodels shifted the groups "
                "against the rows that it kept. Drop incomplete rows first (data.dropna(subset="
                "[...])) and fit again."
            )


def _clusters(model: Any) -> Clusters:
    rows = list(model.group_indices.values())
    sizes = np.fromiter(map(len, rows), np.intp, len(rows))
    in_order, groups = np.repeat(np.arange(len(rows)), sizes), np.asarray(model.groups)
    # Joining very many small arrays is slow, and needless if the rows stand cluster by cluster.
    # `groups` may be a view of a column that was sorted since, which a sample of `rows` would show.
    ends, sample = np.cumsum(sizes), np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)
    if (
        len(rows) > 10 * _SAMPLE
        and groups.dtype.kind in "fiu"
        and all(
            rows[at][0] == ends[at] - sizes[at] and rows[at][-1] == ends[at] - 1 for at in sample
        )
        and np.array_equal(groups, np.repeat(model.group_labels, sizes))
    ):
        return Clusters(in_order, len(rows), np.arange(len(groups)), sizes)
    order = np.concatenate(rows, dtype=np.intp)
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = in_order
    return Clusters(codes, len(rows), order, sizes)


def own_family(family: Any) -> Any:
    """A copy without the trials of a two-column response, which GEE ignores."""
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


def _trials(model: Any) -> Array | None:
    """The totals of a two-column response, which GEE keeps but does not use."""
    columns = np.asarray(model.data.orig_endog)
    if isinstance(model, OrdinalGEE) or columns.ndim != 2 or columns.shape[1] != 2:
        return None
    return columns.astype(float).sum(axis=1)


def _has_own_time(model: Any, clusters: Clusters) -> bool:
    """Without time=, statsmodels makes up 0.0, 1.0, ... for each cluster, in cluster order."""
    time = model.time
    if time.dtype != np.float64 or time.shape[1] != 1:
        return True
    steps = np.diff(time[:, 0], prepend=-1.0)
    steps[clusters.bounds[1:-1]] += clusters.sizes[:-1]
    if (steps != 1).any():
        return True
    # The same numbers from a user are a view of their column. Pickling loses that trace.
    return isinstance(time.base, np.ndarray) and model.time_li[0].base is None


def _time(model: Any, times: Array | None, thresholds: int) -> Variable | None:
    visits = getattr(model, "_times", None) or getattr(model, "_visits", None)
    if visits is not None:
        return visits
    if times is None or times.shape[1] != 1:
        return None
    return Variable.of("time", times[::thresholds, 0])


def _groups_name(model: Any) -> str | None:
    name = getattr(model, "_groups_name", "Groups")
    return None if name == "Groups" else name


def _response_name(model: Any) -> str:
    if isinstance(model, OrdinalGEE):
        response = model.endog_orig
        return str(getattr(response, "columns", [getattr(response, "name", None) or "y"])[0])
    names = model.endog_names
    return str(names if isinstance(names, str) else names[0])


def _variables(model: Any, design: Array, recorded: dict[str, Array]) -> Variables:
    if isinstance(model, OrdinalGEE):
        return read_variables(model, design, recorded, (model.exog_orig, model.endog_orig), ())
    given = model.data.orig_exog, model.data.orig_endog
    return read_variables(
        model, design, recorded, given, getattr(model.data, "missing_row_idx", ())
    )
