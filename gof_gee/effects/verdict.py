"""Does the effect stand? The rule is stated in docs/effects.md."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import AnalysisKind, VerdictWord
from gof_gee.effects.analyses import Estimates
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.flexible_terms import rows_of_own_effect
from gof_gee.effects.visit_calls import may_differ
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.reference import holm
from gof_gee.inference.support import singly

_MATERIAL = 0.5  # standard errors: a smaller shift costs a 95% interval under 3 points of coverage
_WIDER = 1.5  # times the usual interval: a wider flexible one is too weak a check
_VAGUE = 0.5  # standard deviations of the response: an effect of this size counts as large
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
    """It moves if a shift is clear. Otherwise it stands, unless something leaves a doubt."""
    if found["as fitted"].support.alone.any():  # no shift can be tested
        return Verdict("cannot tell", _rests_on_one(found["as fitted"]))
    moved = _moves(fit, found, flexible, alpha)
    if moved is not None:
        return moved
    doubt = _doubt(fit, comparison, found, flexible, alpha)
    if doubt is not None:
        return Verdict("cannot tell", doubt)
    return Verdict("stands", "no other analysis shifts it by more than a standard error")


def _rests_on_one(analysis: Estimates) -> str:
    alone = analysis.support.alone
    clusters = list(dict.fromkeys(chain(*compress(analysis.support.clusters, alone))))
    what = "it" if alone.all() else "a contrast"
    where = "" if analysis.kind == "as fitted" else f'in the analysis "{analysis.name}" '
    return f"{where}{what} rests on {singly(clusters)} alone, and so has no interval"


def _moves(
    fit: Fit, found: dict[AnalysisKind, Estimates], flexible: Flexible, alpha: float
) -> Verdict | None:
    """The verdict, if some analysis clearly shifts some contrast."""
    tested = [each for each in found.values() if each.has_shift_test]
    if not tested:
        return None
    adjusted = _adjusted_shift_pvalues(tested, found["as fitted"])
    if adjusted.min() > alpha:
        return None
    contrast = int(adjusted.min(axis=0).argmin())  # the one with the strongest evidence
    clear = {
        each.kind: pvalue
        for each, pvalue in zip(tested, adjusted[:, contrast], strict=True)
        if pvalue <= alpha
    }
    return _explained(fit, found, flexible, contrast, clear)


def _adjusted_shift_pvalues(tested: list[Estimates], fitted: Estimates) -> Array:
    """Analyses by contrasts, adjusted for them all. A shift too small to matter gets 1.

    References
    ----------
    Holm (1979). *Scandinavian Journal of Statistics* 6, 65-70.
    """
    pvalues = np.nan_to_num([each.shift_pvalue(fitted) for each in tested], nan=1.0)
    # statsmodels' multipletests(method="holm") gives the same, but runs a full garbage collection
    # on every call.
    adjusted = holm(pvalues.ravel()).reshape(pvalues.shape)
    shifts = np.array([each.estimate - fitted.estimate for each in tested])
    adjusted[np.abs(shifts) <= _MATERIAL * fitted.spread.se] = 1
    return adjusted


def _explained(
    fit: Fit,
    found: dict[AnalysisKind, Estimates],
    flexible: Flexible,
    contrast: int,
    clear: dict[AnalysisKind, float],
) -> Verdict:
    """Why one contrast moves. `clear` has the p-values of the analyses that clearly shift it.

    The flexible and the weighted analysis are both fitted under independence. So a shift of theirs
    has two parts: that from giving up the working correlation, and their own. The larger is named.
    """
    fitted = found["as fitted"]
    independent = found.get("independence", fitted).estimate[contrast]
    by_correlation = abs(independent - fitted.estimate[contrast])

    # Where each cluster counts once, the flexible mean is fitted with the weights that do so too.
    balanced = independent
    if "clusters weighted equally" in found:
        balanced = found["clusters weighted equally"].estimate[contrast]
    by_size = abs(balanced - independent)

    if "flexible mean" in clear:
        reshaped = found["flexible mean"]
        by_shape = reshaped.estimate[contrast] - balanced
        if abs(by_shape) >= max(by_correlation, by_size) and flexible.terms:
            by_term = flexible.shifts(fit, reshaped.gradient[contrast])
            # The term that pushes furthest in the direction of the shift.
            cause = max(by_term, key=lambda words: by_term[words] * np.sign(by_shape))
            reason = f"the model's shape matters for it, most of all {cause}"
            advice = "Report the flexible estimate."
            return Verdict("moves", reason, advice, clear["flexible mean"], cause)

    if by_size > by_correlation:
        advice = "Report an estimate whose fit weights the clusters equally, as the flexible does."
        return Verdict("moves", "the clusters' sizes matter for it", advice, min(clear.values()))

    if "weighted for dropout" in clear:
        by_dropout = found["weighted for dropout"].estimate[contrast] - independent
        if abs(by_dropout) >= by_correlation:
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
    """Why the effect cannot be said to stand, though no shift is clear. None if it can."""
    name = comparison.variable.name
    if fit.n_clusters < _FEWEST_CLUSTERS:
        return f"{fit.n_clusters} clusters are too few to check the model"
    by = comparison.by
    if by is not None and comparison.against is not None and not may_differ(fit, comparison, by):
        return f"no term of the model lets it differ by {by.name}"
    if flexible.determined_by is not None:
        return f"there is no overlap, as {flexible.determined_by} determines {name}"
    if "flexible mean" not in found:
        return "the flexible mean cannot be fitted"
    if np.isnan(found["flexible mean"].estimate).any():
        return f"there is no overlap, as a group's own rows cannot compare the values of {name}"
    for each in found.values():
        if each.support.alone.any():
            return _rests_on_one(each)
    if flexible.lacks is not None:
        return f"the study is too small to allow for {flexible.lacks}"

    reshaped = found["flexible mean"]
    margin = reshaped.spread.quantile(alpha) * reshaped.spread.se
    widening = _widening(margin, found, alpha)
    # The flexible mean gives each group an effect of its own, from that group's share of the data.
    # That alone can widen the interval by the root of their number.
    n_groups = len(comparison.population.groups)
    own, _ = rows_of_own_effect(fit, comparison)
    share = own.mean() / n_groups
    if widening > _WIDER / np.sqrt(share):
        return (
            f"the flexible interval is {widening:.1f} times as wide, so the estimate leans on the "
            f"model's shape. The values of {name} overlap too little, or a few rows are extreme"
        )

    shift = _large_shift(found)
    if shift is not None:
        return shift

    holds_no_effect = np.abs(reshaped.estimate) < margin
    holds_large_effect = margin > _VAGUE * _response_sd(fit, comparison)
    if (holds_no_effect & holds_large_effect).all():
        return "the study is too small, as the interval holds both no effect and a large one"
    return None


def _widening(margin: Array, found: dict[AnalysisKind, Estimates], alpha: float) -> float:
    """The flexible `margin` over that of the user's mean, for the contrast where it is largest."""
    fitted = found["as fitted"]
    # What independence costs in precision is not the doing of the flexible terms.
    independent = found.get("clusters weighted equally", found.get("independence", fitted)).spread
    usual = independent.quantile(alpha) * np.maximum(independent.se, fitted.spread.se)
    return float(np.max(margin / usual, where=usual > 0, initial=0))


