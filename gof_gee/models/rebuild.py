"""Fit the user's model again with another formula or link, and all else the same."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from inspect import getattr_static
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod import generalized_estimating_equations as sm
from statsmodels.genmod.cov_struct import Equivalence
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, warn
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.read_gee import in_row_order
from gof_gee.gee.read_options import regression_options
from gof_gee.gee.read_regression import total_offset
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import lacks_intercept
from gof_gee.models.code import has_dropped_columns
from gof_gee.models.fast import fast_fit
from gof_gee.models.ordinal import OrdinalGEE
from gof_gee.models.rebuild_response import keep_categories, response_columns
from gof_gee.variables import evaluation
from gof_gee.variables.formula import parse
from gof_gee.variables.relations import linear_map


@dataclass(frozen=True)
class Specification:
    """A model for the mean. `columns` are those that its formula reads and the frame lacks."""

    formula: str
    family: Any
    unequal: Sequence[str] = ()
    columns: Mapping[str, Array] = field(default_factory=dict)


def require_refittable(results: Any) -> None:
    """Refuse, or warn of, what a new model could not keep."""
    model = results.model
    if getattr(model, "constraint", None) is not None:
        raise GofError(
            "A fit with constraint= cannot be refined, as the constraint names the old columns. "
            "Read res.gof().suggestions, and write the constraint for the new model."
        )
    is_ours = isinstance(model, OrdinalGEE) or hasattr(model, "_with_formula")
    if isinstance(model, sm.GEE) and not is_ours and _gee_class(model) is not type(model):
        warn(
            f"{type(model).__name__} is built or fitted in its own way, so a refined model will "
            f"be a plain {_gee_class(model).__name__}. Fit its formula with your class."
        )


def refit(results: Any, fit: Fit, wanted: Specification, solved: Fit) -> Any:
    """`fit` is the snapshot of `results`, and `solved` the package's solution of the new model.

    The formula is evaluated on the user's own frame, so pasting it there gives the same fit.
    """
    model = _rebuilt(results, fit, wanted, solved)
    start = _coefficients(model, fit, solved)
    if isinstance(results.model, sm.GEE):
        return fast_fit(model, start_params=start, **_iterations(results), **fit.options)
    options = regression_options(results)
    if not isinstance(model, WLS):  # least squares, OLS included, needs no start
        options["start_params"] = start
    if isinstance(model, GLM):
        options.pop("disp", None)  # of the discrete model whose place a GLM has taken
    return model.fit(**options)


def _iterations(results: Any) -> dict[str, Any]:
    """The options of a GEE's ``fit()`` that steer its iterations."""
    # At least statsmodels' default, as the user's limit was meant for another model.
    options = {"maxiter": max(results.maxiter, 60)}
    for name in ("ctol", "params_niter", "first_dep_update"):
        options[name] = getattr(results, name)
    return options


def _rebuilt(results: Any, fit: Fit, wanted: Specification, solved: Fit) -> Any:
    """The wanted model, not yet fitted, of the same rows as the model of `results`."""
    old = results.model

    def build(frame: pd.DataFrame, rows: Array) -> Any:
        if isinstance(old, sm.GEE):
            return _gee(results, fit, wanted, frame, rows)
        options = _constant_option(old, fit, solved)
        return _regression(old, fit, wanted, frame, rows, options)

    frame, rows = _frame(old, fit, wanted)
    try:
        model = build(frame, rows)
        if len(model.endog) != len(old.endog):  # rows were dropped for something but the formula
            model = build(frame.iloc[rows], np.arange(len(rows)))
    except GofError:
        raise
    except Exception as error:  # a formula may call any function
        raise _stale(fit, str(error).splitlines()[0]) from error
    return model


def _frame(old: Any, fit: Fit, wanted: Specification) -> tuple[pd.DataFrame, Array]:
    """The user's frame with every column that the formula reads, and the model's rows in it."""
    variables = fit.variables
    # The snapshot repeats a row as often as its frequency weight says. The model has it once.
    unrepeated = variables if variables.unrepeated is None else variables.unrepeated[0]
    frame, model_rows = unrepeated.source
    _, snapshot_rows = variables.source

    frame = frame.copy(deep=False)
    for name in _whole_levels(fit, wanted.formula):
        if frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
    for name, values in wanted.columns.items():
        frame[name] = _spread(values, snapshot_rows, len(frame))
    if not variables.terms.response:  # a fit from arrays gets a formula in its columns' names
        sources = _spread(np.arange(len(model_rows)), model_rows, len(frame))
        for name, response in response_columns(old, fit).items():
            frame[name] = response[sources]
    return frame, model_rows


def _whole_levels(fit: Fit, formula: str) -> list[str]:
    """The user's integer columns inside C(). As floats from the design, 1 would be named 1.0."""
    given = fit.variables.frame
    integers = [] if given is None else given.select_dtypes("integer").columns
    _, terms = parse(formula)
    names = (factor.names[0] for term in terms for factor in term if factor.categorical)
    return [name for name in names if name in integers]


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
    # Without its intercept, a formula gives a factor one more column than drop_cols= had left it.
    if has_dropped_columns(fit) and orthogonal_basis(design)[0].shape[1] > solved.rank:
        raise GofError(
            "A formula cannot give the columns that drop_cols= left in this fit. Write the model "
            "without drop_cols=, and fit again."
        )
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
    if isinstance(structure, Equivalence):
        # A model takes pairs of rows of the data, and overwrites them with positions in a cluster.
        for group, rows in cov_struct.model.group_indices.items():
            pairs = structure.pairs[group]
            for label, (first, second) in pairs.items():
                pairs[label] = (rows[first], rows[second])
    return structure


