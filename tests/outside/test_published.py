"""Values printed in the papers, and ones from a separate implementation that reproduces them."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import gof_gee
from gof_gee.inference.reference import hotelling
from tests.helpers import Binomial, cov, fit_depression

pytestmark = pytest.mark.filterwarnings("ignore:Guideline not met")

LINEAR = "retinopathy ~ duration + gh + dbp + bmi"
SQUARES = LINEAR + " + I(duration**2) + I(bmi**2)"


def check_partition(res, by, time, df, expected):
    for method, value in zip(["model", "robust", "sandwich"], expected, strict=True):
        result = res.gof.partition(by, time, method)
        assert (result.df, result.statistic) == (df, approx(value, abs=5e-5))
        assert result.pvalue == approx(stats.chi2.sf(result.statistic, df))


def test_depression_partition(main_effects, interaction):
    check_partition(main_effects, ["severe", "drug"], "time", 8, [33.8317, 38.9278, 33.9085])
    check_partition(interaction, ["severe", "drug"], "time", 7, [4.4507, 4.5674, 4.5319])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [(LINEAR, [62.9878, 59.4754, 43.6883]), (SQUARES, [32.9576, 38.3345, 33.3796])],
)
def test_retinopathy_partition(retinopathy, formula, expected):
    res = smf.gee(formula, "id", retinopathy, family=Binomial()).fit()
    by = {"duration": [10], "gh": [12], "dbp": [77], "bmi": [3.27]}
    check_partition(res, by, "eye", 31, expected)


@pytest.mark.parametrize(
    ("name", "statistic", "df"),
    [
        ("refraction", 23.3, 7),
        ("iop", 7.6, 7),
        ("sbp", 2.6, 7),
        ("dbp", 8.0, 7),
        ("pulse", 4.0, 7),
        ("sex", 1.3, 2),
        ("proteinuria", 0.9, 2),
        ("dose", 7.0, 4),
    ],
)
def test_retinopathy_one_covariate(retinopathy, name, statistic, df):
    res = smf.gee(f"retinopathy ~ {name}", "id", retinopathy, family=Binomial()).fit()
    result = res.gof.partition({name: 4}, "eye", "robust")
    assert (result.statistic, result.df) == (approx(statistic, abs=0.05), df)


def test_hotelling(main_effects):
    assert hotelling(31.9, 7, 744)[0] == approx(4.72, abs=0.005)
    assert hotelling(63.1, 57, 744)[0] == approx(1.12, abs=0.005)
    result = main_effects.gof.partition(["severe", "drug"], "time", "hotelling")
    assert result.statistic == approx(332 / 8 * 33.9085 / (340 - 33.9085), rel=1e-5)
    assert result.pvalue == approx(stats.f.sf(result.statistic, 8, 332))


def check_moments(test, expected, digits):
    model, empirical = test("model"), test("empirical")
    found = [model.observed, model.expected, model.variance, empirical.variance]
    assert [round(each, n) for each, n in zip(found, digits, strict=True)] == expected
    assert model.statistic == approx((found[0] - found[1]) / np.sqrt(found[2]))
    assert model.pvalue == approx(2 * stats.norm.sf(abs(model.statistic)))


def test_retinopathy_pearson_and_sum_of_squares(retinopathy):
    res = smf.gee(
        SQUARES, "id", retinopathy, family=Binomial(), cov_struct=cov.Exchangeable()
    ).fit()
    check_moments(res.gof.pearson, [1559.8242, 1440, 9133.776, 7298.705], [4, 4, 3, 3])
    check_moments(res.gof.sum_of_squares, [183.49923, 186.36994, 3.027739, 3.352322], [5, 5, 6, 6])


def test_marijuana_pearson_and_sum_of_squares(marijuana):
    res = smf.ordinal_gee("use ~ 0 + wave + boy", "id", marijuana).fit()
    check_moments(res.gof.pearson, [2364.5355, 2370, 1639.927, 976.373], [4, 4, 3, 3])
    check_moments(res.gof.sum_of_squares, [357.48798, 353.868, 1.693546, 1.78855], [5, 5, 6, 6])


@pytest.mark.filterwarnings("ignore:Iteration limit")
@pytest.mark.parametrize(
    ("name", "printed", "exchangeable"),
    [
        ("pearson", [2494.703, 2370, 4424.517], 13149.13),
        ("sum_of_squares", [359.231, 343.418, 14.208], 65.667),
    ],
)
def test_lin_table_4(marijuana, name, printed, exchangeable):
    start = [-3.11238014, -4.21259692, 0.49341401, 0.85036965]
    res = smf.ordinal_gee("use ~ 0 + wave + boy", "id", marijuana).fit(0, start_params=start)
    with pytest.warns(gof_gee.GofWarning, match="do not solve"):
        result = getattr(res.gof, name)("independence", as_printed=True)
        other = getattr(res.gof, name)("exchangeable", as_printed=True)
    assert [result.observed, result.expected, result.variance] == approx(printed, abs=5e-4)
    assert other.variance == approx(exchangeable, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*dominates")
def test_retinopathy_suggestion(retinopathy):
    res = smf.gee(LINEAR, "id", retinopathy, family=Binomial()).fit()
    report = res.gof()
    assert {"I(duration ** 2)", "np.log(duration)"} == set(report["added_terms"].table.term[:2])
    assert "Row 670 (cluster 336) dominates" in " ".join(report["pearson"].notes)
    larger = smf.gee(
        f"{LINEAR} + {report.suggestions.term[0]}", "id", retinopathy, family=Binomial()
    )
    assert larger.fit().pvalues.filter(like="duration").max() < 1e-6
    with pytest.warns(gof_gee.GofWarning, match="scale=1"):
        res.gof.criteria()


def test_depression_data_give_the_estimates_of_oh_et_al():
    res = fit_depression(
        "normal ~ drug + severe + time", time="time", cov_struct=cov.Unstructured()
    )
    assert res.params.to_numpy() == approx([-0.4989, 0.92, -1.278, 0.9002], abs=1.5e-4)
