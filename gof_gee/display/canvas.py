"""Figures, colours and text, without pyplot or any change to matplotlib's settings."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee._errors import GofError

# Okabe and Ito's palette, which colour-blind readers can tell apart. Series differ in marker too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
BLUE, ALERT, GREY = COLOURS[0], "#D55E00", "#999999"
PANEL = (4.6, 3.9)
_LINE = 0.062  # of a panel's height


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
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    if fig is None:
        fig = new_figure(columns, rows)
    grid = fig.add_gridspec(rows, columns)
    return [fig.add_subplot(grid[divmod(at, columns)]) for at in range(count)]


def finish(ax: Axes, title: str, xlabel: str, ylabel: str, hint: str = "") -> Figure:
    """Label the axes, say under the title what to look for, and return their figure."""
    ax.set_title(title, fontsize="medium", pad=17 if hint else None)
    style: Any = {"ha": "center", "va": "bottom", "fontsize": "small", "color": "#555555"}
    line = ax.annotate(
        hint and f"Look for {hint}", (0.5, 1), (0, 3), "axes fraction", "offset points", **style
    )
    line.set_in_layout(False)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure  # the whole figure, if the axes stand in a subfigure


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], loc: Any = "upper left") -> None:
    """A legend at the top gets room of its own above the data."""
    # Labels are set afterwards because matplotlib hides those that begin with an underscore.
    handles, widest = [handle for handle, _ in entries], max(len(label) for _, label in entries)
    columns = min(len(entries), max(48 // (widest + 7), 1)) if loc == "upper left" else 1
    style: Any = {"frameon": False, "fontsize": "small", "columnspacing": 1, "handletextpad": 0.5}
    box = ax.legend(handles, ["?"] * len(entries), loc=loc, ncols=columns, **style)
    if loc == "upper left":
        rows = math.ceil(sum(label.count("\n") + 1 for _, label in entries) / columns)
        scale, share = ax.yaxis.get_transform(), min(0.07 * rows + 0.03, 0.6)
        low, high = scale.transform(np.array(ax.get_ylim()))
        ax.set_ylim(top=scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))[0])
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)


def label_points(ax: Axes, x: Sequence[float], y: Sequence[float], labels: Sequence[Any]) -> None:
    """Name points, given from the highest down, moving the names apart where they would overlap."""
    ax.autoscale_view()
    points = list(zip(x, y, strict=True))
    places = (
        (ax.transData + ax.transAxes.inverted()).transform(points).reshape(-1, 2)
        if points
        else np.zeros((0, 2))
    )
    steps = _LINE * np.arange(len(points))
    heights = np.minimum.accumulate(np.minimum(places[:, 1], 0.91) + steps) - steps
    heights = np.maximum(heights, 0.04 + steps[::-1])
    for point, across, lowest, label in zip(points, places[:, 0], heights, labels, strict=True):
        side = -1 if across > 0.4 else 1
        end, leader = (across + 0.05 * side, lowest), {"arrowstyle": "-", "color": GREY, "lw": 0.6}
        ax.annotate("", point, end, textcoords="axes fraction", arrowprops=leader)
        style: Any = {"ha": "right" if side < 0 else "left", "va": "center", "fontsize": "small"}
        ax.text(*end, plain(label, 24, 1), transform=ax.transAxes, **style)
