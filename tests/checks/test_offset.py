"""The check of the offset's coefficient."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit

import gof_gee
from benchmarks.study_designs import DESIGNS
from gof_gee import NotApplicableError
from gof_gee import simulation as sim
from tests.helpers import Dense, fit, study

DATA = study(120, 5)
DATA["dose"] = np.exp(DATA.other)


def with_power(power):
    data = DATA.assign(count=sim.counts(np.exp(1 + DATA.x / 3) * DATA.dose**power, DATA.id, rng=0))
    return data, fit(data, "count ~ x", exposure=data.dose)


@pytest.mark.parametrize("power", [0.4, 1.5])
def test_the_coefficient_is_that_of_a_refit_and_its_code_runs(power):
    data, res = with_power(power)
    found = res.gof.offset()
    assert found.pvalue < 0.001
    assert found.coefficient == approx(fit(data, "count ~ x + other").params["other"], 1e-5)
    refit = eval(found.code, {"data": data, "sm": sm, "smf": smf, "np": np, "gof_gee": gof_gee})
    assert 1 + refit.params.iloc[-1] == approx(found.coefficient, 1e-5)
    assert ("If events end follow-up" in found.advice) == (power < 1)


def test_it_is_the_score_test_of_the_offset_as_a_term():
    _, res = with_power(1)
    assert res.gof.offset().statistic == approx(res.gof.added_terms("other").statistic)
    dense = Dense(res).statistic(DATA[["other"]])
    assert res.gof.added_terms("other", method="sandwich").statistic == approx(dense)


def test_it_stays_out_of_the_overall_p_value_and_of_the_search():
    study = DESIGNS["person time"].draw(np.random.default_rng(0))
    report = study.fit().gof()
    assert report["offset"].pvalue < 0.001 and report["offset"].code == ""
    assert (
        report.pvalue
        == study.fit().gof([n for n in report.to_frame().index if n != "offset"]).pvalue
    )
    assert "offset" not in set(report.suggestions.kind) and "Also" not in str(report)


def test_it_needs_an_offset_that_varies():
    with pytest.raises(NotApplicableError, match="no offset"):
        fit(DATA, "count ~ x", offset=np.ones(len(DATA))).gof.offset()


def test_a_risk_score_whose_slope_is_far_from_1():
    data = DATA.assign(score=3 * DATA.other)
    data["y"] = sim.binary(expit(0.15 * data.score + data.x / 2), data.id, rng=0)
    gof = fit(data, "y ~ x", offset=data.score).gof
    assert gof.offset().coefficient == approx(fit(data, "y ~ x + score").params["score"], 1e-5)
    assert gof().misfit["estimate"] > 0.3
