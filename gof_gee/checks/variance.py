"""Does the variance follow the family's function of the mean? (Park's test, after Manning and
Mullahy 2001.)

Squared residuals are far too skewed for each cluster's own to give their variance. As in Koenker's
test, their moments are pooled over the clusters instead.
"""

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
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.inference.directions import Moments
from gof_gee.models.refit import Consequences, Refit
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
        along = _along(fit)[1]
        if np.ptp(along) <= 1e-9 * np.abs(along).max():
            raise NotApplicableError(
                "All fitted values are equal, so every variance function fits."
            )

    def directions(self, fit: Fit) -> Moments:
        weight = np.ones(len(fit.mean)) if fit.kind.sampling is None else fit.kind.sampling
        along, residual = _along(fit)[1], fit.pearson_residual
        tails = _tails(fit)
        contrast = weight / tails**2 * (along - np.average(along, weights=weight / tails**2))
        scale = np.average(residual**2, weights=weight)
        # The estimated means stand in the denominators of the squares.
        nearby = fit.family.variance(fit.mean + 1e-6 * fit.sd) / fit.sd**2
        derivative = -scale * (contrast * (nearby - 1) / (1e-6 * fit.sd) * fit.slope) @ fit.basis
        linear = fit.weigh(fit.solved_jacobian @ (derivative @ fit.inverse_information))
        variance = _pooled_variance(
            fit.clusters,
            np.column_stack([(residual**2 - scale) / tails, residual]),
            np.column_stack([contrast * tails, linear * fit.response_sd]),
        )
        total = contrast @ residual**2
        return self.moments(total, variance, about=total > 0)

    def conclude(self, finding: Finding) -> VarianceResult:
        fit, notes = finding.fit, []
        power = _power(fit)
        if math.isnan(power):
            notes.append("Some fitted means are 0 or less, so the power is not defined (NaN).")
        if fit.kind.law.is_power(0) and abs(skew := skewness(fit.pearson_residual)) > 2:
            notes.append(
                f"The residuals are very skewed ({skew:.1f}), so a few rows carry much weight."
            )
        pvalue, (found, remedy), code = (
            finding.score.pvalue,
            _words(fit, power, rises=finding.about),
            "",
        )
        if pvalue <= finding.alpha and not remedy:
            remedy, code = self._better_family(fit, power, finding.score.statistic)
        words = worded(finding, pvalue, found, remedy, _STAKE, code=code)
        numbers = {"power": power, "dispersion": fit.pearson_scale, "table": _table(fit)}
        return finding.result(VarianceResult, notes=notes, **numbers, **words)

    def _better_family(self, fit: Fit, power: float, statistic: float) -> tuple[str, str]:
        """In words and as code: the nearest family under which the fault at least halves."""
        for family in _families(fit, power):
            refit = Refit(family=family)
            if (tried := refit.carried_out(fit)) is None:
                continue
            left = self.directions(tried)
            if left.sums[0] ** 2 / left.covariance[0, 0] < statistic / 2:
                name = type(family).__name__
                name += f" (alpha {family.alpha:g})" if hasattr(family, "alpha") else ""
                words = f"The {name} family, with the same link, would suit it better."
                return words + Consequences.of(fit, tried).warning, refit.code(fit)
        return "No usual family with this link does better: rely on the robust standard errors.", ""


def _families(fit: Fit, power: float) -> Iterator[Any]:
    """Those that statsmodels allows with the fit's link, by how near their power is."""
    link, lowest = fit.family.link, fit.response.min()
    kinds: dict[float, Any] = {0: families.Gaussian}
    if lowest >= 0 and fit.mean.min() > 0:
        kinds |= {1: families.Poisson, 2: families.Gamma, 3: families.InverseGaussian}
    # Whole numbers far from 0, such as wages, are no counts unless the user's family says so.
    if fit.kind.name == "count" and (lowest == 0 or not fit.kind.law.is_power(0)):
        excess = np.maximum(fit.mean, 0) ** 2
        alpha = float(f"{max((fit.residual**2 - fit.mean).sum() / excess.sum(), 0.01):.2g}")
        kinds = {
            0: families.Gaussian,
            1: families.Poisson,
            1.7: partial(families.NegativeBinomial, alpha=alpha),
        }
    for each in sorted(kinds, key=lambda own: abs(own - power))[:2]:
        with suppress(ValueError):  # statsmodels refuses the link
            family = kinds[each](link)
            if VarianceLaw.of(family) != fit.kind.law:
                yield family


