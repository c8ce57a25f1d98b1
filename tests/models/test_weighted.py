import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit
from statsmodels.genmod.generalized_estimating_equations import GEEResults
from statsmodels.tools.numdiff import approx_fprime

import gof_gee
from gof_gee import GofError, GofWarning, NotApplicableError, WeightedGEE
from gof_gee import simulation as sim
from tests.helpers import Binomial, Poisson, assert_same_report, cov, dummies, fit, study

FULL = study(200)
SEEN = sim.dropout(FULL.normal, FULL.id, intercept=1.8, slope=0.9, rng=1)
DATA = FULL[SEEN]
FORMULA = "normal ~ arm + x + t"


def weighted(data=DATA, formula=FORMULA, **options):
    return WeightedGEE.from_formula(formula, "id", data, **{"time": "t", **options}).fit()


class Stacked:
    """The mean and dropout equations of each subject, written out directly."""

    def __init__(self, res, pooled, cap):
        self.model, self.pooled, self.cap = res.model, pooled, cap or np.inf
        self.seen = SEEN.reshape(-1, 4)
        self.previous = np.stack([np.ones(800), FULL.normal, FULL.arm], axis=1).reshape(-1, 4, 3)
        self.gamma = np.concatenate([each.params for each in res.dropout_models.values()])

    def dropout(self, gamma):
        weights, scores = np.ones((200, 4)), np.zeros((200, len(gamma)))
        for t in range(3):
            own = [t, 3, 4] if self.pooled else slice(3 * t, 3 * t + 3)
            stay = expit(self.previous[:, t] @ gamma[own])
            weights[:, t + 1] = weights[:, t] / stay
            residual = self.seen[:, t] * (self.seen[:, t + 1] - stay)
            scores[:, own] += self.previous[:, t] * residual[:, None]
        return np.minimum(weights, self.cap)[self.seen], scores

    def equations(self, theta, design):
        beta, gamma = theta[: design.shape[1]], theta[design.shape[1] :]
        weights, scores = self.dropout(gamma)
        residual = self.model.endog - self.model.family.link.inverse(design @ beta)
        rows = pd.DataFrame(design * (weights * residual)[:, None])
        return np.hstack([rows.groupby(DATA.id.to_numpy()).sum(), scores])

    def derivative(self, theta, design):
        return approx_fprime(theta, lambda at: self.equations(at, design).sum(0), centered=True)


@pytest.mark.parametrize(
    ("response", "family", "pooled", "cap"),
    [("normal", None, False, None), ("y", Binomial(), True, None), ("count", Poisson(), False, 2)],
)
def test_against_the_stacked_estimating_equations(response, family, pooled, cap):
    options = {"dropout": "normal + arm", "family": family, "pooled": pooled, "max_weight": cap}
    res = weighted(formula=f"{response} ~ arm + x + t", **options)
    stacked, design = Stacked(res, pooled, cap), res.model.exog
    theta = np.concatenate([res.params, stacked.gamma])
    each = stacked.equations(theta, design)
    np.testing.assert_allclose(each.sum(0), 0, atol=1e-5)
    np.testing.assert_allclose(res.weights, stacked.dropout(stacked.gamma)[0], rtol=1e-7)
    influence = each @ np.linalg.inv(stacked.derivative(theta, design)).T
    np.testing.assert_allclose(res.cov_params(), (influence.T @ influence)[:4, :4], rtol=1e-5)
    np.testing.assert_allclose(res.bse, np.sqrt(np.diag(res.cov_params())))

    # The score test for added columns, with both sets of parameters as nuisance.
    added = dummies(DATA.site, DATA.t > 1)[:, 1:]
    theta, larger = np.insert(theta, 4, np.zeros(5)), np.hstack([design, added])
    each, derivative = stacked.equations(theta, larger), stacked.derivative(theta, larger)
    tested, rest = np.arange(4, 9), np.delete(np.arange(len(theta)), np.arange(4, 9))
    moved = derivative[np.ix_(tested, rest)] @ np.linalg.inv(derivative[np.ix_(rest, rest)])
    u = each[:, tested] - each[:, rest] @ moved.T
    expected = u.sum(0) @ np.linalg.solve(u.T @ u, u.sum(0))
    assert res.gof.partition("site", DATA.t > 1, "sandwich").statistic == approx(expected, 1e-5)


