"""`refine` on public data: is the model repaired, and does it predict left-out clusters better?"""

import time
import warnings

import numpy as np
import pandas as pd
import patsy
from joblib import Parallel, delayed

from benchmarks.common import save, seed_of
from benchmarks.further_data import FURTHER
from benchmarks.public_data import CASES
from gof_gee.fit.variance import VarianceLaw

FOLDS, REPEATS = 5, 10
EVERY = CASES | FURTHER


def left_out_deviance(name, formula, family):
    """The family's deviance of each fold of clusters, predicted from a fit to the others.

    It is infinite for a fold with a level that the others lack.
    """
    warnings.simplefilter("ignore")
    case, rng = EVERY[name], np.random.default_rng(seed_of(name))
    data, law, found = case.data, VarianceLaw.of(family), []
    clusters = pd.factorize(data[case.groups])[0]
    folds = [rng.permutation(clusters.max() + 1)[clusters] % FOLDS for _ in range(REPEATS)]
    for left_out in (fold == each for fold in folds for each in range(FOLDS)):
        res, rest = case.fit(formula, data[~left_out], family), data[left_out]
        arrays = {
            argument: rest[column].to_numpy(float) for argument, column in case.arrays.items()
        }
        try:
            mean = np.asarray(res.predict(rest, offset=arrays.get("offset")))
        except patsy.PatsyError:
            found.append(np.inf)
            continue
        deviance = law.deviance(rest[formula.split()[0]].to_numpy(float), mean)
        found.append(np.sum(deviance * arrays.get("weights", 1)))
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def row(name):
    case = EVERY[name]
    res = case.fit()
    path, seconds = timed(lambda: res.gof.refine())
    found = {"data": name, "plot seconds": timed(res.gof().plot)[1], "seconds": seconds}
    if path.steps.pvalue[0] <= 0.05:
        found["fit seconds"] = sum(
            timed(lambda f=f: case.fit(f))[1] for f in path.steps.formula[1:]
        )
        if case.family is not None:
            before, after = Parallel(2)(
                delayed(left_out_deviance)(name, *model)
                for model in ((case.formula, case.family), (path.formula, path.result.family))
            )
            usable = np.isfinite(before)
            found["deviance ratio"] = after[usable].sum() / before[usable].sum()
        found |= {"changes": "; ".join(path.steps.change[1:]), "accepted": path.accepted}
        found |= {"before": path.steps.misfit[0], "after": path.steps.misfit.iloc[-1]}
    print(found, flush=True)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    CASES["wine"].fit().gof().plot()  # imports matplotlib
    save("repairs", pd.DataFrame(map(row, CASES)))
    save("further_repairs", pd.DataFrame(map(row, FURTHER)))
