"""Does the variance follow the family's function of the mean?"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gof_gee._arrays import Array, skewness
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.doubts import about_fitted_values
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.inference.directions import Moments
from gof_gee.inference.follow_up import EVENTS_MAY_END_FOLLOW_UP, events_may_end_follow_up
from gof_gee.models.refit import Consequences, Refit
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STEP = 1e-6  # in standard deviations, for the derivative of the variance function
_ROBUST = "Rely on the robust standard errors."
_STAKE = (
    "The coefficients and their robust standard errors stay valid. At stake are precision, "
    "model-based standard errors and QIC."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class VarianceResult(CheckResult):
    """`power` estimates k in variance ~ mean ** k, and `dispersion` is the Pearson scale.

    `table` has the observed and the fitted variance in groups of rows.
    """

    power: float
    dispersion: float

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Power:", f"{self.power:.2f}"), ("Dispersion:", f"{self.dispersion:.4g}")]
        return [*own, *super()._facts()]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed variance against the fitted mean, beside the family's."""
        from gof_gee.display.checks import plot_beside

        title = self._titled("Variance")
        return plot_beside(self.table, "fitted", "Variance", title, ax, logarithmic=True)


class Variance(Assumption):
    """Check that the variance changes with the mean as the family says, up to a common scale.

    For successes out of trials that differ in number, it checks the change with the trials.

    Returns
    -------
    GofResult
        With `power` (k in variance ~ mean ** k), `dispersion`, `table`, `advice` and `plot()`.

    Notes
    -----
    This is Park's test in the form of Manning and Mullahy: do the squared Pearson residuals e^2
    change with x, the log of the fitted mean? With sampling weights w::

        c = (w / s) (x - mean of x, weighted by w / s)
        U = sum c e^2
        statistic = U^2 / Var(U)

    The reference is chi-square with 1 df. For counts under a family for counts, s is the relative
    standard deviation of e^2 under a negative binomial, and otherwise it is 1. For a binomial, x is
    ``log(mu (1 - mu))``, or the log of the trials if they differ. It is the mean itself if some
    mean is 0 or less or, for a Gaussian family, close to 0.

    ``Var(U)`` allows for the estimated coefficients. Squares are too skewed for each cluster's own
    to give their variance, so their moments are pooled, as in Koenker's test. The pooling of pairs
    within clusters is this package's own. `power` is the slope of a gamma regression of the
    squared residuals on the log of the mean.

    References
    ----------
    Park (1966). *Econometrica* 34, 888.

    Koenker (1981). *Journal of Econometrics* 17, 107-112.

    Manning and Mullahy (2001). *Journal of Health Economics* 20, 461-494.

    Examples
    --------
    >>> print(f"{counts.gof.variance().power:.1f}")
    2.3
    """

    name = "variance"
    null = "The variance is a constant times the family's variance function."
    question = "a wrong variance function"

    def check(self, fit: Fit) -> None:
        if fit.is_binary:
            raise NotApplicableError("The mean of a 0/1 or ordinal response fixes its variance.")
        if fit.estimated_weights is not None:
            raise NotApplicableError("The check does not allow for weights for dropout.")
        regressor = _regressor(fit)
        if np.ptp(regressor) <= 1e-9 * np.abs(regressor).max():  # equal but for rounding
            raise NotApplicableError(
                "All fitted values are equal, so every variance function fits."
            )

    def doubt(self, fit: Fit) -> str | None:
        return about_fitted_values(fit)

    def directions(self, fit: Fit) -> Moments:
        weight = np.ones(len(fit.mean)) if fit.kind.sampling is None else fit.kind.sampling
        residual = fit.pearson_residual
        regressor = _regressor(fit)  # x
        tails = _tails(fit)  # the root of s
        precision = weight / tails**2
        # The contrast sums to 0, so the scale drops out of U and estimating it costs nothing.
        contrast = precision * (regressor - np.average(regressor, weights=precision))
        total = contrast @ residual**2

        # To first order U is a sum of two terms for each row: one in its square, and one in its
        # residual, which moves the coefficients. The squares are divided by their tails, to make
        # them more alike before their moments are pooled.
        scale = np.average(residual**2, weights=weight)
        per_residual = _effect_through_coefficients(fit, contrast, scale)
        values = np.column_stack([(residual**2 - scale) / tails, residual])
        factors = np.column_stack([contrast * tails, per_residual * fit.response_sd])
        variance = _pooled_variance(fit.clusters, values, factors)
        return self.moments(total, variance, about=total > 0)

    def conclude(self, finding: Finding) -> VarianceResult:
        fit = finding.fit
        rises: bool = finding.about
        power = _power(fit)
        notes = _notes(fit, power)
        score = finding.score

        remedy = code = ""
        if events_may_end_follow_up(fit):
            remedy = f"{EVENTS_MAY_END_FOLLOW_UP}, which would cause this. {_ROBUST}"
        elif not _is_power_of_mean(fit, power):
            remedy = _ROBUST
        elif score.pvalue <= finding.alpha:
            remedy, code = self._better_family(fit, power, score.statistic)
        found = _found(fit, power, rises=rises)
        words = worded(finding, score.pvalue, found, remedy, _STAKE, code=code)
        return finding.result(
            VarianceResult,
            notes=notes,
            power=power,
            dispersion=fit.pearson_scale,
            table=_table(fit),
            **words,
        )

    def _better_family(self, fit: Fit, power: float, statistic: float) -> tuple[str, str]:
        """In words and as code: the nearest family under which the statistic at least halves."""
        for family in _nearest_families(fit, power):
            refit = Refit(family=family)
            refitted = refit.carried_out(fit)
            if refitted is None:
                continue
            moments = self.directions(refitted)
            new_statistic = moments.sums[0] ** 2 / moments.covariance[0, 0]
            if new_statistic < statistic / 2:
                name = type(family).__name__
                if isinstance(family, families.NegativeBinomial):
                    name += f" (alpha {family.alpha:g})"
                words = f"The {name} family, with the same link, would suit it better."
                is_for_counts = isinstance(family, families.Poisson | families.NegativeBinomial)
                if is_for_counts and not fit.kind.is_modelled_as_counts:
                    words += " Only its variance is meant: the response need not be a count."
                return words + Consequences.of(fit, refitted).warning, refit.code(fit)
        return "No usual family with this link does better: rely on the robust standard errors.", ""