def _tails(fit: Fit) -> Array | float:
    """The root of each square's relative spread: small counts have the longest tails.

    Allowing for all of that spread would cost power, and for none would inflate the level.
    """
    if fit.kind.name != "count" or fit.kind.law.is_power(0):
        return 1.0
    ratio = np.maximum(fit.pearson_scale * fit.sd**2 / fit.mean, 1)
    return np.sqrt(np.sqrt(2 + (6 * ratio * (ratio - 1) + 1) / (ratio * fit.mean)))


def _base(fit: Fit) -> Array | None:
    """What the power is a power of."""
    if fit.kind.law.form == "binomial":
        return fit.mean * (1 - fit.mean)
    return fit.mean if fit.mean.min() > 0 else None


def _along(fit: Fit) -> tuple[str, Array]:
    trials, base = fit.kind.trials, _base(fit)
    if trials is not None and np.ptp(trials) > 0:
        return "trials", np.log(np.maximum(trials, 1))
    if base is None or (fit.kind.law.is_power(0) and base.min() < 0.02 * base.mean()):
        return "fitted mean", fit.mean
    return "fitted mean", np.log(base)


def _power(fit: Fit) -> float:
    base = _base(fit)
    if base is None or np.ptp(base) <= 1e-9 * base.max():
        return math.nan
    squares = (fit.pearson_residual * fit.sd) ** 2
    return float(_log_linear(squares, np.log(base), np.log(fit.sd**2), fit.kind.sampling))


def _words(fit: Fit, power: float, *, rises: bool) -> tuple[str, str]:
    """The finding, and the remedy if it is not to try another family."""
    law = fit.kind.law
    if _along(fit)[0] == "trials":
        found = f"Rows with more trials vary {'more' if rises else 'less'} than the binomial allows"
        return found, _ROBUST
    if law.form == "binomial":
        return "The variance does not follow mu (1 - mu)", _ROBUST
    if math.isnan(power):
        found = f"The variance {'rises' if rises else 'falls'} with the mean"
        return found, _ROBUST
    found = f"The variance goes as the mean to the power {power:.1f}"
    if abs(power) > 4:  # over so narrow a range of means, the power says little
        found = f"The variance {'rises' if rises else 'falls'} steeply with the mean"
    return found, ""


def _table(fit: Fit) -> pd.DataFrame:
    name = _along(fit)[0]
    values = fit.kind.trials if name == "trials" and fit.kind.trials is not None else fit.mean
    variable = Variable(name, values)
    codes = variable.cut(variable.finest_cuts(int(np.clip(len(values) // 25, 3, 10))))
    weight = fit.kind.sampling

    def mean(each: Array) -> Array:
        return np.bincount(codes, each if weight is None else weight * each) / np.bincount(
            codes, weight
        )

    fitted = mean(fit.response_sd**2) * fit.pearson_scale
    observed = fitted * mean(fit.pearson_residual**2) / fit.pearson_scale
    return pd.DataFrame({name: mean(values), "observed": observed, "fitted": fitted})


def _pooled_variance(clusters: Clusters, values: Array, factors: Array) -> float:
    """The variance of the sum of `factors` times `values`, whose columns have mean 0.

    All rows are taken to share their moments, and so are all pairs of rows in a cluster.
    """
    sums, summed_factors = clusters.sum(values), clusters.sum(factors)
    pairs = max((clusters.sizes * (clusters.sizes - 1.0)).sum(), 1)
    own, own_factors = values.T @ values, factors.T @ factors
    shared = (sums.T @ sums - own) / pairs
    alone = (own * own_factors).sum() / len(values)
    return float(
        max(alone + (shared * (summed_factors.T @ summed_factors - own_factors)).sum(), alone / 50)
    )


def _log_linear(values: Array, x: Array, start: Array, weight: Array | None) -> float:
    """The slope of a gamma regression with the log link. `start` is roughly the log of the mean."""
    weight = np.ones(len(x)) if weight is None else weight
    x = x - np.average(x, weights=weight)
    slope = (weight * x) @ start / ((weight * x) @ x)
    for _ in range(50):  # Newton's method, with the intercept profiled out
        tilted = weight * values * np.exp(-slope * x)
        centre = tilted @ x / tilted.sum()
        step = centre / max(tilted @ (x * x) / tilted.sum() - centre**2, 1e-300) * x.std()
        slope += np.clip(step, -1, 1) / x.std()
        if abs(step) < 1e-5:
            break
    return float(slope)
