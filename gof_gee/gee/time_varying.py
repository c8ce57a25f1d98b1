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

_ENOUGH = 5_000  # pairs of rows, to recognize a lagged response
_NEARLY_TIME = 0.95  # a squared correlation with the time, within clusters
_NEARLY_LAGGED = 0.85  # a correlation with the previous response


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
    """Whether the occasions fix the variable or, as with age, its changes within a cluster."""
    if fit.occasions is None:
        return False
    if fit.occasions.determine(variable.values):
        return True
    return variable.kind != "label" and _runs_with_time(fit, variable.values, 1 - 1e-9)


def changing_covariates(fit: Fit) -> list[Covariate]:
    """Those that change within clusters, and whose clusters' means differ."""
    clusters = fit.observations
    found = []
    for covariate in fit.covariates:
        if not covariate.has_formula_form or clusters.is_constant(covariate.variable.values):
            continue
        values = covariate.form.values
        cluster_means = clusters.sum(values) / clusters.sizes
        if np.ptp(cluster_means) > 1e-9 * values.std():
            found.append(covariate)
    return found


def varying_covariates(fit: Fit) -> list[Covariate]:
    """Those of `changing_covariates` that change of their own accord.

    The cluster mean of a time is dropout in disguise, and that of a lagged response is the
    response.
    """
    return [each for each in _other_than_times(fit) if _taken_for(fit, each) is None]


def suspected_covariates(fit: Fit) -> dict[str, str]:
    """Those that `varying_covariates` leaves out on their looks, and what each was taken for."""
    roles = {each.variable.name: _taken_for(fit, each) for each in _other_than_times(fit)}
    return {name: role for name, role in roles.items() if role is not None}


def _other_than_times(fit: Fit) -> list[Covariate]:
    return [each for each in changing_covariates(fit) if not is_time(fit, each.variable)]


def _taken_for(fit: Fit, covariate: Covariate) -> str | None:
    values = covariate.variable.values
    if _echoes_response(fit, values):
        return "a lagged response"
    return "a time" if _runs_with_time(fit, values, _NEARLY_TIME) else None


def _runs_with_time(fit: Fit, values: Array, least: float) -> bool:
    """Whether their squared correlation with the time, within clusters, is above `least`."""
    if fit.occasions is None or fit.observations.is_constant(values):
        return False
    time = fit.occasions.variable.values
    within = values - fit.observations.mean(values)
    time_within = time - fit.observations.mean(time)
    # Written so that nothing is divided by 0.
    squares = (within @ within) * (time_within @ time_within)
    return bool((within @ time_within) ** 2 > least * squares)


def _echoes_response(fit: Fit, values: Array) -> bool:
    """Whether `values` are, or nearly are, the response of the row before."""
    earlier, later = fit.in_time_order.apart(1)
    present = values[later[:_ENOUGH]]
    last_response = fit.level[earlier[:_ENOUGH]]
    if np.ptp(present) == 0 or np.ptp(last_response) == 0:  # a constant has no correlation
        return False
    return bool(abs(np.corrcoef(present, last_response)[0, 1]) > _NEARLY_LAGGED)


def follow_up(fit: Fit) -> Variable | None:
    """The time, if clusters differ in size because they were followed for different spans of it."""
    if fit.occasions is None or np.ptp(fit.observations.sizes) == 0:
        return None
    # The occasions may be labels without an order, beside a number that follows them.
    times = [fit.occasions.variable]
    times += [each.variable for each in fit.covariates if is_time(fit, each.variable)]
    for time in times:
        if time.ordered and _explains_sizes(fit.observations, time.values):
            return time
    return None


def _explains_sizes(clusters: Clusters, time: Array) -> bool:
    """Whether a cluster's size goes with its last time, or with its span of time."""
    first, last = clusters.extremes(time)
    # Under follow-up, clusters differ in when they end at least as much as in when they start.
    if not first.std() <= last.std():
        return False
    return any(
        np.ptp(length) > 0 and np.corrcoef(length, clusters.sizes)[0, 1] > 0.7
        for length in (last, last - first)
    )
