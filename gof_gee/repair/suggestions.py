"""The search, as a report shows it: the change to try first, and the table of suggestions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._kinds import ChangeKind
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.models.refit import Refit
from gof_gee.repair.model import Change
from gof_gee.repair.search import ChangeSearch, Scored
from gof_gee.report.assessment import FirstStep
from gof_gee.report.content import Lead

_MOST_SHOWN = 30
_ALWAYS_SHOWN: tuple[ChangeKind, ...] = ("curvature", "interaction")  # as added_terms tests them


@dataclass(frozen=True, eq=False)
class Suggestions:
    """Nothing is searched until one of the methods is called."""

    search: ChangeSearch

    def first_step(self) -> FirstStep | None:
        """The best change with its refit, or None if no change helps."""
        if not self.search.trials:
            return None
        trial = self.search.trials[0]
        test = trial.scored
        change = trial.change
        return FirstStep(change.kind, change.variables, trial.fit, test.statistic, test.df)

    def lead(self) -> Lead | None:
        """The same change, as the report words it. Unlike a refit, this is stored with it."""
        if (failed := self.search.unfitted) is not None:
            return Lead(failed.words, None, None, "unfitted", failed.opens_with_name)
        if not self.search.trials:
            return None
        change = self.search.trials[0].change
        if change.kind == "link":
            code = None
        elif change.kind == "unequal slopes":  # a whole call, as no formula says this
            refit = Refit(unequal=self.search.model.unequal_after(change))
            code = refit.code(self.search.fit) or None
        else:
            code = self._formula(change)
        return Lead(change.words, code, change.link_name, change.kind, change.opens_with_name)

    def table(self, *, rejected: bool) -> pd.DataFrame:
        """`GofReport.suggestions`."""
        rows = self._rows(rejected=rejected)
        changes = [each.change for each in rows]
        terms = [self.search.model.appendix(each) if each.add else None for each in changes]
        nearest = next(filter(None, terms), "")  # for a change that is no term, such as a link
        adjusted = np.array([each.adjusted_pvalue for each in rows], dtype=float)
        return pd.DataFrame(
            {
                "term": _text([each or nearest for each in terms]),
                "kind": _text([each.kind for each in changes]),
                "statistic": np.array([each.statistic for each in rows], dtype=float),
                "df": np.array([each.df for each in rows], dtype=int),
                "pvalue": np.array([each.pvalue for each in rows], dtype=float),
                "adjusted_pvalue": adjusted,
                "significant": (adjusted <= self.search.alpha) & rejected,
                "formula": _text([self._formula(each) for each in changes]),
                "change": _text([each.words for each in changes]),
                "link": _text([each.link_name for each in changes]),
            }
        )

    def _rows(self, *, rejected: bool) -> list[Scored]:
        """For a rejected model, the changes that were tried and help come first."""
        rows = list(filter(self._is_offered, self.search.scored))
        if rejected:
            helping = [trial.scored for trial in self.search.trials if trial.scored in rows]
            rows = [*helping, *(each for each in rows if each not in helping)]
        else:
            rows.sort(key=lambda each: (each.adjusted_pvalue, each.pvalue))
        # Two changes can lead to one model, which is shown once.
        first_of_model: dict[object, Scored] = {}
        for each in rows:
            first_of_model.setdefault(self._model_after(each.change), each)
        return [
            each
            for place, each in enumerate(first_of_model.values())
            if place < _MOST_SHOWN or each.change.kind in _ALWAYS_SHOWN
        ]

    def _is_offered(self, scored: Scored) -> bool:
        # With more new coefficients than df, the formula would have a redundant column.
        if scored.growth > min(self.search.room, scored.df):
            return False
        is_swap = bool(scored.change.remove) and scored.growth <= 0
        if is_swap and not scored.clear:  # a shape that is no richer needs evidence
            return False
        # The df say nothing of that where columns go, as they were counted beside those.
        return not scored.change.remove or not self._is_redundant(scored.change)

    def _is_redundant(self, change: Change) -> bool:
        fit = self.search.fit
        design, _ = self.search.model.design(change)
        basis, _ = orthogonal_basis(design)
        return bool(design.shape[1] - basis.shape[1] > len(fit.param_names) - fit.rank)

    def _model_after(self, change: Change) -> object:
        """Equal for two changes that lead to the same model."""
        model = self.search.model
        return frozenset(model.written(change) or []), change.link, model.unequal_after(change)

    def _formula(self, change: Change) -> str | None:
        """None where it could not be pasted: for a fit from arrays, or values without a name."""
        if not self.search.fit.variables.terms.response or change.columns:
            return None
        return self.search.model.formula(change)


def _text(values: Sequence[str | None]) -> pd.Series:
    """pandas would otherwise turn None into NaN."""
    return pd.Series(values, dtype=object)
