"""Write the pickles that the tests here open. Run it with the release in question installed."""

import gzip
import pickle
import sys
from pathlib import Path

import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gof_gee


def objects():
    data = gof_gee.datasets.load_depression().query("id % 3 == 0")
    left = data[(data.time < 2) | (data.id % 4 > data.normal.shift())]
    formula, family = "normal ~ time + severe + drug", sm.families.Binomial()
    res = smf.gee(formula, "id", left, family=family).fit()
    weighted = gof_gee.WeightedGEE.from_formula(formula, "id", left, time="time", family=family)
    seizures = gof_gee.datasets.load_epilepsy()
    seizures["grade"] = (seizures.seizures > 2) * 1 + (seizures.seizures > 6)
    ordinal = smf.ordinal_gee("grade ~ 0 + base + progabide", "id", seizures).fit()
    return {
        "report": res.gof(),
        "ordinal report": ordinal.gof(),
        "skipped": smf.gee("seizures ~ base", "id", seizures).fit().gof()["pearson"],
        "summary": res.gof.link().summary(),
        "influence": res.gof.influence(),
        "weighted": weighted.fit(),
    }


def later_objects():
    """What release 0.2.0 added."""
    data = gof_gee.datasets.load_epilepsy()
    counts = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
    res = smf.gee("seizures ~ base + progabide + visit", "id", data, **counts).fit()
    left = data[(data.visit < 3) | (data.id % 4 > 0)]
    weighted = gof_gee.WeightedGEE.from_formula(
        "seizures ~ base + visit", "id", left, time="visit", **counts
    ).fit()
    data["grade"] = (data.seizures > 2) * 1 + (data.seizures > 6)
    ordinal = gof_gee.WeightedOrdinalGEE.from_formula(
        "grade ~ 0 + base + visit", "id", data.loc[left.index], time="visit"
    ).fit()
    binary = gof_gee.datasets.load_depression().query("id % 2 == 0")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": binary.id}, "disp": False}
    logit = smf.logit("normal ~ time + severe + drug", binary).fit(**options)
    gee = smf.gee(
        "normal ~ time + severe + drug", "id", binary, family=sm.families.Binomial()
    ).fit()
    made = {"counts report": res.gof(), "path": gee.gof.refine(), "empty path": gee.gof.refine(0)}
    made |= {"logit path": gof_gee.GofAccessor(logit).refine(), "weighted report": weighted.gof()}
    made |= {"weighted counts": weighted, "weighted ordinal": ordinal}
    made |= {"weighted path": weighted.gof.refine(1), "weighting": weighted.gof.weighting()}
    return made | {name: getattr(res.gof, name)() for name in ("variance", "correlation", "zeros")}


def later_facts(made):
    paths = {name: each for name, each in made.items() if name.endswith("path")}
    return {
        "steps": {name: each.steps.to_dict("list") for name, each in paths.items()},
        "effects": {name: each.effects.to_dict("list") for name, each in paths.items()},
        "accepted": {name: each.accepted for name, each in paths.items()},
        "misfit": list(made["counts report"].misfit),
        "later bse": {n: list(made[n].bse) for n in ("weighted counts", "weighted ordinal")},
    }


def third_objects():
    """What release 0.3.0 added."""
    data = gof_gee.datasets.load_epilepsy()
    data["grade"] = (data.seizures > 2) * 1 + (data.seizures > 6)
    counts = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
    res = gof_gee.fast_fit(smf.gee("seizures ~ base + progabide + age", "id", data, **counts))
    partial = gof_gee.OrdinalGEE.from_formula(
        "grade ~ base + progabide", "id", data, unequal="progabide", time="visit"
    ).fit()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}, "disp": False}
    nominal = gof_gee.GofAccessor(smf.mnlogit("grade ~ base + visit", data).fit(**clustered))
    by_design = data[(data.visit < 3) | (data.progabide == 1)]
    binary = gof_gee.datasets.load_depression()
    saturated = smf.gee("normal ~ drug", "id", binary, family=sm.families.Binomial()).fit()
    rejected = smf.gee("normal ~ time + drug", "id", binary, family=sm.families.Poisson()).fit()
    left = binary[(binary.time < 2) | (binary.id % 4 > 0)]
    with_dropout = smf.gee("normal ~ time + severe + drug + time:drug", "id", left).fit()
    return {
        "effect": res.gof.effect("progabide"),
        "effect by group": res.gof.effect("base", by="progabide"),
        "ordinal effect": partial.gof.effect("progabide"),
        "nominal effect": nominal.effect("base"),
        "partial odds": partial,
        "partial odds report": partial.gof(),
        "nominal report": nominal(),
        "saturated report": saturated.gof(),
        "by design report": smf.gee("seizures ~ progabide + visit", "id", by_design).fit().gof(),
        "ratios path": rejected.gof.refine(),
        "outliers": res.gof.outliers(n_resamples=19),
        "smooth": res.gof.smooth(),
        "advice": with_dropout.gof.dropout().summary(),
    }


def third_facts(made):
    effects = {name: each for name, each in made.items() if "effect" in name}
    return {
        "effect tables": {name: each.table.to_dict("list") for name, each in effects.items()},
        "verdicts": {name: each.verdict for name, each in effects.items()},
        "shares": made["partial odds"].predict().to_numpy().tolist(),
        "printed": {name: str(each) for name, each in made.items() if hasattr(each, "_repr_html_")},
    }


if __name__ == "__main__":
    made = objects()
    facts = {"pvalue": made["report"].pvalue, "frame": made["report"].to_frame().to_dict()}
    facts |= {"terms": list(made["report"].suggestions.term), "bse": list(made["weighted"].bse)}
    facts["T_S"] = made["weighted"].gof.partition("drug", method="sandwich").statistic
    if gof_gee.__version__ != "0.1.0":
        made |= later_objects()
        if gof_gee.__version__ != "0.2.0":
            made |= third_objects()
            facts |= third_facts(made)
        facts |= later_facts(made)
    name = f"{gof_gee.__version__}-statsmodels-{statsmodels.__version__[:4]}.pickle.gz"
    path = Path(sys.argv[1]) / name
    path.write_bytes(gzip.compress(pickle.dumps((made, facts), protocol=4), mtime=0))
