"""Designs of a study in which the responses are tied by construction, and not by chance."""

from __future__ import annotations

import numpy as np

from gof_gee.gee.snapshot import Fit

_ENOUGH = 10  # clusters that show the pattern, so that it is no coincidence
_MOST_EVENTS_PER_ROW = 3  # that count on average, however many trials the rows have


def ends_at_event(fit: Fit) -> bool:
    """Person-period data: a subject has a row for each period at risk, up to the event."""
    if not fit.has_events or np.ptp(fit.observations.sizes) == 0:
        return False
    clusters = fit.in_time_order
    sizes = clusters.spread(clusters.sizes)
    is_last = clusters.position == sizes - 1
    before_last = fit.response[~is_last]
    if np.ptp(before_last) > 0:
        return False

    is_event = fit.response != before_last[0]  # whether it is coded 1 or 0
    if fit.occasions is None and is_event.sum() >= fit.n_clusters:
        # With no times and nobody censored, these may be matched sets with the case listed last.
        return False
    return int((is_event & (sizes > 1)).sum()) >= _ENOUGH


def has_fixed_totals(fit: Fit) -> bool:
    """Matched sets, choices or shares of a whole: each cluster has the same total, or mean."""
    sizes = fit.observations.sizes
    several_rows = sizes > 1
    if not fit.outcome.is_scalar or several_rows.sum() < _ENOUGH or np.ptp(fit.response) == 0:
        return False

    totals = fit.clusters.sum(fit.response)
    summaries = [totals, totals / sizes]
    # Spells between recurrent events have one 0 each, the last.
    if fit.is_bernoulli:
        summaries.append(sizes - totals)  # the case may be coded 0
    rounding = 1e-9 * np.abs(fit.response).mean()
    is_fixed = any(np.ptp(summary[several_rows]) <= rounding for summary in summaries)
    # Subjects who are all followed up to their event have one event each, too.
    return is_fixed and not ends_at_event(fit)


def information_count(fit: Fit) -> float:
    """What limits the number of coefficients: the rarer outcome, or the rows above a floor of 0."""
    counts = fit.outcome.category_counts(fit.response)
    if counts:
        return float(fit.n_observations - max(counts.values()))  # all but the commonest category

    rows = len(fit.response)
    if fit.is_bernoulli or fit.kind.trials is not None:
        trials = np.ones(rows) if fit.kind.trials is None else fit.kind.trials
        successes = trials @ fit.response
        failures = trials @ (1 - fit.response)
        return float(min(successes, failures, _MOST_EVENTS_PER_ROW * rows))
    if fit.response.min() == 0:  # as of counts or costs, in whatever unit
        return float(np.count_nonzero(fit.response))
    return float(rows)
