import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit

from benchmarks import planted
from gof_gee import GofAccessor, WeightedGEE
from gof_gee import simulation as sim
from gof_gee.engine.analysis import Analysis
from gof_gee.readers import read_fit
from gof_gee.remedy import cuts, parts
from gof_gee.remedy.candidates import Candidates
from gof_gee.remedy.ranking import rank
from gof_gee.remedy.rating import Rater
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
    return smf.ordinal_gee(formula, "id", DATA).fit()


def weighted(formula):
    return WeightedGEE.from_formula(formula, "id", SEEN, time="t").fit()


def plain(formula):
    return smf.gee(formula, "id", DATA, cov_struct=cov.Exchangeable()).fit()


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
    assert table.significant[0] and table.formula.is_unique
    for row in table[table.link.isna()].iloc[[0, 1, 3, 6, -2, -1]].itertuples():
        whole, appended = fitter(row.formula), fitter(f"{formula} + {row.term}")
        assert columns(whole)[0] == columns(whole)[1] == columns(appended)[0]
        assert np.asarray(whole.fittedvalues) == approx(np.asarray(appended.fittedvalues), abs=0.01)


@pytest.mark.filterwarnings("ignore:Perfect separation")  # of the true means, by the true model
@pytest.mark.parametrize("fault", ["log", "cubic", "step", "shape by group", "link"])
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

    own = parts.spline(Variable.of("dose", DATA.dose), df).parts[0].build()
    both = np.column_stack([np.ones(len(own)), own, cr(DATA.dose, df, constraints="center")])
    assert np.linalg.matrix_rank(both, 1e-8) == df + 1


def test_the_offsets_coefficient():
    counts = sim.counts(np.exp(1 + DATA.x / 3) * DATA.dose**0.4, DATA.id, rng=0)
    res = fit(DATA.assign(count=counts), "count ~ x", exposure=DATA.dose.to_numpy())
    assert res.gof().suggestions.formula[0] in ("count ~ x + other", "count ~ x + np.log(dose)")
    assert res.gof.refine().result.params.iloc[-1] == approx(-0.6, abs=0.1)


def test_a_fit_from_arrays_is_told_in_words():
    res = sm.GEE(DATA.normal + DATA.other, sm.add_constant(DATA[["x", "dose"]]), DATA.id).fit()
    first = res.gof().suggestions.iloc[0]
    assert (first.change, first.formula) == ("the log of dose", None)
    assert "The log of dose" in str(res.gof()) and "np.log(dose)" in res.gof.refine().formula


def test_unequal_slopes_get_advice_that_statsmodels_can_follow():
    grade = np.digitize(DATA.normal * (1 + 3 * DATA.arm), [-1, 0, 1])
    report = fit_ordinal(DATA.assign(grade=grade), "grade ~ 0 + arm + x").gof()
    assert "The slope of arm differs by threshold" in str(report) and "smf.gee" in str(report)


def test_the_search_waits_until_it_is_needed_and_a_pickle_keeps_it(monkeypatch, interaction):
    with monkeypatch.context() as patch:
        patch.setattr("gof_gee.remedy.rating.Rater.rate", None)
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


@pytest.mark.parametrize(("threshold", "rounded"), [(50, False), (47.3, False), (49, True)])
def test_a_clear_step_is_placed_where_it_is(threshold, rounded):
    age = np.random.default_rng(0).uniform(20, 70, len(DATA))
    age = age.round() if rounded else age
    data = DATA.assign(z=age, normal=DATA.normal + 4 * (age > threshold))
    first = fit(data, "normal ~ x + z").gof().suggestions.iloc[0]
    assert first.kind == "step"
    assert np.array_equal(age > float(first.change.split()[-1]), age > threshold)


def test_no_suggestion_spends_more_coefficients_than_the_clusters_can_estimate():
    data = study(20, 12)
    wiggle = np.random.default_rng(0).normal(size=(2, 12))[data.arm, data.t]
    res = fit(data.assign(normal=data.normal + 2 * wiggle), "normal ~ arm + t")
    formulas = res.gof().suggestions.formula
    assert max(len(fit(data, each).params) for each in formulas) in range(12, 20)


def test_a_clear_curve_is_not_drowned_by_noise_between_clusters():
    data = study(70, 10)
    own = np.random.default_rng(0).normal(size=70)[data.id]
    data["normal"] = 5 * own + data.normal + 0.1 * (data.t - 4.5) ** 2
    res = fit(data, "normal ~ t + site + arm + age", cov_struct=cov.Exchangeable())
    truth = 0.1 * ((data.t - 4.5) ** 2).std() / np.sqrt(res.scale)
    size = res.gof().misfit
    assert 0 < size.lower < truth < size.upper and size.estimate > 0.8 * truth


