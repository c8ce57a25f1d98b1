"""The terms that a flexible mean may add to the user's model. None looks at the response.

They are the shapes of the search for a better model: a curve in each number, with a step at its
floor or a coefficient for each of a few values; all pairwise products; and curves by group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from gof_gee._arrays import Array, skewness
from gof_gee.effects.comparison import Comparison
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import information_count
from gof_gee.variables import shapes
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import FEW_VALUES, Values, Variable
from gof_gee.variables.shapes import Shape

# The name under which the groups are a variable. No column has it, so the groups stay as they are
# even if `by` moves with the exposure.
GROUP = "\0group"

EVENTS_PER_COEFFICIENT = 10

_SPLINE_DF = 3
_EXPOSURE_DF = 2  # a second bend would widen the interval between its quartiles by half
_MIDDLE = (0.025, 0.975)  # quantiles
_FINER_DF = 8  # of the splines against which the flexible mean is tested
# As a factor, an exposure is compared in the rows at two of its values alone. So those must be few,
# unless they are visits, at each of which every cluster has a row.
_MOST_DOSES = 6
_WIDEST_TERM = 30  # columns
_MOST_PAIRS = 200


@dataclass(frozen=True, eq=False)
class FlexibleTerm:
    words: str
    shape: Shape
    with_exposure: bool = False
    is_own: bool = False  # it is the shape of the effect itself, and reads no covariate
    is_last: bool = False  # it refines other terms, and comes after them
    thresholds: Array | None = None  # by row of an ordinal observation: which share a new slope
    is_visit: bool = False  # it is there because its variable is the fit's occasions
    partner: Variable | None = None  # the variable of which it is the exposure's product


def needed_terms(fit: Fit, comparison: Comparison) -> list[FlexibleTerm]:
    """Those that give each group of `by`, and the levels that `among` keeps, their own effect."""
    by = comparison.by
    codes = comparison.population.parts[0].group
    names = [] if by is None else [by.name]
    own, narrowed = rows_of_own_effect(fit, comparison)
    if not np.ptp(comparison.variable.values[own]):  # they can have no effect of their own
        own = np.ones(len(own), dtype=bool)
        narrowed = []
    codes = np.where(own, codes, codes + codes.max() + 1)
    if not np.ptp(codes):
        return []
    name = " and ".join(dict.fromkeys([*names, *narrowed]))
    groups = shapes.levels(Variable(GROUP, 1.0 * codes))
    exposure = shapes.line(comparison.variable)
    words = f"an effect that differs by {name}"
    terms = [
        FlexibleTerm(f"{name} as a factor", groups),
        _own(words, shapes.product(exposure, groups)),
    ]
    if _may_lack_main_effect(fit, comparison.variable):  # which is the first group's
        terms.append(_own(f"an effect at every {name}", exposure))
    return terms


def _own(words: str, shape: Shape) -> FlexibleTerm:
    return FlexibleTerm(words, shape, with_exposure=True, is_own=True)


def _may_lack_main_effect(fit: Fit, exposure: Variable) -> bool:
    """As in ``C(visit) + arm:post``, where the arms are equal at the baseline."""
    if fit.has_fixed_effects:  # they may hold it
        return False
    reads = (fit.design.reads(term) for term in fit.variables.terms.columns)
    return fit.fixed_params is not None or frozenset([exposure.name]) not in reads


def rows_of_own_effect(fit: Fit, comparison: Comparison) -> tuple[Array, list[str]]:
    """The rows at the visits and levels that `among` keeps, and the variables that it narrows.

    `among` itself must be no term. It may follow from the treatment, or from the response.
    """
    every_row = np.ones(fit.n_observations, dtype=bool)
    among = comparison.population.among
    if among is None:
        return every_row, []
    exposure = comparison.variable
    groupings = [each.variable for each in fit.covariates]
    groupings = [each for each in groupings if len(each.distinct) <= FEW_VALUES]
    occasions = fit.occasions
    if occasions and occasions.line_up and not occasions.determine(exposure.values):
        groupings.append(occasions.variable)

    moving = fit.design.moving_with(exposure.name)
    own = every_row
    narrowed = []
    for each in groupings:
        is_kept = among.keeps(each)
        if not is_kept.all() and each.name not in moving:
            own = own & is_kept[each.codes]
            narrowed.append(each.name)
    return own, narrowed


def optional_terms(fit: Fit, comparison: Comparison) -> Iterator[FlexibleTerm]:
    """Those that are added if there is room."""
    exposure = comparison.variable
    # A variable that the model takes the logarithm of enters products in that form too.
    lines = {
        each.variable.name: shapes.line(each.variable, each.logarithm)
        for each in fit.variables.covariates
    }
    others = _other_variables(fit, exposure)

    yield from _exposures_shapes(fit, comparison)
    yield from _slopes_by_threshold(fit, exposure, lines[exposure.name])
    for each in others:
        yield from _covariates_shapes(fit, each)
        if lines[exposure.name].width * lines[each.name].width <= _WIDEST_TERM:
            product = shapes.product(lines[exposure.name], _partner(exposure, each, lines))
            words = f"an effect that differs by {each.name}"
            yield FlexibleTerm(words, product, with_exposure=True, partner=each)
        yield from _curves_by_group(exposure, each, with_exposure=True)

    for one, other in islice(combinations(others, 2), _MOST_PAIRS):
        product = shapes.product(lines[one.name], lines[other.name])
        if product.width <= _WIDEST_TERM:
            yield FlexibleTerm(f"the product of {one.name} and {other.name}", product)
        yield from _curves_by_group(one, other, with_exposure=False)


def finer_terms(fit: Fit, exposure: Variable) -> Iterator[FlexibleTerm]:
    """Curves with more bends than the flexible mean has, to test it against."""
    for each in [exposure, *_other_variables(fit, exposure)]:
        if shapes.can_curve(each):
            yield FlexibleTerm(f"a finer curve in {each.name}", shapes.spline(each, _FINER_DF))


def _other_variables(fit: Fit, exposure: Variable) -> list[Variable]:
    """Without those made from the exposure. The clusters and small strata are no covariates."""
    moving = fit.design.moving_with(exposure.name)
    return [each.variable for each in fit.covariates if each.variable.name not in moving]


# ---- Shapes of one number


def _exposures_shapes(fit: Fit, comparison: Comparison) -> Iterator[FlexibleTerm]:
    exposure = comparison.variable
    if not shapes.can_curve(exposure):
        return
    name = exposure.name
    # The exposure pays for a logarithm with a wider interval, so it gets one only if it is skewed.
    with_log = skewness(exposure.values) >= 1
    yield _own(f"a curve in {name}", _curve(exposure, _EXPOSURE_DF, with_log=with_log))
    if _has_step(exposure):
        yield _own(_step_in_words(exposure), shapes.step_at_floor(exposure))

    most = _WIDEST_TERM if _is_visit(fit, exposure) else _MOST_DOSES
    # A factor has no value between its levels.
    are_seen = np.isin(comparison.values, exposure.distinct).all()
    if are_seen and len(exposure.distinct) <= most:
        for term in _as_factor(fit, exposure, _EXPOSURE_DF):
            yield replace(term, with_exposure=True, is_own=True)


def _covariates_shapes(fit: Fit, variable: Variable) -> Iterator[FlexibleTerm]:
    if not shapes.can_curve(variable):
        return
    if _has_step(variable):
        yield FlexibleTerm(_step_in_words(variable), shapes.step_at_floor(variable))
    yield FlexibleTerm(f"a curve in {variable.name}", _curve(variable, _SPLINE_DF, with_log=True))
    if len(variable.distinct) <= _WIDEST_TERM:
        yield from _as_factor(fit, variable, _SPLINE_DF)


def _has_step(variable: Variable) -> bool:
    """Of three values, a curve has the step already."""
    return len(variable.distinct) > 3 and shapes.has_floor(variable)


def _step_in_words(variable: Variable) -> str:
    return f"a step in {variable.name} at {variable.describe(variable.distinct[0])}"


def _curve(variable: Variable, df: int, *, with_log: bool) -> Shape:
    """A spline of few knots cannot follow a logarithm's steep start, so that is added."""
    spline = shapes.spline(variable, df)
    log = variable.logarithm(shapes.LOG_RANGE)
    if with_log and log is not None and len(variable.distinct) > 4:
        return shapes.side_by_side(shapes.line(variable, log), spline)
    return spline


