"""Rewrite the manual's measured figures from results/: python -m benchmarks.evidence.

Each function in `BLOCKS` fills the space between <!-- name --> and <!-- /name --> in a page.
"""

import re
import textwrap

import pandas as pd

from benchmarks.common import load, standard_error
from benchmarks.study_designs import DESIGNS
from docs.refresh import PAGES
from gof_gee.checks import BUILT_IN
from gof_gee.report.rejection import SLIGHT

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


def _gains():
    """Of the overall p-value over the published power of Q_c, and their standard errors."""
    table = load("barnhart_williamson").query("effect not in (0, 0.03)")
    cells = ["model", "n", "effect"]
    overall, q = (table[table.test == test].set_index(cells) for test in ("overall", "Q_c"))
    error = standard_error(overall.rate, overall.datasets, q.published, 500)
    return overall.rate - q.published, error


def against_q():
    gap, error = _gains()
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


def _repaired(table):
    """The rejected models, and whether each ends with a slight misfit or none."""
    rejected = table[table.rejected]
    return rejected, rejected.after < SLIGHT


def repairs():
    columns = {}
    for title, name in {"Seen in design": "repairs", "Unseen": "unseen_repairs"}.items():
        table = load(name)
        rejected, repaired = _repaired(table)
        ratio = rejected["deviance ratio"].dropna()
        passes = rejected.accepted.astype(bool)
        columns[title] = {
            "Models": len(table),
            "Rejected": len(rejected),
            "End not rejected, with a slight misfit or none": (passes & repaired).sum(),
            "End rejected, with a slight misfit": (~passes & repaired).sum(),
            "End not rejected, with a larger misfit": (passes & ~repaired).sum(),
            "End rejected, with a larger misfit": (~passes & ~repaired).sum(),
            "End with a larger misfit than at first": (rejected.after > rejected.before).sum(),
            "Mean coefficients added": f"{rejected.added.mean():.1f}",
            "Median deviance ratio": f"{ratio.median():.2f}",
            "Ratios above 1": f"{(ratio > 1).sum()} of {len(ratio)}",
            "Largest ratio": f"{ratio.max():.2f}",
        }
    return markdown(pd.DataFrame(columns).reset_index(names=""))


def unseen_repairs():
    table = _repaired(load("unseen_repairs").set_index("data"))[0]
    misfit = decimals(table.before) + " to " + decimals(table.after)
    return titled(table[["changes", "stopped"]].assign(misfit=misfit))


def planted():
    table = load("planted").set_index(["response", "fault"]).drop(columns="datasets")
    return titled(table.assign(truth=decimals(table.truth), estimate=decimals(table.estimate)))


def _pooled(table, keys, columns):
    """Means over the cells, each counted by its data sets."""
    totals = (
        table[columns].mul(table.datasets, axis=0).groupby([table[k] for k in keys], sort=False)
    )
    return totals.sum().div(table.groupby(keys, sort=False).datasets.sum(), axis=0)


def effects():
    table = load("effects").sort_values("clusters", kind="stable")
    small = table.clusters.isin((20, 40)) & ~table.fault.isin(("none", "trial", "effect differs"))
    table = table.assign(fault=table.fault.mask(small, "all five shapes"))
    keys, verdicts = ["clusters", "fault"], ["stands", "moves", "cannot tell"]
    found = _pooled(table, keys, ["bias", "as fitted", "flexible", *verdicts])
    found.insert(3, "width", decimals(table.groupby(keys, sort=False).width.median()))
    return titled(found.assign(bias=found.bias.round(1) + 0.0))


