"""A score test of the same directions in every copy.

Sign flips cannot be pooled, so a test's sums U are standardized by their sandwich covariance.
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
    """Of one copy: U, Var(U), and the rank that the directions add to the model."""

    total: Array
    covariance: Array
    df: int

    @classmethod
    def of(cls, analysis: Analysis, directions: Directions) -> Sums:
        projected = analysis.project(directions)
        return cls(projected.total, analysis.covariance(projected, "sandwich"), projected.df())

    @property
    def chi_square(self) -> float:
        whitener = reference.whitener(self.covariance, self.df)
        return float(reference.squared_length(self.total @ whitener))


def pooled_test(sums: Sequence[Sums], *, line_up: bool) -> rules.FTest | None:
    """By D1 if the columns `line_up`, each meaning the same in all copies, and else by D2.

    None if in some copy they add nothing to the model.
    """
    dfs = [each.df for each in sums]
    if min(dfs) == 0:
        return None
    if line_up and len({len(each.total) for each in sums}) == 1:
        totals = np.array([each.total for each in sums])
        return rules.d1(totals, np.array([each.covariance for each in sums]), rank=min(dfs))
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
