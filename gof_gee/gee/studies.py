"""Designs of a study in which the responses are tied by construction, and not by chance."""

from __future__ import annotations

import numpy as np

from gof_gee.gee.snapshot import Fit

_ENOUGH = 10  # clusters that show the pattern, so that it is no coincidence


def ends_at_event(fit: Fit) -> bool:
    """Person-period data: a subject has a row for each period at risk, up to the event."""
    if not fit.has_events or not np.ptp(fit.observations.sizes):
        return False
    clusters = fit.in_time_order
    sizes = clusters.spread(clusters.sizes)
    last = clusters.position == sizes - 1
    if np.ptp(fit.response[~last]):
        return False
    events = fit.response != fit.response[~last][0]
    timed = fit.occasions is not None or events.sum() < fit.n_clusters
    return timed and int((events & (sizes > 1)).sum()) >= _ENOUGH


def has_fixed_totals(fit: Fit) -> bool:
    """Matched sets, choices or shares of a whole: each cluster has the same total, or mean."""
    sizes = fit.observations.sizes
    if not fit.outcome.is_scalar or (sizes > 1).sum() < _ENOUGH:
        return False
    totals, size = fit.clusters.sum(fit.response), np.abs(fit.response).mean()
    forms = [totals, totals / sizes, *([sizes - totals] if fit.is_binary else [])]
    return any(np.ptp(each[sizes > 1]) <= 1e-9 * size for each in forms) and not ends_at_event(fit)


def information_count(fit: Fit) -> float:
    """What limits the number of coefficients: the rarer outcome's count, or else the rows."""
    if counts := fit.outcome.category_counts(fit.response):
        return float(fit.n_observations - max(counts.values()))
    if fit.is_binary or fit.kind.trials is not None:
        trials = np.ones(len(fit.response)) if fit.kind.trials is None else fit.kind.trials
        return float(min(trials @ fit.response, trials @ (1 - fit.response), 3 * len(trials)))
    return float(np.count_nonzero(fit.response) if fit.kind.name == "count" else len(fit.response))
