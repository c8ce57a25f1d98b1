"""The arithmetic of multiple imputation. The first axis of each array is the m copies.

References
----------
Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.
Barnard and Rubin (1999). *Biometrika* 86, 948-955.
Li, Raghunathan and Rubin (1991). *Journal of the American Statistical Association* 86, 1065-1073.
Li, Meng, Raghunathan and Rubin (1991). *Statistica Sinica* 1, 65-92.
Reiter (2007). *Biometrika* 94, 502-508.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from gof_gee._arrays import Array
from gof_gee.inference.reference import whitener
from gof_gee.inference.sandwich import Uncertainty

_NORMAL_DF = 1e8  # beyond this, F is chi-square


@dataclass(frozen=True)
class Combined:
    estimate: Array
    spread: Uncertainty
    fmi: Array  # the fraction of missing information


def rubin(estimates: Array, se: Array, complete_df: Array | float) -> Combined:
    """Rubin's rules. With U the mean of the variances, and B the variance of the estimates::

        T = U + (1 + 1/m) B
        lambda = (1 + 1/m) B / T
        1 / df = lambda^2 / (m - 1) + 1 / observed df
        fmi = lambda + (1 - lambda) 2 / (df + 3)

    The estimate is their mean, and its variance T. What is NaN in one copy is NaN here.
    """
    m = len(estimates)
    within = (se**2).mean(axis=0)
    # What a model or a constraint fixes differs between copies by rounding alone.
    between = np.where(within == 0, 0.0, (1 + 1 / m) * estimates.var(axis=0, ddof=1))
    total = within + between
    share = between / np.where(total == 0, 1, total)
    df = 1 / (share**2 / (m - 1) + 1 / _observed_df(complete_df, share))
    fmi = np.where(total == 0, np.nan, share + (1 - share) * 2 / (df + 3))
    return Combined(estimates.mean(axis=0), Uncertainty(np.sqrt(total), df, np.zeros(0)), fmi)


def missing_share(fmi: Any, df: Any) -> Array:
    """lambda again. Unlike fmi it is 0 if the copies agree, however few the df are."""
    floor = 2 / (np.asarray(df) + 3)
    return (np.asarray(fmi) - floor) / (1 - floor)


def _observed_df(complete_df: Array | float, share: Array | float) -> Array:
    """Barnard and Rubin's ``(1 - lambda) v (v + 1) / (v + 3)``, for v df in the complete data."""
    return np.asarray((1 - share) * complete_df * (1 - 2 / (complete_df + 3)))


@dataclass(frozen=True)
class FTest:
    """`statistic` is referred to ``F(df, df_denominator)``."""

    statistic: float
    df: int
    df_denominator: float
    increase: float  # r, the relative increase in variance that is due to the missing values
    method: str

    @property
    def pvalue(self) -> float:
        if self.df_denominator > _NORMAL_DF:
            return float(special.chdtrc(self.df, self.df * self.statistic))
        return float(special.fdtrc(self.df, self.df_denominator, self.statistic))

    def as_hotellings(self, eta: float) -> FTest:
        """Scaled by ``(eta - k + 1) / eta``, for a covariance that has `eta` df."""
        return replace(self, statistic=self.statistic * (1 - (self.df - 1) / eta))

    @property
    def fmi(self) -> float:
        return self.increase / (1 + self.increase)


def d1(
    estimates: Array, covariances: Array, complete_df: float = np.inf, rank: int | None = None
) -> FTest | None:
    """The test that k estimates are all 0. With q their mean, and U and B as in `rubin`::

        r = (1 + 1/m) tr(B U^-1) / k
        D1 = q' U^-1 q / (k (1 + r))

    k is the rank of U, or `rank` if that is less. None if it is 0.
    """
    m = len(estimates)
    standardized = estimates @ whitener(covariances.mean(axis=0), rank)  # so that U is I
    k = standardized.shape[1]
    if k == 0:
        return None
    increase = float((1 + 1 / m) * standardized.var(axis=0, ddof=1).mean())
    statistic = float((standardized.mean(axis=0) ** 2).mean() / (1 + increase))
    return FTest(statistic, k, _d1_df(k, m, increase, complete_df), increase, "D1")


def _d1_df(k: int, m: int, increase: float, complete_df: float) -> float:
    """Reiter's df where his formula exists. Else the large-sample df, shrunk as in `rubin`."""
    t = k * (m - 1)
    r = np.float64(increase)
    # One estimate has Rubin's own df, so that its test agrees with its interval.
    is_usual = k > 1 and t > 4
    large_sample = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if is_usual:
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    if np.isinf(complete_df):
        return float(large_sample)

    shrunk = float(1 / (1 / large_sample + 1 / _observed_df(complete_df, r / (1 + r))))
    if not is_usual:
        return shrunk
    a = r * t / (t - 2)
    c1 = _observed_df(complete_df, 0) - 2 * (1 + a)
    c2 = _observed_df(complete_df, 0) - 4 * (1 + a)
    if c2 <= 0:
        return shrunk
    terms = [
        c1 / ((1 + a) ** 2 * c2),
        8 * c1 / ((1 + a) * c2**2),
        4 / ((1 + a) * c2),
        4 / (c2 * c1),
        16 * c1 / c2**3,
        8 / c2**2,
    ]
    return float(4 + 1 / (1 / c2 + a**2 * sum(terms) / (t - 4)))


def d2(statistics: Array, k: int) -> FTest:
    """The test from each copy's chi-square w on k df::

    r = (1 + 1/m) var(sqrt(w))
    D2 = (mean(w) / k - r (m + 1) / (m - 1)) / (1 + r)
    df = k^(-3/m) (m - 1) (1 + 1/r)^2
    """
    m = len(statistics)
    r = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    statistic = (statistics.mean() / k - r * (m + 1) / (m - 1)) / (1 + r)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
    return FTest(max(float(statistic), 0.0), k, float(df), float(r), "D2")
