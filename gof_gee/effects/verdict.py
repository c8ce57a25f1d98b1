"""Does the effect stand? The rule is stated in docs/effects.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import AnalysisKind, VerdictWord
from gof_gee.effects.analyses import Estimates
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.standardize import population
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.reference import holm

_MATERIAL = 0.5  # standard errors: a smaller shift costs a 95% interval under 3 points of coverage
_WIDER = 1.5
_VAGUE = 0.5  # standard deviations of the response
_FEWEST_CLUSTERS = 10


@dataclass(frozen=True)
class Verdict:
    """`reason` completes the sentence. `cause` is the term that accounts for most of a shift."""

    word: VerdictWord
    reason: str
    advice: str = ""
    pvalue: float | None = None
    cause: str | None = None


def verdict(
    fit: Fit,
    comparison: Comparison,
    found: dict[AnalysisKind, Estimates],
    flexible: Flexible,
    alpha: float,
) -> Verdict:
    moved = _moves(fit, found, flexible, alpha)
    if moved is not None:
        return moved
    doubt = _doubt(fit, comparison, found, flexible, alpha)
    if doubt is not None:
        return Verdict("cannot tell", doubt)
    return Verdict("stands", "no other analysis shifts it by more than a standard error")


def _moves(
    fit: Fit, found: dict[AnalysisKind, Estimates], flexible: Flexible, alpha: float
) -> Verdict | None:
    fitted = found["as fitted"]
    tested = [each for each in found.values() if each.has_shift_test]
    if not tested:
        return None
    pvalues = np.nan_to_num([each.shift_pvalue(fitted) for each in tested], nan=1.0)
    adjusted = holm(pvalues.ravel()).reshape(pvalues.shape)
    shifts = np.array([each.estimate - fitted.estimate for each in tested])
    adjusted[np.abs(shifts) <= _MATERIAL * fitted.spread.se] = 1
    if adjusted.min() > alpha:
        return None
    at = int(adjusted.min(axis=0).argmin())
    clear = {each.kind: p for each, p in zip(tested, adjusted[:, at], strict=True) if p <= alpha}
    plain = found.get("independence", fitted).estimate[at]
    by_correlation = abs(plain - fitted.estimate[at])
    if "flexible mean" in clear:
        own = found["flexible mean"]
        by_shape = own.estimate[at] - plain
        if abs(by_shape) >= by_correlation and flexible.terms:
            parts = flexible.shifts(fit, own.gradient[at])
            cause = max(parts, key=lambda words: parts[words] * np.sign(by_shape))
            reason = f"the model's shape matters for it, most of all {cause}"
            advice = "Report the flexible estimate."
            return Verdict("moves", reason, advice, clear["flexible mean"], cause)
    weighted = found["weighted for dropout"] if "weighted for dropout" in clear else None
    if weighted is not None and abs(weighted.estimate[at] - plain) >= by_correlation:
        advice = "Report the weighted estimate, and see res.gof.dropout()."
        return Verdict("moves", "dropout matters for it", advice, clear["weighted for dropout"])
    advice = (
        "Its effects within and between clusters may differ, or the rows may not be missing by "
        "chance. Say which estimate answers your question."
    )
    return Verdict("moves", "the working correlation matters for it", advice, min(clear.values()))


def _doubt(
    fit: Fit,
    comparison: Comparison,
    found: dict[AnalysisKind, Estimates],
    flexible: Flexible,
    alpha: float,
) -> str | None:
    name, fitted, own = comparison.variable.name, found["as fitted"], found.get("flexible mean")
    if fit.n_clusters < _FEWEST_CLUSTERS:
        return f"{fit.n_clusters} clusters are too few to check the model"
    if flexible.determined_by is not None:
        return f"there is no overlap, as {flexible.determined_by} determines {name}"
    if own is None:
        return "the flexible mean cannot be fitted"
    if flexible.lacks is not None:
        return f"the study is too small to allow for {flexible.lacks}"
    margin = own.spread.quantile(alpha) * own.spread.se
    plain = found.get("independence", fitted).spread
    usual = plain.quantile(alpha) * np.maximum(plain.se, fitted.spread.se)
    groups = 1 if comparison.by is None else len(comparison.by.distinct)
    ratio = float(np.max(margin / usual, where=usual > 0, initial=0))
    if ratio > _WIDER * np.sqrt(groups):
        return (
            f"the flexible interval is {ratio:.1f} times as wide, so the estimate leans on the "
            f"model's shape. The values of {name} overlap too little, or a few rows are extreme"
        )
    for each in found.values():
        unit = np.maximum(each.spread.se, fitted.spread.se)
        moves = np.abs(each.estimate - fitted.estimate) / unit
        if (size := float(np.max(moves, where=unit > 0, initial=0))) > 1:
            if each.left_out is not None:
                return f"cluster {each.left_out} alone shifts it by {size:.1f} standard errors"
            return (
                f'the analysis "{each.name}" shifts it by {size:.1f} standard errors, which may be '
                "chance"
            )
    vague = (np.abs(own.estimate) < margin) & (margin > _VAGUE * _unit(fit, comparison))
    if vague.all():
        return "the study is too small, as the interval holds both no effect and a large one"
    return None


def _unit(fit: Fit, comparison: Comparison) -> float:
    """A standard deviation of the response, on the scale of the contrast."""
    values: Array = fit.response
    weight = fit.stack(population(fit))
    mean = float(np.average(values, weights=weight))
    sd = float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))
    if fit.kind.trials is not None:
        sd = float(np.sqrt(mean * (1 - mean)))
    if comparison.scale == "difference":
        return sd
    return sd / abs(mean if comparison.scale == "ratio" else mean * (1 - mean))
