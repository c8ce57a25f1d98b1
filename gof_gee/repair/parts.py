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
from gof_gee.variables.formula import Factor, centred_code, engine, exact, quote
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import one_row_each
from gof_gee.variables.shapes import Shape

_FAR = 20  # standard deviations from 0, beyond which powers are centred


@dataclass(frozen=True)
class Part:
    """A categorical one has `indicators`: its levels but the first, each written as a number."""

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
    values = []
    if known.has(variable.name):
        values = pd.Series(known.column(variable.name)).iloc[one_row_each(variable)[1:]].tolist()
    indicators = [
        arithmetic(f"1 * ({quote(variable.name)} == {_literal(each)})", known)
        for each in values
        if isinstance(each, str | int | float)
    ]

    return Part(code, shapes.levels(variable), categorical=True, indicators=tuple(indicators))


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
    for each in fit.variables.covariates:
        if each.code == factor.code and (factor.plain or factor.categorical):
            return as_it_is(each, fit.variables)
    columns = fit.design.columns_of(factor)
    categorical = columns.shape[1] > 1 and bool(np.isin(columns, (0, 1)).all())
    own = columns[:, 1:] if categorical else columns
    return Part(factor.code, shapes.given(own), categorical)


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
    return Part(code, shapes.step_at_zero(variable))


def can_be_spline(name: str) -> bool:
    """formulaic cannot evaluate Q() inside a spline."""
    return quote(name) == name or engine() == "patsy"


def spline(variable: Variable, df: int, known: Variables) -> Part:
    """A natural cubic spline, which unlike bs() can predict beyond the range of the data."""
    name, column = quote(variable.name), known.source[0][variable.name]
    whole = len(column) == len(variable.values)
    seen = variable.distinct if whole else np.unique(column.dropna().to_numpy(float))
    if not known.has("cr") and column.notna().all():
        code = f'cr({name}, df={df}, constraints="center")'
        return Part(code, shapes.spline(variable, df, seen).centred())
    # cr() fails on a column with missing values, and so does bs() unless it is given its knots.
    inner = [float(f"{each:.6g}") for each in shapes.spline_knots(seen, df - 2)[1:-1]]
    bounds = {"lower_bound": float(seen[0]), "upper_bound": float(seen[-1])}
    code = f"bs({name}, knots={inner}, {', '.join(f'{k}={exact(v)}' for k, v in bounds.items())})"
    return Part(code, shapes.b_spline(variable, inner, **bounds))


def in_days(variable: Variable, known: Variables) -> Part:
    """A date or a duration as a number."""
    name, seconds = quote(variable.name), variable.values
    if variable.kind == "date":
        column = known.source[0][variable.name]
        name = f"({name} - {name}.min())"
        seconds = seconds - Variable.of("", pd.Series([column.min()])).values
    return number(arithmetic(f'{name} / np.timedelta64(1, "D")', known), seconds / 86_400)
