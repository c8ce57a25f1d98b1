"""A column made from one other: a closed form, steps, or a curve that is smooth to many digits.

That a column is some function of another proves nothing. Every covariate of a site is a function
of every other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import Evidence
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import quote
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.evidence import (
    PROOF,
    Follower,
    chance_of_match,
    evidence_from,
    fixes,
    is_covariate_of_periods,
    is_of_periods,
    least_squares,
    log_choose,
    sample_of,
)
from gof_gee.variables.levels import FEW_VALUES, Values

Curve = Callable[[Array], Array]

VALUES_PER_CONSTANT = 10  # that a form needs, where it agrees only to the digits that were kept
_COARSEST = 0.01  # of a column's spread: any smooth trend follows a curve to fewer digits
_SMOOTH = 1e-3  # of a step between neighbours: no measured series follows a cubic so closely
_FEWEST_SMOOTH = 12  # values
_MOST_SMOOTH = 200  # values, which keeps their steps large beside the rounding
_WIDE_GAP = 6  # times the gaps beside it, which about one in a hundred is by chance
_MANY_VALUES = 30  # from which two measured covariates are never in the same order

_ABOUT_A_CENTRE: list[Callable[[float, Array], Array]] = [
    lambda centre, x: (x - centre) ** 2,
    lambda centre, x: (x - centre) ** 3,
    lambda centre, x: np.maximum(x - centre, 0),
]


def function_of(
    source: Column, made: Column, clusters: Clusters, others: Callable[[], Iterable[Array]]
) -> Follower | None:
    """How `made` follows `source`, if there is any sign that it does.

    `others` gives the codes of the data's other columns.
    """
    is_function = made.count <= source.count and fixes(source, made.variable.values)
    if source.has_numbers and made.has_numbers and source.count > 2:
        curve = closed_form(source, made, clusters)
        if curve is not None:
            return Follower(made.name, lambda moved: _on_curve(source, made, curve, moved))
    if not is_function:
        return None

    table = _Table.of(source, made)
    evidence = _evidence(source, made, table, clusters)
    if evidence is None:
        return None
    may_be_a_step = evidence == "possible" and not is_covariate_of_periods(source, clusters)
    if may_be_a_step and _is_lone_step(table, others()):
        evidence = "suspected"
    values = table.at if evidence == "proved" else table.near
    sign = f"each value of {source.name!r} has just one value of {made.name!r}"
    return Follower(made.name, values, evidence, sign, table.step_as_formula())


def _on_curve(source: Column, made: Column, curve: Curve, moved: Values) -> Array:
    numbers = curve(source.numbers_at(moved))
    if made.is_label:  # a rounded value is no level
        return _Table.of(source, made).at(moved)
    return made.values_from(numbers)


def _evidence(source: Column, made: Column, table: _Table, clusters: Clusters) -> Evidence | None:
    """Of a column that is a function of the source, but has no closed form."""
    if source.count == 2:  # male and female, in a model with no intercept
        are_complements = source.is_indicator and made.is_indicator and table.made[0] == 1
        return "proved" if are_complements else None
    if source.is_label and made.count < source.count:
        # It groups a factor's levels, as a region does sites. Each level has its own coefficient,
        # so no data could tell what a site would be in another region.
        return "proved"
    if not (source.has_numbers or source.variable.ordered):
        return None

    if is_covariate_of_periods(source, clusters):
        return "possible"
    is_bijection = made.count == source.count
    if is_bijection and made.has_numbers and closed_form(made, source, clusters) is not None:
        return "proved"  # the exposure is the square, and this column its root
    is_rank = np.ptp(table.made - np.arange(source.count)) == 0 and table.made[0] in (0, 1)
    if is_rank and not made.is_label:
        return "proved"  # a score for each dose
    are_apart = _steps_lie_in_gaps(table)
    if made.has_numbers and not are_apart and _is_smooth(table.source, table.made):
        return "proved"
    # A visit numbered 0 is no absence of anything, as a dose of 0 is.
    is_visit = clusters.told_apart_by(source.variable.codes, source.count)
    if not is_visit and table.source[0] == 0 and np.array_equal(table.made, table.source > 0):
        return "proved"
    by_steps = evidence_from(chance_of_steps(table.codes))
    if by_steps != "possible" and not are_apart:
        return by_steps

    # For each of the source's values, the further clusters that have it.
    repeats = clusters.count_in(source.variable.codes, source.count) - 1
    values_recur = repeats.sum() >= max(10, source.count)
    is_time = is_of_periods(source, clusters)  # with which any trend is in order
    if source.count >= _MANY_VALUES and not is_time and has_few_turns(table.codes):
        return "suspected"
    return "possible" if values_recur else None


# ---- Closed forms


def closed_form(source: Column, made: Column, clusters: Clusters) -> Curve | None:
    """A power, a logarithm, a polynomial or a sine of the source that gives `made` in every row."""
    rows = sample_of(len(source.numbers))
    x = source.numbers[rows]
    y = made.numbers[rows]
    if _is_rough(x, y):
        return None
    one_row_each = np.unique(source.numbers, return_index=True)[1]
    with np.errstate(all="ignore"):  # a logarithm of negative numbers, say
        for curve, n_constants in _curves(source, source.numbers[one_row_each], made, one_row_each):
            if not _gives(curve, source, made, rows) or not _gives(curve, source, made):
                continue
            is_exact = np.abs(curve(source.numbers) - made.numbers).max() <= made.precision
            if n_constants == 0:
                is_proved = not made.is_indicator  # which few values give in many ways
            elif is_exact:
                is_proved = chance_of_match(made, one_row_each, n_constants) <= PROOF
            else:
                # A smooth trend comes near to a curve in the year, and the year to one in it.
                is_counter = made.last_digit == 1 and made.count == source.count
                is_trend = is_counter or is_of_periods(source, clusters)
                is_proved = not is_trend and source.count >= VALUES_PER_CONSTANT * n_constants
            if is_proved:
                return curve
    return None


def _is_rough(x: Array, y: Array) -> bool:
    """Whether y jumps about as x rises. For noise, the steps are 1.4 times the deviations."""
    in_order = y[np.argsort(x, kind="stable")]
    deviations = np.abs(y - y.mean()).sum()
    return len(y) >= 50 and np.abs(np.diff(in_order)).sum() > deviations


def _gives(curve: Curve, source: Column, made: Column, rows: Array | slice = slice(None)) -> bool:
    x = source.numbers[rows]
    found = curve(x)
    slack = np.nan_to_num(np.abs(curve(x + source.rounding) - found))
    return bool((np.abs(found - made.numbers[rows]) <= made.tolerance(slack, _COARSEST)).all())


def _curves(source: Column, x: Array, made: Column, rows: Array) -> Iterator[tuple[Curve, int]]:
    """Each form with its constants fitted, and their number. The simplest come first."""
    y = made.numbers[rows]
    shapes: list[Curve] = [np.square, np.sqrt, np.log, np.log1p, np.exp, np.reciprocal]
    shapes += [lambda v: v**3, lambda v: np.log(v + 0.5), lambda v: v**-2.0, lambda v: v**-0.5]
    # Few values cannot prove a fitted centre. It is then one of them, or what one square implies.
    centres = [source.numbers.mean(), x.mean()]
    if source.count <= FEW_VALUES:
        centres += [*x, x[0] + np.sqrt(y[0]), x[0] - np.sqrt(y[0])]
    plain: list[Curve] = [*shapes, np.log10, np.log2]
    plain += [partial(shape, centre) for centre in centres for shape in _ABOUT_A_CENTRE]
    for shape in plain:
        # In other units too: the square of age is often divided by 100.
        factor = 10 ** np.round(np.log10(np.abs(y).max() / np.abs(shape(x)).max()))
        yield partial(_times, factor, shape), 0

    # In standard units, so that the powers of a year or a date are far from collinear.
    def standard(v: Array) -> Array:
        return (v - centre) / unit

    centre = x.mean()
    unit = x.std()
    bases: list[list[Curve]] = [[standard], *([shape] for shape in shapes)]
    bases += [[standard, lambda v: standard(v) ** 2], [np.log, lambda v: np.log(v) ** 2]]
    bases += [[standard, lambda v: standard(v) ** 2, lambda v: standard(v) ** 3]]
    few = sample_of(len(x))
    for basis in bases:
        curve = _fitted(basis, x[few], y[few])
        if curve is not None:
            yield curve, 1 + len(basis)

    frequency = _frequency(x, y)
    if frequency is not None:
        waves: list[Curve] = [lambda v: np.sin(frequency * v), lambda v: np.cos(frequency * v)]
        curve = _fitted(waves, x, y)
        if curve is not None:
            yield curve, 4


def _times(factor: float, shape: Curve, x: Array) -> Array:
    return factor * shape(x)


def _fitted(basis: list[Curve], x: Array, y: Array) -> Curve | None:
    def columns(v: Array) -> Array:
        return np.column_stack([np.ones(len(v)), *(shape(v) for shape in basis)])

    coefficients = least_squares(columns(x), y)
    return None if coefficients is None else lambda v: columns(v) @ coefficients


def _frequency(x: Array, y: Array) -> float | None:
    """Of a sine on steps of h: ``y[i - 1] + y[i + 1] = 2 cos(frequency h) y[i] + constant``."""
    steps = np.diff(x)
    step = steps.min()
    is_even = np.isclose(steps, step)
    at = 1 + np.flatnonzero(is_even[:-1] & is_even[1:])  # the points with a neighbour on each side
    if step <= 0 or len(at) < 4:
        return None
    found = least_squares(np.column_stack([y[at], np.ones(len(at))]), y[at - 1] + y[at + 1])
    if found is None or abs(found[0]) >= 2:
        return None
    return float(np.arccos(found[0] / 2) / step)


# ---- Steps and smooth curves, known by their values


def chance_of_steps(codes: Array) -> float:
    """That the values, in a random order, fall into as few runs as these do (an upper bound).

    K values fall into r runs over n places in at most ``K! C(n - K, r - K) (K - 1)^(r - K)`` ways.
    """
    _, counts = np.unique(codes, return_counts=True)
    n_values = len(counts)
    further_runs = int(np.count_nonzero(np.diff(codes))) + 1 - n_values
    if 4 * n_values > len(codes) and n_values > 2:  # a trend would give as many
        return 1.0
    if further_runs > (2 if n_values == 2 else 0):  # a middle band has one, and several none
        return 1.0
    few_runs = gammaln(n_values + 1) + log_choose(len(codes) - n_values, further_runs)
    few_runs += further_runs * np.log(n_values - 1)
    every_order = gammaln(len(codes) + 1) - gammaln(counts + 1).sum()
    return float(np.exp(few_runs - every_order))


def _steps_lie_in_gaps(table: _Table) -> bool:
    """Groups that differ by nature leave a gap between them. A cut by hand falls anywhere."""
    gaps = np.diff(table.source)
    cuts = np.flatnonzero(np.diff(table.codes))
    nearby = np.clip(cuts[:, None] + np.array([-4, -3, -2, -1, 1, 2, 3, 4]), 0, len(gaps) - 1)
    return bool((gaps[cuts] > _WIDE_GAP * gaps[nearby].mean(axis=1)).all())


def _is_lone_step(table: _Table, others: Iterable[Array]) -> bool:
    """One step in few values could be chance, if those are the values of a few sites or periods.

    But such units show themselves by other columns, which they fix and which rise and fall.
    """
    if np.count_nonzero(np.diff(table.codes)) != 1:
        return False
    for codes in others:
        steps = np.diff(codes[table.rows])
        if steps.min() < 0 < steps.max() and fixes(table.of_source, codes):
            return False
    return True


def _is_smooth(x: Array, y: Array) -> bool:
    """Whether a cubic through each point's neighbours finds it, but for a few points at knots."""
    if len(x) < _FEWEST_SMOOTH:
        return False
    thinned = np.unique(np.linspace(0, len(x) - 1, _MOST_SMOOTH).astype(int))
    middle = thinned[2:-2]
    neighbours = thinned[np.arange(len(middle))[:, None] + np.array([0, 1, 3, 4])]  # (points, 4)
    misses = np.abs(_cubic(x[neighbours], y[neighbours], x[middle]) - y[middle])
    steps = np.ptp(y[neighbours], axis=1) / 4
    is_found = misses[steps > 0] <= _SMOOTH * steps[steps > 0]
    return bool(is_found.sum() >= max(5, len(is_found) / 2))


