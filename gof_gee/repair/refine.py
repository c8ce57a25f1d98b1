"""Take the search's first change, refit and test again, until there is a reason to stop."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gof_gee._arrays import Array
from gof_gee._deferred import Later
from gof_gee._errors import GofError
from gof_gee._kinds import Stop
from gof_gee._progress import progress_bar
from gof_gee.checks.base import GofTest
from gof_gee.checks.running import choose_tests
from gof_gee.display.numbers import pvalue_text
from gof_gee.effects.averages import average_effects, usual_contrasts
from gof_gee.gee import soundness
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.read import read_fit, unwrap
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.directions import BestOf, Directions
from gof_gee.models import rebuild
from gof_gee.repair.candidates import joining
from gof_gee.repair.model import Model
from gof_gee.repair.path import RefinementPath
from gof_gee.repair.search import ChangeSearch, budget
from gof_gee.repair.suggestions import Suggestions
from gof_gee.report.assessment import Assessment
from gof_gee.report.rejection import SLIGHT
from gof_gee.report.report import GofReport


def other_variables(fit: Fit, candidates: Any) -> list[str]:
    names = (
        [] if candidates is None else [candidates] if isinstance(candidates, str) else candidates
    )
    if not isinstance(names, Iterable) or not all(isinstance(each, str) for each in names):
        raise GofError(f"candidates must be names of columns of the data, not {candidates!r}.")
    response = {
        fit.response_name,
        *(n for t in fit.variables.terms.response for f in t for n in f.names),
    }
    for name in names:
        if name in response or name == fit.cluster_labels.name:
            raise GofError(f"candidates names {name!r}, the response or the groups. Leave it out.")
        if len(fit.variables[name].distinct) < 2:
            raise GofError(f"The candidate {name!r} is the same in all fitted rows. Leave it out.")
    return list(dict.fromkeys(names))


class OtherVariables(GofTest):
    """The variables that may join the model. The other tests cannot see that one is missing."""

    name = "candidates"
    null = "None of the candidate variables adds to the model."
    question = "a missing variable"
    adds_nothing = "The model already holds every candidate variable."

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    def directions(self, fit: Fit) -> BestOf:
        return self.best_of(self._each(Model(fit)))

    def _each(self, model: Model) -> Iterator[tuple[str, Directions]]:
        for change in joining(model, self.names):
            yield change.words, self.added_columns(model.new_columns(change))


@dataclass(frozen=True, eq=False)
class _Stage:
    """One model of the path. The first has no `change`."""

    change: str
    formula: str
    results: Any
    search: ChangeSearch
    assessment: Assessment

    @property
    def report(self) -> GofReport:
        return self.assessment.report


@dataclass
class Refiner:
    """`fit` is the snapshot of the user's `results`. `others` are variables that may join it."""

    results: Any
    fit: Fit
    weights: str
    others: Sequence[str]
    analyse: Callable[[Fit], Analysis]  # with the user's flips and level
    _failed: list[str] = field(default_factory=list)  # changes that statsmodels could not refit
    _columns: dict[str, Array] = field(default_factory=dict)  # that the user's frame lacks

    def run(self, max_steps: int, tolerance: float) -> RefinementPath:
        rebuild.require_refittable(unwrap(self.results))
        formula = self.fit.variables.formula or Model(self.fit).formula()
        stages = [self._examined("", formula, self.results, self.fit)]
        with progress_bar(max_steps, "step", delay=1.0) as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # those of the last model stand in its report
            while (stopped := _reason_to_stop(stages, max_steps, tolerance)) is None:
                following = self._next_stage(stages[-1].search)
                if following is None:
                    stopped = _dead_end(stages[-1], tolerance)
                    break
                stages.append(following)
                bar.update()
        return self._path(stages, stopped, exhausted=len(stages) > max_steps)

    def _examined(self, change: str, formula: str, results: Any, fit: Fit) -> _Stage:
        analysis = self.analyse(fit)
        tests = choose_tests(analysis, None)
        if set(self.others) - set(fit.design.variables):
            tests.append(OtherVariables(self.others))
        room = budget(self.fit) - (fit.rank - self.fit.rank)
        search = ChangeSearch(analysis, room, self.others, link_is_open=self._has_first_link(fit))
        assessment = Assessment(analysis, tests, Suggestions(search))
        return _Stage(change, formula, results, search, assessment)

    def _has_first_link(self, fit: Fit) -> bool:
        return type(fit.family.link) is type(self.fit.family.link)

    def _next_stage(self, search: ChangeSearch) -> _Stage | None:
        """With the first of the search's changes that can be refitted as the user would."""
        for trial in search.trials:
            change = trial.change
            wanted = rebuild.Specification(
                search.model.formula(change),
                trial.fit.family,
                search.model.unequal_after(change),
                self._columns | dict(change.columns),
            )
            try:
                results, fit = self._refitted(wanted, trial.fit)
            except FitFailedError:
                self._failed.append(change.words)
                continue
            self._columns = dict(wanted.columns)
            return self._examined(change.words, wanted.formula, results, fit)
        return None

    def _refitted(self, wanted: rebuild.Specification, solved: Fit) -> tuple[Any, Fit]:
        """statsmodels' results, and their snapshot with the first model's occasions."""
        results = rebuild.refit(unwrap(self.results), self.fit, wanted, solved)
        fit = read_fit(results, self.weights)
        if not soundness.is_solved(fit, converged=True):
            raise FitFailedError("the fit did not converge")
        if len(fit.param_names) - fit.rank > len(self.fit.param_names) - self.fit.rank:
            raise FitFailedError("the formula gives a redundant column")
        return results, fit.relabelled(occasions=self.fit.occasions)

    def _path(self, stages: list[_Stage], stopped: Stop, *, exhausted: bool) -> RefinementPath:
        first = stages[0]
        last = stages[-1]
        before = self.fit
        after = last.search.fit
        steps = pd.DataFrame(
            {
                "change": [each.change for each in stages],
                "formula": [each.formula for each in stages],
                "pvalue": [each.report.pvalue for each in stages],
                "misfit": [each.report.misfit["estimate"] for each in stages],
            }
        )
        return RefinementPath(
            steps=steps.rename_axis("step"),
            result=last.results,
            report=last.report,
            _first=first.report,
            _pvalues=[pvalue_text(each.report.pvalue, each.report.n_resamples) for each in stages],
            _stopped=stopped,
            _exhausted=stopped == "budget" and exhausted,
            _link=None if self._has_first_link(after) else type(after.family.link).__name__,
            _unequal=last.search.model.unequal,
            _failed=self._failed,
            _nameless=list(self._columns),
            _may_keep_misfit=stopped == "not rejected" and _has_clear_misfit(last.report),
            _misfit_needs_interval=len(stages) > 1 and bool(steps["misfit"].iloc[-1] >= SLIGHT),
            _effects=Later(lambda: average_effects(before, after)),
            _contrasts=Later(lambda: usual_contrasts(before, after, last.report.alpha)),
            _same_view=Later(lambda: last.assessment.means_like(first.assessment)),
        )


def _reason_to_stop(stages: list[_Stage], max_steps: int, tolerance: float) -> Stop | None:
    report = stages[-1].report
    steps_taken = len(stages) - 1
    if not report.can_reject:
        return "cannot test"
    if not report._rejected:
        return "not rejected"
    # A rejected model gets one step, however slight its misfit.
    if steps_taken and report.misfit["estimate"] < tolerance:
        return "slight"
    return "budget" if steps_taken >= max_steps else None


def _has_clear_misfit(report: GofReport) -> bool:
    """In a small study noise alone often makes the estimate more than slight."""
    return bool(report.misfit["estimate"] >= SLIGHT and report.misfit["lower"] > 0)


def _dead_end(last: _Stage, tolerance: float) -> Stop:
    """Why a search that has no change to offer ends."""
    if last.report.misfit["estimate"] < tolerance:
        return "slight"
    return "budget" if last.search.is_held_back_by_budget else "nothing helps"
