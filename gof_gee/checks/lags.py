"""The pairs of a cluster's observations, by how many visits they lie apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee.gee import structures
from gof_gee.gee.snapshot import Fit

# In a long cluster only these lags are used, so that the work grows with its size, not its square.
_LAGS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 24, 32, 48, 64])
_MOST_PAIRS = 1_500_000  # over all lags, but three lags are always allowed


@dataclass(frozen=True)
class Pairs:
    """The positions of the `earlier` and the `later` observation of each pair at one lag."""

    lag: int
    earlier: Array
    later: Array


def visit_numbers(fit: Fit) -> Array | None:
    """Each observation's visit: the scheduled one, or else its place in its cluster's course.

    None if nothing gives the order of a cluster's observations.
    """
    occasions = fit.occasions
    clusters = fit.observations
    if occasions is not None and occasions.variable.ordered and occasions.distinct_within:
        # Where some clusters miss a scheduled visit, the gap counts towards the lag.
        if occasions.line_up and np.ptp(clusters.sizes) > 0:
            return occasions.variable.codes
        return occasions.in_order.position
    # These structures themselves take the order of the rows for that of time.
    if isinstance(fit.structure, structures.Autoregressive | structures.Stationary):
        return clusters.position
    return None


def pairs_by_lag(fit: Fit, visit: Array) -> list[Pairs]:
    """For each lag that is used, all pairs of a cluster's observations that lie so far apart."""
    # Lay the clusters' courses end to end, with a place for every visit up to each one's last.
    # The partner of an observation is then `lag` places back.
    clusters = fit.observations
    lengths = np.maximum.reduceat(visit[clusters.order], clusters.bounds[:-1]) + 1
    starts = np.cumsum(lengths) - lengths
    place = clusters.spread(starts) + visit
    observation_at = np.full(lengths.sum(), -1)  # -1 marks a missed visit
    observation_at[place] = np.arange(len(visit))

    found = []
    for lag in _lags_to_use(visit):
        later = np.flatnonzero(visit >= lag)  # so that no step back leaves the cluster
        earlier = observation_at[place[later] - lag]
        was_seen = earlier >= 0
        if not was_seen.all():
            earlier = earlier[was_seen]
            later = later[was_seen]
        if len(later):
            found.append(Pairs(int(lag), earlier, later))
    return found


def _lags_to_use(visit: Array) -> Array:
    """Those that occur. In large data, an even selection from the shortest to the longest."""
    lags = _LAGS[visit.max() >= _LAGS]
    room = max(_MOST_PAIRS // len(visit), 3)  # a lag has at most one pair for each observation
    evenly_spaced = np.linspace(0, len(lags) - 1, min(room, len(lags)))
    return lags[np.unique(evenly_spaced.round().astype(int))]
