"""Marginal distributions, as increasing functions of a standard normal.

`hermite` expands each standardized function in Hermite polynomials. Two rows whose normals have
correlation rho then have correlation ``sum_k a_k b_k rho^k``, which `latent_correlation` inverts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from gof_gee._arrays import Array, pieces
from gof_gee.gee.categorical import position_sd

TERMS = 40
_STRONGEST = 0.99
_MOST_TABULATED = 500  # trials. Of more, an overdispersed share is drawn as a rounded beta


class Margin(Protocol):
    def from_normal(self, normal: Array) -> Array:
        """Responses from normals of shape (rows, data sets)."""

    def hermite(self) -> Array:
        """Coefficients 1 to `TERMS` of each row."""


def _step_coefficients(cuts: Array) -> Array:
    """The coefficients of a function that rises by 1 at each cut (the last axis)."""
    cuts = np.clip(cuts, -12, 12)
    before, current = np.zeros_like(cuts), np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    coefficients = np.empty((*cuts.shape[:-1], TERMS))
    for k in range(1, TERMS + 1):
        coefficients[..., k - 1] = current.sum(axis=-1) / np.sqrt(k)
        before, current = current, (cuts * current - np.sqrt(k - 1) * before) / np.sqrt(k)
    return coefficients


@dataclass(frozen=True)
class Levels:
    """0, 1, ..., J, from P(y > 0), ..., P(y > J - 1). With J = 1 that is a binary response."""

    above: Array

    @property
    def sd(self) -> Array:
        return position_sd(self.above)

    def from_normal(self, normal: Array) -> Array:
        return (normal[:, :, None] > -special.ndtri(self.above)[:, None, :]).sum(axis=2)

    def hermite(self) -> Array:
        return _step_coefficients(-special.ndtri(self.above)) / self.sd[:, None]


@dataclass(frozen=True)
class Counts:
    """Negative binomial, or Poisson where the variance does not exceed the mean."""

    mean: Array
    variance: Array

    def _quantile(self, upper_tail: Array, rows: Array) -> Array:
        mean, variance = self.mean[rows, None], self.variance[rows, None]
        over = (variance > mean * (1 + 1e-6))[:, 0]
        counts = np.empty(upper_tail.shape)
        counts[~over] = stats.poisson.ppf(1 - upper_tail[~over], mean[~over])
        share = mean[over] / variance[over]
        counts[over] = stats.nbinom.ppf(
            1 - upper_tail[over], mean[over] * share / (1 - share), share
        )
        return np.maximum(counts, 0)

    def from_normal(self, normal: Array) -> Array:
        upper_tail = np.maximum(special.ndtr(-normal), 1e-15)
        return self._quantile(upper_tail, np.arange(len(normal))).astype(np.int64)

    def hermite(self) -> Array:
        # The coefficients change smoothly with the mean: compute a few and interpolate.
        order = np.argsort(self.mean)
        rows = order[np.unique(np.linspace(0, len(order) - 1, 15).astype(int))]
        ends = self._quantile(np.tile([1 - 1e-7, 1e-7], (len(rows), 1)), rows)
        known = np.array([self._one(row, *end) for row, end in zip(rows, ends, strict=True)])
        at = np.log(np.maximum(self.mean, 1e-300))
        return np.column_stack([np.interp(at, at[rows], each) for each in known.T])

    def _one(self, row: int, low: float, high: float) -> Array:
        mean, variance = self.mean[row], max(self.variance[row], self.mean[row], 1e-300)
        stride = max((high - low) // 2000, 1)
        values, share = np.arange(low + stride // 2, high + 1, stride), mean / variance
        if variance > mean * (1 + 1e-6):
            below = special.betainc(mean * share / (1 - share), values + 1, share)
        else:
            below = special.pdtr(values, mean)
        return stride * _step_coefficients(special.ndtri(below)) / np.sqrt(variance)


@dataclass(frozen=True)
class Normal:
    mean: Array
    sd: Array | float

    def from_normal(self, normal: Array) -> Array:
        return self.mean[:, None] + np.reshape(self.sd, (-1, 1)) * normal

    def hermite(self) -> Array:
        return np.ones((len(self.mean), 1))


def _by_quadrature(function: Callable[[Array], Array]) -> Array:
    """The first coefficients of standardized functions, whose values lie along the last axis."""
    nodes, weights = special.roots_hermitenorm(80)
    orders, weights = np.arange(1, 11)[:, None], weights / weights.sum()
    polynomials = special.eval_hermitenorm(orders, nodes) / np.sqrt(special.factorial(orders))
    values = function(nodes)
    values = values - (values @ weights)[..., None]
    sd = np.sqrt(np.maximum(values**2 @ weights, 1e-300))
    return (values * weights) @ polynomials.T / sd[..., None]


@dataclass(frozen=True)
class Gamma:
    """A gamma variable or, in a fixed share of `zeros`, 0."""

    mean: Array
    scale: float  # the squared coefficient of variation
    zeros: float = 0.0

    def _relative(self, normal: Array) -> Array:
        positive = 1 - self.zeros
        scale = max((1 + self.scale) * positive - 1, 1e-3 * self.scale)
        upper_tail = special.ndtr(-normal) / positive
        quantile = special.gammainccinv(1 / scale, np.clip(upper_tail, 1e-300, 1 - 1e-16))
        return np.maximum(quantile * scale / positive, 1e-300) * (upper_tail <= 1)

    def from_normal(self, normal: Array) -> Array:
        return self.mean[:, None] * self._relative(normal)

    def hermite(self) -> Array:
        return np.tile(_by_quadrature(self._relative), (len(self.mean), 1))


@dataclass(frozen=True)
class Successes:
    """A share of `trials`: binomial, or beta-binomial with `scale` times that variance."""

    mean: Array
    trials: Array
    scale: float

    def from_normal(self, normal: Array) -> Array:
        below = np.clip(special.ndtr(normal), 1e-15, 1 - 1e-15)
        mean, trials = np.clip(self.mean, 1e-12, 1 - 1e-12)[:, None], self.trials[:, None]
        if self.scale <= 1 + 1e-6:
            return stats.binom.ppf(below, trials, mean) / trials
        total = 1 / np.minimum((self.scale - 1) / np.maximum(trials - 1, 1), 0.99) - 1
        counts, many = np.empty(normal.shape), self.trials > _MOST_TABULATED
        whole = np.maximum(trials[many] / self.scale - 1, 0.01)
        shares = special.betaincinv(mean[many] * whole, (1 - mean[many]) * whole, below[many])
        counts[many] = np.round(trials[many] * shares)
        few = np.flatnonzero(~many)
        values = np.arange(self.trials[few].max(initial=1))
        for part in pieces(len(few), len(values) * normal.shape[1]):
            at = few[part]
            shapes = mean[at] * total[at], (1 - mean[at]) * total[at]
            steps = np.cumsum(stats.betabinom.pmf(values, trials[at], *shapes), axis=1)
            counts[at] = (below[at, :, None] > steps[:, None, :]).sum(axis=2)
        return np.minimum(counts, trials) / trials

    def hermite(self) -> Array:
        rows = len(self.mean)
        return _by_quadrature(lambda nodes: self.from_normal(np.tile(nodes, (rows, 1))))


def latent_correlation(target: Array, products: Array) -> Array:
    """The rho at which ``sum_k products[..., k - 1] rho^k`` reaches `target`, or comes nearest."""
    orders = np.arange(1, products.shape[-1] + 1)
    low, high = np.full(np.shape(target), -_STRONGEST), np.full(np.shape(target), _STRONGEST)
    rho = np.zeros(np.shape(target))
    for _ in range(40):  # Newton's method, kept inside a shrinking bracket
        terms = products.copy()
        terms[..., 1:] *= np.cumprod(np.repeat(rho[..., None], len(orders) - 1, axis=-1), axis=-1)
        excess = rho * terms.sum(axis=-1) - target
        low, high = np.where(excess < 0, rho, low), np.where(excess > 0, rho, high)
        step = rho - excess / np.maximum(terms @ orders, 1e-300)
        rho, previous = np.where((step >= low) & (step <= high), step, (low + high) / 2), rho
        if np.abs(rho - previous).max(initial=0) < 1e-7:
            break
    return rho
