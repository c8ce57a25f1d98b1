"""The pictures of the checks on variance, zeros, correlation, cluster size and paired estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from gof_gee.display.canvas import BLUE, GREY, finish, legend, panels, plain, series_style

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
    """ "observed" as points and the column `model` as a line, against the first column."""
    (ax,), name = panels(1, ax), table.columns[0]
    x, reach = table[name], None
    if "lower" in table:
        reach = np.abs([table["observed"] - table["lower"], table["upper"] - table["observed"]])
    points = ax.errorbar(x, table["observed"], reach, color=BLUE, marker="o", ms=5, ls="none", lw=1)
    (line,) = ax.plot(
        x, table[model], color="black", lw=1.2, marker="_" if len(x) == 1 else "", ms=30
    )
    if logarithmic and table["observed"].max() > 30 * table["observed"].min() > 0 < x.min():
        ax.set(xscale="log", yscale="log")
        if x.max() < 300 * x.min():  # where matplotlib's labels between the decades would collide
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_locator(NullLocator())
    elif x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, [(points, "observed"), (line, model)])
    return finish(ax, title, str(name).capitalize(), what, "points that leave the line")


def plot_pairs(table: pd.DataFrame, names: tuple[str, str], title: str, ax: Axes | None) -> Figure:
    """Two estimates of each term, in standard errors, as the terms' own units differ."""
    (ax,), table, entries = panels(1, ax), table.head(_MOST_TERMS), list[tuple[Any, str]]()
    unit, rows = table[[f"{name}_se" for name in names]].max(axis=1), -np.arange(len(table))
    for at, name in enumerate(names):
        reach, style = (
            1.96 * table[f"{name}_se"] / unit,
            {"ls": "none", "ms": 5, **series_style(at)},
        )
        entries.append(
            (ax.errorbar(table[name] / unit, rows + 0.12 - 0.24 * at, xerr=reach, **style), name)
        )
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    ax.set_yticks(rows, [plain(each, 24, 2) for each in table["term"]], fontsize="small")
    ax.set_ylim(rows[-1] - 0.6, 0.6)
    legend(ax, entries)
    return finish(ax, title, "Estimate, in standard errors", "", "pairs that lie apart")
