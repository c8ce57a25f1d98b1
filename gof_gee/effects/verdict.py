"""Does the effect stand? Three questions, in the order of docs/effects.md.

Can the data compare the values at all? Does another analysis shift the effect? If none clearly
does, is there reason for doubt?
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import AnalysisKind, VerdictWord
from gof_gee.display.numbers import stated
from gof_gee.effects.analyses import Estimates, Found
from gof_gee.effects.flexible_check import MATERIAL, FlexibleCheck
from gof_gee.effects.question import Question, gaps
from gof_gee.effects.wording import listed
from gof_gee.inference.reference import holm

_LARGE = 1.0  # standard errors
_FEWEST_CLUSTERS = 10

_CHANGES: dict[AnalysisKind, str] = {
    "flexible mean": "the model's shape",
    "independence": "the working correlation",
    "clusters weighted equally": "the weight of large clusters",
    "without": "any one cluster",
    "weighted for dropout": "dropout",
}
# An analysis builds on the first of these that exists, or else on the fitted one.
_BUILDS_ON: dict[AnalysisKind, tuple[AnalysisKind, ...]] = {
    "flexible mean": ("clusters weighted equally", "independence"),
    "clusters weighted equally": ("independence",),
    "weighted for dropout": ("independence",),
}


@dataclass(frozen=True)
class Verdict:
    """`reason` completes the sentence. `cause` is the term that accounts for most of a shift."""

    word: VerdictWord
    reason: str
    advice: str = ""
    pvalue: float | None = None
    cause: str | None = None
    moved_by: tuple[AnalysisKind, ...] = ()  # the analyses whose own change shifts it


def verdict(question: Question, found: Found, check: FlexibleCheck, alpha: float) -> Verdict:
    """A contrast that the data cannot check is set aside, and does not condemn the others."""
    if not question.is_solved:  # any refit would shift it, whatever that allows for
        return Verdict("cannot tell", "the fit does not solve its estimating equations")

    every_gap = list(gaps(question, found, check))
    judged = np.ones(len(question.contrasts), dtype=bool)
    for gap in every_gap:
        judged &= ~gap.contrasts
    if not judged.any():
        return Verdict("cannot tell", max(every_gap, key=lambda gap: gap.contrasts.sum()).reason)

    if not check.added_terms:  # it would only repeat another analysis
        found = {kind: each for kind, each in found.items() if kind != "flexible mean"}
    of_judged = _Judge(question, found, check, judged, alpha).verdict()
    if not every_gap:
        return of_judged
    gap = every_gap[0]
    there = f"{question.where(gap.contrasts).strip()}, {gap.reason}"
    if of_judged.word == "stands":
        return Verdict("cannot tell", there, "Where the data can tell, it stands.")
    return replace(of_judged, advice=f"{of_judged.advice} And {there}.".strip())


@dataclass(frozen=True)
class _Judge:
    """Of the `judged` contrasts."""

    question: Question
    found: Found
    check: FlexibleCheck
    judged: Array
    alpha: float

    def verdict(self) -> Verdict:
        moved = self._clear_shift() or self._shift_by_one_cluster()
        if moved is not None:
            return moved
        doubt = self._weak_check() or self._unclear_shift()
        if doubt is not None:
            return Verdict("cannot tell", doubt)
        if self.question.is_in_doubt:
            return Verdict("cannot tell", "the checks build on a fit that is in doubt")
        if self.question.lacks_deletion:  # which may be just because that cluster matters
            return Verdict("cannot tell", "whether one cluster decides it could not be checked")
        checked = [_CHANGES[kind] for kind in self.found if kind != "as fitted"]
        return Verdict("stands", f"it is not clearly shifted by {listed(checked, ', ', ' or ')}")

    @property
    def fitted(self) -> Estimates:
        return self.found["as fitted"]

    @property
    def tested(self) -> list[Estimates]:
        return [each for each in self.found.values() if each.has_shift_test]

    def _base_of(self, analysis: Estimates) -> Estimates:
        bases = (kind for kind in _BUILDS_ON.get(analysis.kind, ()) if kind in self.found)
        return self.found[next(bases, "as fitted")]

    def _adjusted_pvalues(self, analyses: Sequence[Estimates]) -> Array:
        """Of the shift tests, analyses by contrasts. A contrast that is not judged gets 1.

        References
        ----------
        Holm (1979). *Scandinavian Journal of Statistics* 6, 65-70.
        """
        own = np.array([each.shift_pvalue(self.fitted)[self.judged] for each in analyses])
        adjusted = np.ones((len(analyses), len(self.judged)))
        # statsmodels' multipletests gives the same, but collects garbage on every call.
        adjusted[:, self.judged] = holm(np.nan_to_num(own, nan=1).ravel()).reshape(own.shape)
        return adjusted

    def _distance(self, one: Estimates, other: Estimates) -> Array:
        """In the larger of their standard errors."""
        se = np.fmax(one.spread.se, other.spread.se)
        shift = np.abs(one.estimate - other.estimate)
        return np.divide(shift, se, out=np.zeros(len(se)), where=self.judged & (se > 0))

    def _is_material(self, shift: Array) -> Array:
        return np.abs(shift) > MATERIAL * self.fitted.spread.se

    def _at(self, contrast: int) -> str:
        return self.question.where(np.arange(len(self.judged)) == contrast)

    # ---- It moves

    def _clear_shift(self) -> Verdict | None:
        tested = self.tested
        if not tested:
            return None
        pvalues = self._adjusted_pvalues(tested)
        shifts = np.array([each.estimate - self.fitted.estimate for each in tested])
        # Where a few clusters leave the test few df, two intervals that do not meet still show it.
        margins = np.array([each.spread.margin(self.alpha) for each in tested])
        margins += self.fitted.spread.margin(self.alpha)
        are_apart = self.judged & (np.abs(shifts) > margins)
        pvalues[are_apart] = np.minimum(pvalues[are_apart], self.alpha)
        pvalues[~self._is_material(shifts)] = 1
        if pvalues.min() > self.alpha:
            return None
        analysis, contrast = np.unravel_index(pvalues.argmin(), pvalues.shape)
        return self._explained(tested[analysis], int(contrast))

    def _explained(self, clearest: Estimates, contrast: int) -> Verdict:
        """Each analysis builds on another, so it is blamed only for its own step from that one."""
        steps = {}
        for each in self.tested:
            base = self._base_of(each)
            step = each.estimate - base.estimate
            if (self._is_material(step) & (each.shift_pvalue(base) <= self.alpha))[contrast]:
                steps[each.kind] = step[contrast]
        at = self._at(contrast)
        if not steps:  # several add up
            pvalue = float(clearest.shift_pvalue(self.fitted)[contrast])
            return Verdict("moves", f'the analysis "{clearest.name}" shifts it{at}', pvalue=pvalue)

        if "weighted for dropout" in steps:
            return self._by_dropout(contrast, with_shape="flexible mean" in steps)

        moved_by = sorted(steps, key=lambda kind: -abs(steps[kind]))
        cause = None
        clauses: list[str] = []
        for kind in moved_by:
            change = _CHANGES[kind]
            clause = f"so does {change}" if clauses else f"{change} matters{at or ' for it'}"
            if kind == "flexible mean":
                # The term that pushes furthest in the direction of the step.
                by_term = self.check.shifts
                cause = max(by_term, key=lambda term: by_term[term][contrast] * steps[kind])
                clause += f", most of all {cause}"
            # The p-value is the table's. It shows nothing where one step undoes another.
            pvalue = self.found[kind].shift_pvalue(self.fitted)[contrast]
            clauses.append(f"{clause} ({stated(pvalue, None)})" if pvalue <= self.alpha else clause)
        advice = self._about_correlation() if "independence" in steps else ""
        return Verdict("moves", ", and ".join(clauses), advice, None, cause, tuple(moved_by))

    def _by_dropout(self, contrast: int, *, with_shape: bool) -> Verdict:
        """Dropout biases independence itself, and can bend the means that are seen.

        So the working correlation, which mends a part of that, is not blamed beside it.
        """
        reason = f"dropout matters{self._at(contrast) or ' for it'}"
        pvalue = float(self.found["weighted for dropout"].shift_pvalue(self.fitted)[contrast])
        if pvalue <= self.alpha:
            reason += f" ({stated(pvalue, None)})"
        else:
            reason += ", as its weights clearly shift the estimate under independence"
        if not with_shape:
            return Verdict("moves", reason, moved_by=("weighted for dropout",))
        advice = "The model's shape may matter too, or dropout may mimic one."
        return Verdict("moves", reason, advice, moved_by=("weighted for dropout", "flexible mean"))

    def _about_correlation(self) -> str:
        whose = self.question.name if self.question.varies_within else "a covariate"
        return (
            f"The effects of {whose} within and between clusters may differ, large clusters may "
            "be unlike small ones, or rows may not be missing by chance."
        )

    def _shift_by_one_cluster(self) -> Verdict | None:
        """It was chosen for its shift, so there is no test.

        An outlying cluster inflates the fitted error, so the measure is the interval without it.
        """
        if "without" not in self.found:
            return None
        without = self.found["without"]
        shift = without.estimate - self.fitted.estimate
        margin = without.spread.margin(self.alpha)
        is_outside = self.judged & (np.abs(shift) > margin) & self._is_material(shift)
        if not is_outside.any():
            return None
        reason = (
            f"one cluster matters{self.question.where(is_outside) or ' for it'}. Without cluster "
            f"{without.left_out}, the interval does not hold the fitted estimate"
        )
        advice = "Check that cluster's data, and report both."
        return Verdict("moves", reason, advice, moved_by=("without",))

    # ---- Nothing clearly shifts it

    def _weak_check(self) -> str | None:
        question = self.question
        check = self.check
        if question.n_clusters < _FEWEST_CLUSTERS:
            return f"{question.n_clusters} clusters are too few to check the model"
        if question.same_across is not None:
            return f"no term of the model lets it differ by {question.same_across}"
        if check.failed:
            return "the flexible mean cannot be fitted"
        if check.lacks is not None:
            return f"the study is too small to allow for {check.lacks}"
        if check.misfit is not None and check.misfit.matters:
            return "the flexible mean is no check, as it does not fit"
        if len(self.found) == 1:
            return "no other analysis could be made"
        return None

    def _unclear_shift(self) -> str | None:
        """A large step by terms or weights, whose own shift test rejects at twice the level.

        Independence is not asked. It can be so inefficient that a large step is usual.
        """
        for each in self.tested:
            (pvalues,) = self._adjusted_pvalues([each])
            distance = self._distance(each, self.fitted)
            is_large = np.minimum(distance, self._distance(each, self._base_of(each))) > _LARGE
            is_suspect = is_large & (pvalues <= 2 * self.alpha)
            if each.kind != "independence" and is_suspect.any():
                contrast = int(np.argmax(distance * is_suspect))
                return (
                    f"{_CHANGES[each.kind]} may matter{self._at(contrast) or ' for it'}. The "
                    f'analysis "{each.name}" shifts it by {distance[contrast]:.1f} standard '
                    "errors, on weak evidence"
                )
        return None
