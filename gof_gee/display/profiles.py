"""Some clusters' responses, drawn over those of the others."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee.display.canvas import GREY, finish, legend, panels, plain, series_style


def plot_profiles(
    rows: pd.DataFrame, title: str, over: str, response: str, ax: Axes | None
) -> Figure:
    """`rows` has `cluster`, `x`, `y` and, for the marked clusters, their `rank`."""
    (ax,) = panels(1, ax)
    x = rows["x"]
    if isinstance(x.dtype, pd.CategoricalDtype):
        ax.set_xticks(range(len(x.cat.categories)), [plain(each, 12) for each in x.cat.categories])
        x = x.cat.codes
    elif x.dtype.kind == "m":
        x = x / pd.Timedelta(days=1)
        over = f"{over} (days)"
    elif x.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    rows = rows.assign(x=x)

    unmarked = rows[rows["rank"].isna()]
    for _, own in unmarked.groupby("cluster", sort=False):
        marker = "." if len(own) == 1 else ""  # a line through one point would not show
        ax.plot(own["x"], own["y"], color=GREY, lw=0.6, alpha=0.5, marker=marker)

    entries = []
    for rank, own in rows.groupby("rank"):  # which skips the rows that have none
        (line,) = ax.plot(own["x"], own["y"], lw=1.8, ms=4, **series_style(int(rank)))
        entries.append((line, plain(f"cluster {own['cluster'].iloc[0]}", 24, 1)))
    legend(ax, entries)
    return finish(ax, title, plain(over, 50), plain(response, 40), "a profile unlike the grey ones")
