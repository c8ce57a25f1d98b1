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
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.read_formula import failures_name, has_one_response_column, read_variables
from gof_gee.gee.read_options import gee_options
from gof_gee.gee.read_structure import Unread, read_structure, structure_of, was_held_fixed
from gof_gee.gee.response import classify, require_in_range
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import linear_map

_SAMPLE = 200  # clusters, whose rows are checked for being in order
_DRIFTED = (
    "The design has redundant columns, and statsmodels did not converge on it. The tests use the "
    "model's true solution, but the fit's own coefficients are unreliable. Drop the redundant "
    "columns (for an ordinal fit, the intercept or one level of a factor) and fit again."
)


def read_model(model: Any, weights: str = "auto", cov_struct: Any = None) -> Fit:
    """All that a model fixes before it is fitted. The predictor is only the offset so far.

    The structure is `Unread` where the package has no batched form of the model's. `cov_struct`
    takes the place of the model's own.
    """
    if cov_struct is None:
        cov_struct = model.cov_struct
    clusters = _clusters(model)
    design = _design(model, clusters)
    response = _response(model, clusters)
    offset = np.zeros(len(design))
    if model.offset_li is not None:
        offset = in_row_order(clusters, model.offset_li)

    basis, to_params = orthogonal_basis(design)
    if model.constraint is not None:
        # The design is that of the free parameters, which `lhs0` maps to the user's.
        to_params = model.constraint.lhs0 @ to_params

    outcome = _outcome(model)
    observations = clusters
    if not outcome.is_scalar:
        observations = Clusters(clusters.codes[:: outcome.rows], clusters.count)
    labels = pd.Index(model.group_labels, name=_groups_name(model))
    written_design = _written_design(model, design, outcome)
    recorded = _recorded_response(model, response, outcome)
    if labels.name is not None:
        recorded[labels.name] = np.asarray(model.group_labels)[observations.codes]

    family = own_family(model.family)
    kind = classify(response, family, _given_weights(model, clusters), _trials(model), weights)
    dropout = getattr(model, "_dropout", None)
    estimated = None if dropout is None else dropout.estimated
    if dropout is not None and estimated is not None:
        # The dropout model has one row for each observation.
        kind = kind.with_dropout(np.repeat(dropout.weights, outcome.rows))
        estimated = replace(estimated, gradient=np.repeat(estimated.gradient, outcome.rows, axis=0))

    has_time = _has_own_time(model, clusters)
    times = None
    # Without time=, OrdinalGEE gives every row the time 0, and its structure works with those.
    if has_time or isinstance(model, OrdinalGEE):
        times = in_row_order(clusters, model.time_li, model.time.dtype)
    structure = structure_of(model, cov_struct, clusters, times, outcome.rows)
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
        structure=structure or Unread(clusters),
        dependence=np.zeros(1),
        structure_name=type(cov_struct).__name__,
        variables=_variables(model, written_design, recorded),
        response_name=_response_name(model),
        time=_time(model, times if has_time else None, outcome.rows),
        outcome=outcome,
        estimated_weights=estimated,
        dropout=None if estimated is None else dropout,
        update_dependence=bool(model.update_dep),
        log_exposure=getattr(model, "exposure", None),  # statsmodels keeps its logarithm
        failures_name=failures_name(model),
        rows_given=getattr(model, "_rows_given", None),
    )


def read_gee(results: Any, weights: str) -> tuple[Fit, bool]:
    """The snapshot, and whether the fit converged."""
    _refuse_unreadable(results)
    model = results.model
    params = np.asarray(results.params, dtype=float)
    # params_sensitivity leaves another structure on the model. The results keep their own.
    fit = read_model(model, weights, results.cov_struct)

    free = params
    fixed = None
    if model.constraint is not None:
        # The columns of `lhs0` are an orthonormal basis of what the constraint leaves free.
        free = model.constraint.lhs0.T @ params
        fixed = params - model.constraint.lhs0 @ free
    predictor = _design(model, fit.clusters) @ free
    redundant = fit.rank < len(free)
    if redundant:  # huge coefficients may cancel, and leave rounding error outside the model
        predictor = fit.basis @ (predictor @ fit.basis) / len(predictor)
    fit = replace(fit, linear_predictor=predictor + fit.offset, fixed_params=fixed)

    fit = fit.relabelled(
        fitted_scale=float(results.scale),
        ddof=float(model.ddof_scale),
        reported_covariance=None if redundant else np.asarray(results.cov_params()),
        reports_model_based=results.cov_type == "naive",
    )
    is_planned = getattr(model, "_planned", None) is not None
    if is_planned:
        fit = _with_planned_structure(results, fit, params)
    else:
        fit = _with_fitted_structure(results, fit)
    with np.errstate(all="ignore"):
        options = gee_options(results, fit)
    # The model has the ddof_scale of its last fit, which need not be this one.
    fit = fit.relabelled(options=options, ddof=float(options.get("ddof_scale", len(params))))

    converged = bool(results.converged)
    # With maxiter=0 the parameters are the user's own, and must be tested as they are.
    may_have_drifted = redundant and results.maxiter > 0 and not is_planned
    if may_have_drifted and not soundness.is_solved(fit, converged=converged):
        solved = solver.solved(fit)
        if solved is not None:
            return solved.relabelled(cautions=(_DRIFTED,)), True
    return fit, converged


