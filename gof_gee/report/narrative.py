"""The wording of a report: the verdict, the size and place, the remedy, and what else to mind."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from gof_gee._errors import counted
from gof_gee.report import remarks
from gof_gee.report.content import Content
from gof_gee.report.lead import Lead
from gof_gee.report.results import CumulativeResult, GofResult, PartitionResult, TermsResult
from gof_gee.report.summary import GAP, WIDTH, Paragraph, Summary, Table, pvalue_text, stated

MOST_LINES = 24
_MOST_TESTS = 9
_TITLE = "GEE goodness of fit: "
_USUAL_LINKS = r" \((Logit)\)|(?<=Gaussian) \(Identity\)|(?<=Poisson) \(Log\)"
_MORE = Paragraph("See summary(full=True) for the rest.", label=" ")


def narrate(report: Content, *, full: bool) -> Summary:
    title = _TITLE + " ".join(report.model["Model"].split())
    blocks: list[Paragraph | Table] = [_facts(report), GAP, _verdict(report)]
    if report.pvalue <= report.alpha:
        blocks += [*size_and_place(report), *_remedy(report, full=full)]
    found = list(remarks.about(report, full=full))
    if full:
        blocks += [GAP, _all_tests(report), GAP, *found, *_notes(report)]
        return Summary(title, blocks)
    if report.adjusted_pvalues:
        blocks += [GAP, _tests(report)]
    title = title if len(title) <= WIDTH else title[: WIDTH - 4] + " ..."
    return Summary(title, blocks + _as_many_as_fit(found, MOST_LINES - 2 - _lines(blocks)))


def _lines(blocks: list[Paragraph | Table] | list[Paragraph]) -> int:
    return sum(each.as_text().count("\n") + 1 for each in blocks)


def _as_many_as_fit(found: list[Paragraph], room: int) -> list[Paragraph]:
    """Each in full or, failing that, by its first sentence. A label is not repeated."""
    shown = list(found)
    for at in reversed(range(len(shown))):
        if _lines(shown) + (shown != found) > room:
            first = re.split(r"(?<=[a-z0-9)][.]) (?=[A-Z])", shown[at].text)[0]
            shown[at] = replace(
                shown[at], text=textwrap.shorten(first, 2 * WIDTH - 20, placeholder=" ...")
            )
    while shown and _lines(shown) + (shown != found) > room:
        shown.pop()
    more = [] if shown == found else [_MORE]
    labels = [each.label for each in shown]
    shown = [replace(p, label=" ") if p.label in labels[:at] else p for at, p in enumerate(shown)]
    return [GAP, *shown, *more] if found else []


def _facts(report: Content) -> Paragraph:
    facts = report.model
    about = [re.sub(_USUAL_LINKS, "", facts["Family"]), facts["Dependence"], facts.get("Response")]
    size = f"{facts['Observations']} rows in {facts['Clusters'].split()[0]} clusters"
    text = f"{', '.join(filter(None, about))}; {size}"
    occasions = "" if facts["Occasions"] == "none" else f"; occasions: {facts['Occasions']}"
    return Paragraph(text + occasions if len(text + occasions) <= WIDTH else text)


def _verdict(report: Content) -> Paragraph:
    if report._saturated:
        return Paragraph(
            "The model is saturated: it fits each group's mean, so there is nothing to test."
        )
    if math.isnan(report.pvalue):
        return Paragraph("There is no overall p-value: no test of the model's fit applies.")
    tests = counted(len(report.adjusted_pvalues), "test")
    level = "" if report.alpha == 0.05 else f" at the {100 * report.alpha:g}% level"
    evidence = f"{level} ({stated(report.pvalue, report.n_resamples)}, allowing for {tests})."
    if report.pvalue <= report.alpha:
        return Paragraph(f"The model is rejected{evidence}")
    if not report.can_reject:
        return Paragraph(f"There is no verdict{evidence} {why_untestable(report)}")
    return Paragraph(f"The model is not rejected{evidence} Tests can miss a fault.")


def size_and_place(report: Content) -> Iterator[Paragraph]:
    size = report._misfit.or_none() if report._misfit else None
    if size is not None:
        estimate, lower, upper = (f"{each:.2f}" for each in size)
        grade = "slight" if size.iloc[0] < 0.1 else "moderate" if size.iloc[0] < 0.4 else "gross"
        text = f"Fitted means are off by {estimate} residual SDs ({lower} to {upper})"
        sure = size.iloc[1] > 0 and not (grade == "slight" and size.iloc[2] >= 0.4)
        text += f": {grade}." if sure or size.iloc[2] < 0.1 else "."
        if estimate == "0.00":
            text = f"Fitted means are off by less than {upper} residual SDs."
        yield Paragraph(text, label="Size")
    if means := report._means and report._means.or_none():
        yield Paragraph(
            textwrap.shorten(f"Most at {means.worst}.", 2 * WIDTH - 20, placeholder=" ..."),
            label="Where",
        )


def _lead(report: Content) -> Lead | None:
    return report._lead.or_none() if report._lead else None


def _remedy(report: Content, *, full: bool) -> Iterator[Paragraph]:
    lead = _lead(report)
    slopes = [] if lead and lead.kind == "unequal slopes" else list(unequal_slopes(report))
    if lead is not None and lead.kind == "fragile":
        yield from held_back(report)
    elif lead is not None:
        if lead.kind == "cluster mean":
            text = "Effects that differ within and between clusters explain the rejection."
            yield Paragraph(text, label="Why")
        words = _opening(lead)
        if lead.link is not None:
            words += f", sm.families.links.{lead.link}()"
        formula = Paragraph(
            lead.formula or "", code=True, label=" ", call=lead.kind == "unequal slopes"
        )
        shown = lead.formula is not None and (full or _lines([formula]) <= 2 + formula.call)
        yield Paragraph(
            f"{words}, or res.gof.refine(). This is exploratory{':' if shown else '.'}", label="Try"
        )
        if shown:
            yield formula
    elif report._lead is None:
        terms = report.suggestions.query("significant")["term"]
        yield from (Paragraph(f"Adding {term}.", label="Try") for term in terms[:1])
    elif not slopes:
        text = "No small change that was tried predicts left-out clusters better."
        yield Paragraph(text, label="Try")
    yield from slopes
    yield Paragraph("res.gof.effect(name) says whether your conclusion stands.", label="Then")


def why_untestable(report: Content) -> str:
    few = "clusters" if report.model["Reference"].startswith("all") else "flips (n_resamples)"
    return f"With so few {few} the model could never be rejected."


def _opening(lead: Lead) -> str:
    words = textwrap.shorten(lead.words, 110, placeholder=" ...")
    return re.sub(r"^(an?|the|slopes) ", lambda article: article[0].capitalize(), words)


def held_back(report: Content) -> Iterator[Paragraph]:
    if (lead := _lead(report)) is not None and lead.kind == "fragile":
        yield Paragraph(
            f"{_opening(lead)} fits better, but predicts left-out clusters worse. Look for extreme "
            "values with res.gof.influence().",
            label="Try",
        )


def unequal_slopes(report: Content) -> Iterator[Paragraph]:
    result = report.results.get("proportional_odds")
    if (
        isinstance(result, TermsResult)
        and report.adjusted_pvalues.get(result.name, 1) <= report.alpha
    ):
        term = textwrap.shorten(result.table["term"].iloc[0], 40, placeholder=" ...")
        text = f"The slope of {term} differs by threshold"
        if getattr(result, "code", ""):
            text += ': print(report["proportional_odds"].code) fits that'
        yield Paragraph(f"{text}.", label="Also")


def _tests(report: Content) -> Table:
    names = sorted(report.adjusted_pvalues, key=report.adjusted_pvalues.__getitem__)[:_MOST_TESTS]
    widest = min(max(map(len, names)), 30)
    rows = []
    for name in names:
        pvalue, result = report.adjusted_pvalues[name], report.results[name]
        found = (_found(report, result) or result.question) if pvalue <= report.alpha else ""
        found = (
            found if len(found) <= WIDTH - widest - 13 else result.question[: WIDTH - widest - 13]
        )
        rows.append([name[:widest], pvalue_text(pvalue, report.n_resamples), found])
    return Table(rows, "lrl", ["test", "adj. p", ""])


def _found(report: Content, result: GofResult) -> str:
    """What a test that rejects has seen, where it can say more than what it looks for."""
    lead = _lead(report)
    if isinstance(result, CumulativeResult):
        mixed = lead is not None and lead.kind == "cluster mean"
        return (
            "effects within and between clusters"
            if mixed
            else f"a drift along {result.over.replace('linear p', 'the linear p')}"
        )
    if isinstance(result, PartitionResult):
        return f"most at {result.worst_cells(1)['cell'].iloc[0]}"
    if isinstance(result, TermsResult):
        term = result.table["term"].iloc[0]
        return f"lacks {term}" if "kind" in result.table else f"unequal slopes of {term}"
    return ""


def _all_tests(report: Content) -> Table:
    rows = []
    for name, result in report.results.items():
        if result.reason is not None:
            rows.append([name, "skipped: see the notes", "", "", "", ""])
            continue
        adjusted, statistic = report.adjusted_pvalues.get(name), result.statistic
        rows.append(
            [
                name,
                result.question,
                f"{statistic:.2f}" if abs(statistic) < 1e5 else f"{statistic:.1e}",
                str(result.df or ""),
                pvalue_text(result.pvalue, result.n_resamples),
                "apart" if adjusted is None else pvalue_text(adjusted, report.n_resamples),
            ]
        )
    return Table(rows, "llrrrr", ["test", "looks for", "stat.", "df", "p", "adj. p"])


def _notes(report: Content) -> Iterator[Paragraph]:
    """Each distinct note once, with the tests that it concerns."""
    facts = report.model
    yield Paragraph(
        f"Clusters: {facts['Clusters']}. p-values come from {facts['Reference']}.", item=True
    )
    concerns: dict[str, list[str]] = {note: [] for note in report.notes}
    for name, result in report.results.items():
        for note in result.notes:
            if note not in report.notes and note not in report.warnings:
                text = note if result.reason is None else f"Skipped. {note}"
                concerns.setdefault(text, []).append(name)
    for note, names in concerns.items():
        yield Paragraph(f"{', '.join(names)}: {note}" if names else note, item=True)
