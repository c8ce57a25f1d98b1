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


if __name__ == "__main__":
    made = objects()
    facts = {"pvalue": made["report"].pvalue, "frame": made["report"].to_frame().to_dict()}
    facts |= {"terms": list(made["report"].suggestions.term), "bse": list(made["weighted"].bse)}
    facts["T_S"] = made["weighted"].gof.partition("drug", method="sandwich").statistic
    if gof_gee.__version__ != "0.1.0":
        made |= later_objects()
        facts |= later_facts(made)
    name = f"{gof_gee.__version__}-statsmodels-{statsmodels.__version__[:4]}.pickle.gz"
    path = Path(sys.argv[1]) / name
    path.write_bytes(gzip.compress(pickle.dumps((made, facts), protocol=4), mtime=0))
