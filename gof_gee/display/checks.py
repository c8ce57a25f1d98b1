"""The pictures of the checks on variance, zeros, correlation, cluster size and paired estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from gof_gee.display.canvas import (
    BLUE,
    GREY,
    error_bars,
    finish,
    legend,
    panels,
    plain,
    series_style,
)

_MOST_TERMS = 12


def plot_beside(
    table: pd.DataFrame,
    model: str,
    what: str,
    title: str,
    ax: Axes | None,
    *,
    logarithmic: bool = False,
) -> Figure:
    """The column `observed` as points, and the column `model` as a line, against the first."""
    (ax,) = panels(1, ax)
    name = table.columns[0]
    x = table[name]
    observed = table["observed"]
    bars = error_bars(table) if "lower" in table else None
    points = ax.errorbar(x, observed, bars, color=BLUE, marker="o", ms=5, ls="none", lw=1)
    marker = "_" if len(x) == 1 else ""  # a line through one point would not show
    (line,) = ax.plot(x, table[model], color="black", lw=1.2, marker=marker, ms=30)

    if logarithmic and _suits_log_axes(x, observed):
        ax.set(xscale="log", yscale="log")
        if x.max() < 300 * x.min():  # where matplotlib's labels between the decades would collide
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_locator(NullLocator())
    elif x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, [(points, "observed"), (line, model)])
    return finish(ax, title, str(name).capitalize(), what, "points that leave the line")


def _suits_log_axes(x: pd.Series, y: pd.Series) -> bool:
    """Whether both are positive, and y spans so much that its small values would be lost."""
    return bool(y.max() > 30 * y.min() and y.min() > 0 and x.min() > 0)


def plot_pairs(table: pd.DataFrame, names: tuple[str, str], title: str, ax: Axes | None) -> Figure:
    """Two estimates of each term, in standard errors, as the terms' own units differ."""
    (ax,) = panels(1, ax)
    table = table.head(_MOST_TERMS)
    # Both estimates of a term share one unit, or equal ones would not stand together.
    unit = table[[f"{name}_se" for name in names]].max(axis=1)
    rows = -np.arange(len(table))  # the first term is at the top

    entries: list[tuple[Any, str]] = []
    for at, name in enumerate(names):
        heights = rows + 0.12 - 0.24 * at  # one just above the term's row, and one just below
        margin = 1.96 * table[f"{name}_se"] / unit
        style = {"ls": "none", "ms": 5, **series_style(at)}
        bars = ax.errorbar(table[name] / unit, heights, xerr=margin, **style)
        entries.append((bars, name))

    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    ax.set_yticks(rows, [plain(each, 24, 2) for each in table["term"]], fontsize="small")
    ax.set_ylim(rows[-1] - 0.6, 0.6)
    legend(ax, entries)
    return finish(ax, title, "Estimate, in standard errors", "", "pairs that lie apart")
