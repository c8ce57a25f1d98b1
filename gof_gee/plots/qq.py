"""Q-Q plots of cluster residuals, and of the rows' residuals by occasion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee._arrays import Array
from gof_gee.plots import canvas
from gof_gee.plots.canvas import ALERT, GREY, plain
from gof_gee.plots.points import QQ

_LABELLED = 5


def draw_clusters(ax: Axes, series: list[tuple[str, QQ]], title: str, remarks: list[str]) -> Figure:
    entries: list[tuple[Any, str]] = []
    for at, (label, qq) in enumerate(series):
        style = canvas.series_style(at)
        (line,) = ax.plot(qq.expected, qq.observed, ls="none", ms=3.5, mew=0, alpha=0.85, **style)
        entries += [(line, label)] if label else []
        if qq.lower is not None and qq.upper is not None:
            colour, alpha = (GREY, 0.3) if len(series) == 1 else (style["color"], 0.12)
            band = ax.fill_between(qq.expected, qq.lower, qq.upper, color=colour, alpha=alpha, lw=0)
            if len(series) == 1:
                outside = (qq.observed > qq.upper) | (qq.observed < qq.lower)
                style = {"color": ALERT, "marker": "D", "ms": 4, "mew": 0, "ls": "none"}
                (stray,) = ax.plot(qq.expected[outside], qq.observed[outside], **style)
                entries += [(stray, "outside the envelope")] * bool(outside.any())
            if at == len(series) - 1:
                entries.append((band, f"95% simultaneous envelope ({qq.refits} refits)"))
    # Of several curves, only the lowest is labelled: a poor model makes many clusters look odd.
    best = min((qq for _, qq in series), key=lambda qq: qq.observed.sum())
    ends = best.expected[[0, -1]]
    ax.plot(ends, ends, color="black", linewidth=0.7, linestyle="--")
    if entries:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.1 * (high - low))
        canvas.legend(ax, entries)
    worst = np.flatnonzero(best.outlying)[::-1][:_LABELLED]
    canvas.label_points(
        ax, *(list(each[worst]) for each in (best.expected, best.observed, best.labels))
    )
    if remarks:
        text = "\n".join(remarks)
        ax.text(0.99, 0.01, text, transform=ax.transAxes, ha="right", va="bottom", size="x-small")
    if best.df is None:
        return canvas.finish(ax, title, "Normal quantile", "Normalized cluster residual")
    return canvas.finish(ax, title, f"Chi-square quantile ({best.df} df)", "Cluster residual q")


def draw_occasions(
    points: Mapping[str, tuple[Array, Mapping[str, Array]]], ax: Axes | None, fig: Figure | None
) -> Figure:
    """A panel per occasion or, on the user's `ax`, a series per occasion."""
    every = [ax] * len(points) if ax is not None else canvas.panels(len(points), None, fig)
    entries: list[tuple[Any, str]] = []
    for axes, (label, (expected, observed)) in zip(every, points.items(), strict=True):
        entries = entries if ax is not None else []
        for kind, values in observed.items():
            style = canvas.series_style(len(entries))
            (line,) = axes.plot(expected, values, ls="none", ms=3, **style)
            entries.append((line, f"{plain(label)}, " * (ax is not None) + kind.capitalize()))
        axes.axline((0, 0), slope=1, color="black", linewidth=0.7, linestyle="--")
        canvas.legend(axes, entries)
        title = "Residuals by occasion" if ax is not None else plain(label)
        figure = canvas.finish(axes, title, "Normal quantile", "Residual")
    return figure
