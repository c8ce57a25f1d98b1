import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special

import gof_gee
from gof_gee import GofError, GofWarning, NotApplicableError
from gof_gee.diagnostics.envelope import with_envelopes
from tests.helpers import Dense, cov, fit, fit_ordinal, study

DATA = study(40, unequal=True, shuffle=True)
FITS = {
    "exchangeable": lambda: fit(DATA, cov_struct=cov.Exchangeable()),
    "ar": lambda: fit(DATA, "count ~ x + t", cov_struct=cov.Autoregressive(grid=True)),
    "unstructured": lambda: fit(DATA, "normal ~ x", cov_struct=cov.Unstructured(), time="t"),
    "weighted": lambda: fit(DATA, cov_struct=cov.Exchangeable(), weights=np.exp(DATA.other / 3)),
    "ordinal": lambda: fit_ordinal(DATA),
    "odds ratio": lambda: fit_ordinal(DATA, cov_struct=cov.GlobalOddsRatio("ordinal")),
    "ordinal ar": lambda: fit_ordinal(DATA, cov_struct=cov.Autoregressive(grid=True)),
}


def test_gaussian_dfbeta_is_real_deletion():
    res = fit(DATA, "normal ~ arm + x")
    for level, drop in (("cluster", lambda k: DATA[DATA.id != k]), ("observation", DATA.drop)):
        dfbeta = res.gof.influence(level).dfbeta
        for label in (0, 17, 33):
            expected = res.params - fit(drop(label), "normal ~ arm + x").params
            np.testing.assert_allclose(dfbeta.loc[label], expected, atol=1e-10)


@pytest.mark.parametrize("name", FITS)
def test_one_step_deletion_by_brute_force(name):
    res = FITS[name]()
    dense = Dense(res)
    working, rows = np.linalg.inv(dense.precision), len(dense.mean) // len(DATA)
    weighted = dense.weights[:, None] * np.column_stack([dense.jacobian, dense.residual])
    information = dense.jacobian.T @ dense.precision @ weighted[:, :-1]
    hat = np.diag(dense.jacobian @ np.linalg.solve(information, dense.jacobian.T @ dense.precision))
    for level, units in (("cluster", DATA.id), ("observation", DATA.index)):
        influence = res.gof.influence(level)
        for label in (5, 21):
            kept = np.repeat(units != label, rows)
            solved = (
                np.linalg.solve(working[np.ix_(kept, kept)], dense.jacobian[kept]).T
                @ weighted[kept]
            )
            step = -np.linalg.solve(solved[:, :-1], solved[:, -1])
            np.testing.assert_allclose(influence.dfbeta.loc[label], step, atol=1e-7)
            distance = step @ information @ step / len(step) / res.scale / dense.weights.mean()
            assert influence.cooks_distance[label] == approx(distance, 1e-4)
        assert influence.leverage.sum() == approx(len(res.params))
    np.testing.assert_allclose(res.gof.influence().leverage, dense.member @ (hat * dense.weights))


def test_a_cluster_that_alone_identifies_a_coefficient():
    with pytest.warns(GofWarning, match="without cluster 7"):
        influence = fit(DATA, "normal ~ x + I(id == 7)").gof.influence()
    assert list(influence.cooks_distance.index[influence.cooks_distance.isna()]) == [7]


@pytest.mark.parametrize("name", ["exchangeable", "ar", "unstructured", "odds ratio"])
def test_pearson_cluster_residuals(name):
    res = FITS[name]()
    dense, found = Dense(res), res.gof.cluster_residuals(scale=2)
    q = dense.member @ (dense.residual * (dense.precision @ dense.residual)) / 2
    df = dense.member.sum(axis=1)
    normalized = (q**0.25 - (df - 0.5) ** 0.25) * np.sqrt(8 * np.sqrt(df))
    np.testing.assert_allclose(found, np.column_stack([q, df, normalized]))
    assert list(found.index) == sorted(set(DATA.id)) and found.index.name == "id"


