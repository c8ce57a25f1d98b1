"""The pictures of single tests: calibration, cell residuals, cumulative residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gof_gee._arrays import Array
from gof_gee.display.canvas import ALERT, BLUE, GREY, finish, legend, panels, plain, series_style

_MOST_STEPS = 20


def plot_calibration(points: pd.DataFrame, response: str, title: str, ax: Axes | None) -> Figure:
    (ax,), entries = panels(1, ax), []
    ordinal = "above" in points
    name = plain(response, 30)
    for at, (level, part) in enumerate(points.groupby("above") if ordinal else [(0, points)]):
        reach = np.abs([part["observed"] - part["lower"], part["upper"] - part["observed"]])
        style = {"linestyle": "none", "markersize": 4, "linewidth": 1, **series_style(at)}
        bars = ax.errorbar(part["fitted"], part["observed"], reach, **style)
        entries.append((bars, f"{name} > {level:g}"))
    ends = [points["fitted"].min(), points["fitted"].max()]
    ax.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    if ordinal:
        legend(ax, entries)
    what = "share" if ordinal else f"mean of {name}"
    return finish(
        ax,
        title,
        f"Fitted {what}",
        "Observed, with 95% interval",
        "intervals that miss the diagonal",
    )


def plot_cells(cells: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    (ax,) = panels(1, ax)
    residual, at = cells["residual"].to_numpy(), np.arange(len(cells))
    large = np.abs(residual) > 2
    ax.barh(at[~large], residual[~large], 0.7, color="#A6CEE8")
    ax.barh(at[large], residual[large], 0.7, color=ALERT)
    ax.axvline(0, color="black", linewidth=0.6)
    for edge in (-2, 2):
        ax.axvline(edge, color=GREY, linewidth=1, linestyle="--", zorder=0)
    ax.set_yticks(at, [_cell_label(each) for each in cells["cell"]], fontsize="x-small")
    ax.set_ylim(len(cells) - 0.4, -0.6)
    return finish(ax, title, "Standardized residual", "", "bars that pass the dashes")


def _cell_label(cell: str) -> str:
    """On at most two lines, broken between conditions."""
    tight = cell.replace(" <= ", "\N{LESS-THAN OR EQUAL TO}").replace(" = ", "=")
    tight = tight.replace(" > ", ">").replace(" < ", "<")
    joined = tight.replace(", ", "\0").replace(" ", "\N{NO-BREAK SPACE}").replace("\0", ", ")
    return plain(joined, max(34, min(len(joined) * 2 // 3, 48)), 2)


def plot_path(path: pd.Series, flipped: Array, title: str, ax: Axes | None) -> Figure:
    (ax,), index = panels(1, ax), path.index
    name = plain(index.name)
    x: Any = index.to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        x, name = index / pd.Timedelta(days=1), f"{name} (days)"
    elif isinstance(index, pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
    elif index.dtype.kind not in "fiu":
        x = np.arange(len(index))
        ticks = [int(at) for at in MaxNLocator(6, integer=True).tick_values(0, x[-1]) if at in x]
        ax.set_xticks(ticks, [plain(index[at], 10) for at in ticks])
    elif len(x) > 4 and not 0.2 < (np.median(x) - x[0]) / (x[-1] - x[0]) < 0.8:
        # On its own scale a skewed variable would crush the path into a corner.
        ticks = list(np.linspace(0, len(x) - 1, 5).round().astype(int))
        ax.set_xticks(ticks, [f"{float(f'{x[at]:.3g}'):g}" for at in ticks])
        x, name = np.arange(len(x)), f"{name}, by rank"
    # Many points may be quantiles, between which the path is not flat.
    joined = "steps-post" if len(index) < _MOST_STEPS else "default"
    simulated = ax.plot(x, flipped.T, drawstyle=joined, color=GREY, lw=0.5, alpha=0.5)
    observed = ax.plot(x, path.to_numpy(), drawstyle=joined, color=BLUE, lw=2)
    legend(ax, [(observed[0], "observed"), (simulated[0], "under the model")])
    return finish(
        ax, title, name, "Scaled sum of residuals", "a thick path that leaves the thin ones"
    )
