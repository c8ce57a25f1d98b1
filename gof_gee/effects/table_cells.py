"""A regression table's numbers, as the cells that are printed."""

from __future__ import annotations

import math

import pandas as pd

from gof_gee.display.numbers import decimals, pvalue_text
from gof_gee.display.summary import INDENT, Table
from gof_gee.effects.table_layout import TableLayout
from gof_gee.effects.table_rows import Section
from gof_gee.effects.wording import fmi_cell

Cells = list[str]

_LONG = 1e7  # from which a number is written with an exponent


def cells(layout: TableLayout, rows: pd.DataFrame, terms: pd.DataFrame, alpha: float) -> Table:
    """A term with several rows has a line of its own above them, for its label and joint test."""
    ratio = [] if layout.ratio is None else [layout.ratio]
    interval = f"{100 * (1 - alpha):g}% interval"
    fmi = ["fmi"] if "fmi" in rows else []
    header = ["", "coefficient", "SE", *ratio, interval, "p", *fmi, "joint p"]
    blank = [""] * (len(header) - 2)

    least = _least_digits(rows)
    start = 0
    lines = []
    for section in layout.sections:
        label = _on_one_line(section.label)
        if not section.rows:
            lines.append([label, "by cluster", *blank])
            continue
        joint = ""
        if section.term in terms.index:
            joint = pvalue_text(terms.loc[section.term, "pvalue"], None) or "no test"
        own = _numbers(layout, section, rows.iloc[start : start + len(section.rows)], least)
        start += len(section.rows)
        if len(own) == 1 and not section.rows[0].level:
            lines.append([label, *own[0], joint])
            continue
        lines.append([label, *blank, joint])
        for row, texts in zip(section.rows, own, strict=True):
            lines.append([INDENT + _on_one_line(row.level), *texts, ""])
    return Table(lines, "l" + "r" * (len(header) - 1), header)


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _least_digits(rows: pd.DataFrame) -> int:
    """The levels of all factors are in the response's unit, and so share their digits."""
    widths = (rows["upper"] - rows["lower"]).dropna()
    if widths.empty:
        return 0
    of_levels = widths[rows["level"] != ""]
    return min(decimals(min([widths.median(), *of_levels])), 3)


def _digits(rows: pd.DataFrame) -> int:
    """Of a term's coefficients. Each term has its own unit, and so its own digits."""
    narrowest = (rows["upper"] - rows["lower"]).min()
    if math.isnan(narrowest):  # the size of the estimates must then serve
        narrowest = round(rows["estimate"].abs().max(), 12)
    return decimals(narrowest)


def _ratio_digits(rows: pd.DataFrame) -> int:
    """Two as is usual, or more for a term with narrow intervals."""
    width = (rows["ratio_upper"] - rows["ratio_lower"]).max()
    return 2 if math.isnan(width) or width > 1 else max(2, decimals(10 * width))


def _numbers(layout: TableLayout, section: Section, rows: pd.DataFrame, least: int) -> list[Cells]:
    """Each row's coefficient, error, ratio if the link has one, interval and p-value."""
    digits = max(_digits(rows), least)
    ratio_digits = 0 if layout.ratio is None else _ratio_digits(rows)
    lines = []
    for row, numbers in zip(section.rows, rows.itertuples(), strict=True):
        estimate = _number(numbers.estimate, digits)
        if layout.ratio is None:
            ratio = []
            ends = [_number(each, digits) for each in (numbers.lower, numbers.upper)]
        else:
            ratio = [_ratio(numbers.ratio, ratio_digits)]
            ends = [
                _ratio(each, ratio_digits) for each in (numbers.ratio_lower, numbers.ratio_upper)
            ]
        interval = " to ".join(filter(None, ends))  # none for a row that lacks the link's ratio

        if row.parameter is None:
            estimate = "reference"
            ratio = ["1"] * len(ratio)
        elif layout.is_redundant[row.parameter]:
            estimate = "not estimable"
        elif layout.is_fixed[row.parameter]:
            interval = "constrained"
        elif math.isnan(numbers.se):
            interval = "no interval"
        se = _number(numbers.se, digits)
        fmi = [fmi_cell(numbers)] if "fmi" in rows else []
        lines.append([estimate, se, *ratio, interval, pvalue_text(numbers.pvalue, None), *fmi])
    return lines


def _ratio(value: float, digits: int) -> str:
    """A small ratio keeps two digits of its own, and is never shown as 0."""
    return f"{value:.2g}" if value < 10.0**-digits else _number(value, digits)


def _number(value: float, digits: int) -> str:
    if math.isnan(value):
        return ""
    if abs(value) >= _LONG:
        return f"{value:.2e}"
    text = f"{value:.{digits}f}"
    return text if float(text) else text.removeprefix("-")
