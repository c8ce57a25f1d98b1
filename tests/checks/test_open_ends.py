"""The smoothing test, curvature by group, outliers, and dropout on the whole history."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import gof_gee
from benchmarks import advice, open_ends
from tests.helpers import fit, study


def planted(fault, size):
    data = open_ends.generate("normal", fault, size, 200, np.random.default_rng(0))
    return gof_gee.fast_fit(smf.gee(open_ends.FORMULA, "id", pd.DataFrame(data)))


def test_smooth_finds_a_bump_and_says_where():
    found = planted("local bump", 2).gof.smooth()
    assert found.pvalue < 0.001 and found.table.iloc[0, 0] == "x and z"
    assert "higher than fitted" in " ".join(str(found).split())
    assert planted("none", 0).gof.smooth().pvalue > 0.01


def test_the_report_sees_opposite_curvature():
    report = planted("opposite curvature", 0.25).gof()
    assert (
        report.pvalue < 0.01 and report.suggestions.change[0] == "a square in x, differing by arm"
    )


def test_a_shifted_cluster_is_flagged_and_drawn():
    data = study(100)
    assert fit(data, "normal ~ arm + x + t").gof.outliers().flagged == []
    data["normal"] += 5 * (data.id == 7)
    found = fit(data, "normal ~ arm + x + t").gof.outliers()
    assert found.flagged == [7] and (found.table.adjusted_pvalue >= found.table.pvalue).all()
    assert "no reason to delete" in str(found) and found.plot().axes[0].has_data()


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
