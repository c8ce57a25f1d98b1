"""Q-Q plots of cluster residuals, and of the rows' residuals by occasion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from gof_gee._arrays import Seed
from gof_gee._errors import GofError, NotApplicableError, check_option, warn
from gof_gee.diagnostics.envelope import QQ, qq_points, shown_ranks, with_envelopes
from gof_gee.diagnostics.residuals import KINDS, resolve_scale, row_residuals
from gof_gee.fit.occasions import find_occasions
from gof_gee.fit.snapshot import Fit
from gof_gee.plots import canvas
from gof_gee.plots.canvas import ALERT, GREY, plain

_LABELLED = 5
_MOST_PANELS = 12


def _kinds(kind: str | Sequence[str]) -> list[str]:
    kinds = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
    return [check_option("kind", each, KINDS) for each in kinds]


def plot_qq(
    fits: Mapping[Any, Fit],
    kind: str | Sequence[str],
    envelope: bool,
    scale: float | None,
    n_resamples: int | None,
    rng: Seed,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """One panel, or for several models and several kinds (and no `ax`) a panel per kind."""
    kinds, points, remarks = _kinds(kind), {}, []
    for name, fit in fits.items():
        found = [qq_points(fit, each, scale) for each in kinds]
        if envelope:
            try:
                found = with_envelopes(fit, kinds, scale, n_resamples, rng)
            except NotApplicableError as reason:
                warn(f"The Q-Q plot has no envelope. {reason}")
                remarks.append(f"No envelope. {str(reason).split(':')[0].rstrip('.')}.")
        if found[0].failed:
            remarks.append(f"Left out: {found[0].failed} refits that failed.")
        points.update({(name, each): qq for each, qq in zip(kinds, found, strict=True)})
    apart = len(fits) > 1 and len(kinds) > 1 and ax is None
    groups = [[each] for each in kinds] if apart else [kinds]
    for axes, shown in zip(canvas.panels(len(groups), ax, fig), groups, strict=True):
        series = []
        for name in fits:
            for each in shown:
                parts = [plain(name)] * (name != "") + [each.capitalize()] * (len(shown) > 1)
                series.append((", ".join(parts), points[name, each]))
        title = (
            f"Cluster Q-Q plot, {shown[0].capitalize()}" if len(shown) == 1 else "Cluster Q-Q plot"
        )
        figure = _draw(axes, series, title, list(dict.fromkeys(remarks)))
    return figure


def _draw(ax: Axes, series: list[tuple[str, QQ]], title: str, remarks: list[str]) -> Figure:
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


def plot_by_occasion(
    fit: Fit,
    kind: str | Sequence[str],
    scale: float | None,
    time: Any,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """A panel per occasion or, on the user's `ax`, a series per occasion."""
    kinds, occasions = _kinds(kind), find_occasions(fit, time)
    if occasions is None:
        raise GofError("A plot by occasion needs the occasions. Pass time=.")
    if fit.thresholds > 1:
        raise NotApplicableError("An ordinal row has no single residual. Use by_occasion=False.")
    variable = occasions.variable
    bins = variable.own_bins() if occasions.count <= _MOST_PANELS else variable.quantile_bins(6)
    residuals = [row_residuals(fit, each) / np.sqrt(resolve_scale(fit, scale)) for each in kinds]
    every = [ax] * bins.count if ax is not None else canvas.panels(bins.count, None, fig)
    entries: list[tuple[Any, str]] = []
    for code, (axes, label) in enumerate(zip(every, bins.labels, strict=True)):
        entries = entries if ax is not None else []
        rows = bins.codes == code
        ranks = shown_ranks(int(rows.sum()))
        expected = special.ndtri((ranks + 0.5) / rows.sum())
        for each, values in zip(kinds, residuals, strict=True):
            style = canvas.series_style(len(entries))
            (line,) = axes.plot(expected, np.sort(values[rows])[ranks], ls="none", ms=3, **style)
            entries.append((line, f"{plain(label)}, " * (ax is not None) + each.capitalize()))
        axes.axline((0, 0), slope=1, color="black", linewidth=0.7, linestyle="--")
        canvas.legend(axes, entries)
        title = "Residuals by occasion" if ax is not None else plain(label)
        figure = canvas.finish(axes, title, "Normal quantile", "Residual")
    return figure