def _cubic(x: Array, y: Array, at: Array) -> Array:
    """Lagrange's polynomial through each row of points, at that row's place."""
    total = np.zeros(len(at))
    for own in range(x.shape[1]):
        others = np.delete(x, own, axis=1)
        total += y[:, own] * ((at[:, None] - others) / (x[:, [own]] - others)).prod(axis=1)
    return total


def has_few_turns(values: Array) -> bool:
    """In a random order, two of every three values would be a peak or a trough."""
    steps = np.diff(values)
    rises = steps[steps != 0] > 0
    turns = int(np.count_nonzero(rises[1:] != rises[:-1]))
    return len(rises) >= _FEWEST_SMOOTH and turns <= min(len(rises) // _FEWEST_SMOOTH, 4)


@dataclass(frozen=True, eq=False)
class _Table:
    """The made column's numbers and codes at each of the source's numbers, in rising order."""

    of_source: Column
    of_made: Column
    source: Array
    made: Array
    codes: Array
    rows: Array  # one with each of those numbers

    @classmethod
    def of(cls, source: Column, made: Column) -> _Table:
        numbers, rows = np.unique(source.numbers, return_index=True)
        return cls(source, made, numbers, made.numbers[rows], made.variable.codes[rows], rows)

    def _above(self, x: Array) -> Array:
        return np.minimum(np.searchsorted(self.source, x), len(self.source) - 1)

    def near(self, moved: Values) -> Array:
        """The column's value at the next value of the source that was seen."""
        above = self._above(self.of_source.numbers_at(moved))
        return self.of_made.variable.distinct[self.codes[above]]

    def at(self, moved: Values) -> Array:
        """The column's value where that is certain: seen, on a step, or on a smooth stretch."""
        x = self.of_source.numbers_at(moved)
        above = self._above(x)
        values = self.near(moved)
        is_open = (self.source[above] != x) & (self.codes[above] != self.codes[above - 1])
        if is_open.any():
            values[is_open] = self._between(x[is_open], above[is_open])
        return values

    def _between(self, x: Array, above: Array) -> Array:
        """Two cubics, through points more to the left and more to the right, must agree."""
        if not self.of_made.is_label and len(self.source) >= _FEWEST_SMOOTH:
            start = np.clip(above - 3, 0, len(self.source) - 6)[:, None]
            points = (start + np.arange(4), start + np.arange(2, 6))
            left, right = (_cubic(self.source[each], self.made[each], x) for each in points)
            if np.abs(left - right).max() <= self.of_made.precision:
                return (left + right) / 2
        made = self.of_made.name
        source = self.of_source.name
        cause = (
            f"The column {made!r} follows from {source!r}, but the data do not show its value at "
            f"{source} = {x[0]:.6g}"
        )
        remedy = f"Compare values in the data, or give its formula: derived={{{made!r}: ...}}."
        raise GofError(f"{cause}. {remedy}", brief=cause)

    def step_as_formula(self) -> str | None:
        """Of a 0/1 column that changes once."""
        changes = np.flatnonzero(np.diff(self.codes))
        is_number = self.of_source.variable.kind == "number"
        if len(changes) != 1 or not (self.of_made.is_indicator and is_number):
            return None
        sign = ">=" if self.made[-1] == 1 else "<"
        return f"{quote(self.of_source.name)} {sign} {self.source[changes[0] + 1]:.17g}"
