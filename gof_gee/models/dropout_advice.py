"""The weighted fit that suits a study, as code that has been tried."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import cov_struct
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError, counted
from gof_gee.gee.read import read_fit
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.inference.reference import chi_square_pvalue
from gof_gee.models import code
from gof_gee.models.dropout_weights import EXTREME_WEIGHT, LEAVERS_PER_SLOPE, leaves_after
from gof_gee.models.panel import columns_in
from gof_gee.models.refit import unequal_variables
from gof_gee.models.weighted import WeightedGEE
from gof_gee.models.weighted_base import default_dropout
from gof_gee.models.weighted_ordinal import WeightedOrdinalGEE
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.levels import Variable

Argument = tuple[str, Any]  # as code, and as the value that the code gives


@dataclass(frozen=True)
class Advice:
    """`call` is empty if no weighted fit works. `cost` then gives the reason."""

    call: str
    cost: str


def advise(fit: Fit, time: Variable, visits: Variable, cuts: Any) -> Advice:
    """`visits` are `time` itself, or its windows between `cuts`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user gets them from the call itself
            return _first_that_works(fit, time, visits, cuts)
    except GofError as reason:
        return Advice("", f"No weighted fit can be offered. {reason}")


def _first_that_works(fit: Fit, time: Variable, visits: Variable, cuts: Any) -> Advice:
    leading, named = _fixed_arguments(fit, time)
    clusters = fit.observations.sorted_by(time.values)
    leaves = leaves_after(clusters, visits.codes)
    earlier, later = clusters.apart(1)
    first = visits.codes[clusters.order[clusters.bounds[:-1]]]
    if first.any() or (visits.codes[later] - visits.codes[earlier] > 1).any():
        named["gaps"] = _literal("keep")
    if cuts is not None:
        named["visits"] = _cut_points(cuts)
    refusal = GofError("Nobody left.")
    for model in _dropout_models(fit, visits.codes, leaves):
        for structure in _structures(fit):
            try:
                results = _fitted(fit, leading, options := named | model | structure())
                if results.weights.max() > EXTREME_WEIGHT:
                    options = named | model | structure() | {"max_weight": _literal(EXTREME_WEIGHT)}
                    results = _fitted(fit, leading, options)
            except GofError as error:
                refusal = error
                continue
            return Advice(_call(fit, leading, options), _cost(fit, results, options))
    raise refusal


def _literal(value: Any) -> Argument:
    return repr(value), value


def _fixed_arguments(fit: Fit, time: Variable) -> tuple[list[Argument], dict[str, Argument]]:
    frame, formula = code.users_frame(fit), str(fit.variables.formula)
    groups, column = code.groups_name(fit), code.time_name(fit, time)
    if unequal_variables(fit) or (
        fit.is_ordinal and fit.kind.sampling is not None and not fit.dropout
    ):
        raise GofError("WeightedOrdinalGEE has no unequal slopes, and takes no other weights.")
    data: Argument = code.data_code(fit), frame
    if len(frame) > fit.n_observations:
        covariates = columns_in(parse_argument(formula, "formula")[1], frame)
        if gappy := [name for name in (*covariates, groups, column) if frame[name].isna().any()]:
            data = f"{data[0]}.dropna(subset={gappy!r})", frame.dropna(subset=gappy)
    named = {"time": _literal(column)}
    if not fit.is_ordinal or type(fit.family.link) is not links.Logit:
        named["family"] = code.family_code(fit.family), fit.family
    named |= {name: _literal(each) for name, each in code.offset_argument(fit).items()}
    own = fit.weights
    if own is not None and fit.dropout is not None:
        own = own / fit.stack(fit.dropout.weights)
    if own is not None and np.ptp(own) > 1e-9 * own.max():
        named["weights"] = _literal(code.weights_name(fit, own))
    return [_literal(formula), _literal(groups), data], named


def _cut_points(cuts: Any) -> Argument:
    """Dates and durations are written as text, which needs no import to paste."""
    plain = pd.Series(list(cuts))
    if plain.dtype.kind in "Mm" or isinstance(plain[0], date):
        return _literal([str(each).removesuffix(" 00:00:00") for each in plain])
    return _literal(plain.tolist())


def _call(fit: Fit, leading: list[Argument], named: dict[str, Argument]) -> str:
    arguments = [text for text, _ in leading] + [f"{k}={text}" for k, (text, _) in named.items()]
    kept = {name: value for name, value in fit.options.items() if name != "cov_type"}
    options = ", ".join(f"{name}={value!r}" for name, value in kept.items())
    return f"gof_gee.{_kind(fit).__name__}.from_formula({', '.join(arguments)}).fit({options})"


