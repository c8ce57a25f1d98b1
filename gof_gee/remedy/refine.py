"""Take the search's first change, refit and test again, until there is a reason to stop."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._progress import progress_bar
from gof_gee.effects.averages import average_effects, usual_contrasts
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import BestOf, Directions
from gof_gee.fit import soundness
from gof_gee.fit.build import FitFailedError
from gof_gee.fit.snapshot import Fit
from gof_gee.fitting import rebuild
from gof_gee.readers import read_fit, unwrap
from gof_gee.remedy.candidates import joining
from gof_gee.remedy.model import Model
from gof_gee.remedy.search import Remedies, Trial, budget
from gof_gee.report.lead import Later
from gof_gee.report.path import RefinementPath, Stop
from gof_gee.report.report import GofReport


class Examined(Protocol):
    report: GofReport
    remedies: Remedies

    def means_like(self, other: Any) -> Any: ...


def other_variables(fit: Fit, candidates: Any) -> list[str]:
    names = (
        [] if candidates is None else [candidates] if isinstance(candidates, str) else candidates
    )
    if not isinstance(names, Iterable) or not all(isinstance(each, str) for each in names):
        raise GofError(f"candidates must be names of columns of the data, not {candidates!r}.")
    response = {
        fit.response_name,
        *(n for t in fit.variables.written[0] for f in t for n in f.names),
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


@dataclass
class Refiner:
    """`examine` runs the report on a fit, given what is left of the budget."""

    results: Any
    fit: Fit
    weights: str
    examine: Callable[[Fit, int], Examined]
    _failed: list[str] = field(default_factory=list)
    _columns: dict[str, Array] = field(default_factory=dict)

    def run(self, max_steps: int, tolerance: float) -> RefinementPath:
        rebuild.require_refittable(unwrap(self.results))
        first = self.fit
        stages, results, changes = [self.examine(first, budget(first))], self.results, [""]
        formulas = [first.variables.formula or Model(first).formula()]
        with progress_bar(max_steps, "step", delay=1.0) as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # those of the last model stand in its report
            while (stopped := _reason_to_stop(stages, max_steps, tolerance)) is None:
                last = stages[-1]
                taken = next(
                    filter(None, (self._take(last, t) for t in last.remedies.trials)), None
                )
                if taken is None:
                    stopped = _dead_end(last, tolerance)
                    break
                words, formula, results, fit = taken
                changes.append(words)
                formulas.append(formula)
                stages.append(self.examine(fit, budget(first) + first.rank - fit.rank))
                bar.update()
        last, final = stages[-1], stages[-1].remedies.fit
        link, alpha = type(final.family.link), last.report.alpha
        return RefinementPath.of(
            changes=changes,
            formulas=formulas,
            reports=[each.report for each in stages],
            result=results,
            stopped=stopped,
            link=None if link is type(first.family.link) else link.__name__,
            unequal=Model(final).unequal,
            exhausted=stopped == "budget" and len(changes) > max_steps,
            failed=self._failed,
            nameless=list(self._columns),
            effects=Later(lambda: average_effects(first, final)),
            contrasts=Later(lambda: usual_contrasts(first, final, alpha)),
            same_view=Later(lambda: last.means_like(stages[0])),
        )

    def _take(self, last: Examined, trial: Trial) -> tuple[str, str, Any, Fit] | None:
        """The change in words, its formula, and its statsmodels results with their snapshot."""
        change, model = trial.change, last.remedies.model
        columns, formula = self._columns | dict(change.columns), model.formula(change)
        wanted = rebuild.Specification(
            formula, trial.fit.family, model.unequal_after(change), columns
        )
        try:
            results = rebuild.refit(unwrap(self.results), self.fit, wanted, trial.fit)
            fit = read_fit(results, self.weights)
            if not soundness.is_solved(fit, converged=True):
                raise FitFailedError("the fit did not converge")
        except FitFailedError:
            self._failed.append(change.words)
            return None
        self._columns = columns
        return change.words, formula, results, fit.relabelled(occasions=self.fit.occasions)


def _reason_to_stop(stages: list[Examined], max_steps: int, tolerance: float) -> Stop | None:
    report = stages[-1].report
    if not report.can_reject:
        return "cannot test"
    if report.pvalue > report.alpha:
        return "not rejected"
    if len(stages) > 1 and report.misfit["estimate"] < tolerance:
        return "slight"
    return "budget" if len(stages) > max_steps else None


def _dead_end(last: Examined, tolerance: float) -> Stop:
    if last.report.misfit["estimate"] < tolerance:
        return "slight"
    return "budget" if last.remedies.is_held_back_by_budget else "nothing helps"
