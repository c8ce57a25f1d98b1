"""The wording of a report's summary."""

from __future__ import annotations

import math
from collections.abc import Iterator

from gof_gee._errors import counted
from gof_gee.report.content import Content
from gof_gee.report.results import (
    CumulativeResult,
    DropoutResult,
    PartitionResult,
    TermsResult,
)
from gof_gee.report.summary import Paragraph, Summary, Table, format_pvalue

_SHOWN = 3  # suggestions, and cells
_LONGEST_FORMULA = 240


def narrate(report: Content) -> Summary:
    facts = dict(report.model)
    formula = facts.pop("Model")
    if len(formula) > _LONGEST_FORMULA:
        formula = formula[:_LONGEST_FORMULA] + " ..."
    cells = [text for name, value in facts.items() for text in (f"{name}:", value)]
    blocks: list[Paragraph | Table] = [
        Paragraph(f"Model: {formula}"),
        Table([cells[at : at + 4] for at in range(0, len(cells), 4)], "llll"),
        _tests(report),
        *(Paragraph(f"Warning: {each}") for each in report.warnings),
        _verdict(report),
        *_dropout(report),
    ]
    leads = list(_leads(report)) if report.pvalue <= report.alpha else []
    if leads:
        blocks += [Paragraph("Where to look (exploratory: found by searching these data):"), *leads]
    notes = list(_notes(report))
    if notes:
        blocks += [Paragraph("Notes:"), *notes]
    return Summary("GEE goodness of fit", blocks)


def _tests(report: Content) -> Table:
    rows = []
    for name, result in report.results.items():
        if result.reason is not None:
            rows.append([name, "skipped: see the notes", "", "", "", ""])
            continue
        adjusted = report.adjusted_pvalues.get(name)
        rows.append(
            [
                name,
                result.question,
                f"{result.statistic:.2f}"
                if abs(result.statistic) < 1e6
                else f"{result.statistic:.1e}",
                str(result.df or ""),
                format_pvalue(result.pvalue),
                "apart" if adjusted is None else format_pvalue(adjusted),
            ]
        )
    return Table(rows, "llrrrr", ["test", "looks for", "stat.", "df", "p", "adj. p"])


def _verdict(report: Content) -> Paragraph:
    if math.isnan(report.pvalue):
        return Paragraph("There is no overall p-value: no test of the model's fit applies.")
    smallest = 1 / (report.n_resamples + 1)
    floor = ", the smallest that these flips can give" if report.pvalue <= smallest * 1.001 else ""
    overall = (
        f"Overall p-value: {format_pvalue(report.pvalue)} (allowing for "
        f"{counted(len(report.adjusted_pvalues), 'test')}{floor})."
    )
    level = f"the {100 * report.alpha:g}% level"
    if report.pvalue <= report.alpha:
        return Paragraph(
            f"{overall} The model is rejected at {level}: there is evidence of misfit."
        )
    if smallest > report.alpha:
        return Paragraph(f"{overall} Too few flips to reject at {level}: raise n_resamples.")
    return Paragraph(
        f"{overall} The model is not rejected at {level}: these tests found no evidence of lack of "
        "fit. They can miss a fault, above all in a small study."
    )


def _dropout(report: Content) -> Iterator[Paragraph]:
    result = report.results.get("dropout")
    if not isinstance(result, DropoutResult) or result.pvalue > report.alpha:
        return
    yield Paragraph(
        f"Dropout depends on the previous response (p = {format_pvalue(result.pvalue)}), so the "
        "estimates may be biased and the other tests may mislead. Weight for it:"
    )
    yield Paragraph(result.advice, code=result.advice.endswith(")"))


def _leads(report: Content) -> Iterator[Paragraph]:
    def lead(text: str, pvalue: float) -> Paragraph:
        return Paragraph(f"{text} (adjusted p = {format_pvalue(pvalue)})", item=True)

    suggestions = report.suggestions
    for row in suggestions[suggestions["significant"]].head(_SHOWN).itertuples():
        yield lead(f"Try adding {row.term}", row.adjusted_pvalue)
    flagged = {name: each for name, each in report.results.items() if each.pvalue <= report.alpha}
    slopes, path = flagged.get("proportional_odds"), flagged.get("cumulative_residuals")
    if isinstance(slopes, TermsResult):
        significant = slopes.table[slopes.table["adjusted_pvalue"] <= report.alpha]
        for row in significant.head(_SHOWN).itertuples():
            yield lead(f"The slope of {row.term} differs by threshold", row.adjusted_pvalue)
    if isinstance(path, CumulativeResult):
        yield lead(f"The residuals drift along {path.over}", path.pvalue)
    partition = flagged.get("partition")
    if isinstance(partition, PartitionResult):
        worst = partition.worst_cells(_SHOWN)
        for row in worst[worst["residual"].abs() > 2].itertuples():
            yield Paragraph(
                f"{row.cell}: observed {row.observed:.5g}, expected {row.expected:.4g} "
                f"(z = {row.residual:+.1f})",
                item=True,
            )


def _notes(report: Content) -> Iterator[Paragraph]:
    """Each distinct note once, with the tests that it concerns."""
    concerns: dict[str, list[str]] = {note: [] for note in report.notes}
    for name, result in report.results.items():
        for note in result.notes:
            if note not in report.notes and note not in report.warnings:
                text = note if result.reason is None else f"Skipped. {note}"
                concerns.setdefault(text, []).append(name)
    for note, names in concerns.items():
        yield Paragraph(f"{', '.join(names)}: {note}" if names else note, item=True)