@pytest.mark.filterwarnings("ignore:Perfect separation")  # of the true means, by the true model
def test_a_ramp_across_an_uncertain_cut_is_nearer_the_truth_than_a_sharp_step(monkeypatch):
    made, left = planted.scenario("normal", "step, not round", 0.45), {"ramp": [], "sharp": []}
    for seed in range(30):
        snapshot = made._fit(made.generate(np.random.default_rng(seed)))
        x = snapshot.variables.covariates[0].variable
        truth = planted.lasting_misfit(snapshot, planted.FORMULA)
        residual = Analysis(snapshot, 99, 0).projection.residuals.solved
        for name, found in left.items():
            with monkeypatch.context() as patch:
                if name == "sharp":
                    patch.setattr(cuts, "_ramp", lambda *_: None)
                jump = parts.step(x, *cuts.likeliest_step(snapshot, x, residual)).parts[1]
            found.append(
                planted.lasting_misfit(snapshot, f"{planted.FORMULA} + {jump.code}") / truth
            )
    assert np.mean(np.less(left["ramp"], 0.2)) > np.mean(np.less(left["sharp"], 0.2))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"][: 1 + NEWER])
def test_a_ramp_refits_and_keeps_the_average_effect(engine, monkeypatch):
    if NEWER:
        monkeypatch.setattr("statsmodels.formula.options.formula_engine", engine)
    monkeypatch.setattr(cuts, "_ramp", lambda *_: (-0.35, -0.3))
    data = study(400, 5)
    data["z"] = np.random.default_rng(0).uniform(-2, 2, len(data))
    res = fit(data.assign(normal=data.normal + 2 * (data.z > -0.33)), "normal ~ x + z")
    path = res.gof.refine(max_steps=1)
    assert path.steps.change[1] == "a step in z between -0.35 and -0.3"
    assert path.formula == "normal ~ x + z + np.interp(z, [-0.35, -0.3], [0, 1])"
    assert path.result.params.iloc[-1] == approx(2, abs=0.3)
    # A rise of 2 over a range of 4, however few rows lie on the ramp.
    assert path.effects.after["z"] == approx(0.5, abs=0.1)


def test_a_cubic_is_scored_as_fully_as_the_spline_that_rivals_it():
    data = study(300, 5)
    z = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(z=z, event=sim.binary(expit((z**3 - 2 * z) / 3), data.id, rng=1))
    res = smf.gee("event ~ z + x + arm + site", "id", data, family=sm.families.Binomial()).fit()
    larger = smf.glm("event ~ z + I(z**2) + I(z**3) + x + arm + site", data, family=res.family)
    fall = res.family.deviance(data.event, res.fittedvalues) - larger.fit().deviance
    ranked = rank(Rater(Analysis(read_fit(res), 99, 0)))
    cubic = next(each for each in ranked if each.change.words == "a cubic in z")
    assert cubic.gain == approx(fall, rel=0.25) and cubic.added_gain < 0.7 * fall


def test_the_misfit_of_a_log_does_not_take_in_the_trend_beside_it():
    data = study(1500, 6)
    mean = 0.1 * data.t + 0.4 * np.log1p(data.t)
    data["normal"] = sim.continuous(mean.to_numpy(), data.id, correlation=0.4, rng=0)
    res = fit(data, "normal ~ t", cov_struct=cov.Exchangeable())
    rater = Rater(Analysis(read_fit(res), 99, 0))
    log = next(each for each in rank(rater) if each.change.words == "the log of 1 + t")
    both = fit(data, "normal ~ t + np.log1p(t)", cov_struct=cov.Exchangeable())
    assert rater.measured(log).moved == approx(both.fittedvalues - res.fittedvalues, abs=1e-6)


def test_powers_of_a_skewed_variable_cost_more():
    known = Candidates(read_fit(fit(DATA, "normal ~ x + dose"))).covariates
    charges = {each.code: parts.polynomial(each, 2).searched for each in known}
    assert charges["dose"] > parts.logarithm(known[1].variable, np.log).searched > charges["x"] == 0


def test_an_accepted_model_allows_for_a_misfit_at_extreme_risks(monkeypatch):
    """The tests see little of a few rows whose fitted risk is all but 1, and the misfit much."""
    ids, covered = np.repeat(np.arange(150), 3), []
    made = sim.Scenario(dict, "y ~ dose", family=sm.families.Binomial())
    for seed in range(40):
        rng = np.random.default_rng(seed)
        dose = rng.lognormal(0, 0.7, 150)[ids]
        data = {"id": ids, "dose": dose, "mean": expit(3 * np.log(dose))}
        snapshot = made._fit(data | {"y": sim.binary(data["mean"], ids, correlation=0.4, rng=rng)})
        one, other = (GofAccessor(snapshot)(n_resamples=199) for _ in range(2))
        if one.pvalue > 0.05:
            truth = planted.lasting_misfit(snapshot, "y ~ dose")
            with monkeypatch.context() as patch:
                patch.setattr("gof_gee.remedy.misfit.has_extreme_means", lambda fit: False)
                narrow = other.misfit["upper"]
            covered.append((truth < one.misfit["upper"], truth < narrow))
    searched, unsearched = np.mean(covered, axis=0)
    assert len(covered) >= 10 and searched > unsearched
