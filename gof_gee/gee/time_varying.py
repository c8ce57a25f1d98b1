"""Which of a model's variables are times, and which change within a cluster of their own accord."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.levels import Variable
from gof_gee.variables.occasions import is_named_like_time

_ENOUGH = 5_000  # pairs of rows, to recognize a lagged response
_MOST_TIMES = 200


def follows_time(fit: Fit, variables: Sequence[Variable]) -> bool:
    """Whether the variables are times or constant in a cluster, and at least one is a time."""
    return follows_time_in(fit)(variables)


def follows_time_in(fit: Fit) -> Callable[[Sequence[Variable]], bool]:
    """`follows_time` for many sets of variables. It looks at each variable only once."""
    varies = cache(lambda variable: not fit.observations.is_constant(variable.values))
    is_a_time = cache(partial(is_time, fit))

    def follows(variables: Sequence[Variable]) -> bool:
        varying = list(filter(varies, variables))
        return bool(varying) and all(map(is_a_time, varying))

    return follows


def is_time(fit: Fit, variable: Variable) -> bool:
    occasions = fit.occasions
    named = is_named_like_time(variable.name) or variable.name.lower() in ("t", "age")
    named = named and not fit.observations.is_constant(variable.values)
    return named or (occasions is not None and occasions.determine(variable.values))


def varying_covariates(fit: Fit) -> list[Covariate]:
    """Those that change within clusters, and whose clusters' means differ. Not a time, whose mean
    is dropout in disguise, nor a lagged response, whose mean is the response."""
    clusters = fit.observations
    return [
        each
        for each in fit.variables.covariates
        if each.has_formula_form
        and not clusters.is_constant(each.variable.values)
        and not is_time(fit, each.variable)
        and not echoes_response(fit, each.variable.values)
        and not _runs_with_time(fit, each.variable)
        and np.ptp(clusters.sum(each.form.values) / clusters.sizes) > 1e-9 * each.form.values.std()
    ]


def _runs_with_time(fit: Fit, variable: Variable) -> bool:
    """As age and years of experience do."""
    values = variable.values
    if fit.occasions is None:
        return len(variable.distinct) <= _MOST_TIMES and _moves_in_even_steps(fit, values)
    time, clusters = fit.occasions.variable.values, fit.observations
    one, other = values - clusters.mean(values), time - clusters.mean(time)
    return bool((one @ other) ** 2 > 0.95 * (one @ one) * (other @ other))


def _moves_in_even_steps(fit: Fit, values: Array) -> bool:
    earlier, later = fit.observations.sorted_by(values).apart(1)
    steps = values[later] - values[earlier]
    return bool(len(steps) and steps.min() > 0 and np.isclose(steps, steps.min()).mean() > 0.8)


def echoes_response(fit: Fit, values: Array) -> bool:
    """Whether `values` are, or nearly are, the response of the row before."""
    earlier, later = (rows[:_ENOUGH] for rows in fit.in_time_order.apart(1))
    one, other = values[later], fit.level[earlier]
    return bool(np.ptp(one) and np.ptp(other) and abs(np.corrcoef(one, other)[0, 1]) > 0.85)


def follow_up(fit: Fit) -> Variable | None:
    """The time, if clusters differ in size because they were followed for different spans of it."""
    clusters = fit.observations
    if not np.ptp(clusters.sizes):
        return None
    times = [] if fit.occasions is None else [fit.occasions.variable]
    times += [each.variable for each in fit.variables.covariates if is_time(fit, each.variable)]
    for time in (each for each in times if each.ordered):
        ordered = time.values[clusters.order]
        last, first = (
            each.reduceat(ordered, clusters.bounds[:-1]) for each in (np.maximum, np.minimum)
        )
        spans = (span for span in (last, last - first) if np.ptp(span))
        if first.std() <= last.std() and any(
            np.corrcoef(s, clusters.sizes)[0, 1] > 0.7 for s in spans
        ):
            return time
    return None
