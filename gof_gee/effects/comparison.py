"""What is compared: which values of a variable, in which rows, and on what scale."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, check_option
from gof_gee._kinds import SCALES, Scale
from gof_gee.effects.groups import (
    NamedGroups,
    group_heading,
    group_values,
    groups_of,
    own_values,
    place_of,
)
from gof_gee.effects.population import Population
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Variable
from gof_gee.variables.relations import one_row_each

_MOST_VALUES = 30  # that are compared
_CURVE_POINTS = 30
_MOST_MEANS = 200  # values at which means are given
# Pairs of quantiles to compare, where the model is flat between the quartiles.
_WIDER = [(0.25, 0.9), (0.1, 0.75), (0.25, 0.99), (0.01, 0.75), (0.25, 1), (0, 0.75)]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each of `values` against the first, on the scale of the variable's own `values`."""

    variable: Variable
    values: Array
    scale: Scale
    population: Population
    against: int | None = None  # a place among the population's groups

    @classmethod
    def of(
        cls,
        fit: Fit,
        name: str,
        at: Any = None,
        by: Any = None,
        scale: str | None = None,
        *,
        against: Any = None,
        **whose: Any,
    ) -> Comparison:
        """From the arguments of ``res.gof.effect``. `whose` are the others of `Population`."""
        variable = fit.design.variable(name)
        if at is None:
            values = _usual_values(fit, variable)
        else:
            values = _given_values(fit, variable, at, 2, _MOST_VALUES)
        groups = None if by is None else groups_of(fit, by, name)
        population = Population.of(fit, groups, **whose)
        reference = None if against is None else _reference_group(fit, population, against)
        return cls(variable, values, _checked_scale(fit, scale), population, reference)

    @classmethod
    def for_means(cls, fit: Fit, name: str, at: Any, by: Any, **whose: Any) -> Comparison:
        """From the arguments of ``res.gof.means``."""
        variable = fit.design.variable(name)
        if at is None:
            values = _values_along(fit, variable)
        else:
            values = _given_values(fit, variable, at, 1, _MOST_MEANS)
        groups = None if by is None else groups_of(fit, by, name)
        if whose.get("per") is None and is_rate(fit):
            whose["per"] = 1
        return cls(variable, values, "difference", Population.of(fit, groups, **whose))

    @property
    def by(self) -> Variable | None:
        return self.population.by

    def groups(self, fit: Fit, *, with_reference: bool = False) -> list[Any]:
        """The values of `by` that get a row, in the data's own terms."""
        groups = _asked_groups(fit, self.population)
        return [each for at, each in enumerate(groups) if with_reference or at != self.against]

    def heading(self, group: Any) -> str:
        """One of the `groups` in words. Empty without `by`."""
        if self.by is None:
            return ""
        return group_heading(self.by.name, group, is_named=isinstance(self.by, NamedGroups))

    def against_in_words(self, fit: Fit) -> str:
        """A clause to follow the contrast. Empty without `against`."""
        if self.against is None:
            return ""
        group = self.heading(_asked_groups(fit, self.population)[self.against])
        return f", {'less' if self.scale == 'difference' else 'over'} that at {group}"

    def value_names(self) -> list[str]:
        names = [self.variable.describe(each, 4) for each in self.values]
        if len(set(names)) < len(names):  # four digits do not tell them apart
            names = [self.variable.describe(each, 12) for each in self.values]
        return names

    def labels(self) -> list[str]:
        """One for each value but the first."""
        reference, *others = self.value_names()
        return [f"{each} against {reference}" for each in others]

    def scale_in_words(self, fit: Fit) -> str:
        if self.scale == "odds ratio":
            return "marginal odds ratio"
        if has_risks(fit):
            return f"risk {self.scale}"
        if self.scale == "ratio":
            are_events = fit.kind.name == "count" or fit.is_binary
            return "rate ratio" if are_events or is_rate(fit) else "ratio of means"
        if self.population.per is not None:
            return f"rate difference {per_in_words(fit, self.population.per)}"
        if fit.has_exposure:
            return "difference in means over each row's own exposure"
        return "difference in means"


def is_rate(fit: Fit) -> bool:
    """Whether a mean is a rate times an exposure, be that the same in all rows or not."""
    return is_log(fit.family.link) and bool(fit.given_offset.any())


def has_risks(fit: Fit) -> bool:
    """The mean of 0/1 events over person-time is a rate times that time, and is no risk."""
    return (fit.is_binary or fit.kind.trials is not None) and not is_rate(fit)


def per_in_words(fit: Fit, per: float) -> str:
    """``"per 1,000 units of years"``, with the exposure's column if the data have it."""
    column = fit.variables.name_of(fit.unstack(fit.given_offset), np.log)
    units = "unit" if per == 1 else f"{per:,.10g} units"
    return f"per {units} of {column or 'exposure'}"


def _asked_groups(fit: Fit, population: Population) -> list[Any]:
    if population.by is None:
        return [None]
    every = group_values(fit, population.by)
    return [every[code] for code in population.groups]


def _reference_group(fit: Fit, population: Population, against: Any) -> int:
    by = population.by
    if by is None:
        raise GofError(
            f"against={against!r} names a group of by=, and there is no by=. For a difference in "
            'differences give both, as in by="visit", against=0. To choose the reference value of '
            "the variable itself, put it first in at=."
        )
    every = group_values(fit, by)
    code = place_of(against, by, every)
    if code is None:
        known = a_few((f"'{each}'" if isinstance(each, str) else each for each in every), 10)
        raise GofError(f"against={against!r} is no group of {by.name}. Its groups are {known}.")
    if code not in population.groups:
        raise GofError(f"among= leaves no row in the group against={against!r}. Let it keep some.")
    if len(population.groups) == 1:
        raise GofError(f"{by.name} has no group but against={against!r} here. Two are needed.")
    return int(np.searchsorted(population.groups, code))


