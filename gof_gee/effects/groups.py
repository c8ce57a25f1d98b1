"""The groups of rows that `by` describes, each of which gets a contrast of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._errors import GofError
from gof_gee.checks.regions import are_names, cross, user_bins
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Bins, Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import one_row_each

_MOST_VALUES = 30  # of one variable, beyond which a number is cut into quarters
_MOST_GROUPS = 60  # of several variables together


def groups_of(fit: Fit, by: Any, exposure: str) -> Variable:
    """A variable whose values are the groups. `by` takes the forms that `partition` takes."""
    is_mapping = isinstance(by, Mapping)
    if not (is_mapping or are_names(by, fit.n_observations)):
        variable = fit.variables.resolve(by, "by")
        _require_other([variable.name], exposure)
        return _of_one(variable)

    names = list(dict.fromkeys(by))
    _require_other(names, exposure)
    if len(names) == 1 and (not is_mapping or by[names[0]] is None):
        return _of_one(fit.variables[names[0]], may_cut=not is_mapping)
    parts = user_bins(fit, by)
    first, *others = parts
    bins = reduce(cross, others, cross(None, first))
    if bins.count > _MOST_GROUPS:
        raise GofError(
            f"by= makes {bins.count:,} groups, past the limit of {_MOST_GROUPS}. Name fewer "
            "variables, or cut them into fewer bins."
        )
    named_parts = [_of_bins(name, each) for name, each in zip(names, parts, strict=True)]
    return _of_bins(" and ".join(names), bins, named_parts)


def _require_other(names: list[str], exposure: str) -> None:
    if not names:
        raise GofError("by= names no variable. Name one, or leave it out.")
    if exposure in names:
        raise GofError(f"by={exposure!r} is the variable that is compared. Name another.")


def _of_one(variable: Variable, *, may_cut: bool = True) -> Variable:
    if len(variable.distinct) <= _MOST_VALUES:
        return variable
    if variable.kind == "label" or not may_cut:
        raise GofError(f"by={variable.name!r} has over {_MOST_VALUES} levels. Merge some of them.")
    return _of_bins(variable.name, variable.quantile_bins(4))


def _of_bins(name: str, bins: Bins, parts: Sequence[Variable] = ()) -> Variable:
    return NamedGroups(name, bins.codes.astype(float), "label", bins.labels, parts=parts)


@dataclass(frozen=True, eq=False)
class NamedGroups(Variable):
    """Groups whose labels name their variables, as "age <= 40, sex = F" does."""

    parts: Sequence[Variable] = ()


def parts_of(by: Variable) -> Sequence[Variable]:
    """The variables whose combinations the groups are."""
    return by.parts if isinstance(by, NamedGroups) and by.parts else [by]


def group_text(group: Any) -> str:
    return f"{group:g}" if isinstance(group, float) else str(group).removesuffix(" 00:00:00")


def group_heading(by: str, group: Any, *, is_named: bool) -> str:
    """``"visit = 2"``. `is_named` says that the group's label names its variables."""
    text = group_text(group)
    # A bin such as "age <= 40", or a user's label such as "week 2", names the variable itself.
    return text if is_named or f"{by} " in text else f"{by} = {text}"


def place_of(value: Any, variable: Variable, levels: list[Any]) -> int | None:
    """Which distinct value is meant. It may be given as in `levels`, or else as it is printed."""
    if not pd.api.types.is_scalar(value) and not isinstance(value, pd.Interval | tuple):
        return None
    if value is not pd.NA and value in levels:
        return levels.index(value)
    printed = [variable.describe(each) for each in variable.distinct]
    return printed.index(str(value)) if str(value) in printed else None


def group_values(fit: Fit, by: Variable) -> list[Any]:
    """The values of `by`, in the data's own terms where it has not been binned."""
    # Values passed row by row may have the name of a column, and yet be another variable.
    if fit.variables.has(by.name) and by.kind == "label" and fit.variables[by.name] is by:
        return own_values(fit.variables, by)
    return [by.value(each) for each in by.distinct]


def own_values(known: Variables, variable: Variable) -> list[Any]:
    """The distinct values as the data hold them: C() turns a number's into text."""
    if not known.has(variable.name):
        return [variable.value(each) for each in variable.distinct]
    column = np.asarray(known.column(variable.name), object)
    return list(column[one_row_each(variable)])
