"""A refined fit is the one that the user would get from its formula and their own arguments."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from gof_gee import GofAccessor, GofError, GofWarning, WeightedGEE, fast_fit
from tests.helpers import Binomial, Poisson, cov, study

pytestmark = pytest.mark.filterwarnings("ignore::gof_gee.GofWarning")


def curved(**options):
    data = study(60, **options)
    rng = np.random.default_rng(1)
    bend = data.x.clip(-2, 2) ** 2
    data["curve"] = data.normal + bend
    data["years"] = rng.uniform(0.5, 2, len(data))
    data["shift"] = rng.uniform(-0.3, 0.3, len(data))
    data["events"] = rng.poisson(data.years * np.exp(1 + data["shift"] + 0.5 * bend))
    data["trials"] = rng.integers(5, 30, len(data))
    data["hits"] = rng.binomial(data.trials, 1 / (1 + np.exp(1 - 0.7 * bend)))
    data["misses"] = data.trials - data.hits
    data["stage"] = np.digitize(2 * bend + rng.logistic(size=len(data)), [0.5, 2.5])
    return data


DATA = curved()
SHUFFLED = curved(shuffle=True)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}}


def refined(res):
    path = GofAccessor(res).refine(max_steps=1, n_resamples=99)
    assert len(path.steps) == 2
    return path.result


def assert_same_fit(ours, theirs):
    assert np.asarray(ours.params) == approx(np.asarray(theirs.params), rel=1e-5, abs=1e-6)
    assert np.asarray(ours.bse) == approx(np.asarray(theirs.bse), rel=1e-5)


def rates(kind, formula, **arguments):
    if kind == "glm":
        return smf.glm(formula, DATA, family=Poisson(), **arguments).fit(**CLUSTERED)
    if kind == "poisson":
        return smf.poisson(formula, DATA, **arguments).fit(disp=False, **CLUSTERED)
    if kind == "gee":
        return smf.gee(formula, "id", DATA, family=Poisson(), **arguments).fit()
    left = DATA.assign(events=DATA.events.where((DATA.t < 3) | (DATA.id % 3 > 0)))
    model = WeightedGEE.from_formula(formula, "id", left, time="t", family=Poisson(), **arguments)
    return model.fit()


@pytest.mark.parametrize("offset", [{}, {"offset": DATA["shift"]}])
@pytest.mark.parametrize("kind", ["glm", "poisson", "gee", "weighted"])
def test_an_exposure_stays_apart_from_the_offset(kind, offset):
    ours = refined(rates(kind, "events ~ x", exposure=DATA.years, **offset))
    theirs = rates(kind, ours.model.formula, exposure=DATA.years, **offset)
    assert_same_fit(ours, theirs)
    ones = np.ones(len(ours.model.endog))
    for given in ({}, {"exposure": ones}, {"offset": ones}):
        assert np.asarray(ours.predict(**given)) == approx(theirs.predict(**given), rel=1e-5)


@pytest.mark.parametrize(
    "response",
    [
        DATA.stage + 1,
        (DATA.stage > 0) + 4,
        DATA.stage.map({0: "none", 1: "mild", 2: "bad"}).to_numpy(str),
        pd.Series(pd.Categorical(DATA.stage, [2, 0, 1]), name="stage"),
    ],
)
def test_a_nominal_fit_keeps_its_categories(response):
    def fit(design):
        return sm.MNLogit(response, design).fit(disp=False, **CLUSTERED)

    ours = refined(fit(sm.add_constant(DATA[["x", "arm"]])))
    theirs = fit(ours.model.data.orig_exog)
    assert_same_fit(ours, theirs)
    assert ours.cov_params().index.equals(theirs.cov_params().index)
    assert str(ours.summary().tables[1]) == str(theirs.summary().tables[1])


def test_successes_and_failures_from_arrays_keep_their_trials():
    def fit(design):
        return sm.GLM(DATA[["hits", "misses"]], design, family=Binomial()).fit(**CLUSTERED)

    ours = refined(fit(sm.add_constant(DATA[["x"]])))
    theirs = fit(ours.model.data.orig_exog)
    assert_same_fit(ours, theirs)
    assert ours.llf == approx(theirs.llf)


@pytest.mark.parametrize(
    ("structure", "held"),
    [
        (cov.Exchangeable, 0.6),
        (cov.Unstructured, 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))),
        (lambda: cov.Stationary(1, grid=False), np.array([1, 0.4])),
    ],
)
def test_a_fixed_correlation_stays(structure, held):
    def fit(formula):
        model = smf.gee(formula, "id", DATA, time="t", cov_struct=structure(), update_dep=False)
        model.cov_struct.dep_params = held
        return model.fit()

    res = pickle.loads(pickle.dumps(fit("curve ~ x")))
    res.cov_struct.dep_params = 0 * held  # as a later fit with the same object would change it
    ours = refined(res)
    assert ours.cov_struct.dep_params == approx(held)
    assert_same_fit(ours, fit(ours.model.formula))


def test_an_ordinal_fit_keeps_a_fixed_odds_ratio():
    def fit(formula):
        model = smf.ordinal_gee(formula, "id", DATA, cov_struct=cov.GlobalOddsRatio("ordinal"))
        model.update_dep = False
        model.cov_struct.dep_params = 2.0
        return fast_fit(model)

    ours = refined(fit("stage ~ 0 + x"))
    assert_same_fit(ours, fit(ours.model.formula))


def test_equivalence_keeps_its_pairs_of_rows():
    def fit(formula):
        structure = cov.Equivalence(labels=SHUFFLED.t // 2)
        return smf.gee(formula, "id", SHUFFLED, cov_struct=structure).fit()

    ours = refined(fit("curve ~ x"))
    assert_same_fit(ours, fit(ours.model.formula))


def test_nested_is_read_and_refined_after_params_sensitivity():
    def fit(formula):
        return smf.gee(formula, "id", DATA, cov_struct=cov.Nested(), dep_data="0 + I(t // 2)").fit()

    res = fit("curve ~ x")
    before = res.gof.link().statistic
    others = res.params_sensitivity(np.array([0.1, 0.1]), np.array([0.5, 0.5]), 2)
    assert res.gof.link().statistic == approx(before)
    # Nested does not read dep_params, so these are the same fit once more.
    assert others[0].gof.link().statistic == approx(before, rel=1e-4)
    ours = refined(res)
    theirs = fit(ours.model.formula)
    assert_same_fit(ours, theirs)
    assert ours.cov_struct.summary().index.equals(theirs.cov_struct.summary().index)


def test_later_changes_to_the_model_or_the_data_do_not_reach_the_refit():
    def fit(formula, weights):
        model = smf.gee(formula, "id", DATA, cov_struct=cov.Exchangeable(), weights=weights)
        return model.fit(ddof_scale=0, first_dep_update=1)

    res = fit("curve ~ x", DATA.years.to_numpy(copy=True))
    res.model.update_dep = False
    res.model.cov_struct = cov.Independence()
    res.model.cov_struct.initialize(res.model)
    res.model.fit()
    ours = refined(res)
    assert ours.first_dep_update == 1
    assert_same_fit(ours, fit(ours.model.formula, DATA.years))


def test_a_subclass_is_kept_or_named():
    class Plain(sm.GEE):
        pass

    class Own(sm.GEE):
        def __init__(self, data):
            super().__init__(data.curve, sm.add_constant(data[["x"]]), data.id)

    assert type(refined(Plain.from_formula("curve ~ x", "id", DATA).fit()).model) is Plain
    with pytest.warns(GofWarning, match="plain GEE"):
        refined(Own(DATA).fit())


def test_hasconst_stays():
    ours = refined(smf.ols("curve ~ x", DATA, hasconst=False).fit(**CLUSTERED))
    assert ours.rsquared == approx(smf.ols(ours.model.formula, DATA, hasconst=False).fit().rsquared)


def test_dropped_columns_stay_out():
    res = smf.gee("curve ~ x + other", "id", DATA, drop_cols=["other"]).fit()
    assert "other" not in refined(res).params
    data = DATA.assign(curve=DATA.curve - DATA.groupby("site").curve.transform("mean"))
    res = smf.gee("curve ~ x + site", "id", data, drop_cols=["Intercept"]).fit()
    try:
        path = res.gof.refine(max_steps=1)
    except GofError as error:
        assert "drop_cols" in str(error)
    else:
        assert "intercept" in path.steps["change"][1]


@pytest.mark.filterwarnings("ignore")
def test_an_exact_fit_is_refused():
    res = smf.gee("I(2 * arm) ~ 0 + arm", "id", DATA).fit()
    with pytest.raises(GofError, match="exactly"):
        res.gof()
