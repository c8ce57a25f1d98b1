import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from benchmarks import planted
from gof_gee import GofAccessor, WeightedGEE, fast_fit
from gof_gee.variables import shapes
from gof_gee.variables.levels import Variable
from tests.helpers import NEWER, cov, fit, fit_ordinal, study

DATA = study(120, 5)
DATA["dose"] = np.exp(DATA.other)
DATA["bent"] = DATA.normal + (DATA.site == "east") * (DATA.t - 2) ** 2 / 2 + DATA.other / 2
DATA["stage"] = np.digitize(DATA.bent, [0, 1, 2])
SEEN = DATA[(DATA.t < 3) | (DATA.id % 4 > 0)]


def columns(res):
    design = res.model.exog / np.linalg.norm(res.model.exog, axis=0)
    return np.linalg.matrix_rank(design, 1e-9), design.shape[1]


def ordinal(formula):
    return fast_fit(smf.ordinal_gee(formula, "id", DATA))


def weighted(formula):
    return WeightedGEE.from_formula(formula, "id", SEEN, time="t").fit()


def plain(formula):
    return fast_fit(smf.gee(formula, "id", DATA, cov_struct=cov.Exchangeable()))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("engine", ["patsy", "formulaic"][: 1 + NEWER])
@pytest.mark.parametrize(
    ("fitter", "formula"),
    [
        (plain, "bent ~ t + site + dose"),
        (plain, "bent ~ t * site + np.log(dose)"),
        (plain, "bent ~ 0 + site + t:arm + cr(dose, df=3, constraints='center')"),
        (weighted, "bent ~ C(t) + site + dose"),
        (ordinal, "stage ~ 0 + t + C(site) + dose"),
    ],
)
def test_each_formula_refits_at_full_rank(fitter, formula, engine, monkeypatch):
    if NEWER:
        monkeypatch.setattr("statsmodels.formula.options.formula_engine", engine)
    table = fitter(formula).gof().suggestions
    assert table.significant[0]
    table = table[table.link.isna() & (table.kind != "unequal slopes")]
    assert table.formula.is_unique
    for row in table.iloc[[0, 1, 3, 6, -2, -1]].itertuples():
        whole, appended = fitter(row.formula), fitter(f"{formula} + {row.term}")
        assert columns(whole)[0] == columns(whole)[1] == columns(appended)[0]
        assert np.asarray(whole.fittedvalues) == approx(np.asarray(appended.fittedvalues), abs=0.01)


@pytest.mark.filterwarnings("ignore:Perfect separation")  # of the true means, by the true model
@pytest.mark.parametrize("fault", ["log", "cubic", "shape by group", "link"])
def test_a_planted_fault_is_named_and_measured(fault):
    data = planted.generate("normal", fault, 0.6, 600, np.random.default_rng(0))
    scenario = planted.scenario("normal", fault, 0.6)
    snapshot = scenario._fit(data)
    report = GofAccessor(snapshot)()
    first, truth = report.suggestions.iloc[0], planted.lasting_misfit(snapshot, planted.FORMULA)
    assert (
        first.kind == fault
        and planted.lasting_misfit(snapshot, first.formula, first.link) < truth / 5
    )
    assert report.misfit["estimate"] == approx(truth, 0.25)


def test_a_new_shape_replaces_the_old_and_a_product_brings_its_parts():
    data = DATA.assign(normal=DATA.normal + DATA.other)
    formula = fit(data, "normal ~ x + dose + I(dose**2)").gof().suggestions.formula[0]
    assert formula == "normal ~ x + np.log(dose)"
    data["normal"] = DATA.normal + DATA.x * DATA.other
    formula = fit(data, "normal ~ x + other:arm").gof().suggestions.formula[0]
    assert {"other", "x:other"} <= set(formula.split())


@pytest.mark.parametrize("df", [3, 6])
def test_the_spline_is_patsys(df):
    from patsy import cr

    dose = Variable.of("dose", DATA.dose)
    own = shapes.spline(dose, df).columns()
    both = np.column_stack([np.ones(len(own)), own, cr(DATA.dose, df, constraints="center")])
    assert np.linalg.matrix_rank(both, 1e-8) == df + 1


