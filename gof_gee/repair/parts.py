"""The factors from which new terms are made: a variable in some shape, as text and as columns."""

from __future__ import annotations

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.variables import shapes
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import Factor, centred_code, engine, exact, quote, unwrapped
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import one_row_each
from gof_gee.variables.shapes import Shape

_FAR = 20  # standard deviations from 0, beyond which powers are centred
_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Part:
    """A categorical one has `indicators`: its levels but the reference, each as a number."""

    code: str
    shape: Shape = field(compare=False)
    categorical: bool = False
    indicators: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return self.shape.width


def number(code: str, values: Array) -> Part:
    return Part(code, shapes.given(values[:, None]))


def arithmetic(text: str, known: Variables) -> str:
    """A column of the frame named I hides the formula's function."""
    return f"np.asarray({text})" if known.has("I") else f"I({text})"


def levels(code: str, variable: Variable, known: Variables) -> Part:
    """A factor. A level that is neither text nor a number, such as a date, gets no indicator."""
    name = variable.name
    reference = _reference(code, variable, known)
    other_levels = []
    if known.has(name):
        rows = np.delete(one_row_each(variable), reference)
        other_levels = pd.Series(known.column(name)).iloc[rows].tolist()
    # Without "1 *" a formula engine would take the comparison for a factor again.
    indicators = [
        arithmetic(f"1 * ({quote(name)} == {_literal(level)})", known)
        for level in other_levels
        if isinstance(level, str | int | float)
    ]
    shape = shapes.indicators(variable, np.delete(variable.distinct, reference))
    return Part(code, shape, categorical=True, indicators=tuple(indicators))


def _reference(code: str, variable: Variable, known: Variables) -> int:
    """The place of the level that has no column in the model, or else of the first."""
    has_column = np.zeros(len(variable.distinct), dtype=bool)
    for term, columns in known.terms.columns.items():
        if any(factor.code == code for factor in term):
            has_column[variable.codes[known.design[:, columns].any(axis=1)]] = True
    return int(has_column.argmin())


def as_numbers(part: Part) -> list[Part]:
    """A factor's indicators, each as a part of its own. Any other part stays as it is."""
    if not part.categorical:
        return [part]
    return list(map(number, part.indicators, part.shape.columns().T))


def since_first(time: Variable, known: Variables) -> Part:
    """A number less its smallest value."""
    first = float(time.distinct[0])
    code = quote(time.name)
    if first != 0:
        code = arithmetic(f"{code} {'-' if first > 0 else '+'} {exact(abs(first))}", known)
    return number(code, time.values - first)


def _literal(value: str | float) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return exact(value) if isinstance(value, float) else repr(value)


def as_it_is(covariate: Covariate, known: Variables) -> Part:
    form = covariate.form
    if form.kind == "label":
        return levels(covariate.code, form, known)
    return number(covariate.code, form.values)


def of_model(factor: Factor, fit: Fit) -> Part:
    """A factor that the model already has."""
    known = fit.variables
    if (own := known.number_beside_labels(factor)) is not None:
        return number(factor.code, own.values)
    for each in fit.variables.covariates:
        if each.code == factor.code and (factor.plain or factor.categorical):
            return as_it_is(each, fit.variables)
    columns = fit.design.columns_of(factor)
    if (condition := _condition(factor, known)) is not None:
        main_effect = known.terms.columns.get((factor,))
        is_met = known.design[:, main_effect[-1:]] if main_effect else columns[:, -1:]
        indicator = arithmetic(f"1 * ({condition})", known)
        return Part(factor.code, shapes.given(is_met), categorical=True, indicators=(indicator,))
    categorical = columns.shape[1] > 1 and bool(np.isin(columns, (0, 1)).all())
    if categorical:  # `columns_of` gives an indicator for every level, the first too
        columns = columns[:, 1:]
    return Part(factor.code, shapes.given(columns), categorical)


def _condition(factor: Factor, known: Variables) -> str | None:
    """``t >= 6``, where the engine took ``I(t >= 6)`` for a factor."""
    found = [] if known.layout is None else known.layout.levels.get(factor.code, [])
    return unwrapped(factor) if list(map(str, found)) == ["False", "True"] else None


def powers(covariate: Covariate, degree: int, known: Variables) -> tuple[Part, ...]:
    """The line, and its powers up to `degree`."""
    form = covariate.form
    base = covariate.code
    centre = 0.0
    if abs(form.values.mean()) > _FAR * form.values.std():  # as with a calendar year
        base, centre = centred_code(base, form.values, 1)
    higher = [
        Part(arithmetic(f"{base} ** {exponent}", known), shapes.power(form, exponent, centre))
        for exponent in range(2, degree + 1)
    ]
    return number(covariate.code, form.values), *higher


def logarithm(variable: Variable, function: np.ufunc) -> Part:
    code = f"np.{function.__name__}({quote(variable.name)})"
    return Part(code, shapes.function_of(variable, function))


def step_at_zero(variable: Variable, known: Variables) -> Part:
    code = arithmetic(f"1 * ({quote(variable.name)} > 0)", known)
    return Part(code, shapes.step_at_floor(variable))


def can_be_spline(name: str) -> bool:
    """formulaic cannot evaluate Q() inside a spline."""
    return quote(name) == name or engine() == "patsy"


def spline(variable: Variable, df: int, known: Variables) -> Part:
    """A natural cubic spline, which unlike bs() can predict beyond the range of the data."""
    name = quote(variable.name)
    # The formula will place the knots by all rows of the frame, the dropped ones too.
    frame, _ = known.source
    column = frame[variable.name]
    if len(column) == len(variable.values):
        seen = variable.distinct
    else:
        seen = np.unique(column.dropna().to_numpy(float))
    if not known.has("cr") and column.notna().all():
        code = f'cr({name}, df={df}, constraints="center")'
        return Part(code, shapes.spline(variable, df, seen).centred())

    # cr() fails on a column with missing values, and so does bs() unless it is given its knots.
    inner = shapes.spline_knots(seen, df - 2)[1:-1]  # df - 3 of them give a cubic df columns
    knots = [float(f"{each:.6g}") for each in inner]  # short enough to print
    lower = float(seen[0])
    upper = float(seen[-1])
    code = f"bs({name}, knots={knots}, lower_bound={exact(lower)}, upper_bound={exact(upper)})"
    return Part(code, shapes.b_spline(variable, knots, lower, upper))


def in_days(variable: Variable, known: Variables) -> Part:
    """A duration as a number, or a date as the days since the first in the frame."""
    elapsed = quote(variable.name)
    seconds = variable.values
    if variable.kind == "date":
        frame, _ = known.source
        first = Variable.of("", pd.Series([frame[variable.name].min()]))
        elapsed = f"({elapsed} - {elapsed}.min())"
        seconds = seconds - first.values
    code = arithmetic(f'{elapsed} / np.timedelta64(1, "D")', known)
    return number(code, seconds / _SECONDS_PER_DAY)