def effects_by_verdict():
    table = load("effects").sort_values("clusters", kind="stable")
    is_unbiased = table.fault.isin(("none", "trial", "effect differs"))
    table["model"] = is_unbiased.map({True: "no bias", False: "lacks a shape"})
    table["clusters"] = table.clusters.astype(str).replace(["20", "40"], "20 or 40")
    rows = []
    for (model, clusters), cells in table.groupby(["model", "clusters"], sort=False):
        counts = cells.select_dtypes("number").mul(cells.datasets / 100, axis=0).sum()
        for word in ("stands", "moves", "cannot tell"):
            covered = counts[[f"{word}, as fitted", f"{word}, flexible"]].to_numpy()
            coverage = 100 * covered / counts[word] if counts[word] >= 30 else [None, None]
            rows.append([model, clusters, word, round(counts[word]), *coverage])
    columns = ["model", "clusters", "verdict", "data sets", "as fitted", "flexible"]
    found = pd.DataFrame(rows, columns=columns).sort_values("model", kind="stable")
    return titled(found.set_index(columns[:4]).astype(float))


def effects_by_kind():
    table, parts = load("effects").query("clusters >= 100"), []
    for key in ("response", "exposure"):
        part = _pooled(table, [key], ["as fitted", "flexible"])
        harmless = table[table.fault.isin(("none", "trial"))]
        part["moves without a bias"] = _pooled(harmless, [key], ["moves"])
        true = table[table.fault == "none"]
        part["flexible rejected, true model"] = _pooled(true, [key], ["flexible rejected"])
        part["width without a bias"] = decimals(harmless.groupby(key).width.median())
        parts.append(part)
    return titled(pd.concat(parts).rename_axis("kind"))


def shift_test():
    table = load("effects").query("bias.abs() > 1").dropna(subset="overall")
    found = _pooled(table, ["fault"], ["shift test", "overall"])
    return titled(found.rename_axis("fault, in cells with a bias above 1 SE"))


def categorical():
    table = load("categorical").set_index("fault")
    rates = table.drop("equal slopes").pivot_table("rate", ["fault", "n"], "kind", sort=False)
    return titled(rates.rename_axis(["missing term", "clusters"])) + (
        "\nWhere equal slopes are fitted and rejected, the first step of `refine` frees the right "
        f"one {table.rate['equal slopes']:.0f}% of the time.\n"
    )


def smooth():
    return titled(wide(load("smooth"), ["response", "fault"]))


def outliers():
    rates = load("outliers").pivot_table("rate", "response", "shift", sort=False)
    return titled(
        rates.set_axis(["flags some cluster, if none is", "flags the shifted one"], axis=1)
    )


def history():
    row = load("history").iloc[0]
    rows = [
        [name, f"{row[f'error {key}']:.2f}", row[f"covers {key}"], row[f"weighting {key}"]]
        for key, name in {1: "`history=1`", "all": '`history="all"`'}.items()
    ]
    return markdown(pd.DataFrame(rows, columns=["Fit", "Bias", "Coverage", "`weighting`"]))


def handmade():
    table = load("handmade").drop(columns="datasets").rename(columns={"made": "made by hand"})
    return markdown(table.rename(columns=str.capitalize))


def advice():
    return titled(load("advice").groupby("advice").kept.agg(given="size", kept="sum"))


def assumptions():
    table = load("assumptions")
    rates = wide(table, ["response", "clusters", "fault"]).reindex(columns=table.test.unique())
    return titled(rates.rename(columns=lambda name: name if " " in name else f"`{name}`"))


def few_clusters():
    rates = wide(load("few_clusters"), ["design", "clusters"])
    return titled(rates.rename(columns=lambda name: "`" + name.replace(",", "`,")))


def terms():
    rates = wide(load("terms"), ["design", "clusters"])
    return titled(rates.rename(columns=lambda name: "`" + name.replace(", ", "`, `") + "`"))


def studies():
    table = load("studies").set_index("design")
    return titled(table[["rejected", "refined", "remark"]].astype(float))


def study_effects():
    table = load("studies").set_index("design")
    columns = ["as fitted", "flexible", "no interval", "stands", "moves", "cannot tell"]
    return titled(table[columns].astype(float))


def imputed():
    table = load("imputed").set_index(["fault", "missing"]).drop(columns="datasets")
    return titled(table.astype(float))


def study_power():
    table = load("study_power").set_index(["design", "fault", "model"]).drop(columns="datasets")
    return titled(table.astype(float).rename(columns={"added_terms": "`added_terms`"}))


