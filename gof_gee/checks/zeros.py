"""Are there more zeros than overdispersion explains?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.doubts import about_fitted_values
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Score
from gof_gee.inference.directions import Moments
from gof_gee.inference.follow_up import EVENTS_MAY_END_FOLLOW_UP, events_may_end_follow_up
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST = 5
_LEAST_RATIO = 0.3  # of the variance to the mean
# Most of the level goes to an excess. Other mixtures than the gamma have a few zeros less.
_EXCESS_SHARE = 0.8
_STEP = 1e-6  # in the ratio of the variance to the mean, for a numerical derivative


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

    Notes
    -----
    The expected zeros are those of a negative binomial with variance ``mu (a + b mu)``, which
    covers the Poisson and both usual kinds of overdispersion. a and b come from a regression of
    ``r^2 / mu`` on the fitted mean mu: three rounds of least squares, from a constant ratio, with
    weights ``w / max(ratio, 1)^2``. A ratio below 1 stands for underdispersion, and gives fewer
    zeros than the Poisson. With residuals r and weights w::

        ratio = max(a + b mu, 0.3)
        P(y = 0) = ratio^(-mu / (ratio - 1))
        U = sum w (I(y = 0) - P(y = 0))
        z = U / sqrt(Var(U))
        p = min(P(Z > z) / 0.8, P(Z < z) / 0.2),    Z standard normal

    So 80% of the level goes to an excess of zeros. ``Var(U)`` allows for the clusters, and for the
    estimation of a, b and the coefficients. A clear shortfall of zeros counts only as far as it
    remains under a negative binomial fitted by likelihood. The check is this package's own. It
    builds on van den Broek's comparison of observed and expected zeros in a Poisson model.

    References
    ----------
    van den Broek (1995). *Biometrics* 51, 738-743.

    Examples
    --------
    >>> int(counts.gof.zeros().observed)
    23
    """

    name = "zeros"
    null = "The zeros are as many as counts with these means and this overdispersion would have."
    question = "too many or too few zeros"

    def is_relevant(self, fit: Fit) -> bool:
        return fit.kind.is_modelled_as_counts and super().is_relevant(fit)

    def check(self, fit: Fit) -> None:
        if fit.kind.name != "count" or fit.kind.law.is_power(0) or fit.mean.min() <= 0:
            raise NotApplicableError("The check needs counts, and a family for counts.")
        if fit.estimated_weights is not None:
            raise NotApplicableError("The check does not allow for weights for dropout.")
        if fit.kind.inverse_variances is not None:
            raise NotApplicableError("Counts with inverse-variance weights have no expected zeros.")
        n_observed = (fit.response == 0).sum()
        n_if_poisson = np.exp(-fit.mean).sum()
        if max(n_observed, n_if_poisson) < _FEWEST:
            raise NotApplicableError(f"Fewer than {_FEWEST} zeros are observed or expected.")
        if fit.response.max() < 3:
            raise NotApplicableError("With counts up to 2, the mean and variance fix the zeros.")

    def doubt(self, fit: Fit) -> str | None:
        return about_fitted_values(fit)

    def directions(self, fit: Fit) -> Moments:
        weight = fit.weigh(np.ones(len(fit.mean)))
        line = _dispersion_line(fit, weight)
        chance = _chance_of_zero(fit.mean, line.ratio)
        excess = weight * ((fit.response == 0) - chance)

        # The expected zeros are estimated, so each row also acts on U through its square, which
        # moves a and b, and through its residual, which moves the coefficients.
        per_square, per_residual = _effects_on_expected(fit, weight, line, chance)
        contributions = (
            excess - per_square * (line.squares - line.ratio) - per_residual * weight * fit.residual
        )

        # The variance is that of each row, plus the covariances of the rows in a cluster.
        by_cluster = fit.clusters.sum(contributions)
        empirical = contributions @ contributions
        of_pairs = max(by_cluster @ by_cluster - empirical, 0)
        model_based = _negative_binomial_variance(
            fit.mean, line.ratio, chance, weight, per_square / fit.mean, per_residual * weight
        ).sum()
        # The rows' own squares are too skewed to stand alone, but they allow for longer tails.
        of_rows = max(model_based, (model_based + empirical) / 2)
        total = excess.sum()
        return self.moments(total, of_pairs + of_rows, about=(chance, total))

    def conclude(self, finding: Finding) -> ZerosResult:
        fit = finding.fit
        is_zero = fit.response == 0
        chance, excess = finding.about
        z = float(np.sign(excess) * np.sqrt(finding.score.statistic))
        if special.ndtr(z) <= finding.alpha:
            # A few huge counts inflate the moments, and with them the zeros that are expected.
            # If the likelihood expects fewer, z shrinks with the shortfall, but never past 0.
            chance_by_likelihood = _zeros_by_likelihood(fit)
            excess_by_likelihood = fit.weigh(is_zero - chance_by_likelihood).sum()
            if excess_by_likelihood > excess:
                z = z * min(excess_by_likelihood, 0) / excess
                chance = chance_by_likelihood

        too_many = special.ndtr(-z) / _EXCESS_SHARE
        too_few = special.ndtr(z) / (1 - _EXCESS_SHARE)
        pvalue = float(np.clip(min(too_many, too_few), finding.floor, 1))
        score = Score(z, 0, pvalue, "normal, with 80% of the level on an excess")

        observed = int(is_zero.sum())
        expected = float(chance.sum())
        if events_may_end_follow_up(fit):
            remedy = f"{EVENTS_MAY_END_FOLLOW_UP}, which would cause this."
        elif z > 0:
            remedy = "Consider two models, for y > 0 and for the positive counts."
        else:
            remedy = "Check whether zeros could be recorded."
        words = worded(
            finding,
            pvalue,
            f"There are {observed:,} zeros, where overdispersion explains {expected:,.0f}",
            remedy,
            "The model for the mean stays valid. At stake is whether one mean describes the data, "
            "and simulation from the fit.",
        )
        table = _shares_by_mean(fit, is_zero, chance)
        return finding.result(
            ZerosResult, score=score, table=table, observed=observed, expected=expected, **words
        )


