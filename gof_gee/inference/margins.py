"""Marginal distributions, as increasing functions of a standard normal.

A response is ``y = g(z) = F^-1(Phi(z))``, for its distribution function F and a standard normal z.
`hermite` expands each standardized function in the orthonormal Hermite polynomials h_k::

    a_k = E[g(z) h_k(z)] / sd(y),    h_k = He_k / sqrt(k!)

By Mehler's formula, two rows whose normals have correlation rho then have correlation
``sum_k a_k b_k rho^k``, which `latent_correlation` inverts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from gof_gee._arrays import Array, pieces
from gof_gee.gee.categorical import position_sd

TERMS = 40  # of a step function, whose coefficients fall off slowly
_QUADRATURE_TERMS = 10
_QUADRATURE_NODES = 80
_STRONGEST = 0.99  # latent correlation
_OVERDISPERSED = 1 + 1e-6  # a ratio of variances: nearer 1, a mixture's parameters blow up
_MOST_TABULATED = 500  # trials. Of more, an overdispersed share is drawn as a rounded beta
_EXPANDED_MEANS = 15  # of counts. The other rows' coefficients are interpolated
_SUMMED_STEPS = 2000  # a count with at least twice as many values has its steps thinned


class Margin(Protocol):
    def from_normal(self, normal: Array) -> Array:
        """Responses from normals of shape (rows, data sets)."""

    def hermite(self) -> Array:
        """The coefficients a_1, a_2, ... of each row, with shape (rows, at most `TERMS`)."""


def _step_coefficients(cuts: Array) -> Array:
    """The coefficients of a function that rises by 1 at each cut (the last axis).

    A step at c has ``E[1(z > c) h_k(z)] = phi(c) h_(k-1)(c) / sqrt(k)``.
    """
    cuts = np.clip(cuts, -12, 12)  # a probability of 0 or 1 gives an infinite cut
    coefficients = np.empty((*cuts.shape[:-1], TERMS))
    # In round k these are phi h_(k-2) and phi h_(k-1), by the polynomials' recurrence.
    previous = np.zeros_like(cuts)
    current = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, TERMS + 1):
        coefficients[..., k - 1] = current.sum(axis=-1) / np.sqrt(k)
        following = (cuts * current - np.sqrt(k - 1) * previous) / np.sqrt(k)
        previous = current
        current = following
    return coefficients


@dataclass(frozen=True)
class Levels:
    """0, 1, ..., J, from P(y > 0), ..., P(y > J - 1). With J = 1 that is a binary response.

    The response is the number of cuts ``-Phi^-1(P(y > j))`` that its normal exceeds.
    """

    above: Array  # (rows, J)

    @property
    def sd(self) -> Array:
        return position_sd(self.above)

    def from_normal(self, normal: Array) -> Array:
        cuts = -special.ndtri(self.above)
        exceeds = normal[:, :, None] > cuts[:, None, :]  # (rows, data sets, J)
        return exceeds.sum(axis=2)

    def hermite(self) -> Array:
        cuts = -special.ndtri(self.above)
        return _step_coefficients(cuts) / self.sd[:, None]


def _negative_binomial(mean: Array, variance: Array | float) -> tuple[Array, Array]:
    """scipy's parameters n and p: ``p = mean / variance`` and ``n = mean p / (1 - p)``."""
    probability = mean / variance
    return mean * probability / (1 - probability), probability


