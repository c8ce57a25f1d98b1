"""`refine` on public data: is the model repaired, and does it predict left-out clusters better?"""

import argparse
import warnings

import numpy as np
import pandas as pd
import patsy
from joblib import Parallel, delayed

from benchmarks.common import save, seed_of
from benchmarks.further_data import FURTHER
from benchmarks.public_data import CASES
from benchmarks.unseen_data import UNSEEN
from gof_gee.gee.variance import VarianceLaw

FOLDS, REPEATS = 5, 2
EVERY = CASES | FURTHER | UNSEEN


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


def row(name, with_deviance=True):
    warnings.simplefilter("ignore")
    case = EVERY[name]
    res = case.fit()
    path = res.gof.refine()
    found = {"data": name, "rejected": path.steps.pvalue[0] <= 0.05}
    if not found["rejected"]:
        return found
    found |= {"changes": "; ".join(path.steps.change[1:]), "stopped": path.stopped}
    found |= {"accepted": path.accepted, "added": len(path.result.params) - len(res.params)}
    found |= {"before": path.steps.misfit[0], "after": path.steps.misfit.iloc[-1]}
    if with_deviance and case.family is not None:
        before = left_out_deviance(name, case.formula, case.family)
        after = left_out_deviance(name, path.formula, path.result.family)
        usable = np.isfinite(before)
        found["deviance ratio"] = after[usable].sum() / before[usable].sum()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    for result, cases in {"repairs": CASES | FURTHER, "unseen_repairs": UNSEEN}.items():
        rows = Parallel(parser.parse_args().jobs)(map(delayed(row), cases))
        save(result, pd.DataFrame(rows))
