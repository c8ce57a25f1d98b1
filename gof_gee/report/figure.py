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
        deletion = influence(fit, "cluster").plot
        if fit.working.correlation.positive_definite:
            quantiles = partial(plot_qq, {"": fit}, "pearson", envelope, None, None, rng, fig=None)
    means = report._means.or_none() if report._means else None
    possible = [
        None if means is None else means.plot,
        of_test("deciles"),
        quantiles,
        of_test("partition"),
        of_test("cumulative_residuals"),
        deletion,
    ]
    drawers = [each for each in possible if each is not None]
    if not drawers:
        raise NotApplicableError("This report holds nothing to draw. Run res.gof() again.")
    for letter, draw, ax in zip(ascii_uppercase, drawers, _axes(len(drawers), fig), strict=False):
        figure = draw(ax=ax)
        ax.title.set_text(f"{letter}. {ax.get_title()}")
    verdict = "rejected" if report.pvalue <= report.alpha else "not rejected"
    verdict = f": {verdict} ({stated(report.pvalue, report.n_resamples)})" * bool(
        report.adjusted_pvalues
    )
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
