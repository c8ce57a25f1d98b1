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
    model = _rebuilt(results.model, fit, wanted)
    start = _coefficients(model, fit, solved)
    if isinstance(results.model, sm.GEE):
        # At least statsmodels' default, as the user's limit was meant for another model.
        options = dict(fit.options) | {"maxiter": max(results.maxiter, 60)}
        return fast_fit(model, start_params=start, ctol=results.ctol, **options)
    options = regression_options(results)
    if not isinstance(model, WLS):  # least squares, OLS included, needs no start
        options["start_params"] = start
    if isinstance(model, GLM):
        options.pop("disp", None)  # of the discrete model whose place a GLM has taken
    return model.fit(**options)


def _rebuilt(old: Any, fit: Fit, wanted: Specification) -> Any:
    """The wanted model, not yet fitted, of the same rows as the `old` one."""
    frame, rows = _frame(fit, wanted)
    build = _gee if isinstance(old, sm.GEE) else _regression
    try:
        model = build(old, fit, wanted, frame, rows)
        if len(model.endog) != len(old.endog):  # rows were dropped for something but the formula
            model = build(old, fit, wanted, frame.iloc[rows], np.arange(len(rows)))
    except GofError:
        raise
    except Exception as error:  # a formula may call any function
        raise _stale(fit, str(error).splitlines()[0]) from error
    return model


def _frame(fit: Fit, wanted: Specification) -> tuple[pd.DataFrame, Array]:
    """The user's frame with every column that the formula reads, and the model's rows in it."""
    variables = fit.variables
    # The snapshot repeats a row as often as its frequency weight says. The model has it once.
    unrepeated = variables if variables.unrepeated is None else variables.unrepeated[0]
    frame, model_rows = unrepeated.source
    _, snapshot_rows = variables.source

    columns = dict(wanted.columns)
    if not variables.terms.response:  # a fit from arrays gets a formula in its columns' names
        columns[fit.response_name] = fit.level
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = _spread(values, snapshot_rows, len(frame))
    return frame, model_rows


def _coefficients(model: Any, fit: Fit, solved: Fit) -> Array:
    """Those with which the model's own columns give the predictor of `solved`."""
    design = np.asarray(model.exog, dtype=float)
    if fit.variables.unrepeated is not None:
        _, repeats = fit.variables.unrepeated
        design = design[repeats]
    if len(design) < len(solved.offset):  # MNLogit keeps one row for each observation
        design = fit.outcome.design(design)
    coefficients = linear_map(design, (solved.linear_predictor - solved.offset)[:, None])
    if coefficients is None:
        raise _stale(fit, "it no longer gives the fitted columns")
    return coefficients[:, 0]


def _stale(fit: Fit, reason: str) -> GofError:
    """The suspects are the factors that read names outside the frame, which may have changed."""
    frame, _ = fit.variables.source
    factors = {factor for term in fit.variables.terms.columns for factor in term}
    suspects = sorted(
        factor.code for factor in factors if evaluation.uses_scope((factor,), frame.columns)
    )
    remedy = f" Make {a_few(suspects)} a column of the data frame." if suspects else ""
    return GofError(f"The formula cannot be fitted again: {reason}.{remedy}")


def _spread(values: Any, rows: Array, count: int) -> Array:
    """One value for each row of the frame. The formula drops those that were not fitted."""
    values = np.asarray(values)
    whole = np.repeat(values[:1], count, axis=0)  # any valid value will do for those
    whole[rows] = values
    return whole


def fresh_structure(cov_struct: Any) -> Any:
    """A copy that belongs to no model."""
    # `ibd` and `cpp` index a categorical model's rows, and the next model builds its own.
    left_out = [cov_struct.model, *(getattr(cov_struct, name, None) for name in ("ibd", "cpp"))]
    # deepcopy takes its memo for copies that it has made already, so these become None.
    structure = copy.deepcopy(cov_struct, {id(each): None for each in left_out})
    structure.cov_adjust = []  # the record of the old fit's repairs
    return structure


