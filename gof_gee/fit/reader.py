"""From a statsmodels results object to a snapshot. Nothing of the user's is changed."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import families
from statsmodels.genmod.generalized_estimating_equations import GEEResults, NominalGEE, OrdinalGEE

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.fit import formula as formulas
from gof_gee.fit import soundness
from gof_gee.fit.clusters import Clusters
from gof_gee.fit.frames import as_frame
from gof_gee.fit.levels import Variable
from gof_gee.fit.response import classify, require_in_range
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.fit.solver import refit
from gof_gee.fit.variables import Variables
from gof_gee.fit.variance import VarianceLaw
from gof_gee.fit.working import read_structure

_DRIFTED = (
    "The design has redundant columns, and statsmodels did not converge on it. The tests use the "
    "model's true solution, but the fit's own coefficients are unreliable. Drop the redundant "
    "columns (for an ordinal fit, the intercept or one level of a factor) and fit again."
)


def unwrap(results: Any) -> Any:
    """The GEEResults behind what the user holds."""
    inner = getattr(results, "_results", results)
    if not isinstance(inner, GEEResults):
        hint = " Call .fit() on it first." if hasattr(results, "fit") else ""
        raise GofError(
            f"Expected the results of a GEE fit, such as smf.gee(...).fit(), not "
            f"{type(inner).__name__}.{hint or ' For independent rows, give each its own group.'}"
        )
    return inner


def read_fit(results: Any, weights: str = "auto") -> Fit:
    """`weights` says what the fit's weights mean: see `classify`."""
    results = unwrap(results)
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
    family = _own_family(model.family)
    with np.errstate(all="ignore"):
        mean = family.link.inverse(predictor)
    has_time = model.time_orig is not None if ordinal else _has_own_time(model, clusters)
    # An ordinal model without time= has zeros for times, and its structures see those.
    times = in_row_order(model.time_li, model.time.dtype) if has_time or ordinal else None
    # Stationary takes the made-up times for a column of the data, though they are in cluster order.
    lags = model.time if times is None and not getattr(model.cov_struct, "grid", True) else times
    structure, dependence = read_structure(results, clusters, lags, count, mean)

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
        given = None if model.weights is None else in_row_order(model.weights_li)
        kind = classify(response, family, given, _trials(model), weights)
    else:
        kind = classify(response, family, None, _trials(model), weights)
        kind = kind.with_dropout(None if dropout.estimated is None else dropout.weights)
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
        estimated_weights=None if dropout is None else dropout.estimated,
        fitted_scale=float(results.scale),
        ddof=float(model.ddof_scale),
        update_dependence=bool(model.update_dep),
    )
    vars(fit)["mean"] = np.asarray(mean)  # spares the cached property a second pass
    converged = bool(results.converged)
    if redundant and results.maxiter > 0 and not soundness.is_solved(fit, converged=converged):
        solved = next(refit(fit, response[:, None], warm=False))
        if solved is not None:
            fit, converged = solved.relabelled(cautions=(_DRIFTED,)), True
    soundness.require_usable(fit)
    cautions = kind.cautions + fit.cautions + soundness.cautions_about(fit, converged=converged)
    return fit.relabelled(cautions=cautions, notes=kind.notes + soundness.notes_about(fit))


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
    order = np.concatenate(rows, dtype=np.intp)
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = np.repeat(np.arange(len(rows)), np.fromiter(map(len, rows), np.intp, len(rows)))
    return Clusters(codes, len(rows), order)


def _own_family(family: Any) -> Any:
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
    visits = getattr(model, "_visits", None)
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
    ordinal = isinstance(model, OrdinalGEE)
    exog = model.exog_orig if ordinal else model.data.orig_exog
    endog = model.endog_orig if ordinal else model.data.orig_endog
    labelled = next((each for each in (exog, endog) if hasattr(each, "iloc")), None)
    formula = getattr(model, "formula", None)
    if formula is not None and not isinstance(formula, str):
        formula = formula.describe() if hasattr(formula, "describe") else str(formula)
    frame = getattr(model.data, "frame", None)
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    rebuild: Callable[[pd.DataFrame], pd.DataFrame | None] | None = None
    if spec is not None:
        rebuild = partial(_from_spec, spec)
    elif formula is not None:
        rebuild = partial(_from_text, formula)
    return Variables(
        design=design,
        names=[str(name) for name in model.exog_names[len(model.exog_names) - design.shape[1] :]],
        index=pd.RangeIndex(len(design)) if labelled is None else labelled.index,
        formula=formula,
        frame=None if frame is None else as_frame(frame),
        labelled=labelled is not None,
        dropped=() if ordinal else list(getattr(model.data, "missing_row_idx", ())),
        recorded=recorded,
        rebuild=rebuild,
        layout=None if spec is None else formulas.layout_of(spec),
    )


def _from_spec(spec: Any, frame: pd.DataFrame) -> pd.DataFrame | None:
    if isinstance(spec, patsy.DesignInfo):
        return patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
    try:
        context = formulas.caller_namespace()
        return pd.DataFrame(spec.get_model_matrix(frame, context=context, na_action="drop"))
    except Exception as error:  # formulaic does not keep the functions that a formula called
        if isinstance(error.__cause__, NameError):
            return None
        raise


def _from_text(formula: str, frame: pd.DataFrame) -> pd.DataFrame | None:
    """An ordinal fit keeps only its formula's text, whose functions may be out of reach."""
    names = formulas.caller_namespace()
    try:
        if formulas.engine() == "patsy":
            return formulas.evaluate(formula, frame, names, "drop")
        import formulaic

        parsed: Any = formulaic.Formula(formula)
        return pd.DataFrame(parsed.rhs.get_model_matrix(frame, context=names))
    except Exception as error:
        if isinstance(error.__cause__, NameError):
            return None
        raise


def with_data(fit: Fit, data: Any) -> Fit:
    """The same fit, with a further frame to look variables up in."""
    if data is None:
        return fit
    return fit.relabelled(variables=replace(fit.variables, data=as_frame(data)))
