"""A report's tests, and all that follows from them, worked out as it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import pandas as pd

from gof_gee.advice.refit import Refit
from gof_gee.diagnostics import means
from gof_gee.diagnostics.review import points_for_review
from gof_gee.diagnostics.standard_errors import changed_conclusions
from gof_gee.engine.analysis import Analysis
from gof_gee.engine.base import GofTest
from gof_gee.engine.combine import run_report
from gof_gee.misfit.place import View, view_of
from gof_gee.misfit.size import at_least, has_extreme_means, misfit
from gof_gee.remedy.model import Change
from gof_gee.remedy.search import Remedies, link_name
from gof_gee.report.content import tested_terms
from gof_gee.report.lead import Later, Lead


class Assessment:
    """The last three arguments are as for `Remedies`."""

    def __init__(
        self,
        analysis: Analysis,
        tests: list[GofTest],
        room: int | None = None,
        others: Sequence[str] = (),
        link_is_open: bool = True,
    ) -> None:
        self._fit, self._tests = analysis.source, run_report(analysis, tests)
        self._rejected = self._tests.pvalue <= analysis.alpha
        self.remedies = Remedies(analysis, room, others, link_is_open)
        self.report = replace(
            self._tests,
            _fit=self._fit,
            _suggestions=Later(self._suggestions),
            _misfit=Later(lambda: self._misfit(analysis)),
            _errors=Later(lambda: changed_conclusions(self._fit, analysis.alpha)),
            _review=Later(lambda: points_for_review(self._fit)),
            _lead=Later(self._lead),
            _means=Later(lambda: self.means_like(self)),
        )

    @property
    def _first_change(self) -> Change | None:
        trials = self.remedies.trials if self._rejected else []
        return trials[0].change if trials else None

    def _misfit(self, analysis: Analysis) -> pd.Series:
        size = misfit(analysis)
        if not has_extreme_means(self._fit) or self._first_change is None:
            return size
        trial, scored = self.remedies.trials[0], self.remedies.scored
        test = scored[scored["change"] == trial.change].iloc[0]
        return at_least(size, self._fit, trial.fit, test["statistic"], test["df"])

    def _lead(self) -> Lead | None:
        if (change := self._first_change) is None:
            return None
        link, formula = link_name(change), self.remedies.formula(change)
        if change.kind == "unequal slopes":
            formula = (
                Refit(unequal=self.remedies.model.unequal_after(change)).code(self._fit) or None
            )
        return Lead(change.words, None if link else formula, link, change.kind)

    @cached_property
    def view(self) -> View:
        change = self._first_change
        if change is None:
            return view_of(self._fit, self._tests)
        return view_of(self._fit, self._tests, change.kind, change.variables)

    def means_like(self, other: Assessment) -> means.Means:
        """This fit's means, in the place where the other's misfit shows."""
        return means.means_along(self._fit, *other.view)

    def _suggestions(self) -> pd.DataFrame:
        tested = tested_terms(self._tests)
        if "added_terms" in self._tests.results and not (tested["kind"] == "named").any():
            return self.remedies.suggestions(self._rejected)
        own = self._fit.variables.formula
        whole = [own and f"{own} + {term}" for term in tested["term"]]
        return tested.assign(formula=whole, change=tested["term"], link=None)
