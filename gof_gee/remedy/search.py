"""The wide search that advises. It stands apart from the tests, so it costs them no power."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from gof_gee.core import reference
from gof_gee.diagnostics import means
from gof_gee.diagnostics.standard_errors import changed_conclusions
from gof_gee.engine.analysis import Analysis
from gof_gee.remedy import misfit
from gof_gee.remedy.model import Change, Model
from gof_gee.remedy.ranking import rank
from gof_gee.remedy.rating import Rated, Rater
from gof_gee.remedy.view import View, view_of
from gof_gee.report.content import tested_terms
from gof_gee.report.lead import FRAGILE, Later, Lead
from gof_gee.report.report import GofReport

_MOST_SHOWN = 10  # changes beyond those of the added-terms test
_AMPLE = 100  # columns
_PLAIN = 12  # a chi-square that no search of noise would find


class Search:
    """Everything that follows from one report, worked out as it is asked for."""

    def __init__(self, analysis: Analysis, report: GofReport) -> None:
        self.fit, self._analysis, self._tests = analysis.source, analysis, report
        self.rejected = report.pvalue <= report.alpha
        self._rank = cache(rank)

    @property
    def report(self) -> GofReport:
        return replace(
            self._tests,
            _suggestions=Later(self.suggestions),
            _misfit=Later(lambda: self.misfit),
            _errors=Later(lambda: changed_conclusions(self.fit, self._tests.alpha)),
            _fit=self.fit,
            _lead=Later(self.lead),
            _means=Later(lambda: means.means_along(self.fit, *self.view)),
        )

    @cached_property
    def rater(self) -> Rater:
        """That of the fit's twin, unless it finds no help for a rejected model."""
        analysis, rater = self._analysis, Rater(self._analysis.twin)
        if self.rejected and analysis.twin is not analysis:
            return rater if any(each.helps for each in self._rank(rater)) else Rater(analysis)
        return rater

    @property
    def ranked(self) -> list[Rated]:
        return self._rank(self.rater)

    @property
    def best(self) -> Rated | None:
        return self.ranked[0] if self.rejected and self.ranked and self.ranked[0].helps else None

    @cached_property
    def misfit(self) -> pd.Series:
        extreme = misfit.has_extreme_means(self.fit)
        ranked = self.ranked if self.rejected or extreme else []
        if ranked and ranked[0].helps:
            size = self._misfit_given(ranked[0])
        else:
            size = misfit.measure(self.fit, self.rater, misfit.wide_step(self.rater, []))
        for each in ranked:
            # At extreme means a bend that the data only hint at could be a large misfit.
            hinted = extreme and each.change.kind == "log" and each.gain > each.cost > 0
            if each.moved is not None and (hinted or (each.helps and each is not ranked[0])):
                size = misfit.at_least(size, self.fit, each, trusted=False)
        return size

    def _misfit_given(self, best: Rated) -> pd.Series:
        plain = best.statistic > _PLAIN
        # No curve imitates a step. In a very large fit the fixed set has no room for all products.
        first = [best] if plain and best.change.kind == "step" else []
        if misfit.most_columns(self.fit) < _AMPLE:
            clear = [r for r in self.ranked if r.add and r.helps and r.statistic > _PLAIN]
            leaders = {frozenset(r.change.variables): r for r in reversed(clear)}
            first = [each for each in clear if each in leaders.values()]
        size = misfit.measure(self.fit, self.rater, misfit.wide_step(self.rater, first))
        # The noise of many columns between clusters can drown a misfit that is beyond doubt.
        sure = self.rater.measured(best)
        if not sure.helps or sure.moved is None:
            return size
        return misfit.at_least(size, self.fit, sure, trusted=plain and sure.change.link is None)

    def formula(self, rated: Rated) -> str | None:
        if not self.fit.variables.written[0] or rated.change.nameless:
            return None
        return Model.of(self.fit).edited(rated.edit).formula

    def lead(self) -> Lead | None:
        if not self.rejected:
            return None
        if (best := self.best) is None:
            fragile = (each for each in self.ranked if each.lost)
            return next((Lead(each.change.words, None, kind=FRAGILE) for each in fragile), None)
        link = _link_name(best.change)
        return Lead(best.change.words, None if link else self.formula(best), link, best.change.kind)

    @cached_property
    def view(self) -> View:
        return view_of(self.fit, self._tests, self.best.change if self.best else None)

    def means_like(self, other: Search) -> means.Means:
        return means.means_along(self.fit, *other.view)

    def suggestions(self) -> pd.DataFrame:
        tested = tested_terms(self._tests)
        if "added_terms" not in self._tests.results or (tested["kind"] == "named").any():
            own = self.fit.variables.formula
            whole = [own and f"{own} + {term}" for term in tested["term"]]
            return tested.assign(formula=whole, change=tested["term"], link=None)
        narrow, rows, spare = tested.set_index("term"), [], _MOST_SHOWN
        nearest = next((each.edit.appendix for each in self.ranked if each.edit.add), None)
        for rated, found in zip(self.ranked, self._pvalues(), strict=True):
            change = rated.change
            if change.tested_as in narrow.index:
                own_row = narrow.loc[change.tested_as]
                found |= {name: own_row[name] for name in ("statistic", "df", "pvalue")}
                found["adjusted_pvalue"] = max(found["adjusted_pvalue"], own_row["adjusted_pvalue"])
            elif not (rated.helps and spare and nearest):
                continue
            spare -= change.tested_as not in narrow.index
            evident = (
                self.rejected and rated.helps and found["adjusted_pvalue"] <= self._tests.alpha
            )
            row = {"term": rated.edit.appendix or nearest, "kind": change.kind, **found}
            row |= {"significant": evident, "formula": self.formula(rated), "change": change.words}
            place = 0.0 if self.rejected and rated.helps else found["adjusted_pvalue"]
            rows.append(row | {"link": _link_name(change), "place": place})
        rows.sort(key=itemgetter("place"))  # what does not help is ordered by its evidence
        table = pd.DataFrame(rows, columns=[*tested, "formula", "change", "link"], dtype=object)
        return table.astype(tested.dtypes.to_dict())

    def _pvalues(self) -> list[dict[str, Any]]:
        """Each candidate's score test, on the scale of its own flips (Satterthwaite)."""
        if not self.ranked:
            return []
        mean, degrees = np.array([each.flip_moments for each in self.ranked]).T
        widths = np.array([len(each.total) for each in self.ranked])
        starts = np.cumsum(widths) - widths
        total = np.concatenate([each.total for each in self.ranked])
        sums = self._analysis.flips.sums(total, np.hstack([r.contributions for r in self.ranked]))
        found = reference.searched(
            reference.normal_scores(np.add.reduceat(s**2, starts, axis=1) / mean * degrees, degrees)
            for s in sums
        )
        statistics = np.add.reduceat(total**2, starts) / mean * widths
        columns = zip(statistics, widths, found.pvalues, found.adjusted, strict=True)
        names = "statistic", "df", "pvalue", "adjusted_pvalue"
        return [dict(zip(names, each, strict=True)) for each in columns]


def _link_name(change: Change) -> str | None:
    return None if change.link is None else type(change.link).__name__
