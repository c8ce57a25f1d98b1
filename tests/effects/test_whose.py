"""`against`, `among`, `over` and `per`, against predictions that are averaged by hand."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import gof_gee
from gof_gee import GofError
from gof_gee import simulation as sim
from tests.helpers import cov, fit, study

COMPLETE = study(120, shuffle=True)
COMPLETE["years"] = np.exp(COMPLETE.other / 3)
# The old leave early.
LEAVING = COMPLETE[COMPLETE.t <= np.where(COMPLETE.age > 48, COMPLETE.id % 3, 3)]
FORMULA = "y ~ arm * C(t) + arm * age"


def rows_of(effect, analysis="as fitted"):
    return effect.table[effect.table.analysis.str.startswith(analysis)]


def by_hand(res, data, weights=None):
    """The risk difference, and its error by a numerical delta method."""

    def contrast(params):
        risks = [expit(design @ params) for design in designs]
        return np.average(risks[1] - risks[0], weights=weights)

    designs = [design_of(res, data.assign(arm=arm)) for arm in (0, 1)]
    gradient = approx_fprime(res.params.to_numpy(), contrast, centered=True).ravel()
    return contrast(res.params.to_numpy()), np.sqrt(gradient @ res.cov_params() @ gradient)


def design_of(res, data):
    """`FORMULA`'s columns, in the fit's order."""
    columns = {"Intercept": 1.0, "arm": data.arm, "age": data.age, "arm:age": data.arm * data.age}
    for visit in (1, 2, 3):
        columns[f"C(t)[T.{visit}]"] = 1.0 * (data.t == visit)
        columns[f"arm:C(t)[T.{visit}]"] = data.arm * (data.t == visit)
    return pd.DataFrame(columns)[res.params.index].to_numpy()


@pytest.fixture(scope="module")
def res():
    return fit(LEAVING, FORMULA, cov_struct=cov.Exchangeable())


def last(res, **question):
    found = rows_of(res.gof.effect("arm", errors="robust", **question)).iloc[-1]
    return found.estimate, found.se


def test_among_averages_over_the_chosen_rows(res):
    chosen = (LEAVING.t > 0) & (LEAVING.age < 60)
    expected = approx(by_hand(res, LEAVING[chosen]), 1e-5)
    assert last(res, among="t > 0 and age < 60") == expected
    assert last(res, among=chosen.sort_index()) == expected
    assert last(res, among=chosen.to_numpy()) == expected


def test_over_clusters_counts_each_once(res):
    sizes = LEAVING.groupby("id").id.transform("size")
    assert last(res, over="clusters") == approx(by_hand(res, LEAVING, 1 / sizes), 1e-5)


def test_over_clusters_counts_those_who_left_at_every_visit(res):
    everyone = by_hand(res, COMPLETE[COMPLETE.t == 3])
    stayers = by_hand(res, LEAVING[LEAVING.t == 3])
    assert last(res, by="t", over="clusters") == approx(everyone, 1e-5)
    assert last(res, by="t") == approx(stayers, 1e-5)
    assert everyone[0] != approx(stayers[0], 0.01)


def test_every_analysis_answers_the_same_question(res):
    effect = res.gof.effect("arm", by="t", against=0, over="clusters", among="age > 30")

    def change(refit, data):
        first, final = (by_hand(refit, data.query("age > 30 and t == @t"))[0] for t in (0, 3))
        return final - first

    assert rows_of(effect).estimate.iloc[-1] == approx(change(res, COMPLETE))
    independent = rows_of(effect, "independence").estimate.iloc[-1]
    assert independent == approx(change(fit(LEAVING, FORMULA), COMPLETE), 1e-5)
    assert list(rows_of(effect, "flexible").by) == [1, 2, 3]
    assert "less that at t = 0" in " ".join(str(effect).split())


def test_a_fit_weighted_for_dropout_stands_for_everyone():
    res = gof_gee.WeightedGEE.from_formula("normal ~ arm * age", "id", LEAVING, time="t").fit()
    gain = res.params["arm"] + res.params["arm:age"] * LEAVING.age
    expected = np.average(gain, weights=res.model.weights)
    assert rows_of(res.gof.effect("arm")).estimate.item() == approx(expected)
    assert expected != approx(gain.mean(), 1e-4)


def test_per_gives_rates():
    res = fit(COMPLETE, "count ~ arm * x", exposure=COMPLETE.years)
    b = res.params
    untreated = np.exp(b["Intercept"] + b["x"] * COMPLETE.x)
    gain = untreated * np.expm1(b["arm"] + b["arm:x"] * COMPLETE.x)
    assert last(res, scale="difference", per=1000)[0] == approx(1000 * gain.mean())
    assert last(res, scale="difference")[0] == approx((gain * COMPLETE.years).mean())
    assert "per 1,000 units of years" in res.gof.effect("arm", scale="difference", per=1000)._title


def test_the_flexible_mean_gives_the_chosen_rows_their_own_effect():
    data = COMPLETE.assign(normal=COMPLETE.normal + 3 * COMPLETE.arm * (COMPLETE.t == 3))
    effect = fit(data, "normal ~ arm + t").gof.effect("arm", among="t == 3")
    raw = np.diff(data[data.t == 3].groupby("arm").normal.mean()).item()
    assert rows_of(effect, "flexible").estimate.item() == approx(raw)
    assert effect.verdict == "moves"


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"among": "t > 9"}, "none of the"),
        ({"among": "tt > 0"}, "cannot be worked out"),
        ({"among": "t"}, "has values such as"),
        ({"against": 0}, "there is no by="),
        ({"by": "t", "against": 7}, "is no group of t"),
        ({"by": "t", "against": 0, "among": "t > 0"}, "leaves no row"),
        ({"per": 1000}, "no offset or exposure"),
        ({"over": "people"}, "clusters"),
    ],
)
def test_a_bad_question(res, question, message):
    with pytest.raises(GofError, match=message):
        res.gof.effect("arm", **question)


def test_a_covariate_that_is_unknown_at_the_missed_visits():
    with pytest.raises(GofError, match="'x' changes within clusters"):
        fit(LEAVING, "y ~ arm * t + x").gof.effect("arm", by="t", over="clusters")


# ---- Notes that give a better call


def suggested(text):
    return re.findall(r"res\.gof\.effect\(.*\)", text)


def test_a_product_leads_to_against(res):
    with pytest.raises(GofError) as refusal:
        res.gof.effect("arm:C(t)[T.3]")
    assert suggested(str(refusal.value)) == ['res.gof.effect("arm", by="t", against=0)']


def test_an_effect_that_differs_by_visit_leads_to_calls_that_run(res):
    calls = suggested("\n".join(res.gof.effect("arm", alpha=0.1).notes))
    assert calls == [
        'res.gof.effect("arm", alpha=0.1, by="t", over="clusters")',
        'res.gof.effect("arm", alpha=0.1, by="t", over="clusters", against=0)',
    ]
    assert [len(rows_of(eval(call, {"res": res}))) for call in calls] == [4, 3]


def test_leavers_who_differ_lead_to_over_clusters():
    data = LEAVING.assign(normal=LEAVING.normal + LEAVING.arm * LEAVING.age / 10)
    notes = fit(data, "normal ~ arm * age + t").gof.effect("arm", by="t").notes
    assert suggested(notes[0]) == ['res.gof.effect("arm", by="t", over="clusters")']


def test_the_treated_in_a_corner_lead_to_among():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(900), "z": rng.normal(size=900)})
    data["a"] = rng.binomial(1, expit(-4 - 3 * data.z))
    data["y"] = sim.continuous(data.a + data.z, data.id, rng=rng)
    notes = smf.gee("y ~ a + z", "id", data).fit().gof.effect("a").notes
    assert suggested(notes[0]) == ['res.gof.effect("a", among="a == 1")']


def test_a_plain_study_gets_no_such_note():
    assert not suggested("\n".join(fit(COMPLETE).gof.effect("arm").notes))


def test_labels_without_an_order_get_a_call_for_each():
    data = COMPLETE[COMPLETE.t < 2].assign(period=lambda rows: np.where(rows.t, "post", "pre"))
    gof = fit(data, "normal ~ arm * period").gof
    with pytest.raises(GofError) as refusal:
        gof.effect("arm:period")
    assert [call[-7:] for call in suggested(str(refusal.value))] == ['"post")', '="pre")']
    assert suggested("\n".join(gof.effect("arm").notes)) == ['res.gof.effect("arm", by="period")']


@pytest.mark.parametrize(
    ("formula", "question", "by"),
    [
        ("normal ~ arm * C(t)", {"among": "age > 40"}, 'by="t"'),
        ("normal ~ arm * C(t)", {"by": "site"}, 'by=["site", "t"]'),
        ("normal ~ arm * post", {}, 'by="post"'),
        ("normal ~ arm * C(t)", {"among": "t > 0"}, None),
        ("normal ~ arm * C(t)", {"by": "post"}, None),
    ],
)
def test_the_note_on_visits_comes_while_they_are_averaged(formula, question, by):
    res = fit(COMPLETE.assign(post=1 * (COMPLETE.t > 0)), formula)
    calls = suggested("\n".join(res.gof.effect("arm", **question).notes))
    assert (by in calls[0]) if by else not calls


def test_rates_over_the_exposure_do_not_depend_on_the_rows():
    data = COMPLETE.assign(old=1 * (COMPLETE.age > 60), years=COMPLETE.years * (5 - COMPLETE.t))
    data["count"] *= 1 + 3 * data.old
    table = data.groupby([data.id % 30, "arm", "old"])[["count", "years"]].sum().reset_index()
    question = {"scale": "difference", "per": 100}
    found = []
    for rows in (data, table):
        res = fit(rows, "count ~ arm + old", exposure=rows.years)
        found.append(last(res, over="exposure", **question)[0])
    rates = np.exp(res.params.Intercept + res.params.old * data.old) * np.expm1(res.params.arm)
    assert found == approx([100 * np.average(rates, weights=data.years)] * 2)
    assert 'over="exposure"' in " ".join(res.gof.means("arm").notes)


def test_a_model_without_the_product_cannot_tell_a_difference_in_differences():
    effect = fit(COMPLETE, "normal ~ arm + t").gof.effect("arm", by="t", against=0)
    text = " ".join(str(effect).split())
    assert "no term of the model lets it differ by t" in text and "fixed by the model" in text


def test_the_average_cluster_has_an_analysis_that_weights_them_equally():
    data = study(60, 8).query("id % 4 < 2 or t < 2")
    effect = fit(data, "normal ~ arm").gof.effect("arm", over="clusters")
    of_clusters = data.groupby(["arm", "id"]).normal.mean().groupby("arm").mean()
    assert rows_of(effect, "clusters").estimate.item() == approx(np.diff(of_clusters).item())
    assert "large clusters count for more" in effect.notes[0]


# ---- The other analyses, and rows that the data do not have


def test_against_may_be_any_group(res):
    by_visit = rows_of(res.gof.effect("arm", by="t")).estimate.to_numpy()
    found = rows_of(res.gof.effect("arm", by="t", against=2))
    assert list(found.by) == [0, 1, 3]
    assert found.estimate.to_numpy() == approx(by_visit[[0, 1, 3]] - by_visit[2])


def test_age_rises_at_the_missed_visits_too():
    def aged(data):
        return data.assign(age=data.age + 5 * data.t)

    res = fit(aged(LEAVING), FORMULA)
    expected = by_hand(res, aged(COMPLETE).query("t == 3"))
    assert last(res, by="t", over="clusters") == approx(expected, 1e-5)


def test_a_query_is_asked_of_those_who_missed_all_its_visits(res):
    expected = by_hand(res, COMPLETE.query("t == 3 and age > 30"))
    assert last(res, by="t", over="clusters", among="t == 3 and age > 30") == approx(expected, 1e-5)


def test_a_cluster_that_is_left_out_leaves_the_average_too():
    effect = fit(LEAVING, FORMULA).gof.effect("arm", among="t > 0")
    without = rows_of(effect, "without").iloc[0]
    rest = LEAVING[LEAVING.id != int(without.analysis.split()[-1])]
    assert without.estimate == approx(by_hand(fit(rest, FORMULA), rest[rest.t > 0])[0], 1e-5)


def test_the_analysis_weighted_for_dropout_stands_for_everyone():
    data = study(600)
    gain = data.age / 10
    data["normal"] += data.arm * gain
    leaving = {"intercept": 1 - (data.age - 45) / 20, "slope": 0, "rng": 0}
    seen = data[sim.dropout(data.normal, data.id, **leaving)]
    effect = fit(seen, "normal ~ arm * age + t").gof.effect("arm")
    shift = rows_of(effect, "weighted").estimate.item() - rows_of(effect).estimate.item()
    expected = gain.mean() - gain[seen.index].mean()
    assert abs(shift - expected) < expected / 2


def test_a_period_in_which_nobody_is_treated_has_no_flexible_estimate():
    data = COMPLETE.assign(treated=1 * (COMPLETE.t > COMPLETE.id % 4))
    effect = fit(data, "normal ~ treated + C(t)").gof.effect("treated", by="t")
    assert rows_of(effect, "flexible").estimate.isna().tolist() == [True, False, False, False]
    assert effect.verdict != "stands"


def test_rows_chosen_by_the_response_enter_no_model():
    gof = fit(COMPLETE, "normal ~ arm + t").gof
    chosen = gof.effect("arm", among="normal > 0")
    everyone = rows_of(gof.effect("arm"), "flexible").iloc[0]
    assert abs(rows_of(chosen, "flexible").estimate.item() - everyone.estimate) < everyone.se / 2
    assert any("no term in normal" in note for note in chosen.notes)


def test_the_last_visit_by_among_leads_to_everyone():
    data = LEAVING.assign(normal=LEAVING.normal + LEAVING.arm * LEAVING.age / 10)
    notes = fit(data, "normal ~ arm * age + t").gof.effect("arm", among="t == 3").notes
    assert suggested(notes[0]) == ['res.gof.effect("arm", among="t == 3", by="t", over="clusters")']


def test_the_flexible_mean_frees_arms_that_the_model_holds_equal():
    data = COMPLETE.assign(post=1 * (COMPLETE.t > 0))
    effect = fit(data, "normal ~ C(t) + arm:post").gof.effect("arm", by="t")
    raw = data.groupby(["t", "arm"]).normal.mean().unstack().diff(axis=1)[1]
    assert rows_of(effect).estimate.iloc[0] == 0
    assert rows_of(effect, "flexible").estimate.to_numpy() == approx(raw)


def test_a_cell_in_which_all_are_treated_borrows_its_controls():
    data = COMPLETE.assign(post=1 * (COMPLETE.t > 1))
    data["law"] = data.arm * data.post
    effect = fit(data, "normal ~ law + arm + post").gof.effect("law", among="law == 1")
    assert rows_of(effect, "flexible").estimate.item() == approx(rows_of(effect).estimate.item())
