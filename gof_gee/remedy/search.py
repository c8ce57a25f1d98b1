"""The search for the next change. It stands apart from the tests, so it costs them no power.

The whole of it is stated in docs/methods.md, under "The search".
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee.core.spread import skewness
from gof_gee.diagnostics.standard_errors import is_log
from gof_gee.engine.analysis import Analysis
from gof_gee.engine.directions import Directions
from gof_gee.engine.search import score_search
from gof_gee.fit import solver
from gof_gee.fit.build import usable_solution
from gof_gee.fit.covariates import follows_time
from gof_gee.fit.snapshot import Fit
from gof_gee.fit.studies import information_count
from gof_gee.remedy.candidates import SKEWED, candidates
from gof_gee.remedy.folds import folds_of, left_out_deviance
from gof_gee.remedy.model import Change, Model, start_under

CLUSTERS_PER_COEFFICIENT, EVENTS_PER_COEFFICIENT, MOST_ADDED = 3, 15, 10
SHORTLIST = 3
NEARLY = 0.75  # of the best change's gain
SLIGHT = 0.01  # of the deviance, which a misfit of 0.1 standard deviations would add
_USUAL = ("intercept", "log", "curvature", "interaction", "variable", "time", "unequal slopes")
_MOST_SHOWN = 30


def budget(fit: Fit) -> int:
    """How many coefficients the search may add in all."""
    by_events = information_count(fit) / EVENTS_PER_COEFFICIENT
    return int(max(min(fit.n_clusters / CLUSTERS_PER_COEFFICIENT, by_events, MOST_ADDED), 1))


@dataclass(frozen=True, eq=False)
class Trial:
    """A change, the model refitted with it, and the deviance of each cluster when left out."""

    change: Change
    fit: Fit
    deviance: Array


class Remedies:
    """`room` is what is left of the budget. `others` are variables that may join the model."""

    def __init__(
        self,
        analysis: Analysis,
        room: int | None = None,
        others: Sequence[str] = (),
        link_is_open: bool = True,
    ) -> None:
        self._analysis, self._others, self._link_is_open = analysis, others, link_is_open
        self.fit = analysis.source
        self.room = budget(self.fit) if room is None else room

    @cached_property
    def model(self) -> Model:
        return Model(self.fit)

    @cached_property
    def scored(self) -> pd.DataFrame:
        """Each candidate's score test, ordered by its statistic less df times log(clusters)."""
        analysis, model, fit = self._analysis, self.model, self.fit
        changes = [
            each
            for each in candidates(model, self._others)
            if (each.add or each.kind in ("link", "unequal slopes"))
            and model.growth(each) <= 2 * MOST_ADDED
            and self._can_be_written(each)
        ]
        sets = ((each.words, self._directions(each)) for each in changes)
        search = score_search(analysis, sets, "auto", analysis.most_df())
        table = search.table.assign(change=pd.Series(search.about, dtype=object))
        table["growth"] = [model.growth(each) for each in search.about]
        table["merit"] = table["statistic"] - table["df"] * np.log(fit.n_clusters)
        table["clear"] = (table["merit"] > 0) & (table["pvalue"] <= analysis.alpha)
        return table.sort_values("merit", ascending=False, kind="stable", ignore_index=True)

    def _can_be_written(self, change: Change) -> bool:
        """A column of the frame hides a formula's function of the same name."""
        written = self.model.written(change)
        called = (each.code.partition("(")[0] for t in change.add for each in t if "(" in each.code)
        hidden = any(self.fit.variables.has(name.partition(".")[0]) for name in called)
        return written is not None and not hidden

    def _directions(self, change: Change) -> Directions:
        fit = self.fit
        read = [fit.design.variables.get(name) for name in change.variables]
        timed = change.kind != "cluster mean" and None not in read
        timed = timed and follows_time(fit, [each for each in read if each is not None])
        return Directions(self.model.new_columns(change), True, change, by_design=timed)

    @cached_property
    def trials(self) -> list[Trial]:
        """The changes that predict left-out clusters better, the one to take first.

        That is the simplest of those that predict about as well as the best.
        """
        tried: list[Trial] = []
        for shortlist in self._shortlists():
            tried += filter(None, map(self._tried, shortlist))
            if any(map(self._gain, tried)):
                break
        else:
            return []
        tried.sort(key=lambda each: each.deviance.sum())
        best = tried[0]
        helping = [each for each in tried if self._gain(each) or self._is_usual_link(each.change)]
        near = [each for each in helping if self._is_about_as_good(each, best)]
        near.sort(key=self._complexity)
        return [*near, *(each for each in helping if each not in near and self._gain(each))]

    def _shortlists(self) -> Iterator[list[Change]]:
        """The best few by their score tests, with the best small change of each kind. Should none
        of those help, the next few."""
        table = self.scored
        best = list(table["change"][table["clear"]][:SHORTLIST])
        changes: list[Change] = []
        small: dict[str, Change] = {}
        for change, growth, clear in zip(
            table["change"], table["growth"], table["clear"], strict=True
        ):
            if change.kind == "link":  # which changes at most once
                clear = self._link_is_open and (change in best or self._is_usual_link(change))
            if clear and growth <= self.room:
                changes.append(change)
                if growth <= self._per_column:
                    small.setdefault(change.kind, change)
        first = list(dict.fromkeys([*changes[:SHORTLIST], *small.values()]))
        yield first
        yield [each for each in changes if each not in first][:SHORTLIST]

    def _gain(self, trial: Trial) -> float:
        """The fall in the deviance of left-out clusters, or 0."""
        fall = self._deviance - float(trial.deviance.sum())
        return fall if fall > 0 else 0.0

    def _is_about_as_good(self, trial: Trial, best: Trial) -> bool:
        """Within a standard error of the best. In a large study that is too strict, so a slight
        loss counts too, for a change that gains nearly as much."""
        gaps = trial.deviance - best.deviance
        if gaps.sum() <= np.sqrt(len(gaps)) * gaps.std() < np.inf:
            return True
        nearly = self._gain(trial) >= NEARLY * self._gain(best) or self._is_usual_link(trial.change)
        return bool(nearly and gaps.sum() < SLIGHT * best.deviance.sum())

    @property
    def _per_column(self) -> int:
        return self.fit.outcome.added(np.ones((1, 1))).shape[1]

    def _complexity(self, trial: Trial) -> tuple[float, int]:
        """Fewest coefficients first, and then the most usual form.

        A link changes what every coefficient means, so it comes after the changes that add one.
        For a skewed response, though, the log link is the usual form.
        """
        change, rank = trial.change, trial.fit.rank
        if change.kind != "link":
            return rank, _USUAL.index(change.kind) if change.kind in _USUAL else len(_USUAL)
        return (rank, 0) if self._is_usual_link(change) else (rank + 1.5, 0)

    def _is_usual_link(self, change: Change) -> bool:
        return is_log(change.link) and skewness(self.fit.pearson_residual) > SKEWED

    @cached_property
    def _folds(self) -> Array:
        return folds_of(self.fit)

    @cached_property
    def _current(self) -> Fit:
        """The fit itself. One over planned visits is searched under independence."""
        if self.fit.instruments is None:
            return self.fit
        start = solver.under_independence(self.fit)
        return usable_solution(start) or start

    @cached_property
    def _deviance(self) -> float:
        return float(left_out_deviance(self._current, self._folds).sum())

    def _tried(self, change: Change) -> Trial | None:
        """None if the refit fails, or has a redundant column."""
        fit, (design, outcome) = self._current, self.model.design(change)
        family, start = fit.family, fit.linear_predictor
        if change.link is not None:
            family, start = copy.copy(family), start_under(change.link, fit)
            family.link = change.link
        rough = solver.with_design(fit, design, start, family=family, outcome=outcome)
        redundant = design.shape[1] - rough.rank > len(fit.param_names) - fit.rank
        if redundant or rough.rank - fit.rank > self.room:
            return None
        solved = usable_solution(rough)
        if solved is None:
            return None
        return Trial(change, solved, left_out_deviance(solved, self._folds))

    @property
    def is_held_back_by_budget(self) -> bool:
        """Whether one of the best-supported changes needs more coefficients than are left."""
        best = self.scored[self.scored["clear"]].head(SHORTLIST)
        return bool((best["growth"] > self.room).any())

    def suggestions(self, rejected: bool) -> pd.DataFrame:
        """The rows of `report.suggestions`. The changes that were tried and help come first."""
        table, model = self.scored, self.model
        tried = [each.change for each in self.trials] if rejected else []
        table = table[(table["growth"] <= self.room) & (table["growth"] <= table["df"])]
        swaps = (table["growth"] <= 0) & np.array([bool(c.remove) for c in table["change"]], bool)
        table = table[table["clear"] | ~swaps]  # a shape that is no richer needs evidence
        if not rejected:
            table = table.sort_values(["adjusted_pvalue", "pvalue"], kind="stable")
        places = [tried.index(each) if each in tried else len(tried) for each in table["change"]]
        table = table.iloc[np.argsort(places, kind="stable")]
        models = [
            (frozenset(model.written(c) or []), c.link, c.kind == "unequal slopes" and c)
            for c in table["change"]
        ]
        table = table[~pd.Series(models, table.index, dtype=object).duplicated()]
        tested = table["change"].map(lambda each: each.kind in ("curvature", "interaction"))
        table = table[tested.astype(bool) | (np.arange(len(table)) < _MOST_SHOWN)]
        changes: list[Change] = list(table["change"])
        terms = [model.appendix(each) if each.add else None for each in changes]
        nearest = next(filter(None, terms), "")
        columns: dict[str, Any] = {
            "term": pd.Series([each or nearest for each in terms], dtype=object),
            "kind": pd.Series([each.kind for each in changes], dtype=object),
        }
        for name in ("statistic", "df", "pvalue", "adjusted_pvalue"):
            columns[name] = table[name].to_numpy()
        evident = (table["adjusted_pvalue"] <= self._analysis.alpha).to_numpy()
        columns["significant"] = evident & rejected
        columns["formula"] = pd.Series([self.formula(each) for each in changes], dtype=object)
        columns["change"] = pd.Series([each.words for each in changes], dtype=object)
        columns["link"] = pd.Series([link_name(each) for each in changes], dtype=object)
        return pd.DataFrame(columns)

    def formula(self, change: Change) -> str | None:
        """None where it could not be pasted: for a fit from arrays, or values without a name."""
        if not self.fit.variables.written[0] or change.columns:
            return None
        return self.model.formula(change)


def link_name(change: Change) -> str | None:
    return None if change.link is None else type(change.link).__name__
