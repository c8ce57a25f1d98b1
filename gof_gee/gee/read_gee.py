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
from gof_gee.gee import solver, soundness, structures
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.read_formula import read_variables
from gof_gee.gee.read_options import gee_options
from gof_gee.gee.read_structure import Unread, read_structure, structure_of, was_held_fixed
from gof_gee.gee.response import classify, require_in_range
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.gee.variance import VarianceLaw
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import linear_map

_SAMPLE = 200
_DRIFTED = (
    "The design has redundant columns, and statsmodels did not converge on it. The tests use the "
    "model's true solution, but the fit's own coefficients are unreliable. Drop the redundant "
    "columns (for an ordinal fit, the intercept or one level of a factor) and fit again."
)


def read_model(model: Any, weights: str = "auto") -> Fit:
    """All that a model fixes before it is fitted. The predictor is only the offset so far.

    The structure is `Unread` where the package has no batched form of the model's.
    """
    clusters = _clusters(model)
    if hasattr(model, "formula") and model.constraint is None:  # the formula made its own arrays
        design, response = np.asarray(model.exog, float), np.asarray(model.endog, float).view()
    else:
        design, response = (
            in_row_order(clusters, each) for each in (model.exog_li, model.endog_li)
        )
    response.flags.writeable = False  # a user's own test gets to see it
    offset = np.zeros(len(design))
    if model.offset_li is not None:
        offset = in_row_order(clusters, model.offset_li)
    (basis, to_params), written = orthogonal_basis(design), design
    if model.constraint is not None:
        to_params = model.constraint.lhs0 @ to_params
        written = np.asarray(model.constraint.orig_exog, dtype=float)

    outcome, recorded = _outcome(model), {}
    count, labels = outcome.rows, pd.Index(model.group_labels, name=_groups_name(model))
    observations = clusters if count == 1 else Clusters(clusters.codes[::count], clusters.count)
    if outcome.categories is not None:
        by_observation = written.reshape(-1, count, written.shape[1])
        sources = outcome.sources(np.shape(model.exog_orig)[1])
        written = by_observation[:, 0, np.unique(sources, return_index=True)[1][1:]]
        observed = response.reshape(-1, count).sum(axis=1).astype(int)
        if not hasattr(model, "_outcome"):
            recorded[_response_name(model)] = outcome.categories[observed]
    elif np.ndim(model.data.orig_endog) == 1 or model.data.orig_endog.shape[1] == 1:
        recorded[_response_name(model)] = response
    if labels.name is not None:
        recorded[labels.name] = np.asarray(model.group_labels)[observations.codes]

    family, dropout = own_family(model.family), getattr(model, "_dropout", None)
    given, estimated = None, None
    if dropout is not None:
        given, estimated = model._own_weights, dropout.estimated
    elif model.weights is not None:
        given = in_row_order(clusters, model.weights_li)
    kind = classify(response, family, given, _trials(model), weights)
    if dropout is not None and estimated is not None:
        kind = kind.with_dropout(np.repeat(dropout.weights, count))
        estimated = replace(estimated, gradient=np.repeat(estimated.gradient, count, axis=0))

    has_time = _has_own_time(model, clusters)
    times = None
    if has_time or outcome.categories is not None:  # an ordinal model's structure sees its zeros
        times = in_row_order(clusters, model.time_li, model.time.dtype)
    return Fit(
        response=response,
        linear_predictor=offset,
        offset=offset,
        basis=basis,
        to_params=to_params,
        param_names=tuple(map(str, model.exog_names)),
        family=family,
        kind=kind,
        observations=observations,
        cluster_labels=labels,
        structure=structure_of(model, clusters, times, count) or Unread(clusters),
        dependence=np.zeros(1),
        structure_name=type(model.cov_struct).__name__,
        variables=_variables(model, written, recorded),
        response_name=_response_name(model),
        time=_time(model, times if has_time else None, count),
        outcome=outcome,
        estimated_weights=estimated,
        dropout=None if estimated is None else dropout,
        update_dependence=bool(model.update_dep),
        rows_given=getattr(model, "_rows_given", None),
    )


