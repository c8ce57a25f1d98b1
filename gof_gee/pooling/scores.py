"""A score test of the same directions in every copy.

Sign flips cannot be pooled, so a test's sums U are standardized by the spread of the n clusters'
contributions u_i, as in Hotelling's test. With k df, and in complete data::

    S = n / (n - 1) (sum u_i u_i' - U U' / n)
    (n - k) / (k (n - 1)) U' S^-1 U  ~  F(k, n - k)

The plain sandwich would bound the statistic by n, and leave little power after Bonferroni's rule.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee.inference import reference
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.directions import Directions
from gof_gee.pooling import rules


@dataclass(frozen=True)
class Sums:
    """Of one copy: U, S, the rank that the directions add to the model, and n."""

    total: Array
    covariance: Array
    df: int
    n_clusters: int

    @classmethod
    def of(cls, analysis: Analysis, directions: Directions) -> Sums:
        n = analysis.fit.n_clusters
        projected = analysis.project(directions)
        total = projected.total
        centred = n / (n - 1) * (projected.sandwich() - np.outer(total, total) / n)
        covariance = projected.cleaned(centred)
        if directions.then is None:
            return cls(total, covariance, projected.df(), n)
        # `then` multiplies by some M on the right, and the covariance becomes M' S M.
        covariance = directions.then(directions.then(covariance).T)
        return cls(directions.then(total), covariance, int(np.linalg.matrix_rank(covariance)), n)

    @property
    def chi_square(self) -> float:
        """The plain sandwich's T_S, as Hotelling's test is too bold in deciles of rare events."""
        n = self.n_clusters
        whitener = reference.whitener(self.covariance, self.df)
        squares = reference.squared_length(self.total @ whitener)
        return float(n * squares / (n - 1 + squares))


def pooled_test(sums: Sequence[Sums], *, line_up: bool) -> rules.FTest | None:
    """By D1 if the columns `line_up`, each meaning the same in all copies, and else by D2.

    None if in some copy they add nothing to the model, or more df than the clusters can carry.
    """
    n = sums[0].n_clusters
    dfs = [each.df for each in sums]
    if min(dfs) == 0 or max(dfs) > n - 2:
        return None
    if line_up and len({len(each.total) for each in sums}) == 1:
        totals = np.array([each.total for each in sums])
        covariances = np.array([each.covariance for each in sums])
        test = rules.d1(totals, covariances, n - min(dfs), rank=min(dfs))
        return test and test.as_hotellings(n - 1)
    # A copy with fewer df only makes the test more cautious.
    return rules.d2(np.array([each.chi_square for each in sums]), max(dfs))


def pooled_search(
    sets: Sequence[Mapping[Hashable, Sums]], most_df: int, *, line_up: bool
) -> pd.DataFrame:
    """Of the sets that every copy has: `key`, `test` and Holm's `adjusted_pvalue`, best first."""
    rows = []
    for key, of_lead in sets[0].items():
        if of_lead.df <= most_df and all(key in each for each in sets):
            test = pooled_test([each[key] for each in sets], line_up=line_up)
            if test is not None:
                rows.append((key, test, test.pvalue))
    table = pd.DataFrame(rows, columns=["key", "test", "pvalue"])
    table["adjusted_pvalue"] = reference.holm(table["pvalue"].to_numpy(float))
    return table.sort_values("pvalue", kind="stable")
