"""The weighted fit that suits a study, as code that has been tried."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct, families
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError, counted
from gof_gee.core.reference import chi_square_pvalue
from gof_gee.dropout.base import EXTREME_WEIGHT, default_dropout
from gof_gee.dropout.model import WeightedGEE
from gof_gee.dropout.ordinal import WeightedOrdinalGEE
from gof_gee.dropout.panel import columns_in, parse_formula
from gof_gee.dropout.weights import leaves_after
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.fit.variance import VarianceLaw
from gof_gee.variables.levels import Variable

_LEAVERS_PER_SLOPE = 10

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
    kind: Any = WeightedOrdinalGEE if fit.is_ordinal else WeightedGEE
    leading, named = _fixed_arguments(fit, time)
    clusters = fit.observations.sorted_by(time.values)
    leaves = leaves_after(clusters, visits.codes)
    earlier, later = clusters.apart(1)
    first = visits.codes[clusters.order[clusters.bounds[:-1]]]
    if first.any() or (visits.codes[later] - visits.codes[earlier] > 1).any():
        named["gaps"] = _literal("keep")
    if cuts is not None:
        named["visits"] = _literal(
            [each.item() if hasattr(each, "item") else each for each in cuts]
        )

    def attempt(options: dict[str, Argument]) -> Any:
        values = {name: value for name, (_, value) in (named | options).items()}
        results = kind.from_formula(*(value for _, value in leading), **values).fit()
        if not (results.converged and np.isfinite(results.bse).all()):
            raise GofError("The weighted fit does not converge.")
        return results

    refusal: Exception = GofError("Nobody left.")
    for model in _dropout_models(fit, visits.codes, leaves):
        for structure in _structures(fit):
            options = model | structure()
            try:
                results = attempt(options)
                if results.weights.max() > EXTREME_WEIGHT:
                    options = model | structure() | {"max_weight": _literal(EXTREME_WEIGHT)}
                    results = attempt(options)
            except Exception as error:  # statsmodels or a formula's functions may raise anything
                refusal = error
                continue
            options = named | options
            code = [text for text, _ in leading] + [
                f"{k}={text}" for k, (text, _) in options.items()
            ]
            call = f"gof_gee.{kind.__name__}.from_formula({', '.join(code)}).fit()"
            return Advice(call, _cost(fit, results, options))
    raise GofError(str(refusal))


def _literal(value: Any) -> Argument:
    return repr(value), value


def _fixed_arguments(fit: Fit, time: Variable) -> tuple[list[Argument], dict[str, Argument]]:
    known, groups = fit.variables, fit.groups_column
    frame, formula = known.frame, known.formula
    if frame is None or formula is None:
        raise GofError("It takes a formula and a data frame, and this fit was made from arrays.")
    own = known.source_of(time).name
    column: Any = own if own in frame else known.name_of_groups(time.codes)
    if (
        groups not in frame
        or column not in frame
        or not Variable.of("", known.column(column)).orders_like(time)
    ):
        raise GofError("Make the subject and the visit columns of the model's data frame.")
    data: Argument = "data", frame
    if len(frame) > fit.n_observations:
        covariates = columns_in(parse_formula(formula, "formula")[1], frame)
        if gappy := [name for name in (*covariates, groups, column) if frame[name].isna().any()]:
            data = f"data.dropna(subset={gappy!r})", frame.dropna(subset=gappy)
    named = {"time": _literal(column)}
    if not fit.is_ordinal or type(fit.family.link) is not links.Logit:
        named["family"] = _family_code(fit), fit.family
    if fit.offset.any():
        named |= _by_column(fit, frame, fit.offset[:: fit.thresholds], "offset")
    if fit.weights is not None:
        named |= _by_column(fit, frame, fit.weights, "weights")
    return [_literal(formula), _literal(groups), data], named


def _by_column(fit: Fit, frame: pd.DataFrame, values: Any, argument: str) -> dict[str, Argument]:
    def relative(column: Any) -> Any:
        return column * values.mean() / column.mean()

    forms: dict[str, Any] = {argument: relative if argument == "weights" else np.asarray}
    if argument == "offset" and type(fit.family.link) is links.Log:
        forms["exposure"] = np.log
    for name, form in forms.items():
        column = fit.variables.name_of(values, form)
        if column in frame:
            return {name: _literal(column)}
    raise GofError(f"Make the fit's {argument} a column of the data frame.")


def _dropout_models(fit: Fit, visit: Array, leaves: Array) -> Iterator[dict[str, Argument]]:
    """The last response, with the subject's own covariates if they matter too. By visit where each
    has leavers enough, and else pooled."""
    last, left = default_dropout(fit.variables.formula or ""), np.bincount(visit[leaves])
    design, own = fit.variables.design, {}
    for term, at in fit.variables.written[1].items():
        if len(term) == 1 and at and all(map(fit.observations.is_constant, design.T[at])):
            own[term[0].code] = at
    columns = [each for at in own.values() for each in at]
    rows = left.take(visit, mode="clip") * (visit < len(left)) > 0
    known = np.column_stack([visit[rows, None] == np.flatnonzero(left), fit.level[rows]])
    choices = [(last, 1)]
    if columns and _adds_to(known, design[rows][:, columns], leaves[rows]):
        choices.insert(0, (" + ".join([last, *own]), 1 + len(columns)))
    for formula, slopes in choices:
        if left[left > 0].min() >= _LEAVERS_PER_SLOPE * slopes:
            yield {"dropout": _literal(formula)}
        if left.sum() >= _LEAVERS_PER_SLOPE * slopes or slopes == 1:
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
    code = f"sm.cov_struct.{name}({'grid=True' * bool(options[name])})"
    return [lambda: {"cov_struct": (code, getattr(cov_struct, name)(**options[name]))}, dict]


def _cost(fit: Fit, results: Any, options: dict[str, Argument]) -> str:
    cut = fit.n_observations - len(results.weights)
    rows = f"cuts {counted(cut, 'row')}" if cut > 0 else "cuts no rows"
    capped = " (capped)" * ("max_weight" in options)
    text = (
        f"The weighted fit {rows}, and its largest weight is {results.weights.max():.3g}{capped}."
    )
    if "gaps" in options:
        text += " It takes gaps before a subject's last visit to be unrelated to the response."
    if "cov_struct" not in options and not fit.assumes_independence:
        text += f" It works under independence, as {fit.structure_name} cannot be weighted here."
    return text


def _family_code(fit: Fit) -> str:
    """Code that builds the family again, with its link and parameters."""
    family = fit.family
    name, link = type(family).__name__, type(family.link).__name__
    stock = type(family) is getattr(families, name, None)
    stock = stock and type(family.link) is getattr(links, link, None) and link != "CDFLink"
    own = {
        each: float(getattr(family, each))
        for each in ("alpha", "var_power")
        if hasattr(family, each)
    }
    if not stock or VarianceLaw.of(type(family)(**own)) != fit.kind.law:
        raise GofError("The family is your own. Pass it to gof_gee.WeightedGEE as family=.")
    parameter = {"Power": "power", "NegativeBinomial": "alpha"}.get(link)
    value = float(getattr(family.link, parameter)) if parameter else ""
    usual = (name, link) in {("Binomial", "Logit"), ("Poisson", "Log"), ("Gaussian", "Identity")}
    arguments = [] if usual else [f"sm.families.links.{link}({value})"]
    arguments += [f"{each}={value}" for each, value in own.items()]
    arguments += ["check_link=False"] * (not isinstance(family.link, tuple(family.links)))
    return f"sm.families.{name}({', '.join(arguments)})"
