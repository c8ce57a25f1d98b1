"""Follow the report's advice until the model is accepted, or nothing helps."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from gof_gee._errors import GofError
from gof_gee._progress import progress_bar
from gof_gee.fit import soundness
from gof_gee.fit.snapshot import Fit
from gof_gee.readers import read_fit, rebuild, unwrap
from gof_gee.remedy.candidates import Candidates
from gof_gee.remedy.effects import average_effects
from gof_gee.remedy.links import start_under
from gof_gee.remedy.model import Codes, Edit, Model
from gof_gee.remedy.rating import Rated
from gof_gee.remedy.search import Search
from gof_gee.report.lead import Later
from gof_gee.report.path import RefinementPath
from gof_gee.report.remarks import flagged

_TRIES = 4  # changes, at one step
_WORSE = 0.01  # of the first model's deviance


@dataclass(frozen=True, eq=False)
class _Stage:
    """A model, its fit, and the step that led to it."""

    model: Model
    link: Any
    results: Any
    search: Search
    step: Rated | None = None

    @cached_property
    def likelihood(self) -> float:
        """The quasi-likelihood under independence."""
        fit = self.search.fit
        return float(fit.weigh(fit.kind.law.quasi_likelihood(fit.response, fit.mean)).sum())

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self.search.fit)  # the search's own would cost a whole ranking

    def reads(self, term: Codes) -> frozenset[str]:
        return frozenset(self._candidates.reads(term))


def _subjects(stage: _Stage) -> set[frozenset[str]]:
    """The variables, and the sets of them, that have a term."""
    return set(map(stage.reads, stage.model.terms))


class Refiner:
    """`examine` runs the report's tests on a snapshot."""

    def __init__(
        self, results: Any, fit: Fit, weights: str, examine: Callable[[Fit], Search]
    ) -> None:
        rebuild.require_refittable(unwrap(results))
        self._results, self._fit, self._weights, self._examine = results, fit, weights, examine
        self._names = rebuild.namespace_of(results)
        self._frame = fit.variables.fitted_frame(self._names)
        self._model = Model.of(fit)
        if not fit.variables.written[0]:  # a fit from arrays gets a formula in its columns' names
            self._frame[fit.response_name] = fit.level
        self._failed: list[str] = []
        self._seen: set[tuple[frozenset[Any], type]] = set()

    def run(self, max_steps: int) -> RefinementPath:
        fit = self._fit
        start = _Stage(self._model, fit.family.link, self._results, self._examine(fit))
        with progress_bar(max_steps, "step", delay=1.0) as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # those of the last model stand in its report
            stages, exhausted = self._followed(start, max_steps, bar)
            stages = self._pruned(stages, replaced_only=False)
            beyond: list[_Stage] = []
            if 1 < len(stages) <= max_steps and not stages[-1].search.rejected:
                beyond = self._with_cluster_mean(stages[0], stages[-1])
            stages += beyond
        first, last = stages[0], stages[-1]
        return RefinementPath.of(
            changes=["", *(_words(*pair) for pair in pairwise(stages))],
            formulas=[
                fit.variables.formula or first.model.formula,
                *(s.model.formula for s in stages[1:]),
            ],
            reports=[each.search.report for each in stages],
            result=last.results,
            link=None if type(last.link) is type(first.link) else type(last.link).__name__,
            exhausted=exhausted,
            beyond_the_tests=bool(beyond),
            failed=self._failed,
            effects=Later(lambda: average_effects(fit, last.search.fit, self._frame, self._names)),
            same_view=Later(lambda: last.search.means_like(first.search)),
        )

    def _followed(self, start: _Stage, max_steps: int, bar: Any) -> tuple[list[_Stage], bool]:
        """The path that the advice leads along, and whether `max_steps` cut it short."""
        stages = closest = [start]
        for _ in range(2 * max_steps):  # a step that replaces another is not counted
            if not stages[-1].search.rejected:
                break
            if (following := next(self._onward(stages[-1]), None)) is None:
                return self._from_dead_end(stages, closest), False
            longer = self._pruned([*stages, following], replaced_only=True)
            if len(longer) > max_steps + 1:
                break
            stages, closest = longer, max(closest, longer, key=lambda path: path[-1].likelihood)
            bar.update(len(stages) - 1 - bar.n)
        return stages, stages[-1].search.rejected

    def _from_dead_end(self, stages: list[_Stage], closest: list[_Stage]) -> list[_Stage]:
        """One of the next best changes may do in the place of the last. If none does, a path that
        fits worse than the first model has nothing to show, and gives way to the `closest`."""
        if len(stages) == 1:
            return stages
        if other := next((s for s in self._onward(stages[-2]) if not s.search.rejected), None):
            return [*stages[:-1], other]
        first = stages[0].likelihood
        return closest if stages[-1].likelihood < first - _WORSE * abs(first) else stages

    def _with_cluster_mean(self, first: _Stage, last: _Stage) -> list[_Stage]:
        """A working correlation favours changes that fit the differences within clusters. Where
        those between them are the larger fault, the path would predict a new cluster no better."""
        if "within_between" not in (each.name for each in flagged(last.search.report)):
            return []
        means = [each for each in last.search.ranked if each.change.kind == "cluster mean"]
        stage = next(self._onward(last, sorted(means, key=lambda each: -each.plain_gain)), None)
        if stage is None or stage.search.rejected:
            return []
        return [stage] * (stage.likelihood - last.likelihood > last.likelihood - first.likelihood)

    def _onward(self, last: _Stage, among: list[Rated] | None = None) -> Iterator[_Stage]:
        """The models not yet seen that the best changes lead to."""
        seen, among = self._seen, last.search.ranked if among is None else among
        seen.add((frozenset(last.model.terms), type(last.link)))
        helping = [each for each in among if each.helps and each.change.words not in self._failed]
        for step in helping[:_TRIES]:
            model, link = last.model.edited(step.edit), step.change.link or last.link
            if (frozenset(model.terms), type(link)) in seen:
                continue
            self._names |= step.change.nameless or {}
            if (stage := self._refit(model, link, last, step)) is None:
                self._failed.append(step.change.words)
            else:
                yield stage

    def _refit(self, model: Model, link: Any, near: _Stage, step: Rated | None) -> _Stage | None:
        family, close = copy.copy(self._fit.family), near.search.fit
        family.link = copy.copy(link)
        start = (
            close.linear_predictor if type(link) is type(near.link) else start_under(link, close)
        )
        if step is not None and step.moved is not None and step in near.search.ranked:
            start = link(near.search.rater.means_after(step.moved))
        try:
            results = rebuild.refit(
                unwrap(self._results),
                self._fit,
                model.formula,
                family,
                self._frame,
                self._names,
                start,
            )
            fit = read_fit(results, self._weights, self._frame)
        except Exception:  # statsmodels, a formula's functions or the reader may raise anything
            return None
        sound = soundness.is_solved(fit, converged=True) and not soundness.is_separated(fit)
        if not (sound and fit.working.correlation.positive_definite):
            return None
        try:
            search = self._examine(fit.relabelled(occasions=self._fit.occasions))
        except GofError:
            return None
        return _Stage(model, link, results, search, step)

    def _pruned(self, stages: list[_Stage], *, replaced_only: bool) -> list[_Stage]:
        for at in reversed(range(1, len(stages) - 1)):
            step, last = stages[at].step, stages[-1]
            assert step is not None
            stands = last.link is step.change.link or any(map(last.model.has, step.edit.add))
            if not stands:
                stages = self._brought_forward(stages, at) or self._without(stages, at) or stages
            elif not replaced_only:
                stages = self._without(stages, at) or stages
        return stages

    def _brought_forward(self, stages: list[_Stage], at: int) -> list[_Stage] | None:
        """The path with the last step's new shape in the place of the step that it replaced."""
        last, step = stages[-1], stages[-1].step
        if step is None or not step.edit.remove or _subjects(last) != _subjects(stages[-2]):
            return None
        redone = []
        for stage in stages[at:-2]:
            add = [term for term in step.edit.add if last.reads(term) in _subjects(stage)]
            model = stage.model.edited(Edit((*add,), step.edit.remove))
            redone.append(self._refit(model, stage.link, stage, stage.step))
            if redone[-1] is None or not any(map(stage.model.has, step.edit.remove)):
                return None
        steps = [step, *(each.step for each in stages[at + 1 : -1])]
        later = zip([*filter(None, redone), last], steps, strict=True)
        return [*stages[:at], *(replace(stage, step=own) for stage, own in later)]

    def _without(self, stages: list[_Stage], at: int) -> list[_Stage] | None:
        """The path without one step, if later ones replaced it or do as well without it."""
        step, earlier, plans = stages[at].step, stages[at - 1], []
        assert step is not None
        for stage in stages[at + 1 :]:
            assert stage.step is not None
            present = [stage.model.has(each) for each in step.edit.add]
            if step.change.link is not None:
                plans.append(
                    (stage.model, earlier.link if stage.link is step.change.link else stage.link)
                )
            elif not any(present):
                plans.append((stage.model, stage.link))
            elif all(present) and not _builds_on(stage.step, step):
                plans.append((stage.model.edited(step.edit.undone), stage.link))
            else:
                return None
        shorter: list[_Stage] = []
        for stage, (model, link) in zip(stages[:at:-1], plans[::-1], strict=True):
            same = model == stage.model and link is stage.link
            redone = stage if same else self._refit(model, link, stage, stage.step)
            if redone is None or not (shorter or same or _does_as_well(redone, stage, stages[0])):
                return None
            shorter.insert(0, redone)
        return [*stages[:at], *shorter]


def _words(before: _Stage, after: _Stage) -> str:
    """The step in words, with the products that it took over from steps that it replaced."""
    assert after.step is not None
    old, new = _subjects(before), _subjects(after)
    change, held = after.step.change, set().union(*old)
    others = sorted(
        {n for names in new - old if len(names) > 1 for n in names} & held - {*change.variables}
    )
    if not others:
        return change.words
    joint = " and by " if "differing" in change.words else ", differing by "
    return change.words + joint + " and by ".join(others)


def _builds_on(later: Rated, earlier: Rated) -> bool:
    own = set(earlier.change.variables)
    shared = {code for term in earlier.edit.add if len(term) == 1 for code in term}
    uses = any(shared & set(term) for term in later.edit.add)
    return uses or bool(own and own <= set(later.change.variables))


def _does_as_well(smaller: _Stage, larger: _Stage, first: _Stage) -> bool:
    if smaller.likelihood < first.likelihood < larger.likelihood:
        return False
    if not larger.search.rejected:
        return not smaller.search.rejected
    rater = smaller.search.rater
    step = rater.step(larger.search.fit.basis) if smaller.link is larger.link else None
    return step is not None and bool((step.total**2).mean() < 2 * rater.noise(step)[0])
