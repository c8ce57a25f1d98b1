"""The default report's power against nine faults, beside that of its best single test."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

# The true mean, from the fitted model's linear predictor `eta` and the columns `d`.
FAULTS = {
    "none": lambda eta, d: expit(eta),
    "square": lambda eta, d: expit(eta + 0.2 * d["x"] ** 2),
    "interaction": lambda eta, d: expit(eta + 0.3 * d["x"] * d["z"]),
    "step": lambda eta, d: expit(eta + (d["x"] > 0) - 0.5),
    "wave": lambda eta, d: expit(eta + 0.45 * np.sin(2.5 * d["x"])),
    "one arm at one visit": lambda eta, d: expit(eta + 0.9 * (d["visit"] == 1) * d["arm"]),
    "ceiling of 0.85": lambda eta, d: 0.85 * expit(1.5 * eta),
    "cloglog link": lambda eta, d: -np.expm1(-np.exp(np.minimum(eta - 0.4, 3))),
    "Cauchy link": lambda eta, d: 0.5 + np.arctan(2 * eta) / np.pi,
    "6% miscoded": lambda eta, d: 0.06 + 0.88 * expit(2 * eta),
}


def generate(fault, rng):
    ids, visit = designs.layout(250, 4)
    data = {"id": ids, "visit": visit, "arm": ids % 2}
    data |= {"z": rng.normal(size=250)[ids], "x": rng.normal(size=len(ids))}
    eta = 0.8 * data["z"] + 0.8 * data["x"] + 0.5 * data["arm"] + 0.4 * visit / 3 - 0.45
    return data | {"y": sim.binary(FAULTS[fault](eta, data), ids, correlation=0.4, rng=rng)}


if __name__ == "__main__":
    run = Run("faults", __doc__)
    for fault in FAULTS:
        scenario = sim.Scenario(
            partial(generate, fault),
            "y ~ z + x + arm + visit",
            family=designs.BINOMIAL,
            cov_struct=sm.cov_struct.Exchangeable(),
        )
        run.study({"design": fault}, scenario, None, 1000)
    run.finish()
