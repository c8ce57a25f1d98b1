"""A forest plot of one effect under several analyses."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from gof_gee.display.canvas import ALERT, BLUE, GREY, finish, panels, plain

_STYLES = {"as fitted": (BLUE, "s"), "flexible mean": (ALERT, "D")}
_ROW = 0.27  # inches


def plot_forest(
    blocks: Sequence[tuple[str, pd.DataFrame]],
    title: str,
    label: str,
    ax: Axes | None,
    *,
    ratios: bool,
) -> Figure:
    """Each block has a heading, and rows with `analysis`, `estimate`, `lower` and `upper`."""
    given, (ax,) = ax, panels(1, ax)
    ticks, place = list[tuple[float, str, bool]](), 0.0
    for heading, rows in blocks:
        if heading:
            ticks.append((place, plain(heading, 36, 1), True))
            place += 1
        first = rows.iloc[0]
        span = place - 0.4, place + len(rows) - 0.6
        ax.fill_betweenx(span, first["lower"], first["upper"], color=BLUE, alpha=0.1, lw=0)
        for row in rows.itertuples():
            colour, marker = _STYLES.get(row.analysis, ("#555555", "o"))
            ax.plot([row.lower, row.upper], [place, place], color=colour, lw=1.4)
            ax.plot(row.estimate, place, color=colour, marker=marker, ms=5.5)
            ticks.append((place, plain(row.analysis, 36, 1), False))
            place += 1
        place += 0.4
    ax.axvline(1 if ratios else 0, color=GREY, lw=1, ls="--", zorder=0)
    if ratios:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high < 8 * low:  # too short a range for powers of ten
            ax.xaxis.set_major_locator(MaxNLocator(6))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    ax.set_yticks([at for at, _, _ in ticks], [text for _, text, _ in ticks], fontsize="small")
    for text, (_, _, is_heading) in zip(ax.get_yticklabels(), ticks, strict=True):
        text.set_fontweight("bold" if is_heading else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(place - 0.7, -0.7)
    figure = finish(ax, plain(title, 60), plain(label, 60), "")
    if given is None:
        figure.set_size_inches(6.4, 1.3 + _ROW * max(place, 4))
    return figure
