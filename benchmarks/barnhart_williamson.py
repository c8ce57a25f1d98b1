"""Barnhart and Williamson's Tables 2 and 3, and the default overall p-value beside them."""

from functools import partial

import statsmodels.api as sm

from benchmarks import designs
from benchmarks.common import Run, published


def score_tests(model, suffix, gof):
    test = partial(gof.partition, designs.BW_REGIONS[model], "t")
    found = {f"Q_{suffix}": test("model"), f"Q_R{suffix}": test("robust")}
    return found | ({"overall": gof()} if suffix == "c" else {})


if __name__ == "__main__":
    run, paper = Run("barnhart_williamson", __doc__), published("barnhart_williamson")
    for cell in paper[["model", "n", "effect"]].drop_duplicates().to_dict("records"):
        # The cell fixes the seed, so both working structures see the same data sets.
        for suffix, structure in (("m", None), ("c", sm.cov_struct.Exchangeable())):
            scenario = designs.barnhart_williamson(**cell, cov_struct=structure)
            run.study(cell, scenario, {"all": partial(score_tests, cell["model"], suffix)}, 500)
    run.finish(paper)