def test_the_derivative_of_the_weights_matches_finite_differences():
    res = weighted(dropout="normal + arm")
    stacked, estimated = Stacked(res, False, None), res.model._dropout.estimated
    slope = approx_fprime(stacked.gamma, lambda at: np.log(stacked.dropout(at)[0]), centered=True)
    information = -approx_fprime(
        stacked.gamma, lambda at: stacked.dropout(at)[1].sum(0), centered=True
    )
    expected = slope @ np.linalg.solve(information, stacked.dropout(stacked.gamma)[1].T)
    np.testing.assert_allclose(estimated.gradient @ estimated.influence.T, expected, atol=1e-6)


def test_without_dropout_it_is_plain_gee():
    res, plain = weighted(FULL, "y ~ arm + x + t", family=Binomial()), fit(FULL, "y ~ arm + x + t")
    np.testing.assert_allclose(res.params, plain.params)
    np.testing.assert_allclose(res.cov_params(), plain.cov_params())
    assert_same_report(res.gof(), plain.gof())
    assert res.gof.pearson("model").statistic == approx(plain.gof.pearson("model").statistic)
    assert (res.weights == 1).all() and res.dropout_models == {}


def test_missing_responses_row_order_and_labels():
    expected = weighted()
    data = FULL.assign(normal=FULL.normal.where(SEEN), x=FULL.x.where(SEEN))
    data = data.assign(week="Week " + (5 * data.t).astype(str), id=data.id.astype(str))
    res = weighted(data.sample(frac=1, random_state=0).convert_dtypes(), time="week")
    np.testing.assert_allclose(res.bse, expected.bse)
    assert_same_report(res.gof(), expected.gof())
    pd.testing.assert_series_equal(res.weights.sort_index(), expected.weights)
    assert list(res.retention.index) == ["Week 0", "Week 5", "Week 10", "Week 15"]


def test_the_results_object():
    res = weighted()
    assert isinstance(res._results, GEEResults) and "WeightedGEE" in str(res.summary())
    assert res.predict(DATA.head()).to_numpy() == approx(res.fittedvalues.head().to_numpy())
    assert (res.conf_int()[1] - res.params).to_numpy() == approx(1.959964 * res.bse.to_numpy())
    assert list(res.retention.observed) == list(DATA.groupby("t").size())
    assert res.retention.max_weight.iloc[-1] == res.weights[DATA.t == 3].max()
    first = FULL[FULL.t == 0].assign(stays=SEEN[FULL.t == 1] * 1)
    logistic = smf.logit("stays ~ normal", first).fit(disp=False)
    np.testing.assert_allclose(res.dropout_models[1].params, logistic.params)
    loaded = pickle.loads(pickle.dumps(res))
    np.testing.assert_array_equal(loaded.bse, res.bse)
    assert_same_report(loaded.gof(), res.gof())


def test_local_functions_offsets_and_time_in_the_dropout_formula():
    def half(x):
        return x / 2

    model = WeightedGEE.from_formula(
        "normal ~ arm + half(x) + t", "id", DATA, time="t", dropout="half(normal) + t", offset="x"
    )
    res, expected = model.fit(), weighted()
    assert res.params["half(x)"] == approx(2 * (expected.params["x"] - 1))
    assert list(res.dropout_models[1].params.index) == ["Intercept", "half(normal)"]


def test_a_visit_without_dropout_has_probability_one():
    res = weighted(FULL[SEEN | (FULL.t < 3)])
    assert list(res.dropout_models) == [3] and list(res.retention.max_weight[:3]) == [1, 1, 1]


def test_extreme_weights():
    seen = sim.dropout(FULL.normal, FULL.id, intercept=-0.5, slope=1, rng=1)
    with pytest.warns(GofWarning, match="Extreme weights.*max_weight"):
        weighted(FULL[seen], pooled=True)
    capped = weighted(FULL[seen], pooled=True, max_weight=5)
    assert (
        capped.weights.max() == 5 and capped.retention.capped.sum() == (capped.weights == 5).sum()
    )


