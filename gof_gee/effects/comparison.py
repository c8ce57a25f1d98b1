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
from gof_gee.effects.groups import groups_of, own_values
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Variable
from gof_gee.variables.relations import one_row_each

_MOST_VALUES = 30  # that are compared
# Pairs of quantiles to compare, where the model is flat between the quartiles.
_WIDER = [(0.25, 0.9), (0.1, 0.75), (0.25, 0.99), (0.01, 0.75), (0.25, 1), (0, 0.75)]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each of `values` against the first, on the scale of the variable's own `values`."""

    variable: Variable
    values: Array
    scale: Scale
    by: Variable | None = None

    @classmethod
    def of(
        cls, fit: Fit, name: str, at: Any = None, by: Any = None, scale: str | None = None
    ) -> Comparison:
        """From the arguments of ``res.gof.effect``."""
        variable = fit.design.variable(name)
        values = _usual_values(fit, variable) if at is None else _given_values(fit, variable, at)
        groups = None if by is None else groups_of(fit, by, name)
        return cls(variable, values, _checked_scale(fit, scale), groups)

    def labels(self) -> list[str]:
        """One for each value but the first."""
        names = [self.variable.describe(each, 4) for each in self.values]
        if len(set(names)) < len(names):  # four digits do not tell them apart
            names = [self.variable.describe(each, 12) for each in self.values]
        return [f"{each} against {names[0]}" for each in names[1:]]

    def scale_in_words(self, fit: Fit) -> str:
        if self.scale == "odds ratio":
            return "marginal odds ratio"
        if _has_risks(fit):
            return f"risk {self.scale}"
        if self.scale == "ratio":
            return "rate ratio" if fit.kind.name == "count" or fit.is_binary else "ratio of means"
        return "difference in means"


def _has_risks(fit: Fit) -> bool:
    """The mean of 0/1 events over person-time is a rate times that time, and is no risk."""
    has_exposure = is_log(fit.family.link) and fit.fixed_params is None and fit.offset.any()
    return (fit.is_binary or fit.kind.trials is not None) and not has_exposure


def _checked_scale(fit: Fit, scale: str | None) -> Scale:
    if scale is None:
        return "ratio" if is_log(fit.family.link) else "difference"
    is_share = not fit.is_binary and fit.response.min() >= 0 and fit.response.max() <= 1
    if scale == "odds ratio" and not (_has_risks(fit) or is_share):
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
                f"{variable.name!r} has {len(variable.distinct):,} levels. Name those to compare "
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


def _given_values(fit: Fit, variable: Variable, at: Any) -> Array:
    is_several = isinstance(at, Iterable) and not isinstance(at, str)
    given = list(at) if is_several else [at]
    if not 2 <= len(given) <= _MOST_VALUES:
        raise GofError(f"at must list 2 to {_MOST_VALUES} values, the reference first, not {at!r}.")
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
    """A level may be given as the data hold it, or else as it is printed."""
    levels = own_values(fit.variables, variable)
    if not pd.api.types.is_scalar(value) and not isinstance(value, pd.Interval | tuple):
        return None
    if value is not pd.NA and value in levels:
        return float(variable.distinct[levels.index(value)])
    printed = [variable.describe(each) for each in variable.distinct]
    return float(variable.distinct[printed.index(str(value))]) if str(value) in printed else None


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
