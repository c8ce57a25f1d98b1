"""The smoothing test, curvature that differs by group, outliers, and dropout on the history."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, ndtr

import gof_gee
from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

FORMULA = "y ~ x + z + arm + t"
FAMILIES = {
    "normal": sm.families.Gaussian(),
    "binary": sm.families.Binomial(),
    "counts": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
FAULTS = {
    "none": lambda d: 0,
    "local bump": lambda d: np.exp(-((d["x"] - 0.8) ** 2 + (d["z"] + 0.3) ** 2) / 0.5),
    "opposite curvature": lambda d: (2 * d["arm"] - 1) * (d["x"] ** 2 - 4 / 3),
}
SIZES = {
    "normal": {"local bump": 0.75, "opposite curvature": 0.1},
    "binary": {"local bump": 1.8, "opposite curvature": 0.23},
    "counts": {"local bump": 0.5, "opposite curvature": 0.08},
}


def generate(response, fault, size, n, rng):
    ids, t = designs.layout(n, 4)
    data = {"id": ids, "t": t, "arm": ids % 2}
    data |= {name: rng.uniform(-2, 2, len(ids)) for name in "xz"}
    predictor = 0.3 * data["x"] + 0.3 * data["z"] + 0.3 * data["arm"] + 0.1 * t - 0.3
    predictor, options = predictor + size * FAULTS[fault](data), {"correlation": 0.3, "rng": rng}
    if response == "binary":
        return data | {"y": sim.binary(expit(predictor), ids, **options)}
    if response == "counts":
        return data | {"y": sim.counts(np.exp(0.8 + predictor), ids, scale=1.5, **options)}
    noise = sim.continuous(0, ids, **options)
    if response == "gamma":
        return data | {"y": stats.gamma.ppf(ndtr(noise), 3) / 3 * np.exp(predictor)}
    return data | {"y": predictor + noise}


def scenario(response, fault="none", size=0, n=200):
    making = partial(generate, response, fault, size, n)
    structure = sm.cov_struct.Exchangeable()
    return sim.Scenario(making, FORMULA, family=FAMILIES[response], cov_struct=structure)


def tests(gof):
    report = gof(n_resamples=499)
    default = [name for name in report if report[name].in_overall]
    return {
        "overall": report,
        "overall with smooth": gof([*default, "smooth"], n_resamples=499),
        "smooth": gof.smooth(n_resamples=499),
        "term named": gof.added_terms("I(x ** 2):C(arm)", n_resamples=499),
    }


def outlier(response, shift, rng):
    """The first cluster is shifted by so many of its rows' standard deviations."""
    made = scenario(response, n=100)
    data = made.generate(rng)
    if shift:
        fit = made._fit(data)
        moved = data["y"] + shift * (data["id"] == 0) * fit.sd * np.sqrt(fit.dispersion)
        data["y"] = moved.round() if response == "counts" else moved
    found = gof_gee.GofAccessor(made._fit(data)).outliers(n_resamples=99, rng=rng)
    return {"rate": found.table.adjusted_pvalue[0] <= 0.05 if shift else found.pvalue <= 0.05}


SLOPE = -0.3


def two_visits_back(rng):
    ids, t = designs.layout(500, 4)
    y = sim.continuous(0.5 * (ids % 2) + SLOPE * t, ids, correlation=0.6, rng=rng)
    earlier = np.where(t >= 2, np.roll(y, 2), 0)
    stays = (rng.random(len(y)) < expit(1.6 - 0.8 * earlier)) | (t == 0)
    seen = np.cumprod(stays.reshape(-1, 4), axis=1).ravel() > 0
    data = pd.DataFrame({"id": ids, "t": t, "arm": ids % 2, "y": y})[seen]
    found = {}
    for history in (1, "all"):
        model = gof_gee.WeightedGEE.from_formula(
            "y ~ arm + t", "id", data, time="t", history=history
        )
        res = model.fit()
        found[f"error {history}"] = res.params["t"] - SLOPE
        found[f"covers {history}"] = abs(res.params["t"] - SLOPE) < 1.96 * res.bse["t"]
        found[f"weighting {history}"] = res.gof.weighting().pvalue <= 0.05
    return found | {"overall all": res.gof(n_resamples=199).pvalue <= 0.05}


def history_summary(table):
    errors = table.filter(like="error")
    return dict(errors.mean() / errors.std()) | dict(100 * table.drop(columns=errors).mean())


if __name__ == "__main__":
    run = Run("smooth", __doc__)
    for response, sizes in SIZES.items():
        for fault, size in {"none": 0, **sizes}.items():
            cell, count = {"response": response, "fault": fault}, 300 if size else 1000
            run.study(cell, scenario(response, fault, size), {"all": tests}, count)
    run.finish()
    run = Run("outliers", __doc__)
    for response in FAMILIES:
        for shift in (0,) if response == "binary" else (0, 4):
            cell, once = {"response": response, "shift": shift}, partial(outlier, response, shift)
            run.repeat(cell, once, lambda table: dict(100 * table.mean()), 100 if shift else 500)
    run.finish()
    run = Run("history", __doc__)
    run.repeat({"design": "two visits back"}, two_visits_back, history_summary, 1000)
    run.finish()
