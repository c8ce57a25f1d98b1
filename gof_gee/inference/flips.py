"""The null distribution from random sign flips of the clusters' contributions.

If the model is right, the contributions u_i are nearly independent with mean zero. Their total then
has about the distribution of ``sum_i g_i u_i``, where each g_i is -1 or 1 with equal chance. That
needs no refit, and no model for Cov(y).

This is the sign-flip score test of Hemerik, Goeman and Finos, with clusters as the units. The
allowances for leverage, uneven spread and rare events are this package's own. They change the
flips, and never the observed sums. The notation is that of `projection.py`.

References
----------
Hemerik, Goeman and Finos (2020). *Journal of the Royal Statistical Society B* 82, 841-864.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from gof_gee._arrays import Array, Seed, generator, pieces
from gof_gee._errors import check_count
from gof_gee._limits import MAX_RESAMPLES
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Projected, Residuals
from gof_gee.inference.spread import uneven_spread
from gof_gee.variables.clusters import Clusters

DEFAULT_RESAMPLES = 1999  # with the observed draw, 2,000
DEFAULT_SEED = 0

# More clusters than this are dealt at random into as many blocks, and a block flips as one.
# Sums of independent contributions are independent too, so the test stays valid.
MOST_BLOCKS = 1_000

_MOST_KEPT = 2 * DEFAULT_RESAMPLES  # flips. More are drawn again for each test, to save memory
_SHORTFALL_SHARE = 0.25
_MANY_EVENTS = 20_000


class SignFlips:
    """One set of flips. Tests that share it get their joint null distribution."""

    def __init__(self, fit: Fit, n_resamples: int, rng: Seed) -> None:
        self.fit = fit
        asked = check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES)
        # From seeds, the same flips can be drawn as often as they are needed.
        self._deal_seed, self._sign_seed = generator(rng).integers(2**63, size=2)
        self._blocks = min(fit.n_clusters, MOST_BLOCKS)
        # A flip and its mirror image count as one. No p-value is below 1 / (count + 1).
        distinct = 2 ** (self._blocks - 1)
        self.exhaustive = distinct <= asked
        self.count = distinct - 1 if self.exhaustive else asked

    @property
    def description(self) -> str:
        if self.exhaustive:
            return f"all {self.count + 1:,} sign flips"
        return f"{self.count:,} sign flips"

    @cached_property
    def spread(self) -> Array | None:
        """How the residuals' spread departs from the fit's variance function, if it does."""
        # Among so many clusters, a noisy one hardly moves the coefficients.
        if self.fit.n_clusters > MOST_BLOCKS:
            return None
        return uneven_spread(self.fit)

    @cached_property
    def _dealt(self) -> Clusters:
        """The clusters, grouped into blocks. Up to `MOST_BLOCKS`, each is a block of its own."""
        n_clusters = self.fit.n_clusters
        shuffled = np.random.default_rng(self._deal_seed).permutation(n_clusters)
        block = np.empty(n_clusters, dtype=np.intp)
        block[_canonical_order(self.fit)] = shuffled % self._blocks
        return Clusters(block, self._blocks)

    def residuals(self, fit: Fit) -> Residuals:
        """The residuals to flip, by block, for the flips' own fit or its exchangeable step."""
        return Residuals(fit, restored_residuals(fit, self.spread), self._dealt)

    def _draw(self) -> Iterator[Array]:
        """The signs, in batches of shape (flips, blocks)."""
        rng = np.random.default_rng(self._sign_seed)
        if self.exhaustive:
            return _all_signs(self._blocks, rng)
        return _random_signs(self.count, self._blocks, rng)

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._draw())

    def _signs(self) -> Iterator[Array]:
        return iter(self._kept) if self.count <= _MOST_KEPT else self._draw()

    def first(self, count: int) -> Array:
        """The signs of the first flips."""
        return next(self._signs())[:count]

    def sums(self, total: Array, contributions: Array) -> Iterator[Array]:
        """The observed sums, and then the flipped ones, in batches of shape (draws, directions)."""
        # Among all the flips each has its mirror image, so the observed sums need theirs too.
        observed = [total, -total] if self.exhaustive else [total]
        yield np.array(observed)
        for signs in self._signs():
            for part in pieces(len(signs), contributions.shape[1]):
                yield signs[part] @ contributions

    def draws(self, total: Array, contributions: Array, reduce: Callable[[Array], Array]) -> Array:
        """The statistic of the observed sums, followed by that of each flip."""
        return np.concatenate([reduce(batch) for batch in self.sums(total, contributions)])


