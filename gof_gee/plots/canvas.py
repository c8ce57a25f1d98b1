"""Figures, colours and text, without pyplot or any change to matplotlib's settings."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee._errors import GofError

# Okabe and Ito's palette, which colour-blind readers can tell apart. Series differ in marker too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
BLUE, ALERT, GREY = COLOURS[0], "#D55E00", "#999999"
PANEL = (4.6, 3.7)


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


def plain(label: object, most: int = 40) -> str:
    """The user's text, shortened in the middle, and never read as mathematics."""
    text = " ".join(str(label).split())
    if len(text) > most:
        text = f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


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


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Figure:
    """Label the axes, and return their figure."""
    ax.set_title(title, fontsize="medium")
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure  # the whole figure, if the axes stand in a subfigure


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], loc: Any = "upper left") -> None:
    # Labels are set afterwards because matplotlib hides those that begin with an underscore.
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["?"] * len(entries), loc=loc, frameon=False, fontsize="small")
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)


def label_points(ax: Axes, x: Sequence[float], y: Sequence[float], labels: Sequence[Any]) -> None:
    """Name points, given from the highest down, moving a name down where it would overlap."""
    ax.autoscale_view()
    to_axes, lowest = ax.transData + ax.transAxes.inverted(), math.inf
    for point, label in zip(zip(x, y, strict=True), labels, strict=True):
        across, up = to_axes.transform(point)
        lowest, side = min(up, lowest - 0.055), -1 if across > 0.3 else 1
        ax.annotate(
            plain(label, 18),
            point,
            (across + 0.05 * side, lowest),
            textcoords="axes fraction",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6},
        )
