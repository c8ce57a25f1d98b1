"""Fit the user's model again with another formula or link, and all else the same."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE
from statsmodels.genmod.generalized_linear_model import GLM

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.fit import solver
from gof_gee.fit.build import require_solved
from gof_gee.fit.snapshot import Fit
from gof_gee.readers.design import spec_of
from gof_gee.variables import formula as formulas

_CALLED = {"I", "C", "Q", "cr", "bs"}


def namespace_of(results: Any) -> dict[str, Any]:
    """The names that the fit's formula could use, as far as they are still known."""
    names, spec = formulas.caller_namespace(), spec_of(results.model)
    # A caller's own I or C must not hide the functions that the new terms call.
    for name in _CALLED - formulas.words(str(getattr(results.model, "formula", ""))):
        names.pop(name, None)
    for info in getattr(spec, "factor_infos", {}).values():  # patsy keeps those that it used
        scope: Any = info.state.get("eval_env") if isinstance(info.state, dict) else None
        for name in formulas.words(info.factor.name()) if scope is not None else ():
            if (found := scope.namespace.get(name)) is not None:
                names[name] = found
    return names | {"np": np}


def require_refittable(results: Any) -> None:
    if getattr(results.model, "constraint", None) is not None:
        raise GofError(
            "A fit with constraint= cannot be refined, as the constraint names the old columns. "
            "Read res.gof().suggestions, and write the constraint for the new model."
        )


def refit(
    results: Any,
    fit: Fit,
    formula: str,
    family: Any,
    frame: pd.DataFrame,
    names: Mapping[str, Any],
    start: Array,
) -> Any:
    """`fit` is the snapshot of `results`, `frame` its rows, and `start` a linear predictor."""
    old, scope = results.model, formulas.environment(names)
    if not isinstance(old, GEE):
        return _regression(results, fit, formula, family, frame, scope)
    if hasattr(old, "_with_formula"):
        model = old._with_formula(formula, family, frame, names)
    else:
        model = _gee(old, fit, formula, family, frame, scope)
    options = {name: getattr(results, name) for name in ("maxiter", "ctol", "cov_type")}
    options |= {"maxiter": max(options["maxiter"], 60), "params_niter": results.params_niter}
    if not fit.is_ordinal:  # whose fit() takes no more
        fixed = results.scale == 1 or getattr(old, "scaletype", None) is not None
        options |= {"scale": getattr(old, "scaletype", None) if fixed else None}
        options |= {"scaling_factor": old.scaling_factor}
        if old.ddof_scale != old.exog.shape[1]:
            options["ddof_scale"] = old.ddof_scale
    near = _solved(fit, np.asarray(model.exog, dtype=float), family, start)
    norms = np.maximum(np.linalg.norm(model.exog, axis=0), 1e-300)
    params = np.linalg.lstsq(model.exog / norms, near.linear_predictor - fit.offset, rcond=None)[0]
    if near.dependence.ndim == 1 and isinstance(model.cov_struct.dep_params, float):
        model.cov_struct.dep_params = float(near.dependence[0])
    # statsmodels' tolerance is in the score's units, which a new term may put out of reach.
    spread = np.linalg.norm(model.exog * (near.slope * near.residual / near.sd**2)[:, None])
    options["ctol"] = max(options["ctol"], 1e-8 * spread)
    return model.fit(start_params=params / norms, **options)


def _solved(fit: Fit, design: Array, family: Any, start: Array) -> Fit:
    """The package's own solution. It leaves statsmodels few iterations, or fails sooner."""
    rough = solver.with_design(fit.for_tests, design, start, family=family)
    return require_solved(next(solver.refit(rough, fit.response[:, None], warm=False)))


def fresh_structure(cov_struct: Any) -> Any:
    """A copy that belongs to no model."""
    structure = copy.deepcopy(cov_struct, {id(cov_struct.model): None})
    structure.cov_adjust = []
    return structure


def _regression(
    results: Any, fit: Fit, formula: str, family: Any, frame: pd.DataFrame, scope: Any
) -> Any:
    """A model of the user's own class, unless another link takes a GLM."""
    old, kind = results.model, type(results.model)
    options: dict[str, Any] = {"offset": fit.offset.copy()} if fit.offset.any() else {}
    if isinstance(old, GLM):
        options |= {
            "family": family,
            "freq_weights": old.freq_weights,
            "var_weights": old.var_weights,
        }
    elif type(family.link) is not type(fit.family.link):
        kind, options = GLM, options | {"family": family, "var_weights": fit.weights}
    elif fit.weights is not None:
        options["weights"] = np.array(old.weights)
    model = kind.from_formula(formula, frame, eval_env=scope, **options)
    kept = ("groups", "use_correction", "df_correction")
    clustering = {name: value for name, value in results.cov_kwds.items() if name in kept}
    silent = {"disp": False, "maxiter": 100} if isinstance(model, DiscreteModel) else {}
    return model.fit(cov_type="cluster", cov_kwds=clustering, use_t=results.use_t, **silent)


def _gee(old: Any, fit: Fit, formula: str, family: Any, frame: pd.DataFrame, scope: Any) -> Any:
    structure = fresh_structure(old.cov_struct)
    options = {"family": family, "cov_struct": structure, "eval_env": scope}
    groups = fit.cluster_labels.name
    if groups not in frame.columns:
        groups = np.asarray(fit.cluster_labels)[fit.observations.codes]
    if fit.offset.any():
        options["offset"] = fit.offset[:: fit.thresholds].copy()
    if fit.is_ordinal:
        time = None if old.time_orig is None else np.array(old.time_orig)
        return OrdinalGEE.from_formula(formula, groups, frame, time=time, **options)
    if fit.time is not None or old.time.shape[1] > 1:
        options["time"] = np.array(old.time)
    if old.weights is not None:
        options["weights"] = np.array(old.weights)
    if old.dep_data is not None:  # from_formula takes only the names of columns
        nested = np.asarray(old.dep_data).reshape(len(frame), -1)
        options["dep_data"] = [f"dep_data_{at}" for at in range(nested.shape[1])]
        frame = frame.assign(**dict(zip(options["dep_data"], nested.T, strict=True)))
    return GEE.from_formula(formula, groups, frame, update_dep=old.update_dep, **options)