def _with_fitted_structure(results: Any, fit: Fit) -> Fit:
    """The snapshot, under the working structure that statsmodels ended with."""
    structure, dependence = read_structure(results, fit)
    fit = fit.relabelled(structure=structure, dependence=dependence)
    return fit.relabelled(update_dependence=not was_held_fixed(results, fit))


def _with_planned_structure(results: Any, fit: Fit, params: Array) -> Fit:
    """The snapshot of a fit weighted for dropout, whose V spans the missed visits too."""
    model = results.model
    planned = model._planned
    dependence = results.fit_history["dep_params"][-1]
    return fit.relabelled(
        structure=structures.Planned(fit.clusters, model._visits.codes, planned.n_params),
        dependence=planned.matrix(dependence)[None],
        instruments=planned.instruments(params, dependence, fit.family) @ fit.to_params,
    )


def in_row_order(clusters: Clusters, by_cluster: list[Array], dtype: Any = float) -> Array:
    """From one of a model's lists. They were copied when it was built, so no edit reaches them."""
    ordered = np.concatenate(by_cluster).astype(dtype, copy=False)
    if clusters.is_sorted:
        return ordered
    values = np.empty_like(ordered)
    values[clusters.order] = ordered
    return values


def _has_own_arrays(model: Any) -> bool:
    """Whether `exog` and `endog` can be read directly, which saves joining the lists.

    A formula makes its own arrays, where others may be views of data that the user has changed
    since. Under a constraint, fitting puts the full design back in `exog`.
    """
    return hasattr(model, "formula") and model.constraint is None


def _design(model: Any, clusters: Clusters) -> Array:
    """The design that was fitted: by row, and with a column for each free parameter."""
    if _has_own_arrays(model):
        return np.asarray(model.exog, float)
    return in_row_order(clusters, model.exog_li)


def _response(model: Any, clusters: Clusters) -> Array:
    if _has_own_arrays(model):
        response = np.asarray(model.endog, float).view()  # so that the model's stays writeable
    else:
        response = in_row_order(clusters, model.endog_li)
    response.flags.writeable = False  # a user's own test gets to see it
    return response


def _written_design(model: Any, design: Array, outcome: Outcome) -> Array:
    """The design as the user wrote it: by observation, and before any constraint."""
    if model.constraint is not None:
        design = np.asarray(model.constraint.orig_exog, dtype=float)
    if not isinstance(model, OrdinalGEE):
        return design
    # A column's values are in each observation's first row, under its first parameter.
    sources = outcome.sources(np.shape(model.exog_orig)[1])
    _, first_parameters = np.unique(sources, return_index=True)
    of_columns = first_parameters[1:]  # the thresholds' source, -1, is sorted first
    return outcome.by_observation(design)[:, 0, of_columns]


def _recorded_response(model: Any, response: Array, outcome: Outcome) -> dict[str, Array]:
    """The response under its name, as the model holds it, if it is one column of the data."""
    if isinstance(model, OrdinalGEE):
        if hasattr(model, "_outcome"):  # the package's own, whose categories may stand for labels
            return {}
        positions = outcome.by_observation(response).sum(axis=1).astype(int)
        return {_response_name(model): outcome.value_of(positions)}
    return {_response_name(model): response} if has_one_response_column(model) else {}


def _given_weights(model: Any, clusters: Clusters) -> Array | None:
    """The user's own weights, without any for dropout."""
    if getattr(model, "_dropout", None) is not None:
        return model._own_weights
    return None if model.weights is None else in_row_order(clusters, model.weights_li)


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
    if not hasattr(results, "converged"):  # which only fit() sets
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
        _refuse_misread_ordinal(model)


