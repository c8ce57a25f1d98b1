"""Follow the report's advice until the model is accepted, or nothing helps."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from gof_gee._progress import progress_bar
from gof_gee.remedy.effects import average_effects
from gof_gee.remedy.pruning import pruned
from gof_gee.remedy.rating import Rated
from gof_gee.remedy.stages import Fitter, Stage
from gof_gee.report.lead import Later
from gof_gee.report.path import RefinementPath
from gof_gee.report.remarks import flagged

_TRIES = 4  # changes, at one step
_FREE = 2  # steps that replace earlier ones, and do not count toward max_steps
_RIVAL = 0.7  # of the gain of the change that led to a dead end
_WORSE = 0.01  # of the first model's deviance


class Refiner:
    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._failed: list[str] = []
        self._seen: set[tuple[frozenset[Any], type]] = set()

    def run(self, max_steps: int) -> RefinementPath:
        fitter, fit, first = self._fitter, self._fitter.fit, self._fitter.first()
        with progress_bar(max_steps, "step", delay=1.0) as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # those of the last model stand in its report
            stages, exhausted = self._followed(first, max_steps, bar)
            stages = [*map(self._fitted, pruned(fitter, stages, replaced_only=False))]
            beyond: list[Stage] = []
            if 1 < len(stages) <= max_steps and not stages[-1].search.rejected:
                beyond = self._with_cluster_mean(first, stages[-1])
            stages += beyond
        last = stages[-1]
        return RefinementPath.of(
            changes=["", *(self._words(*pair) for pair in pairwise(stages))],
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
            effects=Later(
                lambda: average_effects(fit, last.search.fit, fitter.frame, fitter.names)
            ),
            same_view=Later(lambda: last.search.means_like(first.search)),
        )

    def _fitted(self, stage: Stage) -> Stage:
        """If a rewritten model cannot be fitted, the path shows the one that it replaced."""
        return self._fitter.fitted(stage) or stage.was or stage

    def _followed(self, first: Stage, max_steps: int, bar: Any) -> tuple[list[Stage], bool]:
        """The path that the advice leads along, and whether `max_steps` cut it short."""
        stages = closest = [first]
        for _ in range(max_steps + min(max_steps, _FREE)):
            if not stages[-1].search.rejected:
                break
            if (following := next(self._onward(stages[-1]), None)) is None:
                return self._from_dead_end(stages, closest), False
            longer = pruned(self._fitter, [*stages, following], replaced_only=True)
            if len(longer) > max_steps + 1:
                break
            stages, closest = longer, max(closest, longer, key=lambda path: path[-1].likelihood)
            bar.update(len(stages) - 1 - bar.n)
        return stages, stages[-1].search.rejected

    def _from_dead_end(self, stages: list[Stage], closest: list[Stage]) -> list[Stage]:
        """One of the next best changes may do in the place of the last. If none does, a path that
        fits worse than the first model has nothing to show, and gives way to the `closest`."""
        if (taken := stages[-1].step) is None:
            return stages
        earlier = [*stages[:-2], self._fitted(stages[-2])]
        # A much weaker change could end the rejection only by chance.
        rivals = [each for each in earlier[-1].search.ranked if each.gain > _RIVAL * taken.gain]
        other = next((s for s in self._onward(earlier[-1], rivals) if not s.search.rejected), None)
        first = stages[0].likelihood
        if other is None and stages[-1].likelihood < first - _WORSE * abs(first):
            return closest
        return [*earlier, other or stages[-1]]

    def _with_cluster_mean(self, first: Stage, last: Stage) -> list[Stage]:
        """A working correlation favours changes that fit the differences within clusters. Where
        those between them are the larger fault, the path would predict a new cluster no better."""
        if "within_between" not in (each.name for each in flagged(last.search.report)):
            return []
        means = [each for each in last.search.ranked if each.change.kind == "cluster mean"]
        stage = next(self._onward(last, sorted(means, key=lambda each: -each.plain_gain)), None)
        if stage is None or stage.search.rejected:
            return []
        return [stage] * (stage.likelihood - last.likelihood > last.likelihood - first.likelihood)

    def _onward(self, last: Stage, among: list[Rated] | None = None) -> Iterator[Stage]:
        """The models not yet seen that the best changes lead to."""
        seen, among = self._seen, last.search.ranked if among is None else among
        seen.add((frozenset(last.model.terms), type(last.link)))
        helping = [each for each in among if each.helps and each.change.words not in self._failed]
        for step in helping[:_TRIES]:
            model, link = last.changed_by(step)
            if (frozenset(model.terms), type(link)) in seen:
                continue
            if (stage := self._fitter.after(last, step)) is None:
                self._failed.append(step.change.words)
            else:
                yield stage

    def _words(self, before: Stage, after: Stage) -> str:
        """The step in words, with the products that it took over from steps that it replaced."""
        assert after.step is not None
        fitter, change = self._fitter, after.step.change
        old, own = fitter.subjects(before), set(change.variables)
        held = set().union(*old)
        mains = (term for term in after.model.terms if len(term) == 1)
        shape = {term[0] for term in mains if fitter.reads(term) <= own}
        products: dict[frozenset[str], bool] = {}  # and whether they hold the step's new shape
        for term in after.model.terms:
            names = fitter.reads(term)
            if len(names) > 1 and names not in old and names & held - own:
                products[names] = products.get(names, False) or bool(shape & set(term))
        by = sorted({n for names, shaped in products.items() if shaped for n in names & held} - own)
        joint = " and by " if "differing" in change.words else ", differing by "
        words = change.words + (joint + " and by ".join(by) if by else "")
        plain = (" and ".join(sorted(names)) for names, shaped in products.items() if not shaped)
        return ", with the product of ".join([words, *plain])
