"""A report's one figure."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from string import ascii_uppercase
from typing import TYPE_CHECKING

from gof_gee._arrays import Seed
from gof_gee._deferred import or_none
from gof_gee._errors import NotApplicableError
from gof_gee.checks.cumulative import CumulativeResult
from gof_gee.checks.deciles import DecilesResult
from gof_gee.checks.partition import PartitionResult
from gof_gee.diagnostics.influence import influence
from gof_gee.diagnostics.qq import plot_qq
from gof_gee.display.numbers import stated
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import events_may_end_follow_up
from gof_gee.report.content import Content

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_report(report: Content, fig: Figure | None, envelope: bool, rng: Seed) -> Figure:
    from gof_gee.display import canvas

    means = or_none(report._means)
    fit = report._fit  # a pickled report has none
    possible = [
        None if means is None else means.plot,
        _panel_of_test(report, "deciles"),
        None if fit is None else _qq_panel(fit, envelope, rng),
        _panel_of_test(report, "partition"),
        _panel_of_test(report, "cumulative_residuals"),
        None if fit is None else influence(fit, "cluster").plot,
    ]
    panels = [draw for draw in possible if draw is not None]
    if not panels:
        raise NotApplicableError("This report holds nothing to draw. Run res.gof() again.")
    for letter, draw, ax in zip(ascii_uppercase, panels, _axes(len(panels), fig), strict=False):
        figure = draw(ax=ax)
        ax.title.set_text(f"{letter}. {ax.get_title()}")

    title = canvas.plain(report.model["Model"], int(8 * figure.get_figwidth()))
    if report.can_reject:
        verdict = "rejected" if report._rejected else "not rejected"
        title += f": {verdict} ({stated(report.pvalue, report.n_resamples)})"
    figure.suptitle(title)
    return figure


def _panel_of_test(report: Content, name: str) -> Callable[..., Figure] | None:
    """A test's own plot, with the adjusted p-value that the report's table has."""
    result = report.results.get(name)
    if not isinstance(result, DecilesResult | PartitionResult | CumulativeResult):
        return getattr(result, "plot", None)  # it was not run, or is a user's test of that name
    adjusted = stated(report.adjusted_pvalues[name], report.n_resamples)
    return partial(result._draw, evidence=f"adj. {adjusted}")


def _qq_panel(fit: Fit, envelope: bool, rng: Seed) -> Callable[..., Figure] | None:
    # Early events have residuals without bound, however right the model is.
    if not fit.working.correlation.positive_definite or events_may_end_follow_up(fit):
        return None
    envelope = envelope and fit.outcome.ordered  # else it cannot be simulated, and would warn
    return partial(plot_qq, {"": fit}, "pearson", envelope, None, None, rng, fig=None)


def _axes(count: int, fig: Figure | None) -> list[Axes]:
    """Two rows that are laid out apart, so that the cells' long labels get room of their own."""
    from gof_gee.display import canvas

    if count < 5:
        return canvas.panels(count, None, fig)
    figure = fig or canvas.new_figure(3, 2)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    return [*top.subplots(1, 3), *bottom.subplots(1, count - 3)]
