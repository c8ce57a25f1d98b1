"""The null distribution from random sign flips of the clusters' contributions."""

from __future__ import annotations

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

DEFAULT_RESAMPLES = 1999
DEFAULT_SEED = 0

# More clusters than this are dealt at random into as many blocks, and a block flips as one.
# Sums of independent contributions are independent too, so the test stays valid.
MOST_BLOCKS = 1_000

_SHORTFALL_SHARE = 0.25
_MANY_EVENTS = 20_000


class SignFlips:
    """One set of flips. Tests that share it get their joint null distribution."""

    def __init__(self, fit: Fit, n_resamples: int, rng: Seed) -> None:
        self.fit = fit
        asked = check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES)
        self._deal_seed, self._sign_seed = generator(rng).integers(2**63, size=2)
        self._blocks = min(fit.n_clusters, MOST_BLOCKS)
        # A flip and its mirror image count as one. No p-value is below 1 / (count + 1).
        self.exhaustive = 2 ** (self._blocks - 1) <= asked
        self.count = 2 ** (self._blocks - 1) - 1 if self.exhaustive else asked

    @property
    def description(self) -> str:
        return (
            f"all {self.count + 1:,} sign flips"
            if self.exhaustive
            else f"{self.count:,} sign flips"
        )

    @cached_property
    def spread(self) -> Array | None:
        """How the residuals' spread departs from the fit's variance function, if it does."""
        return None if self.fit.n_clusters > MOST_BLOCKS else uneven_spread(self.fit)

    @cached_property
    def _dealt(self) -> Clusters:
        """The clusters, grouped into blocks."""
        block = np.empty(self.fit.n_clusters, dtype=np.intp)
        dealt = np.random.default_rng(self._deal_seed).permutation(len(block)) % self._blocks
        block[_canonical_order(self.fit)] = dealt
        return Clusters(block, self._blocks)

    def residuals(self, fit: Fit) -> Residuals:
        """The residuals to flip, by block, for the flips' own fit or its exchangeable step."""
        return Residuals(fit, restored_residuals(fit, self.spread), self._dealt)

    def _draw(self) -> Iterator[Array]:
        rng = np.random.default_rng(self._sign_seed)
        if self.exhaustive:  # all but the two that leave the data as they are
            patterns = rng.permutation(2**self._blocks - 2) + 1
            for part in pieces(len(patterns), self._blocks):
                yield (patterns[part, None] >> np.arange(self._blocks) & 1) * 2.0 - 1
            return
        for part in pieces(self.count, self._blocks):
            shape = (part.stop - part.start, -(-self._blocks // 8))
            bits = rng.integers(256, size=shape, dtype=np.uint8)
            heads = np.unpackbits(bits, axis=1, count=self._blocks).view(np.int8)
            yield (2 * heads - 1).astype(float)

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._draw())

    def _signs(self) -> Iterator[Array]:
        return iter(self._kept) if self.count <= 2 * DEFAULT_RESAMPLES else self._draw()

    def first(self, count: int) -> Array:
        """The signs of the first flips."""
        return next(self._signs())[:count]

    def sums(self, total: Array, contributions: Array) -> Iterator[Array]:
        """The observed sums, and then the flipped ones, in batches."""
        yield np.array([total, -total] if self.exhaustive else [total])
        for signs in self._signs():
            for part in pieces(len(signs), contributions.shape[1]):
                yield signs[part] @ contributions

    def draws(self, total: Array, contributions: Array, reduce: Callable[[Array], Array]) -> Array:
        """The statistic of the observed sums, followed by that of each flip."""
        return np.concatenate(list(map(reduce, self.sums(total, contributions))))


def _canonical_order(fit: Fit) -> Array:
    """Order clusters by their content, so that neither labels nor row order move a p-value."""
    residual = fit.residual / fit.sd
    residual = residual / np.sqrt((residual**2).mean())
    predictor = fit.linear_predictor - fit.linear_predictor.mean()
    spread = predictor.std()
    predictor = predictor / spread if spread > 1e-9 * abs(fit.linear_predictor[0]) else 0.0
    mixed = residual + predictor / np.e + (residual * (residual + predictor) + 1) / np.pi
    return np.argsort(fit.clusters.sum(mixed), kind="stable")


def restored_residuals(fit: Fit, spread: Array | None = None) -> Array:
    """(I + H_i / 2) r_i, for each cluster's block H_i of the hat matrix.

    Fitting shrinks the residuals, and flips of shrunken residuals reject too often when there are
    few clusters per coefficient. This is Kauermann and Carroll's (I - H_i)^(-1/2) to first order,
    which needs no matrix per cluster and stays bounded as a leverage nears 1.

    Where the spread is uneven, the noisiest clusters leak into all the others' residuals through
    the coefficients. The residuals are then those of a fit that allows for `spread`. That changes
    no observed sum, as the directions are orthogonal to the model.
    """
    if spread is not None:
        fit = fit.one_step_under(Covariance(fit.sd * spread, fit.working.correlation))
    scores = fit.clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)
    steps = fit.clusters.spread(scores @ fit.inverse_information.T)
    restored = fit.residual + fit.through_link(np.einsum("rp,rp->r", fit.basis, steps)) / 2
    if fit.estimated_weights is not None:
        # A subject who stays lowers its own estimated weight. Half of that is undone likewise.
        own = fit.clusters.spread(fit.estimated_weights.influence)
        restored *= 1 - np.einsum("rq,rq->r", fit.estimated_weights.gradient, own) / 2
    return restored


def rare_event_factors(projected: Projected, contributions: Array, combinations: Array) -> Array:
    """By how much to widen the flips of each single linear form (a column of `combinations`).

    Flips know only the residuals that occurred. If the rare outcomes that would give a form its
    spread happen not to occur, its flips are too narrow just when it is off centre. An indicator's
    variance is known exactly, so part of the shortfall from it is put back. The share was set by
    simulation: more makes ordinary designs conservative.
    """
    fit = projected.fit
    if not fit.is_binary or fit.weights is not None:
        return np.ones(combinations.shape[1])
    adjusted = projected.adjusted(combinations)
    shortfall = fit.outcome.variance_shortfall(fit.covariance_root, fit.residual, adjusted)
    spread = np.maximum(((contributions @ combinations) ** 2).sum(axis=0), 1e-300)
    return np.sqrt(1 + _SHORTFALL_SHARE * np.maximum(shortfall, 0) / spread)


def has_many_events(fit: Fit) -> bool:
    """Whether a search may spare itself `rare_event_factors`, which would all be next to 1."""
    return bool(_MANY_EVENTS < fit.response.sum() < len(fit.response) - _MANY_EVENTS)
