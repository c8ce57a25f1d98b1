"""What a report says besides its verdict, the most pressing first. It does not nag."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gof_gee.core.reference import holm
from gof_gee.report.checks import CheckResult, WeightingResult
from gof_gee.report.content import Content
from gof_gee.report.results import DropoutResult, GofResult
from gof_gee.report.summary import Paragraph, stated


def cautions(report: Content) -> Iterator[Paragraph]:
    for warning in report.warnings:
        if not (math.isnan(report.pvalue) and warning.startswith("No test")):  # the verdict says so
            yield Paragraph(warning, label="Mind")


def about(report: Content, *, full: bool) -> Iterator[Paragraph]:
    yield from cautions(report)
    yield from _dropout(report, full=full)
    yield from _checks(report, full=full)
    if changed := report._errors and report._errors.or_none():
        yield Paragraph(changed, label="Also")
    yield from (
        Paragraph(each._moved, label="Also")
        for each in report.results.values()
        if isinstance(each, WeightingResult)
    )
    dropout = report.results.get("dropout")
    # Where the covariates fix who leaves, that is the design, and no dropout to speak of.
    if not full and dropout and dropout.reason and "nothing is left" not in dropout.reason:
        yield Paragraph(f"Dropout was not tested. {dropout.reason}", label="Note")
    if not full and not math.isnan(report.pvalue):
        yield from (Paragraph(n, label="Note") for n in report.notes if " overlaps with " not in n)


def flagged(report: Content) -> list[GofResult]:
    """The checks that found something, after allowing for their number (Holm). Clearest first."""
    checks = [
        each
        for name, each in report.results.items()
        if name not in report.adjusted_pvalues
        and each.reason is None
        and not isinstance(each, DropoutResult)
    ]
    adjusted = holm(np.array([each.pvalue for each in checks]))
    found = [each for each, pvalue in zip(checks, adjusted, strict=True) if pvalue <= report.alpha]
    return sorted(found, key=lambda each: each.pvalue)


def _checks(report: Content, *, full: bool) -> Iterator[Paragraph]:
    found, rejected = flagged(report), report.pvalue <= report.alpha
    lead = report._lead.or_none() if report._lead and rejected else None
    explained = lead is not None and lead.kind == "cluster mean"
    for result in found:
        evidence = stated(result.pvalue, result.n_resamples)
        if not isinstance(result, CheckResult):
            yield Paragraph(
                f"{result.name}: {result.question or 'a fault'} ({evidence}).", label="Also"
            )
        elif full:
            yield Paragraph(f"{result.name} ({evidence}): {result.advice}", label="Also")
        else:
            finding, remedy = result._remark
            yield Paragraph(f"{finding} ({evidence}). {remedy}", label="Also")
    doubtful = [each for each in found if isinstance(each, CheckResult) and each._after_the_mean]
    if rejected and doubtful and not (full or explained):
        which = "this" if len(doubtful) == 1 else "these"
        yield Paragraph(
            f"A wrong mean can cause {which} too, so repair the mean first.", label="Also"
        )


def _dropout(report: Content, *, full: bool) -> Iterator[Paragraph]:
    result = report.results.get("dropout")
    if not isinstance(result, DropoutResult) or result.pvalue > report.alpha:
        return
    evidence = stated(result.pvalue, result.n_resamples)
    text = f"Dropout depends on the last response ({evidence}), which may bias the fit"
    pointer = ': print(report["dropout"].advice)' * bool(result.advice and not full)
    yield Paragraph(f"{text}{pointer}. {result.cost}".strip(), label="Also")
    if full and result.advice:
        yield Paragraph(result.advice, code=result.advice.endswith(")"), label=" ")
