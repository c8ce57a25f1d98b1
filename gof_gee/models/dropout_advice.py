"""The weighted fit that suits a study, as code that has been tried."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import cov_struct
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError, counted
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.read import read_fit
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.reference import chi_square_pvalue
from gof_gee.models import code
from gof_gee.models.dropout_weights import EXTREME_WEIGHT, LEAVERS_PER_SLOPE, leaves_after
from gof_gee.models.panel import columns_in
from gof_gee.models.refit import unequal_variables
from gof_gee.models.weighted import WeightedGEE
from gof_gee.models.weighted_base import default_dropout
from gof_gee.models.weighted_ordinal import WeightedOrdinalGEE
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.levels import Variable

# Covariates join the dropout model only on strong evidence, as each needs leavers of its own.
_COVARIATES_LEVEL = 0.01

# The settings of a weighted fit that its call leaves out while they have these values.
_DEFAULT_SETTINGS = {"pooled": False, "max_weight": None, "gaps": "raise", "visits": None}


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


def with_history(fit: Fit) -> tuple[str, Fit] | None:
    """A weighted fit again with history="all": its code and its snapshot. None if that fails."""
    settings = fit.dropout.settings
    user = fit.stands_for or fit  # the tests may have been given its linearization
    if settings is None or settings["history"] == "all" or user.time is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user gets them from the call itself
            call = _users_model(user, user.time).adding(**_settings_arguments(settings))
            call = call.under(call.estimator.structures_for(user)[0])
            call = call.adding(history=_literal("all"))
            return call.printed(), read_fit(call.fitted())
    except GofError:
        return None


# ---- A call that can be both printed and run


class _Argument(NamedTuple):
    code: str
    value: Any  # what the code gives


def _literal(value: Any) -> _Argument:
    return _Argument(repr(value), value)


@dataclass(frozen=True)
class _Estimator:
    """A weighted model's class, and what its `from_formula` takes."""

    model: Any
    implied_link: type | None  # the link under which the call needs no family
    takes_weights: bool
    structures: Mapping[str, Mapping[str, Any]]  # those that it can weight, with their options

    def structures_for(self, fit: Fit) -> list[str | None]:
        """The user's own structure, if it can be weighted, and then None for independence."""
        if fit.structure_name in self.structures:
            return [fit.structure_name, None]
        return [None]


_GEE = _Estimator(
    WeightedGEE,
    implied_link=None,
    takes_weights=True,
    # Autoregressive counts its lags in planned visits, even if the user's fit used distances.
    structures={"Exchangeable": {}, "Autoregressive": {"grid": True}, "Unstructured": {}},
)
_ORDINAL_GEE = _Estimator(
    WeightedOrdinalGEE, implied_link=links.Logit, takes_weights=False, structures={}
)


@dataclass(frozen=True)
class _Call:
    estimator: _Estimator
    leading: list[_Argument]  # the formula, the groups and the data
    named: dict[str, _Argument]
    options: Mapping[str, Any]  # of fit()

    def adding(self, **named: _Argument) -> _Call:
        return replace(self, named=self.named | named)

    def under(self, structure: str | None) -> _Call:
        """With a new object for the working structure. A fit writes to it, so none is shared."""
        if structure is None:
            return self
        value = getattr(cov_struct, structure)(**self.estimator.structures[structure])
        return self.adding(cov_struct=_Argument(code.structure_code(structure), value))

    def printed(self) -> str:
        leading = [argument.code for argument in self.leading]
        named = {name: argument.code for name, argument in self.named.items()}
        options = code.literals(self.options)
        constructor = f"gof_gee.{self.estimator.model.__name__}.from_formula"
        return f"{constructor}({code.listed(*leading, **named)}).fit({code.listed(**options)})"

    def fitted(self) -> Any:
        leading = [argument.value for argument in self.leading]
        named = {name: argument.value for name, argument in self.named.items()}
        try:
            results = self.estimator.model.from_formula(*leading, **named).fit(**self.options)
        except (patsy.PatsyError, np.linalg.LinAlgError) as error:
            raise GofError(str(error).splitlines()[0]) from error
        if not (results.converged and np.isfinite(results.bse).all()):
            raise GofError("The weighted fit does not converge.")
        return results


