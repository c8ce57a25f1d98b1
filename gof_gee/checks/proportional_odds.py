"""A score test that an ordinal model's slopes are the same at every threshold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gof_gee._errors import NotApplicableError, check_option
from gof_gee.checks.analysis import METHODS, Analysis
from gof_gee.checks.base import GofTest, Outcome
from gof_gee.checks.term_search import Candidate, search
from gof_gee.core.projection import Directions
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import TermsResult


class ProportionalOdds(GofTest):
    name = "proportional_odds"
    null = "Each slope is the same at every threshold."
    question = "slopes that differ by threshold"
    in_default_report = True
    _adds_nothing = "The model has no slopes that could differ by threshold."
    _fewer_df = "Merge categories, or use a smaller model."

    def __init__(self, method: str = "auto") -> None:
        self.method = check_option("method", method, METHODS)

    def _relevant(self, analysis: Analysis) -> bool:
        return analysis.fit.is_ordinal

    def check(self, fit: Fit) -> None:
        if fit.thresholds == 1:
            raise NotApplicableError(
                "The test needs an ordinal fit (smf.ordinal_gee) with three or more categories."
            )
        if not np.ptp(fit.variables.design, axis=0).any():
            raise NotApplicableError(self._adds_nothing)

    def _candidates(self, fit: Fit) -> Iterator[Candidate]:
        later_thresholds = np.eye(fit.thresholds)[:, 1:]
        for term, columns in fit.variables.terms.items():
            design = fit.variables.design[:, columns]
            if np.ptp(design, axis=0).any():
                centred = design - design.mean(axis=0)
                yield Candidate(term, "slope by threshold", np.kron(centred, later_thresholds))

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(np.hstack([each.columns for each in self._candidates(fit)]))

    def _run(self, analysis: Analysis) -> Outcome:
        fit = analysis.fit
        score = self._score(analysis, analysis.project(self.directions(fit)))
        found = search(analysis, self._candidates(fit), self.method, score.df)
        table = found.table.drop(columns="kind")
        return Outcome(self._result(TermsResult, analysis, score, table=table), score.draws)
