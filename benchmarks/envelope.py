"""How often the Q-Q plot leaves its 95% envelope when the model is true."""

import numpy as np

from benchmarks import designs
from benchmarks.common import Run
from gof_gee.diagnostics.envelope import with_envelopes


def leaves(gof):
    fit = gof._snapshot
    seed = int(np.abs(fit.linear_predictor).sum() * 1e6)  # other refits for each data set
    return with_envelopes(fit, ["pearson"], None, None, seed)[0].leaves_envelope


DESIGNS = {
    "binary, continuous covariates": designs.stress(100),
    "binary, discrete covariates": designs.oh("binary", 4),
    "Poisson counts": designs.oh("poisson", 4),
    "overdispersed counts": designs.stress(100, response="counts", working="independence"),
}

if __name__ == "__main__":
    run = Run("envelope", __doc__)
    for name, scenario in DESIGNS.items():
        run.study({"design": name}, scenario, {"leaves the envelope": leaves}, 500)
    run.finish()
