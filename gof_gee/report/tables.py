"""A report's table of tests, in its short and its full form."""

from __future__ import annotations

from gof_gee.checks.cumulative import CumulativeResult
from gof_gee.display.numbers import pvalue_text
from gof_gee.display.summary import WIDTH, Table
from gof_gee.inference.result import GofResult
from gof_gee.report.content import Content

_MOST_TESTS = 9
_LONGEST_NAME = 30
_PVALUE_COLUMN = 13  # characters, with the gaps on both sides


def short_table(report: Content) -> Table:
    """The tests in the overall p-value, the strongest first. One that rejects says what it saw."""
    adjusted = report.adjusted_pvalues
    names = sorted(adjusted, key=lambda name: adjusted[name])[:_MOST_TESTS]
    name_width = min(max(map(len, names)), _LONGEST_NAME)
    room = WIDTH - name_width - _PVALUE_COLUMN
    rows = []
    for name in names:
        rejects = adjusted[name] <= report.alpha
        seen = _seen(report, report.results[name], room) if rejects else ""
        rows.append([name[:name_width], pvalue_text(adjusted[name], report.n_resamples), seen])
    return Table(rows, "lrl", ["test", "adj. p", ""])


def _seen(report: Content, result: GofResult, room: int) -> str:
    """What the test saw or, if that is unknown or too long, what it looks for."""
    seen = result._seen()
    if isinstance(result, CumulativeResult) and report._is_explained_by_cluster_mean:
        seen = "effects within and between clusters"  # a drift is only their symptom
    if seen and len(seen) <= room:
        return seen
    return result.question[:room]


def full_table(report: Content) -> Table:
    """Every test. One that is no part of the overall p-value is said to stand apart."""
    rows = [_full_row(report, name, result) for name, result in report.results.items()]
    return Table(rows, "llrrrr", ["test", "looks for", "stat.", "df", "p", "adj. p"])


def _full_row(report: Content, name: str, result: GofResult) -> list[str]:
    if result.reason is not None:
        return [name, "skipped: see the notes", "", "", "", ""]
    statistic = result.statistic
    adjusted = report.adjusted_pvalues.get(name)
    return [
        name,
        result.question,
        f"{statistic:.2f}" if abs(statistic) < 1e5 else f"{statistic:.1e}",
        str(result.df or ""),
        pvalue_text(result.pvalue, result.n_resamples),
        "apart" if adjusted is None else pvalue_text(adjusted, report.n_resamples),
    ]
