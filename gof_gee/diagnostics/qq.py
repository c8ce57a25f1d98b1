"""Q-Q plots of cluster residuals, and of the rows' residuals by occasion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from gof_gee._arrays import Seed
from gof_gee._errors import GofError, NotApplicableError, check_option, counted, warn
from gof_gee._kinds import RESIDUALS
from gof_gee.diagnostics.envelope import qq_points, shown_ranks, with_envelopes
from gof_gee.diagnostics.residuals import resolve_scale, row_residuals
from gof_gee.gee.snapshot import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _kinds(kind: str | Sequence[str]) -> list[str]:
    kinds = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
    return [check_option("kind", each, RESIDUALS) for each in kinds]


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
    from gof_gee.display import canvas
    from gof_gee.display import qq as drawing

    kinds, points, remarks = _kinds(kind), {}, []
    for name, fit in fits.items():
        found = [qq_points(fit, each, scale) for each in kinds]
        if envelope:
            try:
                found = with_envelopes(fit, kinds, scale, n_resamples, rng)
            except NotApplicableError as reason:
                warn(f"The Q-Q plot has no envelope. {reason}")
                remarks.append(f"No envelope. {reason.brief}.")
        if found[0].failed:
            remarks.append(f"Left out: {counted(found[0].failed, 'failed refit')}.")
        points.update({(name, each): qq for each, qq in zip(kinds, found, strict=True)})
    apart = len(fits) > 1 and len(kinds) > 1 and ax is None
    groups = [[each] for each in kinds] if apart else [kinds]
    for axes, shown in zip(canvas.panels(len(groups), ax, fig), groups, strict=True):
        series = []
        for name in fits:
            for each in shown:
                parts = [canvas.plain(name)] * (name != "") + [each.capitalize()] * (len(shown) > 1)
                series.append((", ".join(parts), points[name, each]))
        title = (
            f"Cluster Q-Q plot, {shown[0].capitalize()}" if len(shown) == 1 else "Cluster Q-Q plot"
        )
        figure = drawing.draw_clusters(axes, series, title, list(dict.fromkeys(remarks)))
    return figure


def plot_by_occasion(
    fit: Fit, kind: str | Sequence[str], scale: float | None, ax: Axes | None, fig: Figure | None
) -> Figure:
    from gof_gee.display.qq import draw_occasions

    kinds, occasions = _kinds(kind), fit.occasions
    if occasions is None:
        raise GofError("A plot by occasion needs the occasions. Pass time=.")
    if not fit.outcome.is_scalar:
        raise NotApplicableError("An ordinal row has no single residual. Use by_occasion=False.")
    variable = occasions.variable
    bins = variable.own_bins() if occasions.count <= _MOST_PANELS else variable.quantile_bins(6)
    residuals = {
        each: row_residuals(fit, each) / np.sqrt(resolve_scale(fit, scale)) for each in kinds
    }
    points = {}
    for code, label in enumerate(bins.labels):
        rows = bins.codes == code
        ranks = shown_ranks(int(rows.sum()))
        observed = {each: np.sort(values[rows])[ranks] for each, values in residuals.items()}
        points[label] = special.ndtri((ranks + 0.5) / rows.sum()), observed
    return draw_occasions(points, ax, fig)
