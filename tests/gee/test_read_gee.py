"""The ways in which statsmodels' objects mislead."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.base.model import LikelihoodModelResults

import gof_gee
from gof_gee import GofError, GofWarning, NotApplicableError
from tests.helpers import Binomial, Dense, assert_same_report, cov, dummies, fit, study

pytestmark = pytest.mark.filterwarnings("ignore:Guideline not met")

DATA = study(shuffle=True)


def test_every_door_gives_the_same_report(main_effects):
    report = main_effects.gof()
    assert_same_report(report, main_effects._results.gof())
    assert_same_report(report, gof_gee.gof(main_effects))
    assert_same_report(report, gof_gee.GofAccessor(main_effects)())


def test_nothing_of_the_users_changes():
    data = DATA.copy()
    res = fit(data, "y ~ C(site) + x", cov_struct=cov.Nested(), dep_data="0 + I(t // 2)")
    assert res.model.exog_names and res.model.endog_names  # statsmodels caches these on first use
    before = pickle.dumps(res)
    res.gof(time="t").plot(envelope=False)
    res.gof.criteria(), res.gof.simulate(2), res.gof.influence("observation")
    assert pickle.dumps(res) == before
    pd.testing.assert_frame_equal(data, DATA)


def test_a_used_fit_unpickles_without_the_package(tmp_path, main_effects):
    main_effects.gof()
    main_effects.save(tmp_path / "fit.pickle")
    script = (
        "import sys, statsmodels.api as sm; res = (lambda: sm.load(sys.argv[1]))(); "
        "assert 'gof_gee' not in sys.modules; import gof_gee; print(res.gof().pvalue); "
        "assert not {'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    command = [sys.executable, "-W", "error:::gof_gee", "-c", script, tmp_path / "fit.pickle"]
    assert float(subprocess.check_output(command)) == main_effects.gof().pvalue


def test_made_up_time_is_not_the_users():
    assert "No occasions" in fit(DATA, "y ~ x").gof.partition().notes[0]
    assert "tells each cluster's rows apart" in fit(DATA, "y ~ x + t").gof.partition().notes[0]
    for data in (DATA, study().astype({"t": float})):
        own = fit(data, "y ~ x", time="t").gof.partition("arm")
        assert "the fit's own time" in own.notes[0]
        assert own.statistic == approx(fit(data, "y ~ x").gof.partition("arm", "t").statistic)


@pytest.mark.parametrize("index", [np.arange(len(DATA)), np.arange(len(DATA)) % 7])
def test_rows_that_a_formula_dropped(index):
    data = DATA.set_axis(index).copy()
    data.iloc[[3, 50], data.columns.get_loc("x")] = np.nan
    data["y"] = data.y.where(np.arange(len(data)) != 9)
    res, clean = fit(data), data.dropna()
    expected = fit(clean).gof.partition("site").statistic
    for by in ("site", data.site, data.site.to_numpy(), clean.site.to_list(), clean.site):
        assert res.gof.partition(by).statistic == approx(expected)
    assert res.gof.influence("observation").leverage.index.equals(clean.index)
    with pytest.raises(GofError, match=r"length 5, but the fit has 237 rows.*240"):
        res.gof.partition([1, 2, 1, 2, 1])


def test_arrays():
    design = sm.add_constant(DATA[["arm", "age", "x", "t"]])
    assert_same_report(
        sm.GEE(DATA.y, design, DATA.id, family=Binomial()).fit().gof(), fit(DATA).gof()
    )
    values = design.to_numpy().copy()
    values[5, 2] = np.nan
    res = sm.GEE(
        DATA.y.to_numpy(), values, DATA.id.to_numpy(), None, Binomial(), missing="drop"
    ).fit()
    expected = fit(DATA.drop(5))
    assert res.gof.partition("x1").statistic == approx(expected.gof.partition("arm").statistic)
    by_site = approx(expected.gof.partition("site").statistic)
    assert res.gof.partition(DATA.site.to_numpy()).statistic == by_site
    assert res.gof.partition("site", data=DATA).statistic == by_site
    with pytest.raises(GofError, match="pass one with data="):
        res.gof.partition("site")


def test_data_that_are_not_the_fits_are_refused():
    res = fit(DATA[["id", "y", "x"]], "y ~ x")
    shuffled = DATA.sample(frac=1, random_state=1)
    expected = fit(DATA, "y ~ x").gof.partition("site").statistic
    assert res.gof.partition("site", data=shuffled).statistic == approx(expected)
    with pytest.raises(GofError, match="cannot be matched"):
        res.gof.partition("site", data=study(seed=5))


def test_a_structure_shared_by_two_models():
    structure = cov.Exchangeable()
    first = fit(DATA, cov_struct=structure)
    expected = first.gof()
    fit(DATA, "normal ~ 1", cov_struct=structure)
    assert_same_report(first.gof(), expected, rtol=1e-12)
    nested = cov.Nested()
    first = fit(DATA, cov_struct=nested, dep_data="0 + I(t // 2)")
    fit(DATA, "normal ~ 1", cov_struct=nested, dep_data="0 + I(t // 2)")
    with pytest.raises(GofError, match="its own Nested"):
        first.gof()


@pytest.mark.filterwarnings("ignore:Iteration limit")
def test_a_model_fitted_again():
    res = fit(DATA, cov_struct=cov.Exchangeable())
    expected = res.gof()
    res.model.fit(maxiter=1, start_params=np.zeros(5))
    assert_same_report(res.gof(), expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:At least one covariance")
def test_a_matrix_that_statsmodels_repaired():
    model = smf.gee(
        "normal ~ x", "id", DATA, time="t", cov_struct=cov.Unstructured(), update_dep=False
    )
    model.cov_struct.dep_params = np.eye(4) + 0.9 * (np.eye(4, k=1) + np.eye(4, k=-1))
    res = model.fit()
    adjustments = copy.copy(model.cov_struct.cov_adjust)
    expected = Dense(res).statistic(dummies(DATA.arm, DATA.t), "model")
    assert res.gof.partition("arm", method="model").statistic == approx(expected)
    assert any(adjustments) and model.cov_struct.cov_adjust == adjustments


def test_an_indefinite_exchangeable_matrix():
    model = smf.gee("normal ~ x", "id", DATA, cov_struct=cov.Exchangeable(), update_dep=False)
    model.cov_struct.dep_params = -0.9
    res = model.fit()
    with pytest.warns(GofWarning, match="not positive definite"):
        with pytest.raises(GofError, match="no model-based"):
            res.gof.partition("arm", method="model")
        with pytest.raises(GofError, match="not defined"):
            res.gof.cluster_residuals()


def test_a_structure_that_returns_covariances():
    data = study().assign(normal=lambda frame: 10 * frame.normal)
    results = [
        fit(data, "normal ~ x", cov_struct=cov.Equivalence(labels=np.zeros(240), return_cov=each))
        for each in (True, False)
    ]
    one, other = (each.gof.partition("site", method="model").statistic for each in results)
    assert one == approx(other, rel=0.01)


def test_text_and_two_column_responses():
    data = DATA.assign(
        answer=np.where(DATA.y == 1, "event", "none"), rest=12 - DATA["count"].clip(0, 12)
    )
    assert_same_report(fit(data, "answer ~ x", Binomial()).gof(), fit(data, "y ~ x").gof())
    data["count"] = 12 - data.rest
    res = fit(data, "count + rest ~ x", Binomial())
    trials = np.full(len(data), 12)
    same = fit(data.assign(share=data["count"] / 12), "share ~ x", Binomial(), weights=trials)
    assert_same_report(res.gof(), same.gof())
    assert res.gof.criteria().to_numpy() == approx(same.gof.criteria().to_numpy())
    with pytest.raises(NotApplicableError, match="0/1"):
        res.gof.pearson()


def test_overdispersion_is_noted_on_model_based_statistics():
    notes = fit(DATA, "count ~ x").gof.partition("arm", method="model").notes
    assert any("overdispersed" in note for note in notes)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_refusals():
    with pytest.raises(GofError, match=r"GLM fit has no clusters"):
        gof_gee.gof(smf.glm("y ~ x", DATA).fit())
    with pytest.raises(GofError, match=r"Call \.fit\(\)"):
        gof_gee.gof(smf.gee("y ~ x", "id", DATA))
    with pytest.raises(GofError, match="regularized"):
        smf.gee("y ~ x", "id", DATA, family=Binomial()).fit_regularized(0.01).gof()
    with pytest.raises(GofError, match="NominalGEE"):
        smf.nominal_gee("grade ~ x", "id", DATA).fit(maxiter=2).gof()
    with pytest.raises(GofError, match="Too few clusters: the fit has 5"):
        fit(DATA[DATA.id < 5], "normal ~ x").gof()
    with pytest.raises(GofError, match="exactly"):
        smf.gee("I(2 * x) ~ x", "id", DATA).fit().gof()
    res = fit(DATA)
    LikelihoodModelResults.remove_data(res._results)  # GEE's own method recurses in 0.14.1
    with pytest.raises(GofError, match="remove_data"):
        res.gof()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_warnings_show_in_the_report():
    unfinished = smf.gee("y ~ x", "id", DATA, family=Binomial()).fit(1, start_params=[1.0, -1.0])
    with pytest.warns(GofWarning, match="did not converge") as caught:
        assert "Mind   The parameters do not solve" in str(unfinished.gof())
    assert caught[0].filename == __file__
    data = DATA.assign(y=DATA.y * (DATA.site != "east"))
    with pytest.warns(GofWarning, match="separation"):
        report = smf.gee("y ~ site + x", "id", data, family=Binomial()).fit().gof()
    assert "separation" in str(report) and 0 < report.pvalue <= 1
    with pytest.warns(GofWarning, match="With 12 clusters"):
        assert "rough" in str(fit(DATA[DATA.id < 12], "normal ~ x").gof())
