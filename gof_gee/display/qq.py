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

_Entries = list[tuple[Any, str]]  # of a legend: what was drawn, and its label


def draw_clusters(ax: Axes, series: list[tuple[str, QQ]], title: str, remarks: list[str]) -> Figure:
    """One panel, with a curve for each labelled set of points."""
    curves = [qq for _, qq in series]
    entries = _draw_curves(ax, series)
    # Of several curves, only the lowest is labelled: a poor model makes many clusters look odd.
    lowest = min(curves, key=lambda qq: qq.observed.sum())
    ends = lowest.expected[[0, -1]]
    ax.plot(ends, ends, color="black", linewidth=0.7, linestyle="--")

    low, high = _limits(curves)
    entries += _mark_off_axis(ax, curves, low, high)
    margin = 0.03 * (high - low)
    ax.set_ylim(low - margin, high + margin)
    if entries:
        canvas.legend(ax, entries, "lower right" if len(series) == 1 else "best")
    _name_outliers(ax, lowest, high)
    if remarks:
        text = "\n".join(plain(each, 44) for each in remarks)
        ax.text(0.02, 0.98, text, transform=ax.transAxes, va="top", size="x-small")

    has_envelope = lowest.upper is not None
    hint = "points outside the envelope" if has_envelope else "points far from the dashed line"
    if lowest.df is None:
        return canvas.finish(ax, title, "Normal quantile", "Normalized cluster residual", hint)
    xlabel = f"Chi-square quantile ({lowest.df} df)"
    return canvas.finish(ax, title, xlabel, "Cluster residual q", hint)


def _draw_curves(ax: Axes, series: list[tuple[str, QQ]]) -> _Entries:
    """The points and their envelopes. A curve that is alone has those outside it marked too."""
    alone = len(series) == 1
    entries: _Entries = []
    for at, (label, qq) in enumerate(series):
        style = canvas.series_style(at)
        (line,) = ax.plot(qq.expected, qq.observed, ls="none", ms=3.5, mew=0, alpha=0.85, **style)
        if label:
            entries.append((line, label))
        if qq.lower is None or qq.upper is None:
            continue

        # Several envelopes overlap, so each is faint and has its curve's colour.
        colour = GREY if alone else style["color"]
        alpha = 0.3 if alone else 0.12
        band = ax.fill_between(qq.expected, qq.lower, qq.upper, color=colour, alpha=alpha, lw=0)
        if at == len(series) - 1:  # one entry stands for all the envelopes
            entries.append((band, f"envelope ({qq.refits} refits)"))
        if alone:
            outside = (qq.observed > qq.upper) | (qq.observed < qq.lower)
            alert: Any = {"color": ALERT, "marker": "D", "ms": 4, "mew": 0, "ls": "none"}
            (strays,) = ax.plot(qq.expected[outside], qq.observed[outside], **alert)
            if outside.any():
                entries.append((strays, "outside it"))
    return entries


def _limits(curves: list[QQ]) -> tuple[float, float]:
    """Limits that show the reference line and the bulk of the points, but no far outlier."""
    line_start = min(qq.expected[0] for qq in curves)
    line_end = max(qq.expected[-1] for qq in curves)
    observed = np.concatenate([qq.observed for qq in curves])
    bulk_low, bulk_high = np.quantile(observed, [0.1, 0.9], method="nearest")
    low = min(line_start, bulk_low)
    high = max(line_end, bulk_high)

    # They widen to take in the other points and the envelopes, but only so far.
    most_added = 0.75 * (high - low)
    edges = [edge for qq in curves for edge in (qq.lower, qq.upper) if edge is not None]
    everything = np.concatenate([observed, *edges, [line_start, line_end]])
    return max(everything.min(), low - most_added), min(everything.max(), high + most_added)


def _mark_off_axis(ax: Axes, curves: list[QQ], low: float, high: float) -> _Entries:
    """Points beyond the limits are drawn at the edge, as arrowheads."""
    alone = len(curves) == 1
    entries: _Entries = []
    for at, qq in enumerate(curves):
        colour = ALERT if alone else canvas.series_style(at)["color"]
        above = (qq.observed > high, high, "^", qq.observed[-1])
        below = (qq.observed < low, low, "v", qq.observed[0])
        for beyond, edge, marker, furthest in (above, below):
            if not beyond.any():
                continue
            style: Any = {"color": colour, "marker": marker, "mfc": "white", "ms": 7, "ls": "none"}
            (marks,) = ax.plot(qq.expected[beyond], np.full(beyond.sum(), edge), **style)
            if alone:
                entries.append((marks, f"off the axis, to {furthest:.3g}"))
    return entries


def _name_outliers(ax: Axes, qq: QQ, high: float) -> None:
    """The highest few of the points that are outlying, or above the limit `high`."""
    stands_out = qq.outlying | (qq.observed > high)
    highest_first = np.flatnonzero(stands_out)[::-1]
    named = highest_first[:_LABELLED]
    heights = np.minimum(qq.observed[named], high)
    canvas.label_points(ax, list(qq.expected[named]), list(heights), list(qq.labels[named]))


def draw_occasions(
    points: Mapping[str, tuple[Array, Mapping[str, Array]]], ax: Axes | None, fig: Figure | None
) -> Figure:
    """A panel per occasion or, on the user's `ax`, a series per occasion.

    `points` has, by occasion, the normal quantiles and the sorted residuals of each kind.
    """
    one_panel = ax is not None
    panels = canvas.panels(len(points), None, fig) if ax is None else [ax] * len(points)
    entries: _Entries = []
    for panel, occasion in zip(panels, points, strict=True):
        if not one_panel:
            entries = []  # each panel has its own legend, and starts from the first colour
        expected, observed = points[occasion]
        for kind, residuals in observed.items():
            style = canvas.series_style(len(entries))
            (line,) = panel.plot(expected, residuals, ls="none", ms=3, **style)
            label = f"{plain(occasion)}, {kind.capitalize()}" if one_panel else kind.capitalize()
            entries.append((line, label))
        panel.axline((0, 0), slope=1, color="black", linewidth=0.7, linestyle="--")
        canvas.legend(panel, entries)
        title = "Residuals by occasion" if one_panel else plain(occasion)
        hint = "points far from the dashed line"
        figure = canvas.finish(panel, title, "Normal quantile", "Residual", hint)
    return figure
