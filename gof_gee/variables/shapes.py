"""Columns for the shapes that a variable can take. Each spans its shape beside an intercept."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from gof_gee._arrays import Array
from gof_gee.variables.levels import Variable


def natural_spline(values: Array, knots: Array) -> Array:
    """A natural cubic spline: the span of patsy's ``cr``, which cannot reuse a set of knots."""
    basis = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    return basis(values)


def spline_knots(distinct: Array, df: int) -> Array:
    """Those of ``cr(x, df=df, constraints="center")``: quantiles of the distinct values."""
    return np.quantile(distinct, np.linspace(0, 1, df + 1))


def spline_of(variable: Variable, knots: Array) -> Array:
    """Centred. Evaluating each distinct value once, in order, is much the quickest."""
    columns = natural_spline(variable.distinct, knots)
    columns -= np.bincount(variable.codes) @ columns / len(variable.codes)
    return np.take(columns, variable.codes, axis=0)


def later_levels(values: Array, distinct: Array) -> Array:
    """An indicator for each of the `distinct` values but the first."""
    return (values[:, None] == distinct[1:]).astype(float)


def product(*blocks: Array) -> Array:
    """Each row's Kronecker product. A block of one row stands for all rows."""
    result = blocks[0]
    for each in blocks[1:]:
        result = result[:, :, None] * each[:, None, :]
        result = result.reshape(len(result), -1)
    return result


def exact(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not including, `high`."""
    first = -int(np.ceil(np.log10(max(abs(low), abs(high), 1e-300)))) - 1
    rounded = (float(round((low + high) / 2, digits)) + 0.0 for digits in range(first, first + 17))
    return next((each for each in rounded if low <= each < high), float(low))


def centred(code: str, values: Array, reach: float) -> tuple[str, Array]:
    """Formula text and values, less a round number within `reach` SDs of the mean."""
    mean, margin = values.mean(), reach * values.std()
    centre = roundest(mean - margin, mean + margin)
    if centre == 0:
        return code, values
    return f"({code} {'-' if centre > 0 else '+'} {exact(abs(centre))})", values - centre
