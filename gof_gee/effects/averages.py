"""Every variable's effect in two models, in forms that keep their meaning from one to the other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, warn
from gof_gee.effects.comparison import Comparison, reference_first
from gof_gee.effects.followers import UnknownOriginError, ask_if_in_doubt
from gof_gee.effects.population import Population
from gof_gee.effects.standardize import as_fitted, own_columns, require_determined
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.inference.sandwich import uncertainty
from gof_gee.inference.support import support
from gof_gee.variables.levels import Variable

_MOST_LEVELS = 30  # of a label that gets a row for each
_MOST_SHOWN = 12  # contrasts
_WINDOW = 0.25  # SDs on either side, over which a step is spread


def average_effects(before: Fit, after: Fit) -> pd.DataFrame:
    """The mean change of the predictor per unit of a number, or from a label's reference level.

    With eta the predictor on the scale of the first model's link, and w the sampling weights::

        effect = sum_j w_j (eta(high_j, x_j) - eta(low_j, x_j)) / size_j / sum_j w_j

    For a number, low and high lie on either side of the row's own value, and size is their
    distance. For a label they are the reference and another level, and size is 1. In a model of
    main effects this is the coefficient. The variance is ``g' Cov(b) g``, for the effect's gradient
    g by the parameters b.

    A nominal fit has a row for each category's log odds against the reference.
    """
    prefixes = before.outcome.slope_prefixes()
    rows: dict[str, list[float]] = {}
    extrapolated = []
    for name, variable in _shared_variables(before).items():
        try:
            for label, low, high, size in _changes(before, after, variable):
                effect = partial(_effect, first=before, name=name, low=low, high=high, size=size)
                for fit in (before, after):
                    ask_if_in_doubt(fit, name, effect)
                old = effect(before)
                new = effect(after)
                for prefix, old_row, new_row in zip(prefixes, old, new, strict=True):
                    rows[prefix + label] = [*old_row, *new_row]
                extrapolated.append(_extrapolation(before, name, (low, high)))
        except GofError as reason:
            warn(f"The average effect of {name} is left out. {reason}")
    columns = ["before", "before_se", "after", "after_se"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)
    moved = _moved(before, _shared_variables(before))
    note = f"As their values show that they belong together, these move: {a_few(moved)}."
    table = table.rename_axis("variable")
    table.attrs["notes"] = [note, *filter(None, dict.fromkeys(extrapolated))] if moved else []
    return table


def _shared_variables(fit: Fit) -> dict[str, Variable]:
    """The model's variables, without those that give each cluster a coefficient."""
    return {each.variable.name: each.variable for each in fit.covariates}


def _moved(fit: Fit, names: Iterable[str]) -> list[str]:
    """Each column that moves with one of these variables, as "age2 with age"."""
    return [f"{each.name} with {name}" for name in names for each in fit.design.followers(name)]


def _extrapolation(fit: Fit, name: str, settings: Iterable[Any]) -> str | None:
    """Were the first months treated too, the months since treatment would be negative."""
    if not fit.design.followers(name):
        return None
    for setting in settings:
        moved = fit.design.at(name, setting).values
        for follower in fit.design.followers(name):
            seen = fit.design.variable(follower.name).values
            rounding = 1e-9 * np.ptp(seen)
            if seen.min() >= 0 and moved[follower.name].min() < -rounding:
                return (
                    f"The effect of {name} is extrapolated, as it makes {follower.name} negative, "
                    "which it never is. Ask effect() for the rows that matter, with among=."
                )
    return None


def _changes(before: Fit, after: Fit, variable: Variable) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each row of the table: its label, the two values that it compares, and the change's size."""
    if variable.kind == "label" and len(variable.distinct) <= _MOST_LEVELS:
        reference, *others = reference_first(before, variable)
        for level in others:
            yield f"{variable.name}[{variable.describe(level)}]", reference, level, 1.0
    elif variable.kind == "number":
        low, high = _ends(before, after, variable)
        yield variable.name, low, high, high - low


