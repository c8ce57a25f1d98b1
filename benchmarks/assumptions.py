"""The level and power of the checks on variance, zeros, correlation, effects and cluster size."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, ndtr

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim
from gof_gee.report.remarks import flagged

CHECKS = ["variance", "zeros", "correlation", "within_between", "cluster_size"]
families = sm.families
FAMILIES = {
    "normal": None,
    "skewed": None,
    "gamma": families.Gamma(families.links.Log()),
    "binary": families.Binomial(),
    "Poisson counts": families.Poisson(),
    "overdispersed counts": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.5),
}


def generate(response, n, fault, rng):
    """Five planned visits, of which any may be absent at random, so that sizes differ."""
    ids, t = designs.layout(n, 5)
    level = rng.normal(size=n)[ids]
    x, arm = 0.6 * level + 0.8 * rng.normal(size=len(ids)), ids % 2
    kept = (rng.random(len(ids)) < rng.uniform(0.6, 1, n)[ids]) | (t % 4 == 0) | (fault == "AR(1)")
    predictor = 0.5 * x + 0.4 * arm + 0.1 * t - 0.4 + 0.4 * level * (fault == "effects")
    predictor = predictor + 0.35 * (np.bincount(ids, kept)[ids] - 4) * (fault == "size")
    serial = {"structure": "ar1", "correlation": 0.6} if fault == "AR(1)" else {"correlation": 0.3}
    options, mean = serial | {"rng": rng}, np.exp(0.9 + predictor)
    if response in ("normal", "skewed"):
        y = sim.continuous(predictor, ids, errors=response, **options)
    elif response == "binary":
        y = sim.binary(expit(predictor), ids, **options)
    elif response == "gamma":
        y = stats.gamma.ppf(ndtr(sim.continuous(0, ids, **options)), 2) * mean / 2
    elif response == "negative binomial" or fault == "negative binomial":
        y = stats.nbinom.ppf(ndtr(sim.continuous(0, ids, **options)), 2, 2 / (2 + mean))
    else:
        y = sim.counts(mean, ids, scale=3 if response[0] == "o" else 1, **options)
        y = y * (rng.random(len(y)) > 0.25 * (fault == "zeros"))
    return {"id": ids, "t": t, "x": x, "arm": arm, "y": np.where(kept, y, np.nan)}


def true_model(response, n, fault=None):
    options = {"family": FAMILIES[response], "cov_struct": sm.cov_struct.Exchangeable()}
    return sim.Scenario(partial(generate, response, n, fault), "y ~ x + arm + t", **options)


def checks(gof):
    report = gof(["link", *CHECKS], n_resamples=999)
    return {name: report[name] for name in CHECKS} | {"any remark": bool(flagged(report))}


FAULTS = [
    ("negative binomial", "Poisson counts", 100),
    ("zeros", "Poisson counts", 100),
    ("AR(1)", "normal", 50),
    ("effects", "normal", 100),
    ("size", "normal", 100),
]

if __name__ == "__main__":
    run = Run("assumptions", __doc__)
    for response in FAMILIES:
        for n in (50, 200):
            cell = {"response": response, "clusters": n, "fault": "none"}
            run.study(cell, true_model(response, n), {"all": checks}, 1000)
    for fault, response, n in FAULTS:
        cell = {"response": response, "clusters": n, "fault": fault}
        run.study(cell, true_model(response, n, fault), {"all": checks}, 500)
    run.finish()
