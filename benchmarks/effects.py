"""Does the interval of an effect survive a wrong model, and does the verdict say so?"""

from functools import partial
from itertools import product

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import gof_gee
from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim

FORMULA = "y ~ a + z + w + t"
RESPONSES = {  # the family, and the size of a fault on its link's scale
    "normal": (sm.families.Gaussian(), 0.3),
    "binary": (sm.families.Binomial(), 0.5),
    "counts": (sm.families.Poisson(), 0.2),
}
EXPOSURES = ("0/1, constant", "0/1, varying", "numeric, constant", "numeric, varying")
# What the model lacks, each with a standard deviation near 1. It drives the exposure `a` too.
SHAPES = {
    "square": lambda z, w: (z**2 - 1) / 1.4,
    "square, mostly absorbed": lambda z, w: (z**2 - 1) / 1.4,
    "product": lambda z, w: z * w,
    "kink": lambda z, w: (np.abs(z - 0.4) - 0.86) / 0.65,
    "log": lambda z, w: np.log(z + 1.3) / 0.8,
}
FAULTS = ("none", "trial", *SHAPES, "effect differs")
INTERVALS = ("as fitted", "flexible")
DATASETS = {100: 60, 300: 20, 40: 20, 20: 20}  # for each response, exposure and fault


def generate(response, exposure, fault, n, rng):
    """The data, the values to compare, and the true mean at each. A trial lacks a square."""
    ids, t = designs.layout(n, 4)
    unit = ids if exposure.endswith("constant") else np.arange(len(ids))
    z, w, noise = rng.normal(size=(3, unit[-1] + 1))[:, unit]
    if fault == "log":
        z = np.exp(0.8 * z) - 1.3
    lacking = SHAPES.get("square" if fault == "trial" else fault, lambda z, w: 0)(z, w)
    drive, lacking = (
        (1.2 * lacking, lacking / 2) if "absorbed" in fault else (0.35 * lacking, lacking)
    )
    a = noise if fault == "trial" else noise + 0.3 * z + drive
    a = 1.0 * (a > 0) if exposure.startswith("0/1") else a
    size = RESPONSES[response][1]
    slope = size * (1 + 0.7 * z) if fault == "effect differs" else size
    rest = size * (0.5 * z + 0.5 * w + lacking + 0.2 * t - 0.6)
    inverse = {"normal": np.asarray, "binary": expit, "counts": lambda x: np.exp(0.8 + x)}[response]
    draw = {
        "normal": sim.continuous,
        "binary": sim.binary,
        "counts": partial(sim.counts, scale=1.5),
    }
    y = draw[response](inverse(rest + slope * a), ids, correlation=0.3, rng=rng)
    data = {"id": ids, "t": t, "a": a, "z": z, "w": w, "y": y}
    at = [0, 1] if exposure.startswith("0/1") else list(np.quantile(a, [0.25, 0.75]))
    return data, at, [inverse(rest + slope * each).mean() for each in at]


def outcome(response, exposure, fault, n, rng):
    data, at, (low, high) = generate(response, exposure, fault, n, rng)
    family, structure = RESPONSES[response][0], sm.cov_struct.Exchangeable()
    made = sim.Scenario(lambda _: data, FORMULA, family=family, cov_struct=structure)
    gof = gof_gee.GofAccessor(made._fit(data))
    effect = gof.effect("a", at=at)
    truth = high / low if effect.scale == "ratio" else high - low
    rows = effect.table.set_index("analysis")
    fitted = rows.loc["as fitted"]
    flexible = rows.loc["flexible mean"] if "flexible mean" in rows.index else fitted
    error = np.log(fitted.estimate / truth) if effect.scale == "ratio" else fitted.estimate - truth
    found = {
        "as fitted": fitted.lower <= truth <= fitted.upper,
        "flexible": flexible.lower <= truth <= flexible.upper,
        "shift test": flexible.shift_pvalue <= 0.05,
        "bias": error / fitted.se,
        "width": (flexible.upper - flexible.lower) / (fitted.upper - fitted.lower),
    }
    for word in ("stands", "moves", "cannot tell"):
        found[word] = effect.verdict == word
        found |= {f"{word}, {kind}": found[word] and found[kind] for kind in INTERVALS}
    found["flexible rejected"] = "flexible mean does not fit" in " ".join(str(effect).split())
    tested = n >= 100 and fault in SHAPES
    return found | {"overall": gof(n_resamples=199).pvalue <= 0.05 if tested else np.nan}


def summary(table):
    rates = 100 * table.drop(columns=["bias", "width"]).astype(float).mean()
    return dict(rates) | {"bias": table.bias.mean(), "width": table.width.median()}


if __name__ == "__main__":
    run = Run("effects", __doc__)
    for n, fault, response, exposure in product(DATASETS, FAULTS, RESPONSES, EXPOSURES):
        cell = {"clusters": n, "fault": fault, "response": response, "exposure": exposure}
        run.repeat(cell, partial(outcome, response, exposure, fault, n), summary, DATASETS[n])
    run.finish()
