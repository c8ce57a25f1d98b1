import numpy as np
import pandas as pd
import pytest
from pytest import approx

from gof_gee import GofError, GofWarning, NotApplicableError
from tests.helpers import Dense, cov, dummies, fit, study

DATA = study(200, shuffle=True)
RES = fit(DATA, cov_struct=cov.Exchangeable())


def statistic(by, time=None):
    return RES.gof.partition(by, time, "sandwich").statistic


def test_each_form_of_by():
    quartiles = pd.qcut(DATA.age, 4)
    assert statistic("age") == approx(statistic(quartiles))
    assert statistic({"age": 4}) == approx(statistic(quartiles.cat.codes.to_numpy()))
    assert statistic("site") == approx(statistic({"site": None}))
    assert statistic("site") == approx(statistic(list(DATA.site)))
    assert statistic(["arm", "site"]) == approx(statistic(DATA.site + DATA.arm.astype(str)))
    assert statistic({"arm": 4}) == approx(statistic("arm"))
    assert statistic("site", False) == approx(statistic("site", np.zeros(len(DATA))))
    assert statistic("arm", DATA.t.to_numpy()) == approx(statistic("arm", "t"))


def test_intervals_are_closed_on_the_right():
    edge = DATA.age.sort_values().iloc[400]
    table = RES.gof.partition({"age": [edge]}).table
    assert table.groupby("region", sort=False).n.sum().iloc[0] == (DATA.age <= edge).sum()
    assert table.region[0] == f"age <= {edge:.4g}"


def test_table():
    table = RES.gof.partition("site", "t", "sandwich").table
    cells = DATA.assign(fitted=RES.fittedvalues).groupby(["site", "t"])
    assert list(table.region[::4]) == ["site = east", "site = north", "site = south"]
    assert list(table.occasion[:2]) == ["t = 0", "t = 1"]
    np.testing.assert_allclose(table.observed, cells.y.sum())
    np.testing.assert_allclose(table.expected, cells.fitted.sum())
    np.testing.assert_array_equal(table.clusters, cells.id.nunique())
    dense = Dense(RES)
    each = dense.contributions(dense.adjusted(pd.get_dummies(cells.ngroup()).to_numpy(float)))
    np.testing.assert_allclose(table.residual, each.sum(0) / np.sqrt((each**2).sum(0)), atol=1e-6)


def test_a_cell_that_the_model_fits_exactly_has_residual_zero():
    table = fit(DATA, "y ~ arm").gof.partition(np.where(DATA.arm, "all", DATA.site)).table
    assert table.residual[0] == 0 and (table.residual[1:] != 0).all()


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("make", [cov.Exchangeable, lambda: cov.Autoregressive(grid=True)])
def test_auto_is_the_quadratic_form_in_a_pooled_covariance(time, make):
    res = fit(DATA, "count ~ arm + x", cov_struct=make())
    dense = Dense(res)
    sd = np.sqrt(dense.mean)
    pearson = pd.Series(dense.residual / sd)
    wide = DATA.assign(e=pearson).pivot(index="id", columns="t", values="e").to_numpy()
    moments = wide.T @ wide
    pooled = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    if time is None:
        rho = (moments.sum() - np.trace(moments)) / 3 / np.trace(moments)
        pooled = rho + (1 - rho) * np.eye(4)
    covariance = pooled[np.ix_(DATA.t, DATA.t)] * (dense.member.T @ dense.member) * np.outer(sd, sd)
    covariance *= (pearson**2).sum() / (len(DATA) - 3)
    by = np.sign(DATA.other) + 3 * DATA.arm
    cells = dummies(by) if time is None else dummies(by, DATA.t)
    assert res.gof.partition(by, time).statistic == approx(dense.statistic(cells, "", covariance))


@pytest.mark.parametrize("n", [30, 60, 100, 400])
def test_the_automatic_partition(n):
    data = study(n)
    result = fit(data, "y ~ arm + age + x").gof.partition()
    assert result.table.clusters.min() >= 10 and 0 < result.df <= n / 5
    if n >= 60:
        assert (result.table.clusters < 25).mean() <= 0.25
    other = fit(data, "normal ~ arm + age + x").gof.partition()
    assert list(other.table.region) == list(result.table.region)  # the response plays no part


def test_many_times_are_binned():
    result = RES.gof.partition("arm", DATA.t + DATA.other / 100)
    assert result.table.occasion.nunique() == 4
    assert any("800 distinct times were binned" in note for note in result.notes)


def test_guidelines_warn_only_for_a_users_partition():
    by = np.where((DATA.id < 8) & (DATA.y == 0), "small", "large")
    with pytest.warns(GofWarning) as caught:
        notes = " ".join(RES.gof.partition(by).notes)
    assert len(caught) == 3
    assert "fewer than 10" in notes and "fewer than 25" in notes and "only one value" in notes
    assert "fewer than 25" in " ".join(fit(study(24), "y ~ age").gof.partition().notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "aeg"}, "no variable 'aeg'. Did you mean 'age'"),
        ({"by": ["arm", "Site"]}, "Did you mean 'site'"),
        ({"time": "tt"}, "Did you mean 't'"),
        ({"by": [1, 2, 3]}, "length 3, but the fit has 800"),
        ({"time": np.arange(7)}, "time has length 7"),
        ({"by": DATA.arm.where(DATA.id > 0)}, r"missing \(NaN\) or infinite in 4 rows"),
        ({"time": np.where(DATA.id > 0, "a", None)}, "missing"),
        ({"by": 4}, "a variable's name or one value per row"),
        ({"by": {"age": 1}}, "at least 2"),
        ({"by": {"age": 40.5}}, "cut points go in a list"),
        ({"by": {"age": ["old"]}}, "list of cut points"),
        ({"by": {"site": 2}}, "ordered categorical"),
        ({"by": {"x": 60}}, "more than 200 clusters can carry"),
        ({"by": {"x": 500}, "time": "other"}, "can carry"),
        ({"method": "wald"}, "'auto', 'model', 'robust'"),
        ({"n_resamples": 0}, "at least 1"),
        ({"n_resamples": 10**9}, "past the limit"),
        ({"rng": "seed"}, "rng must be"),
        ({"data": 3}, "data frame"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(GofError, match=message):
        RES.gof.partition(**options)


def test_limits_and_a_partition_that_adds_nothing():
    res = fit(study(400), "normal ~ arm")
    with pytest.raises(NotApplicableError, match="adds nothing"):
        res.gof.partition("arm")
    for by in ({"x": None}, {"x": 40, "other": 400}, {"x": 1500}):
        with pytest.raises(GofError, match="limit of 1,000"):
            res.gof.partition(by)
