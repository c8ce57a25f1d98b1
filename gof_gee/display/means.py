"""Observed means with their intervals, beside the fitted means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gof_gee._arrays import Array
from gof_gee.display.canvas import LINES, finish, legend, panels, plain, series_style

_MOST_TICKS = 8


def plot_means(
    table: pd.DataFrame, response: str, over: str, title: str, ax: Axes | None
) -> Figure:
    """A series per group. An ordinal fit has one per category, and its groups side by side."""
    (ax,), ordinal, entries = panels(1, ax), "category" in table, list[tuple[Any, str]]()
    x, over = _positions(ax, table, over, in_blocks=ordinal and table["group"].nunique() > 1)
    series = list(table.assign(at=x).groupby("category" if ordinal else "group", sort=False))
    gap = np.diff(np.unique(x * 1.0)).min(initial=np.ptp(x) / 4 or 1)
    shift = min(max(gap / (len(series) + 1), np.ptp(x) / 150), np.ptp(x) / 70 + gap / 25)
    for at, (name, rows) in enumerate(series):
        style, line = series_style(at), LINES[at % len(LINES)]
        for _, part in rows.groupby("group", sort=False):
            place = part["at"] + shift * (at - (len(series) - 1) / 2)
            reach = np.abs([part["observed"] - part["lower"], part["upper"] - part["observed"]])
            ax.errorbar(place, part["observed"], reach, ls="none", ms=4, lw=0.8, **style)
            mark = "_" if len(part) == 1 else ""
            ax.plot(
                place, part["fitted"], color=style["color"], ls=line, lw=1.4, marker=mark, ms=14
            )
        label = f"{response} = {name}" if ordinal else name
        if label:
            entries.append((Line2D([], [], ls=line, ms=4, **style), plain(label)))
    if entries:
        legend(ax, entries)
    what = "Share" if ordinal else f"Mean of {plain(response, 30)}"
    return finish(ax, title, plain(over, 50), what, "lines that miss the observed 95% intervals")


def _positions(ax: Axes, table: pd.DataFrame, name: str, *, in_blocks: bool) -> tuple[Array, str]:
    """Where each row stands, after any ticks have been set; and the axis's label."""
    x = table["x"]
    if "level" not in table and not in_blocks and x.dtype.kind in "fium":
        if x.dtype.kind == "m":
            return (x / pd.Timedelta(days=1)).to_numpy(), f"{name} (days)"
        if x.dtype.kind == "i":
            ax.locator_params(axis="x", integer=True)
        if (
            x.nunique() <= _MOST_TICKS
            and x.dtype.kind == "i"
            and np.diff(np.unique(x)).min(initial=np.ptp(x)) > np.ptp(x) / 14
        ):
            ax.set_xticks(np.unique(x))
        return x.to_numpy(float), name
    first = table.sort_values("x", kind="stable").drop_duplicates("place")
    labels = list(first["level"]) if "level" in table else [_short(each) for each in first["x"]]
    place, groups = (
        pd.Index(first["place"]).get_indexer(table["place"]),
        pd.factorize(table["group"]),
    )
    blocks, width = len(groups[1]) if in_blocks else 1, len(labels) + 0.5
    stride = 1 if "level" in table and not in_blocks else -(-len(labels) * blocks // _MOST_TICKS)
    ticks = [
        (block * width + at, label)
        for block in range(blocks)
        for at, label in list(enumerate(labels))[::stride]
    ]
    upright = max(map(len, labels)) * len(ticks) > 40
    size = "xx-small" if len(ticks) > 20 else "small"
    ax.set_xticks(
        [at for at, _ in ticks],
        [plain(text, 18, 2) for _, text in ticks],
        fontsize=size,
        rotation=90 * upright,
    )
    ax.set_xlim(-0.5, blocks * width - 1)
    if in_blocks:
        for block, group in enumerate(groups[1]):
            where = (block * width + (len(labels) - 1) / 2, 0.01)
            style: Any = {"ha": "center", "va": "bottom", "fontsize": "small"}
            ax.annotate(
                plain(group, 48 // blocks), where, xycoords=("data", "axes fraction"), **style
            )
        ax.set_ylim(-0.12, min(table["upper"].max() + 0.05, 1.05))
    return place + in_blocks * groups[0] * width, name


def _short(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return f"{value:.3g}" if isinstance(value, float) else str(value)
