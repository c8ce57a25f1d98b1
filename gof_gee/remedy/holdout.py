"""Whether a change still gains when each cluster is predicted from the others.

Gain less twice the cost is the first-order form of that, and fails where a few clusters have
extreme values. A flexible curve passes through those, and is wild when one of them is left out.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array, inverse, pieces
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy.rating import Rated, Rater
from gof_gee.remedy.scoring import gain_to, scored, solved_at

_SLIGHT = 0.1  # a leverage at which a cluster's share of the information can be ignored
_HEAVY = 0.25  # of what the model leaves of a cluster: a change that takes less is safe
_AGREEMENT = 0.75  # the two estimates of the gain differ by this much without cause


class Holdout:
    def __init__(self, rater: Rater) -> None:
        self._rater, self._fit = rater, rater.fit

    def vetted(self, rated: Rated) -> Rated:
        """`rated`, with what it loses on left-out clusters beyond its cost."""
        rater, fit = self._rater, self._fit
        if rated.span is None or (step := rater.step(rater.side_by_side(rated.add))) is None:
            return rated
        if (_leverage(fit, step.solved, step.jacobian) < _HEAVY * self._room).all():
            return rated
        if not np.isfinite(self._baseline):  # the model itself cannot predict some cluster
            return rated
        design, link = rater.design(rated.span, step), fit.family.link
        if rated.moved is None:
            mean = scored(fit, design, link, fit.linear_predictor)
        else:
            mean = rater.means_after(rated.moved)
        gain = np.nan if mean is None else gain_to(fit, left_out_means(fit, design, link, mean))
        gain -= self._baseline
        if not gain > 0:
            return replace(rated, lost=np.inf)
        return replace(rated, lost=max(_AGREEMENT * (rated.gain - 2 * rated.cost) - gain, 0))

    @cached_property
    def _room(self) -> Array:
        fit = self._fit
        return 1 - _leverage(fit, fit.solved_jacobian @ fit.inverse_information.T, fit.jacobian)

    @cached_property
    def _baseline(self) -> float:
        fit, mean = self._fit, self._rater.settled
        return gain_to(fit, left_out_means(fit, fit.basis, fit.family.link, mean))


def _leverage(fit: Fit, solved: Array, jacobian: Array) -> Array:
    return fit.clusters.sum(fit.weigh(np.einsum("rp,rp->r", solved, jacobian)))


def left_out_means(fit: Fit, design: Array, link: Any, mean: Array) -> Array:
    """Each cluster's means under the fit to the other clusters, one step from the fitted `mean`."""
    predictor, clusters = link(mean), fit.clusters
    jacobian = design * link.inverse_deriv(predictor)[:, None]
    solved, weighted = solved_at(fit, mean, jacobian), fit.weigh(jacobian)
    solved = solved @ inverse(solved.T @ weighted).T
    steps = clusters.sum_scaled(fit.weigh(fit.response - mean), solved)
    leverage = _leverage(fit, solved, jacobian)
    # The ridge leaves alone a coefficient that rests on one cluster, whose score for it is 0.
    whole = np.eye(design.shape[1]) * (1 + 1e-6)
    for members, rows in clusters.by_size:
        heavy = np.flatnonzero(leverage[members] > _SLIGHT)
        for part in pieces(len(heavy), whole.size + rows.shape[1] * len(whole)):
            at, own = members[heavy[part]], rows[heavy[part]]
            hat = np.swapaxes(solved[own], 1, 2) @ weighted[own]
            steps[at] = np.linalg.solve(whole - hat, steps[at, :, None])[..., 0]
    moved = np.einsum("rp,rp->r", design, clusters.spread(steps))
    return np.asarray(link.inverse(predictor - moved))