def _ends(before: Fit, after: Fit, variable: Variable) -> tuple[Array, Array]:
    """Values on either side of each row's: next to it where the models are smooth, else seen."""
    values = variable.values
    seen = variable.distinct
    # The places, among the values seen, of each row's two neighbours.
    below = np.maximum(variable.codes - 1, 0)
    above = np.minimum(variable.codes + 1, len(seen) - 1)
    if any(fit.design.has_steps(variable.name) for fit in (before, after)):
        # Between next neighbours a jump would show in very few rows, over a tiny distance.
        reach = _WINDOW * values.std()
        below = np.minimum(below, np.searchsorted(seen, values - reach))
        above = np.maximum(above, np.searchsorted(seen, values + reach) - 1)
    elif len(seen) > 2:
        # A numerical derivative. Its step is small beside the value too, which a log needs near 0.
        magnitude = np.where(values == 0, 1.0, np.abs(values))
        step = 1e-4 * np.minimum(seen[above] - seen[below], magnitude)
        low = np.maximum(values - step, seen[0])
        high = np.minimum(values + step, seen[-1])
        with suppress(GofError):  # a model that is known only at the values seen, as a factor is
            for fit in (before, after):
                fit.design.at(variable.name, on_scale(fit, variable, low))
            return low, high
    return seen[below], seen[above]


def on_scale(fit: Fit, variable: Variable, values: Any) -> Array:
    """Values of the first model's variable, for a model that may hold it as a factor."""
    own = fit.design.variable(variable.name)
    values = np.atleast_1d(values)
    if own.kind == variable.kind:
        return values
    table = np.empty(len(variable.distinct))  # this model's value for each of the first's
    table[variable.codes] = own.values
    if not np.isin(values, variable.distinct).all():
        raise GofError(f"{variable.name!r} is a factor, and has no value between its levels.")
    return table[np.searchsorted(variable.distinct, values)]


def _effect(fit: Fit, first: Fit, name: str, low: Any, high: Any, size: Any) -> Array:
    """A row for each of the variable's slopes: the effect, and its error if it has one."""
    at_low, at_high = _predictors_at(fit, first, name, (low, high))
    change = fit.by_observation(at_high - at_low)  # (observations, rows, 1 + coefficients)
    weight = np.ones(len(fit.basis)) if fit.kind.sampling is None else fit.kind.sampling
    weight = fit.unstack(weight)
    mean_change = np.tensordot(weight / weight.sum() / size, change, 1)
    slopes = fit.outcome.slopes(mean_change)
    gradient = slopes[:, 1:]
    se = np.where(support(fit, gradient).alone, np.nan, _standard_errors(fit, gradient))
    return np.column_stack([slopes[:, 0], se])


def _predictors_at(fit: Fit, first: Fit, name: str, settings: tuple[Any, Any]) -> Iterator[Array]:
    """At each setting, the predictor on the scale of the `first` model's link.

    It is column 0. The other columns are its gradient by the coefficients of the fit's basis.
    """
    first_link = first.family.link
    own_link = fit.family.link
    columns = own_columns(fit)
    coefficients = solver.coefficients(fit)
    for setting in settings:
        values = on_scale(fit, first.design.variable(name), setting)
        rows = columns(fit.design.at(name, values))
        basis = rows.times(np.eye(fit.rank))
        predictor = basis @ coefficients + rows.offset
        gradient = basis
        if type(first_link) is not type(own_link):
            mean = own_link.inverse(predictor)
            chain_rule = first_link.deriv(mean) * own_link.inverse_deriv(predictor)
            gradient = basis * chain_rule[:, None]
            predictor = first_link(mean)
        yield np.column_stack([predictor, gradient])


def _standard_errors(fit: Fit, by_basis: Array) -> Array:
    """From gradients by the basis's coefficients, with the covariance that the results report."""
    # That covariance is of the user's parameters, so `to_params` must be inverted. Its rows are
    # scaled first, or pinv would take a parameter in small units for rounding error.
    units = np.maximum(np.linalg.norm(fit.to_params, axis=1), 1e-300)
    from_params = np.linalg.pinv(fit.to_params / units[:, None]) / units
    gradient = by_basis @ from_params
    covariance = fit.reported_covariance
    if covariance is None:
        covariance = coefficient_covariance(fit)
    # e: effects, p and q: parameters
    return np.sqrt(np.einsum("ep,pq,eq->e", gradient, covariance, gradient))


@dataclass(frozen=True, eq=False)
class _Shown:
    """One contrast. Each of its numbers is given for "before" and for "after"."""

    variable: str
    label: str
    estimate: dict[str, float]
    gradient: dict[str, Array]
    direction: dict[str, Array]  # see `Standardized`


