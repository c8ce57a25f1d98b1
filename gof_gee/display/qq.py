"""Q-Q plots of cluster residuals, and of the rows' residuals by occasion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee._arrays import Array
from gof_gee.display import canvas
from gof_gee.display.canvas import ALERT, GREY, plain
from gof_gee.display.points import QQ

_LABELLED = 3


def draw_clusters(ax: Axes, series: list[tuple[str, QQ]], title: str, remarks: list[str]) -> Figure:
    entries: list[tuple[Any, str]] = []
    strays: list[tuple[Any, str]] = []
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
                strays = [(stray, "outside it")] * bool(outside.any())
            if at == len(series) - 1:
                entries += [(band, f"envelope ({qq.refits} refits)"), *strays]
    # Of several curves, only the lowest is labelled: a poor model makes many clusters look odd.
    best = min((qq for _, qq in series), key=lambda qq: qq.observed.sum())
    ends = best.expected[[0, -1]]
    ax.plot(ends, ends, color="black", linewidth=0.7, linestyle="--")
    low, high = _reach([qq for _, qq in series])
    for at, (_, qq) in enumerate(series):
        for beyond, edge, marker in (
            (qq.observed > high, high, "^"),
            (qq.observed < low, low, "v"),
        ):
            if beyond.any():
                colour = ALERT if len(series) == 1 else canvas.series_style(at)["color"]
                style = {"color": colour, "marker": marker, "mfc": "white", "ms": 7, "ls": "none"}
                (mark,) = ax.plot(qq.expected[beyond], [edge] * beyond.sum(), **style)
                farthest = qq.observed[-1 if marker == "^" else 0]
                entries += [(mark, f"off the axis, to {farthest:.3g}")] * (len(series) == 1)
    ax.set_ylim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    if entries:
        canvas.legend(ax, entries, "lower right" if len(series) == 1 else "best")
    worst = np.flatnonzero(best.outlying | (best.observed > high))[::-1][:_LABELLED]
    heights = np.minimum(best.observed[worst], high)
    canvas.label_points(ax, list(best.expected[worst]), list(heights), list(best.labels[worst]))
    if remarks:
        text = "\n".join(plain(each, 44) for each in remarks)
        ax.text(0.02, 0.98, text, transform=ax.transAxes, va="top", size="x-small")
    hint = (
        "points far from the dashed line" if best.upper is None else "points outside the envelope"
    )
    if best.df is None:
        return canvas.finish(ax, title, "Normal quantile", "Normalized cluster residual", hint)
    return canvas.finish(
        ax, title, f"Chi-square quantile ({best.df} df)", "Cluster residual q", hint
    )


def _reach(series: list[QQ]) -> tuple[float, float]:
    """Limits that show the reference line and the bulk of the points, but no far outlier."""
    first, last = min(qq.expected[0] for qq in series), max(qq.expected[-1] for qq in series)
    values = np.concatenate([qq.observed for qq in series])
    bulk = np.quantile(values, [0.1, 0.9], method="nearest")
    low, high = min(first, bulk[0]), max(last, bulk[1])
    span = high - low
    bands = [each for qq in series for each in (qq.lower, qq.upper) if each is not None]
    shown = np.concatenate([values, *bands, [first, last]])
    return max(shown.min(), low - 0.75 * span), min(shown.max(), high + 0.75 * span)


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
        figure = canvas.finish(
            axes, title, "Normal quantile", "Residual", "points far from the dashed line"
        )
    return figure