def read_gee(results: Any, weights: str) -> tuple[Fit, bool]:
    """The snapshot, and whether the fit converged."""
    _refuse_unreadable(results)
    model, params = results.model, np.asarray(results.params, dtype=float)
    fit, free, fixed = read_model(model, weights), params, None
    if model.constraint is not None:
        free = model.constraint.lhs0.T @ params
        fixed = params - model.constraint.lhs0 @ free
    if hasattr(model, "formula") and model.constraint is None:
        predictor = np.asarray(model.exog, float) @ free
    else:
        predictor = in_row_order(fit.clusters, model.exog_li) @ free
    redundant = fit.rank < len(free)
    if redundant:  # huge coefficients may cancel, and leave rounding error outside the model
        predictor = fit.basis @ (predictor @ fit.basis) / len(predictor)
    fit = replace(fit, linear_predictor=predictor + fit.offset, fixed_params=fixed)

    planned, instruments = getattr(model, "_planned", None), None
    structure: structures.Structure
    if planned is None:
        structure, dependence = read_structure(results, fit)
    else:
        fitted = results.fit_history["dep_params"][-1]
        structure = structures.Planned(fit.clusters, model._visits.codes, planned.n_params)
        dependence = planned.matrix(fitted)[None]
        instruments = planned.instruments(params, fitted, fit.family) @ fit.to_params
    fit = fit.relabelled(
        structure=structure,
        dependence=dependence,
        instruments=instruments,
        fitted_scale=float(results.scale),
        ddof=float(model.ddof_scale),
        reported_covariance=None if redundant else np.asarray(results.cov_params()),
        reports_model_based=results.cov_type == "naive",
    )
    if planned is None and fit.update_dependence and was_held_fixed(results, fit):
        fit = fit.relabelled(update_dependence=False)
    with np.errstate(all="ignore"):
        fit = fit.relabelled(options=gee_options(results, fit))
    converged = bool(results.converged)
    drifted = redundant and results.maxiter > 0 and planned is None
    if drifted and not soundness.is_solved(fit, converged=converged):
        solved = solver.solved(fit)
        if solved is not None:
            fit, converged = solved.relabelled(cautions=(_DRIFTED,)), True
    return fit, converged


def in_row_order(clusters: Clusters, by_cluster: list[Array], dtype: Any = float) -> Array:
    """From one of a model's lists. They were copied when it was built, so no edit reaches them."""
    ordered = np.concatenate(by_cluster).astype(dtype, copy=False)
    if clusters.is_sorted:
        return ordered
    values = np.empty_like(ordered)
    values[clusters.order] = ordered
    return values


def _outcome(model: Any) -> Outcome:
    if not isinstance(model, OrdinalGEE):
        return Outcome()
    return getattr(model, "_outcome", None) or Ordinal.of(np.asarray(model.endog_values, float))


def _refuse_unreadable(results: Any) -> None:
    model = results.model
    if isinstance(model, NominalGEE):
        raise GofError(
            "NominalGEE's standard errors are too small, as statsmodels' derivative of its mean "
            "leaves out the terms between categories. This is the right GEE under independence, "
            f"and gof_gee.gof() takes its result: {_mnlogit_call(model)}"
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
        if isinstance(model, OrdinalGEE) and _spans_intercept(model):
            raise GofError(
                "The fit has parameters that are not finite. The formula has an intercept, or a "
                "column for every level of a factor, and the thresholds are an intercept already. "
                "Fit the same formula with gof_gee.OrdinalGEE.from_formula, which leaves it out."
            )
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


def _spans_intercept(model: Any) -> bool:
    design = np.asarray(model.exog_orig, dtype=float)
    return linear_map(design, np.ones((len(design), 1))) is not None


def _mnlogit_call(model: Any) -> str:
    formula, name = getattr(model, "formula", None), _groups_name(model)
    groups = "groups" if name is None else f"data[{name!r}]"
    options = f'.fit(cov_type="cluster", cov_kwds={{"groups": {groups}}})'
    if formula is None:
        return f"sm.MNLogit(endog, exog){options}"
    return f"smf.mnlogit({formula!r}, data){options}"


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
    if isinstance(model, OrdinalGEE):
        return model.time_orig is not None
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
