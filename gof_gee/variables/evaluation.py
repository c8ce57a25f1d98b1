"""Evaluate formula text on a frame, with patsy or formulaic."""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from gof_gee._arrays import Array
from gof_gee._errors import calling_frame
from gof_gee.variables.formula import Factor, Term, engine, parse, term_name, words

# Names that mean the same wherever a formula is evaluated.
_FIXED = {"np", "pd", *patsy.builtins.__all__, *vars(builtins)}


def caller_namespace() -> dict[str, Any]:
    """The names that a formula may use besides variables: the caller's, numpy and pandas."""
    frame = calling_frame()[0]
    if frame is None:
        return {"np": np, "pd": pd}
    return {"np": np, "pd": pd, **frame.f_globals, **frame.f_locals}


def scope_of(
    formula: str | None, spec: Any, kept: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The names that a fit's formula could use, as far as they are still known."""
    used = words(formula or "")
    of_caller = {name: value for name, value in caller_namespace().items() if name in used}
    # Later entries win. The terms that this package writes need np to be numpy.
    return {"pd": pd} | of_caller | dict(kept or {}) | _kept_by_patsy(spec) | {"np": np}


def _kept_by_patsy(spec: Any) -> dict[str, Any]:
    """patsy keeps, with each factor, the names that it used. formulaic keeps none."""
    names = {}
    for info in getattr(spec, "factor_infos", {}).values():
        kept: Any = info.state.get("eval_env") if isinstance(info.state, dict) else None
        if kept is None:
            continue
        for name in words(info.factor.name()):
            value = kept.namespace.get(name)
            if value is not None:
                names[name] = value
    return names


def environment(names: Mapping[str, Any]) -> Any:
    """`names` as from_formula's eval_env: 0.15 takes a dict, and 0.14 patsy's class."""
    newer = hasattr(statsmodels.formula, "options")
    return dict(names) if newer else patsy.EvalEnvironment([dict(names)])


def uses_scope(term: Term, columns: Any) -> bool:
    """Whether the term reads a name that is no column, and so may mean something else by now."""
    names = (name for factor in term for name in factor.every)
    return any(name not in columns and name not in _FIXED for name in names)


def remembers_scope(spec: Any) -> bool:
    return isinstance(spec, patsy.DesignInfo)


def rebuilt(spec: Any, terms: Sequence[Term], frame: pd.DataFrame) -> pd.DataFrame:
    """The design on the complete rows of `frame`: by the engine's record, or else of `terms`."""
    if remembers_scope(spec):
        return patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
    names = {"np": np, "pd": pd}
    if spec is not None:
        return pd.DataFrame(spec.get_model_matrix(frame, context=names, na_action="drop"))
    text = " + ".join(["0", *(term_name(term) or "1" for term in terms)])
    if engine() == "patsy":
        return evaluate(text, frame, names, "drop")
    return pd.DataFrame(_formulaic(text, frame, names))


def _formulaic(text: str, frame: pd.DataFrame, names: Mapping[str, Any]) -> Any:
    import formulaic  # optional, and so imported only where it is the engine

    return formulaic.model_matrix(text, frame, context=dict(names))


def factor_builder(
    factor: Factor, frame: pd.DataFrame, names: Mapping[str, Any], spec: Any
) -> Callable[[pd.DataFrame], Array] | None:
    """A function from a frame to the factor's columns, with NaN where it has no value.

    Stateful transforms take their state from `frame`. None if the factor cannot be evaluated.
    """
    text = f"0 + {factor.code}"  # without an intercept, a label gets a column for every level

    def with_patsy() -> Callable[[pd.DataFrame], Any]:
        info = patsy.dmatrix(text, frame, patsy.EvalEnvironment([dict(names)])).design_info
        return lambda other: rebuilt(info, (), other)

    def with_formulaic() -> Callable[[pd.DataFrame], Any]:
        model_spec = _formulaic(text, frame, names).model_spec
        return lambda other: pd.DataFrame(model_spec.get_model_matrix(other, context=dict(names)))

    by_patsy = engine() == "patsy" if spec is None else remembers_scope(spec)
    try:
        build = with_patsy() if by_patsy else with_formulaic()
    except Exception:  # a formula may call any function
        return None

    def columns(other: pd.DataFrame) -> Array:
        try:
            # The engines drop a row with a missing value. Reindexing brings it back as NaN.
            return build(other).reindex(other.index).to_numpy(float)
        except Exception:  # likewise
            return np.full((len(other), 1), np.nan)

    return columns


def evaluate(
    right_side: str, data: Any, namespace: Mapping[str, Any], missing: str = "raise"
) -> pd.DataFrame:
    """The design matrix of a formula's right side."""
    _, terms = parse(right_side)
    design = _products_of_numbers(terms, data)
    if design is not None:
        return design
    # An intercept is among the terms, as "1", so patsy must not add its own.
    text = " + ".join(term_name(term) or "1" for term in terms)
    environment = patsy.EvalEnvironment([dict(namespace)])
    return patsy.dmatrix(f"0 + {text}", data, environment, missing, return_type="dataframe")


def value_of(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Any:
    """An expression of a formula, as it is before an engine turns it into columns."""
    scopes = [frame, {"Q": frame.__getitem__}, dict(namespace), vars(patsy.builtins)]
    return patsy.EvalEnvironment(scopes).eval(code)


def _products_of_numbers(terms: Sequence[Term], data: Any) -> pd.DataFrame | None:
    """The design of a simple formula, or None. A formula engine is slow beside a small fit."""
    if not isinstance(data, pd.DataFrame):
        return None
    if not all(_is_number(factor, data) for term in terms for factor in term):
        return None
    ones = np.ones(len(data))
    columns = {}
    for term in terms:
        factors = (data[factor.names[0]].to_numpy(float) for factor in term)
        columns[term_name(term) or "Intercept"] = math.prod(factors, start=ones)
    if not all(np.isfinite(each).all() for each in columns.values()):
        return None  # patsy drops the rows with missing values, or words the error
    return pd.DataFrame(columns, index=data.index)


def _is_number(factor: Factor, data: pd.DataFrame) -> bool:
    if not factor.plain or factor.names[0] not in data.columns:
        return False
    dtype = data[factor.names[0]].dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu"


def width(factor: Factor, data: Mapping[str, pd.Series], namespace: Mapping[str, Any]) -> int:
    """How many columns a factor would have, found without building them."""

    # Stand-ins for the formula's functions. Each gives no rows, and about as many columns.
    def spline(x: Any, df: int | None = None, knots: Any = (), *_: Any, **options: Any) -> Any:
        return np.empty((0, df or np.size(knots) + options.get("degree", 2)))

    def tensor(*margins: Any, **_: Any) -> Any:
        return np.empty((0, math.prod(each.shape[1] for each in margins)))

    def categorical(values: Any, *_: Any, levels: Any = None, **__: Any) -> Any:
        if levels is None:
            levels = pd.unique(np.ravel(values))
        return np.empty((0, len(levels)))

    counting = {"bs": spline, "cr": spline, "cc": spline, "te": tensor, "C": categorical}

    def value(rows: slice) -> Any:
        own = {name: column.iloc[rows] for name, column in data.items()}
        scopes = [own, counting | {"Q": own.get}, dict(namespace), vars(patsy.builtins)]
        return patsy.EvalEnvironment(scopes).eval(factor.code)

    with suppress(Exception):  # a function that returns many columns shows them on a few rows
        first = value(slice(100))
        if np.ndim(first) == 2 and len(first):  # a stand-in has no rows, and must see them all
            return first.shape[1]
    with suppress(Exception):  # the real evaluation reports what is wrong
        whole = value(slice(None))
        if np.ndim(whole) == 2:
            return whole.shape[1]
        column = pd.Series(whole)
        return 1 if column.dtype.kind in "fiu" else column.nunique()
    return 1
