"""Standardized means: points with intervals and a line for each series, or curves with bands."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gof_gee._arrays import Array
from gof_gee.display.canvas import LINES, finish, legend, panels, plain, series_style

_MOST_TICKS = 12
_TICK_ROOM = 60  # characters across a panel


def plot_standardized(
    points: pd.DataFrame,
    title: str,
    xlabel: str,
    ylabel: str,
    ax: Axes | None,
    fig: Figure | None,
    *,
    curve: bool,
    joined: bool,
) -> Figure:
    """`points` has `panel`, `line`, `x` and its text `tick`, `estimate`, `lower` and `upper`."""
    by_panel = list(points.groupby("panel", sort=False))
    for axes, (panel, rows) in zip(panels(len(by_panel), ax, fig), by_panel, strict=True):
        rows = rows.assign(at=_positions(axes, rows, curve=curve))
        _draw_lines(axes, rows, curve=curve, joined=joined)
        figure = finish(axes, plain(title, 60), plain(xlabel, 50), plain(panel or ylabel, 44))
    return figure


def _draw_lines(ax: Axes, points: pd.DataFrame, *, curve: bool, joined: bool) -> None:
    lines = list(points.groupby("line", sort=False))
    places = np.unique(points["at"])
    gap = np.diff(places).min() if len(places) > 1 else 1.0
    # The series stand a little apart, so that their intervals do not hide each other.
    shift = min(gap / (len(lines) + 2), max(np.ptp(places), gap) / 45)

    entries: list[tuple[Any, str]] = []
    for at, (name, rows) in enumerate(lines):
        rows = rows.sort_values("at")
        style: dict[str, Any] = series_style(at)
        style |= {"ls": LINES[at % len(LINES)], "lw": 1.4, "ms": 5.5}
        colour = style["color"]
        x = rows["at"].to_numpy()
        if curve:
            style["marker"] = ""
            ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.18, lw=0)
        else:
            x = x + shift * (at - (len(lines) - 1) / 2)
            has_bar = rows["lower"].notna().to_numpy()
            ax.vlines(x[has_bar], rows["lower"][has_bar], rows["upper"][has_bar], colour, lw=1.2)
            if not joined or (len(lines) == 1 and len(rows) == 2):
                style["ls"] = "none"  # labels without an order, or a lone pair, are no course
        ax.plot(x, rows["estimate"], **style)
        if name:
            entries.append((Line2D([], [], **style), plain(name)))
    if entries:
        legend(ax, entries)


def _is_numeric(x: pd.Series) -> bool:
    return x.dtype.kind in "fiumM"


def _positions(ax: Axes, points: pd.DataFrame, *, curve: bool) -> Array:
    """Where each point stands, after the ticks have been set. Labels stand one apart."""
    x = points["x"]
    if x.dtype.kind in "mM":  # durations and dates
        at = ((x - x.min()) / pd.Timedelta(days=1)).to_numpy(float)
    elif _is_numeric(x):
        at = x.to_numpy(float)
    else:
        at = pd.factorize(points["tick"])[0].astype(float)
    places, rows = np.unique(at, return_index=True)
    span = np.ptp(places)
    if not curve:
        pad = 0.5 if len(places) == 1 else span / min(2 * len(places), 12)
        ax.set_xlim(places[0] - pad, places[-1] + pad)

    are_crowded = curve or np.diff(places).min(initial=span) < span / (2 * _MOST_TICKS)
    if x.dtype.kind in "fiu" and are_crowded:  # matplotlib's own ticks serve
        return at
    stride = math.ceil(len(places) / (4 if curve else _MOST_TICKS)) if _is_numeric(x) else 1
    texts = [str(each) for each in points["tick"].iloc[rows[::stride]]]
    closest = np.diff(places[::stride]).min(initial=span) / span if span else 1.0
    is_tight = min(max(map(len, texts)), 18) > _TICK_ROOM * min(closest, 1 / len(texts))
    ticks = [plain(each, 18) for each in texts]
    ax.set_xticks(places[::stride], ticks, rotation=90 if is_tight else 0)
    return at
