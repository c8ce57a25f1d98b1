"""Terms and variables, however the formula was written."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import bs
from pytest import approx

from gof_gee import GofError
from tests.helpers import assert_same_report, fit, fit_ordinal, needs_015, study

DATA = study(80)
DATA["curved"] = DATA.normal + DATA.x**2


@pytest.mark.parametrize("name", ["CO_{2} ppm", "a`b", "x + 1", 'say "x"', "a\\b", "\u210c", "in"])
def test_a_name_is_never_code(name):
    data, quoted = DATA.assign(**{name: DATA.x}).drop(columns="x"), f"Q({name!r})"
    report, plain = fit(data, f"curved ~ {quoted} + t").gof(), fit(DATA, "curved ~ x + t").gof()
    assert_same_report(report, plain)
    repaired = fit(data, f"curved ~ {quoted} + t + {report.suggestions.term[0]}")
    assert repaired.scale == approx(fit(DATA, "curved ~ x + t + I(x**2)").scale)
    arrays = sm.GEE(data.curved, sm.add_constant(data[[name, "t"]]), data.id).fit()
    assert_same_report(arrays.gof(), plain)


@needs_015  # whose GEE formulas see the caller's names
def test_a_factor_from_the_callers_scope_is_tested():
    place = DATA.site.to_numpy(str)
    data = DATA.assign(normal=DATA.normal + 2 * DATA.x * (place == "east"))
    found = smf.gee("normal ~ x + C(place)", "id", data).fit().gof.added_terms()
    expected = smf.gee("normal ~ x + C(site)", "id", data).fit().gof.added_terms()
    assert (found.table.term[0], found.statistic) == ("x:C(place)", approx(expected.statistic))


@needs_015  # whose GEE formulas see the caller's names
def test_a_variable_that_cannot_be_tested_is_named():
    dose = DATA.other.to_numpy()
    res = smf.gee("normal ~ x + bs(dose, df=4)", "id", DATA).fit()
    assert len(dose) == len(bs(dose, 4)) and "bs(dose, df=4)" in " ".join(res.gof().notes)


def test_a_method_call_that_fills_missing_values():
    data = DATA.assign(packs=DATA.other.where(DATA.other > -0.5))
    found = fit(data, "normal ~ x + I(packs.fillna(0))").gof()
    assert_same_report(found, fit(data.fillna(0), "normal ~ x + packs").gof())


@pytest.mark.parametrize("transform", [np.log, lambda values: (values - 3) ** 2])
def test_a_transformed_series_keeps_its_name(transform):
    res = sm.GEE(transform(DATA.positive), sm.add_constant(DATA[["x"]]), DATA.id).fit()
    same = fit(DATA.assign(normal=transform(DATA.positive)), "normal ~ x")
    found = res.gof.added_terms("other", data=DATA.sample(frac=1, random_state=0))
    assert found.statistic == approx(same.gof.added_terms("other").statistic)


@needs_015
@pytest.mark.parametrize("fitter", [fit, fit_ordinal])
def test_formulaic_suggestions_can_be_pasted(fitter, monkeypatch):
    monkeypatch.setattr("statsmodels.formula.options.formula_engine", "formulaic")
    data = DATA.rename(columns={"other": "my z"})
    formula = 'grade ~ 0 + (Q("my z") + arm)^2 + x + I(age / 10)'
    res = fitter(data, formula)
    terms = res.gof.added_terms().table.term
    assert len(terms) == 11
    for term in terms:
        assert len(fitter(data, f"{formula} + {term}").params) == len(res.params) + 1


@pytest.mark.parametrize(
    "change", [{"age": lambda d: d.age + 1}, {"site": lambda d: d.site.replace("east", "south")}]
)
def test_a_changed_frame_is_noticed_behind_an_ordinal_fit(change):
    data = DATA.copy()
    res = fit_ordinal(data, "grade ~ 0 + np.log(age) + x:site")
    for name, values in change.items():
        data[name] = values(data)
    with pytest.raises(GofError, match="changed or sorted"):
        res.gof()


@pytest.mark.parametrize(
    "term", ["bs(x, df=5000)", "C(x.round(3)):C(other.round(1))", "te(cr(x, 50), cr(other, 50))"]
)
def test_width_is_counted_before_columns_are_built(term):
    res = fit(study(2000), "normal ~ x")
    tracemalloc.start()
    with pytest.raises(GofError, match="passes the limit"):
        res.gof.added_terms(term)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
