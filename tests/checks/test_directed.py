"""Deciles, added terms, cumulative residuals and suggestions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

from gof_gee import GofError, NotApplicableError
from tests.helpers import Dense, cov, fit, fit_depression, fit_ordinal, study

DATA = study(120, unequal=True, shuffle=True)
RES = fit(DATA, cov_struct=cov.Exchangeable())


def test_tied_fitted_values_stay_together():
    result = fit(DATA, "y ~ arm + t").gof.deciles()
    assert sorted(result.table.n) == sorted(DATA.groupby(["arm", "t"]).size())
    assert result.df == 5 and "leaves 8 groups" in result.notes[0]


def test_calibration_intervals_are_cluster_robust():
    res = fit(DATA, "positive ~ x + age", sm.families.Gaussian())
    points = res.gof.deciles(4).calibration
    lowest = DATA[pd.qcut(res.fittedvalues, 4, labels=False) == 0]
    mean = sm.OLS(lowest.positive.to_numpy(), np.ones(len(lowest))).fit(
        cov_type="cluster", cov_kwds={"groups": lowest.id.to_numpy()}
    )
    half = stats.t.ppf(0.975, lowest.id.nunique() - 1) * mean.bse[0]
    assert (points.observed[0], points.upper[0]) == approx(
        lowest.positive.mean() + np.array([0, half])
    )
    assert points.fitted.is_monotonic_increasing


@pytest.mark.parametrize("window", [None, 0.7])
@pytest.mark.parametrize("ordinal", [False, True])
def test_cumulative_residuals_by_brute_force(window, ordinal):
    res = fit_ordinal(DATA) if ordinal else RES
    dense, x = Dense(res), np.repeat(DATA.x.to_numpy(), 3 if ordinal else 1)
    grid = np.unique(x)
    inside = (x[:, None] <= grid) & (x[:, None] > grid - (window or np.inf))
    result = res.gof.cumulative_residuals("x", window, n_resamples=9999)
    path = dense.residual @ inside / np.sqrt(len(dense.member))
    np.testing.assert_allclose(result.path, path, atol=1e-7)
    np.testing.assert_allclose(result.path.index, grid)
    assert result.statistic == approx(np.abs(path).max())
    each = dense.contributions(dense.adjusted(inside.astype(float))) / np.sqrt(len(dense.member))
    flipped = np.random.default_rng(0).choice([-1, 1], (9999, len(each))) @ each
    # Monte Carlo error, and the allowance for leverage that these plain flips lack.
    assert result.pvalue == approx((np.abs(flipped).max(1) >= result.statistic).mean(), abs=0.05)


def test_cumulative_residuals_find_the_variable():
    data = DATA.assign(normal=DATA.normal + np.sin(DATA.age / 5))
    res = fit(data, "normal ~ x + age")
    result = res.gof.cumulative_residuals()
    assert result.over == "age" and result.pvalue < 0.01
    assert set(result.table.over) == {"linear predictor", "x", "age"}
    named = res.gof.cumulative_residuals("linear_predictor")
    assert named.statistic == approx(res.gof.cumulative_residuals(res.fittedvalues).statistic)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.age.round(), "D")
    by_date = res.gof.cumulative_residuals(days, pd.Timedelta(days=7))
    assert by_date.statistic == approx(res.gof.cumulative_residuals(data.age.round(), 7).statistic)
    with pytest.raises(NotApplicableError, match="no path"):
        fit(DATA, "y ~ arm").gof.cumulative_residuals("arm")
    with pytest.raises(GofError, match="window must be a number above 0"):
        res.gof.cumulative_residuals("x", -1)
    with pytest.raises(GofError, match="ordered categorical"):
        res.gof.cumulative_residuals("site")


def test_the_depression_suggestion(main_effects, interaction):
    best = main_effects.gof().suggestions.iloc[0]
    assert best.term == "time:drug" and best.significant
    assert fit_depression(f"{main_effects.model.formula} + {best.term}").gof().pvalue > 0.05
    report = interaction.gof()
    assert "time:drug" not in set(report.suggestions.term)
    assert not report.suggestions.significant.any() and "Try adding" not in str(report)
    assert main_effects.gof(["link"]).suggestions.empty


def test_every_suggestion_can_be_pasted():
    data = DATA.rename(columns={"x": 'dose "mg"', "other": "class"}).assign(flag=DATA.arm == 1)
    formula = (
        """normal ~ C(site, Treatment("north")) + Q('dose "mg"') + np.log(age) + flag + C(t)"""
    )
    res = fit(data, formula + ' + center(Q("class"))')
    suggestions = res.gof().suggestions
    assert {"I(np.log(age) ** 2)", 'C(site, Treatment("north")):flag'} <= set(suggestions.term)
    assert suggestions.adjusted_pvalue.is_monotonic_increasing
    assert (suggestions.adjusted_pvalue >= suggestions.pvalue).all()
    for row in suggestions.itertuples():
        design = sm.GEE.from_formula(f"{res.model.formula} + {row.term}", "id", data).exog
        assert design.shape[1] == np.linalg.matrix_rank(design)
        if row.kind in ("curvature", "interaction"):
            assert design.shape[1] == len(res.params) + row.df
            assert res.gof.added_terms(row.term).statistic == approx(row.statistic)


def test_named_terms():
    def bump(x):
        return np.exp(-(x**2))

    result = RES.gof.added_terms(["arm * other", "bump(x)", "bs(age, df=4)"])
    assert dict(zip(result.table.term, result.table.df, strict=True)) == {
        "other": 1,
        "arm:other": 1,
        "bump(x)": 1,
        "bs(age, df=4)": 3,
    }
    assert "already contains it: arm" in result.notes[0]
    with pytest.raises(NotApplicableError, match="already contains"):
        RES.gof.added_terms("I(2 * age + 1)")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(aeg**2)", "Did you mean 'age'"),
        ("y ~ age", "no response"),
        ("age +", "formula text"),
        ("np.log(x)", "cannot be evaluated"),
        ("C(id):x", "can carry"),
        ("C(x):C(id)", "limit of 1,000"),
        (3, "formula text"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_terms(terms, message):
    with pytest.raises(GofError, match=message):
        RES.gof.added_terms(terms)


def test_the_number_of_candidates_is_bounded():
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 24))).add_prefix("z")
    report = fit(DATA.join(extra), "normal ~ " + " + ".join(extra)).gof()
    assert len(report["added_terms"].table) == 200 and len(report.suggestions) <= 254
    assert "Only 200 of 300" in str(report.summary(full=True))
    assert (report.suggestions.kind == "curvature").sum() == 24


def test_a_far_origin_does_not_hide_curvature():
    data = DATA.assign(year=2000 + DATA.age / 10, normal=DATA.normal + (DATA.age - 45) ** 2 / 200)
    near, far = (fit(data, f"normal ~ {name}").gof.added_terms() for name in ("age", "year"))
    assert far.statistic == approx(near.statistic, 1e-5) and far.pvalue < 0.01


def test_a_column_named_like_the_linear_predictor_is_the_one_summed_over():
    gof = fit(DATA.assign(linear_predictor=DATA.other)).gof
    named, other = (gof.cumulative_residuals(each) for each in ("linear_predictor", "other"))
    assert named.statistic == approx(other.statistic)
