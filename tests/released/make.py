"""Write the pickles that test_pickles.py opens. Run it with release 0.1.0 installed."""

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


if __name__ == "__main__":
    made = objects()
    facts = {"pvalue": made["report"].pvalue, "frame": made["report"].to_frame().to_dict()}
    facts |= {"terms": list(made["report"].suggestions.term), "bse": list(made["weighted"].bse)}
    facts["T_S"] = made["weighted"].gof.partition("drug", method="sandwich").statistic
    path = Path(sys.argv[1]) / f"statsmodels-{statsmodels.__version__[:4]}.pickle.gz"
    path.write_bytes(gzip.compress(pickle.dumps((made, facts), protocol=4), mtime=0))
