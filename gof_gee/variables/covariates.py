"""The variables behind a model's factors, each in the form that the model gives it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Factor
from gof_gee.variables.levels import Variable
from gof_gee.variables.relations import linear_map
from gof_gee.variables.terms import Terms

if TYPE_CHECKING:
    from gof_gee.variables.lookup import Variables


@dataclass(frozen=True)
class Covariate:
    """A variable of the model, and the form in which it enters new terms.

    For ``np.log(age)``, `variable` is age, `code` is that text, and `form` holds the logarithms.
    """

    variable: Variable
    code: str
    form: Variable

    @property
    def has_formula_form(self) -> bool:
        """Whether `code` can be squared or multiplied in a formula, as a date cannot."""
        return self.form.kind in ("number", "label")

    @property
    def logarithm(self) -> np.ufunc | None:
        """np.log or np.log1p, if the values of `form` show that the model takes a logarithm."""
        log = self.variable.logarithm(1)
        if log is None or self.form is self.variable or self.form.kind != "number":
            return None
        values = self.variable.values
        form = self.form.values
        if _is_line_in(log(values), form):
            return log
        # A logarithm of (x + constant) is undone by its base. The maximum is against overflow.
        undone = (base ** (form - form.max()) for base in (np.e, 2.0, 10.0))
        return log if any(_is_line_in(values, each) for each in undone) else None


def _is_line_in(values: Array, target: Array) -> bool:
    columns = np.column_stack([np.ones(len(values)), values])
    return linear_map(columns, (target - target.mean())[:, None]) is not None


def covariates_of(known: Variables) -> list[Covariate]:
    """The model's variables that vary, in the order of the formula."""
    if known.terms.right:
        found = _of_formula(known)
    else:
        found = [Covariate(known[name], formulas.quote(name), known[name]) for name in known.names]
    return [each for each in found if np.ptp(each.variable.values) > 0]


def untested_factors(known: Variables) -> list[str]:
    """Those whose variables are neither in a frame nor to be read off the design."""
    unread = (factor for factor in known.terms.factors if not _readable(known, factor))
    return [factor.code for factor in unread if _standing_alone(known.terms, factor) is None]


def _of_formula(known: Variables) -> list[Covariate]:
    factors_of: dict[str, list[Factor]] = {}
    unread = []
    for factor in known.terms.factors:
        names = _readable(known, factor)
        for name in names:
            factors_of.setdefault(name, []).append(factor)
        if not names:
            unread.append(factor)
    found = [_covariate(known, name, factors) for name, factors in factors_of.items()]
    for factor in unread:
        own = _standing_alone(known.terms, factor)
        if own is not None:
            found.append(Covariate(own, factor.code, own))
    return found


def _readable(known: Variables, factor: Factor) -> list[str]:
    """A factor's variables, unless it is the factor that fills in their missing values."""
    names = [name for name in factor.names if known.has(name) and name not in factor.grouping]
    from_frames = (name for name in names if name not in known.terms.in_design)
    return [] if any(pd.isna(known.column(name)).any() for name in from_frames) else names


def _covariate(known: Variables, name: str, factors: list[Factor]) -> Covariate:
    """A variable, given the factors that read it."""
    variable = known[name]
    # A cluster's mean says nothing of the form in which the variable itself enters.
    factors = [each for each in factors if not each.grouping] or factors
    for factor in sorted(factors, key=lambda each: not each.categorical):  # C() makes it labels
        if factor.plain or factor.categorical:
            return Covariate(variable, factor.code, variable)
    # If it enters only through one transform of itself alone, new terms build on that transform.
    first = factors[0]
    transformed = known.terms.values_of(first)
    if len(factors) == 1 and sum(map(known.has, first.names)) == 1 and transformed is not None:
        return Covariate(variable, first.code, Variable(first.code, transformed))
    if variable.kind == "number":
        return Covariate(variable, formulas.quote(name), variable)
    return Covariate(variable, f"C({formulas.quote(name)})", variable.as_labels())


def _standing_alone(terms: Terms, factor: Factor) -> Variable | None:
    """The factor as a variable of its own, from its columns of the design."""
    values = terms.values_of(factor)
    if values is not None:
        return Variable(factor.code, values)
    columns = terms.by_name.get(factor.code, [])
    levels = [] if terms.layout is None else terms.layout.levels.get(factor.code, [])
    if not columns or not (levels or factor.categorical or factor.plain):
        return None
    # Each level of a categorical factor has its own pattern in those columns.
    patterns, pattern_of_row = np.unique(terms.design[:, columns], axis=0, return_inverse=True)
    if len(patterns) > len(columns) + 1:
        return None
    labels, reference = _labels_of(patterns, [terms.names[at] for at in columns], levels)
    reference_first = np.argsort([each != reference for each in labels], kind="stable")
    codes = np.argsort(reference_first)[pattern_of_row.ravel()]
    in_order = [labels[at] for at in reference_first]
    return Variable(factor.code, codes.astype(float), "label", in_order, ordered=False)


def _labels_of(patterns: Array, columns: list[str], levels: list[Any]) -> tuple[list[str], str]:
    """Each pattern's level, and the reference level, from column names such as ``x[T.east]``."""
    named = [name.rpartition("[")[2].removeprefix("T.")[:-1] for name in columns]
    unnamed = [str(each) for each in levels if str(each) not in named]
    reference = unnamed[0] if len(unnamed) == 1 else "the reference"
    labels = [named[each.argmax()] if each.any() else reference for each in patterns]
    are_indicators = np.isin(patterns, (0, 1)).all() and len(set(labels)) == len(labels)
    if not are_indicators:  # under other contrasts a column does not stand for one level
        labels = [f"level {at + 1}" for at in range(len(patterns))]
    return labels, reference
