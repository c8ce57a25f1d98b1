"""The terms that a flexible mean may add to the user's model. None looks at the response.

They are a natural spline in each number, the visit as a factor, and all pairwise products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from gof_gee._arrays import Array, skewness
from gof_gee.effects.comparison import Comparison
from gof_gee.gee.snapshot import Fit
from gof_gee.variables import shapes
from gof_gee.variables.levels import FEW_VALUES, Variable
from gof_gee.variables.shapes import Shape

# The name under which the groups are a variable. No column has it, so the groups stay as they are
# even if `by` moves with the exposure.
GROUP = "\0group"

_SPLINE_DF = 3
_EXPOSURE_DF = 2  # a second bend would widen the interval between its quartiles by half
_MOST_EXPOSURE_LEVELS = 10  # of a visit that is the exposure, and becomes a factor
_WIDEST_TERM = 30  # columns
_MOST_PAIRS = 200


@dataclass(frozen=True, eq=False)
class FlexibleTerm:
    words: str
    shape: Shape
    with_exposure: bool = False
    by_threshold: bool = False  # its columns get a slope for each threshold
    is_visit: bool = False  # it is there because its variable is the fit's occasions
    partner: Variable | None = None  # the variable of which it is the exposure's product


def needed_terms(fit: Fit, comparison: Comparison) -> list[FlexibleTerm]:
    """Those that give each group of `by`, and the levels that `among` keeps, their own effect."""
    by = comparison.by
    codes = comparison.population.parts[0].group
    names = [] if by is None else [by.name]
    own, narrowed = rows_of_own_effect(fit, comparison)
    codes = np.where(own, codes, codes + codes.max() + 1)
    if not np.ptp(codes):
        return []
    name = " and ".join(dict.fromkeys([*names, *narrowed]))
    groups = shapes.levels(Variable(GROUP, 1.0 * codes))
    exposure = shapes.line(comparison.variable)
    words = f"an effect that differs by {name}"
    terms = [
        FlexibleTerm(f"{name} as a factor", groups),
        FlexibleTerm(words, shapes.product(exposure, groups), with_exposure=True),
    ]
    if _may_lack_main_effect(fit, comparison.variable):  # which is the first group's
        terms.append(FlexibleTerm(f"an effect at every {name}", exposure, with_exposure=True))
    return terms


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
    if not np.ptp(exposure.values[own]):  # all are treated there, so others must be their controls
        return every_row, []
    return own, narrowed


def optional_terms(fit: Fit, comparison: Comparison, moving: set[str]) -> Iterator[FlexibleTerm]:
    """`moving` names the exposure and the variables that were made from it."""
    exposure = comparison.variable
    # A variable that the model takes the logarithm of enters products in that form too.
    lines = {
        each.variable.name: shapes.line(each.variable, each.logarithm)
        for each in fit.variables.covariates
    }
    # The clusters and small strata are not among `fit.covariates`, and so enter no product.
    others = [each.variable for each in fit.covariates if each.variable.name not in moving]

    yield from _curve(exposure, is_exposure=True)
    # A factor has no value between its levels.
    if np.isin(comparison.values, exposure.distinct).all():
        yield from _visit_as_factor(fit, exposure, is_exposure=True)
    has_them = fit.outcome.has_unequal_slopes(fit.design.columns_reading(exposure.name))
    if fit.outcome.extra_slopes and not has_them:
        words = f"slopes of {exposure.name} that differ by threshold"
        yield FlexibleTerm(words, lines[exposure.name], with_exposure=True, by_threshold=True)

    for each in others:
        yield from _curve(each, is_exposure=False)
        yield from _visit_as_factor(fit, each, is_exposure=False)
        product = shapes.product(lines[exposure.name], lines[each.name])
        if product.width <= _WIDEST_TERM:
            words = f"an effect that differs by {each.name}"
            yield FlexibleTerm(words, product, with_exposure=True, partner=each)

    for one, other in islice(combinations(others, 2), _MOST_PAIRS):
        product = shapes.product(lines[one.name], lines[other.name])
        if product.width <= _WIDEST_TERM:
            yield FlexibleTerm(f"the product of {one.name} and {other.name}", product)


def _curve(variable: Variable, *, is_exposure: bool) -> Iterator[FlexibleTerm]:
    if not shapes.can_curve(variable):
        return
    count = len(variable.distinct)
    spline = _spline(variable, is_exposure=is_exposure)

    # A spline of few knots cannot follow a logarithm's steep start. The exposure pays for that
    # column with a wider interval, so it gets one only if it is skewed.
    log = variable.logarithm(shapes.LOG_RANGE)
    wants_log = log is not None and count > 4
    if is_exposure and skewness(variable.values) < 1:
        wants_log = False
    curve = shapes.side_by_side(shapes.line(variable, log), spline) if wants_log else spline
    yield FlexibleTerm(f"a curve in {variable.name}", curve, is_exposure)


def _spline(variable: Variable, *, is_exposure: bool) -> Shape:
    return shapes.spline(variable, _EXPOSURE_DF if is_exposure else _SPLINE_DF)


def _visit_as_factor(fit: Fit, variable: Variable, *, is_exposure: bool) -> Iterator[FlexibleTerm]:
    is_visit = fit.occasions is not None and fit.occasions.variable.orders_like(variable)
    if not (is_visit and shapes.can_curve(variable)):
        return
    factor = shapes.levels(variable)
    adds_to_spline = factor.width > _spline(variable, is_exposure=is_exposure).width
    most_levels = _MOST_EXPOSURE_LEVELS if is_exposure else _WIDEST_TERM
    if adds_to_spline and len(variable.distinct) <= most_levels:
        yield FlexibleTerm(f"{variable.name} as a factor", factor, is_exposure, is_visit=True)