def _refuse_misread_ordinal(model: Any) -> None:
    """Refuse the data that OrdinalGEE fits without complaint, but wrongly."""
    categories = np.asarray(model.endog_values)
    if categories.dtype.kind not in "fiub":
        raise GofError(
            "The ordinal response is text, which statsmodels put in alphabetical order. Code "
            "the categories as numbers in their true order, and fit again."
        )
    n_observations = len(model.endog_orig)
    groups_match = len(model.groups_orig) == n_observations
    rows_match = len(model.endog) == n_observations * (len(categories) - 1)
    if not groups_match or not rows_match or pd.isna(categories).any():
        raise GofError(
            "This ordinal fit had rows with missing values, and statsmodels shifted the groups "
            "against the rows that it kept. Drop incomplete rows first (data.dropna(subset="
            "[...])) and fit again."
        )


def _spans_intercept(model: Any) -> bool:
    design = np.asarray(model.exog_orig, dtype=float)
    return linear_map(design, np.ones((len(design), 1))) is not None


def _mnlogit_call(model: Any) -> str:
    formula = getattr(model, "formula", None)
    name = _groups_name(model)
    groups = "groups" if name is None else f"data[{name!r}]"
    options = f'.fit(cov_type="cluster", cov_kwds={{"groups": {groups}}})'
    if formula is None:
        return f"sm.MNLogit(endog, exog){options}"
    return f"smf.mnlogit({formula!r}, data){options}"


def _clusters(model: Any) -> Clusters:
    """The grouping of the rows, with the clusters in the order of the model's lists."""
    rows = list(model.group_indices.values())
    sizes = np.fromiter(map(len, rows), np.intp, len(rows))
    sorted_codes = np.repeat(np.arange(len(rows)), sizes)
    # Joining very many small arrays is slow, and needless if the rows stand cluster by cluster.
    if len(rows) > 10 * _SAMPLE and _stand_by_cluster(model, rows, sizes):
        return Clusters(sorted_codes, len(rows), np.arange(len(sorted_codes)), sizes)
    order = np.concatenate(rows, dtype=np.intp)
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = sorted_codes
    return Clusters(codes, len(rows), order, sizes)


def _stand_by_cluster(model: Any, rows: list[Array], sizes: Array) -> bool:
    """Whether the model's rows are sorted by cluster. `rows` lists those of each."""
    groups = np.asarray(model.groups)
    if groups.dtype.kind not in "fiu":
        return False
    # `groups` may be a view of a column that was sorted since, which a sample of `rows` would show.
    ends = np.cumsum(sizes)
    for at in np.linspace(0, len(rows) - 1, _SAMPLE).astype(int):
        if rows[at][0] != ends[at] - sizes[at] or rows[at][-1] != ends[at] - 1:
            return False
    return np.array_equal(groups, np.repeat(model.group_labels, sizes))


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
    # Made-up times rise by 1, once the fall at the end of each cluster has been added back.
    steps = np.diff(time[:, 0], prepend=-1.0)
    steps[clusters.bounds[1:-1]] += clusters.sizes[:-1]
    if (steps != 1).any():
        return True
    # The same numbers from a user are a view of their column. Pickling loses that trace.
    return isinstance(time.base, np.ndarray) and model.time_li[0].base is None


def _time(model: Any, times: Array | None, thresholds: int) -> Variable | None:
    """The time of each observation. The package's own models keep it under its true name."""
    visits = getattr(model, "_times", None) or getattr(model, "_visits", None)
    if visits is not None:
        return visits
    if times is None or times.shape[1] != 1:
        return None
    return Variable.of("time", times[::thresholds, 0])


def _groups_name(model: Any) -> str | None:
    name = getattr(model, "_groups_name", "Groups")
    return None if name == "Groups" else name  # statsmodels' name for groups given as an array


def _response_name(model: Any) -> str:
    if isinstance(model, OrdinalGEE):
        response = model.endog_orig
        if hasattr(response, "columns"):  # a frame, as a formula makes
            return str(response.columns[0])
        return str(getattr(response, "name", None) or "y")
    names = model.endog_names
    return str(names if isinstance(names, str) else names[0])


def _variables(model: Any, design: Array, recorded: dict[str, Array]) -> Variables:
    if isinstance(model, OrdinalGEE):
        return read_variables(model, design, recorded, (model.exog_orig, model.endog_orig), ())
    given = model.data.orig_exog, model.data.orig_endog
    dropped = getattr(model.data, "missing_row_idx", ())
    return read_variables(model, design, recorded, given, dropped)
