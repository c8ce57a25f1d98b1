"""Paste every piece of advice that the public models get, and check what it promised."""

import argparse
import re
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import Parallel, delayed

import gof_gee
from benchmarks.common import save
from benchmarks.further_data import FURTHER
from benchmarks.public_data import CASES

EVERY = CASES | FURTHER
_GAIN = re.compile(r"standard error of (.+?) (\d+)% smaller")


def pasted(code, data):
    return eval(code, {"data": data, "sm": sm, "smf": smf, "np": np, "gof_gee": gof_gee})


def is_kept(words, res, new):
    """The fit ends, on the same rows, and a quoted gain comes true to within 2 points."""
    if not (np.isfinite(new.bse).all() and new.converged and new.nobs == res.nobs):
        return False
    promise = _GAIN.search(" ".join(words.split()))
    if promise is None:
        return True
    gain = 1 - new.bse[promise[1]] / res.bse[promise[1]]
    return bool(abs(100 * gain - int(promise[2])) <= 2)


def rows(name):
    case, found = EVERY[name], []
    res, data = case.fit(), case.data
    report = res.gof()
    for test, result in report.results.items():
        code = getattr(result, "advice" if test == "dropout" else "code", "")
        if code and result.pvalue <= report.alpha:
            new = pasted(code, data)
            new = new.fit() if hasattr(new, "fit") else new
            kept = (
                np.isfinite(new.bse).all()
                if test == "dropout"
                else is_kept(result.advice, res, new)
            )
            found.append({"data": name, "advice": test, "kept": kept})
    if "\nTry " in str(report) and "\nTry    No " not in str(report):
        first, path = report.suggestions.iloc[0], res.gof.refine(1)
        same = list(path.steps.change[1:]) == [first.change]
        if first.link is None and first.kind != "unequal slopes":
            same &= np.allclose(
                case.fit(first.formula).fittedvalues, path.result.fittedvalues, 1e-4, 1e-6
            )
        found.append({"data": name, "advice": "Try", "kept": same})
    return found


def _quietly(name):
    warnings.simplefilter("ignore")
    return rows(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    every = Parallel(parser.parse_args().jobs)(map(delayed(_quietly), EVERY))
    save("advice", pd.DataFrame([row for each in every for row in each]))
