"""The overall p-value at 5% and 1%, with skewed errors of uneven spread and with few clusters."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import ndtr

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

# Errors with mean 0, from correlated normals.
ERRORS = {
    "exponential": lambda z: -np.log(ndtr(z)) - 1,
    "lognormal": lambda z: (np.exp(0.8 * z - 0.32) - 1) / 0.95,
    "normal": lambda z: z,
}


def uneven_data(n, errors, along, rng):
    ids, t = designs.layout(n, 4)
    x = rng.exponential(size=4 * n) if along == "row" else rng.exponential(size=n)[ids]
    arm, z = (ids % 2).astype(float), rng.normal(size=4 * n)
    sd = 0.5 + 2 * arm if along == "arm" else 0.2 + x
    error = ERRORS[errors](sim.continuous(0, ids, correlation=0.5, rng=rng))
    return {"id": ids, "t": t, "x": x, "arm": arm, "z": z, "y": x + sd * error}


def uneven(n, errors="exponential", along="cluster", formula="y ~ x", cov_struct=None):
    """A right mean, and a spread that grows `along` a "cluster" or "row" covariate, or "arm"."""
    return sim.Scenario(partial(uneven_data, n, errors, along), formula, cov_struct=cov_struct)


def at_both_levels(gof):
    pvalue = gof().pvalue
    return {"5%": pvalue <= 0.05, "1%": pvalue <= 0.01, "0.1%": pvalue <= 0.001}


def cells():
    wider, exchangeable = "y ~ x + arm + z + t", sm.cov_struct.Exchangeable()
    for n in (25, 50, 200):
        yield "exponential errors, spread grows with a cluster's covariate", n, uneven(n)
    yield (
        "the same, four covariates, exchangeable",
        50,
        uneven(50, formula=wider, cov_struct=exchangeable),
    )
    yield "the same, lognormal errors", 50, uneven(50, "lognormal")
    yield "the same, normal errors", 50, uneven(50, "normal")
    yield "spread grows with a row's covariate", 50, uneven(50, along="row")
    yield "spread five times larger in one arm", 50, uneven(50, along="arm", formula=wider)
    for n in (6, 8, 10, 14):
        yield "counts, clusters of 30", n, designs.stress(n, 30, "counts", working="independence")
    for n in (8, 10):
        yield "normal, clusters of 10", n, designs.stress(n, 10, "normal")


if __name__ == "__main__":
    run = Run("tails", __doc__)
    for design, n, scenario in cells():
        run.study({"design": design, "clusters": n}, scenario, {"all": at_both_levels}, 2000)
    run.finish()