def test_anscombe_and_deviance_residuals():
    counts, binary = fit(DATA, "count ~ x"), fit(DATA)
    y, mu, p = DATA["count"], counts.fittedvalues, binary.fittedvalues
    scale = ((y - mu) ** 2 / mu).sum() / (len(y) - 2)

    def stabilized(u):
        return special.betainc(2 / 3, 2 / 3, u) * special.beta(2 / 3, 2 / 3)

    for res, kind, squares in [
        (counts, "anscombe", (1.5 * (y ** (2 / 3) - mu ** (2 / 3)) / mu ** (1 / 6)) ** 2 / scale),
        (counts, "deviance", 2 * (special.xlogy(y, y / mu) - y + mu) / scale),
        (binary, "anscombe", (stabilized(DATA.y) - stabilized(p)) ** 2 / (p * (1 - p)) ** (1 / 3)),
        (binary, "deviance", -2 * np.log(np.abs(1 - DATA.y - p))),
    ]:
        np.testing.assert_allclose(
            res.gof.cluster_residuals(kind).q, squares.groupby(DATA.id).sum()
        )
    with pytest.raises(NotApplicableError, match="ordinal"):
        fit_ordinal(DATA).gof.cluster_residuals("deviance")
    with pytest.raises(GofError, match="scale must be"):
        binary.gof.cluster_residuals(scale=0)


def test_a_planted_outlier_leaves_the_envelope_and_is_labelled():
    data = study(100)
    data.loc[data.id == 41, "count"] = [30, 0, 35, 0]
    res = fit(data, "count ~ arm + age + x + t", cov_struct=cov.Exchangeable())
    (points,) = with_envelopes(res.gof._snapshot, ["pearson"], None, None, 0)
    assert points.leaves_envelope and points.labels[points.outlying][-1] == 41
    assert "41" in [text.get_text() for text in res.gof.plot_qq().axes[0].texts]


def test_criteria_without_occasions_average_over_row_orders():
    data = study(80, size=2)
    res = fit(data, "normal ~ x", cov_struct=cov.Exchangeable())
    pairs = np.asarray(res.resid_response).reshape(-1, 2)
    both = np.vstack([pairs, pairs[:, ::-1]])
    working = res.scale * res.cov_struct.covariance_matrix(np.zeros(2), 0)[0]
    ratio = both.T @ both / len(both) @ np.linalg.inv(working)
    criteria = res.gof.criteria()
    assert criteria.ghyc == approx(np.trace((ratio - np.eye(2)) @ (ratio - np.eye(2))))
    assert criteria.pac == approx(abs(np.linalg.det(ratio) - 1))


def test_compare(main_effects, interaction):
    table = gof_gee.compare({"main": main_effects, "interaction": interaction})
    assert table.qic.idxmin() == "interaction" and list(table.n_params) == [4, 5]
    assert table.pvalue["main"] == main_effects.gof().pvalue
    assert table.qic["main"] == main_effects.gof.criteria().qic
    fits = {"x": fit(DATA, "count ~ x"), "all": fit(DATA[::-1], "count ~ x + arm + age")}
    scale = min(each.gof.criteria()["scale"] for each in fits.values())
    table = gof_gee.compare(fits)
    assert (
        list(table["scale"]) == [scale, scale]
        and table.qic["x"] == fits["x"].gof.criteria(scale).qic
    )
    for other, message in [
        (fit(DATA[1:], "count ~ x"), "different rows"),
        (fit(DATA, "grade ~ x", sm.families.Poisson()), "responses"),
        (fit(DATA.assign(id=DATA.id // 2), "count ~ x"), "clusters"),
    ]:
        with pytest.raises(GofError, match=message):
            gof_gee.compare({"x": fits["x"], "other": other})
    with pytest.raises(GofError, match="as a dict"):
        gof_gee.compare([main_effects])


@pytest.mark.parametrize(
    "make", [cov.Independence, cov.Exchangeable, lambda: cov.Autoregressive(grid=True)]
)
def test_nothing_grows_with_the_square_of_a_cluster(make):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(60_000) // 3000, "x": rng.normal(size=60_000)})
    gof = fit(data.assign(y=rng.integers(2, size=60_000)), "y ~ x", cov_struct=make()).gof
    tracemalloc.start()
    gof(), gof.pearson("model"), gof.pearson("exchangeable"), gof.criteria(), gof.simulate(1)
    gof.influence(), gof.influence("observation"), gof.cluster_residuals()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 * 1.5  # one matrix is 72 MB, and there are 20 clusters


def test_the_limit_on_dense_clusters():
    data = pd.DataFrame({"id": np.arange(36_000) // 6000, "t": np.arange(36_000) % 6000})
    res = fit(data.assign(y=np.random.default_rng(0).integers(2, size=36_000)), "y ~ t")
    with pytest.raises(GofError, match=r"6,000 rows \(limit 5,000\)"):
        res.gof.pearson("ar1", time="t")