@dataclass(frozen=True)
class Counts:
    """Negative binomial, or Poisson where the variance does not exceed the mean."""

    mean: Array
    variance: Array

    def _quantile(self, upper_tail: Array, rows: Array) -> Array:
        """The counts that leave `upper_tail` above them. It has a row for each of `rows`."""
        mean = self.mean[rows, None]
        variance = self.variance[rows, None]
        overdispersed = (variance > mean * _OVERDISPERSED)[:, 0]
        poisson = ~overdispersed

        counts = np.empty(upper_tail.shape)
        counts[poisson] = stats.poisson.ppf(1 - upper_tail[poisson], mean[poisson])
        size, probability = _negative_binomial(mean[overdispersed], variance[overdispersed])
        counts[overdispersed] = stats.nbinom.ppf(1 - upper_tail[overdispersed], size, probability)
        return np.maximum(counts, 0)  # scipy's quantile at 0 is -1

    def from_normal(self, normal: Array) -> Array:
        upper_tail = np.maximum(special.ndtr(-normal), 1e-15)  # the quantile at 1 is infinite
        return self._quantile(upper_tail, np.arange(len(normal))).astype(np.int64)

    def hermite(self) -> Array:
        # The coefficients change smoothly with the mean: compute a few and interpolate.
        order = np.argsort(self.mean)
        places = np.linspace(0, len(order) - 1, _EXPANDED_MEANS).astype(int)
        rows = order[np.unique(places)]
        ranges = self._quantile(np.tile([1 - 1e-7, 1e-7], (len(rows), 1)), rows)
        known = np.empty((len(rows), TERMS))
        for at, (low, high) in enumerate(ranges):
            known[at] = self._coefficients(rows[at], low, high)

        log_mean = np.log(np.maximum(self.mean, 1e-300))
        return np.column_stack([np.interp(log_mean, log_mean[rows], term) for term in known.T])

    def _coefficients(self, row: int, low: float, high: float) -> Array:
        """Of one row, whose count nearly always lies between `low` and `high`.

        The count rises by 1 at ``Phi^-1(F(v))``, for each value v.
        """
        mean = self.mean[row]
        variance = max(self.variance[row], mean, 1e-300)
        # In a wide range, the middle step of each `stride` stands for them all.
        stride = max((high - low) // _SUMMED_STEPS, 1)
        values = np.arange(low + stride // 2, high + 1, stride)
        if variance > mean * _OVERDISPERSED:
            size, probability = _negative_binomial(mean, variance)
            cumulative = special.betainc(size, values + 1, probability)
        else:
            cumulative = special.pdtr(values, mean)
        return stride * _step_coefficients(special.ndtri(cumulative)) / np.sqrt(variance)


@dataclass(frozen=True)
class Normal:
    """``y = mean + sd z``. It is linear in z, so a_1 = 1 is its only coefficient."""

    mean: Array
    sd: Array | float

    def from_normal(self, normal: Array) -> Array:
        return self.mean[:, None] + np.reshape(self.sd, (-1, 1)) * normal

    def hermite(self) -> Array:
        return np.ones((len(self.mean), 1))


def _by_quadrature(function: Callable[[Array], Array]) -> Array:
    """The first coefficients of standardized functions, whose values lie along the last axis.

    Each expectation over z is a Gauss-Hermite sum.
    """
    nodes, weights = special.roots_hermitenorm(_QUADRATURE_NODES)
    weights = weights / weights.sum()
    orders = np.arange(1, _QUADRATURE_TERMS + 1)[:, None]
    polynomials = special.eval_hermitenorm(orders, nodes) / np.sqrt(special.factorial(orders))

    values = function(nodes)
    values = values - (values @ weights)[..., None]
    sd = np.sqrt(np.maximum(values**2 @ weights, 1e-300))
    return (values * weights) @ polynomials.T / sd[..., None]


@dataclass(frozen=True)
class Gamma:
    """A gamma variable or, in a fixed share of `zeros`, 0.

    `mean` and `scale` are those of the whole. With ``q = 1 - zeros``, the gamma part therefore has
    the mean ``mean / q`` and the squared coefficient of variation ``(1 + scale) q - 1``.
    """

    mean: Array
    scale: float  # the squared coefficient of variation
    zeros: float = 0.0

    def _relative(self, normal: Array) -> Array:
        """The response over its mean, which has the same distribution in every row."""
        positive = 1 - self.zeros
        # The zeros alone may give more variance than `scale` allows.
        scale = max((1 + self.scale) * positive - 1, 1e-3 * self.scale)
        upper_tail = special.ndtr(-normal) / positive  # within the gamma part: above 1 is a zero
        quantile = special.gammainccinv(1 / scale, np.clip(upper_tail, 1e-300, 1 - 1e-16))
        return np.where(upper_tail > 1, 0.0, np.maximum(quantile * scale / positive, 1e-300))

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
        lower_tail = np.clip(special.ndtr(normal), 1e-15, 1 - 1e-15)
        mean = np.clip(self.mean, 1e-12, 1 - 1e-12)[:, None]
        trials = self.trials[:, None]
        if self.scale <= _OVERDISPERSED:
            return stats.binom.ppf(lower_tail, trials, mean) / trials

        counts = np.empty(normal.shape)
        many = self.trials > _MOST_TABULATED
        counts[many] = _rounded_beta(lower_tail[many], mean[many], trials[many], self.scale)
        few = np.flatnonzero(~many)
        values = np.arange(self.trials[few].max(initial=1))
        for part in pieces(len(few), len(values) * normal.shape[1]):
            at = few[part]
            counts[at] = _beta_binomial(lower_tail[at], mean[at], trials[at], self.scale, values)
        # Rounding can leave a row's summed probabilities just short of 1.
        return np.minimum(counts, trials) / trials

    def hermite(self) -> Array:
        n_rows = len(self.mean)
        return _by_quadrature(lambda nodes: self.from_normal(np.tile(nodes, (n_rows, 1))))


def _beta_binomial(
    lower_tail: Array, mean: Array, trials: Array, scale: float, values: Array
) -> Array:
    """Quantiles of the count, from a table of its distribution function at `values`.

    With a beta(a, b) probability, two trials have the correlation ``rho = 1 / (a + b + 1)``, and
    ``scale = 1 + (trials - 1) rho``.
    """
    rho = np.minimum((scale - 1) / np.maximum(trials - 1, 1), 0.99)
    concentration = 1 / rho - 1  # a + b
    a = mean * concentration
    b = (1 - mean) * concentration
    cumulative = np.cumsum(stats.betabinom.pmf(values, trials, a, b), axis=1)
    exceeds = lower_tail[:, :, None] > cumulative[:, None, :]  # (rows, data sets, values)
    return exceeds.sum(axis=2)


def _rounded_beta(lower_tail: Array, mean: Array, trials: Array, scale: float) -> Array:
    """Quantiles of the count, if the share itself is beta(a, b).

    Its variance ``mean (1 - mean) / (a + b + 1)`` is set to `scale` times the binomial one.
    """
    concentration = np.maximum(trials / scale - 1, 0.01)  # a + b
    shares = special.betaincinv(mean * concentration, (1 - mean) * concentration, lower_tail)
    return np.round(trials * shares)


def latent_correlation(target: Array, products: Array) -> Array:
    """The rho at which ``sum_k products[..., k - 1] rho^k`` reaches `target`, or comes nearest.

    `products` holds ``a_k b_k``. The method is Newton's, kept inside a shrinking bracket.
    """
    orders = np.arange(1, products.shape[-1] + 1)
    low = np.full(np.shape(target), -_STRONGEST)
    high = np.full(np.shape(target), _STRONGEST)
    rho = np.zeros(np.shape(target))
    for _ in range(40):
        # The terms a_k b_k rho^(k - 1) give both the series and its derivative.
        terms = products.copy()
        terms[..., 1:] *= np.cumprod(np.repeat(rho[..., None], len(orders) - 1, axis=-1), axis=-1)
        excess = rho * terms.sum(axis=-1) - target
        derivative = np.maximum(terms @ orders, 1e-300)

        # The responses' correlation rises with rho, so the excess tells on which side the root is.
        low = np.where(excess < 0, rho, low)
        high = np.where(excess > 0, rho, high)
        newton = rho - excess / derivative
        inside = (newton >= low) & (newton <= high)
        previous = rho
        rho = np.where(inside, newton, (low + high) / 2)
        if np.abs(rho - previous).max(initial=0) < 1e-7:
            break
    return rho
