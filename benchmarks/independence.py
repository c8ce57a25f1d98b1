"""Power under Independence beside Exchangeable, and the level where only Independence is valid."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim


def growth_data(curvature, rho, informative, rng):
    """40 clusters of 2 to 8 visits. With `informative` sizes, the larger clusters lie higher."""
    sizes = rng.integers(2, 9, 40)
    ids, t = designs.layout(40, sizes)
    arm, x = ids % 2, rng.normal(size=len(ids))
    mean = 0.3 * t + 0.5 * arm + 0.3 * x + curvature * t**2
    y = sim.continuous(mean, ids, correlation=rho, rng=rng)
    if informative:  # every cluster's times are a random choice, so the mean stays right
        t = np.concatenate([np.sort(rng.permutation(8)[:size]) for size in sizes])
        y = y - mean + 0.3 * t + 0.5 * arm + 0.3 * x + 0.3 * sizes[ids]
    return {"id": ids, "t": t, "arm": arm, "x": x, "y": y}


def growth(curvature, rho=0.92, structure=None, informative=False):
    making = partial(growth_data, curvature, rho, informative)
    return sim.Scenario(making, "y ~ t + arm + x", cov_struct=structure)


def transition_data(n, binary, rng):
    """The response depends on the one before. In the normal model each cluster also has its own
    level, with the first response drawn so that the regression on the last one stays linear."""
    ids, t = designs.layout(n, 5)
    arm, y = np.arange(n) % 2, np.empty((n, 6))
    if binary:
        y[:, 0] = rng.random(n) < 0.5
        for at in range(1, 6):
            y[:, at] = rng.random(n) < expit(-1 + 1.5 * y[:, at - 1] + 0.5 * arm + 0.1 * at)
    else:
        noise = sim.continuous(0, np.repeat(np.arange(n), 6), correlation=0.7, rng=rng)
        y[:] = noise.reshape(n, 6) + 0.2 * np.arange(6) + 0.5 * arm[:, None]
    return {"id": ids, "t": t, "arm": arm[ids], "before": y[:, :-1].ravel(), "y": y[:, 1:].ravel()}


def transition(n, binary):
    family = designs.BINOMIAL if binary else None
    return sim.Scenario(partial(transition_data, n, binary), "y ~ before + arm + t", family=family)


def missing_log_data(rng):
    ids, t = designs.layout(150, 4)
    dose = rng.lognormal(0, 1, len(ids))
    y = sim.binary(expit(0.65 * np.log(dose) + 0.1 * t), ids, correlation=0.4, rng=rng)
    return {"id": ids, "t": t, "dose": dose, "y": y}


def overall(gof):
    return {"overall": gof()}


def with_named_log(gof):
    return {"overall": gof(), "the right term, named": gof.added_terms("np.log(dose)")}


if __name__ == "__main__":
    run, exchangeable = Run("independence", __doc__), sm.cov_struct.Exchangeable()

    def study(design, scenario, tests=overall, datasets=1000):
        run.study({"design": design}, scenario, {"all": tests}, datasets)

    for rho, curvature in ((0.92, 0.024), (0.6, 0.05)):
        for name, structure in (("Independence", None), ("Exchangeable", exchangeable)):
            study(f"time curvature, correlation {rho}, {name}", growth(curvature, rho, structure))
    scenario = sim.Scenario(missing_log_data, "y ~ dose + t", family=designs.BINOMIAL)
    study("missing log, binary", scenario, with_named_log)
    study("true model, correlation 0.92", growth(0), datasets=2000)
    study("true model, informative cluster size", growth(0, informative=True), datasets=2000)
    for binary in (False, True):
        kind = "binary" if binary else "normal"
        study(
            f"true model with the previous response, {kind}", transition(100, binary), datasets=2000
        )
    run.finish()
