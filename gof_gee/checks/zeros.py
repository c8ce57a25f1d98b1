"""Are there more zeros than overdispersion explains?

The expected zeros are the negative binomial's, with variance ``mu (a + b mu)`` fitted by moments.
That covers the Poisson and both usual kinds of overdispersion. Each cluster's contribution allows
for the estimation of a, b and the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Score
from gof_gee.inference.directions import Moments
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST = 5
_LEAST_RATIO = 0.3  # of the variance to the mean
# Most of the level goes to an excess. Other mixtures than the gamma have a few zeros less.
_EXCESS_SHARE = 0.8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZerosResult(CheckResult):
    """`observed` and `expected` count the zeros. `table` has their shares by fitted mean."""

    observed: int
    expected: float

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Observed:", f"{self.observed:,}"), ("Expected:", f"{self.expected:,.1f}")]
        return [*own, ("z:", f"{self.statistic:.4f}")]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed and the expected share of zeros against the fitted mean."""
        from gof_gee.display.checks import plot_beside

        return plot_beside(self.table, "expected", "Share of zeros", self._titled("Zeros"), ax)


class Zeros(Assumption):
    """Check the number of zero counts against the family's, with overdispersion allowed for.

    Returns
    -------
    GofResult
        With `observed`, `expected`, `table`, `advice` and `plot()`. `statistic` is z.

    Examples
    --------
    >>> int(counts.gof.zeros().observed)
    23
    """

    name = "zeros"
    null = "The zeros are as many as counts with these means and this overdispersion would have."
    question = "too many or too few zeros"

    def check(self, fit: Fit) -> None:
        if fit.kind.name != "count" or fit.kind.law.is_power(0) or fit.mean.min() <= 0:
            raise NotApplicableError("The check needs counts, and a family for counts.")
        if fit.estimated_weights is not None:
            raise NotApplicableError("The check does not allow for weights for dropout.")
        if fit.kind.inverse_variances is not None:
            raise NotApplicableError("Counts with inverse-variance weights have no expected zeros.")
        if max((fit.response == 0).sum(), np.exp(-fit.mean).sum()) < _FEWEST:
            raise NotApplicableError(f"Fewer than {_FEWEST} zeros are observed or expected.")
        if fit.response.max() < 3:
            raise NotApplicableError("With counts up to 2, the mean and variance fix the zeros.")

    def directions(self, fit: Fit) -> Moments:
        mean, ones = fit.mean, np.ones(len(fit.mean))
        weight, squares = fit.weigh(ones), fit.residual**2 / mean
        columns, ratio = (
            np.column_stack([ones, mean / mean.mean()]),
            np.full(len(mean), squares.mean()),
        )
        for _ in range(3):
            solver = columns * (weight / np.maximum(ratio, 1) ** 2)[:, None]
            solver = solver @ np.linalg.pinv(solver.T @ columns, 1e-10)
            line = squares @ solver
            ratio = np.maximum(columns @ line, _LEAST_RATIO)
        zero = _chance_of_zero(mean, ratio)
        by_ratio = weight * (_chance_of_zero(mean, ratio + 1e-6) - zero) / 1e-6
        through_squares = solver @ (by_ratio @ columns)
        growth = line[1] / mean.mean()
        by_mean = (
            weight * zero * special.xlogy(1, np.maximum(zero, 1e-300)) / mean + by_ratio * growth
        )
        by_mean -= through_squares * (ratio / mean + growth)
        linear = fit.solved_jacobian @ ((by_mean * fit.slope) @ fit.basis @ fit.inverse_information)
        excess = weight * ((fit.response == 0) - zero)
        rows = excess - through_squares * (squares - ratio) - linear * weight * fit.residual
        parts = fit.clusters.sum(rows)
        own = _variance(mean, ratio, zero, weight, through_squares / mean, linear * weight).sum()
        # The rows' own squares are too skewed to stand alone, but they allow for longer tails.
        variance = max(parts @ parts - rows @ rows, 0) + max(own, (own + rows @ rows) / 2)
        return self.moments(excess.sum(), variance, about=(zero, excess.sum()))

    def conclude(self, finding: Finding) -> ZerosResult:
        fit, (zero, excess) = finding.fit, finding.about
        z = float(np.sign(excess) * np.sqrt(finding.score.statistic))
        if special.ndtr(z) <= finding.alpha:
            # A few huge counts inflate the moments, and with them the zeros that are expected.
            other = _zeros_by_likelihood(fit)
            shortfall = fit.weigh((fit.response == 0) - other).sum()
            if shortfall > excess:
                z, zero = z * min(shortfall, 0) / excess, other
        tails = special.ndtr([-z, z]) / [_EXCESS_SHARE, 1 - _EXCESS_SHARE]
        score = Score(
            z,
            0,
            float(np.clip(tails.min(), finding.floor, 1)),
            "normal, with 80% of the level on an excess",
        )
        seen = fit.response == 0
        variable = Variable("fitted mean", fit.mean)
        codes = variable.cut(variable.finest_cuts(int(np.clip(len(zero) // 25, 3, 10))))
        shares = {"fitted mean": fit.mean, "observed": seen, "expected": zero}
        table = {
            name: np.bincount(codes, each) / np.bincount(codes) for name, each in shares.items()
        }
        words = worded(
            finding,
            score.pvalue,
            f"There are {seen.sum():,} zeros, where overdispersion explains {zero.sum():,.0f}",
            "Consider two models, for y > 0 and for the positive counts."
            if z > 0
            else "Check whether zeros could be recorded.",
            "The model for the mean stays valid. At stake is whether one mean describes the data, "
            "and simulation from the fit.",
        )
        counts = {"observed": int(seen.sum()), "expected": float(zero.sum())}
        return finding.result(
            ZerosResult, score=score, table=pd.DataFrame(table), **counts, **words
        )


def _zeros_by_likelihood(fit: Fit) -> Array:
    """The chance of a zero under the negative binomial that is likeliest at the fitted means."""

    def deviance(log_size: float) -> float:
        size = np.exp(log_size)
        return -fit.weigh(stats.nbinom.logpmf(fit.response, size, size / (size + fit.mean))).sum()

    found = optimize.minimize_scalar(deviance, bounds=(-6, 9), options={"xatol": 0.01})
    return _chance_of_zero(fit.mean, 1 + fit.mean / np.exp(found.x))


def _chance_of_zero(mean: Array, ratio: Array) -> Array:
    """Of a negative binomial with variance `ratio` times its mean. At 1 that is the Poisson."""
    return np.exp(-mean / special.exprel(np.log(ratio)))


def _variance(mean: Array, ratio: Array, zero: Array, a: Array, b: Array, c: Array) -> Array:
    """Of ``a I(y = 0) - b r^2 - c r`` under the negative binomial."""
    second = ratio * mean
    third, fourth = second * (2 * ratio - 1), second * (6 * ratio * (ratio - 1) + 1)
    own = a * a * zero * (1 - zero) + b * b * (fourth + 2 * second**2) + c * c * second
    return own + 2 * (b * c * third + a * zero * (c * mean - b * (mean * mean - second)))