def _typical(rates):
    return f"{rates.median():.1f}% ({span(rates)})"


def _about_designs():
    table = load("studies").set_index("design")
    true = table[[DESIGNS[name].is_true for name in table.index]]
    covers = true.flexible.dropna()
    return (
        f"**Study designs.** Over {len(true)} designs, such as trials, stepped wedges, person-time "
        f"and surveys, the report rejects a median of {true.rejected.median():.1f}% of true models "
        f"at the 5% level (range {span(true.rejected)}). In the {len(covers)} that can have one, "
        f"the flexible 95% interval for the study's own effect covers {_typical(covers)}."
    )


def _about_level():
    null = wide(null_designs()).overall
    small = null.index.str.contains("A5")
    return (
        f"**Level.** In the papers' complete-data designs it rejects {_typical(null[~small])} with "
        f"100 clusters or more, and {_typical(null[small])} with 20."
    )


def _about_power():
    unforeseen = wide(load("faults")).overall.drop(["none", "square", "interaction"])
    (lins,) = power_rates().overall.filter(like="Lin")
    return (
        "**Power** depends on the fault. Barnhart and Williamson's faults are among the terms that "
        f"the report tries, and there it has {_gains()[0].mean():.0f} points more than their test, "
        f"on average. It finds {len(unforeseen)} other faults {unforeseen.min():.0f} to "
        f"{unforeseen.max():.0f}% of the time, and unequal slopes in Lin's ordinal design only "
        f"{lins:.0f}%."
    )


def _about_effects():
    shaped = load("effects").query("clusters >= 100").dropna(subset="overall")
    covers = _pooled(shaped.assign(all=1), ["all"], ["as fitted", "flexible"]).iloc[0]
    return (
        "**Effects.** Where the model lacks a shape that also drives the exposure, the flexible "
        f"95% interval covers {covers['flexible']:.0f}% of the time from 100 clusters, and the "
        f"fitted model's {covers['as fitted']:.0f}%."
    )


def _about_repair():
    rejected, repaired = _repaired(load("unseen_repairs"))
    were_slight = (rejected.before < SLIGHT).sum()
    still_rejected = (~rejected.accepted.astype(bool)).sum()
    return (
        f"**Repair.** Of {len(rejected)} rejected models of unseen public data, `refine` left "
        f"{repaired.sum()} with a slight misfit or none ({were_slight} began so), and "
        f"{(~repaired).sum()} with a larger one. The tests still reject {still_rejected}."
    )


def _about_speed():
    ratios = load("speed").set_index("case").measured
    (usual,) = ratios.filter(like="the usual analysis")
    if pd.isna(usual):
        raise SystemExit("The timings lack R's. Install it, and run python -m benchmarks.speed.")
    few, some, many = (
        ratios[f"fit / fast_fit, {size}"]
        for size in ("40 clusters of 500", "300 clusters", "30,000 clusters")
    )
    return (
        "**Speed.** With 30,000 clusters, `fast_fit`, a rejected report and an effect together "
        f"are {usual:.1f} times as fast as R's fit and effect alone. `fast_fit` is {few:.1f} "
        f"times as fast as statsmodels' fit with 40 clusters of 500, {some:.0f} times with 300 "
        f"clusters of 4, and {many:.0f} times with 30,000. These depend on the machine, and "
        "can differ by a third or more from run to run."
    )


def headline():
    parts = _about_designs, _about_level, _about_power, _about_effects, _about_repair, _about_speed
    return "".join(
        textwrap.fill(f"- {part()}", 110, subsequent_indent="  ", break_on_hyphens=False) + "\n"
        for part in parts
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
    unseen_repairs,
    effects,
    effects_by_verdict,
    effects_by_kind,
    shift_test,
    categorical,
    smooth,
    outliers,
    history,
    handmade,
    advice,
    planted,
    assumptions,
    few_clusters,
    terms,
    studies,
    study_effects,
    study_power,
    imputed,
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