def _kind(fit: Fit) -> Any:
    return WeightedOrdinalGEE if fit.is_ordinal else WeightedGEE


def _fitted(fit: Fit, leading: list[Argument], named: dict[str, Argument]) -> Any:
    values = {name: value for name, (_, value) in named.items()}
    try:
        results = _kind(fit).from_formula(*(value for _, value in leading), **values).fit()
    except (patsy.PatsyError, np.linalg.LinAlgError) as error:
        raise GofError(str(error).splitlines()[0]) from error
    if not (results.converged and np.isfinite(results.bse).all()):
        raise GofError("The weighted fit does not converge.")
    return results


def with_history(fit: Fit) -> tuple[str, Fit] | None:
    """A weighted fit again with history="all": its code and its snapshot. None if that fails."""
    settings, user = fit.dropout.settings, fit.stands_for or fit
    if settings is None or settings["history"] == "all" or user.time is None:
        return None
    with warnings.catch_warnings(), suppress(GofError):
        warnings.simplefilter("ignore")  # the user gets them from the call itself
        leading, named = _fixed_arguments(user, user.time)
        usual = {"pooled": False, "max_weight": None, "gaps": "raise", "visits": None}
        named |= {k: _literal(v) for k, v in settings.items() if k not in usual or v != usual[k]}
        if settings["visits"] is not None:
            named["visits"] = _cut_points(settings["visits"])
        named |= _structures(user)[0]() | {"history": _literal("all")}
        return _call(user, leading, named), read_fit(_fitted(user, leading, named))
    return None


def _dropout_models(fit: Fit, visit: Array, leaves: Array) -> Iterator[dict[str, Argument]]:
    """The last response, with the subject's own covariates if they matter too. By visit where each
    has leavers enough, and else pooled."""
    last, left = default_dropout(fit.variables.formula or ""), np.bincount(visit[leaves])
    design, own = fit.variables.design, {}
    for term, at in fit.variables.terms.columns.items():
        if len(term) == 1 and at and all(map(fit.observations.is_constant, design.T[at])):
            own[term[0].code] = at
    columns = [each for at in own.values() for each in at]
    rows = left.take(visit, mode="clip") * (visit < len(left)) > 0
    known = np.column_stack([visit[rows, None] == np.flatnonzero(left), fit.level[rows]])
    choices = [(last, 1)]
    if columns and _adds_to(known, design[rows][:, columns], leaves[rows]):
        choices.insert(0, (" + ".join([last, *own]), 1 + len(columns)))
    for formula, slopes in choices:
        if left[left > 0].min() >= LEAVERS_PER_SLOPE * slopes:
            yield {"dropout": _literal(formula)}
        if left.sum() >= LEAVERS_PER_SLOPE * slopes or slopes == 1:
            yield {"dropout": _literal(formula), "pooled": _literal(True)}


def _adds_to(known: Array, columns: Array, leaves: Array) -> bool:
    """A rough test, by least squares, that the columns predict leaving."""
    bases = [orthogonal_basis(each)[0] for each in (known, np.hstack([known, columns]))]
    small, large = (((leaves @ each) ** 2).sum() / len(each) for each in bases)
    df = bases[1].shape[1] - bases[0].shape[1]
    return df > 0 and chi_square_pvalue(max(large - small, 0) / leaves.var(), df) < 0.01


def _structures(fit: Fit) -> list[Any]:
    """Makers of the user's own structure, if it can be weighted, and then of none."""
    options = {"Exchangeable": {}, "Autoregressive": {"grid": True}, "Unstructured": {}}
    name = fit.structure_name
    if fit.is_ordinal or name not in options:
        return [dict]
    text = f"sm.cov_struct.{name}({'grid=True' if options[name] else ''})"
    return [lambda: {"cov_struct": (text, getattr(cov_struct, name)(**options[name]))}, dict]


def _cost(fit: Fit, results: Any, options: dict[str, Argument]) -> str:
    cut = fit.n_observations - len(results.weights)
    rows = f"cuts {counted(cut, 'row')}" if cut > 0 else "cuts no rows"
    capped = " (capped)" if "max_weight" in options else ""
    text = (
        f"The weighted fit {rows}, and its largest weight is {results.weights.max():.3g}{capped}."
    )
    if "gaps" in options:
        text += " It takes gaps before a subject's last visit to be unrelated to the response."
    if "cov_struct" not in options and not fit.assumes_independence:
        text += f" It works under independence, as {fit.structure_name} cannot be weighted here."
    return text
