"""A report's one figure."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from string import ascii_uppercase
from typing import TYPE_CHECKING

from gof_gee._arrays import Seed
from gof_gee._errors import NotApplicableError
from gof_gee.diagnostics.influence import influence
from gof_gee.diagnostics.qq import plot_qq
from gof_gee.report.content import Content
from gof_gee.report.summary import stated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_report(report: Content, fig: Figure | None, envelope: bool, rng: Seed) -> Figure:
    from gof_gee.plots import canvas

    def of_test(name: str) -> Callable[..., Figure] | None:
        return getattr(report.results.get(name), "plot", None)

    fit, quantiles, deletion = report._fit, None, None
    if fit is not None:
        deletion, band = influence(fit, "cluster").plot, envelope and fit.outcome.ordered
        if fit.working.correlation.positive_definite:
            quantiles = partial(plot_qq, {"": fit}, "pearson", band, None, None, rng, fig=None)
    means = report._means.or_none() if report._means else None
    possible = [
        (None, None if means is None else means.plot),
        ("deciles", of_test("deciles")),
        (None, quantiles),
        ("partition", of_test("partition")),
        ("cumulative_residuals", of_test("cumulative_residuals")),
        (None, deletion),
    ]
    drawers = [(name, draw) for name, draw in possible if draw is not None]
    if not drawers:
        raise NotApplicableError("This report holds nothing to draw. Run res.gof() again.")
    axes = _axes(len(drawers), fig)
    for letter, (name, draw), ax in zip(ascii_uppercase, drawers, axes, strict=False):
        figure, title = draw(ax=ax), ax.get_title()
        if name in report.adjusted_pvalues:  # as in the report's table
            adjusted = stated(report.adjusted_pvalues[name], report.n_resamples)
            title = title.replace(report.results[name]._titled(""), f" (adj. {adjusted})")
        ax.title.set_text(f"{letter}. {title}")
    verdict = ""
    if report.can_reject:
        word = "rejected" if report.pvalue <= report.alpha else "not rejected"
        verdict = f": {word} ({stated(report.pvalue, report.n_resamples)})"
    figure.suptitle(canvas.plain(report.model["Model"], int(8 * figure.get_figwidth())) + verdict)
    return figure


def _axes(count: int, fig: Figure | None) -> list[Axes]:
    """Two rows that are laid out apart, so that the cells' long labels get room of their own."""
    from gof_gee.plots import canvas

    if count < 5:
        return canvas.panels(count, None, fig)
    figure = fig or canvas.new_figure(3, 2)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    return [*top.subplots(1, 3), *bottom.subplots(1, count - 3)]
