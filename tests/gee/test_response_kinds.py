"""What the response is, and what the weights mean."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy import integrate, stats
from scipy.special import expit

import gof_gee
from gof_gee import GofError, GofWarning
from tests.helpers import Binomial, Dense, Poisson, assert_same_report, fit, links, study

DATA = study(80)
RNG = np.random.default_rng(0)
DATA["n"] = RNG.integers(5, 60, len(DATA))
DATA["hit"] = RNG.binomial(DATA.n, expit(0.5 * DATA.x))
DATA["share"], DATA["miss"] = DATA.hit / DATA.n, DATA.n - DATA.hit
DATA["w"] = RNG.uniform(0.5, 2, 80)[DATA.id]
DATA["cost"] = DATA.positive * (RNG.random(len(DATA)) < 0.6)


@pytest.mark.parametrize("family", [Poisson, sm.families.Gaussian])
def test_a_binary_response_stays_binary_under_any_family(family):
    res = fit(DATA, "y ~ arm + other", family())
    risk, drawn = res.fittedvalues, res.gof.simulate(400, rng=0)
    assert set(np.unique(drawn)) == {0, 1}
    assert drawn.mean(axis=1).to_numpy() == approx(risk.to_numpy(), abs=0.12)
    squares = (DATA.y - risk) ** 2 / (risk * (1 - risk))
    assert res.gof.pearson().observed == approx(squares.sum())
    assert res.gof.cluster_residuals().q.to_numpy() == approx(squares.groupby(DATA.id).sum())


def test_risks_above_one_are_counted():
    res = fit(DATA.assign(y=(DATA.x + DATA.other / 2 > 0) * 1), "y ~ x", Poisson())
    assert f"in {(res.fittedvalues > 1).sum()} rows" in " ".join(res.gof().notes)


def test_successes_out_of_trials():
    res = fit(DATA, "share ~ x", Binomial(), weights=DATA.n)
    glm = smf.glm("hit + miss ~ x", DATA, family=Binomial()).fit()
    assert res.gof.criteria()["scale"] == approx(glm.pearson_chi2 / glm.df_resid)
    assert res.gof.criteria(scale=1)["quasi_likelihood"] == approx(-glm.deviance / 2)
    assert res.gof.cluster_residuals(scale=1).q.sum() == approx(glm.pearson_chi2)
    drawn = res.gof.simulate(200, rng=0).mul(DATA.n, axis=0).to_numpy()
    assert drawn == approx(drawn.round())
    assert "read as numbers of trials" in " ".join(res.gof().notes)
    assert "treated as known" in " ".join(res.gof(weights="sampling").notes)


def test_a_two_column_response_loses_its_trials():
    with pytest.warns(GofWarning, match="ignores the trials.*weights="):
        fit(DATA, "hit + miss ~ x", Binomial()).gof()


def test_counts_are_no_binomial_response():
    res = smf.gee("hit ~ x", "id", DATA.assign(hit=DATA.y + DATA.arm), family=Binomial()).fit()
    with pytest.raises(GofError, match="exceeds 1"):
        res.gof()


@pytest.mark.parametrize("formula", ["y ~ x", "count ~ x", "normal ~ x"])
def test_the_unit_of_sampling_weights_does_not_matter(formula):
    one, other = (fit(DATA, formula, weights=DATA.w * unit) for unit in (1, 50))
    assert_same_report(one.gof(), other.gof())
    assert one.gof.criteria().to_numpy() == approx(other.gof.criteria().to_numpy())
    distances = (each.gof.influence().cooks_distance.to_numpy() for each in (one, other))
    assert next(distances) == approx(next(distances))


def test_a_replaced_variance_function():
    family = Poisson()
    family.variance = sm.families.varfuncs.mu_squared
    own = smf.gee("positive ~ x", "id", DATA, family=family).fit(scale="X2", ctol=1e-9)
    gamma = fit(DATA, "positive ~ x")
    assert own.gof.criteria().to_numpy() == approx(gamma.gof.criteria().to_numpy())
    for kind in ("deviance", "anscombe"):
        found, expected = (each.gof.cluster_residuals(kind).q.to_numpy() for each in (own, gamma))
        assert found == approx(expected)
    assert own.gof.simulate(3, 0).to_numpy() == approx(gamma.gof.simulate(3, 0).to_numpy())


def test_a_variance_function_of_no_known_form():
    class Own(sm.families.varfuncs.VarianceFunction):
        def __call__(self, mu):
            return 1 + mu**1.5

    family = Poisson()
    family.variance = Own()
    res = fit(DATA, "positive ~ x", family)
    parts = [
        integrate.quad(lambda t, y=y: (y - t) / (1 + t**1.5), y, mean)[0]
        for y, mean in zip(DATA.positive, res.fittedvalues, strict=True)
    ]
    assert res.gof.criteria(scale=1)["quasi_likelihood"] == approx(sum(parts))


def test_zeros_under_gamma():
    fits = {f: fit(DATA, f, sm.families.Gamma(links.Log())) for f in ("cost ~ x", "cost ~ other")}
    table = gof_gee.compare(fits)
    means = [each.fittedvalues for each in fits.values()]
    first, second = (2 * np.sum(DATA.cost / mean + np.log(mean)) for mean in means)
    assert table.qicu.diff().iloc[1] == approx((second - first) / table.scale.iloc[0])


def test_different_variance_parameters_are_not_compared():
    fits = {a: fit(DATA, "count ~ x", sm.families.NegativeBinomial(alpha=a)) for a in (0.2, 5.0)}
    with pytest.warns(GofWarning, match="different variance functions"):
        gof_gee.compare(fits)


def test_the_model_based_variance_of_a_risk_ratio_model_is_bernoulli():
    res = fit(DATA, "y ~ arm + other", Poisson())
    dense = Dense(res)
    variance = np.diag(dense.mean * (1 - dense.mean))
    expected = dense.statistic(DATA[["x"]], covariance=variance)
    found = res.gof.added_terms("x", method="model")
    assert (found.statistic, found.pvalue) == approx((expected, stats.chi2.sf(expected, 1)))
