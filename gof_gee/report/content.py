"""What a report holds. Its wording and its figure are made from this."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import GofResult, TermsResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Content:
    results: dict[str, GofResult]
    adjusted_pvalues: dict[str, float]
    alpha: float
    n_resamples: int
    model: dict[str, str]
    warnings: list[str]
    notes: list[str]
    _fit: Fit | None = None

    @property
    def pvalue(self) -> float:
        return min(self.adjusted_pvalues.values(), default=math.nan)

    @property
    def suggestions(self) -> pd.DataFrame:
        """Candidate terms, best first. Each `term` can be pasted into the model's formula.

        `adjusted_pvalue` allows for the search among the candidates. Only rows marked
        `significant` (the model is rejected, and so is the term's absence) are worth trying.
        """
        result = self.results.get("added_terms")
        if isinstance(result, TermsResult):
            table = result.table
        else:
            table = pd.DataFrame({"term": [], "kind": []}, dtype=object)
            table = table.assign(statistic=0.0, df=0, pvalue=0.0, adjusted_pvalue=0.0)
        rejected = self.pvalue <= self.alpha
        return table.assign(significant=(table["adjusted_pvalue"] <= self.alpha) & rejected)
