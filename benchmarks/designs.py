"""The simulation designs of the five papers, as scenarios. The tests run short versions of them."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit, logit

from gof_gee import simulation as sim

BINOMIAL = sm.families.Binomial()


def layout(clusters, size):
    """Each row's cluster and visit (from 0). `size` is one number, or one per cluster."""
    sizes = np.broadcast_to(size, clusters)
    ids = np.repeat(np.arange(clusters), sizes)
    return ids, np.arange(len(ids)) - (np.cumsum(sizes) - sizes)[ids]


# Barnhart and Williamson (1998): two occasions, with an odds ratio of 2 between them.

BW_FORMULA = {"I": "y ~ x1 + x2", "II": "y ~ x1 + t + x3", "III": "y ~ x"}
BW_REGIONS = {"I": {"x1": None, "x2": [0]}, "II": {"x1": None, "x3": [0]}, "III": {"x": [-1, 1]}}
BW_OMITTED = {"I": "x1:x2", "II": "x1:x3", "III": "I(x ** 2)"}


def _bw_data(model, effect, n, rng):
    ids, t = layout(n, 2)
    x1 = (ids >= n // 2).astype(float)
    data = {"id": ids, "t": t, "x1": x1}
    if model == "I":
        data["x2"] = x2 = rng.uniform(-1, 1, 2 * n)
        predictor = -0.5 * x1 + 0.5 * x2 + effect * x1 * x2
    elif model == "II":
        data["x3"] = x3 = rng.uniform(-1, 1, n)[ids]
        predictor = -0.5 * x1 + 0.5 * t + 0.5 * x3 + effect * x1 * x3
    else:
        data["x"] = x = rng.uniform(-3, 3, n)[ids]
        curve = np.polyfit([-3, -1, 3], logit([effect, 0.2, 0.95]), 2)
        # The paper's null row, K = 0.03, is the straight line: its K is rounded.
        line = np.polyfit([-1, 3], logit([0.2, 0.95]), 1)
        predictor = np.polyval(line if effect == 0.03 else curve, x)
    return data | {"y": sim.binary(expit(predictor), ids, odds_ratio=2, rng=rng)}


def barnhart_williamson(model, effect, n=400, cov_struct=None):
    """`effect` is the interaction in Models I and II, and K = P(y = 1 | x = -3) in Model III."""
    generate = partial(_bw_data, model, effect, n)
    return sim.Scenario(generate, BW_FORMULA[model], family=BINOMIAL, cov_struct=cov_struct)


# Evans and Hosmer (2004).

EH_SHAPES = {"A1": (200, 2), "A2": (100, 4), "A3": (80, 5), "A4": (50, 8), "A5": (20, 20)}
EH_COVARIATES = {"B1": ["z", "x"], "B2": ["z"], "B3": ["x"]}
EH_CORRELATION = {"C1": 0.2, "C2": 0.5, "C3": 0.8}


def _eh_data(shape, covariates, level, exact, rng):
    (n, size), rho = EH_SHAPES[shape], EH_CORRELATION[level]
    ids, _ = layout(n, size)
    data = {"id": ids, "z": rng.normal(size=n)[ids], "x": rng.normal(size=len(ids))}
    predictor = 0.8 * sum(data[name] for name in EH_COVARIATES[covariates])
    if exact:
        return data | {"y": sim.binary(expit(predictor), ids, correlation=rho, rng=rng)}
    # The paper gives the correlations but not the random effect's coefficient. Its example uses 1,
    # near the 0.91 that gives a correlation of 0.2 on the latent logistic scale.
    effect = np.sqrt(rho / (1 - rho) * np.pi**2 / 3) * rng.normal(size=n)[ids]
    return data | {"y": sim.binary(expit(predictor + effect), ids, rng=rng)}


def evans_hosmer(shape, covariates, level, *, exact):
    """With `exact` the marginal model holds exactly; else the paper's random intercept is used."""
    return sim.Scenario(
        partial(_eh_data, shape, covariates, level, exact),
        "y ~ " + " + ".join(EH_COVARIATES[covariates]),
        family=BINOMIAL,
        cov_struct=sm.cov_struct.Exchangeable(),
    )


# Wu, Tu and Kowalski (2014): two visits, and about a quarter missing at the second.

WU_BRIDGE = 0.6


def wu_coefficients(response, model):
    """The true marginal coefficients of the model without the extra term."""
    written = np.ones(3) if response == "linear" else WU_BRIDGE * np.array([0, -0.5, 0.2])
    return written[:2] if model == "III" else written


def wu_regions(response, model):
    edge = 0.5 if response == "linear" else 1
    return {"x4": [-edge, edge]} if model == "III" else {"x1": None, "x2": [0]}


def _wu_data(response, model, effect, n, rho, complete, rng):
    ids, t = layout(n, 2)
    linear, reach = response == "linear", 1.5 if response == "linear" else 3
    x1, x2 = rng.integers(2, size=n)[ids], rng.uniform(-1, 1, n)[ids]
    x3, x4 = rng.uniform(0, 1, n)[ids], rng.uniform(-reach, reach, n)[ids]
    columns = [np.ones(2 * n), x4] if model == "III" else [np.ones(2 * n), x1, x2]
    extra = {"I": x1 * x2, "II": (t + 1) * x3, "III": x4**2}[model]
    predictor = wu_coefficients(response, model) @ columns
    if linear:
        sd = np.sqrt(1 / (1 - rho))
        y = sim.continuous(
            predictor + effect * extra, ids, sd=sd, correlation=rho, errors="skewed", rng=rng
        )
    else:
        mean = expit(predictor + WU_BRIDGE * effect * extra)
        y = sim.binary(mean, ids, bridge=WU_BRIDGE, rng=rng)
    intercept = (0.1 if model == "III" else -0.4) if linear else 0.6
    seen = sim.dropout(y, ids, intercept=intercept, slope=1, rng=rng) | complete
    return {"id": ids, "t": t, "x1": x1, "x2": x2, "x4": x4, "y": np.where(seen, y, np.nan)}


def wu(response, model, effect, n, analysis="WGEE", rho=0.5):
    """`response` is "linear" or "binary"; `analysis` is "WGEE", "GEE" or "complete"."""
    return sim.Scenario(
        partial(_wu_data, response, model, effect, n, rho, analysis == "complete"),
        "y ~ x4" if model == "III" else "y ~ x1 + x2",
        family=None if response == "linear" else BINOMIAL,
        time="t",
        dropout=analysis == "WGEE",
    )


FOUR_VISIT_COEFFICIENTS = np.array([0, 0.5, 0.5, -0.3])


def _four_visit_data(n, rng):
    ids, t = layout(n, 4)
    arm, x = rng.integers(2, size=n)[ids], rng.uniform(-1, 1, n)[ids]
    mean = FOUR_VISIT_COEFFICIENTS @ [np.ones(4 * n), arm, x, t]
    y = sim.continuous(mean, ids, correlation=0.6, rng=rng)
    seen = sim.dropout(y, ids, intercept=2, slope=0.6, rng=rng)
    return {"id": ids, "t": t, "arm": arm, "x": x, "y": np.where(seen, y, np.nan)}


def four_visits(n, analysis="WGEE"):
    """Not from the paper: a third of the subjects are gone by the fourth visit."""
    generate = partial(_four_visit_data, n)
    return sim.Scenario(generate, "y ~ arm + x + t", time="t", dropout=analysis == "WGEE")


# Lin (2010): four categories at three occasions.

LIN_FORMULA = {1: "y ~ 0 + d1 + x1", 2: "y ~ 0 + d2 + x1", 3: "y ~ 0 + d2 + d3 + t"}


def _lin_data(model, effect, n, uneven, rng):
    ids, t = layout(n, 3)
    d1, d2 = (ids >= n // 2).astype(float), rng.integers(2, size=n)[ids]
    d3 = rng.choice([1, 2, 3], n, p=[0.25, 0.45, 0.3])[ids]
    values, vectors = np.linalg.eigh(0.5 + 0.5 * np.eye(3))
    x1 = (rng.uniform(-1, 1, (n, 3)) @ (vectors * np.sqrt(values)).T).ravel()
    thresholds, predictor = {
        1: ([-0.5, 0, 0.5], 0.25 * d1 + 1.5 * x1 + effect * d1 * x1),
        2: ([0.25, 0.5, 0.75], -0.5 * d2 + x1 + effect * x1**2),
        3: ([-0.5, 0, 0.5], -0.1 * d2 + 0.1 * d3 + 0.3 * (t + 1) + effect * d1 * (t + 1)),
    }[model]
    below = expit(predictor[:, None] + thresholds + uneven * np.outer(d1, [-1, 0, 1]))
    probabilities = np.diff(below, prepend=0, append=1)
    y = sim.ordinal(probabilities, ids, correlation=0.5, rng=rng) + 1
    return {"id": ids, "t": t + 1, "d1": d1, "d2": d2, "d3": d3, "x1": x1, "y": y}


def lin(model, effect, n, *, uneven=0.0, cov_struct=None):
    """`uneven` makes the slope of d1 differ by that much from one threshold to the next."""
    generate = partial(_lin_data, model, effect, n, uneven)
    return sim.Scenario(generate, LIN_FORMULA[model], ordinal=True, cov_struct=cov_struct)


# Oh, Carriere and Park (2008): two groups of 25, four visits, four nested models.

OH_FORMULA = {1: "y ~ 1", 2: "y ~ x", 3: "y ~ x + j", 4: "y ~ x * j"}


def _oh_data(response, rng):
    ids, visit = layout(50, 4)
    x, j = (ids >= 25).astype(float), visit + 1
    if response == "poisson":
        y = sim.counts(np.exp(0.1 - 0.5 * x + 0.6 * j - 0.4 * x * j), ids, correlation=0.5, rng=rng)
    else:
        y = sim.binary(expit(-2 + x + j - x * j), ids, correlation=0.5, rng=rng)
    return {"id": ids, "x": x, "j": j, "y": y}


def oh(response, model):
    return sim.Scenario(
        partial(_oh_data, response),
        OH_FORMULA[model],
        family=sm.families.Poisson() if response == "poisson" else BINOMIAL,
        cov_struct=sm.cov_struct.Exchangeable(),
    )


# Beyond the papers: one trial, and each way of making it hard.


def _stress_data(n, size, response, extra, true_correlation, irregular, rng):
    if size == "unequal":
        size = np.clip(np.round(rng.lognormal(2, 1.4, n)), 1, 200).astype(int)
    ids, visit = layout(n, size)
    t = rng.uniform(0, 1, len(ids)) if irregular else visit / max(visit.max(), 1)
    data = {"id": ids, "t": t, "arm": (ids % 2).astype(float), "age": rng.normal(size=n)[ids]}
    data["x"] = rng.normal(size=len(ids))
    predictor = 0.5 * data["arm"] + 0.4 * data["age"] + 0.5 * data["x"] + 0.4 * t - 0.45
    for at in range(extra):
        values = rng.normal(size=len(ids)) if at % 3 else rng.normal(size=n)[ids]
        data[f"z{at}"] = (values > 0).astype(float) if at % 2 else values
        predictor = predictor + 0.15 * (-1) ** at * data[f"z{at}"]
    structure, rho = true_correlation
    options = {"correlation": rho, "structure": structure, "rng": rng}
    if response == "counts":
        y = sim.counts(np.exp(0.7 + 0.6 * predictor), ids, scale=4, **options)
    elif response in ("normal", "skewed"):
        y = sim.continuous(predictor, ids, errors=response, **options)
    else:
        y = sim.binary(expit(predictor - (3.7 if response == "rare" else 0)), ids, **options)
    return data | {"y": y}


def stress(
    n,
    size=4,
    response="binary",
    covariates=4,
    true_correlation=("exchangeable", 0.4),
    working="exchangeable",
    irregular=False,
):
    names = ["arm", "age", "x", *["t"] * (size != 1), *(f"z{at}" for at in range(covariates - 4))]
    family = {"counts": sm.families.Poisson(), "normal": None, "skewed": None}
    structures = {
        "exchangeable": sm.cov_struct.Exchangeable(),
        "independence": sm.cov_struct.Independence(),
        "ar1": sm.cov_struct.Autoregressive(grid=True),
    }
    return sim.Scenario(
        partial(_stress_data, n, size, response, covariates - 4, true_correlation, irregular),
        "y ~ " + " + ".join(names),
        family=family.get(response, BINOMIAL),
        cov_struct=structures[working],
        time="t" if irregular else None,
    )
