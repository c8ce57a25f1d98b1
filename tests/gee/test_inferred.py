"""Each row of docs/inferred.md, on a frame where the inference is wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy import integrate

import gof_gee
from gof_gee import GofAccessor, GofError
from gof_gee.gee.inferred import inferences
from tests.helpers import Binomial, Poisson, cov, links, study

DATA = study(80)
FEW = {"n_resamples": 99}


def fit(formula, data=DATA, **options):
    return gof_gee.fast_fit(smf.gee(formula, "id", data, **options))


def said(output):
    return " ".join(str(output).split())


def with_dropout(data=DATA):
    return data[data.t <= 1 + data.id // 2 % 3].reset_index(drop=True)


def test_a_dose_that_is_taken_for_the_occasions():
    data = DATA.assign(dose=(DATA.t + DATA.id) % 4)
    res = fit("normal ~ x + dose", data)
    assert "occasions: dose (inferred; set time=)" in said(res.gof(**FEW))
    assert "inferred" not in said(res.gof(time="t", **FEW))
    timed = fit("normal ~ x + dose", data, time=data.t.to_numpy())
    for name in ("partition", "deciles", "link", "added_terms", "smooth", "correlation"):
        guessed = getattr(res.gof, name)(**FEW)
        told = getattr(res.gof, name)(time="t", **FEW)
        assert guessed.statistic != told.statistic
        assert "'dose'" in said(guessed) and "time=False" in said(guessed)
        assert told.statistic == approx(getattr(timed.gof, name)(**FEW).statistic)
        assert "time=False" not in said(told)
    assert "'dose'" in res.gof.simulate(1).attrs["notes"][0]


def test_a_test_that_is_silent_on_the_occasions_does_not_depend_on_them():
    res = fit("count ~ x + t", with_dropout(study(30)), family=Poisson())
    report = res.gof(**FEW)
    ran = [name for name in report if report[name].reason is None]
    silent = [name for name in ran if "Occasions" not in said(report[name])]
    assert len(silent) > 3
    for name in silent:
        without = getattr(res.gof, name)(time=False, **FEW)
        assert without.statistic == approx(report[name].statistic)


def test_a_long_heading_keeps_the_occasions():
    name = "a_long_name_for_the_number_of_the_visit"
    report = fit(f"normal ~ x + {name}", DATA.rename(columns={"t": name})).gof(**FEW)
    assert f"Occasions: {name} (inferred; set time=)" in str(report)


@pytest.mark.parametrize("kind", ["noise", "irregular", "periods"])
def test_no_name_is_evidence(kind):
    data = with_dropout()
    values = {
        "noise": data.other,
        "irregular": data.t * (1 + data.other.abs() / 10),
        "periods": data.t // 2,
    }[kind]
    frames = [
        fit(f"normal ~ x + {name}", data.assign(**{name: values})).gof(**FEW).to_frame()
        for name in ("week", "age", "g")
    ]
    for frame in frames[1:]:
        pd.testing.assert_frame_equal(frame.iloc[:, :4], frames[0].iloc[:, :4])


@pytest.mark.parametrize("kind", ["common start", "even steps"])
def test_a_variable_that_only_runs_like_a_clock(kind):
    data = with_dropout()
    values = data.t * (1 + data.other.abs() / 10) if kind == "common start" else data.t + data.id
    res = fit("normal ~ x + g", data.assign(g=values))
    assert "occasions: g (inferred" in said(res.gof(**FEW))
    assert res.gof.within_between().table.term.tolist() == ["x"]
    assert res.gof.within_between(time=False).table.term.tolist() == ["x", "g"]


def test_sizes_that_are_put_down_to_follow_up():
    res = fit("normal ~ x + t", with_dropout())
    with pytest.raises(GofError, match="time=False"):
        res.gof.cluster_size()
    assert res.gof.cluster_size(time=False).df == 1


def test_a_variable_that_is_taken_for_a_stepped_exposure():
    data = study(54, 12)
    data["g"] = data.t // 4
    data["on"] = 1 * (data.g > data.id % 3 - 1)
    res = fit("normal ~ g + on", data)
    assert "switch 'on'" in said(res.gof(**FEW)) and "by=" in said(res.gof(**FEW))
    assert "switch" not in said(res.gof(by="arm", **FEW))


@pytest.mark.parametrize("how", ["model", "given", "array", "own"])
def test_labels_that_count_down(how):
    order = ["T-9", "T-5", "T-2", "T-1"]
    text = with_dropout()
    text["g"] = np.array(order, dtype=object)[text.t]
    declared = text.assign(g=pd.Categorical(text.g, order, ordered=True))

    def correlation(data):
        formula = "normal ~ x + g" if how == "model" else "normal ~ x"
        res = fit(formula, data, **({"time": data.g.to_numpy()} if how == "own" else {}))
        time = {"given": "g", "array": data.g}.get(how)
        return res.gof(["link", "correlation", "dropout"], time=time, **FEW)

    assert "'T-1' to 'T-9'" in said(correlation(text))
    report = correlation(declared)
    assert "from its labels" not in said(report.summary(full=True))
    assert report["dropout"].table.left.sum() == (text.groupby("id").size() < 4).sum()


def test_labels_that_the_partition_merges():
    labels = [f"site {at}" for at in range(10)]
    data = DATA.assign(g=np.array(labels)[DATA.id % 10])
    assert "order of 'g'" in said(fit("normal ~ x + g", data).gof(**FEW))
    declared = data.assign(g=pd.Categorical(data.g, labels[::-1], ordered=True))
    result = fit("normal ~ x", declared).gof.partition({"g": 2})
    assert "order of" not in said(result) and "site 9 to site 5" in result.table.region[0]


def test_the_alphabet_gives_no_trend():
    data = with_dropout()
    data["x"] += data.t
    statistics = [
        fit("normal ~ x + g", data.assign(g=np.array(list(labels))[data.t]))
        .gof.within_between()
        .statistic
        for labels in ("abcd", "cadb")
    ]
    assert statistics[0] == approx(statistics[1])


@pytest.mark.parametrize("role", ["a lagged response", "a time"])
def test_a_covariate_whose_cluster_mean_is_left_out(role):
    like = DATA.normal.shift(fill_value=0) if role == "a lagged response" else DATA.t
    data = DATA.assign(g=like + DATA.other / 10)
    data["mean"] = data.groupby("id").g.transform("mean")
    res = fit("normal ~ t + g", data, cov_struct=cov.Independence())
    with pytest.raises(GofError, match=rf"g \(taken for {role}\).*covariates="):
        res.gof.within_between()
    told = res.gof.within_between("g")
    assert told.table.within[0] == approx(fit("normal ~ t + g + mean", data).params["g"], 1e-5)
    assert "taken for" not in said(told)

    assert f"g (taken for {role})" in said(fit("normal ~ t + g + x", data).gof(**FEW))
    correlated = fit("count ~ t + g", data, cov_struct=cov.Exchangeable())
    if role == "a time":  # the search for a better model leaves it out too
        assert "taken for" in said(correlated.gof(**FEW))


@pytest.mark.parametrize("covariates", ["arm", "nothing", [], 3, [1]])
def test_covariates_that_cannot_be_tested(covariates):
    with pytest.raises(GofError, match="covariates"):
        fit("normal ~ x + arm").gof.within_between(covariates)


@pytest.mark.parametrize("truth", ["trials", "sampling"])
def test_weights_of_a_proportion(truth):
    weights = 11 + DATA.id % 7
    successes = np.minimum(DATA["count"], weights)
    # Shares to one decimal hide their trials. Shares of 1/2 pass for successes out of even weights.
    share = (successes / weights).round(1) if truth == "trials" else DATA["count"] % 3 / 2
    res = fit("share ~ x", DATA.assign(share=share), family=Binomial(), weights=2 * weights)
    override = f'GofAccessor(res, weights="{truth}")'
    assert override in said(res.gof(**FEW)) and override in said(res.gof.link())
    told = GofAccessor(res, weights=truth)
    assert "read as" not in said(told.link())
    assert ("treated as known" in said(told.link())) == (truth == "sampling")
    assert told.variance().statistic != res.gof.variance().statistic


@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize("argument", ["freq_weights", "var_weights"])
def test_survey_weights_of_a_regression(argument):
    weights = 1 + DATA.id % 3
    model = smf.glm("normal ~ x", DATA, **{argument: weights})
    res = model.fit(cov_type="cluster", cov_kwds={"groups": DATA.id})
    assert 'weights="sampling"' in said(GofAccessor(res).link())
    assert 'weights="sampling"' in inferences(GofAccessor(res)._snapshot, occasions=False)[0]
    told = GofAccessor(res, weights="sampling").link()
    assert told.statistic == approx(fit("normal ~ x", weights=weights).gof.link().statistic)


def test_rows_that_nothing_vouches_for():
    res = sm.GEE(DATA.normal.to_numpy(), sm.add_constant(DATA.x.to_numpy()), DATA.id.values).fit()
    shuffled = DATA.sample(frac=1, random_state=0)
    assert "by position" in said(res.gof.added_terms("other", data=shuffled))
    assert "by position" in said(res.gof(data=shuffled, **FEW))
    named = fit("normal ~ x", DATA.drop(columns="other"))
    matched = named.gof.added_terms("other", data=shuffled)
    assert "by position" not in said(matched)
    assert res.gof.added_terms("other", data=DATA).statistic == approx(matched.statistic)
    relabelled = DATA[["other"]].set_axis(DATA.index + 1000)
    assert "by position" in said(named.gof.added_terms("other", data=relabelled))


def test_a_time_that_pickling_hides():
    res = sm.GEE(DATA.normal, DATA[["x"]], DATA.id, time=DATA.t.to_numpy(float)).fit()
    opened = pickle.loads(pickle.dumps(res))
    assert "time=" in said(opened.gof.partition())
    assert opened.gof.partition(time=DATA.t).statistic == approx(res.gof.partition().statistic)


def test_whole_numbers_are_no_counts_under_another_family():
    data = DATA.assign(cost=np.round(3 * DATA.positive))
    gamma = sm.families.Gamma(links.Log())
    whole = fit("cost ~ x", data, family=gamma).gof.variance()
    scaled = fit("I(cost / 7) ~ x", data, family=gamma).gof.variance()
    assert whole.statistic == approx(scaled.statistic, 1e-4)


def test_the_unit_of_a_response_with_many_zeros_does_not_limit_the_flexible_mean():
    data = DATA.assign(cost=DATA["count"] * DATA.y * (DATA.other > 0))
    whole = fit("cost ~ arm + x + age", data).gof.effect("arm").table
    scaled = fit("I(cost / 7) ~ arm + x + age", data).gof.effect("arm").table
    assert list(whole.estimate) == approx(list(7 * scaled.estimate))


def test_a_variance_function_that_is_poissons_only_for_small_means():
    class Kinked:
        def __call__(self, mean):
            return mean + np.maximum(mean - 1, 0) ** 2

    family = Poisson()
    family.variance = Kinked()
    snapshot = fit("count ~ x", family=family).gof._snapshot
    deviance = snapshot.kind.law.deviance(np.array([9.0]), np.array([3.0]))[0]
    assert deviance == approx(2 * integrate.quad(lambda t: (9 - t) / Kinked()(t), 3, 9)[0])


def test_withdrawal_after_an_event_is_taken_for_person_periods_at_no_cost(monkeypatch):
    data = DATA[DATA.groupby("id").y.cumsum() == DATA.y]  # no event came before
    res = fit("y ~ arm + t", data, family=Binomial())
    with pytest.raises(GofError, match="person-period"):
        res.gof.dropout()
    table = res.gof.effect("arm").table
    monkeypatch.setattr("gof_gee.effects.missed.rows_follow_events", lambda _: False)
    pd.testing.assert_frame_equal(res.gof.effect("arm").table, table)


def test_brackets_that_the_user_wrote_name_no_level():
    res = smf.gee("y[:] ~ x", "id", DATA, family=Binomial()).fit()
    assert "first level" not in said(res.gof(**FEW))


def test_why_the_power_is_not_defined():
    trials = 20 + DATA.id % 7
    data = DATA.assign(share=np.minimum(DATA["count"], trials) / trials)
    equal = fit("share ~ 1", data, family=Binomial(), weights=trials).gof.variance()
    assert "All fitted means are equal" in said(equal) and "0 or less" not in said(equal)
    assert "0 or less" in said(fit("normal ~ x").gof.variance())
