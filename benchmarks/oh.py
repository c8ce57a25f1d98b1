"""The numbers behind Oh, Carriere and Park's Figures 1 to 4: sorted q over 100 data sets."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import designs
from benchmarks.common import save, seed_of
from gof_gee import simulation as sim

KINDS = ["pearson", "anscombe", "deviance"]


def curves(response, model):
    found = []

    def record(gof):
        found.append([np.sort(gof.cluster_residuals(kind, scale=1).q) for kind in KINDS])
        return False

    scenario = designs.oh(response, model)
    sim.run_study(scenario, {"q": record}, n_datasets=100, n_jobs=1, rng=seed_of("oh", response))
    expected = stats.chi2.ppf((np.arange(50) + 0.5) / 50, 4)
    for kind, q in zip(KINDS, np.swapaxes(found, 0, 1), strict=True):
        summary = {"mean": q.mean(axis=0), "min": q.min(axis=0), "max": q.max(axis=0)}
        names = {"response": response, "model": model, "kind": kind, "datasets": len(q)}
        yield pd.DataFrame(names | {"expected": expected} | summary)


if __name__ == "__main__":
    cells = [(response, model) for response in ("poisson", "binary") for model in (1, 2, 3, 4)]
    table = pd.concat([each for cell in cells for each in curves(*cell)])
    save("oh", table)
    distance = (table["mean"] - table["expected"]).abs()
    print(distance.groupby([table.response, table.kind, table.model]).mean().unstack().round(2))
