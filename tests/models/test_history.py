"""Dropout that depends on the whole history of responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import gof_gee
from benchmarks import advice
from tests.helpers import study


@pytest.fixture(scope="module")
def two_back():
    data, rng = study(1200), np.random.default_rng(0)
    earlier = data.groupby("id").normal.shift(2).fillna(0)
    leaves = (data.t > 0) & (rng.random(len(data)) > 1 / (1 + np.exp(earlier - 1.8)))
    return data[leaves.groupby(data.id).cumsum() == 0]


def weighted(data, **options):
    return gof_gee.WeightedGEE.from_formula(
        "normal ~ arm + t", "id", data, time="t", **options
    ).fit()


def test_the_weights_of_the_whole_history_are_those_of_logistic_regressions(two_back):
    wide = two_back.pivot(index="id", columns="t", values="normal").add_prefix("y")
    chance = pd.Series(1.0, wide.index)
    for visit in (1, 2, 3):
        at_risk = wide[wide[f"y{visit - 1}"].notna()].assign(stays=1 * wide[f"y{visit}"].notna())
        right = " + ".join(f"y{each}" for each in range(visit))
        chance *= smf.logit(f"stays ~ {right}", at_risk).fit(disp=0).predict(at_risk)
    res = weighted(two_back, history="all", dropout="normal")
    last = np.asarray(res.weights)[(two_back.t == 3).to_numpy()]
    assert last == approx(1 / chance[wide.y3.notna()].to_numpy(), rel=1e-5)


def test_weighting_advises_the_history(two_back):
    found = weighted(two_back).gof.weighting()
    assert found.pvalue < 0.01 and "history=" in found.code
    assert advice.pasted(found.code, two_back).gof.weighting().pvalue > 0.01
    with pytest.raises(gof_gee.GofError, match="history"):
        weighted(two_back, history=0)
