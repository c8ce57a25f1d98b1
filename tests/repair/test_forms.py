"""A new form of a variable keeps the question that the model asks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from gof_gee import GofError, fast_fit
from gof_gee.repair.model import Model
from tests.helpers import study

WAVY = study(120, 5).assign(
    u=lambda d: d.normal + 2 * np.sin(d.t) + d.arm * d.t / 4, later=lambda d: d.t + 1
)


@pytest.mark.parametrize(
    "right",
    [
        "t + t:arm",
        "t + t:site",
        "t:site",
        "later + later:arm",
        "t * arm + t:arm:x",
        "C(id) + t + t:arm",
        "t + arm * I(t >= 3)",
        "t + site + site:I(t > 0)",
        "t + t:I(age > 45)",
        "t + site:I(t >= 3)",
        "0 + arm + I(1 - arm) + t:arm + t:I(1 - arm)",
    ],
)
def test_a_spline_or_a_factor_can_say_all_that_the_line_said(right):
    old = fast_fit(smf.gee(f"u ~ {right}", "id", WAVY))
    table = old.gof().suggestions
    table = table[table.kind.isin(["spline", "factor"])]
    assert len(table)
    for formula in table.formula:
        design = smf.ols(formula, WAVY).exog
        assert np.linalg.matrix_rank(design) == design.shape[1]
        assert sm.OLS(old.fittedvalues, design).fit().ssr == approx(0, abs=1e-12), formula


@pytest.mark.parametrize(
    ("right", "name", "values"),
    [
        ("t + t:arm", "arm", (0, 1)),
        ("t + t:site", "site", ("east", "north")),
        ("C(id) + t + t:arm", "arm", (0, 1)),
        ("t + t:age", "age", (30.0, 60.0)),
        ("C(t) + t:age", "age", (30.0, 60.0)),
    ],
)
def test_a_common_baseline_is_given_up_only_in_so_many_words(right, name, values):
    table = fast_fit(smf.gee(f"u ~ {right}", "id", WAVY)).gof().suggestions
    assert {"spline", "curvature"} <= set(table.kind)
    for row in table.itertuples():
        refit = smf.ols(row.formula, WAVY).fit()
        low, high = (refit.predict(WAVY.assign(t=0, **{name: each})) for each in values)
        says_so = row.change.endswith((f"a term for {name}", f"a main effect of {name}"))
        assert np.allclose(low, high) != says_so, row.change


def test_a_slope_by_group_starts_at_the_first_year():
    data = WAVY.assign(year=2010 + WAVY.t, post=1 * (WAVY.t > 2), u=WAVY.normal + WAVY.arm * WAVY.t)
    res = fast_fit(smf.gee("u ~ C(id) + C(year) + arm:post", "id", data))
    assert res.gof().suggestions["term"][0] == "I(year - 2010):arm"


def test_time_can_be_a_factor_and_a_number_in_one_model():
    data = WAVY.assign(u=WAVY.normal + 2 * WAVY.arm * (WAVY.t > 0))
    path = fast_fit(smf.gee("u ~ C(t) + arm + t:arm", "id", data)).gof.refine()
    assert path.formula == "u ~ C(t) + arm + C(t):arm"


def test_no_spline_is_offered_that_would_lose_a_levels_slope():
    table = smf.gee("u ~ t + t:arm:site", "id", WAVY).fit().gof().suggestions
    words = " ".join(table.change)
    assert "a cubic in t" in words and "a spline in t" not in words


def monthly(mean):
    """A year of 100 units, of which half are treated from month 6."""
    unit, t = np.divmod(np.arange(1200), 12)
    data = pd.DataFrame({"id": unit, "t": t, "arm": unit % 2, "post": 1 * (t >= 6)})
    data["treated"] = data.arm * data.post
    data["dose"] = np.array([0, 1, 2, 4])[unit % 4]
    data["drug"] = np.array(["high", "low", "placebo"])[unit % 3]
    return data.assign(y=mean(data) + np.random.default_rng(0).normal(size=1200))


@pytest.mark.parametrize("step", ["I(t >= 6)", "np.maximum(t - 6, 0)"])
@pytest.mark.parametrize("others", ["t", "t + drug + drug:I(t > 0)"])
def test_no_suggestion_takes_an_interruption_away(others, step):
    data = monthly(lambda d: 2 * np.sin(1.3 * d.t) + 2 * d.post)
    table = fast_fit(smf.gee(f"y ~ {others} + {step}", "id", data)).gof().suggestions
    assert "spline" in set(table.kind)
    assert all(step in formula for formula in table.formula)


@pytest.mark.parametrize(
    ("right", "jump", "hinge"),
    [
        ("t + arm + treated + treated:I(t - 6)", "treated", "treated:I(t - 6)"),
        ("t + post + post:I(t - 6)", "post", "post:I(t - 6)"),
        ("t * post", "post", "t:post"),
    ],
)
def test_a_change_of_slope_stays_a_line(right, jump, hinge):
    data = monthly(lambda d: 5 * np.log1p(d.t) + d[jump] * (1 + (d.t - 6) / 2))
    result = fast_fit(smf.gee(f"y ~ {right}", "id", data)).gof.refine().result
    assert "np.log1p(t)" in result.params
    assert result.params[hinge] == approx(0.5, abs=3 * result.bse[hinge])


@pytest.mark.parametrize("right", ["t * I(t >= 6)", "t * arm * I(t >= 6)"])
def test_a_segmented_model_keeps_its_full_rank(right):
    data = monthly(lambda d: 2 * np.sin(d.t / 1.7) + 2 * d.post)
    res = fast_fit(smf.gee(f"y ~ {right}", "id", data))
    table = res.gof().suggestions
    assert "spline" in set(table.kind)
    for formula in [res.gof.refine().formula, *table.formula]:
        design = smf.ols(formula, data).exog
        assert np.linalg.matrix_rank(design) == design.shape[1], formula


def test_a_slope_by_group_leaves_a_groups_own_hinge():
    data = monthly(lambda d: d.arm * d.t**2 / 10)
    table = fast_fit(smf.gee("y ~ t + t:I(1 * (t >= 6)):arm", "id", data)).gof().suggestions
    assert "shape by group" in set(table.kind)
    assert all("t >= 6" in formula for formula in table.formula)


@pytest.mark.parametrize("drug", ['C(drug, Treatment("placebo"))', "placebo_first"])
def test_indicators_keep_the_reference_level(drug):
    data = monthly(lambda d: 2 * np.sin(d.t / 2) + 0.2 * d.t * (d.drug != "placebo"))
    data["placebo_first"] = pd.Categorical(data.drug, ["placebo", "high", "low"])
    before = fast_fit(smf.gee(f"y ~ t + t:{drug}", "id", data))
    after = before.gof.refine(max_steps=1).result
    assert "cr(t" in after.model.formula
    # Every unit has every month, so a curve in time leaves the differences of slope as they are.
    for level in ("high", "low"):
        assert after.params.filter(like=level).item() == approx(
            before.params.filter(like=level).item(), abs=1e-3
        )


def test_indicators_say_nothing_of_a_dose_that_was_not_given():
    data = monthly(lambda d: 2 * np.sin(d.t / 2) + 0.2 * d.t * d.dose)
    after = fast_fit(smf.gee("y ~ t + t:C(dose)", "id", data)).gof.refine(max_steps=1).result
    by_hand = (after.predict(data.assign(dose=4)) - after.predict(data.assign(dose=0))).mean()
    assert after.gof.effect("dose", at=[0, 4]).table.estimate.iloc[0] == approx(by_hand)
    with pytest.raises(GofError, match="dose"):
        after.gof.effect("dose", at=[0, 3])


def test_a_spline_with_more_columns_than_a_group_has_times_is_not_listed():
    data = monthly(lambda d: 2 * np.sin(d.t / 1.7)).eval("late = arm * (t >= 8)")
    res = fast_fit(smf.gee("y ~ t + late * np.log1p(t) + arm * t", "id", data))
    for formula in res.gof().suggestions.formula:
        design = smf.ols(formula, data).exog
        assert np.linalg.matrix_rank(design) == design.shape[1], formula


def test_a_refit_with_a_column_too_many_is_passed_over(monkeypatch):
    res = fast_fit(smf.gee("u ~ t + arm", "id", WAVY))
    written = Model.formula
    monkeypatch.setattr(Model, "formula", lambda *given: written(*given) + " + I(2 * arm)")
    path = res.gof.refine()
    assert path.formula == "u ~ t + arm" and "Passed over" in str(path)


def test_the_labels_of_the_periods_do_not_change_the_refined_fit():
    data = monthly(lambda d: 3 * np.log1p(d.t) + d.post * (d.t - 4) / 5)
    fitted = []
    for labels in (["a", "b"], ["pre", "post"]):
        labelled = data.assign(phase=np.array(labels)[data.post])
        path = fast_fit(smf.gee("y ~ t * phase", "id", labelled)).gof.refine(max_steps=1)
        assert "log" in path.formula
        fitted.append(np.asarray(path.result.fittedvalues))
    assert fitted[0] == approx(fitted[1])


def test_an_effect_that_grows_beside_a_factor_of_time_is_compared():
    data = monthly(lambda d: d.t / 10 + d.treated * (d.t - 6) / 2)
    path = fast_fit(smf.gee("y ~ C(t) + arm + treated", "id", data)).gof.refine()
    assert path.formula == "y ~ C(t) + arm + treated + t:treated"
    treated = data[data.treated == 1]
    by_hand = path.result.predict(treated) - path.result.predict(treated.assign(treated=0))
    effect = path.result.gof.effect("treated", among="treated == 1")
    assert effect.table.estimate.iloc[0] == approx(by_hand.mean())
    # The months would fill the table.
    assert "treated: 1 against 0" in str(path)
    assert "Not compared here: some levels of t." in str(path)


def test_a_path_says_when_an_effect_needs_a_negative_time_since_treatment():
    data = monthly(lambda d: d.t / 10 + 3 * d.post * (1 - np.exp(5 - d.t)))
    data["since"] = np.maximum(data.t - 5, 0)
    path = fast_fit(smf.gee("y ~ t + post + post:since", "id", data)).gof.refine()
    note = "The effect of post is extrapolated, as it makes since negative"
    assert note in str(path)
    with pytest.warns(match="left out"):
        assert any(each.startswith(note) for each in path.effects.attrs["notes"])


@pytest.mark.parametrize("dtype", [int, float])
def test_a_new_factors_levels_are_named_as_in_the_users_own_refit(dtype):
    data = WAVY.astype({"t": dtype}).assign(u=WAVY.normal + 2 * (WAVY.t % 2))
    path = fast_fit(smf.gee("u ~ t + arm", "id", data)).gof.refine()
    assert "C(t)" in path.formula
    assert list(path.result.params.index) == smf.gee(path.formula, "id", data).exog_names
