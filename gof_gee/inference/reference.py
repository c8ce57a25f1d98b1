"""From sums and their covariance to statistics and p-values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gof_gee._arrays import Array, inverse_root

_TIE = 1e-9  # draws this close, relatively, count as equal


def whitener(covariance: Array, df: int | None = None) -> Array:
    """T such that ``sums @ T`` are uncorrelated with variance 1, in at most `df` columns."""
    variances = np.diag(covariance)
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    root = inverse_root(covariance / sd / sd[:, None], 1e-10) / sd[:, None]
    return root if df is None else root[:, max(root.shape[1] - df, 0) :]


def squared_length(sums: Array) -> Array:
    return np.einsum("...k,...k->...", sums, sums)


def normal_scores(statistics: Array, df: Array) -> Array:
    """Put chi-square statistics of different df on one scale (Wilson and Hilferty)."""
    variance = 2 / (9 * df)
    return (np.cbrt(statistics / df) - 1 + variance) / np.sqrt(variance)


def _lowered(values: Array) -> Array:
    return values - _TIE * np.abs(values)


def flip_pvalue(draws: Array) -> Array:
    """The share of draws, the observed one (first) included, that reach the observed one."""
    return (draws >= _lowered(draws[0])).mean(axis=0)


@dataclass(frozen=True)
class Searched:
    """Each column's observed score and p-values, and each draw's largest score."""

    observed: Array
    pvalues: Array
    adjusted: Array
    best: Array


def searched(batches: Iterable[Array]) -> Searched:
    """Westfall and Young's max-T for columns on a common scale. The first row is the observed one.

    Only one batch of draws is held at a time.
    """
    best: list[Array] = []
    for batch in batches:
        if not best:
            observed, order = batch[0], np.argsort(batch[0], kind="stable")
            bar, own, joint = _lowered(observed[order]), *np.zeros((2, len(order)))
        ordered = batch[:, order]
        own += (ordered >= bar).sum(axis=0)
        largest = np.maximum.accumulate(ordered, axis=1, out=ordered)
        joint += (largest >= bar).sum(axis=0)
        best.append(largest[:, -1].copy())
    draws, back = np.concatenate(best), np.argsort(order)
    joint = np.maximum.accumulate(joint[::-1])[::-1]
    return Searched(observed, own[back] / len(draws), joint[back] / len(draws), draws)


def step_down(draws: Array) -> Array:
    """Adjusted p-values for columns on a common scale."""
    return searched([draws]).adjusted


def min_p(draws: Array, shares: Array) -> Array:
    """Adjusted p-values for columns on any scales. Each p-value is divided by its share."""
    return step_down(rank_scores(draws) / shares)


def rank_scores(draws: Array) -> Array:
    """Each draw's own p-value within its column, as a negative rank: max-T on these is min-p.

    The most extreme draws of different tests share a rank. They are told apart by how far they
    stand out of their column's tail, or no overall p-value could be below tests / draws.
    """
    scores = np.empty(draws.shape)
    for at, column in enumerate(draws.T):
        order = np.argsort(column)
        ordered = column[order]
        tail = ordered[len(ordered) * 9 // 10 :]
        distance = (ordered - tail[0]) / max(tail.mean() - tail[0], 1e-300 + _TIE * abs(tail[0]))
        reached = len(ordered) - np.searchsorted(ordered, _lowered(ordered))
        scores[order, at] = np.arctan(distance) / np.pi - reached
    return scores


def holm(pvalues: Array) -> Array:
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def chi_square_pvalue(statistic: float, df: float) -> float:
    return float(special.chdtrc(df, statistic))


def hotelling(sandwich: float, df: int, clusters: int) -> tuple[float, float]:
    """T_S^H from T_S, and its p-value under F(df, clusters - df)."""
    statistic = (clusters - df) / df * sandwich / max(clusters - sandwich, 1e-12)
    return statistic, float(special.fdtrc(df, clusters - df, statistic))
