"""A forest plot of one effect under several analyses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from gof_gee._kinds import AnalysisKind
from gof_gee.display.canvas import ALERT, BLUE, GREY, finish, panels, plain

# A colour and a marker.
_STYLES: dict[AnalysisKind, tuple[str, str]] = {
    "as fitted": (BLUE, "s"),
    "flexible mean": (ALERT, "D"),
}
_OTHER_STYLE = ("#555555", "o")
_ROW = 0.27  # inches


class _Tick(NamedTuple):
    place: float  # in rows, from the top
    text: str
    is_heading: bool


def plot_forest(
    blocks: Sequence[tuple[str, pd.DataFrame]],
    title: Sequence[str],
    label: str,
    ax: Axes | None,
    *,
    ratios: bool,
) -> Figure:
    """Each block has a heading, and rows with `analysis`, `estimate`, `lower` and `upper`.

    `title` has a sentence for each line.
    """
    is_own_figure = ax is None  # the user's figure keeps its size
    (ax,) = panels(1, ax)
    ticks = []
    place = 0.0
    for heading, rows in blocks:
        if heading:
            ticks.append(_Tick(place, plain(heading, 36, 1), is_heading=True))
            place += 1
        # The first interval is shaded behind the whole block, for the others to be read against.
        first = rows.iloc[0]
        span = place - 0.4, place + len(rows) - 0.6
        if pd.notna(first["lower"]):
            ax.fill_betweenx(span, first["lower"], first["upper"], color=BLUE, alpha=0.1, lw=0)
        for row in rows.itertuples():
            colour, marker = _STYLES.get(row.analysis, _OTHER_STYLE)
            text = plain(row.analysis, 36, 1)
            if pd.notna(row.lower):
                ax.plot([row.lower, row.upper], [place, place], color=colour, lw=1.4)
            else:
                text += " (no estimate)" if pd.isna(row.estimate) else " (no interval)"
            ax.plot(row.estimate, place, color=colour, marker=marker, ms=5.5)
            ticks.append(_Tick(place, text, is_heading=False))
            place += 1
        place += 0.4  # a gap between blocks

    no_effect = 1 if ratios else 0
    ax.axvline(no_effect, color=GREY, lw=1, ls="--", zorder=0)
    if ratios:
        _use_log_axis(ax)
    _tick_at(ax, no_effect)
    _label_rows(ax, ticks)
    ax.set_ylim(place - 0.7, -0.7)  # reversed, so that the first row is at the top
    figure = finish(
        ax, "\n".join(plain(each, 50) for each in title if each), plain(label, 50, 4), ""
    )
    if is_own_figure:
        figure.set_size_inches(6.4, 1.3 + _ROW * max(place, 4))
    return figure


def _use_log_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 8 * low:  # too short a range for powers of ten
        ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())


def _tick_at(ax: Axes, value: float) -> None:
    """Ticks that would crowd it give way."""
    limits = ax.get_xlim()
    ticks = np.array([each for each in ax.get_xticks() if limits[0] <= each <= limits[1]])
    to_scale = ax.xaxis.get_transform().transform
    gaps = np.abs(to_scale(ticks) - to_scale(np.array([value])))
    is_clear = gaps > 0.07 * np.ptp(to_scale(np.array(limits)))
    ax.set_xticks(np.sort(np.append(ticks[is_clear], value)))


def _label_rows(ax: Axes, ticks: list[_Tick]) -> None:
    ax.set_yticks([tick.place for tick in ticks], [tick.text for tick in ticks], fontsize="small")
    for text, tick in zip(ax.get_yticklabels(), ticks, strict=True):
        text.set_fontweight("bold" if tick.is_heading else "normal")
    ax.tick_params(axis="y", length=0)