# ---- The statistic


def _unequal_trials(fit: Fit) -> Array | None:
    """The numbers of trials, if they differ. The check is then along them, and not the mean."""
    trials = fit.kind.trials
    if trials is not None and np.ptp(trials) > 0:
        return trials
    return None


def _base(fit: Fit) -> Array | None:
    """What the power is a power of. None if some fitted means are 0 or less."""
    if fit.kind.law.form == "binomial":
        return fit.mean * (1 - fit.mean)
    return fit.mean if fit.mean.min() > 0 else None


def _regressor(fit: Fit) -> Array:
    """x, along which the squared residuals should not change."""
    trials = _unequal_trials(fit)
    if trials is not None:
        return np.log(np.maximum(trials, 1))
    base = _base(fit)
    if base is None:
        return fit.mean
    # A Gaussian mean can come close to 0, and the logarithms of a few rows would then dominate.
    if fit.kind.law.is_power(0) and base.min() < 0.02 * base.mean():
        return fit.mean
    return np.log(base)


def _tails(fit: Fit) -> Array | float:
    """The root of each square's relative spread: small counts have the longest tails.

    A square's variance, relative to its squared mean, is 2 plus the excess kurtosis of y. Allowing
    for all of that spread would cost power, and for none would inflate the level.
    """
    if not fit.kind.is_modelled_as_counts:
        return 1.0
    # That of a negative binomial with the fitted ratio of variance to mean, or else the Poisson's.
    ratio = np.maximum(fit.pearson_scale * fit.sd**2 / fit.mean, 1)
    excess_kurtosis = (6 * ratio * (ratio - 1) + 1) / (ratio * fit.mean)
    relative_spread = np.sqrt(2 + excess_kurtosis)  # s
    return np.sqrt(relative_spread)


