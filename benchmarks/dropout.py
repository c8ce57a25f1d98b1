"""Level and coverage of the weighted fit under dropout, beside the unweighted test's level."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks import designs
from benchmarks.common import Run
from gof_gee.gee.solver import parameters
from gof_gee.inference.projection import coefficient_covariance

DATASETS = 2000


def weighted(regions, truth, gof):
    fit = gof._snapshot
    covers = np.abs(parameters(fit) - truth) <= 1.96 * np.sqrt(np.diag(coefficient_covariance(fit)))
    return {
        "T_S": gof.partition(regions, method="sandwich"),
        "T_S^H": gof.partition(regions, method="hotelling"),
        "overall": gof(),
        **{f"covers {name}": each for name, each in zip(fit.param_names, covers, strict=True)},
    }


def unweighted(regions, gof):
    return {"unweighted T_S": gof.partition(regions, method="sandwich")}


def cells():
    for response, model, n in product(["linear", "binary"], ["I", "II", "III"], [200, 500]):
        facts = designs.wu_regions(response, model), designs.wu_coefficients(response, model)
        yield f"{response} {model}, {n}", partial(designs.wu, response, model, 0, n), *facts
    facts = {"arm": None, "x": [0]}, designs.FOUR_VISIT_COEFFICIENTS
    yield "four visits, 500", partial(designs.four_visits, 500), *facts


if __name__ == "__main__":
    run = Run("dropout", __doc__)
    for name, scenario, regions, truth in cells():
        cell = {"design": name}
        run.study(cell, scenario("WGEE"), {"all": partial(weighted, regions, truth)}, DATASETS)
        run.study(cell, scenario("GEE"), {"all": partial(unweighted, regions)}, DATASETS)
    run.finish()
