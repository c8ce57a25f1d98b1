"""Fit the user's model again with another formula or link, and all else the same."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_estimating_equations as sm
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few
from gof_gee.gee.read_options import regression_options
from gof_gee.gee.snapshot import Fit
from gof_gee.models.fast import fast_fit
from gof_gee.models.ordinal import OrdinalGEE
from gof_gee.variables import evaluation
from gof_gee.variables.relations import linear_map


@dataclass(frozen=True)
class Specification:
    """A model for the mean. `columns` are those that its formula reads and the frame lacks."""

    formula: str
    family: Any
    unequal: Sequence[str] = ()
    columns: Mapping[str, Array] = field(default_factory=dict)


def require_refittable(results: Any) -> None:
    if getattr(results.model, "constraint", None) is not None:
        raise GofError(
            "A fit with constraint= cannot be refined, as the constraint names the old columns. "
            "Read res.gof().suggestions, and write the constraint for the new model."
        )


def refit(results: Any, fit: Fit, wanted: Specification, solved: Fit) -> Any:
    """`fit` is the snapshot of `results`, and `solved` the package's solution of the new model.

    The formula is evaluated on the user's own frame, so pasting it there gives the same fit.
    """
    known, old = fit.variables, results.model
    frame, rows = (known if known.unrepeated is None else known.unrepeated[0]).source
    frame = frame.copy(deep=False)
    columns = dict(wanted.columns)
    if not known.terms.response:  # a fit from arrays gets a formula in its columns' names
        columns[fit.response_name] = fit.level
    for name, values in columns.items():
        frame[name] = _spread(values, known.source[1], len(frame))
    build = _gee if isinstance(old, sm.GEE) else _regression
    try:
        model = build(old, fit, wanted, frame, rows)
        if len(model.endog) != len(old.endog):  # rows were dropped for something but the formula
            model = build(old, fit, wanted, frame.iloc[rows], np.arange(len(rows)))
    except GofError:
        raise
    except Exception as error:  # a formula may call any function
        raise _stale(fit, str(error).splitlines()[0]) from error
    design = np.asarray(model.exog, dtype=float)
    if known.unrepeated is not None:
        design = design[known.unrepeated[1]]
    if len(design) < len(solved.offset):
        design = fit.outcome.design(design)
    start = linear_map(design, (solved.linear_predictor - solved.offset)[:, None])
    if start is None:
        raise _stale(fit, "it no longer gives the fitted columns")
    if isinstance(old, sm.GEE):
        options = dict(fit.options) | {"maxiter": max(results.maxiter, 60)}
        return fast_fit(model, start_params=start[:, 0], ctol=results.ctol, **options)
    options = regression_options(results)
    if not isinstance(model, WLS):
        options["start_params"] = start[:, 0]
    if isinstance(model, GLM) and not isinstance(old, GLM):
        options = {name: value for name, value in options.items() if name != "disp"}
    return model.fit(**options)


def _stale(fit: Fit, reason: str) -> GofError:
    frame = fit.variables.source[0]
    factors = {each for term in fit.variables.terms.columns for each in term}
    open_ = sorted(each.code for each in factors if evaluation.uses_scope((each,), frame.columns))
    suspects = f" Make {a_few(open_)} a column of the data frame." if open_ else ""
    return GofError(f"The formula cannot be fitted again: {reason}.{suspects}")


def _spread(values: Any, rows: Array, count: int) -> Array:
    """One value for each row of the frame. The formula drops those that were not fitted."""
    values = np.asarray(values)
    whole = np.repeat(values[:1], count, axis=0)
    whole[rows] = values
    return whole


def fresh_structure(cov_struct: Any) -> Any:
    """A copy that belongs to no model."""
    skipped = [cov_struct.model, *(getattr(cov_struct, name, None) for name in ("ibd", "cpp"))]
    structure = copy.deepcopy(cov_struct, {id(each): None for each in skipped})
    structure.cov_adjust = []
    return structure


def _regression(old: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array) -> Any:
    """A model of the user's own class, unless another link takes a GLM."""
    kind, options = type(old), dict[str, Any]()
    given = {name: getattr(old, name, None) for name in ("offset", "exposure")}
    arrays = {"offset": sum(each for each in given.values() if each is not None)}
    if isinstance(old, GLM):
        options["family"] = wanted.family
        arrays |= {"freq_weights": old.freq_weights, "var_weights": old.var_weights}
    elif type(wanted.family.link) is not type(fit.family.link):
        kind, options = GLM, {"family": wanted.family}
        arrays["var_weights"] = old.weights if isinstance(old, WLS) else 1
    elif isinstance(old, WLS) and not isinstance(old, OLS):
        arrays["weights"] = old.weights
    for name, values in arrays.items():
        if np.ndim(values) and (np.asarray(values) != (name != "offset")).any():
            options[name] = _spread(values, rows, len(frame))
    scope = evaluation.environment(fit.variables.terms.scope)
    return kind.from_formula(wanted.formula, frame, eval_env=scope, **options)


def _gee(old: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array) -> Any:
    names = fit.variables.terms.scope
    if hasattr(old, "_with_formula"):
        return old._with_formula(wanted.formula, wanted.family, frame, names)

    def spread(values: Any) -> Array:
        return _spread(fit.unstack(np.asarray(values)), rows, len(frame))

    structure = fresh_structure(old.cov_struct)
    if not fit.update_dependence and np.ndim(structure.dep_params) == 0 < fit.structure.n_params:
        structure.dep_params = float(fit.dependence[0])
    options = {"family": wanted.family, "cov_struct": structure}
    given: dict[str, Any] = {"groups": fit.cluster_labels.name}
    if given["groups"] not in frame.columns:
        given["groups"] = spread(np.asarray(fit.cluster_labels)[fit.clusters.codes])
    if fit.offset.any():
        given["offset"] = spread(fit.offset)
    if old.weights is not None:
        given["weights"] = spread(old.weights)
    if fit.time is not None or old.time.shape[1] > 1:
        given["time"] = spread(old.time)
    if wanted.unequal or isinstance(old, OrdinalGEE):
        given |= {"time": given["time"][:, 0]} if "time" in given else {}
        return OrdinalGEE._built(wanted.formula, frame, names, given, wanted.unequal, options)
    options |= given | {"eval_env": evaluation.environment(names)}
    if isinstance(old, sm.OrdinalGEE):
        return sm.OrdinalGEE.from_formula(wanted.formula, data=frame, **options)
    if old.dep_data is not None:  # from_formula takes only the names of columns
        nested = spread(old.dep_data).reshape(len(frame), -1)
        options["dep_data"] = [f"dep_data_{at}" for at in range(nested.shape[1])]
        frame = frame.assign(**dict(zip(options["dep_data"], nested.T, strict=True)))
    return sm.GEE.from_formula(
        wanted.formula, data=frame, update_dep=fit.update_dependence, **options
    )