def usual_contrasts(before: Fit, after: Fit, alpha: float) -> pd.DataFrame:
    """What `effect` compares by default, for each variable, in both models with intervals.

    Of a categorical response's probabilities, each contrast shows the one that it changes most.
    One that rests on one cluster has NaN for its error and margin, and ``attrs["notes"]`` says so.
    """
    variables = _shared_variables(before)
    shown: list[_Shown] = []
    withheld = []
    extrapolated = []
    scale = ""
    ratios = False
    # Those with the fewest contrasts get their rows first, or the months would crowd out the arm.
    for name in sorted(variables, key=lambda each: _n_contrasts(variables[each])):
        if len(shown) >= _MOST_SHOWN:
            break
        try:
            comparison = Comparison.of(before, name)
            shown += _in_both_models(before, after, comparison)[: _MOST_SHOWN - len(shown)]
            extrapolated.append(_extrapolation(before, name, comparison.values))
            # The default scale follows from the link, and so is the same for every variable.
            scale = comparison.scale_in_words(before)
            ratios = comparison.scale != "difference"
        except UnknownOriginError:
            withheld.append(name)
        except GofError:  # it is named below, and `average_effects` gives the reason
            continue
    shown.sort(key=lambda each: list(variables).index(each.variable))
    n_rows = Counter(each.variable for each in shown)
    left_out = [
        f"some levels of {name}" if n_rows[name] else name
        for name, variable in variables.items()
        if n_rows[name] < _n_contrasts(variable) and name not in withheld
    ]

    table = pd.DataFrame(index=[each.label for each in shown])
    notes: dict[str, list[str]] = {"before": [], "after": []}
    if shown:
        for side, fit in (("before", before), ("after", after)):
            spread = uncertainty(fit, np.array([each.gradient[side] for each in shown]), "kc")
            rests_on = support(fit, np.array([each.direction[side] for each in shown]))
            spread = spread.withheld(rests_on.alone)
            notes[side] = rests_on.notes(list(table.index))
            table[side] = np.array([each.estimate[side] for each in shown])
            table[f"{side}_se"] = spread.se
            table[f"{side}_margin"] = spread.margin(alpha)
    table["variable"] = [each.variable for each in shown]
    table.attrs |= {"scale": scale, "ratios": ratios, "withheld": withheld}
    table.attrs["notes"] = [*filter(None, extrapolated), *_by_side(notes["before"], notes["after"])]
    if left_out:
        table.attrs["notes"].append(f"Not compared here: {a_few(left_out)}.")
    table.attrs["moved"] = _moved(before, table["variable"].unique())
    return table


def _n_contrasts(variable: Variable) -> int:
    return len(variable.distinct) - 1 if variable.kind == "label" else 1


def _by_side(before: list[str], after: list[str]) -> list[str]:
    """Each note once. One that holds of a single model says of which."""
    notes = [each if each in after else f"Before: {each}" for each in before]
    return notes + [f"After: {each}" for each in after if each not in before]


def _in_both_models(before: Fit, after: Fit, comparison: Comparison) -> list[_Shown]:
    """One variable's contrasts. `comparison` is in the terms of the first model."""
    name = comparison.variable.name
    values = on_scale(after, comparison.variable, comparison.values)
    variable = after.design.variable(name)
    same_comparison = Comparison(variable, values, comparison.scale, Population.of(after))
    ask_if_in_doubt(before, name, lambda fit: as_fitted(fit, comparison).estimate)
    ask_if_in_doubt(after, name, lambda fit: as_fitted(fit, same_comparison).estimate)
    old = as_fitted(before, comparison)
    require_determined(old, f"The effect of {name!r}")
    new = as_fitted(after, same_comparison)

    quantities = before.outcome.quantities(before.response_name)
    sizes = np.abs(old.estimate).reshape(-1, len(quantities))  # (values compared, quantities)
    shown = []
    for at, compared in enumerate(comparison.labels()):
        largest = int(sizes[at].argmax())
        label = f"{name}: {compared}"
        if quantities[largest]:
            label += f", {quantities[largest]}"
        row = at * len(quantities) + largest
        estimate = {"before": old.estimate[row], "after": new.estimate[row]}
        gradient = {"before": old.gradient[row], "after": new.gradient[row]}
        direction = {"before": old.direction[row], "after": new.direction[row]}
        shown.append(_Shown(name, label, estimate, gradient, direction))
    return shown
