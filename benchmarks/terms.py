"""The level of the regression table's joint tests, in a cluster trial with four periods."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import special

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

FORMULA = "y ~ C(arm) * C(period) + x"
TERMS = ("arm", "arm:period")  # between clusters on 2 df, and within them on 6


def generate(n, binary, rng):
    """Three arms that do nothing. A cluster has 3 to 10 people in each period."""
    ids, place = designs.layout(n, 4 * rng.integers(3, 11, n))
    data = {"id": ids, "arm": ids % 3, "period": place % 4, "x": rng.normal(size=len(ids))}
    predictor = 0.3 * data["x"] + 0.1 * np.sqrt(data["period"])
    options = {"correlation": 0.1, "rng": rng}
    if binary:
        return data | {"y": sim.binary(special.expit(predictor), ids, **options)}
    return data | {"y": sim.continuous(predictor, ids, **options)}


def rejects(gof):
    pvalues = {errors: gof.table(errors).terms["pvalue"] for errors in ("robust", "kc")}
    return {f"{term}, {errors}": pvalues[errors][term] for term in TERMS for errors in pvalues}


if __name__ == "__main__":
    run = Run("terms", __doc__)
    for binary in (False, True):
        for n in (18, 30, 90):
            family = designs.BINOMIAL if binary else None
            options = {"family": family, "cov_struct": sm.cov_struct.Exchangeable()}
            scenario = sim.Scenario(partial(generate, n, binary), FORMULA, **options)
            cell = {"design": "binary" if binary else "normal", "clusters": n}
            run.study(cell, scenario, {"all": rejects}, 500)
    run.finish()
