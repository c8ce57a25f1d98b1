"""Rewrite the manual's measured figures from results/: python -m benchmarks.evidence.

Each function in `BLOCKS` fills the space between <!-- name --> and <!-- /name --> in a page.
"""

import re

import pandas as pd

from benchmarks.common import load, standard_error
from docs.refresh import PAGES
from gof_gee.checks import BUILT_IN

PAPERS = {
    "barnhart_williamson": "Barnhart and Williamson",
    "evans_hosmer": "Evans and Hosmer",
    "wu": "Wu, Tu and Kowalski",
    "lin": "Lin",
}
APART = [test.name for test in BUILT_IN if not test.in_overall]


def markdown(table):
    def line(cells):
        texts = (f"{each:.1f}" if isinstance(each, float) else str(each) for each in cells)
        return "| " + " | ".join("" if text == "nan" else text for text in texts) + " |\n"

    rows = [line(row) for row in table.itertuples(index=False)]
    return line(table.columns) + "|---" * table.shape[1] + "|\n" + "".join(rows)


def span(rates):
    return f"{min(rates):.1f} to {max(rates):.1f}"


def wide(table, index="design"):
    return table.pivot_table("rate", index, "test", sort=False)


def report_rates(table, index):
    """The overall rate, the range of the single tests' rates, and the failed fits."""
    rates = wide(table[~table.test.isin(APART)], index)
    single = rates.drop(columns="overall").apply(lambda row: span(row.dropna()), axis=1)
    failed = table.groupby(index, sort=False).failed.first()
    columns = {"Overall": rates.overall, "Single tests": single, "Failed fits": failed}
    return pd.DataFrame(columns, index=failed.index).reset_index().rename(columns=str.capitalize)


def null_designs():
    table = load("level")
    return table[~table.design.str.startswith("power")]


def level():
    return markdown(report_rates(null_designs(), "design"))


def stress():
    return markdown(report_rates(load("stress"), ["condition", "clusters"]))


def power_rates():
    table = load("level")
    table = table[table.design.str.startswith("power") & ~table.test.isin(APART)]
    return wide(table).rename(index=lambda name: name[7:])


def power():
    rates = power_rates()
    rates["names the fault first"] = rates.pop("first suggestion right").fillna(
        rates.pop("first term right")
    )
    return markdown(rates.T.rename_axis("Test").reset_index())


def faults():
    rates = wide(load("faults").query("test not in @APART"))
    single = rates.drop(columns="overall")
    best = single.idxmax(axis=1) + single.max(axis=1).map(", {:.1f}".format)
    table = rates[["overall"]].assign(best=best.drop("none")).reset_index()
    return markdown(table.set_axis(["Fault", "Overall", "Best test"], axis=1))


def dropout():
    rates = wide(load("dropout"))
    coverage = rates.filter(like="covers").apply(lambda row: span(row.dropna()), axis=1)
    table = rates[["T_S", "T_S^H", "overall", "unweighted T_S"]].assign(coverage=coverage)
    return titled(table)


def envelope():
    table = load("envelope")[["design", "rate"]]
    return markdown(table.set_axis(["Design", "Left, %"], axis=1))


def lin():
    table = load("lin").query("n == 100 and effect == 0")
    parts = table.test.str.split(expand=True)
    version = parts[1].where(parts[2] != "auto", "auto")
    rates = table.groupby([table.model, parts[0], version]).rate
    cells = rates.agg(lambda each: span(each) if len(each) > 1 else f"{each.iloc[0]:.1f}").unstack()
    cells = cells[["printed", "corrected", "auto"]].reset_index()
    return markdown(
        cells.set_axis(["Model", "Test", "As printed", "Corrected", '`"auto"`'], axis=1)
    )


def groups_of_cells(name, table):
    kind = table.get("effect", pd.Series(0, table.index)).isin([0, 0.03])
    kind = kind.map({True: "level", False: "power"})
    if name == "wu":
        return (
            table.response
            + ", "
            + kind
            + table.n.map(lambda n: ", n = 50" if n == 50 else ", n ≥ 200")
        )
    if name == "evans_hosmer":
        return kind + table["shape"].map(
            lambda shape: ", 20 clusters" if shape == "A5" else ", 50 or more"
        )
    return kind


def agreement():
    rows = []
    for name, paper in PAPERS.items():
        table = load(name).dropna(subset="published")
        for group, cells in table.groupby(groups_of_cells(name, table)):
            agree = f"{int(cells.agrees.sum())} of {len(cells)}"
            rows.append([paper, group, agree, cells.published.mean(), cells.rate.mean()])
    columns = ["Paper", "Cells", "Agree", "Mean published", "Mean measured"]
    return markdown(pd.DataFrame(rows, columns=columns))


def against_q():
    table = load("barnhart_williamson").query("effect not in (0, 0.03)")
    cells = ["model", "n", "effect"]
    overall, q = (table[table.test == test].set_index(cells) for test in ("overall", "Q_c"))
    error = standard_error(overall.rate, overall.datasets, q.published, 500)
    gap = overall.rate - q.published
    return (
        f"The overall p-value has at least the published power of Q_c in {(gap >= 0).sum()} of the "
        f"{len(gap)} cells under an alternative.\nIts largest shortfall is "
        f"{(-gap / error).max():.1f} standard errors. Its mean gain is {gap.mean():.1f} points.\n"
    )


