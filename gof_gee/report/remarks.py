"""What a report says besides its verdict, the most pressing first. It does not nag."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gof_gee._deferred import or_none
from gof_gee.checks.assumption import CheckResult
from gof_gee.checks.dropout import DropoutResult
from gof_gee.checks.weighting import WeightingResult
from gof_gee.display.numbers import stated
from gof_gee.display.summary import Paragraph
from gof_gee.inference.reference import holm
from gof_gee.inference.result import GofResult
from gof_gee.report.content import Content


def about(report: Content, *, full: bool) -> Iterator[Paragraph]:
    yield from cautions(report)
    for point in or_none(report._review) or []:
        yield Paragraph(point, label="Mind")
    yield from _dropout(report, full=full)
    yield from _checks(report, full=full)
    if changed_conclusions := or_none(report._errors):
        yield Paragraph(changed_conclusions, label="Also")
    for result in report.results.values():
        if isinstance(result, WeightingResult):
            yield Paragraph(result._moved, label="Also")
    if not full:  # the full report lists every note at its end
        yield from _notes(report)


def cautions(report: Content) -> Iterator[Paragraph]:
    return _remarks(report, report.warnings, "Mind")


def inferred(report: Content) -> Iterator[Paragraph]:
    """What the report's numbers rest on without proof, for a summary that quotes them."""
    return (Paragraph(each, label="Note") for each in report._inferred)


def _remarks(report: Content, texts: list[str], label: str) -> Iterator[Paragraph]:
    return (Paragraph(each, label=label) for each in texts if each not in report._no_remark)


def _notes(report: Content) -> Iterator[Paragraph]:
    dropout = report.results.get("dropout")
    # Where the covariates fix who leaves, that is the design, and no dropout to speak of.
    if dropout is not None and dropout.reason is not None and not dropout._adds_nothing:
        yield Paragraph(f"Dropout was not tested. {dropout.reason}", label="Note")
    if report.adjusted_pvalues:
        yield from _remarks(report, report.notes, "Note")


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
    doubtful = 0  # findings that a wrong mean could have caused
    for result in flagged(report):
        evidence = stated(result.pvalue, result.n_resamples)
        if not isinstance(result, CheckResult):  # a user's own
            fault = result.question or "a fault"
            yield Paragraph(f"{result.name}: {fault} ({evidence}).", label="Also")
        elif full:
            yield from result._advised("Also", f"{result.name} ({evidence}): ")
        elif result._pressing:
            finding, remedy = result._remark
            yield Paragraph(f"{finding} ({evidence}). {remedy}", label="Also")
            doubtful += result._after_the_mean
    if doubtful and report._rejected and not report._is_explained_by_cluster_mean:
        which = "this" if doubtful == 1 else "these"
        text = f"A wrong mean can cause {which} too, so repair the mean first."
        yield Paragraph(text, label="Also")


def _dropout(report: Content, *, full: bool) -> Iterator[Paragraph]:
    result = report.results.get("dropout")
    if not isinstance(result, DropoutResult) or result.pvalue > report.alpha:
        return
    evidence = stated(result.pvalue, result.n_resamples)
    text = f"Dropout depends on the last response ({evidence}), which may bias the fit"
    pointer = ': print(report["dropout"].advice)' if result.advice and not full else ""
    yield Paragraph(f"{text}{pointer}. {result.cost}".strip(), label="Also")
    if full and result.advice:
        yield Paragraph(result.advice, code=True, python=True, label=" ")