def _users_model(fit: Fit, time: Variable) -> _Call:
    """The arguments that carry over from the user's fit, whatever the model for dropout."""
    estimator = _ORDINAL_GEE if fit.is_ordinal else _GEE
    frame = code.users_frame(fit)
    formula = code.users_formula(fit)
    groups = code.groups_name(fit)
    visit = code.time_name(fit, time)
    has_other_weights = fit.kind.sampling is not None and not fit.dropout
    if unequal_variables(fit) or (has_other_weights and not estimator.takes_weights):
        raise GofError("WeightedOrdinalGEE has no unequal slopes, and takes no other weights.")

    # To a weighted model a missing response is a missed visit. It refuses other missing values.
    _, right = parse_argument(formula, "formula")
    data = code.complete_data(fit, [*columns_in(right, frame), groups, visit])

    named = {"time": _literal(visit)}
    if type(fit.family.link) is not estimator.implied_link:
        named["family"] = _Argument(code.family_code(fit.family), fit.family)
    for argument, column in code.offset_arguments(fit).items():
        named[argument] = _literal(column)
    weights = _users_weights(fit)
    if weights is not None:
        named["weights"] = _literal(code.weights_name(fit, weights))
    leading = [_literal(formula), _literal(groups), _Argument(data.code, data.frame)]
    return _Call(estimator, leading, named, code.fit_options(fit, weighted=True))


def _users_weights(fit: Fit) -> Array | None:
    """The fit's weights, apart from those for dropout. None if they are all the same."""
    weights = fit.weights
    if weights is None:
        return None
    if fit.dropout is not None:
        weights = weights / fit.stack(fit.dropout.weights)
    varies = np.ptp(weights) > 1e-9 * weights.max()  # by more than the division's rounding
    return weights if varies else None


def _settings_arguments(settings: Mapping[str, Any]) -> dict[str, _Argument]:
    """The arguments that gave a weighted fit these settings."""
    arguments = {}
    for name, value in settings.items():
        if name in _DEFAULT_SETTINGS and value == _DEFAULT_SETTINGS[name]:
            continue
        arguments[name] = _cut_points(value) if name == "visits" else _literal(value)
    return arguments


def _cut_points(cuts: Any) -> _Argument:
    """Dates and durations are written as text, which needs no import to paste."""
    points = pd.Series(list(cuts))
    if points.dtype.kind in "Mm" or isinstance(points[0], date):
        return _literal([str(each).removesuffix(" 00:00:00") for each in points])
    return _literal(points.tolist())


# ---- Choosing the weighted fit


def _first_that_works(fit: Fit, time: Variable, visits: Variable, cuts: Any) -> Advice:
    """Try the dropout models from the fullest down, each with the user's structure first."""
    call = _users_model(fit, time)
    subjects = fit.observations.sorted_by(time.values)
    if _has_gaps(subjects, visits.codes):
        call = call.adding(gaps=_literal("keep"))
    if cuts is not None:
        call = call.adding(visits=_cut_points(cuts))

    leaves = leaves_after(subjects, visits.codes)
    refusal = GofError("Nobody left.")
    for dropout in _dropout_models(fit, visits.codes, leaves):
        for structure in call.estimator.structures_for(fit):
            try:
                return _tried(fit, call.adding(**dropout), structure)
            except GofError as error:
                refusal = error
    raise refusal


def _has_gaps(subjects: Clusters, visit: Array) -> bool:
    """Whether anybody missed the first visit, or came back after missing one."""
    first_rows = subjects.order[subjects.bounds[:-1]]
    earlier, later = subjects.apart(1)
    starts_late = visit[first_rows] > 0
    skips = visit[later] - visit[earlier] > 1
    return bool(starts_late.any() or skips.any())


