"""Weighted fits with a working correlation, an ordinal response or gaps, under random dropout."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import gof_gee
from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim
from gof_gee.gee.read import read_fit
from gof_gee.gee.solver import parameters
from gof_gee.inference.projection import coefficient_covariance

SLOPES = np.array([0.5, 0.5, -0.3])
cov = sm.cov_struct


def generate(response, rng):
    """200 subjects and four visits. About a third leave, the more so after a low response."""
    ids, t = designs.layout(200, 4)
    data = {"id": ids, "t": t, "arm": ids % 2, "x": rng.uniform(-1, 1, len(ids))}
    predictor = SLOPES @ [data["arm"], data["x"], t]
    options = {"correlation": 0.7, "structure": "ar1", "rng": rng}
    if response == "normal":
        y, intercept, slope = sim.continuous(predictor, ids, **options), 2, 0.6
    elif response == "binary":
        y, intercept, slope = sim.binary(expit(predictor), ids, **options), 1.5, 1
    else:
        above = expit(predictor[:, None] + [1, 0, -1])
        y, intercept, slope = (
            sim.ordinal(-np.diff(above, prepend=1, append=0), ids, **options),
            1.4,
            0.45,
        )
    seen = sim.dropout(y, ids, intercept=intercept, slope=slope, rng=rng)
    return data | {"y": np.where(seen, y, np.nan)}


def fitted(response, structure, gaps, data):
    options = {"time": "t", "pooled": True, "gaps": "keep" if gaps else "raise"}
    if response == "ordinal":
        return gof_gee.WeightedOrdinalGEE.from_formula(
            "y ~ 0 + arm + x + t", "id", data, **options
        ).fit()
    options |= {"family": designs.BINOMIAL if response == "binary" else None}
    options["cov_struct"] = (
        cov.Autoregressive(grid=True)
        if structure == "Autoregressive"
        else getattr(cov, structure)()
    )
    return gof_gee.WeightedGEE.from_formula("y ~ arm + x + t", "id", data, **options).fit()


def outcome(response, structure, gaps, rng):
    data = generate(response, rng)
    if gaps:
        data["y"][rng.random(len(data["y"])) < 0.1] = np.nan
    fit = read_fit(fitted(response, structure, gaps, data))
    report, plain = gof_gee.GofAccessor(fit)(n_resamples=499), fit.for_tests
    found = {"overall": report.pvalue <= 0.05, "weighting": report["weighting"].pvalue <= 0.05}
    errors = np.sqrt(np.diag(coefficient_covariance(fit)))
    for at in (-3, -2, -1):
        found |= {f"error{at}": parameters(fit)[at] - SLOPES[at], f"se{at}": errors[at]}
        found[f"independence{at}"] = parameters(plain)[at]
    return found


def summary(table):
    errors, se, plain = (
        table.filter(regex=f"^{each}").to_numpy() for each in ("error", "se", "independence")
    )
    coverage, ratios = (
        100 * (np.abs(errors) <= 1.96 * se).mean(axis=0),
        errors.std(axis=0) / plain.std(axis=0),
    )
    return {
        "bias": np.abs(errors.mean(axis=0) / errors.std(axis=0)).max(),
        "lowest coverage": coverage.min(),
        "highest coverage": coverage.max(),
        "overall": 100 * table.overall.mean(),
        "weighting": 100 * table.weighting.mean(),
        "arm": ratios[0],
        "x": ratios[1],
        "time": ratios[2],
    }


CELLS = [
    ("normal", "Exchangeable", False),
    ("normal", "Autoregressive", False),
    ("normal", "Unstructured", False),
    ("binary", "Exchangeable", False),
    ("binary", "Autoregressive", False),
    ("ordinal", "Independence", False),
    ("normal", "Exchangeable", True),
]

if __name__ == "__main__":
    run = Run("weighted", __doc__)
    for cell in CELLS:
        names = dict(zip(("response", "structure", "gaps"), cell, strict=True))
        run.repeat(names, partial(outcome, *cell), summary, 5000)
    run.finish()