def _is_visit(fit: Fit, variable: Variable) -> bool:
    return fit.occasions is not None and fit.occasions.variable.orders_like(variable)


def _as_factor(fit: Fit, variable: Variable, spline_df: int) -> Iterator[FlexibleTerm]:
    """The visit, or a number with a few values, unless its spline has a column for each."""
    if len(variable.distinct) <= spline_df + 1:
        return
    is_visit = _is_visit(fit, variable)
    # A value that may well have no event would make the whole fit fail.
    rarest = np.bincount(variable.codes).min() / fit.n_observations
    has_events = rarest * information_count(fit) >= EVENTS_PER_COEFFICIENT
    if is_visit or (has_events and shapes.can_be_factor(variable, fit.observations)):
        words = f"{variable.name} as a factor"
        yield FlexibleTerm(words, shapes.levels(variable), is_visit=is_visit)


# ---- Shapes of two variables


def _partner(exposure: Variable, other: Variable, lines: dict[str, Shape]) -> Shape:
    """What the exposure is multiplied by, to let its effect differ by another variable.

    A skewed number is bounded, as its few extreme rows would else decide the average effect.

    A level at which the exposure has one value, as in a stepped wedge's first period, can have no
    effect of its own. Plain indicators would give it that of whichever level is the reference.
    These are centred among the other levels and are 0 there, which gives it their average.
    """
    if other.kind != "label":
        line = lines[other.name]
        is_skewed = shapes.can_curve(other) and abs(skewness(line.columns()[:, 0])) > shapes.SKEWED
        return _bounded(line, other) if is_skewed else line
    by_level = Clusters(other.codes, len(other.distinct))
    deviations = exposure.values - by_level.mean(exposure.values)
    varies = by_level.sum(np.abs(deviations)) > 1e-9 * by_level.sizes * np.ptp(exposure.values)
    if varies.all() or not varies.any():
        return lines[other.name]
    shares = by_level.sizes * varies / (by_level.sizes @ varies)
    coding = (np.eye(len(shares)) - shares)[:, varies][:, 1:] * varies[:, None]  # levels by columns
    every_level = shapes.levels(other, with_first=True)
    return Shape(coding.shape[1], lambda moved: every_level.columns(moved) @ coding)


