"""Sums over pairs of a cluster's observations, by how many visits they lie apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee import structures
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.time_varying import is_time

# In a long cluster only these lags are used, so that the work grows with its size, not its square.
_LAGS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 24, 32, 48, 64])
_MOST_PAIRS = 1_500_000


@dataclass(frozen=True)
class Pairs:
    lag: int
    earlier: Array
    later: Array


def visit_numbers(fit: Fit) -> Array | None:
    """Each observation's visit: the scheduled one, or else its place in its cluster's course."""
    occasions, clusters = fit.occasions, fit.observations
    if occasions is not None and occasions.variable.ordered and occasions.distinct_within:
        scheduled = occasions.line_up and np.ptp(clusters.sizes)
        return occasions.variable.codes if scheduled else occasions.in_order.position
    times = (each.variable for each in fit.variables.covariates if is_time(fit, each.variable))
    for time in times if occasions is None else ():
        ordered = clusters.sorted_by(time.values)
        earlier, later = ordered.apart(1)
        if time.ordered and (time.values[later] > time.values[earlier]).all():
            return ordered.position
    by_position = isinstance(fit.structure, structures.Autoregressive | structures.Stationary)
    return clusters.position if by_position else None


def pairs_by_lag(fit: Fit, visit: Array) -> list[Pairs]:
    clusters = fit.observations
    span = np.maximum.reduceat(visit[clusters.order], clusters.bounds[:-1]) + 1
    place = clusters.spread(np.cumsum(span) - span) + visit
    row_at = np.full(span.sum(), -1)
    row_at[place] = np.arange(len(visit))
    lags = _LAGS[visit.max() >= _LAGS]
    room = max(_MOST_PAIRS // len(visit), 3)
    lags = lags[np.unique(np.linspace(0, len(lags) - 1, min(room, len(lags))).round().astype(int))]
    found = []
    for lag in lags:
        later = np.flatnonzero(visit >= lag)
        earlier = row_at[place[later] - lag]
        if (earlier < 0).any():
            earlier, later = earlier[earlier >= 0], later[earlier >= 0]
        if len(later):
            found.append(Pairs(int(lag), earlier, later))
    return found