def test_gaps():
    data = FULL[~((FULL.id < 2) & (FULL.t == 0) | FULL.id.between(5, 64) & (FULL.t == 1))]
    message = r"2 subjects missed the first visit \(0, 1\) and 60 subjects returned.*5, 6.*truncate"
    with pytest.raises(GofError, match=message):
        weighted(data)
    cut = FULL[(FULL.id >= 2) & ~(FULL.id.between(5, 64) & (FULL.t >= 1))]
    np.testing.assert_allclose(weighted(data, gaps="truncate").bse, weighted(cut).bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": pd.concat([DATA, DATA.head(1)])}, r"Duplicate visits: 1 subject.*\(0\)"),
        ({"data": DATA.assign(x=DATA.x.where(DATA.id != 7))}, r"'x' is missing.*subjects 7"),
        ({"data": DATA.assign(other=np.nan), "dropout": "other"}, "'other' is missing"),
        ({"data": DATA.assign(last=DATA.id != DATA.id.shift(-1)), "dropout": "last"}, "separation"),
        ({"cov_struct": cov.Nested()}, "not Nested"),
        ({"dropout": "nromal"}, "Did you mean 'normal'"),
        ({"dropout": "y ~ x"}, "right side"),
        ({"time": None}, "time="),
        ({"time": "tt"}, "Did you mean 't'"),
        ({"time": "x"}, "limit of 100"),
        ({"time": np.array(list("bacd"))[DATA.t]}, "ordered categorical"),
        ({"max_weight": 0.5}, "above 1"),
        ({"gaps": "fill"}, "'raise', 'truncate'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(GofError, match=message):
        weighted(**options)


def test_variances_that_weighting_invalidates_are_refused():
    res = weighted(formula="y ~ arm + x + t", family=Binomial(), dropout="normal")
    for call in (
        lambda: res.gof.partition(method="model"),
        lambda: res.gof.partition(method="robust"),
        lambda: res.gof.pearson("model"),
        lambda: res.gof.sum_of_squares("exchangeable"),
        lambda: res.standard_errors("naive"),
        lambda: res.model.fit(cov_type="bias_reduced"),
    ):
        with pytest.raises(GofError, match="not valid under weighting"):
            call()
    assert res.gof.pearson().variance == approx(res.gof.pearson("empirical").variance)
    assert "dropout" not in res.gof() and "allow for the estimation" in str(res.gof())


def test_the_report_finds_dropout_and_gives_a_call_that_runs():
    data = DATA.rename(columns={"t": "visit"})
    report = fit(data, "normal ~ arm + x", time="visit").gof()
    assert report["dropout"].pvalue < 0.01 and "may bias the fit" in " ".join(str(report).split())
    assert not report.to_frame().in_overall["dropout"]
    others = [name for name in report if name != "dropout"]
    assert report.pvalue == fit(data, "normal ~ arm + x", time="visit").gof(others).pvalue
    table = report["dropout"].table
    assert (table.mean_of_leavers < table.mean_of_stayers).all()
    assert table.left.sum() == 200 - (data.visit == 3).sum()
    assert report["dropout"].advice in str(report.summary(full=True))
    res = eval(report["dropout"].advice, {"gof_gee": gof_gee, "sm": sm, "data": data})
    np.testing.assert_allclose(res.params, weighted(formula="normal ~ arm + x").params)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.NegativeBinomial(alpha=0.3),
        sm.families.Tweedie(sm.families.links.Power(0.5), var_power=1.4),
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.Gaussian(sm.families.links.Sqrt(), check_link=False),
    ],
    ids=lambda family: type(family).__name__,
)
@pytest.mark.filterwarnings("ignore:The Sqrt link")
def test_the_advised_call_keeps_the_family_and_its_parameters(family):
    formula = "positive ~ arm + x + t"
    plain = fit(DATA, formula, family)
    res = eval(plain.gof.dropout().advice, {"gof_gee": gof_gee, "sm": sm, "data": DATA})
    np.testing.assert_allclose(res.params, weighted(formula=formula, family=family).params)


def test_dropout_that_depends_on_covariates_alone_is_not_flagged():
    def generate(rng):
        data = study(150, seed=rng.integers(2**31))
        return data[sim.dropout(data.x, data.id, intercept=2 - data.arm, slope=1.5, rng=rng)]

    scenario = sim.Scenario(generate, "normal ~ arm + age + x + t")
    table = sim.run_study(scenario, {"dropout": lambda gof: gof.dropout()}, n_datasets=150)
    assert table.rejections["dropout"] <= 17  # the 99.9% point of Binomial(150, 0.05)


def test_where_the_dropout_test_does_not_apply():
    for res, message in [
        (fit(FULL), "no dropout"),
        (fit(DATA, "y ~ x"), "time="),
        (weighted(), "already weighted"),
    ]:
        with pytest.raises(NotApplicableError, match=message):
            res.gof.dropout()
