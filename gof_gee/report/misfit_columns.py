"""The fixed set of columns along which a misfit is measured. None looks at the residuals."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import lacks_intercept
from gof_gee.variables import shapes
from gof_gee.variables.levels import Variable
from gof_gee.variables.shapes import Shape

_MOST_COLUMNS = 120
_FEWEST_COLUMNS = 14  # however many the rows
_MOST_NUMBERS = 4_000_000  # in all the columns together
_ROWS_PER_COLUMN = 8
_CLUSTERS_PER_BETWEEN_COLUMN = 4
_MOST_VARIABLES = 40


def likely_misfits(fit: Fit) -> Array:
    """As many of the columns as the data, and memory, can carry."""
    by_memory = max(_MOST_NUMBERS // len(fit.response), _FEWEST_COLUMNS)
    room = min(_MOST_COLUMNS, fit.n_observations // _ROWS_PER_COLUMN, by_memory)
    budget = shapes.Budget(fit.observations, room, fit.n_clusters // _CLUSTERS_PER_BETWEEN_COLUMN)
    chosen = [_no_columns(fit)]
    for shape, by_threshold in _in_order_of_likelihood(fit):
        own = shape.columns()
        columns = fit.outcome.by_threshold(own) if by_threshold else fit.outcome.added(own)
        # Columns by threshold differ between an observation's rows, and so within a cluster.
        between = not by_threshold and budget.is_between(own)
        if budget.affords(columns.shape[1], between=between):
            chosen.append(columns)
            budget.spend(columns.shape[1], between=between)
        if not budget.columns:
            break
    return np.hstack(chosen)


def curves_in_time(fit: Fit) -> Array:
    """The columns of any course over time. There are none if the time cannot carry a curve."""
    if fit.occasions is None:
        return _no_columns(fit)
    time = fit.occasions.variable
    has_too_many_labels = shapes.plain(time).width > shapes.MOST_LEVELS
    if len(time.distinct) < 3 or has_too_many_labels:
        return _no_columns(fit)
    return fit.outcome.added(_any_course(time, 4).columns())


def _no_columns(fit: Fit) -> Array:
    return np.zeros((len(fit.response), 0))


def _in_order_of_likelihood(fit: Fit) -> Iterator[tuple[Shape, bool]]:
    """Each shape, and whether it is for slopes that differ by threshold."""
    forms = [each.form for each in fit.covariates][:_MOST_VARIABLES]
    for shape in _single_shapes(fit, forms):
        yield shape, False
    lines = {each: shapes.line(each) for each in forms}
    if fit.outcome.extra_slopes:
        for line in lines.values():
            if line.width <= shapes.MOST_LEVELS:
                yield line, True
    for shape in _products(lines):
        yield shape, False

    time = None if fit.occasions is None else fit.occasions.variable
    if time is not None and not any(map(time.orders_like, fit.design.variables.values())):
        course = _any_course(time, 4)  # of a time that the model lacks
        if course.width <= _MOST_COLUMNS:
            yield course, False


def _single_shapes(fit: Fit, forms: list[Variable]) -> Iterator[Shape]:
    """An intercept, a curve in each number and in the predictor, and the offset's coefficient."""
    if lacks_intercept(fit):
        yield shapes.given(np.ones((fit.n_observations, 1)))
    for number in filter(shapes.can_curve, forms):
        yield _any_course(number, 5)
        log = number.logarithm(shapes.LOG_RANGE)
        # With few values, a mean for each has spanned the logarithm already.
        if log is not None and len(number.distinct) > shapes.MOST_LEVELS:
            yield shapes.function_of(number, log)
    if fit.outcome.ordered and fit.risk_score.std() > 0:
        # Rounding keeps rows with the same covariates on one value, and so on one side of a knot.
        predictor = Variable("predictor", np.round(fit.risk_score / fit.risk_score.std(), 7))
        if len(predictor.distinct) > 4:
            yield shapes.spline(predictor, 4).centred()
    if fit.has_varying_offset and not fit.has_exposure:  # which events may have cut short
        yield shapes.given(fit.unstack(fit.given_offset)[:, None])


def _products(lines: dict[Variable, Shape]) -> Iterator[Shape]:
    """Of every two lines, and then of each curve with each grouping."""
    for one, other in combinations(lines.values(), 2):
        product = shapes.product(one, other)
        if product.width <= _MOST_COLUMNS:
            yield product
    for number in filter(shapes.can_curve, lines):
        for group in filter(shapes.is_grouping, lines):
            yield shapes.product(shapes.spline(number, 3).centred(), lines[group])


def _any_course(variable: Variable, df: int) -> Shape:
    """A mean for each of a few values, or else a spline."""
    if variable.kind == "label" or len(variable.distinct) <= shapes.MOST_LEVELS:
        return shapes.levels(variable)
    return shapes.spline(variable, df).centred()
