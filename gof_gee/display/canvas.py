"""Figures, colours and text, without pyplot or any change to matplotlib's settings."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee._arrays import Array
from gof_gee._errors import GofError

# Okabe and Ito's palette, which colour-blind readers can tell apart. Series differ in marker too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
BLUE = COLOURS[0]
ALERT = "#D55E00"
GREY = "#999999"
PANEL = (4.6, 3.9)  # inches
_LINE = 0.062  # the height of a line of text, as a share of a panel's
_LEGEND_WIDTH = 48  # characters across a panel
_HANDLE_WIDTH = 7  # characters taken by an entry's marker and the gaps around it


class _Figure(Figure):
    """A figure that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(columns: int, rows: int) -> Figure:
    size = (6.0, 4.6) if columns * rows == 1 else (PANEL[0] * columns, PANEL[1] * rows)
    return _Figure(figsize=size, layout="constrained")


def series_style(at: int) -> dict[str, Any]:
    return {"color": COLOURS[at % len(COLOURS)], "marker": MARKERS[at % len(MARKERS)]}


def plain(label: object, width: int = 40, lines: int = 3) -> str:
    """The user's text, wrapped, and never read as mathematics. Only past `lines` is it cut."""
    wrapped = textwrap.wrap(
        str(label), width, max_lines=lines, placeholder=" ...", break_on_hyphens=False
    )
    return "\n".join(wrapped).replace("$", r"\$")


def panels(count: int, ax: Axes | None = None, fig: Figure | None = None) -> list[Axes]:
    """`count` axes: the user's `ax`, or new ones on the user's `fig` or on a new figure."""
    if ax is not None:
        if count > 1:
            raise GofError(f"This plot has {count} panels. Pass a whole figure as fig=, not ax=.")
        return [ax]
    columns = 2 if count == 4 else min(count, 3)  # a fourth panel would stand alone in its row
    rows = math.ceil(count / columns)
    if fig is None:
        fig = new_figure(columns, rows)
    grid = fig.add_gridspec(rows, columns)
    return [fig.add_subplot(grid[divmod(at, columns)]) for at in range(count)]


def finish(ax: Axes, title: str, xlabel: str, ylabel: str, hint: str = "") -> Figure:
    """Label the axes, say under the title what to look for, and return their figure."""
    ax.set_title(title, fontsize="medium", pad=17 if hint else None)
    subtitle = ax.annotate(
        f"Look for {hint}" if hint else "",
        xy=(0.5, 1),
        xycoords="axes fraction",
        xytext=(0, 3),
        textcoords="offset points",
        ha="center",
        va="bottom",
        fontsize="small",
        color="#555555",
    )
    subtitle.set_in_layout(False)  # the title's padding has made room for it already
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure  # the whole figure, if the axes stand in a subfigure


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], loc: Any = "upper left") -> None:
    """A legend at the top gets room of its own above the data."""
    handles = [handle for handle, _ in entries]
    labels = [label for _, label in entries]
    at_top = loc == "upper left"
    columns = 1
    if at_top:
        entry_width = max(len(label) for label in labels) + _HANDLE_WIDTH
        columns = min(len(entries), max(_LEGEND_WIDTH // entry_width, 1))

    # Labels are set afterwards because matplotlib hides those that begin with an underscore.
    style: Any = {"frameon": False, "fontsize": "small", "columnspacing": 1, "handletextpad": 0.5}
    box = ax.legend(handles, ["?"] * len(entries), loc=loc, ncols=columns, **style)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)

    if at_top:
        lines = sum(label.count("\n") + 1 for label in labels)
        rows = math.ceil(lines / columns)
        _clear_top(ax, share=min(0.07 * rows + 0.03, 0.6))


def _clear_top(ax: Axes, share: float) -> None:
    """Raise the upper limit until this share of the panel's height is above the data."""
    # Heights are measured on the axis's own scale, which may be logarithmic.
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    top = low + (high - low) / (1 - share)
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])


def label_points(ax: Axes, x: Sequence[float], y: Sequence[float], labels: Sequence[Any]) -> None:
    """Name points, given from the highest down, moving the names apart where they would overlap."""
    ax.autoscale_view()  # the limits must be settled before points are placed within them
    points = list(zip(x, y, strict=True))
    if not points:
        return
    to_panel = ax.transData + ax.transAxes.inverted()
    across, up = to_panel.transform(points).T  # from 0 to 1
    heights = _spread_out(up)

    for point, position, height, label in zip(points, across, heights, labels, strict=True):
        # A name stands to the left of its point, unless it could run out of the panel there.
        to_left = position > 0.4
        anchor = (position - 0.05 if to_left else position + 0.05, height)
        leader = {"arrowstyle": "-", "color": GREY, "lw": 0.6}
        ax.annotate("", point, anchor, textcoords="axes fraction", arrowprops=leader)
        style: Any = {"ha": "right" if to_left else "left", "va": "center", "fontsize": "small"}
        ax.text(*anchor, plain(label, 24, 1), transform=ax.transAxes, **style)


def _spread_out(heights: Array) -> Array:
    """Falling heights, moved so that they are a line apart and inside the panel."""
    lines_above = _LINE * np.arange(len(heights))
    heights = np.minimum(heights, 0.91)
    # Heights are a line apart if they still fall once the lines above each are added to it.
    heights = np.minimum.accumulate(heights + lines_above) - lines_above
    lines_below = lines_above[::-1]
    return np.maximum(heights, 0.04 + lines_below)


def error_bars(table: pd.DataFrame) -> Array:
    """How far `lower` and `upper` lie from `observed`: shape (2, rows), for ``Axes.errorbar``."""
    below = table["observed"] - table["lower"]
    above = table["upper"] - table["observed"]
    return np.abs([below, above])  # rounding can give a negative length, which matplotlib refuses
