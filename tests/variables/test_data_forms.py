"""Data as people hold it give the clean data's result, or an error that names the cause."""

import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula
from pytest import approx

from gof_gee import GofError, WeightedGEE
from gof_gee.variables.levels import Variable
from tests.helpers import assert_same_report, fit, fit_ordinal, needs_015, study

pytestmark = pytest.mark.filterwarnings("ignore:Guideline not met")

DATA = study(90)
FORMULA = "y ~ C(site) + np.log(age) + x"
WEEKS = np.array(["Week 2", "Week 4", "Week 10", "Week 12"])


def check(res, clean=None, time="t", rtol=1e-5):
    clean = clean or CLEAN
    assert_same_report(res.gof(time=time), clean.gof(time="t"), rtol)
    for call in (
        lambda gof, time: gof.cumulative_residuals("other", time=time),
        lambda gof, time: gof.added_terms("arm:other", time=time),
        lambda gof, time: gof.pearson("ar1", time=time),
    ):
        assert call(res.gof, time).statistic == approx(call(clean.gof, "t").statistic, rtol)


CLEAN = fit(DATA, FORMULA)
FORMS = {
    "string ids": lambda d: d.assign(id="s" + d.id.astype(str)),
    "float ids": lambda d: d.assign(id=d.id / 10),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d.id, np.arange(200)[::-1])),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "duplicated index": lambda d: d.set_axis(d.id.to_numpy()),
    "multi-level index": lambda d: d.set_index([d.id.to_numpy(), "t"]),
    "booleans": lambda d: (
        d.assign(arm=d.arm == 1).astype({"arm": "boolean"}).astype({"arm": "Int8"})
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "pyarrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "dict": lambda d: {name: d[name].to_numpy() for name in d} | {"title": "trial"},
    "NaN in an unused column": lambda d: d.assign(count=d["count"].where(d.id > 5)),
    "dates": lambda d: d.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * d.t, "D")),
    "zoned dates": lambda d: d.assign(t=pd.Timestamp(0, tz="UTC") + pd.to_timedelta(d.t, "h")),
    "timedeltas": lambda d: d.assign(t=pd.to_timedelta(d.t, "D")),
    "week labels": lambda d: d.assign(t=WEEKS[d.t]),
    "unordered week labels": lambda d: d.assign(t=pd.Categorical(WEEKS[d.t])),
    "ordered categorical": lambda d: d.assign(
        t=pd.Categorical.from_codes(d.t, ["start", "early", "late", "end", "unused"], ordered=True)
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:Using dict data")
def test_forms(form):
    data = FORMS[form](DATA)
    if form in ("nullable", "pyarrow"):
        # patsy cannot read all of these types. Those of the formula's variables are left plain.
        data = data.astype(DATA.dtypes[["y", "site", "age", "x"]].to_dict())
    check(fit(data, FORMULA))


@pytest.mark.skipif(patsy.__version__.startswith("0."), reason="needs patsy 1")
def test_nullable_types_in_the_formula():
    check(fit(DATA.convert_dtypes(), FORMULA))


@pytest.mark.parametrize("form", list(FORMS)[-6:])
def test_visits_as_the_fits_own_time(form):
    data = FORMS[form](DATA).sample(frac=1, random_state=0)
    check(fit(data, FORMULA, time="t"), time=None)


@pytest.mark.parametrize("form", ["nullable", "pyarrow", "dict", "week labels", "dates"])
def test_forms_passed_as_data(form):
    res = fit(DATA[["id", "y", "site", "age", "x"]], FORMULA)
    found = res.gof.pearson("ar1", time="t", data=FORMS[form](DATA))
    assert found.statistic == approx(CLEAN.gof.pearson("ar1", time="t").statistic)


def polars_frame():
    frame = pl.DataFrame({name: DATA[name].to_list() for name in DATA})
    names = ["start", "early", "late", "end"]
    return frame.with_columns(t=pl.Series([names[t] for t in DATA.t], dtype=pl.Enum(names)))


@needs_015
def test_polars():
    check(fit(polars_frame(), FORMULA))


def test_polars_as_data_and_in_weighted_gee():
    frame, kept = polars_frame(), ((DATA.t < 3) | (DATA.id % 3 > 0)).to_numpy()
    expected = CLEAN.gof.pearson("ar1", time="t").statistic
    assert CLEAN.gof.pearson("ar1", time="t", data=frame).statistic == approx(expected)
    assert CLEAN.gof.pearson("ar1", time=frame["t"]).statistic == approx(expected)
    one, other = (
        WeightedGEE.from_formula("normal ~ x", "id", each, time="t").fit().bse
        for each in (frame.filter(kept), DATA[kept])
    )
    np.testing.assert_allclose(one, other)


def test_float32_and_booleans():
    single = DATA.astype({"age": "float32", "x": "float32", "other": "float32"})
    check(fit(single, FORMULA), rtol=1e-3)
    assert "I(x ** 2)" not in set(fit(single, "y ~ x + I(x**2) + age").gof().suggestions.term)
    assert_same_report(
        fit(DATA.astype({"arm": bool}), "y ~ arm + x").gof(), fit(DATA, "y ~ arm + x").gof()
    )


@pytest.mark.parametrize(
    ("labels", "ordered"),
    [
        (["Day -7", "Day 0.5", "Day 2", "Day 14"], True),
        (["visit-2", "visit-10"], True),
        (["2", "10"], True),
        (["2019-12-31", "2020-01-05"], True),
        (["01/05/2020", "12/31/2019"], False),
        (["Baseline", "Week 2"], False),
        (["Month 1", "Week 2"], False),
    ],
)
def test_the_order_of_labels_is_read_or_declared_unknown(labels, ordered):
    variable = Variable.of("visit", labels[::-1])
    assert (list(variable.levels), variable.ordered) == (labels, ordered)


def test_an_ordered_arrow_dictionary():
    array = pa.DictionaryArray.from_arrays([1, 0], ["start", "end"], ordered=True)
    variable = Variable.of("visit", pd.arrays.ArrowExtensionArray(array))
    assert variable.ordered and list(variable.levels) == ["start", "end"]


def test_awkward_column_names():
    data = DATA.rename(columns={"age": "âge (ans)", "x": "<i>dose</i> $", "site": "study site"})
    res = fit(data, 'y ~ C(Q("study site")) + np.log(Q("âge (ans)")) + Q("<i>dose</i> $")')
    check(res)
    assert res.gof.partition("âge (ans)").statistic == approx(CLEAN.gof.partition("age").statistic)


def test_nan_in_a_used_column():
    data = DATA.assign(age=DATA.age.where(DATA.id > 2), other=DATA.other.where(DATA.id > 1))
    for index in (data.index, data.id.to_numpy()):
        check(fit(data.set_axis(index), FORMULA), fit(DATA[DATA.id > 2], FORMULA))
    with pytest.raises(GofError, match="'other' is missing"):
        fit(data, "y ~ x").gof.partition("other")


@pytest.fixture(params=["patsy", pytest.param("formulaic", marks=needs_015)])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    return request.param


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ 0 + C(site) + np.log(age) + x",
        "y ~ site + np.log(age) + center(x)",
        "y ~ C(site) + np.log(age) + x + I(2 * x)",
    ],
)
def test_formulas_of_one_model(engine, formula):
    model = statsmodels.formula.api.gee(formula, "id", DATA, family=CLEAN.family)
    start = np.linalg.lstsq(model.exog, CLEAN.model.exog @ CLEAN.params, rcond=1e-10)[0]
    check(model.fit(maxiter=0, start_params=start))


