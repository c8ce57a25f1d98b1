"""Advice runs when pasted and keeps its promise, and the plain causes are named."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gof_gee
from benchmarks import advice
from gof_gee import GofError, GofTest, GofWarning, fast_fit
from gof_gee import simulation as sim
from gof_gee.models.refit import Refit
from tests.helpers import Binomial, cov, fit, study

pytestmark = pytest.mark.filterwarnings("ignore::gof_gee.GofWarning")
DATA = study(120)


def words(thing):
    return " ".join(str(thing).split())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_advice_on_public_models_is_pasted_and_kept():
    names = ["milk", "epil", "chickweight", "orthodont", "sitka89", "fatalities"]
    table = pd.DataFrame([row for name in names for row in advice.rows(name)])
    assert table.kept.all() and {"correlation", "variance", "Try"} <= set(table.advice)


def test_advice_sorts_the_rows_that_it_needs_sorted():
    data = study(150, 6).assign(e=np.random.default_rng(0).normal(size=900))
    data["serial"] = data.x + data.groupby("id").e.cumsum()
    data = data.sample(frac=1, random_state=0)
    res = fit(data, "serial ~ x + t")
    code = res.gof.correlation().code
    assert "Autoregressive" in code and advice.pasted(code, data).bse["x"] < 0.8 * res.bse["x"]


def test_matched_sets_are_sent_to_conditional_logistic_regression():
    case = DATA.groupby("id").normal.transform("max") == DATA.normal
    report = fit(DATA.assign(y=1 * case), "y ~ x").gof()
    assert "conditional logistic" in words(report).lower() and "Exchangeable" not in words(report)


def test_nobody_drops_out_of_person_period_data():
    at_risk = DATA[DATA.groupby("id").y.cumsum() - DATA.y == 0]
    assert "may bias" not in words(fit(at_risk, "y ~ arm + t").gof())


def test_plain_causes():
    assert "intercept" in words(sm.GEE(DATA.normal + 5, DATA[["x", "t"]], DATA.id).fit().gof())
    assert "False" in words(fit(DATA.assign(y=DATA.y == 1), "y ~ x").gof())
    naive = smf.gee("z ~ arm", "id", DATA.assign(z=DATA.age)).fit(cov_type="naive")
    assert "model-based" in words(naive.gof()).lower()


@pytest.mark.filterwarnings("ignore")
def test_an_ordinal_formula_with_an_intercept():
    res = smf.ordinal_gee("grade ~ site + x", "id", DATA, cov_struct=cov.Independence()).fit()
    try:  # whether statsmodels' fit ends in NaN depends on rounding
        said = words(res.gof())
    except GofError as error:
        said = str(error)
    assert "intercept" in said


def test_a_cluster_that_holds_much_of_the_data_is_named():
    merged = DATA.assign(id=DATA.id.where(DATA.id < 60, 999))
    assert "999" in words(fit(merged, "normal ~ arm + x").gof())


def test_too_few_flips_give_no_acquittal(main_effects):
    assert "is not rejected" not in words(main_effects.gof(n_resamples=9))
    path = main_effects.gof.refine(n_resamples=9)
    assert path.stopped == "cannot test" and not path.accepted


def test_the_best_structure_does_not_depend_on_other_means():
    fits = {
        f"{right} {kind.__name__}": fast_fit(
            smf.gee(f"y ~ {right}", "id", DATA, family=Binomial(), cov_struct=kind())
        )
        for right in ("arm", "x")
        for kind in (cov.Independence, cov.Exchangeable)
    }
    pair = {name: each for name, each in fits.items() if name.startswith("x")}
    assert gof_gee.compare(fits).best.idxmax() == gof_gee.compare(pair).best.idxmax()


@pytest.mark.parametrize("taken", ["effect", "means", "table", "offset"])
def test_a_users_test_may_keep_a_name_that_is_now_built_in(taken, monkeypatch, main_effects):
    class Own(GofTest):
        name, null = taken, "No drift."

        def directions(self, fit):
            return self.added_columns(fit.linear_predictor[:, None] ** 2)

    monkeypatch.setattr(gof_gee.GofAccessor, taken, getattr(gof_gee.GofAccessor, taken))
    monkeypatch.setitem(gof_gee.checks.registry.TESTS, taken, Own)
    with pytest.warns(GofWarning, match="hides the built-in"):
        gof_gee.register_test(Own)
    assert getattr(main_effects.gof, taken)().df == 1


@pytest.mark.parametrize(("intercept", "slope", "capped"), [(2, 0.6, False), (0.5, 1.5, True)])
def test_dropout_advice_caps_the_weights_only_if_they_are_extreme(intercept, slope, capped):
    data = study(600)
    data = data[sim.dropout(data.normal, data.id, intercept=intercept, slope=slope, rng=0)]
    code = fit(data, "normal ~ arm + t").gof.dropout().advice
    uncapped = gof_gee.WeightedGEE.from_formula("normal ~ arm + t", "id", data, time="t").fit()
    assert (uncapped.weights.max() > 20) == capped == ("max_weight" in code)


def test_advice_on_cluster_sizes_weights_each_cluster_equally():
    data = study(200, 8)
    data = data[data.t < 2 + 6 * (data.groupby("id").normal.transform("mean") > 0)]
    res = fit(data, "normal ~ x")
    weights = 1 / data.groupby("id").x.transform("size")
    refitted = Refit("Independence", clusters_count_equally=True).carried_out(res.gof._snapshot)
    expected = smf.wls("normal ~ x", data, weights=weights).fit().fittedvalues
    np.testing.assert_allclose(refitted.mean, expected, atol=1e-8)