def test_a_fit_from_arrays_is_told_in_words():
    res = sm.GEE(DATA.normal + DATA.other, sm.add_constant(DATA[["x", "dose"]]), DATA.id).fit()
    first = res.gof().suggestions.iloc[0]
    assert (first.change, first.formula) == ("the log of dose", None)
    assert "The log of dose" in str(res.gof()) and "np.log(dose)" in res.gof.refine().formula


def test_the_advice_for_unequal_slopes_is_a_call():
    grade = np.digitize(DATA.normal * (1 + 3 * DATA.arm), [-1, 0, 1])
    report = fit_ordinal(DATA.assign(grade=grade), "grade ~ 0 + arm + x").gof()
    assert "gof_gee.OrdinalGEE.from_formula(" in str(report) and "unequal=" in str(report)


def test_the_search_waits_until_it_is_needed_and_a_pickle_keeps_it(monkeypatch, interaction):
    with monkeypatch.context() as patch:
        patch.setattr("gof_gee.repair.search.candidates", None)
        report = interaction.gof()
        assert "not rejected" in str(report) and report.misfit["estimate"] < 0.05
    loaded = pickle.loads(pickle.dumps(report))
    assert loaded.suggestions.equals(report.suggestions) and loaded.misfit.equals(report.misfit)
    assert len(loaded.suggestions) and not loaded.suggestions.significant.any()


def test_the_misfit_depends_on_neither_units_nor_row_order():
    other = DATA.assign(bent=DATA.bent * 40, dose=DATA.dose * 9).sample(frac=1, random_state=0)
    one, two = (fit(each, "bent ~ t + site + dose").gof() for each in (DATA, other))
    assert list(one.misfit) == approx(list(two.misfit), 1e-4) and one.misfit.is_unique
    assert one.suggestions.change[0] == two.suggestions.change[0]


@pytest.mark.parametrize(("fault", "size"), [("log", 0.7), ("shape by group", 0.75)])
def test_one_scoring_step_does_not_mislead_in_a_large_fit(fault, size):
    made = planted.scenario("binary", fault, size, n=11_000)
    big = made._fit(made.generate(np.random.default_rng(0)))
    report = GofAccessor(big)()
    truth = {"log": "the log of dose", "shape by group": "a square in t, differing by arm"}
    assert report.suggestions.change[0] == truth[fault]
    assert report.misfit.estimate == approx(planted.lasting_misfit(big, planted.FORMULA), rel=0.25)


def test_no_suggestion_spends_more_coefficients_than_the_clusters_can_estimate():
    data = study(20, 12)
    wiggle = np.random.default_rng(0).normal(size=(2, 12))[data.arm, data.t]
    res = fit(data.assign(normal=data.normal + 2 * wiggle), "normal ~ arm + t")
    formulas = res.gof().suggestions.formula
    assert max(len(fit(data, each).params) for each in formulas) in range(5, 3 + 20 // 3 + 1)


def test_a_clear_curve_is_not_drowned_by_noise_between_clusters():
    data = study(70, 10)
    own = np.random.default_rng(0).normal(size=70)[data.id]
    data["normal"] = 5 * own + data.normal + 0.1 * (data.t - 4.5) ** 2
    res = fit(data, "normal ~ t + site + arm + age", cov_struct=cov.Exchangeable())
    truth = 0.1 * ((data.t - 4.5) ** 2).std() / np.sqrt(res.scale)
    size = res.gof().misfit
    assert 0 < size.lower < truth < size.upper and size.estimate > 0.8 * truth


def test_a_curve_by_group_leaves_the_curves_other_products_alone():
    data = DATA.assign(u=DATA.normal + DATA.arm * DATA.x**2)
    formula = "u ~ arm + x + I(x ** 2) + other + x:other"
    first = smf.gee(formula, "id", data).fit().gof().suggestions.iloc[0]
    assert first["change"] == "the curve in x, differing by arm"
    assert first["term"] == "x:arm + I(x ** 2):arm" and first["df"] == 2
