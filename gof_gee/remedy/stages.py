"""The models along a path of changes, and how each is fitted."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.fit import soundness
from gof_gee.fit.snapshot import Fit
from gof_gee.readers import read_fit, rebuild, unwrap
from gof_gee.remedy.candidates import variables_read
from gof_gee.remedy.links import start_under
from gof_gee.remedy.model import Codes, Model
from gof_gee.remedy.rating import Rated
from gof_gee.remedy.search import Search


@dataclass(frozen=True, eq=False)
class Stage:
    """A model, its fit, and the step that led to it.

    A later step may rewrite an earlier model several times, so it is refitted only when its fit is
    wanted. Until then `results` and `search` are those of the stage that it `was`.
    """

    model: Model
    link: Any
    results: Any
    search: Search
    step: Rated | None = None
    was: Stage | None = None

    @cached_property
    def likelihood(self) -> float:
        """The quasi-likelihood under independence."""
        fit = self.search.fit
        return float(fit.weigh(fit.kind.law.quasi_likelihood(fit.response, fit.mean)).sum())

    def changed_by(self, step: Rated) -> tuple[Model, Any]:
        """The model and the link that a step leads to."""
        return self.model.edited(step.edit), step.change.link or self.link

    def rewritten(self, model: Model, link: Any, step: Rated | None) -> Stage:
        if model == self.model and link is self.link:
            return replace(self, step=step)
        return replace(self, model=model, link=link, step=step, was=self.was or self)


class Fitter:
    """Fits other models as the user fitted theirs. `examine` runs the report's tests."""

    def __init__(
        self, results: Any, fit: Fit, weights: str, examine: Callable[[Fit], Search]
    ) -> None:
        rebuild.require_refittable(unwrap(results))
        self._results, self.fit, self._weights, self._examine = results, fit, weights, examine
        self.names = rebuild.namespace_of(results)
        self.frame = fit.variables.fitted_frame(self.names)
        if not fit.variables.written[0]:  # a fit from arrays gets a formula in its columns' names
            self.frame[fit.response_name] = fit.level
        self._reads = variables_read(fit.variables)

    def first(self) -> Stage:
        fit = self.fit
        return Stage(Model.of(fit), fit.family.link, self._results, self._examine(fit))

    def reads(self, term: Codes) -> frozenset[str]:
        return frozenset().union(*(self._reads.get(code, {code}) for code in term))

    def subjects(self, stage: Stage) -> set[frozenset[str]]:
        """The variables, and the sets of them, that have a term."""
        return set(map(self.reads, stage.model.terms))

    def after(self, last: Stage, step: Rated) -> Stage | None:
        """The stage that one of `last`'s own suggestions leads to, or None if the fit fails."""
        model, link = last.changed_by(step)
        self.names |= step.change.nameless or {}
        if step.moved is None:
            start = _start(last, link)
        else:
            start = link(last.search.rater.means_after(step.moved))
        return self._refit(model, link, start, step)

    def fitted(self, stage: Stage) -> Stage | None:
        """`stage` with a fit of its own, or None if that fails."""
        if stage.was is None:
            return stage
        return self._refit(stage.model, stage.link, _start(stage.was, stage.link), stage.step)

    def _refit(self, model: Model, link: Any, start: Array, step: Rated | None) -> Stage | None:
        family, own = copy.copy(self.fit.family), unwrap(self._results)
        family.link = copy.copy(link)
        try:
            results = rebuild.refit(
                own, self.fit, model.formula, family, self.frame, self.names, start
            )
            fit = read_fit(results, self._weights, self.frame)
        except Exception:  # statsmodels, a formula's functions or the reader may raise anything
            return None
        sound = soundness.is_solved(fit, converged=True) and not soundness.is_separated(fit)
        if not (sound and fit.working.correlation.positive_definite):
            return None
        try:
            search = self._examine(fit.relabelled(occasions=self.fit.occasions))
        except GofError:
            return None
        self._reads |= variables_read(fit.variables)
        return Stage(model, link, results, search, step)


def _start(near: Stage, link: Any) -> Array:
    fit = near.search.fit
    return fit.linear_predictor if type(link) is type(near.link) else start_under(link, fit)
