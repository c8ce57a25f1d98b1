"""The plots of docs/evidence.md. ``python -m benchmarks.evidence`` draws them."""

from benchmarks.common import load
from docs.refresh import DOCS
from gof_gee.display.canvas import ALERT, BLUE, GREY, finish, new_figure, series_style


def published_against_measured(papers):
    figure = new_figure(2, 2)
    for ax, (name, paper) in zip(figure.subplots(2, 2).flat, papers.items(), strict=True):
        table = load(name).dropna(subset="published")
        for agrees, style, colour, label in [(1, "o", BLUE, "agree"), (0, "x", ALERT, "differ")]:
            cells = table[table.agrees == agrees]
            ax.plot(cells.published, cells.rate, style, color=colour, ms=4, alpha=0.7, label=label)
        ax.axline((0, 0), slope=1, color=GREY, linewidth=1, zorder=0)
        ax.legend(frameon=False, loc="upper left")
        finish(ax, paper, "Published, % rejected", "Measured, % rejected")
    return figure


def power_curves():
    table, figure = load("barnhart_williamson"), new_figure(3, 1)
    for ax, (model, cells) in zip(figure.subplots(1, 3), table.groupby("model"), strict=True):
        cells = cells[cells.n == (200 if model == "III" else 400)]
        for at, (test, column, label) in enumerate(
            [
                ("overall", "rate", "overall"),
                ("Q_c", "rate", "Q_c"),
                ("Q_c", "published", "Q_c, published"),
            ]
        ):
            line = cells[cells.test == test]
            ax.plot(line.effect, line[column], ms=4, label=label, **series_style(at))
        ax.legend(frameon=False)
        effect = "K" if model == "III" else "Interaction"
        finish(ax, f"Model {model}, {cells.n.iloc[0]} clusters", effect, "% rejected")
    return figure


def oh_figures():
    table, figure = load("oh"), new_figure(3, 2)
    panels = table.groupby(["response", "kind"], sort=False)
    for ax, ((response, kind), cells) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        true = cells[cells.model == 4]
        ax.fill_between(true.expected, true["min"], true["max"], color=GREY, alpha=0.3, lw=0)
        for model, line in cells.groupby("model"):
            ax.plot(
                line.expected,
                line["mean"],
                ms=3,
                lw=0.8,
                label=f"Model {model}",
                **series_style(model - 1),
            )
        ax.plot(true.expected, true.expected, "k--", lw=0.8)
        ax.set(xscale="log", yscale="log")
        ax.legend(frameon=False, fontsize="small")
        finish(
            ax,
            f"{response.capitalize()}, {kind.capitalize()}",
            "Chi-square quantile (4 df)",
            "Mean sorted q",
        )
    return figure


def draw_all(papers):
    published_against_measured(papers).savefig(DOCS / "img" / "published.png")
    power_curves().savefig(DOCS / "img" / "power.png")
    oh_figures().savefig(DOCS / "img" / "oh.png")