def _all_signs(n_blocks: int, rng: np.random.Generator) -> Iterator[Array]:
    """Every pattern of signs, in random order, but the two that leave the data as they are."""
    # A pattern is the binary digits of a number. 0 and 2^n - 1 give all blocks the same sign.
    patterns = rng.permutation(2**n_blocks - 2) + 1
    for part in pieces(len(patterns), n_blocks):
        bits = (patterns[part, None] >> np.arange(n_blocks)) & 1
        yield bits * 2.0 - 1


def _random_signs(count: int, n_blocks: int, rng: np.random.Generator) -> Iterator[Array]:
    n_bytes = math.ceil(n_blocks / 8)  # one random byte gives eight signs
    for part in pieces(count, n_blocks):
        packed = rng.integers(256, size=(part.stop - part.start, n_bytes), dtype=np.uint8)
        bits = np.unpackbits(packed, axis=1, count=n_blocks).view(np.int8)
        yield (2 * bits - 1).astype(float)


def _canonical_order(fit: Fit) -> Array:
    """Order clusters by their content, so that neither labels nor row order move a p-value."""
    # Both parts of the key are standardized, so that units do not move it either.
    residual = fit.residual / fit.sd
    residual = residual / np.sqrt((residual**2).mean())
    centred = fit.linear_predictor - fit.linear_predictor.mean()
    sd = centred.std()
    varies = sd > 1e-9 * abs(fit.linear_predictor[0])  # by more than rounding error
    predictor = centred / sd if varies else 0.0

    # The key has no meaning. Its irrational weights make ties between unlike clusters rare.
    key = residual + predictor / np.e + (residual * (residual + predictor) + 1) / np.pi
    return np.argsort(fit.clusters.sum(key), kind="stable")


def restored_residuals(fit: Fit, spread: Array | None = None) -> Array:
    """``(I + H_i / 2) r_i = r_i + D_i B^-1 s_i / 2``, for each cluster's block of the hat matrix.

    Fitting shrinks the residuals, and flips of shrunken residuals reject too often when there are
    few clusters per coefficient. This is Kauermann and Carroll's ``(I - H_i)^(-1/2)`` to first
    order, which needs no matrix per cluster and stays bounded as a leverage nears 1.

    Where the spread is uneven, the noisiest clusters leak into all the others' residuals through
    the coefficients. The residuals are then those of a fit that allows for `spread`. That changes
    no observed sum, as the directions are orthogonal to the model.

    References
    ----------
    Kauermann and Carroll (2001). *Journal of the American Statistical Association* 96, 1387-1396.
    """
    if spread is not None:
        fit = fit.one_step_under(Covariance(fit.sd * spread, fit.working.correlation))
    clusters = fit.clusters
    scores = clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)  # (clusters, p)
    steps = clusters.spread(scores @ fit.inverse_information.T)  # B^-1 s_i, for each row
    # How far each row's own cluster has pulled its linear predictor.
    pull = np.einsum("rp,rp->r", fit.basis, steps)
    restored = fit.residual + fit.through_link(pull) / 2

    weights = fit.estimated_weights
    if weights is not None:
        # A subject who stays lowers its own estimated weight. Half of that is undone likewise.
        own_influence = clusters.spread(weights.influence)  # (rows, weight parameters)
        change_of_log_weight = np.einsum("rq,rq->r", weights.gradient, own_influence)
        restored *= 1 - change_of_log_weight / 2
    return restored


def rare_event_factors(projected: Projected, contributions: Array, combinations: Array) -> Array:
    """By how much to widen the flips of each single linear form (a column of `combinations`).

    Flips know only the residuals that occurred. If the rare outcomes that would give a form its
    spread happen not to occur, its flips are too narrow just when it is off centre. An indicator's
    variance is known exactly, so part of the shortfall from it is put back. With a the form's
    projected direction, and j running over the observations::

        shortfall = sum_j a_j' (Cov(y_j) - r_j r_j') a_j
        factor    = sqrt(1 + share * max(shortfall, 0) / sum_i u_i^2)

    The share was set by simulation: more makes ordinary designs conservative.
    """
    fit = projected.fit
    if not fit.is_binary or fit.weights is not None:
        return np.ones(combinations.shape[1])
    directions = projected.adjusted(combinations)
    shortfall = fit.outcome.variance_shortfall(fit.covariance_root, fit.residual, directions)
    flip_variance = np.maximum(((contributions @ combinations) ** 2).sum(axis=0), 1e-300)
    return np.sqrt(1 + _SHORTFALL_SHARE * np.maximum(shortfall, 0) / flip_variance)


def has_many_events(fit: Fit) -> bool:
    """Whether a search may spare itself `rare_event_factors`, which would all be next to 1."""
    events = fit.response.sum()
    return bool(_MANY_EVENTS < events < len(fit.response) - _MANY_EVENTS)
