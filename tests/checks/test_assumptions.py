"""The checks of variance, zeros, correlation, within and between effects, and cluster size."""

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import gof_gee
from benchmarks import assumptions
from gof_gee import NotApplicableError
from gof_gee import simulation as sim
from gof_gee.checks.registry import TESTS
from tests.helpers import assert_near_five_percent, cov, fit, links, study

DATA, RNG = study(150, 5), np.random.default_rng(0)
MEAN = np.exp(1.2 + 0.7 * DATA.x)
DATA["spread"] = RNG.poisson(MEAN * RNG.gamma(2, 0.5, len(DATA)))
DATA["inflated"] = RNG.poisson(MEAN) * (RNG.random(len(DATA)) < 0.75)
DATA["serial"] = DATA.x + sim.continuous(0, DATA.id, correlation=0.7, structure="ar1", rng=RNG)
DATA["z"] = DATA.x + RNG.normal(size=150)[DATA.id]
DATA["mixed"] = DATA.normal + 1.5 * DATA.groupby("id").z.transform("mean")
DATA["informed"] = DATA.normal + DATA.id % 5 / 2
RAGGED = DATA[DATA.t <= DATA.id % 5]


def words(shown):
    return " ".join(str(shown).split())


def poisson(response):
    return fit(DATA, f"{response} ~ x", sm.families.Poisson())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_variance_power_is_the_modified_park_estimate():
    res = poisson("spread")
    found, logs = res.gof.variance(), sm.add_constant(np.log(res.fittedvalues))
    park = sm.GLM(res.resid_response**2, logs, sm.families.Gamma(links.Log())).fit()
    assert found.power == approx(park.params.iloc[1], 1e-4) and found.pvalue < 0.001
    assert found.dispersion == approx((res.resid_pearson**2).sum() / res.df_resid)
    assert (
        "NegativeBinomial" in found.advice and "precision" in found.advice and not found.in_overall
    )
    repaired = fit(DATA, "spread ~ x", sm.families.NegativeBinomial(alpha=0.5)).gof.variance()
    assert repaired.pvalue > 0.01 and found.plot().axes[0].has_data()


def test_zeros_beyond_overdispersion():
    found, spread = poisson("inflated").gof.zeros(), poisson("spread").gof.zeros()
    assert found.observed == (DATA.inflated == 0).sum() > found.expected and found.pvalue < 0.001
    assert spread.expected == approx(stats.nbinom.pmf(0, 2, 2 / (2 + MEAN)).sum(), 0.15)
    assert spread.pvalue > 0.01 and found.plot().axes[0].has_data()


def test_the_correlation_by_lag():
    res = fit(DATA.sample(frac=1, random_state=0), "serial ~ x + t", cov_struct=cov.Exchangeable())
    found = res.gof.correlation()
    wide = DATA.assign(e=res.resid).pivot(index="id", columns="t", values="e").corr().to_numpy()
    assert list(found.table.empirical) == approx(
        [np.diag(wide, k).mean() for k in range(1, 5)], abs=0.01
    )
    assert (
        list(found.table.working) == approx([res.cov_struct.dep_params] * 4)
        and found.pvalue < 0.001
    )
    better = fit(DATA, "serial ~ x + t", cov_struct=cov.Autoregressive(grid=True))
    gains = 1 - (better.bse / res.bse)[1:]
    assert f"of {gains.idxmax()} {gains.max():.0%} smaller" in found.advice
    assert better.gof.correlation().pvalue > 0.01 and found.plot().axes[0].has_data()
    assert "Correlation falls" in words(res.gof()) and "Also" not in str(better.gof())


def test_independence_is_checked_without_a_time():
    found = fit(DATA, "normal ~ x").gof.correlation()
    assert found.pvalue < 0.001 and "Exchangeable" in found.advice and found.plot().axes


