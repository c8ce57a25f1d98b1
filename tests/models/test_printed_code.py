"""Printed code keeps each argument of the user's model, or is not printed."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import gof_gee
from benchmarks.advice import pasted
from gof_gee.gee.read import read_fit
from gof_gee.models import dropout_advice
from gof_gee.models.refit import Refit
from tests.helpers import Binomial, Poisson, cov, study

pytestmark = pytest.mark.filterwarnings("ignore::gof_gee.GofWarning")

DATA = study(60).assign(years=lambda d: 1 + d.other.abs())
MONTHS = np.array([0, 1, 3, 6])[DATA.t]
LEFT = DATA[(DATA.t < 3) | (DATA.id % 3 > 0)]


def printed(res):
    """The code for the same model once more."""
    with np.errstate(all="ignore"):
        return Refit().code(read_fit(res))


def dropout(res):
    fit = read_fit(res)
    with np.errstate(all="ignore"):
        return dropout_advice.advise(fit, fit.time, fit.time, None)


@pytest.mark.parametrize("offset", [None, "x"])
def test_the_exposure_is_printed_as_one(offset):
    data = DATA.assign(log_years=np.log(DATA.years), x=DATA.x / 10)
    res = smf.gee(
        "count ~ arm", "id", data, family=Poisson(), exposure="years", offset=offset
    ).fit()
    ones = np.ones(len(data))
    assert pasted(printed(res), data).predict(exposure=ones) == approx(res.predict(exposure=ones))


@pytest.mark.parametrize(
    "structure", [lambda: cov.Autoregressive(grid=False), lambda: cov.Stationary(2, grid=False)]
)
def test_a_time_is_not_exchanged_for_another_in_the_same_order(structure):
    def fit(data):
        return smf.gee("normal ~ x", "id", data, time=MONTHS, cov_struct=structure()).fit()

    assert printed(fit(DATA)) == ""
    data = DATA.assign(months=MONTHS)
    res = fit(data)
    assert list(pasted(printed(res), data).params) == approx(list(res.params), rel=1e-5)


def test_no_code_is_printed_that_would_fit_another_model():
    own_distance = cov.Autoregressive(lambda a, b: np.sqrt(np.abs(a - b).sum()), grid=False)
    equal_slopes = (np.array([[0.0, 1, -1]]), np.zeros(1))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}, "disp": False}
    tenths = DATA.assign(share=np.minimum(DATA["count"], 10) / 10, one=1)
    fits = [
        smf.gee("normal ~ x", "id", DATA, time="t", cov_struct=own_distance).fit(),
        smf.gee("normal ~ x + other", "id", DATA, constraint=equal_slopes).fit(),
        smf.gee("normal ~ x + other", "id", DATA, drop_cols=["other"]).fit(),
        smf.gee("share ~ x", "id", tenths, family=Binomial(), weights=np.full(240, 10)).fit(),
        smf.mnlogit("grade ~ x", DATA).fit(**clustered),
        smf.mnlogit("I(y + 1) ~ x", DATA).fit(**clustered),
    ]
    assert [printed(each) for each in fits] == [""] * len(fits)
    assert printed(smf.mnlogit("y ~ x", DATA).fit(**clustered))


def test_the_kind_of_covariance_stays_or_is_seen_to_change():
    res = smf.gee("normal ~ x", "id", DATA).fit(cov_type="bias_reduced")
    assert list(pasted(printed(res), DATA).bse) == approx(list(res.bse))
    advice = dropout(smf.gee("normal ~ x", "id", LEFT, time="t").fit(cov_type="naive"))
    assert advice.call.endswith("cov_type='robust')") and "robust" in advice.cost


def test_a_scale_is_kept_even_if_it_looks_like_an_estimate():
    model = smf.gee("normal ~ x", "id", DATA)
    scale = float(model.fit().scale)
    assert f"scale={scale!r}" in printed(model.fit(scale=scale))


def test_dropout_advice_tries_the_options_that_it_prints(monkeypatch):
    tried = []
    fit = gof_gee.WeightedGEE.fit

    def spy(model, **options):
        tried.append(options)
        return fit(model, **options)

    monkeypatch.setattr(gof_gee.WeightedGEE, "fit", spy)
    advice = dropout(smf.gee("normal ~ x", "id", LEFT, time="t").fit(scale=2.0))
    assert advice.call.endswith(".fit(scale=2.0)") and tried[-1] == {"scale": 2.0}


def test_dropout_advice_says_what_it_cannot_keep():
    fixed = smf.gee(
        "normal ~ t", "id", LEFT, time="t", cov_struct=cov.Exchangeable(), update_dep=False
    )
    assert "held fixed" in dropout(fixed.fit()).cost
    constraint = (np.array([[0.0, 1, -1]]), np.zeros(1))
    advice = dropout(smf.gee("normal ~ x + t", "id", LEFT, time="t", constraint=constraint).fit())
    assert not advice.call and "constraint" in advice.cost
