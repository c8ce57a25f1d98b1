"""A fit's variance function, recognized by its values, and the residuals that follow from it.

statsmodels fits with ``family.variance``, which users replace. So the family's class says nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gof_gee._arrays import Array, pieces
from gof_gee._kinds import VarianceForm

_PROBES = np.array([0.125, 0.25, 0.5, 0.75])
_NAMES = {0: "Gaussian", 1: "Poisson", 2: "Gamma", 3: "inverse Gaussian"}


@dataclass(frozen=True)
class VarianceLaw:
    """`form` is "power" (mu ** parameter), "binomial", "negative binomial" (alpha) or "own"."""

    form: VarianceForm
    parameter: float
    function: Callable[[Array], Array] = field(compare=False)

    @classmethod
    def of(cls, family: Any) -> VarianceLaw:
        """Try the family's variance function at a few means, and see which form gives the same."""
        function = family.variance
        with np.errstate(all="ignore"):
            values = np.asarray(function(_PROBES), dtype=float) * np.ones(len(_PROBES))
            # The parameter that each form would need. The second probe is twice the first.
            power = float(np.round(np.log2(values[1] / values[0]), 9))
            alpha = float(f"{(values[2] - 0.5) / 0.25:.9g}")
            if np.allclose(values, _PROBES * (1 - _PROBES), 1e-8, 0):
                return cls("binomial", 0.0, function)
            if np.allclose(values, _PROBES**power, 1e-8, 0):
                return cls("power", power, function)
            if alpha > 0 and np.allclose(values, _PROBES + alpha * _PROBES**2, 1e-8, 0):
                return cls("negative binomial", alpha, function)
        return cls("own", float(values.sum()), function)

    def is_power(self, *powers: float) -> bool:
        return self.form == "power" and self.parameter in powers

    @property
    def name(self) -> str:
        if self.form == "power":
            return _NAMES.get(self.parameter, f"Tweedie (power {self.parameter:g})")  # type: ignore[call-overload]
        if self.form == "negative binomial":
            return f"negative binomial (alpha {self.parameter:g})"
        return "binomial" if self.form == "binomial" else "own"

    def deviance(self, y: Array, mean: Array) -> Array:
        """Twice the integral of ``(y - t) / variance(t)`` from the mean to y, for each row."""
        power = self.parameter
        with np.errstate(all="ignore"):
            if self.form == "binomial":
                mean = np.clip(mean, 1e-15, 1 - 1e-15)
                return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))
            if self.form == "negative binomial":
                size = 1 / power
                return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size))
            if self.form == "own":
                return 2 * self._integral(lambda t, y: (y - t) / self.function(t), mean, y)
            if power == 0:
                return (y - mean) ** 2
            return 2 * (self._power_likelihood(y, y) - self._power_likelihood(y, mean))

    def _power_likelihood(self, y: Array, mean: Array) -> Array:
        power = self.parameter
        first = special.xlogy(y, mean) if power == 1 else y * mean ** (1 - power) / (1 - power)
        second = np.log(mean) if power == 2 else mean ** (2 - power) / (2 - power)
        return np.where(y == 0, 0, first) - second

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        """Minus half the deviance. Where a perfect fit's is infinite (a zero under Gamma), that
        term, which is the same for every model, is left out."""
        values = -self.deviance(y, mean) / 2
        edge = y <= 0
        if self.form == "binomial" or self.is_power(0) or not edge.any():
            return values
        with np.errstate(all="ignore"):
            if self.form == "power":
                own = self._power_likelihood(y, mean)
                return np.where(edge & ~np.isfinite(values), own, values)
            # Integrate from a point inside the range, which the response alone fixes.
            anchor = np.full(len(y), np.abs(y).mean())
            own = self._integral(lambda t, y: (y - t) / self.function(t), anchor, mean, y)
            return np.where(edge & ((self.form == "own") | ~np.isfinite(values)), own, values)

    def anscombe(self, y: Array, mean: Array) -> Array:
        """The integral of ``variance ** (-1/3)`` from the mean to y, standardized."""
        with np.errstate(all="ignore"):
            return (self._stabilized(y, mean)) / np.asarray(self.function(mean)) ** (1 / 6)

    def _stabilized(self, y: Array, mean: Array) -> Array:
        both = np.array([y, mean])
        if self.form == "binomial":
            ends = special.betainc(2 / 3, 2 / 3, both) * special.beta(2 / 3, 2 / 3)
        elif self.form == "negative binomial":
            ends = (
                1.5 * both ** (2 / 3) * special.hyp2f1(2 / 3, 1 / 3, 5 / 3, -self.parameter * both)
            )
        elif self.form == "power":
            exponent = 1 - self.parameter / 3
            ends = np.log(both) if exponent == 0 else both**exponent / exponent
        else:
            return self._integral(lambda t, y: self.function(t) ** (-1 / 3), mean, y)
        return ends[0] - ends[1]

    @staticmethod
    def _integral(
        integrand: Callable[[Array, Array], Array], start: Array, end: Array, y: Array | None = None
    ) -> Array:
        """By Gauss-Legendre, with the nodes drawn toward the ends, where variances vanish."""
        nodes, weights = special.roots_sh_legendre(48)
        shares, weights = nodes**2 * (3 - 2 * nodes), weights * 6 * nodes * (1 - nodes)
        y, total = end if y is None else y, np.empty(len(end))
        for at in pieces(len(end), len(nodes)):
            width = end[at] - start[at]
            points = start[at, None] + width[:, None] * shares
            values = integrand(points.ravel(), np.repeat(y[at], len(nodes)))
            total[at] = width * (np.reshape(values, points.shape) @ weights)
        return total


def _bernoulli(mean: Array) -> Array:
    return np.maximum(mean * (1 - mean), 1e-16)


BERNOULLI = VarianceLaw("binomial", 0.0, _bernoulli)
