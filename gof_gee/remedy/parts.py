"""The pieces from which new terms are made: a variable in some shape, as text and as columns.

The columns span what the text would give in a formula, beside an intercept.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from gof_gee._arrays import Array
from gof_gee.core.spread import skewness
from gof_gee.variables import formula as formulas
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Covariate, Variables

_FAR = 20  # standard deviations from 0, beyond which powers are centred
# Powers of a skewed variable run wild in its tail, so a log or spline that does as well leads.
_SKEWED, _TAIL_CHARGE = 1.5, 0.75  # the charge is in df


@dataclass(frozen=True)
class Part:
    """A factor of a term. A categorical one has `tests`, such as 'arm == "b"', by column."""

    code: str
    width: int
    build: Callable[[], Array] = field(compare=False)
    categorical: bool = False
    tests: tuple[str, ...] = ()


@dataclass(frozen=True)
class Shape:
    """A way for one variable to enter a model."""

    kind: str
    words: str
    parts: tuple[Part, ...]
    spans_line: bool = True
    searched: float = 0.0  # what choosing it from the data costs, in df

    @property
    def width(self) -> int:
        return sum(each.width for each in self.parts)


def number(code: str, values: Array) -> Part:
    return Part(code, 1, lambda: values[:, None])


def levels(code: str, variable: Variable, known: Variables) -> Part:
    """An indicator for each of the variable's values but the first."""
    later = np.arange(1, len(variable.distinct))
    tests = _tests(variable, known) if known.has(variable.name) else ()
    return Part(code, len(later), lambda: (variable.codes[:, None] == later) * 1.0, True, tests)


def _tests(variable: Variable, known: Variables) -> tuple[str, ...]:
    rows = np.zeros(len(variable.distinct), dtype=np.intp)
    rows[variable.codes] = np.arange(len(variable.codes))
    column = known.column(variable.name)
    values = getattr(column, "iloc", column)[rows[1:]].tolist()
    if not all(isinstance(each, str | int | float) for each in values):
        return ()
    texts = (json.dumps(v, ensure_ascii=False) if isinstance(v, str) else _exact(v) for v in values)
    return tuple(f"{formulas.quote(variable.name)} == {each}" for each in texts)


def _exact(value: float) -> str:
    return repr(value).removesuffix(".0")


def as_it_is(covariate: Covariate, known: Variables) -> Part:
    form = covariate.form
    if form.kind == "label":
        return levels(covariate.code, form, known)
    return number(covariate.code, form.values)


def polynomial(covariate: Covariate, degree: int) -> Shape:
    code, values = covariate.code, covariate.form.values
    base, centre = code, 0.0
    if abs(values.mean()) > _FAR * values.std():
        centre = roundest(values.mean() - values.std(), values.mean() + values.std())
        base = f"({code} {'-' if centre > 0 else '+'} {_exact(abs(centre))})"

    def power(k: int) -> Part:
        return Part(f"I({base} ** {k})", 1, lambda: np.prod([values - centre] * k, axis=0)[:, None])

    parts = number(code, values), *map(power, range(2, degree + 1))
    kind, words = ("curvature", "a square in") if degree == 2 else ("cubic", "a cubic in")
    charge = _TAIL_CHARGE if abs(skewness(values)) > _SKEWED else 0.0
    plain = covariate.form is covariate.variable
    words += f" {covariate.variable.name if plain else code}"
    return Shape(kind, words, parts, spans_line=plain, searched=charge)


def logarithm(variable: Variable, function: np.ufunc) -> Shape:
    code = f"np.{function.__name__}({formulas.quote(variable.name)})"
    part = Part(code, 1, lambda: function(variable.values)[:, None])
    words = f"the log of {'1 + ' * (function is np.log1p)}{variable.name}"
    return Shape("log", words, (part,), spans_line=False, searched=0.5)


def spline(variable: Variable, df: int) -> Shape:
    """A natural cubic spline. Unlike bs(), it can predict beyond the range of the data."""

    def build() -> Array:
        knots = np.quantile(variable.distinct, np.linspace(0, 1, df + 1))
        basis = CubicSpline(knots, np.eye(df + 1)[:, 1:], bc_type="natural")
        columns = basis(variable.distinct)  # which is much quicker for sorted values
        columns -= np.bincount(variable.codes) @ columns / len(variable.codes)
        return np.take(columns, variable.codes, axis=0)

    code = f'cr({formulas.quote(variable.name)}, df={df}, constraints="center")'
    return Shape("spline", f"a spline in {variable.name} ({df} df)", (Part(code, df, build),))


def b_spline(variable: Variable, df: int) -> Shape:
    """For a frame in which a column named cr hides the natural spline."""

    def build() -> Array:
        return np.asarray(patsy.bs(variable.values, df))

    part = Part(f"bs({formulas.quote(variable.name)}, df={df})", df, build)
    return Shape("spline", f"a spline in {variable.name} ({df} df)", (part,))


def factor(variable: Variable, known: Variables) -> Shape:
    part = levels(f"C({formulas.quote(variable.name)})", variable, known)
    return Shape("factor", f"{variable.name} as a factor", (part,))


def merged_factor(variable: Variable, low: float, high: float) -> Shape:
    """A factor whose rare values at either end count as their neighbours."""
    name, ends = formulas.quote(variable.name), (_exact(float(low)), _exact(float(high)))
    inner = f"np.minimum({name}, {ends[1]})"
    if low > variable.distinct[0]:
        inner = f"np.clip({name}, {', '.join(ends)})"
    later = variable.distinct[(variable.distinct > low) & (variable.distinct <= high)]

    def build() -> Array:
        return (np.clip(variable.values, low, high)[:, None] == later) * 1.0

    words = f"{variable.name} as a factor, its rare ends merged"
    part = Part(f"C({inner})", len(later), build, True)
    return Shape("factor", words, (part,), spans_line=False, searched=1.0)


def step(variable: Variable, low: float, high: float) -> Shape:
    """A jump beside the line: at once if `low` is `high`, or else evenly between them."""
    name, values, start = formulas.quote(variable.name), variable.values, _exact(low)
    if low == high:
        test, where = f"{name} > {start}", f"at {start}"
        jump = Part(f"I({test})", 1, lambda: (values > low)[:, None] * 1.0, True, (test,))
    else:
        where = f"between {start} and {_exact(high)}"
        code = f"np.interp({name}, [{start}, {_exact(high)}], [0, 1])"
        jump = Part(code, 1, lambda: np.interp(values, [low, high], [0, 1])[:, None])
    words = f"a step in {variable.name} {where}"
    return Shape("step", words, (number(name, values), jump), searched=2.0)


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not including, `high`."""
    first = -int(np.ceil(np.log10(max(abs(low), abs(high), 1e-300)))) - 1
    rounded = (float(round((low + high) / 2, digits)) + 0.0 for digits in range(first, first + 17))
    return next((each for each in rounded if low <= each < high), float(low))


def product(columns: list[Array]) -> Array:
    """Each row's Kronecker product."""
    result = columns[0]
    for each in columns[1:]:
        result = (result[:, :, None] * each[:, None, :]).reshape(len(each), -1)
    return result
