"""What is compared: which values of a variable, in which rows, and on what scale."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, check_option
from gof_gee._kinds import SCALES, Scale
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Variable
from gof_gee.variables.relations import one_row_each

_MOST_VALUES = 30  # that are compared, or that get a contrast each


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
        if scale is None:
            scale = "ratio" if is_log(fit.family.link) else "difference"
        values = _usual_values(fit, variable) if at is None else _given_values(fit, variable, at)
        groups = None if by is None else _groups(fit.variables.resolve(by, "by"))
        if groups is not None and groups.name == name:
            raise GofError(f"by={name!r} is the variable that is compared. Name another.")
        return cls(variable, values, check_option("scale", scale, SCALES), groups)

    def labels(self) -> list[str]:
        """One for each value but the first."""
        names = [self.variable.describe(each, 4) for each in self.values]
        if len(set(names)) < len(names):  # four digits do not tell them apart
            names = [self.variable.describe(each, 12) for each in self.values]
        return [f"{each} against {names[0]}" for each in names[1:]]

    def scale_in_words(self, fit: Fit) -> str:
        if self.scale == "odds ratio":
            return "marginal odds ratio"
        if fit.is_binary or fit.kind.trials is not None:
            return f"risk {self.scale}"
        if self.scale == "ratio":
            return "rate ratio" if fit.kind.name == "count" else "ratio of means"
        return "difference in means"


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
        position = _number_position(variable, value)
    if position is not None:
        return position
    known = variable.distinct
    if variable.discrete:
        seen = f"values are {a_few(map(variable.describe, known), 10)}"
    else:
        seen = f"values run from {variable.describe(known[0])} to {variable.describe(known[-1])}"
    raise GofError(f"{variable.name} = {value!r} was never seen in the fitted rows. Its {seen}.")


def _label_position(fit: Fit, variable: Variable, value: Any) -> float | None:
    """A level may be given as the data hold it, or as it is printed."""
    for position, own in zip(variable.distinct, _own_values(fit, variable), strict=True):
        if value == own or str(value) == variable.describe(position):
            return float(position)
    return None


def _number_position(variable: Variable, value: Any) -> float | None:
    """A value that occurs or, unless the variable is discrete, any within its range."""
    known = variable.distinct
    try:
        number = float(variable.numbers([value])[0])
    except (TypeError, ValueError):
        return None
    nearest = known[np.abs(known - number).argmin()]
    if abs(nearest - number) <= 1e-9 * np.ptp(known):  # the same but for rounding
        return float(nearest)
    if not variable.discrete and known[0] < number < known[-1]:
        return number
    return None


def _own_values(fit: Fit, variable: Variable) -> list[Any]:
    """The distinct values as the data hold them: C() turns a number's into text."""
    if not fit.variables.has(variable.name):
        return [variable.value(each) for each in variable.distinct]
    column = np.asarray(fit.variables.column(variable.name), object)
    return list(column[one_row_each(variable)])


def group_values(fit: Fit, by: Variable) -> list[Any]:
    """The values of `by`, in the data's own terms where it has not been binned."""
    # Bins keep the name of the column that they were cut from, but are another variable.
    if fit.variables.has(by.name) and by.kind == "label" and fit.variables[by.name] is by:
        return _own_values(fit, by)
    return [by.value(each) for each in by.distinct]


def _groups(by: Variable) -> Variable:
    """A number with many values is cut into quarters."""
    if len(by.distinct) <= _MOST_VALUES:
        return by
    if by.kind == "label":
        raise GofError(f"by={by.name!r} has over {_MOST_VALUES} levels. Merge some of them.")
    bins = by.quantile_bins(4)
    return Variable(by.name, bins.codes.astype(float), "label", bins.labels)
