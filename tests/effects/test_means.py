"""Standardized means, against predictions that are averaged by hand."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from scipy.special import expit, logit

import gof_gee
from gof_gee import GofError
from tests.helpers import fit, study

DATA = study(80, shuffle=True)


def as_fitted(means):
    return means.table[means.table.analysis == "as fitted"]


@pytest.fixture(scope="module")
def res():
    return fit(DATA, "y ~ site * t + age")


def test_each_level_at_each_visit(res):
    means = res.gof.means("site", by="t")
    assert list(means.table) == ["value", "by", "analysis", "estimate", "lower", "upper", "se"]
    table = as_fitted(means)
    assert len(table) == 12
    for row in table.itertuples():
        risks = res.predict(DATA[DATA.t == row.by].assign(site=row.value))
        assert row.estimate == approx(risks.mean())


def test_both_analyses_have_the_means_that_effect_compares(res):
    means = res.gof.means("site", ["east", "north"], among="t > 1").table
    effect = res.gof.effect("site", ["east", "north"], among="t > 1").table.set_index("analysis")
    for analysis, rows in means.groupby("analysis"):
        assert np.diff(rows.estimate).item() == approx(effect.estimate[analysis])
    assert means.analysis.nunique() == 2


def test_a_risks_interval_is_symmetric_in_its_log_odds(res):
    row = as_fitted(res.gof.means("site", errors="robust", alpha=0.1)).iloc[0]
    margin = stats.norm.ppf(0.95) * row.se / (row.estimate * (1 - row.estimate))
    assert [row.lower, row.upper] == approx(expit(logit(row.estimate) + margin * np.array([-1, 1])))


def test_a_number_gives_a_curve_through_its_middle(res):
    means = res.gof.means("age")
    table = as_fitted(means)
    assert table.value.to_numpy(float) == approx(
        np.linspace(*DATA.age.quantile([0.025, 0.975]), 30)
    )
    (curve,) = means.plot().axes[0].lines
    assert curve.get_ydata() == approx(
        [res.predict(DATA.assign(age=a)).mean() for a in table.value]
    )


def test_the_figure_has_a_line_for_each_level(res):
    means = res.gof.means("site", by="t")
    ax = means.plot().axes[0]
    drawn = [line.get_ydata() for line in ax.lines]
    assert np.concatenate(drawn) == approx(as_fitted(means).estimate)
    assert ax.get_legend().texts[0].get_text() == "site = east"
    with pytest.raises(GofError, match="flexible mean"):
        means.plot(analysis="independence")


def test_an_exposure_gives_rates():
    res = fit(DATA, "count ~ arm + x", exposure=np.exp(DATA.other))
    rates = np.exp(res.params.Intercept + res.params.x * DATA.x).mean()
    assert as_fitted(res.gof.means("arm")).estimate.iloc[0] == approx(rates)
    assert as_fitted(res.gof.means("arm", per=100)).estimate.iloc[0] == approx(100 * rates)


def test_a_nominal_fit_has_a_mean_for_each_category():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}}
    res = smf.mnlogit("grade ~ arm + x", DATA).fit(disp=0, **clustered)
    table = as_fitted(gof_gee.GofAccessor(res).means("arm"))
    expected = [res.predict(DATA.assign(arm=arm)).mean() for arm in (0, 1)]
    assert table.estimate.to_numpy() == approx(np.ravel(expected))


def test_a_pickle_prints_and_plots(res):
    means = res.gof.means("site", by="t")
    loaded = pickle.loads(pickle.dumps(means))
    assert str(loaded) == str(means) and len(loaded.plot().axes[0].lines) == 3


def test_labels_without_an_order_are_not_joined():
    data = DATA.assign(visit=np.array(["baseline", "week 2", "week 4", "week 12"])[DATA.t])
    means = fit(data, "y ~ arm * visit").gof.means("arm", by="visit")
    assert {line.get_linestyle() for line in means.plot().axes[0].lines} == {"None"}
    assert "ordered categorical" in means.notes[0]


def test_fixed_effects_leave_the_means_no_interval():
    means = fit(DATA, "normal ~ x + C(id)").gof.means("x", [0, 1])
    assert means.table.lower.isna().all() and means.table.estimate.notna().all()
    assert means.notes[0].startswith("The means have no intervals")
    assert means.plot().axes[0].get_title() == "Adjusted means"
