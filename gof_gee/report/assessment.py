"""A report's tests, and all that follows from them, worked out as it is asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import pandas as pd

from gof_gee._deferred import Later
from gof_gee._kinds import ChangeKind
from gof_gee.checks.base import GofTest
from gof_gee.diagnostics import means
from gof_gee.diagnostics.review import points_for_review
from gof_gee.diagnostics.standard_errors import changed_conclusions
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.report.combine import run_report
from gof_gee.report.content import Lead, tested_terms
from gof_gee.report.misfit_place import View, view_of
from gof_gee.report.misfit_size import at_least, has_extreme_means, misfit


@dataclass(frozen=True, eq=False)
class FirstStep:
    """The change that the search would make first, its refit, and its score test."""

    kind: ChangeKind
    variables: tuple[str, ...]
    fit: Fit
    statistic: float
    df: int


class Remedies(Protocol):
    """What a report asks of the search for a better model, which reads reports in its turn."""

    def first_step(self) -> FirstStep | None: ...

    def lead(self) -> Lead | None: ...

    def table(self, *, rejected: bool) -> pd.DataFrame: ...


class Assessment:
    def __init__(self, analysis: Analysis, tests: list[GofTest], remedies: Remedies) -> None:
        self._analysis = analysis
        self._fit = analysis.source
        self._remedies = remedies
        self._tests = run_report(analysis, tests)
        self.report = replace(
            self._tests,
            _fit=self._fit,
            _suggestions=Later(self._suggestions),
            _misfit=Later(self._misfit),
            _errors=Later(lambda: changed_conclusions(self._fit, analysis.alpha)),
            _review=Later(lambda: points_for_review(self._fit)),
            _lead=Later(lambda: remedies.lead() if self._tests._rejected else None),
            _means=Later(lambda: self.means_like(self)),
        )

    def _first_step(self) -> FirstStep | None:
        """A model that is not rejected needs no search."""
        return self._remedies.first_step() if self._tests._rejected else None

    def _misfit(self) -> pd.Series:
        size = misfit(self._analysis)
        step = self._first_step() if has_extreme_means(self._fit) else None
        if step is None:
            return size
        return at_least(size, self._fit, step.fit, step.statistic, step.df)

    @cached_property
    def view(self) -> View:
        step = self._first_step()
        if step is None:
            return view_of(self._fit, self._tests)
        return view_of(self._fit, self._tests, step.kind, step.variables)

    def means_like(self, other: Assessment) -> means.Means:
        """This fit's means, in the place where the other's misfit shows."""
        return means.means_along(self._fit, *other.view)

    def _suggestions(self) -> pd.DataFrame:
        """The search's, unless the user named the terms to test, or left that test out."""
        tested = tested_terms(self._tests)
        if "added_terms" in self._tests.results and not (tested["kind"] == "named").any():
            return self._remedies.table(rejected=self._tests._rejected)
        formula = self._fit.variables.formula
        whole = [None if formula is None else f"{formula} + {term}" for term in tested["term"]]
        return tested.assign(formula=whole, change=tested["term"], link=None)