def _tried(fit: Fit, call: _Call, structure: str | None) -> Advice:
    """Fit the call, and again with a cap if its weights are extreme."""
    final = call.under(structure)
    results = final.fitted()
    if results.weights.max() > EXTREME_WEIGHT:
        final = call.under(structure).adding(max_weight=_literal(EXTREME_WEIGHT))
        results = final.fitted()
    return Advice(final.printed(), _cost(fit, results, final))


def _dropout_models(fit: Fit, visit: Array, leaves: Array) -> Iterator[dict[str, _Argument]]:
    """The last response, first with the subject's own covariates if they matter too.

    Each formula is offered by visit if every visit has leavers enough, and then pooled.
    """
    last_response = default_dropout(fit.variables.formula or "")
    formulas = [(last_response, 1)]  # each with its number of slopes
    covariates = _subject_covariates(fit)
    columns = [column for of_term in covariates.values() for column in of_term]
    if columns and _predict_leaving(fit, columns, visit, leaves):
        formulas.insert(0, (" + ".join([last_response, *covariates]), 1 + len(columns)))

    leavers = np.bincount(visit[leaves])
    leavers = leavers[leavers > 0]  # a visit after which nobody leaves has no model
    for formula, slopes in formulas:
        needed = LEAVERS_PER_SLOPE * slopes
        if leavers.min() >= needed:
            yield {"dropout": _literal(formula)}
        # The last response alone, pooled, is the last resort however few have left.
        if leavers.sum() >= needed or slopes == 1:
            yield {"dropout": _literal(formula), "pooled": _literal(True)}


def _subject_covariates(fit: Fit) -> dict[str, list[int]]:
    """The design columns of each main effect that is constant within subjects, by its code."""
    design = fit.variables.design
    covariates = {}
    for term, columns in fit.variables.terms.columns.items():
        if len(term) != 1 or not columns:
            continue
        if all(fit.observations.is_constant(values) for values in design.T[columns]):
            covariates[term[0].code] = columns
    return covariates


def _predict_leaving(fit: Fit, columns: list[int], visit: Array, leaves: Array) -> bool:
    """A rough test that these design columns predict leaving, beyond the visit and the response.

    Among the rows at risk, the indicator of leaving is regressed by least squares without and with
    the columns. The gain in the explained sum of squares, over the indicator's variance, is
    referred to chi-square on the rank that the columns add.
    """
    visits_left = np.unique(visit[leaves])
    at_risk = np.isin(visit, visits_left)
    leaves = leaves[at_risk]
    baseline = np.column_stack([visit[at_risk, None] == visits_left, fit.level[at_risk]])
    covariates = fit.variables.design[at_risk][:, columns]
    smaller, _ = orthogonal_basis(baseline)
    larger, _ = orthogonal_basis(np.hstack([baseline, covariates]))
    df = larger.shape[1] - smaller.shape[1]
    if df <= 0:
        return False
    gain = _explained_squares(leaves, larger) - _explained_squares(leaves, smaller)
    return chi_square_pvalue(max(gain, 0) / leaves.var(), df) < _COVARIATES_LEVEL


def _explained_squares(values: Array, basis: Array) -> float:
    """The sum of squares of the projection on an orthogonal basis of mean square 1."""
    return ((values @ basis) ** 2).sum() / len(basis)


def _cost(fit: Fit, results: Any, call: _Call) -> str:
    """What the weighted fit gives up or assumes, in words."""
    cut = fit.n_observations - len(results.weights)
    rows = f"cuts {counted(cut, 'row')}" if cut > 0 else "cuts no rows"
    capped = " (capped)" if "max_weight" in call.named else ""
    largest = results.weights.max()
    text = f"The weighted fit {rows}, and its largest weight is {largest:.3g}{capped}."
    if "gaps" in call.named:
        text += " It takes gaps before a subject's last visit to be unrelated to the response."
    if "cov_struct" not in call.named and not fit.assumes_independence:
        text += f" It works under independence, as {fit.structure_name} cannot be weighted here."
    if "cov_struct" in call.named and not fit.update_dependence:
        text += " It estimates the correlation that you held fixed."
    if "cov_type" in call.options:
        text += " Only robust standard errors are valid for it."
    return text
