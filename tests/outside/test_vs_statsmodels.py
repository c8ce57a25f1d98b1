"""Score tests against compare_score_test and dense formulas; the batched solver against fit()."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from gof_gee.gee.solver import parameters, refit
from tests.helpers import Binomial, Dense, Poisson, cov, dummies, fit, fit_ordinal, links, study

pytestmark = pytest.mark.filterwarnings("ignore:Guideline not met", "ignore:The .* link function")

DATA = study(80, unequal=True, shuffle=True)
DATA["cell"] = 4 * DATA.arm + DATA.t


class Decaying(cov.CovStruct):
    """A user's own structure."""

    def update(self, params):
        self.dep_params = 0.4

    def covariance_matrix(self, expval, index):
        time = self.model.time_li[index]
        return np.where(time == time.T, 1, (self.dep_params or 0) / (1 + abs(time - time.T))), True


class Halved(cov.Exchangeable):
    """A subclass that does not behave like its parent."""

    def covariance_matrix_solve(self, expval, index, stdev, rhs):
        return cov.CovStruct.covariance_matrix_solve(self, expval, index, stdev, rhs)

    def covariance_matrix(self, expval, index):
        return (super().covariance_matrix(expval, index)[0] + np.eye(len(expval))) / 2, True


BUILT_IN = {
    "independence": lambda: {},
    "exchangeable": lambda: {"cov_struct": cov.Exchangeable()},
    "ar_grid": lambda: {"cov_struct": cov.Autoregressive(grid=True)},
    "ar_time": lambda: {"cov_struct": cov.Autoregressive(grid=False), "time": "t"},
    "unstructured": lambda: {"cov_struct": cov.Unstructured(), "time": "t"},
    "stationary": lambda: {"cov_struct": cov.Stationary(2, grid=False), "time": "t"},
}
STRUCTURES = BUILT_IN | {
    "nested": lambda: {"cov_struct": cov.Nested(), "dep_data": "0 + I(t // 2)"},
    "equivalence": lambda: {"cov_struct": cov.Equivalence(labels=DATA.t.to_numpy() // 2)},
    "own": lambda: {"cov_struct": Decaying(), "time": "t"},
    "subclass": lambda: {"cov_struct": Halved()},
}
FAMILIES = {
    "logit": ("y", Binomial),
    "probit": ("y", lambda: Binomial(links.Probit())),
    "cloglog": ("y", lambda: Binomial(links.CLogLog())),
    "poisson": ("count", Poisson),
    "sqrt": ("count", lambda: Poisson(links.Sqrt())),
    "negative_binomial": ("count", lambda: sm.families.NegativeBinomial(alpha=0.3)),
    "tweedie": ("count", lambda: sm.families.Tweedie(var_power=1.5)),
    "gaussian": ("normal", sm.families.Gaussian),
    "gamma": ("positive", sm.families.Gamma),
    "inverse_gaussian": ("positive", lambda: sm.families.InverseGaussian(links.Log())),
}
CASES = [(family, "exchangeable") for family in FAMILIES] + [
    (family, name) for family in ("probit", "gaussian") for name in STRUCTURES
]


def score_test(res, columns):
    """statsmodels' score test for adding `columns`, which it needs at full rank."""
    model = res.model
    design = np.column_stack([model.exog, columns])
    left, values, _ = np.linalg.svd(design / np.linalg.norm(design, axis=0), full_matrices=False)
    larger = sm.GEE(
        model.endog,
        left[:, values > 1e-8],
        model.groups,
        family=model.family,
        offset=model._offset_exposure + np.zeros(len(design)),
        weights=model.weights,
    )
    larger.cov_struct = model.cov_struct
    return larger.compare_score_test(res)


def assert_matches(result, expected):
    assert (result.statistic, result.df) == (approx(expected["statistic"], 1e-6), expected["df"])
    assert result.pvalue == approx(expected["p-value"], abs=1e-6)


@pytest.mark.parametrize(("family", "structure"), CASES)
def test_partition(family, structure):
    response, make = FAMILIES[family]
    res = fit(DATA, f"{response} ~ arm + age + x + t", make(), **STRUCTURES[structure]())
    cells = dummies(DATA.cell)
    model_based = res.gof.partition("arm", "t", "model").statistic
    assert model_based == approx(Dense(res).statistic(cells, "model"), 1e-6)
    assert_matches(res.gof.partition("arm", "t", "sandwich"), score_test(res, cells))
    assert 0 < res.gof().pvalue <= 1


def test_stationary_on_a_grid():
    data = study(shuffle=True)
    res = fit(data, cov_struct=cov.Stationary(2, grid=True))
    expected = score_test(res, dummies(data.arm, data.t))
    assert_matches(res.gof.partition("arm", "t", "sandwich"), expected)


def test_offset_exposure_and_cluster_weights():
    data = DATA.assign(days=1 + DATA.id % 3, shift=DATA.other / 10)
    options = {"offset": "shift", "exposure": "days", "weights": (1.0 + data.id % 4).to_numpy()}
    res = fit(data, "count ~ arm + x", cov_struct=cov.Exchangeable(), **options)
    assert_matches(res.gof.partition("arm", "t", "sandwich"), score_test(res, dummies(data.cell)))


def test_weights_that_vary_within_a_cluster():
    res = fit(DATA, cov_struct=cov.Exchangeable(), weights=np.exp(DATA.other.to_numpy() / 2))
    result = res.gof.partition("arm", "t", "sandwich")
    assert result.statistic == approx(Dense(res).statistic(dummies(DATA.cell)), 1e-6)
    assert "treated as known" in str(res.gof())


def test_constraint_equals_the_reduced_model():
    constraint = np.array([[0.0, 1, 0, -1, 0]]), np.array([0.2])  # arm - x = 0.2
    res = fit(DATA, constraint=constraint, cov_struct=cov.Exchangeable())
    data = DATA.assign(known=0.2 * DATA.arm)
    same = fit(data, "y ~ I(arm + x) + age + t", offset="known", cov_struct=cov.Exchangeable())
    one, other = (each.gof.partition("site", "t") for each in (res, same))
    assert (one.statistic, one.df, one.pvalue) == (approx(other.statistic), other.df, other.pvalue)
    dfbeta = res.gof.influence().dfbeta
    np.testing.assert_allclose(dfbeta.x, same.gof.influence().dfbeta["I(arm + x)"], atol=1e-8)
    np.testing.assert_allclose(dfbeta.x, dfbeta.arm, atol=1e-12)


@pytest.mark.parametrize("response", ["y", "count", "normal"])
def test_directed_tests(response):
    res = fit(DATA, f"{response} ~ arm + age + x + t", cov_struct=cov.Exchangeable())
    predictor = res.model.exog @ res.params.to_numpy()
    assert_matches(res.gof.link(method="sandwich"), score_test(res, predictor**2))
    groups = dummies(pd.qcut(predictor, 10).codes)
    assert_matches(res.gof.deciles(method="sandwich"), score_test(res, groups))
    named = res.gof.added_terms("site:x + np.exp(other)", method="sandwich")
    by_site = dummies(DATA.site) * DATA[["x"]].to_numpy()
    assert_matches(named, score_test(res, np.column_stack([by_site, np.exp(DATA.other)])))
    table = res.gof.added_terms(method="sandwich").table.set_index("term")
    assert len(table) == 3 + 6 + 3
    square = (DATA.x - DATA.x.mean()) ** 2
    by_arm = (square - square.mean()) * (DATA.arm - DATA.arm.mean())
    own = table[(table.kind == "curvature by group") & table.index.str.contains("x")]
    assert own.statistic.item() == approx(score_test(res, by_arm)["statistic"])
    assert table.statistic["I(age ** 2)"] == approx(score_test(res, DATA.age**2)["statistic"])
    assert table.statistic["arm:x"] == approx(score_test(res, DATA.arm * DATA.x)["statistic"])


def check_refit(fitter, data, column):
    """Refit simulated responses in one batch, and each on its own by statsmodels."""
    res = fitter(data)
    snapshot, simulated = res.gof._snapshot, res.gof.simulate(2, rng=0)
    responses = simulated.to_numpy(float)
    if snapshot.is_ordinal:
        responses = (responses[:, None] > snapshot.categories[:-1, None]).reshape(-1, 2) * 1.0
    for at, ours in enumerate(refit(snapshot, responses)):
        theirs = fitter(data.assign(**{column: simulated[at]}))
        np.testing.assert_allclose(parameters(ours), theirs.params, atol=1e-6)
        if theirs.cov_struct.dep_params is not None:
            np.testing.assert_allclose(ours.dependence[0], theirs.cov_struct.dep_params, atol=1e-6)


@pytest.mark.parametrize("structure", BUILT_IN)
@pytest.mark.parametrize("response", ["y", "count"])
@pytest.mark.filterwarnings("ignore:Iteration limit")
def test_batched_refit(structure, response):
    formula = f"{response} ~ arm + age + x + t"
    check_refit(lambda data: fit(data, formula, **BUILT_IN[structure]()), DATA, response)


def test_batched_refit_on_a_stationary_grid():
    def fitter(data):
        return fit(data, "positive ~ x", cov_struct=cov.Stationary(2, grid=True))

    check_refit(fitter, study(), "positive")


@pytest.mark.parametrize("make", [cov.OrdinalIndependence, lambda: cov.GlobalOddsRatio("ordinal")])
def test_batched_ordinal_refit(make):
    check_refit(lambda data: fit_ordinal(data, cov_struct=make()), DATA, "grade")
