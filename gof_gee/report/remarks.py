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

# What the short report leaves out, because its verdict says so or nothing is at stake.
NO_TEST_APPLIES = (
    "No test of the model's fit applies, so there is no overall p-value (it is NaN). The report "
    "gives each reason."
)
DROPOUT_BY_DESIGN = "The model's covariates fix exactly who drops out, so nothing is left to test."

# With equal shares, tests that ask nearly the same question crowd out the rest.
OVERLAP_SHARE = 0.25


def overlap_note(name: str, other: str) -> str:
    return (
        f"{name} overlaps with {other}, so it has {OVERLAP_SHARE:.0%} of a test's weight in the "
        "adjusted p-values."
    )


def cautions(report: Content) -> Iterator[Paragraph]:
    return (Paragraph(each, label="Mind") for each in report.warnings if each != NO_TEST_APPLIES)


def about(report: Content, *, full: bool) -> Iterator[Paragraph]:
    yield from cautions(report)
    if review := report._review and report._review.or_none():
        yield from (Paragraph(each, label="Mind") for each in review)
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
    if not full and dropout and dropout.reason not in (None, DROPOUT_BY_DESIGN):
        yield Paragraph(f"Dropout was not tested. {dropout.reason}", label="Note")
    if not full and not math.isnan(report.pvalue):
        shares = {overlap_note(name, other) for name in report.results for other in report.results}
        yield from (Paragraph(each, label="Note") for each in report.notes if each not in shares)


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
    found = [each for each in found if full or getattr(each, "_pressing", True)]
    lead = report._lead.or_none() if report._lead and rejected else None
    explained = lead is not None and lead.kind == "cluster mean"
    for result in found:
        evidence = stated(result.pvalue, result.n_resamples)
        if not isinstance(result, CheckResult):
            yield Paragraph(
                f"{result.name}: {result.question or 'a fault'} ({evidence}).", label="Also"
            )
        elif full:
            yield from result._advised("Also", f"{result.name} ({evidence}): ")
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
    pointer = ': print(report["dropout"].advice)' if result.advice and not full else ""
    yield Paragraph(f"{text}{pointer}. {result.cost}".strip(), label="Also")
    if full and result.advice:
        yield Paragraph(result.advice, code=True, label=" ")