def _regression(old: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array) -> Any:
    """A model of the user's own class, unless another link takes a GLM."""
    model_class = type(old)
    options: dict[str, Any] = {}
    weights = {}
    if isinstance(old, GLM):
        options["family"] = wanted.family
        weights = {"freq_weights": old.freq_weights, "var_weights": old.var_weights}
    elif type(wanted.family.link) is not type(fit.family.link):
        model_class = GLM
        options["family"] = wanted.family
        if isinstance(old, WLS):
            weights = {"var_weights": old.weights}
    elif isinstance(old, WLS) and not isinstance(old, OLS):  # OLS is a subclass without weights
        weights = {"weights": old.weights}

    # A model keeps the logarithm of its exposure, which is then one more offset.
    parts = [getattr(old, name, None) for name in ("offset", "exposure")]
    offset = sum(part for part in parts if part is not None)
    if _differs_from(offset, 0):
        options["offset"] = _spread(offset, rows, len(frame))
    for name, values in weights.items():
        if _differs_from(values, 1):
            options[name] = _spread(values, rows, len(frame))
    scope = evaluation.environment(fit.variables.terms.scope)
    return model_class.from_formula(wanted.formula, frame, eval_env=scope, **options)


def _differs_from(values: Any, default: float) -> bool:
    """Whether there is a value for each row, and not all of them are the default."""
    return np.ndim(values) > 0 and bool((np.asarray(values) != default).any())


def _gee(old: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array) -> Any:
    names = fit.variables.terms.scope
    if hasattr(old, "_with_formula"):  # a model weighted for dropout, which keeps its weights
        return old._with_formula(wanted.formula, wanted.family, frame, names)

    def spread(values: Any) -> Array:
        return _spread(fit.unstack(np.asarray(values)), rows, len(frame))

    options = {"family": wanted.family, "cov_struct": _structure(old, fit)}
    by_row: dict[str, Any] = {"groups": fit.cluster_labels.name}
    if by_row["groups"] not in frame.columns:
        by_row["groups"] = spread(np.asarray(fit.cluster_labels)[fit.clusters.codes])
    if fit.offset.any():
        by_row["offset"] = spread(fit.offset)
    if old.weights is not None:
        by_row["weights"] = spread(old.weights)
    # The snapshot has no time where statsmodels made one up, or where it has several columns.
    if fit.time is not None or old.time.shape[1] > 1:
        by_row["time"] = spread(old.time)

    if wanted.unequal or isinstance(old, OrdinalGEE):
        if "time" in by_row:
            by_row["time"] = by_row["time"][:, 0]  # statsmodels keeps it as a matrix
        return OrdinalGEE._built(wanted.formula, frame, names, by_row, wanted.unequal, options)
    options |= by_row
    options["eval_env"] = evaluation.environment(names)
    if isinstance(old, sm.OrdinalGEE):
        return sm.OrdinalGEE.from_formula(wanted.formula, data=frame, **options)
    if old.dep_data is not None:  # from_formula takes only the names of columns
        nested = spread(old.dep_data).reshape(len(frame), -1)
        columns = {f"dep_data_{at}": values for at, values in enumerate(nested.T)}
        frame = frame.assign(**columns)
        options["dep_data"] = list(columns)
    return sm.GEE.from_formula(
        wanted.formula, data=frame, update_dep=fit.update_dependence, **options
    )


def _structure(old: Any, fit: Fit) -> Any:
    """A copy of the old model's structure, with the fit's correlation if that was held fixed."""
    structure = fresh_structure(old.cov_struct)
    has_one_parameter = np.ndim(structure.dep_params) == 0 and fit.structure.n_params > 0
    if has_one_parameter and not fit.update_dependence:
        # The object holds the value of whichever fit used it last, so take the snapshot's.
        structure.dep_params = float(fit.dependence[0])
    return structure
