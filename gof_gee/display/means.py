"""Observed means with their intervals, beside the fitted means."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gof_gee._arrays import Array
from gof_gee.display.canvas import LINES, error_bars, finish, legend, panels, plain, series_style

_MOST_TICKS = 8


def plot_means(
    table: pd.DataFrame, response: str, over: str, title: str, ax: Axes | None
) -> Figure:
    """A series per group. An ordinal fit has one per category, and its groups side by side."""
    (ax,) = panels(1, ax)
    by_category = "category" in table
    in_blocks = by_category and table["group"].nunique() > 1
    x, xlabel = _positions(ax, table, over, in_blocks=in_blocks)
    series = list(table.assign(at=x).groupby("category" if by_category else "group", sort=False))
    shift = _shift_between_series(x, len(series))

    entries: list[tuple[Any, str]] = []
    for at, (name, rows) in enumerate(series):
        style = series_style(at)
        line = LINES[at % len(LINES)]
        offset = shift * (at - (len(series) - 1) / 2)  # the series are centred on their place
        # Group by group, so that no line joins one block to the next.
        for _, part in rows.groupby("group", sort=False):
            place = part["at"] + offset
            ax.errorbar(place, part["observed"], error_bars(part), ls="none", ms=4, lw=0.8, **style)
            marker = "_" if len(part) == 1 else ""  # a line through one point would not show
            ax.plot(
                place, part["fitted"], color=style["color"], ls=line, lw=1.4, marker=marker, ms=14
            )
        label = f"{response} = {name}" if by_category else name
        if label:
            entries.append((Line2D([], [], ls=line, ms=4, **style), plain(label)))
    if entries:
        legend(ax, entries)
    ylabel = "Share" if by_category else f"Mean of {plain(response, 30)}"
    hint = "lines that miss the observed 95% intervals"
    return finish(ax, title, plain(xlabel, 50), ylabel, hint)


def _shift_between_series(x: Array, n_series: int) -> float:
    """How far apart the series stand at one place, so that their intervals do not overlap."""
    span = np.ptp(x)
    widest_gap = span / 4 if span else 1  # a single place has no span
    gap = np.diff(np.unique(x)).min(initial=widest_gap)
    # An even share of the smallest gap, but enough to be seen and too little to mislead.
    even_share = gap / (n_series + 1)
    least = span / 150
    most = span / 70 + gap / 25
    return min(max(even_share, least), most)


def _positions(ax: Axes, table: pd.DataFrame, name: str, *, in_blocks: bool) -> tuple[Array, str]:
    """Where each row stands, after any ticks have been set; and the axis's label."""
    x = table["x"]
    is_number_or_duration = "level" not in table and x.dtype.kind in "fium"
    if in_blocks or not is_number_or_duration:
        return _evenly_spaced(ax, table, in_blocks=in_blocks), name
    if x.dtype.kind == "m":
        return (x / pd.Timedelta(days=1)).to_numpy(), f"{name} (days)"
    if x.dtype.kind == "i":
        _tick_whole_numbers(ax, np.unique(x))
    return x.to_numpy(float), name


def _tick_whole_numbers(ax: Axes, distinct: Array) -> None:
    """At the values themselves, if they are few and their labels have room."""
    ax.locator_params(axis="x", integer=True)
    span = np.ptp(distinct)
    smallest_gap = np.diff(distinct).min(initial=span)
    if len(distinct) <= _MOST_TICKS and smallest_gap > span / 14:
        ax.set_xticks(distinct)


def _evenly_spaced(ax: Axes, table: pd.DataFrame, *, in_blocks: bool) -> Array:
    """Stand the places one apart and label them. `in_blocks` repeats them for each group."""
    has_levels = "level" in table
    places = table.sort_values("x", kind="stable").drop_duplicates("place")
    labels = list(places["level"]) if has_levels else [_short(each) for each in places["x"]]
    position = pd.Index(places["place"]).get_indexer(table["place"]).astype(float)
    block_of_row, groups = pd.factorize(table["group"])
    n_blocks = len(groups) if in_blocks else 1
    block_width = len(labels) + 0.5

    # A level cannot be guessed from its neighbours, so in a single block each is labelled.
    stride = 1
    if in_blocks or not has_levels:
        stride = math.ceil(len(labels) * n_blocks / _MOST_TICKS)
    ticks = []
    texts = []
    for block in range(n_blocks):
        for at in range(0, len(labels), stride):
            ticks.append(block * block_width + at)
            texts.append(plain(labels[at], 18, 2))
    is_crowded = max(len(label) for label in labels) * len(ticks) > 40  # characters
    size = "xx-small" if len(ticks) > 20 else "small"
    ax.set_xticks(ticks, texts, fontsize=size, rotation=90 if is_crowded else 0)
    ax.set_xlim(-0.5, n_blocks * block_width - 1)
    if not in_blocks:
        return position

    style: Any = {"ha": "center", "va": "bottom", "fontsize": "small"}
    for block, group in enumerate(groups):
        centre = block * block_width + (len(labels) - 1) / 2
        name = plain(group, 48 // n_blocks)
        ax.annotate(name, (centre, 0.01), xycoords=("data", "axes fraction"), **style)
    # The values are shares, so the strip below 0 is free for the groups' names.
    ax.set_ylim(-0.12, min(table["upper"].max() + 0.05, 1.05))
    return position + block_of_row * block_width


def _short(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return f"{value:.3g}" if isinstance(value, float) else str(value)