def _effect_through_coefficients(fit: Fit, contrast: Array, scale: float) -> Array:
    """The derivative of U by each row's residual, by way of the estimated coefficients.

    The variance function v(mu) stands in the denominator of each square. So the square's expected
    derivative by its mean is ``-scale v'(mu) / v(mu)``.
    """
    step = _STEP * fit.sd
    relative_change = fit.family.variance(fit.mean + step) / fit.sd**2 - 1  # of v, over the step
    by_predictor = -scale * (contrast * relative_change / step * fit.slope)
    by_coefficients = by_predictor @ fit.basis
    # To first order the residuals move the coefficients by B^-1 D' V^-1 W r.
    return fit.weigh(fit.solved_jacobian @ (by_coefficients @ fit.inverse_information))


def _pooled_variance(clusters: Clusters, values: Array, factors: Array) -> float:
    """The variance of the sum of `factors` times `values`, whose columns have mean 0.

    All rows are taken to share their moments, and so are all pairs of rows in a cluster. For the
    rows v of `values` and f of `factors`, and the pairs s, t of different rows in a cluster::

        variance = sum_t f_t' mean(v_t v_t') f_t + sum_(s, t) f_s' mean(v_s v_t') f_t
    """
    value_squares = values.T @ values
    factor_squares = factors.T @ factors
    of_rows = (value_squares * factor_squares).sum() / len(values)

    # The square of a cluster's sum, less its rows' squares, has each pair in both orders.
    value_sums = clusters.sum(values)
    factor_sums = clusters.sum(factors)
    n_pairs = max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    pair_moments = (value_sums.T @ value_sums - value_squares) / n_pairs
    factor_pairs = factor_sums.T @ factor_sums - factor_squares
    of_pairs = (pair_moments * factor_pairs).sum()
    # The pairs' part can be negative, and by chance could take the whole to 0 or below.
    return float(max(of_rows + of_pairs, of_rows / 50))


# ---- The power


def _power(fit: Fit) -> float:
    """k in ``variance ~ base^k``. NaN if the base is not positive, or does not vary."""
    base = _base(fit)
    if base is None or np.ptp(base) <= 1e-9 * base.max():
        return math.nan
    # These are r^2 times any trials or inverse variances, which are no part of the power.
    squares = (fit.pearson_residual * fit.sd) ** 2
    return _gamma_slope(squares, np.log(base), np.log(fit.sd**2), fit.kind.sampling)


def _gamma_slope(response: Array, x: Array, start: Array, weight: Array | None) -> float:
    """The slope of a gamma regression with the log link. `start` is roughly the log of the mean.

    With x centred the intercept drops out, and the slope b solves ``sum w y exp(-b x) x = 0``. So
    the mean of x is 0 under the tilted weights ``w y exp(-b x)``. That mean's derivative by b is
    minus the variance of x under the same weights, which gives Newton's step.
    """
    if weight is None:
        weight = np.ones(len(x))
    x = x - np.average(x, weights=weight)
    sd = x.std()
    slope = (weight * x) @ start / ((weight * x) @ x)  # by least squares
    for _ in range(50):
        tilted = weight * response * np.exp(-slope * x)
        tilted_mean = tilted @ x / tilted.sum()
        tilted_variance = tilted @ (x * x) / tilted.sum() - tilted_mean**2
        # The step is per SD of x, so that its limit and the tolerance are free of units.
        step = tilted_mean / max(tilted_variance, 1e-300) * sd
        slope += np.clip(step, -1, 1) / sd
        if abs(step) < 1e-5:
            break
    return float(slope)


# ---- The remedy


def _is_power_of_mean(fit: Fit, power: float) -> bool:
    """Whether the finding is a power of the mean, which another family could match."""
    if _unequal_trials(fit) is not None or fit.kind.law.form == "binomial":
        return False
    return not math.isnan(power)