def _large_shift(found: dict[AnalysisKind, Estimates]) -> str | None:
    """In words, the first analysis that shifts a contrast by more than a standard error."""
    fitted = found["as fitted"]
    for each in found.values():
        se = np.maximum(each.spread.se, fitted.spread.se)
        shifts = np.abs(each.estimate - fitted.estimate) / se
        size = float(np.max(shifts, where=se > 0, initial=0))
        if size > 1:
            if each.left_out is not None:
                return f"cluster {each.left_out} alone shifts it by {size:.1f} standard errors"
            return (
                f'the analysis "{each.name}" shifts it by {size:.1f} standard errors, which may be '
                "chance"
            )
    return None


def _response_sd(fit: Fit, comparison: Comparison) -> float:
    """A standard deviation of the response in the rows asked about, on the contrast's scale."""
    population = comparison.population
    weight = fit.stack(population.weight)
    mean = float(np.average(fit.response, weights=weight))
    if fit.kind.trials is None:
        sd = float(np.sqrt(np.average((fit.response - mean) ** 2, weights=weight)))
    else:
        sd = float(np.sqrt(mean * (1 - mean)))  # of one trial, and not of a row's proportion
    if comparison.scale == "difference" and population.per is not None:
        return sd * population.per / float(np.average(np.exp(fit.given_offset), weights=weight))
    if comparison.scale == "difference":
        return sd
    # The delta method, for the log and for the logit.
    if comparison.scale == "ratio":
        return float(np.divide(sd, abs(mean)))
    return float(np.divide(sd, abs(mean * (1 - mean))))
