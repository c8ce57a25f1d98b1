"""Coverage of 95% intervals for the treatment effect in a cluster-randomized trial."""

from functools import partial

import statsmodels.api as sm
from scipy import special

from benchmarks import designs
from benchmarks.common import Run
from gof_gee import simulation as sim
from gof_gee.gee.solver import parameters

EFFECT = 0.4


def generate(n, binary, rng):
    """Clusters of 10 to 50 people, with a latent correlation of 0.1."""
    ids, _ = designs.layout(n, rng.integers(10, 51, n))
    data = {"id": ids, "arm": ids % 2, "x": rng.normal(size=len(ids))}
    predictor, options = (
        EFFECT * data["arm"] + 0.3 * data["x"] - 0.5,
        {"correlation": 0.1, "rng": rng},
    )
    draw = sim.binary(special.expit(predictor), ids, **options) if binary else None
    return data | {"y": draw if binary else sim.continuous(predictor, ids, **options)}


def covers(gof):
    row, error = gof.standard_errors().loc["arm"], abs(parameters(gof._snapshot)[1] - EFFECT)
    quantile = special.stdtrit(row["df"], 0.975)
    found = {f"{name}, t": bool(error <= quantile * row[name]) for name in ("kc", "fg", "md")}
    return {"robust, normal": bool(error <= 1.96 * row["robust"]), **found}


if __name__ == "__main__":
    run = Run("few_clusters", __doc__)
    for binary in (False, True):
        for structure in (sm.cov_struct.Independence, sm.cov_struct.Exchangeable):
            for n in (10, 20):
                options = {
                    "family": designs.BINOMIAL if binary else None,
                    "cov_struct": structure(),
                }
                scenario = sim.Scenario(partial(generate, n, binary), "y ~ arm + x", **options)
                design = f"{'binary' if binary else 'normal'}, {structure.__name__}"
                run.study({"design": design, "clusters": n}, scenario, {"all": covers}, 2000)
    run.finish()