@dataclass(frozen=True)
class _DispersionLine:
    """The regression ``r^2 / mu ~ a + b mu``. Each array has a row for each of the fit's."""

    squares: Array  # r^2 / mu
    ratio: Array  # the fitted ratio of the variance to the mean
    slope: float  # b
    design: Array  # 2 columns
    influence: Array  # 2 columns: the line's coefficients are ``squares @ influence``


def _dispersion_line(fit: Fit, weight: Array) -> _DispersionLine:
    """By three rounds of reweighted least squares, from a constant ratio."""
    mean = fit.mean
    squares = fit.residual**2 / mean
    # Dividing by the average mean gives both columns the same size.
    design = np.column_stack([np.ones(len(mean)), mean / mean.mean()])
    ratio = np.full(len(mean), squares.mean())
    for _ in range(3):
        # The variance of a square grows about as the square of its expectation.
        precision = weight / np.maximum(ratio, 1) ** 2
        weighted = design * precision[:, None]
        # If all means are equal the two columns coincide, which the pseudo-inverse allows.
        influence = weighted @ np.linalg.pinv(weighted.T @ design, 1e-10)
        coefficients = squares @ influence
        ratio = np.maximum(design @ coefficients, _LEAST_RATIO)
    slope = coefficients[1] / mean.mean()
    return _DispersionLine(squares, ratio, slope, design, influence)


def _effects_on_expected(
    fit: Fit, weight: Array, line: _DispersionLine, chance: Array
) -> tuple[Array, Array]:
    """The derivatives of ``sum w P(y = 0)`` by each row's ``r^2 / mu``, and by its ``w r``."""
    mean = fit.mean
    by_ratio = weight * (_chance_of_zero(mean, line.ratio + _STEP) - chance) / _STEP
    per_square = line.influence @ (by_ratio @ line.design)

    # A row's mean acts in three ways. At a fixed ratio, log P(y = 0) is proportional to it.
    log_chance = special.xlogy(1, np.maximum(chance, 1e-300))
    by_mean = weight * chance * log_chance / mean
    # It moves the row's ratio along the line.
    by_mean += by_ratio * line.slope
    # And it moves the line, as r^2 / mu - (a + b mu) has the expected derivative -(ratio / mu + b).
    by_mean -= per_square * (line.ratio / mean + line.slope)

    # To first order the residuals move the coefficients by B^-1 D' V^-1 W r.
    by_coefficients = (by_mean * fit.slope) @ fit.basis
    per_residual = fit.solved_jacobian @ (by_coefficients @ fit.inverse_information)
    return per_square, per_residual


def _shares_by_mean(fit: Fit, is_zero: Array, chance: Array) -> pd.DataFrame:
    """The observed and the expected share of zeros, in up to 10 groups of fitted means."""
    fitted = Variable("fitted mean", fit.mean)
    most_groups = int(np.clip(len(chance) // 25, 3, 10))  # 25 rows for each, if possible
    groups = fitted.cut(fitted.finest_cuts(most_groups))
    sizes = np.bincount(groups)
    columns = {"fitted mean": fit.mean, "observed": is_zero, "expected": chance}
    return pd.DataFrame({name: np.bincount(groups, each) / sizes for name, each in columns.items()})


def _zeros_by_likelihood(fit: Fit) -> Array:
    """The chance of a zero under the negative binomial that is likeliest at the fitted means.

    Its variance is ``mu (1 + mu / size)``.
    """

    def minus_log_likelihood(log_size: float) -> float:
        size = np.exp(log_size)
        log_chances = stats.nbinom.logpmf(fit.response, size, size / (size + fit.mean))
        return -fit.weigh(log_chances).sum()

    # The sizes run from 0.002, an extreme overdispersion, to 8,000, which is next to the Poisson.
    best = optimize.minimize_scalar(minus_log_likelihood, bounds=(-6, 9), options={"xatol": 0.01})
    size = np.exp(best.x)
    return _chance_of_zero(fit.mean, 1 + fit.mean / size)


def _chance_of_zero(mean: Array, ratio: Array) -> Array:
    """``ratio^(-mean / (ratio - 1))``: a negative binomial's, with variance ``ratio * mean``."""
    # exprel(log ratio) is (ratio - 1) / log(ratio). It is 1 at a ratio of 1, which is the Poisson.
    return np.exp(-mean / special.exprel(np.log(ratio)))


def _negative_binomial_variance(
    mean: Array, ratio: Array, chance: Array, on_zero: Array, on_square: Array, on_residual: Array
) -> Array:
    """Of ``on_zero I(y = 0) - on_square r^2 - on_residual r``, where `chance` is P(y = 0)."""
    # The second, third and fourth cumulants of y.
    second = ratio * mean
    third = second * (2 * ratio - 1)
    fourth = second * (6 * ratio * (ratio - 1) + 1)

    of_zero = on_zero * on_zero * chance * (1 - chance)
    of_square = on_square * on_square * (fourth + 2 * second**2)
    of_residual = on_residual * on_residual * second

    square_with_residual = on_square * on_residual * third
    # A zero has r = -mu. So Cov(I, r) = -P mu, and Cov(I, r^2) = P (mu^2 - Var y).
    zero_with_both = on_zero * chance * (on_residual * mean - on_square * (mean * mean - second))
    return of_zero + of_square + of_residual + 2 * (square_with_residual + zero_with_both)