def split_offset(old: Any, offset: Array, family: Any) -> dict[str, Array]:
    """A model's whole `offset`, as the arguments that gave it. predict() tells them apart."""
    log_exposure = getattr(old, "exposure", None)
    # statsmodels takes an exposure only under a log link.
    if log_exposure is None or not isinstance(family.link, links.Log):
        return {"offset": offset} if offset.any() else {}
    arguments = {"exposure": np.exp(log_exposure)}
    if getattr(old, "offset", None) is not None:
        arguments["offset"] = offset - log_exposure
    return arguments


def _constant_option(old: Any, fit: Fit, solved: Fit) -> dict[str, Any]:
    """The user's word on whether the design has a constant, unless the change adds one."""
    if "hasconst" not in old._init_keys or lacks_intercept(fit) != lacks_intercept(solved):
        return {}
    return {"hasconst": bool(old.k_constant)}


def _regression(
    old: Any,
    fit: Fit,
    wanted: Specification,
    frame: pd.DataFrame,
    rows: Array,
    given: Mapping[str, Any],
) -> Any:
    """A model of the user's own class, unless another link takes a GLM."""
    model_class = type(old)
    options = dict(given)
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

    for name, values in split_offset(old, total_offset(old), wanted.family).items():
        options[name] = _spread(values, rows, len(frame))
    for name, values in weights.items():
        if _differs_from(values, 1):
            options[name] = _spread(values, rows, len(frame))
    scope = evaluation.environment(fit.variables.terms.scope)
    model = model_class.from_formula(wanted.formula, frame, eval_env=scope, **options)
    if isinstance(model, MNLogit):
        keep_categories(old, model)
    return model


def _differs_from(values: Any, default: float) -> bool:
    """Whether there is a value for each row, and not all of them are the default."""
    return np.ndim(values) > 0 and bool((np.asarray(values) != default).any())


def _gee(results: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array) -> Any:
    """The new model, with what its constructor does not take, or sets afresh."""
    old = results.model
    if hasattr(old, "_with_formula"):  # a model weighted for dropout, which keeps its weights
        model = old._with_formula(wanted.formula, wanted.family, frame, fit.variables.terms.scope)
    else:
        model = _unweighted_gee(results, fit, wanted, frame, rows)

    if not fit.update_dependence:
        model.update_dep = False
        # The object holds the value of whichever fit used it last, so take the history's.
        history = results.fit_history.get("dep_params") or [results.cov_struct.dep_params]
        model.cov_struct.dep_params = copy.deepcopy(history[-1])
    # The new model got these as bare numbers. Summaries and printed code use their names.
    for name in ("_dep_data_names", "_times", "_rows_given"):
        if hasattr(old, name):
            setattr(model, name, getattr(old, name))
    return model


def _unweighted_gee(
    results: Any, fit: Fit, wanted: Specification, frame: pd.DataFrame, rows: Array
) -> Any:
    """A model that is not weighted for dropout."""
    old = results.model
    names = fit.variables.terms.scope

    def spread(values: Any) -> Array:
        return _spread(fit.unstack(np.asarray(values)), rows, len(frame))

    options = {"family": wanted.family, "cov_struct": fresh_structure(results.cov_struct)}
    by_row: dict[str, Any] = {"groups": fit.cluster_labels.name}
    if by_row["groups"] not in frame.columns:
        by_row["groups"] = spread(np.asarray(fit.cluster_labels)[fit.clusters.codes])
    for name, values in split_offset(old, fit.offset, wanted.family).items():
        by_row[name] = spread(values)
    # The model's lists are copies, where its arrays may be views of data that were changed since.
    if old.weights is not None:
        by_row["weights"] = spread(in_row_order(fit.clusters, old.weights_li))
    # The snapshot has no time where statsmodels made one up, or where it has several columns.
    if fit.time is not None or old.time.shape[1] > 1:
        by_row["time"] = spread(in_row_order(fit.clusters, old.time_li, old.time.dtype))

    if wanted.unequal or isinstance(old, OrdinalGEE):
        if "time" in by_row:
            by_row["time"] = by_row["time"][:, 0]  # statsmodels keeps it as a matrix
        return OrdinalGEE._built(wanted.formula, frame, names, by_row, wanted.unequal, options)
    options |= by_row
    options["eval_env"] = evaluation.environment(names)
    if old.dep_data is not None and not fit.is_ordinal:
        # from_formula takes only the names of columns.
        nested = spread(old.dep_data).reshape(len(frame), -1)
        columns = {f"dep_data_{at}": values for at, values in enumerate(nested.T)}
        frame = frame.assign(**columns)
        options["dep_data"] = list(columns)
    return _gee_class(old).from_formula(wanted.formula, data=frame, **options)


def _gee_class(old: Any) -> Any:
    """The user's own, unless it is a subclass that may be built or fitted with other arguments."""
    base = sm.OrdinalGEE if isinstance(old, sm.OrdinalGEE) else sm.GEE
    own = type(old)
    methods = ("__init__", "from_formula", "fit")
    is_inherited = all(getattr_static(own, name) is getattr_static(base, name) for name in methods)
    return own if is_inherited else base
