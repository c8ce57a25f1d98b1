"""The pictures of single tests: calibration, cell residuals, cumulative residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gof_gee._arrays import Array
from gof_gee.display.canvas import (
    ALERT,
    BLUE,
    GREY,
    error_bars,
    finish,
    legend,
    panels,
    plain,
    series_style,
)

_MOST_STEPS = 20


def plot_calibration(points: pd.DataFrame, response: str, title: str, ax: Axes | None) -> Figure:
    """Observed against fitted means. An ordinal fit has a series for each threshold."""
    (ax,) = panels(1, ax)
    by_threshold = "above" in points
    series = points.groupby("above") if by_threshold else [(0, points)]
    name = plain(response, 30)
    entries = []
    for at, (threshold, part) in enumerate(series):
        style = {"linestyle": "none", "markersize": 4, "linewidth": 1, **series_style(at)}
        bars = ax.errorbar(part["fitted"], part["observed"], error_bars(part), **style)
        entries.append((bars, f"{name} > {threshold:g}"))
    ends = [points["fitted"].min(), points["fitted"].max()]
    ax.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    if by_threshold:
        legend(ax, entries)
    xlabel = "Fitted share" if by_threshold else f"Fitted mean of {name}"
    hint = "intervals that miss the diagonal"
    return finish(ax, title, xlabel, "Observed, with 95% interval", hint)


def plot_cells(cells: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    """A bar for each cell's standardized residual."""
    (ax,) = panels(1, ax)
    residual = cells["residual"].to_numpy()
    rows = np.arange(len(cells))
    large = np.abs(residual) > 2
    ax.barh(rows[~large], residual[~large], 0.7, color="#A6CEE8")
    ax.barh(rows[large], residual[large], 0.7, color=ALERT)
    ax.axvline(0, color="black", linewidth=0.6)
    for edge in (-2, 2):
        ax.axvline(edge, color=GREY, linewidth=1, linestyle="--", zorder=0)
    ax.set_yticks(rows, [_cell_label(each) for each in cells["cell"]], fontsize="x-small")
    ax.set_ylim(len(cells) - 0.4, -0.6)  # reversed, so that the first cell is at the top
    return finish(ax, title, "Standardized residual", "", "bars that pass the dashes")


def _cell_label(cell: str) -> str:
    """On at most two lines, broken between conditions."""
    tight = cell.replace(" <= ", "\N{LESS-THAN OR EQUAL TO}").replace(" = ", "=")
    tight = tight.replace(" > ", ">").replace(" < ", "<")
    # Only the space after a comma is left for a line to break at.
    conditions = [each.replace(" ", "\N{NO-BREAK SPACE}") for each in tight.split(", ")]
    label = ", ".join(conditions)
    # Over half the length, as the conditions seldom divide evenly between the two lines.
    width = max(34, min(len(label) * 2 // 3, 48))
    return plain(label, width, 2)


def plot_path(path: pd.Series, flipped: Array, title: str, ax: Axes | None) -> Figure:
    """The observed sums of residuals, over some paths under the model: a row of `flipped` each."""
    (ax,) = panels(1, ax)
    x, xlabel = _path_positions(ax, path.index)
    # Many points may be quantiles, between which the path is not flat.
    drawstyle = "steps-post" if len(path) < _MOST_STEPS else "default"
    simulated = ax.plot(x, flipped.T, drawstyle=drawstyle, color=GREY, lw=0.5, alpha=0.5)
    observed = ax.plot(x, path.to_numpy(), drawstyle=drawstyle, color=BLUE, lw=2)
    legend(ax, [(observed[0], "observed"), (simulated[0], "under the model")])
    hint = "a thick path that leaves the thin ones"
    return finish(ax, title, xlabel, "Scaled sum of residuals", hint)


def _path_positions(ax: Axes, index: pd.Index) -> tuple[Any, str]:
    """Where each point of a path stands, after any ticks have been set; and the axis's label."""
    name = plain(index.name)
    values = index.to_numpy()
    ranks = np.arange(len(index))
    if isinstance(index, pd.TimedeltaIndex):
        return index / pd.Timedelta(days=1), f"{name} (days)"
    if isinstance(index, pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
        return values, name
    if index.dtype.kind not in "fiu":  # labels
        proposed = MaxNLocator(6, integer=True).tick_values(0, ranks[-1])
        ticks = [int(at) for at in proposed if at in ranks]  # it may propose some past the ends
        ax.set_xticks(ticks, [plain(index[at], 10) for at in ticks])
        return ranks, name
    if _is_skewed(values):
        # On its own scale a skewed variable would crush the path into a corner.
        ticks = list(np.linspace(0, len(values) - 1, 5).round().astype(int))
        ax.set_xticks(ticks, [_three_digits(values[at]) for at in ticks])
        return ranks, f"{name}, by rank"
    return values, name


def _is_skewed(ascending: Array) -> bool:
    """Whether the median lies in the first or the last fifth of the range."""
    if len(ascending) <= 4:
        return False
    median_at = (np.median(ascending) - ascending[0]) / (ascending[-1] - ascending[0])
    return not 0.2 < median_at < 0.8


def _three_digits(value: float) -> str:
    """1234 becomes "1230", where the format ``.3g`` alone would give "1.23e+03"."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"