def test_splines_and_an_intercept_alone(engine):
    res = fit(DATA.sample(frac=1, random_state=0), "y ~ bs(age, df=4) + arm")
    kinds = set(res.gof().suggestions.kind)
    assert "interaction" in kinds and "curvature" not in kinds  # the spline holds the square
    assert fit(DATA, "y ~ 1").gof(time="t")["partition"].df == 3
    ordinal = fit_ordinal(DATA, "grade ~ 0 + bs(age, df=3) + np.exp(x)").gof
    assert set(ordinal.proportional_odds().table.df) == {2, 6} and ordinal.partition("site").df == 2


@needs_015
@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_formulaic_backticks(monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    monkeypatch.setattr(statsmodels.formula.options, "ordering", "degree")
    data = DATA.rename(columns={"x": "my x"})
    res = fit(data, "y ~ C(site) + np.log(age) + `my x`")
    check(res)
    for term in res.gof().suggestions.term:
        assert len(fit(data, f"{res.model.formula} + {term}").params) > len(res.params)


@pytest.mark.parametrize("index", [DATA.index, DATA.id.to_numpy()])
@pytest.mark.parametrize("ignore_index", [False, True])
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_a_frame_sorted_in_place(index, ignore_index):
    data = DATA.set_axis(index).copy()
    res = fit(data, FORMULA)
    data.sort_values("other", inplace=True, ignore_index=ignore_index)
    check(res)
    with pytest.raises(GofError, match="ambiguous"):
        res.gof.partition(data.arm.to_numpy())


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_a_frame_changed_in_place():
    data = DATA.copy()
    res, plain = fit(data, FORMULA), fit(data, "y ~ age + x")
    expected = plain.gof()
    data.loc[:, "age"] = data.age + 1
    assert_same_report(plain.gof(), expected)  # its variables are in the design
    with pytest.raises(GofError, match=r"'np.log\(age\)' differs from what was fitted.*data="):
        res.gof()
    assert_same_report(res.gof(data=DATA), CLEAN.gof())
    data.drop(index=range(8), inplace=True)
    with pytest.raises(GofError, match="352 rows and the fit has 360"):
        plain.gof.partition("site")


def test_a_column_that_is_gone_from_the_frame():
    data = DATA.copy()
    res, numeric = fit(data, FORMULA), fit(data, "y ~ x + np.log(age)")
    expected = numeric.gof()
    del data["age"]
    assert_same_report(numeric.gof(), expected)  # np.log(age) is in the design
    with pytest.raises(GofError, match=r"'age'.*data="):
        res.gof()


def test_a_pickled_fit(engine):
    check(pickle.loads(pickle.dumps(fit(DATA, FORMULA))))
    ordinal = fit_ordinal(DATA)
    assert_same_report(pickle.loads(pickle.dumps(ordinal)).gof(), ordinal.gof())