def speed():
    table = load("speed")[["case", "times", "measured"]]
    table["measured"] = table.measured.map("{:.3g}".format)
    return markdown(table.rename(columns=str.capitalize))


def titled(table):
    return markdown(table.reset_index().rename(columns=lambda name: name[0].upper() + name[1:]))


def decimals(column):
    return column.map("{:.2f}".format)


def tails():
    return titled(wide(load("tails"), ["design", "clusters"]).apply(decimals))


def independence():
    return titled(wide(load("independence")))


def weighted():
    table = load("weighted")
    design = table.response + ", " + table.structure + table.gaps.map({True: ", gaps", False: ""})
    columns = {
        "bias": decimals(table.bias),
        "coverage": table.filter(like="coverage").apply(span, axis=1),
        "overall": table.overall,
        "`weighting`": table.weighting,
        **{f"SD, {name}": decimals(table[name]) for name in ("arm", "time", "x")},
    }
    return titled(pd.DataFrame(columns).set_index(design.rename("design")))


def repairs():
    every = load("repairs").set_index("data")
    table = every.dropna(subset="changes")
    columns = {
        "changes": table.changes,
        "repaired": table.accepted.map({True: "yes", False: "no"}),
        "misfit": decimals(table.before) + " to " + decimals(table.after),
        "deviance": table["deviance ratio"].map("{:.3f}".format),
    }
    beyond = (table.seconds - 2 * table["fit seconds"]).max()
    return titled(pd.DataFrame(columns)) + (
        f"\n`refine` took at most {beyond:.1f} s more than twice the time that statsmodels takes "
        "to fit its steps afresh.\n"
        f"`report.plot()` took at most {every['plot seconds'].max():.1f} s on any of the 20.\n"
    )


def further_repairs():
    every = load("further_repairs")
    table = every.dropna(subset="accepted")
    ratio, beyond = table["deviance ratio"].dropna(), table.seconds - 2 * table["fit seconds"]
    return (
        f"Of {len(every)} further first-try models, {len(table)} are rejected, and `refine` "
        f"repairs {int(table.accepted.sum())}.\n"
        f"The left-out deviance is higher than the first model's in {(ratio > 1).sum()} of the "
        f"{len(ratio)} that are not ordinal.\n"
        f"Its largest ratio is {ratio.max():.3f}, and its median {ratio.median():.3f}. "
        f"The time is at most {beyond.max():.1f} s more than twice the fits'.\n"
    )


def planted():
    table = load("planted").set_index(["response", "fault"]).drop(columns="datasets")
    names = {"square removed": "removed, square", "root removed": "removed"}
    return titled(
        table.assign(truth=decimals(table.truth), estimate=decimals(table.estimate)).rename(
            columns=names
        )
    )


def assumptions():
    table = load("assumptions")
    rates = wide(table, ["response", "clusters", "fault"]).reindex(columns=table.test.unique())
    return titled(rates.rename(columns=lambda name: name if " " in name else f"`{name}`"))


def few_clusters():
    rates = wide(load("few_clusters"), ["design", "clusters"])
    return titled(rates.rename(columns=lambda name: "`" + name.replace(",", "`,")))


def headline():
    null = wide(null_designs()).overall
    small = null.index.str.contains("A5")
    found, ratios = power_rates().overall, load("speed").set_index("case").measured
    share = ratios["report / fit, 100,000 clusters"]
    repaired = load("repairs").accepted.dropna()
    return (
        "- **Level.** At the 5% level, the overall p-value rejects "
        f"{span(null[~small])}% of true models in the papers'\n"
        f"  complete-data designs with 100 clusters or more, and {span(null[small])}% with 20.\n"
        f"- **Power.** It finds a missing interaction {found.iloc[0]:.0f}% of the time where "
        "Barnhart and Williamson\n"
        f"  report 42%, and missing curvature {found.iloc[1]:.0f}% where they report 48%.\n"
        f"- **Repair.** `refine` repairs {int(repaired.sum())} of {len(repaired)} rejected models "
        "of public data sets.\n"
        f"- **Speed.** On 100,000 clusters the whole report takes {share:.0%} of the fit's time "
        "on our machine.\n"
    )


BLOCKS = [
    level,
    stress,
    power,
    faults,
    dropout,
    envelope,
    lin,
    agreement,
    against_q,
    speed,
    tails,
    independence,
    weighted,
    repairs,
    further_repairs,
    planted,
    assumptions,
    few_clusters,
    headline,
]


def filled(text):
    blocks = {block.__name__: block for block in BLOCKS}
    return re.sub(
        r"(<!-- (\w+) -->\n).*?(<!-- /\2 -->)",
        lambda found: f"{found[1]}\n{blocks[found[2]]()}\n{found[3]}",
        text,
        flags=re.S,
    )


if __name__ == "__main__":
    from benchmarks import figures

    figures.draw_all(PAPERS)
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
