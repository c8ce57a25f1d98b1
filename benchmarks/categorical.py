"""Level and power for nominal fits, and for ordinal ones with slopes that differ by threshold."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit, softmax

import gof_gee
from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

FORMULA = "y ~ arm + x + z + t"
FAULTS = {
    "none": lambda d: 0,
    "square": lambda d: 0.4 * (d.x**2 - 4 / 3),
    "product": lambda d: 0.35 * d.x * d.z,
}


def generate(kind, fault, n, rng):
    ids, t = designs.layout(n, 4)
    data = pd.DataFrame({"id": ids, "t": t, "arm": ids % 2})
    data["x"], data["z"] = rng.uniform(-2, 2, (2, len(ids)))
    shared = (0.4 * data.x + 0.3 * data.z + 0.1 * data.t + FAULTS[fault](data)).to_numpy()
    if kind == "nominal":
        shares = softmax(np.c_[0 * shared, 0.5 * data.arm - 0.3 * data.z, shared], axis=1)
    else:
        above = shared[:, None] + np.outer(data.arm, [0, 0.5, 1]) + [1.2, -0.3, -1.8]
        shares = np.diff(1 - expit(above), prepend=0, append=1)
    return data.assign(y=sim.ordinal(shares, ids, correlation=0.4, rng=rng))


def rejected(kind, fault, n, rng):
    data = generate(kind, fault, n, rng)
    if kind == "nominal":
        options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}, "disp": False}
        res = smf.mnlogit(FORMULA, data).fit(**options)
    else:
        res = gof_gee.OrdinalGEE.from_formula(FORMULA, "id", data, unequal="arm").fit()
    return {"rate": gof_gee.gof(res, n_resamples=199).pvalue <= 0.05}


def freed(rng):
    """Whether `refine`'s first step frees the slope of arm, where it rejects equal slopes."""
    data = generate("ordinal", "none", 300, rng)
    path = gof_gee.OrdinalGEE.from_formula(FORMULA, "id", data).fit().gof.refine(1)
    if path.steps.pvalue[0] <= 0.05:
        return {"rate": list(path.steps.change[1:]) == ["slopes of arm that differ by threshold"]}
    return None


def percent(table):
    return dict(100 * table.mean())


if __name__ == "__main__":
    run = Run("categorical", __doc__)
    for kind in ("ordinal", "nominal"):
        for fault, n in [("none", 100), ("none", 300), ("square", 100), ("product", 100)]:
            cell, once = {"kind": kind, "fault": fault, "n": n}, partial(rejected, kind, fault, n)
            run.repeat(cell, once, percent, 1000 if fault == "none" else 200)
    run.repeat({"kind": "ordinal", "fault": "equal slopes", "n": 300}, freed, percent, 100)
    run.finish()
