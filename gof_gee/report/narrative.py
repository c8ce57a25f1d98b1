"""A report's summary, from top to bottom: heading, verdict, tests and remarks.

The short form must fit on one screen, so its remarks get only the lines that are left.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from gof_gee._errors import counted
from gof_gee.display.numbers import stated
from gof_gee.display.summary import GAP, WIDTH, Paragraph, Summary, Table, count_lines, shortened
from gof_gee.report import rejection, remarks, tables
from gof_gee.report.content import Content, Heading

MOST_LINES = 24
_MORE = Paragraph("See summary(full=True) for the rest.", label=" ")
_SENTENCE_END = re.compile(r"(?<=[a-z0-9)][.]) (?=[A-Z])")


def narrate(report: Content, *, full: bool) -> Summary:
    model = " ".join(report.model["Model"].split())  # a formula may span lines
    title = f"GEE goodness of fit: {model}"
    blocks: list[Paragraph | Table] = [*_heading(report._heading), GAP, Paragraph(_verdict(report))]
    if report._rejected:
        blocks += rejection.size_and_place(report)
        blocks += rejection.remedy(report, full=full)
    said = list(remarks.about(report, full=full))

    if full:
        blocks += [GAP, tables.full_table(report), GAP, *said, *_notes(report)]
        return Summary(title, blocks)

    if len(title) > WIDTH:
        title = title[: WIDTH - 4] + " ..."
    if report.adjusted_pvalues:
        blocks += [GAP, tables.short_table(report)]
    if said:
        blocks.append(GAP)
        room = MOST_LINES - 1 - count_lines(blocks)  # the title has a line too
        blocks += _label_once(_as_many_as_fit(said, room))
    return Summary(title, blocks)


def _heading(facts: Heading) -> list[Paragraph]:
    about = ", ".join(filter(None, [facts.family, facts.structure, facts.response]))
    text = f"{about}; {facts.rows:,} rows in {facts.clusters:,} clusters"
    if facts.occasions is None:
        return [Paragraph(text)]
    occasions = facts.occasions
    if facts.occasions_are_inferred:
        occasions += " (inferred; set time=)"
    with_occasions = f"{text}; occasions: {occasions}"
    if len(with_occasions) <= WIDTH:
        return [Paragraph(with_occasions)]
    if facts.occasions_are_inferred:  # those that the user gave are not worth a line
        return [Paragraph(text), Paragraph(f"Occasions: {occasions}")]
    return [Paragraph(text)]


def _verdict(report: Content) -> str:
    if report._saturated:
        return "The model is saturated: it fits each group's mean, so there is nothing to test."
    if not report.adjusted_pvalues:
        return "There is no overall p-value: no test of the model's fit applies."
    tests = counted(len(report.adjusted_pvalues), "test")
    level = "" if report.alpha == 0.05 else f" at the {100 * report.alpha:g}% level"
    evidence = f"{level} ({stated(report.pvalue, report.n_resamples)}, allowing for {tests})."
    if report._rejected:
        return f"The model is rejected{evidence}"
    if not report.can_reject:
        return f"There is no verdict{evidence} {why_untestable(report)}"
    return f"The model is not rejected{evidence} Tests can miss a fault."


def why_untestable(report: Content) -> str:
    few = "clusters" if report._all_flips else "flips (n_resamples)"
    return f"With so few {few} the model could never be rejected."


def _as_many_as_fit(said: list[Paragraph], room: int) -> list[Paragraph]:
    """Remarks in `room` lines. From the last up, they are cut to a sentence, and then dropped."""

    def with_pointer(shown: list[Paragraph]) -> list[Paragraph]:
        return shown if shown == said else [*shown, _MORE]

    shown = list(said)
    for at in reversed(range(len(shown))):
        if count_lines(with_pointer(shown)) <= room:
            break
        first_sentence = _SENTENCE_END.split(shown[at].text)[0]
        shown[at] = replace(shown[at], text=shortened(first_sentence))
    while shown and count_lines(with_pointer(shown)) > room:
        shown.pop()
    return with_pointer(shown)


def _label_once(paragraphs: list[Paragraph]) -> Iterator[Paragraph]:
    seen = set()
    for each in paragraphs:
        yield replace(each, label=" ") if each.label in seen else each
        seen.add(each.label)


def _notes(report: Content) -> Iterator[Paragraph]:
    """Each distinct note once, with the tests that it concerns."""
    facts = report.model
    reference = f"Clusters: {facts['Clusters']}. p-values come from {facts['Reference']}."
    yield Paragraph(reference, item=True)
    # The report's own notes and warnings stand in every result too, and concern no single test.
    tests_of: dict[str, list[str]] = {note: [] for note in report.notes}
    for name, result in report.results.items():
        for note in result.notes:
            if note not in report.notes and note not in report.warnings:
                text = note if result.reason is None else f"Skipped. {note}"
                tests_of.setdefault(text, []).append(name)
    for note, names in tests_of.items():
        yield Paragraph(f"{', '.join(names)}: {note}" if names else note, item=True)
