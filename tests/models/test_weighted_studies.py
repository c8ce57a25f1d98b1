"""Working correlations, ordinal responses, gaps and irregular visits, and the advice."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit

import gof_gee
from gof_gee import GofError, WeightedGEE, WeightedOrdinalGEE
from gof_gee import simulation as sim
from tests.helpers import Binomial, assert_same_report, cov, fit, study

WHOLE = study(200)
SEEN = sim.dropout(WHOLE.normal, WHOLE.id, intercept=1.7, slope=0.8, rng=0)
DATA = WHOLE[SEEN]
GAPPY = DATA[np.random.default_rng(0).random(len(DATA)) < 0.9]


def weighted(formula="normal ~ arm + t", data=DATA, kind=WeightedGEE, **options):
    return kind.from_formula(formula, "id", data, time="t", **{"dropout": "normal"} | options).fit()


def run(result, data):
    return eval(result.advice, {"gof_gee": gof_gee, "sm": sm, "np": np, "data": data})


@pytest.mark.parametrize("structure", [cov.Exchangeable, cov.Unstructured])
def test_the_equations_over_planned_visits_are_solved(structure):
    res = weighted(cov_struct=structure())
    design = sm.add_constant(WHOLE[["arm", "t"]]).to_numpy().reshape(200, 4, 3)
    scaled = (res.weights * res.resid).reindex(WHOLE.index, fill_value=0).to_numpy().reshape(200, 4)
    matrix = np.where(np.eye(4), 1, res.cov_struct.dep_params)
    assert np.einsum("isp,st,it->p", design, np.linalg.inv(matrix), scaled) == approx(0, abs=1e-6)
    assert res.gof.standard_errors().robust.to_numpy() == approx(res.bse.to_numpy())
    assert res.gof.partition(method="sandwich").statistic == approx(
        weighted().gof.partition(method="sandwich").statistic
    )
    assert structure.__name__ in str(
        res.summary()
    ) and res.gof.influence().leverage.sum() == approx(3)
    assert_same_report(pickle.loads(pickle.dumps(res)).gof(), res.gof())


def test_covariates_must_be_known_at_missed_visits():
    with pytest.raises(GofError, match="'x' changes within subjects"):
        weighted("normal ~ x", cov_struct=cov.Exchangeable())
    held = WHOLE.assign(normal=DATA.normal)
    assert weighted("normal ~ x", held, cov_struct=cov.Exchangeable()).params["x"] == approx(
        0.5, abs=0.15
    )
    with pytest.raises(GofError, match="not Stationary"):
        weighted(cov_struct=cov.Stationary(1, grid=True))


def test_without_dropout_the_fit_is_statsmodels():
    res = weighted(data=WHOLE, cov_struct=cov.Exchangeable())
    assert list(res.bse) == approx(
        list(fit(WHOLE, "normal ~ arm + t", cov_struct=cov.Exchangeable()).bse), 1e-5
    )


def test_an_ordinal_fit_of_two_categories_is_the_binary_one():
    ordinal, binary = (
        weighted("y ~ 0 + x + t", kind=WeightedOrdinalGEE),
        weighted("y ~ x + t", family=Binomial()),
    )
    assert list(ordinal.params) == approx(list(binary.params), 1e-5)
    assert list(ordinal.bse) == approx(list(binary.bse), 1e-5)
    assert ordinal.weights.equals(binary.weights) and ordinal.retention.equals(binary.retention)
    assert_same_report(ordinal.gof(["partition", "link"]), binary.gof(["partition", "link"]))


def test_the_weighted_ordinal_estimates_maximize_the_weighted_likelihood():
    res = weighted("grade ~ 0 + x + t", kind=WeightedOrdinalGEE)

    def likelihood(params):
        above = expit(params[:3] + (DATA[["x", "t"]].to_numpy() @ params[3:])[:, None])
        shares = -np.diff(above, prepend=1, append=0)
        return res.weights.to_numpy() @ np.log(shares[np.arange(len(DATA)), DATA.grade])

    assert sm.tools.numdiff.approx_fprime(
        res.params.to_numpy(), likelihood, centered=True
    ) == approx(0, abs=1e-4)
    assert "The weights (up to" in str(res.gof()) and "x" in str(res.summary())
    assert res.gof.partition().table.observed.sum() == approx(res.weights.sum())


def test_gaps_can_be_kept():
    res = weighted(data=GAPPY, gaps="keep", pooled=True)
    rows = GAPPY.assign(stays=GAPPY.groupby("id").t.transform("max") > GAPPY.t).query("t < 3")
    chance = smf.logit("I(1 * stays) ~ C(t) + normal", rows).fit(disp=False).predict(rows)
    logs = np.log(chance).reindex(GAPPY.index, fill_value=0)
    assert list(res.weights) == approx(list(np.exp(logs - logs.groupby(GAPPY.id).cumsum())))
    assert res.retention.dropped.sum() == (~rows.stays).sum()
    assert list(weighted(gaps="keep").bse) == list(weighted().bse)


def test_irregular_times_are_cut_into_visits():
    data, cuts = DATA.assign(day=30 * DATA.t + 3 * DATA.other), [15, 45, 75]
    res = WeightedGEE.from_formula("normal ~ arm + t", "id", data, time="day", visits=cuts).fit()
    assert list(res.bse) == approx(list(weighted().bse))
    plain = fit(data, "normal ~ arm + day")
    assert "visits=" in plain.gof()["dropout"].reason and "Dropout was not tested" in str(
        plain.gof()
    )
    found = plain.gof.dropout(cuts)
    assert found.pvalue < 0.01 and run(found, data).nobs == len(data)


@pytest.mark.parametrize(
    ("fitter", "expected"),
    [
        (
            lambda d: fit(d, "normal ~ arm + t", cov_struct=cov.Exchangeable()),
            "cov_struct=sm.cov_struct.Exch",
        ),
        (lambda d: fit(d, "count ~ t", exposure=d.age.to_numpy()), "exposure='age'"),
        (
            lambda d: smf.gee("normal ~ t + gap", d.id.to_numpy(), d).fit(),
            "data.dropna(subset=['gap'])",
        ),
        (lambda d: smf.ordinal_gee("grade ~ 0 + x + t", "id", d).fit(), "WeightedOrdinalGEE"),
    ],
)
def test_the_advice_keeps_the_users_model(fitter, expected):
    data = GAPPY.assign(gap=GAPPY.x.where(GAPPY.other < 2))
    res = fitter(data)
    found = res.gof.dropout()
    assert (
        expected in found.advice and "gaps='keep'" in found.advice and "cuts no rows" in found.cost
    )
    assert run(found, data).nobs == res.nobs


def test_the_advice_says_what_it_gave_up():
    found = fit(DATA, "normal ~ x + t", cov_struct=cov.Exchangeable()).gof.dropout()
    assert "cov_struct" not in found.advice and "under independence" in found.cost
    separated = WHOLE[(WHOLE.t == 0) | (WHOLE.groupby("id").normal.transform("first") > -1)].query(
        "t < 2"
    )
    found = fit(separated, "normal ~ t").gof.dropout()
    assert found.advice == "" and "separation" in found.cost and "separation" in str(found)


def test_the_dropout_model_is_checked():
    sound = weighted()
    found, unweighted = sound.gof.weighting(), fit(DATA, "normal ~ arm + t")
    assert found.pvalue > 0.01 and list(found.table.unweighted) == approx(list(unweighted.params))
    assert list(found.table.weighted_se) == approx(list(sound.bse))
    assert [each.get_text() for each in found.plot().axes[0].get_yticklabels()] == ["arm", "t"]
    first = DATA.query("t == 0").set_index("id").normal
    stayers = DATA.assign(w=sound.weights).query("t == 1")
    expected = [
        first.mean(),
        first[stayers.id].mean(),
        np.average(first[stayers.id], weights=stayers.w),
    ]
    assert list(found.balance.iloc[0]) == approx(expected)
    wrong = weighted(dropout="arm").gof()
    assert max(wrong["weighting"].model_pvalue, wrong["weighting"].balance_pvalue) < 0.001
    assert "dropout=" in str(wrong) and isinstance(wrong["weighting"].balance, pd.DataFrame)
