"""`refine` on public data: is the model repaired, and does it predict left-out clusters better?"""

import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import save, seed_of
from benchmarks.public_data import CASES
from gof_gee.fit.variance import VarianceLaw

FOLDS, REPEATS = 5, 10


def left_out_deviance(name, formula, family):
    """The family's deviance of each fold of clusters, predicted from a fit to the others."""
    case, rng = CASES[name], np.random.default_rng(seed_of(name))
    data, law, total = case.data, VarianceLaw.of(family), 0.0
    clusters = pd.factorize(data[case.groups])[0]
    folds = [rng.permutation(clusters.max() + 1)[clusters] % FOLDS for _ in range(REPEATS)]
    for left_out in (fold == each for fold in folds for each in range(FOLDS)):
        res, rest = case.fit(formula, data[~left_out], family), data[left_out]
        arrays = {
            argument: rest[column].to_numpy(float) for argument, column in case.arrays.items()
        }
        mean = np.asarray(res.predict(rest, offset=arrays.get("offset")))
        deviance = law.deviance(rest[formula.split()[0]].to_numpy(float), mean)
        total += np.sum(deviance * arrays.get("weights", 1))
    return total


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def row(name):
    case = CASES[name]
    res = case.fit()
    path, seconds = timed(lambda: res.gof.refine())
    found = {"data": name, "plot seconds": timed(res.gof().plot)[1], "seconds": seconds}
    if path.steps.pvalue[0] <= 0.05:
        found["fit seconds"] = sum(
            timed(lambda f=f: case.fit(f))[1] for f in path.steps.formula[1:]
        )
        before = left_out_deviance(name, case.formula, case.family)
        found["deviance ratio"] = left_out_deviance(name, path.formula, path.result.family) / before
        found |= {"changes": "; ".join(path.steps.change[1:]), "accepted": path.accepted}
        found |= {"before": path.steps.misfit[0], "after": path.steps.misfit.iloc[-1]}
    print(found, flush=True)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    CASES["wine"].fit().gof().plot()  # imports matplotlib
    save("repairs", pd.DataFrame(map(row, CASES)))
