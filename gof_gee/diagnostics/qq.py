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
from gof_gee.display.points import QQ
from gof_gee.gee.snapshot import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _kinds(kind: str | Sequence[str]) -> list[str]:
    """One kind of residual or several, as a list."""
    if isinstance(kind, list | tuple) and kind:
        return [check_option("kind", each, RESIDUALS) for each in kind]
    return [check_option("kind", kind, RESIDUALS)]  # which refuses an empty list too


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

    kinds = _kinds(kind)
    points: dict[Any, dict[str, QQ]] = {}  # by model, and then by kind
    remarks = []
    for name, fit in fits.items():
        # The plain points come first: a fit that has none is refused, not drawn without envelope.
        curves = [qq_points(fit, each, scale) for each in kinds]
        if envelope:
            try:
                curves = with_envelopes(fit, kinds, scale, n_resamples, rng)
            except NotApplicableError as reason:
                warn(f"The Q-Q plot has no envelope. {reason}")
                remarks.append(f"No envelope. {reason.brief}.")
        failed = curves[0].failed  # all kinds share the refits
        if failed:
            remarks.append(f"Left out: {counted(failed, 'failed refit')}.")
        points[name] = dict(zip(kinds, curves, strict=True))
    distinct_remarks = list(dict.fromkeys(remarks))

    panel_per_kind = len(fits) > 1 and len(kinds) > 1 and ax is None
    kinds_by_panel = [[each] for each in kinds] if panel_per_kind else [kinds]
    panels = canvas.panels(len(kinds_by_panel), ax, fig)
    for panel, shown in zip(panels, kinds_by_panel, strict=True):
        title = "Cluster Q-Q plot"
        if len(shown) == 1:
            title += f", {shown[0].capitalize()}"
        figure = drawing.draw_clusters(panel, _series(points, shown), title, distinct_remarks)
    return figure


def _series(points: Mapping[Any, Mapping[str, QQ]], kinds: list[str]) -> list[tuple[str, QQ]]:
    """The curves of one panel, each with its label for the legend."""
    from gof_gee.display.canvas import plain

    series = []
    for name, by_kind in points.items():
        for kind in kinds:
            label = []
            if name != "":  # a fit that is drawn alone has no name
                label.append(plain(name))
            if len(kinds) > 1:  # else the title names the kind
                label.append(kind.capitalize())
            series.append((", ".join(label), by_kind[kind]))
    return series


def plot_by_occasion(
    fit: Fit, kind: str | Sequence[str], scale: float | None, ax: Axes | None, fig: Figure | None
) -> Figure:
    """A normal plot of each occasion's row residuals, over the root of the scale.

    The k-th smallest of m is set against the normal quantile at ``(k - 1/2) / m``.
    """
    from gof_gee.display.qq import draw_occasions

    kinds = _kinds(kind)
    occasions = fit.occasions
    if occasions is None:
        raise GofError("A plot by occasion needs the occasions. Pass time=.")
    if not fit.outcome.is_scalar:
        raise NotApplicableError("An ordinal row has no single residual. Use by_occasion=False.")
    time = occasions.variable
    bins = time.own_bins() if occasions.count <= _MOST_PANELS else time.quantile_bins(6)
    residuals = {
        each: row_residuals(fit, each) / np.sqrt(resolve_scale(fit, scale)) for each in kinds
    }

    points = {}
    for code, label in enumerate(bins.labels):
        in_bin = bins.codes == code
        count = int(in_bin.sum())
        ranks = shown_ranks(count)
        expected = special.ndtri((ranks + 0.5) / count)
        observed = {each: np.sort(values[in_bin])[ranks] for each, values in residuals.items()}
        points[label] = expected, observed
    return draw_occasions(points, ax, fig)
