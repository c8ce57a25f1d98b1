"""The cells and notes that the summaries of an effect and of means share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._errors import a_few
from gof_gee.display.numbers import decimals, fixed
from gof_gee.display.summary import Paragraph
from gof_gee.effects.analyses import Estimates
from gof_gee.gee.snapshot import Fit


@dataclass(frozen=True)
class Source:
    """Where the numbers come from, if not from one fit: the end of the heading, and notes."""

    words: str = ""
    notes: Sequence[str] = ()
    one_fit: str = "res.gof"  # the code for what only a single fit can be asked
    other_fits: Sequence[Fit] = ()  # beside the one whose words and notes the result has


ONE_FIT = Source()


def digits_for(table: pd.DataFrame) -> int:
    """The decimals that suit the narrowest interval or, if there is none, the estimates."""
    widths = table["upper"] - table["lower"]
    if widths.isna().all():
        return decimals(table["estimate"].abs().max() / 2)
    return decimals(widths[widths > 0].min())


def with_interval(row: Any, digits: int) -> tuple[str, str]:
    """The cells of an estimate and of its interval."""
    if np.isnan(row.estimate):
        return "no estimate", ""
    estimate = fixed(row.estimate, digits)
    if np.isnan(row.lower):
        return estimate, "no interval"
    if row.lower == row.upper:
        return estimate, "fixed by the model"
    return estimate, f"{row.lower:,.{digits}f} to {row.upper:,.{digits}f}"


def fmi_cell(row: Any) -> str:
    """The fraction of missing information, which only a pooled row has."""
    fmi = getattr(row, "fmi", np.nan)
    return "" if np.isnan(fmi) else f"{fmi:.2f}"


def listed(items: Sequence[str], between: str, before_last: str) -> str:
    """As in "a, b or c"."""
    *first, last = items
    return f"{between.join(first)}{before_last}{last}" if first else last


def notes_on_estimates(analyses: Iterable[Estimates], names: Sequence[str]) -> list[str]:
    """On those that rest on one cluster or on few, or that the data leave open.

    The user's own analysis comes first. Of the others, only what it lacks is said.
    """
    fitted, *others = analyses
    notes = fitted.support.notes(names)
    for each in others:
        is_new = each.support.alone & ~fitted.support.alone
        if each.kind != "without":  # which has one cluster fewer by design
            is_new |= each.support.few & ~(fitted.support.few | fitted.support.alone)
        for sentence in each.support.among(is_new).notes(names):
            notes.append(
                f'In the analysis "{each.shown_name}", {sentence[0].lower()}{sentence[1:]}'
            )
        lacking = dict.fromkeys(compress(names, np.isnan(each.estimate)))
        if lacking:
            notes.append(
                f"The {each.name} has no estimate of {a_few(lacking, 3)}: the rows compared do not "
                "vary enough in the exposure. As fitted, it is borrowed from the other rows."
            )
    return notes


def note_blocks(notes: Iterable[str], calls: Sequence[str]) -> list[Paragraph]:
    """A call that ends a note stands on lines of its own, so that it can be pasted."""
    blocks = []
    for note in notes:
        call = next((each for each in calls if each and note.endswith(each)), "")
        blocks.append(Paragraph(note.removesuffix(call).rstrip(), label="Note"))
        if call:
            blocks.append(Paragraph(call, label=" ", code=True, call=True))
    return blocks
