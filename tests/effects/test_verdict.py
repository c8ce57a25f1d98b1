"""The shift test, the verdict and the flexible mean, against refits and least squares by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

import gof_gee
from tests.helpers import Dense, assert_near_five_percent, cov, fit, study


def confounded(n, rng, *, square=0.0, product=0.0):
    """A shape in z and w drives both the exposure a and the response. The effect of a is 1."""
    ids = np.repeat(np.arange(n), 3)
    z, w, noise, error = rng.normal(size=(4, len(ids)))
    shape = square * z**2 + product * z * w
    a = shape + noise
    y = a + z + w + shape + error + rng.normal(size=n)[ids]
    return pd.DataFrame({"id": ids, "a": a, "z": z, "w": w, "y": y})


def linear(data, formula="y ~ a + z + w", structure=cov.Exchangeable):
    return gof_gee.fast_fit(smf.gee(formula, "id", data, cov_struct=structure()))


def analyses(effect):
    return effect.table.set_index("analysis")


def influence_on(res, name):
    """Each cluster's term in the error of one coefficient, B^-1 D_i' V_i^-1 r_i."""
    dense = Dense(res)
    solved = dense.precision @ dense.jacobian
    terms = dense.contributions(solved) @ np.linalg.inv(dense.jacobian.T @ solved)
    return terms[:, list(res.params.index).index(name)]


@pytest.mark.parametrize("seed", range(3))
def test_the_shift_test_is_hausmans_with_a_cluster_robust_variance(seed):
    data, formula = study(80, seed=seed, unequal=True), "normal ~ arm + x + t"
    res, plain = fit(data, formula, cov_struct=cov.Exchangeable()), fit(data, formula)
    se = np.linalg.norm(influence_on(plain, "x") - influence_on(res, "x"))
    expected = 2 * stats.norm.sf(abs(plain.params["x"] - res.params["x"]) / se)
    found = analyses(res.gof.effect("x", [0, 1], errors="robust"))
    assert found.shift_pvalue["independence"] == approx(expected, rel=1e-4)


def test_the_shift_tests_hold_their_level():
    rng = np.random.default_rng(0)
    tables = [analyses(linear(confounded(100, rng)).gof.effect("a")) for _ in range(200)]
    for name in ("independence", "flexible mean"):
        rejections = sum(table.shift_pvalue[name] <= 0.05 for table in tables)
        assert_near_five_percent({"tested": len(tables), "rejections": rejections})


def test_the_verdict_adjusts_its_shift_tests_as_statsmodels_holm_does():
    res = linear(confounded(150, np.random.default_rng(0), square=0.3))
    pvalues = analyses(res.gof.effect("a")).shift_pvalue.dropna()
    adjusted = multipletests(pvalues, method="holm")[1].min()
    assert pvalues.min() < 0.9 * adjusted < 0.5
    assert res.gof.effect("a", alpha=1.01 * adjusted).verdict == "moves"
    assert res.gof.effect("a", alpha=0.99 * adjusted).verdict != "moves"


@pytest.mark.parametrize("seed", range(3))
def test_the_cluster_left_out_is_the_one_whose_deletion_moves_the_estimate_most(seed):
    data = confounded(30, np.random.default_rng(seed))
    whole = smf.ols("y ~ a + z + w", data).fit().params["a"]
    without = [smf.ols("y ~ a + z + w", data[data.id != k]).fit().params["a"] for k in range(30)]
    most = np.abs(np.array(without) - whole).argmax()
    found = analyses(linear(data, structure=cov.Independence).gof.effect("a", [0, 1]))
    assert found.estimate[f"without {most}"] == approx(without[most])


def test_the_flexible_mean_is_least_squares_with_every_product():
    """All variables have two values, so there is no curve, and there is room for each product."""
    data = confounded(400, np.random.default_rng(0), product=1)
    data[["a", "z", "w"]] = 1.0 * (data[["a", "z", "w"]] > 0)
    full = smf.ols("y ~ (a + z + w) ** 2", data).fit()
    gap = (full.predict(data.assign(a=1)) - full.predict(data.assign(a=0))).mean()
    effect = linear(data).gof.effect("a")
    assert analyses(effect).estimate["flexible mean"] == approx(gap)
    assert effect.verdict == "moves"
    assert "most of all the product of z and w" in " ".join(str(effect).split())


def test_the_flexible_mean_removes_the_bias_of_a_missing_product():
    data = confounded(600, np.random.default_rng(0), product=1)
    found = analyses(linear(data).gof.effect("a", [0, 1]))
    right = smf.ols("y ~ a + z * w", data).fit().params["a"]
    assert found.lower["as fitted"] > right
    assert found.estimate["flexible mean"] == approx(right, abs=found.se["flexible mean"])