@pytest.mark.parametrize("structure", [cov.Independence, cov.Exchangeable])
def test_both_effects_are_those_of_a_refit(structure):
    data = DATA.assign(level=DATA.groupby("id").z.transform("mean"))
    found = fit(data, "mixed ~ z + t", cov_struct=structure()).gof.within_between()
    split = fit(data, "mixed ~ I(z - level) + level + t", cov_struct=structure())
    row = found.table.iloc[0]
    assert [row["within"], row["between"]] == approx(list(split.params[1:3]), 1e-5) and len(
        found.table
    ) == 1
    assert [row.within_se, row.between_se] == approx(list(split.bse[1:3]), 1e-5)
    assert found.pvalue < 0.001 and found.plot().axes[0].has_data()


def test_unequal_effects_explain_a_rejection():
    res = fit(DATA, "mixed ~ z + t + arm + age", cov_struct=cov.Exchangeable())
    text = words(res.gof())
    assert "explain the rejection" in text and "drift" not in text and "repair the mean" not in text
    assert res.gof.refine().accepted


def test_informative_cluster_size():
    found = fit(RAGGED, "informed ~ x").gof.cluster_size()
    sized = RAGGED.assign(size=RAGGED.groupby("id").x.transform("size"))
    same = fit(sized, "informed ~ x").gof.added_terms("np.log(size)")
    assert (found.statistic, found.pvalue) == (approx(same.statistic), same.pvalue)
    assert "higher responses" in found.advice and found.plot().axes[0].has_data()
    assert "cluster_size" not in fit(sized, "informed ~ x", weights=1 / sized["size"]).gof()
    with pytest.raises(NotApplicableError, match="dropout"):
        fit(RAGGED, "informed ~ x + t").gof.cluster_size()


def test_a_lagged_response_has_no_effect_between_clusters():
    data = DATA.assign(before=DATA.groupby("id").serial.shift()).dropna()
    assert "within_between" not in fit(data, "serial ~ before + t").gof()


def test_checks_stay_out_of_the_overall_pvalue():
    report = poisson("spread").gof()
    inside = [name for name in report if report[name].in_overall]
    assert "variance" in report and report.pvalue == poisson("spread").gof(inside).pvalue


def test_the_level_of_each_check():
    table = sim.run_study(
        assumptions.true_model("overdispersed counts", 60),
        {"all": assumptions.checks},
        n_datasets=200,
    )
    for name in ("variance", "zeros", "correlation", "within_between", "cluster_size"):
        assert_near_five_percent(table.loc[name])


@pytest.mark.parametrize("name", ["variance", "refine", "standard_errors"])
def test_a_users_test_may_take_a_name_that_came_later(name, monkeypatch):
    monkeypatch.setattr(gof_gee.GofAccessor, name, getattr(gof_gee.GofAccessor, name))
    monkeypatch.setitem(TESTS, name, None)

    members = {
        "name": name,
        "directions": lambda self, fit: self.added_columns(fit.variable("other")),
    }
    gof_gee.register_test(type("Own", (gof_gee.GofTest,), members))
    res = fit(DATA, "normal ~ x")
    assert getattr(res.gof, name)().pvalue == res.gof.added_terms("other").pvalue
    assert name in str(res.gof(["link", name])) and name not in res.gof()


def test_years_of_experience_are_a_time_even_where_no_time_is_known():
    data = study(60, shuffle=True)
    data = data.assign(seniority=data.t + data.id % 7).drop(columns="t")
    assert list(fit(data, "normal ~ x + seniority").gof.within_between().table.term) == ["x"]


def test_a_poisson_family_for_a_score_means_only_its_variance():
    data = study(300)
    mean = 20 + 12 * np.tanh(data.x)
    data["score"] = mean + 0.4 * np.sqrt(mean) * data.other
    advice = fit(data, "score ~ np.tanh(x)").gof.variance().advice
    assert "The Poisson family" in advice and "Only its variance is meant" in advice
