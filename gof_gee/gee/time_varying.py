"""Which of a model's variables are times, and which change within a cluster of their own accord."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.levels import Variable
from gof_gee.variables.occasions import is_named_like_time

_ENOUGH = 5_000  # pairs of rows, to recognize a lagged response
_MOST_TIMES = 200  # distinct values, of a variable that stands in for an unknown time


def follows_time(fit: Fit, variables: Sequence[Variable]) -> bool:
    """Whether the variables are times or constant in a cluster, and at least one is a time."""
    return follows_time_in(fit)(variables)


def follows_time_in(fit: Fit) -> Callable[[Sequence[Variable]], bool]:
    """`follows_time` for many sets of variables. It looks at each variable only once."""

    @cache
    def varies(variable: Variable) -> bool:
        return not fit.observations.is_constant(variable.values)

    @cache
    def is_a_time(variable: Variable) -> bool:
        return is_time(fit, variable)

    def follows(variables: Sequence[Variable]) -> bool:
        varying = [variable for variable in variables if varies(variable)]
        return bool(varying) and all(is_a_time(variable) for variable in varying)

    return follows


def is_time(fit: Fit, variable: Variable) -> bool:
    """Whether the variable is a time by its name, or is a function of the fit's occasions."""
    occasions = fit.occasions
    named_like_time = is_named_like_time(variable.name) or variable.name.lower() in ("t", "age")
    # The name is not enough: an age at entry is constant in a cluster.
    if named_like_time and not fit.observations.is_constant(variable.values):
        return True
    return occasions is not None and occasions.determine(variable.values)


def varying_covariates(fit: Fit) -> list[Covariate]:
    """Those that change within clusters of their own accord, and whose clusters' means differ."""
    return [each for each in fit.variables.covariates if _varies_of_own_accord(fit, each)]


def _varies_of_own_accord(fit: Fit, covariate: Covariate) -> bool:
    clusters = fit.observations
    variable = covariate.variable
    if not covariate.has_formula_form or clusters.is_constant(variable.values):
        return False
    # The cluster mean of a time is dropout in disguise, and that of a lagged response is the
    # response.
    if is_time(fit, variable) or echoes_response(fit, variable.values):
        return False
    if _runs_with_time(fit, variable):
        return False
    values = covariate.form.values
    cluster_means = clusters.sum(values) / clusters.sizes
    return bool(np.ptp(cluster_means) > 1e-9 * values.std())


def _runs_with_time(fit: Fit, variable: Variable) -> bool:
    """Whether it keeps step with time within clusters, as age and years of experience do."""
    values = variable.values
    if fit.occasions is None:
        return len(variable.distinct) <= _MOST_TIMES and _moves_in_even_steps(fit, values)
    time = fit.occasions.variable.values
    within = values - fit.observations.mean(values)
    time_within = time - fit.observations.mean(time)
    # A squared correlation above 0.95, written so that nothing is divided by 0.
    return bool(
        (within @ time_within) ** 2 > 0.95 * (within @ within) * (time_within @ time_within)
    )


def _moves_in_even_steps(fit: Fit, values: Array) -> bool:
    """Whether a cluster's sorted values never repeat, and mostly rise by the smallest step."""
    earlier, later = fit.observations.sorted_by(values).apart(1)
    steps = values[later] - values[earlier]
    if len(steps) == 0 or not steps.min() > 0:
        return False
    return bool(np.isclose(steps, steps.min()).mean() > 0.8)  # a missed visit makes a longer one


def echoes_response(fit: Fit, values: Array) -> bool:
    """Whether `values` are, or nearly are, the response of the row before."""
    earlier, later = fit.in_time_order.apart(1)
    present = values[later[:_ENOUGH]]
    last_response = fit.level[earlier[:_ENOUGH]]
    if np.ptp(present) == 0 or np.ptp(last_response) == 0:  # a constant has no correlation
        return False
    return bool(abs(np.corrcoef(present, last_response)[0, 1]) > 0.85)


def follow_up(fit: Fit) -> Variable | None:
    """The time, if clusters differ in size because they were followed for different spans of it."""
    if np.ptp(fit.observations.sizes) == 0:
        return None
    times = [] if fit.occasions is None else [fit.occasions.variable]
    times += [each.variable for each in fit.variables.covariates if is_time(fit, each.variable)]
    for time in times:
        if time.ordered and _explains_sizes(fit.observations, time.values):
            return time
    return None


def _explains_sizes(clusters: Clusters, time: Array) -> bool:
    """Whether a cluster's size goes with its last time, or with its span of time."""
    by_cluster = time[clusters.order]
    starts = clusters.bounds[:-1]
    first = np.minimum.reduceat(by_cluster, starts)
    last = np.maximum.reduceat(by_cluster, starts)
    # Under follow-up, clusters differ in when they end at least as much as in when they start.
    if not first.std() <= last.std():
        return False
    return any(
        np.ptp(length) > 0 and np.corrcoef(length, clusters.sizes)[0, 1] > 0.7
        for length in (last, last - first)
    )