def _checked_scale(fit: Fit, scale: str | None) -> Scale:
    if scale is None:
        return "ratio" if is_log(fit.family.link) else "difference"
    is_share = not fit.is_binary and fit.response.min() >= 0 and fit.response.max() <= 1
    if scale == "odds ratio" and not (has_risks(fit) or is_share):
        raise GofError(
            f"An odds ratio compares probabilities, and the means of {fit.response_name} in this "
            'model are none. Use scale="ratio" or "difference".'
        )
    return check_option("scale", scale, SCALES)


def reference_first(fit: Fit, variable: Variable) -> Array:
    """A label's values. The reference is the one that has no column of its own."""
    columns = fit.design.columns_reading(variable.name)
    coding = fit.variables.design[one_row_each(variable)][:, columns]  # levels by columns
    unmarked = ~coding.any(axis=1)
    # Under sum contrasts, or without an intercept, there is no such level.
    reference = int(unmarked.argmax()) if unmarked.sum() == 1 else 0
    return np.append(variable.distinct[reference], np.delete(variable.distinct, reference))


def _usual_values(fit: Fit, variable: Variable) -> Array:
    """Every level of a label, or the quartiles of a number."""
    if variable.kind == "label":
        if len(variable.distinct) > _MOST_VALUES:
            raise GofError(
                f"{variable.name!r} has {len(variable.distinct):,} levels. Name those you want "
                "with at=."
            )
        return reference_first(fit, variable)
    if len(variable.distinct) == 2:
        return variable.distinct
    usual = _quartiles(variable)
    if not fit.design.is_flat_between(variable.name, usual):
        return usual
    # The model cuts the variable outside its quartiles, as I(age >= 65) may.
    for shares in _WIDER:
        wider = np.quantile(variable.values, shares, method="nearest")
        if not fit.design.is_flat_between(variable.name, wider):
            return wider
    return usual


def _quartiles(variable: Variable) -> Array:
    # "nearest" gives values that occur. A term may be known at no others.
    quartiles = np.quantile(variable.values, [0.25, 0.75], method="nearest")
    if quartiles[0] < quartiles[1]:
        return quartiles
    # Most rows share one value. It is compared with the median of the others.
    others = variable.values[variable.values != quartiles[0]]
    return np.sort([quartiles[0], np.quantile(others, 0.5, method="nearest")])


def _values_along(fit: Fit, variable: Variable) -> Array:
    """Every level or each of a few values, or else points through the middle 95% of a number."""
    if variable.kind == "label":
        return _usual_values(fit, variable)
    if variable.discrete:
        return variable.distinct
    low, high = np.quantile(variable.values, [0.025, 0.975])
    if low == high:  # nearly all rows share one value
        low, high = variable.distinct[[0, -1]]
    points = np.linspace(low, high, _CURVE_POINTS)
    try:
        fit.design.at(variable.name, np.resize(points, fit.n_observations))
    except GofError:  # a term is known only at the values that were seen
        return np.unique(variable.distinct[np.searchsorted(variable.distinct, points)])
    return points


def _given_values(fit: Fit, variable: Variable, at: Any, least: int, most: int) -> Array:
    is_several = isinstance(at, Iterable) and not isinstance(at, str)
    given = list(at) if is_several else [at]
    if not least <= len(given) <= most:
        order = ", the reference first" if least > 1 else ""
        raise GofError(f"at must list {least} to {most} values{order}, not {at!r}.")
    values = np.array([_position(fit, variable, each) for each in given])
    if len(np.unique(values)) < len(values):
        raise GofError(f"at={at!r} names a value twice. Give different ones.")
    return values


def _position(fit: Fit, variable: Variable, value: Any) -> float:
    """A value in the user's own terms, on the scale of the variable's `values`."""
    if variable.kind == "label":
        position = _label_position(fit, variable, value)
    else:
        position = _number_position(fit, variable, value)
    if position is not None:
        return position
    known = variable.distinct
    if variable.kind == "label":
        seen = f"values are {a_few(map(variable.describe, known), 10)}"
    else:
        seen = f"values run from {variable.describe(known[0])} to {variable.describe(known[-1])}"
    raise GofError(f"{variable.name} = {value!r} was never seen in the fitted rows. Its {seen}.")


def _label_position(fit: Fit, variable: Variable, value: Any) -> float | None:
    place = place_of(value, variable, own_values(fit.variables, variable))
    return None if place is None else float(variable.distinct[place])


def _number_position(fit: Fit, variable: Variable, value: Any) -> float | None:
    """Any value within the variable's range."""
    known = variable.distinct
    if variable.kind != "number" and isinstance(value, numbers.Real) and float(value) != 0:
        raise GofError(
            f"{variable.name!r} holds {variable.kind}s, and {value!r} has no unit. Give values "
            f"such as {variable.describe(known[-1])!r}."
        )
    try:
        if variable.kind == "date":
            value = _in_time_zone_of(own_values(fit.variables, variable)[0], value)
        number = float(variable.numbers([value])[0])
    except (TypeError, ValueError):
        return None
    nearest = known[np.abs(known - number).argmin()]
    is_same = abs(nearest - number) <= 1e-9 * np.ptp(known)  # but for rounding
    if is_same or nearest == np.float32(number):  # 0.3, stored in single precision
        return float(nearest)
    return number if known[0] < number < known[-1] else None


def _in_time_zone_of(fitted: Any, value: Any) -> pd.Timestamp:
    """A date without a zone is in that of the column, as pandas reads it."""
    date = pd.Timestamp(value)
    return date.tz_localize(pd.Timestamp(fitted).tz) if date.tz is None else date
