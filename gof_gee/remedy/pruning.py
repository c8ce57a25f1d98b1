"""Take out of a path the steps that later ones replaced, or made needless."""

from __future__ import annotations

from dataclasses import replace

from gof_gee.remedy.model import Edit
from gof_gee.remedy.rating import Rated
from gof_gee.remedy.stages import Fitter, Stage


def pruned(fitter: Fitter, stages: list[Stage], *, replaced_only: bool) -> list[Stage]:
    """Only the first and the last stage are sure to have fits of their own."""
    for at in reversed(range(1, len(stages) - 1)):
        step, last = stages[at].step, stages[-1]
        assert step is not None
        stands = last.link is step.change.link or any(map(last.model.has, step.edit.add))
        if not stands:
            stages = _brought_forward(fitter, stages, at) or _without(fitter, stages, at) or stages
        elif not replaced_only:
            stages = _without(fitter, stages, at) or stages
    return stages


def _brought_forward(fitter: Fitter, stages: list[Stage], at: int) -> list[Stage] | None:
    """The path with the last step's new shape in the place of the step that it replaced."""
    last, step = stages[-1], stages[-1].step
    if step is None or not step.edit.remove:
        return None
    if fitter.subjects(last) != fitter.subjects(stages[-2]):
        return None
    steps, redone = [step, *(each.step for each in stages[at + 1 : -1])], []
    for stage, own in zip(stages[at:-2], steps, strict=False):
        if not any(map(stage.model.has, step.edit.remove)):
            return None
        subjects = fitter.subjects(stage)
        add = [term for term in step.edit.add if fitter.reads(term) in subjects]
        model = stage.model.edited(Edit((*add,), step.edit.remove))
        if not all(model.has([code]) for term in add for code in term if last.model.has([code])):
            return None  # the product would come before one of its parts
        redone.append(stage.rewritten(model, stage.link, own))
    return [*stages[:at], *redone, replace(last, step=steps[-1])]


def _without(fitter: Fitter, stages: list[Stage], at: int) -> list[Stage] | None:
    """The path without one step, if later ones replaced it or do as well without it."""
    step, shorter = stages[at].step, stages[:at]
    assert step is not None
    for stage in stages[at + 1 :]:
        assert stage.step is not None
        model, link = stage.model, stage.link
        present = [model.has(each) for each in step.edit.add]
        if step.change.link is not None:
            link = stages[at - 1].link if link is step.change.link else link
        elif any(present):
            if not all(present) or _builds_on(stage.step, step):
                return None
            model = model.edited(step.edit.undone)
        shorter.append(stage.rewritten(model, link, stage.step))
    if shorter[-1].was is None:
        return shorter
    last = fitter.fitted(shorter[-1])
    return [*shorter[:-1], last] if last and _does_as_well(last, stages[-1], stages[0]) else None


def _builds_on(later: Rated, earlier: Rated) -> bool:
    own = set(earlier.change.variables)
    shared = {code for term in earlier.edit.add if len(term) == 1 for code in term}
    uses = any(shared & set(term) for term in later.edit.add)
    return uses or bool(own and own <= set(later.change.variables))


def _does_as_well(smaller: Stage, larger: Stage, first: Stage) -> bool:
    if smaller.likelihood < first.likelihood < larger.likelihood:
        return False
    if not larger.search.rejected:
        return not smaller.search.rejected
    if smaller.link is not larger.link:
        return False
    rater = smaller.search.rater
    step = rater.step(larger.search.fit.basis)
    return step is not None and bool((step.total**2).mean() < 2 * rater.noise(step)[0])
