"""Every variable's effect in two models, in forms that keep their meaning from one to the other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, warn
from gof_gee.effects.comparison import Comparison, reference_first
from gof_gee.effects.standardize import contrasts, own_columns, population, require_estimable
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.inference.sandwich import uncertainty
from gof_gee.variables.levels import Variable

_MOST_LEVELS, _MOST_SHOWN = 30, 12
_WINDOW = 0.25  # SDs on either side, over which a step is spread


def average_effects(before: Fit, after: Fit) -> pd.DataFrame:
    """The mean change of the predictor per unit of a number, or from a label's reference level.

    Both are on the scale of the first model's link. In a model of main effects that is the
    coefficient. A nominal fit has a row for each category's log odds against the reference.
    """
    rows: dict[str, list[float]] = {}
    for name, variable in before.design.variables.items():
        try:
            for label, ends in _changes(before, after, variable):
                first, last = (_effect(fit, before, name, *ends) for fit in (before, after))
                for prefix, one, other in zip(
                    before.outcome.slope_prefixes(), first, last, strict=True
                ):
                    rows[prefix + label] = [*one, *other]
        except GofError as reason:
            warn(f"The average effect of {name} is left out. {reason}")
    columns = ["before", "before_se", "after", "after_se"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)
    return table.rename_axis("variable")


def _changes(
    before: Fit, after: Fit, variable: Variable
) -> Iterator[tuple[str, tuple[Any, Any, Any]]]:
    """Each row of the table: its label, the values before and after, and the change's size."""
    if variable.kind == "label" and len(variable.distinct) <= _MOST_LEVELS:
        base, *others = reference_first(before, variable)
        for each in others:
            yield f"{variable.name}[{variable.describe(each)}]", (base, each, 1.0)
    elif variable.kind == "number":
        low, high = _ends(before, after, variable)
        yield variable.name, (low, high, high - low)


def _ends(before: Fit, after: Fit, variable: Variable) -> tuple[Array, Array]:
    """Values on either side of each row's: next to it where the models are smooth, else seen."""
    values, grid, name = variable.values, variable.distinct, variable.name
    lower, upper = np.maximum(variable.codes - 1, 0), np.minimum(variable.codes + 1, len(grid) - 1)
    if any(fit.design.has_steps(name) for fit in (before, after)):
        reach = _WINDOW * values.std()
        lower = np.minimum(lower, np.searchsorted(grid, values - reach))
        upper = np.maximum(upper, np.searchsorted(grid, values + reach) - 1)
    elif len(grid) > 2:
        step = 1e-4 * np.minimum(grid[upper] - grid[lower], np.abs(values) + (values == 0))
        near = np.maximum(values - step, grid[0]), np.minimum(values + step, grid[-1])
        with suppress(GofError):
            for fit in (before, after):
                fit.design.at(name, on_scale(fit, variable, near[0]))
            return near
    return grid[lower], grid[upper]


def on_scale(fit: Fit, variable: Variable, values: Any) -> Array:
    """Values of the first model's variable, for a model that may hold it as a factor."""
    own, values = fit.design.variable(variable.name), np.atleast_1d(values)
    if own.kind == variable.kind:
        return values
    table = np.empty(len(variable.distinct))
    table[variable.codes] = own.values
    if not np.isin(values, variable.distinct).all():
        raise GofError(f"{variable.name!r} is a factor, and has no value between its levels.")
    return table[np.searchsorted(variable.distinct, values)]


def _effect(fit: Fit, first: Fit, name: str, low: Any, high: Any, size: Any) -> Array:
    """A row for each of the variable's slopes: the effect and its standard error."""
    link, own, columns = first.family.link, fit.family.link, own_columns(fit)
    coefficients, sides = solver.coefficients(fit), []
    for values in (low, high):
        values = on_scale(fit, first.design.variable(name), values)
        basis, offset = columns(fit.design.at(name, values))
        predictor = basis @ coefficients + offset
        if type(link) is not type(own):
            mean = own.inverse(predictor)
            basis = basis * (link.deriv(mean) * own.inverse_deriv(predictor))[:, None]
            predictor = link(mean)
        sides.append(np.column_stack([predictor, basis]))
    weight = np.ones(len(fit.basis)) if fit.kind.sampling is None else fit.kind.sampling
    weight = fit.unstack(weight)
    change = np.tensordot(weight / weight.sum() / size, fit.by_observation(sides[1] - sides[0]), 1)
    change = fit.outcome.slopes(change)
    units = np.maximum(np.linalg.norm(fit.to_params, axis=1), 1e-300)
    gradient = change[:, 1:] @ (np.linalg.pinv(fit.to_params / units[:, None]) / units)
    given = fit.reported_covariance
    covariance = coefficient_covariance(fit) if given is None else given
    variance = np.einsum("ep,pq,eq->e", gradient, covariance, gradient)
    return np.column_stack([change[:, 0], np.sqrt(variance)])


def usual_contrasts(before: Fit, after: Fit, alpha: float) -> pd.DataFrame:
    """What `effect` compares by default, for each variable, in both models with intervals.

    Of a categorical response's probabilities, each contrast shows the one that it changes most.
    """
    labels, found, scale = list[str](), list[list[tuple[float, Array]]](), ""
    names: list[str] = []
    ratios = False
    quantities = before.outcome.quantities(before.response_name)
    for name in before.design.variables:
        with suppress(GofError):  # `average_effects` names what cannot be worked out
            first = Comparison.of(before, name)
            require_estimable(before, first)
            values = on_scale(after, first.variable, first.values)
            last = Comparison(after.design.variable(name), values, first.scale)
            both = [
                contrasts(fit, each, fit, own_columns(fit), population(fit))
                for fit, each in ((before, first), (after, last))
            ]
            scale, sizes = first.scale_in_words(before), np.abs(both[0].estimate)
            ratios = first.scale != "difference"
            for at, label in enumerate(first.labels()):
                names.append(name)
                own = int(sizes.reshape(-1, len(quantities))[at].argmax())
                row = at * len(quantities) + own
                labels.append(", ".join(filter(None, [f"{name}: {label}", quantities[own]])))
                found.append([(each.estimate[row], each.gradient[row]) for each in both])
        if len(labels) >= _MOST_SHOWN:
            break
    table = pd.DataFrame(index=labels[:_MOST_SHOWN])
    for at, (side, fit) in enumerate((("before", before), ("after", after)) if labels else ()):
        estimate, gradient = (np.array([row[at][k] for row in found[:_MOST_SHOWN]]) for k in (0, 1))
        spread = uncertainty(fit, gradient, "kc")
        table[side], table[f"{side}_se"] = estimate, spread.se
        table[f"{side}_margin"] = spread.quantile(alpha) * spread.se
    table["variable"] = names[:_MOST_SHOWN]
    table.attrs |= {"scale": scale, "ratios": ratios}
    return table