def _curves_by_group(
    one: Variable, other: Variable, *, with_exposure: bool
) -> Iterator[FlexibleTerm]:
    for number, grouping in ((one, other), (other, one)):
        is_pair = shapes.can_curve(number) and shapes.is_grouping(grouping)
        if is_pair and abs(skewness(number.values)) <= shapes.SKEWED:
            # With every level, the term does not depend on which is the reference.
            groups = shapes.levels(grouping, with_first=True)
            square = shapes.power(number, 2, centre=number.values.mean())
            curves = shapes.product(_bounded(square, number), groups)
            words = f"a curve in {number.name} that differs by {grouping.name}"
            partner = other if with_exposure else None
            yield FlexibleTerm(words, curves, with_exposure, is_last=True, partner=partner)


def _bounded(shape: Shape, variable: Variable) -> Shape:
    """Flat in the tails, where one group's curve would be extrapolated to another's extremes."""
    limits = np.quantile(variable.values, _MIDDLE)

    def build(moved: Values) -> Array:
        values = moved.get(variable.name, variable.values)
        return shape.columns({variable.name: np.clip(values, *limits)})

    return Shape(shape.width, build)


def _slopes_by_threshold(fit: Fit, exposure: Variable, line: Shape) -> Iterator[FlexibleTerm]:
    is_thin = thin_thresholds(fit, exposure)
    if (~is_thin).sum() > 1:
        # The first of the others keeps the common slope. A thin one shares the slope below it.
        sharing = np.maximum(np.cumsum(~is_thin) - 1, 0)
        words = f"slopes of {exposure.name} that differ by threshold"
        yield replace(_own(words, line), thresholds=np.eye(sharing.max() + 1)[sharing, 1:])


def thin_thresholds(fit: Fit, exposure: Variable) -> Array:
    """Which have too few observations beyond them, or since the last, for a slope of their own.

    Empty unless the exposure has a common slope at several thresholds.
    """
    outcome = fit.outcome
    has_them = outcome.has_unequal_slopes(fit.design.columns_reading(exposure.name))
    if has_them or not outcome.extra_slopes:
        return np.zeros(0, dtype=bool)
    is_thin = []
    below_last = 0
    for below in np.cumsum(list(outcome.category_counts(fit.response).values()))[:-1]:
        is_thin.append(min(below - below_last, fit.n_observations - below) < EVENTS_PER_COEFFICIENT)
        below_last = below_last if is_thin[-1] else below
    return np.array(is_thin)
