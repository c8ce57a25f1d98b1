"""From sums and their covariance to statistics and p-values.

An array of *draws* has the observed statistic in its first row, and that of a sign flip in each of
the others. Large values speak against the model.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import special

from gof_gee._arrays import Array, inverse_root

_TIE = 1e-9  # draws this close, relatively, count as equal


def whitener(covariance: Array, df: int | None = None) -> Array:
    """T such that ``sums @ T`` are uncorrelated with variance 1, in at most `df` columns.

    The `squared_length` of ``sums @ T`` is then the quadratic form ``sums' covariance^- sums``.
    """
    # The rank is found on the correlations, so that the units of the sums do not matter.
    variances = np.diag(covariance)
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))  # inf drops a sum with no variance
    correlation = covariance / sd / sd[:, None]
    root = inverse_root(correlation, 1e-10) / sd[:, None]
    if df is None:
        return root
    # The smallest eigenvalues come first. Any beyond the df are rounding error.
    surplus = max(root.shape[1] - df, 0)
    return root[:, surplus:]


def squared_length(sums: Array) -> Array:
    """The sum of squares along the last axis."""
    return np.einsum("...k,...k->...", sums, sums)


def normal_scores(statistics: Array, df: Array) -> Array:
    """Put chi-square statistics Q of different df on one scale, about that of a standard normal.

    ``z = ((Q / df)^(1/3) - 1 + v) / sqrt(v)``, where ``v = 2 / (9 df)``.

    References
    ----------
    Wilson and Hilferty (1931). *Proceedings of the National Academy of Sciences* 17, 684-688.
    """
    variance = 2 / (9 * df)
    return (np.cbrt(statistics / df) - 1 + variance) / np.sqrt(variance)


def _lowered(values: Array) -> Array:
    """What a draw must reach to count as at least `values`. Rounding must not break a tie."""
    return values - _TIE * np.abs(values)


def flip_pvalue(draws: Array) -> Array:
    """The share of draws, the observed one (first) included, that reach the observed one.

    For an observed T and m flips T*, ``p = (1 + #{T* >= T}) / (1 + m)``.
    """
    return (draws >= _lowered(draws[0])).mean(axis=0)


@dataclass(frozen=True)
class Searched:
    """Each column's observed score and p-values, and each draw's largest score."""

    observed: Array
    pvalues: Array
    adjusted: Array
    best: Array


def searched(batches: Iterable[Array]) -> Searched:
    """Step-down max-T for columns on a common scale. The first row is the observed one.

    Number the columns so that the observed scores rise, ``T_1 <= ... <= T_k``. With shares taken
    over all draws T*::

        p_j        = share(T*_j >= T_j)
        adjusted_j = the largest, over l >= j, of share(max(T*_1, ..., T*_l) >= T_l)

    Only one batch of draws is held at a time.

    References
    ----------
    Westfall and Young (1993). *Resampling-Based Multiple Testing*. Wiley.
    """
    remaining = iter(batches)
    first = next(remaining)
    observed = first[0]
    order = np.argsort(observed, kind="stable")
    thresholds = _lowered(observed[order])

    own_counts = np.zeros(len(order))
    joint_counts = np.zeros(len(order))
    best_by_batch = []
    for batch in chain([first], remaining):
        ordered = batch[:, order]  # a copy, which may be overwritten
        own_counts += (ordered >= thresholds).sum(axis=0)
        running_max = np.maximum.accumulate(ordered, axis=1, out=ordered)
        joint_counts += (running_max >= thresholds).sum(axis=0)
        best_by_batch.append(running_max[:, -1].copy())  # a view would keep the whole batch

    # No column may have a smaller adjusted p-value than one with a higher score.
    joint_counts = np.maximum.accumulate(joint_counts[::-1])[::-1]
    best = np.concatenate(best_by_batch)
    as_given = np.argsort(order)
    pvalues = own_counts[as_given] / len(best)
    adjusted = joint_counts[as_given] / len(best)
    return Searched(observed, pvalues, adjusted, best)


def step_down(draws: Array) -> Array:
    """Adjusted p-values for columns on a common scale."""
    return searched([draws]).adjusted


def min_p(draws: Array, shares: Array) -> Array:
    """Adjusted p-values for columns on any scales. Each p-value is divided by its share.

    This is step-down min-p: max-T on the scores ``-p / share``.

    References
    ----------
    Westfall and Young (1993). *Resampling-Based Multiple Testing*. Wiley.
    """
    return step_down(rank_scores(draws) / shares)


def rank_scores(draws: Array) -> Array:
    """Each draw's own p-value within its column, as a negative rank: max-T on these is min-p.

    The most extreme draws of different tests share a rank. They are told apart by how far they
    stand out of their column's tail, or no overall p-value could be below tests / draws. That rule
    is this package's own. With t the value at which the column's top tenth starts::

        distance = (T - t) / (mean of the top tenth - t)
        score    = arctan(distance) / pi - #{T* >= T}
    """
    scores = np.empty(draws.shape)
    for at, column in enumerate(draws.T):
        order = np.argsort(column)
        ordered = column[order]
        n_reaching = len(ordered) - np.searchsorted(ordered, _lowered(ordered))

        tail = ordered[len(ordered) * 9 // 10 :]
        tail_start = tail[0]
        least_width = 1e-300 + _TIE * abs(tail_start)  # for a tail of equal draws
        tail_width = max(tail.mean() - tail_start, least_width)
        distance = (ordered - tail_start) / tail_width
        # The first term lies within 1/2 of 0, so it never reverses two ranks.
        scores[order, at] = np.arctan(distance) / np.pi - n_reaching
    return scores


def holm(pvalues: Array) -> Array:
    """Holm's adjustment of k p-values, which holds under any dependence.

    With ``p_1 <= ... <= p_k``, the j-th becomes the largest ``(k - l + 1) p_l`` over ``l <= j``,
    or 1 if that is less.

    References
    ----------
    Holm (1979). *Scandinavian Journal of Statistics* 6, 65-70.
    """
    order = np.argsort(pvalues, kind="stable")
    n_remaining = np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * n_remaining)
    return np.minimum(adjusted, 1)


def chi_square_pvalue(statistic: float, df: float) -> float:
    """The upper tail of chi-square(df)."""
    return float(special.chdtrc(df, statistic))


def hotelling(sandwich: float, df: int, clusters: int) -> tuple[float, float]:
    """T_S^H from the `sandwich` statistic T_S, and its p-value under F(df, n - df).

    For n clusters, ``T_S^H = (n - df) / df * T_S / (n - T_S)``. That is Hotelling's test that the
    contributions have mean zero.

    References
    ----------
    Wu, Tu and Kowalski (2014). *Statistics in Medicine*. doi:10.1002/sim.5908.
    """
    # T_S is at most n, and reaches it if some combination is the same in every cluster.
    statistic = (clusters - df) / df * sandwich / max(clusters - sandwich, 1e-12)
    return statistic, float(special.fdtrc(df, clusters - df, statistic))