def _nearest_families(fit: Fit, power: float) -> Iterator[Any]:
    """Of the two whose power is nearest, those that are new and that allow the fit's link."""
    by_power = _families_by_power(fit)
    nearest_first = sorted(by_power, key=lambda own: abs(own - power))
    for own_power in nearest_first[:2]:
        with suppress(ValueError):  # statsmodels refuses the link
            family = by_power[own_power](fit.family.link)
            if VarianceLaw.of(family) != fit.kind.law:
                yield family


def _families_by_power(fit: Fit) -> dict[float, Any]:
    """The families that suit the response, by the power of the mean in their variance."""
    lowest = fit.response.min()
    # Whole numbers far from 0, such as wages, are no counts unless the user's family says so.
    if fit.kind.name == "count" and (lowest == 0 or not fit.kind.law.is_power(0)):
        negative_binomial = partial(families.NegativeBinomial, alpha=_alpha(fit))
        # Its variance, mu + alpha mu^2, lies between the powers 1 and 2.
        return {0: families.Gaussian, 1: families.Poisson, 1.7: negative_binomial}
    by_power: dict[float, Any] = {0: families.Gaussian}
    if lowest >= 0 and fit.mean.min() > 0:
        by_power |= {1: families.Poisson, 2: families.Gamma, 3: families.InverseGaussian}
    return by_power


def _alpha(fit: Fit) -> float:
    """The negative binomial's, by moments: ``sum(r^2 - mu) / sum(mu^2)``, and at least 0.01."""
    beyond_poisson = (fit.residual**2 - fit.mean).sum()
    squared_means = (np.maximum(fit.mean, 0) ** 2).sum()
    alpha = max(beyond_poisson / squared_means, 0.01)
    return float(
        f"{alpha:.2g}"
    )  # rounded, so that the fit that is tried is the one that is printed


# ---- Words and the table


def _notes(fit: Fit, power: float) -> list[str]:
    notes = []
    if math.isnan(power):
        notes.append(f"{_why_no_power(fit)}, so the power is not defined (NaN).")
    if fit.kind.law.is_power(0):  # any other family expects skewed residuals
        skew = skewness(fit.pearson_residual)
        if abs(skew) > 2:
            notes.append(
                f"The residuals are very skewed ({skew:.1f}), so a few rows carry much weight."
            )
    return notes


def _why_no_power(fit: Fit) -> str:
    if _base(fit) is None:
        return "Some fitted means are 0 or less"
    if np.ptp(fit.mean) <= 1e-6 * fit.mean.max():
        return "All fitted means are equal"
    return "All fitted means have the same variance"  # as risks of p and 1 - p do


def _found(fit: Fit, power: float, *, rises: bool) -> str:
    """In words, how the variance departs from the family's."""
    if _unequal_trials(fit) is not None:
        return f"Rows with more trials vary {'more' if rises else 'less'} than the binomial allows"
    if fit.kind.law.form == "binomial":
        return "The variance does not follow mu (1 - mu)"
    changes = "rises" if rises else "falls"
    if math.isnan(power):
        return f"The variance {changes} with the mean"
    if abs(power) > 4:  # over so narrow a range of means, the power says little
        return f"The variance {changes} steeply with the mean"
    return f"The variance goes as the mean to the power {power:.1f}"


def _table(fit: Fit) -> pd.DataFrame:
    """The observed and the fitted variance, in up to 10 groups by the trials or the mean."""
    trials = _unequal_trials(fit)
    if trials is None:
        name = "fitted mean"
        along = fit.mean
    else:
        name = "trials"
        along = trials
    variable = Variable(name, along)
    most_groups = int(np.clip(len(along) // 25, 3, 10))  # 25 rows for each, if possible
    groups = variable.cut(variable.finest_cuts(most_groups))
    weight = fit.kind.sampling
    sizes = np.bincount(groups, weight)

    def group_mean(values: Array) -> Array:
        weighted = values if weight is None else weight * values
        return np.bincount(groups, weighted) / sizes

    fitted = group_mean(fit.response_sd**2) * fit.pearson_scale
    # By way of the Pearson residuals, so that a group's largest variances do not dominate it.
    observed = fitted * group_mean(fit.pearson_residual**2) / fit.pearson_scale
    return pd.DataFrame({name: group_mean(along), "observed": observed, "fitted": fitted})
