"""How the ordinal models read arrays, responses and new rows, and what a failed fit says."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from gof_gee import GofError, OrdinalGEE, WeightedGEE, WeightedOrdinalGEE
from tests.helpers import cov, study

DATA = study(60).assign(flag=lambda data: data.id % 5 < 2)
SEEN = DATA[(DATA.t < 3) | (DATA.id % 3 > 0)]
EXOG = DATA[["arm", "x"]]
NAMES = ["none", "mild", "bad", "worst"]
ENGINES = ["patsy", "formulaic"] if hasattr(statsmodels.formula, "options") else ["patsy"]


@pytest.fixture(params=ENGINES)
def engine(request, monkeypatch):
    if len(ENGINES) > 1:
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


def labelled(data):
    return data.assign(grade=pd.Categorical.from_codes(data.grade.astype(int), NAMES, ordered=True))


def fit(formula, data=DATA, **options):
    return OrdinalGEE.from_formula(formula, "id", data, **options).fit()


def weighted(formula, data=SEEN, **options):
    return WeightedOrdinalGEE.from_formula(formula, "id", data, time="t", **options).fit()


def shares(res, design, offset=0):
    """From the coefficients of a fit with equal slopes and four categories."""
    params = res.params.to_numpy()
    above = special.expit(params[:3] + (np.asarray(design, float) @ params[3:] + offset)[:, None])
    return -np.diff(above, prepend=1, append=0)


# ---- Arrays


@pytest.mark.parametrize("form", [np.asarray, lambda values: values], ids=["numpy", "pandas"])
def test_arrays_give_statsmodels_fit(form):
    given = form(DATA.grade), form(EXOG), form(DATA.id), DATA[["t"]].to_numpy()
    ours, theirs = (
        each(*given, None, None, "none", form(DATA.age / 100)).fit()
        for each in (OrdinalGEE, sm.OrdinalGEE)
    )
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, atol=1e-5)
    assert_allclose(ours.bse, theirs.bse, atol=1e-5)
    opened = pickle.loads(pickle.dumps(ours))
    assert_allclose(opened.predict(form(EXOG), offset=0.5), shares(ours, EXOG, 0.5))
    assert_allclose(opened.predict(offset=0), shares(ours, EXOG))
    assert_allclose(opened.predict(theirs.model.exog), theirs.predict(theirs.model.exog), atol=1e-5)
    assert_allclose(opened.gof.link().statistic, theirs.gof.link().statistic, rtol=1e-3)


def test_arrays_with_labels_gaps_ones_and_unequal_slopes_give_the_formulas_fit():
    data = labelled(DATA).set_axis(DATA.index[::-1] * 2)
    data["x"] = data.x.mask(data.index % 19 == 0).astype("Float64")
    data.loc[2, "grade"] = np.nan
    given = data.grade, data[["arm", "x"]].assign(const=1), data.id, data.t
    with pytest.raises(GofError, match=r'endog in 1 row, exog in 13 rows.*missing="drop"'):
        OrdinalGEE(*given)
    ours = OrdinalGEE(*given, missing="drop", unequal="arm").fit()
    wanted = fit("grade ~ arm + x", data, unequal="arm", time="t")
    pd.testing.assert_series_equal(ours.params, wanted.params)
    pd.testing.assert_frame_equal(ours.predict(), wanted.predict())
    pd.testing.assert_frame_equal(ours.predict(data), wanted.predict(data))
    assert_allclose(*(each.gof.effect("arm").table.estimate for each in (ours, wanted)))
    with pytest.raises(GofError, match="'const' was 1 in every fitted row"):
        ours.predict(data.assign(const=0))


def test_a_constraint_is_left_to_statsmodels():
    constraint = np.array([[0, 0, 0, 1.0, -1.0]]), np.zeros(1)
    ours = OrdinalGEE(DATA.grade, EXOG, DATA.id, constraint=constraint).fit()
    assert_allclose(ours.params[:4], fit("grade ~ I(arm + x)").params, atol=1e-5)
    assert ours.score_test()["df"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"endog": DATA.grade[::-1]}, "another order"),
        ({"endog": DATA.site}, "in order"),
        ({"groups": DATA.id[1:]}, "groups has 239 rows"),
        ({"exog": DATA[["site"]]}, "must hold numbers"),
        ({"exog": EXOG.assign(x=np.inf)}, "infinite"),
        ({"weights": -DATA.age}, "0 or more"),
        ({"unequal": "age"}, "no column of exog"),
        ({"unequal": True}, "a list of names"),
        ({"exog": EXOG.assign(control=1 - DATA.arm)}, "imply 'control'"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(GofError, match=message):
        OrdinalGEE(**({"endog": DATA.grade, "exog": EXOG, "groups": DATA.id} | changes)).fit()


# ---- The response


@pytest.mark.parametrize("build", [fit, weighted])
def test_every_way_to_give_the_order_gives_one_fit(build, engine):
    data = SEEN.assign(text=np.array(NAMES)[SEEN.grade.astype(int)], down=3 - SEEN.grade)
    data = data.assign(label=labelled(data).grade, stage=[f"S{5 * k:.0f}" for k in data.grade])
    wanted = build("grade ~ 0 + x", data).params
    for response in (
        "label",
        "stage",
        f"C(text, levels={NAMES})",
        "C(down, levels=[3, 2, 1, 0])",
        "pd.cut(grade, [-1, 0, 1, 2, 3])",
    ):
        assert_allclose(build(f"{response} ~ x", data).params, wanted, err_msg=response)


@pytest.mark.parametrize("build", [fit, weighted])
def test_an_order_in_doubt_is_refused(build):
    data = SEEN.assign(listed=pd.Categorical(SEEN.grade, [3, 2, 1, 0]))
    for response, message in {
        "np.where(grade > 1, 'high', 'low')": "do not show one",
        "C(site)": "do not show one",
        "C(grade, levels=[0, 1, 2])": "lack 3",
        "listed": "not marked as ordered",
    }.items():
        with pytest.raises(GofError, match=message):
            build(f"{response} ~ x", data)


# ---- New rows

FORMULA = "site + arm * x + flag + C(t) + np.log(age)"


@cache
def full_fit(build):
    return build(f"grade ~ {FORMULA}")


@pytest.mark.parametrize("build", [fit, weighted])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(arm=True, flag=1),
        lambda rows: rows.assign(arm=pd.array([True] * 3, "boolean"), t=True),
        lambda rows: rows.astype("category"),
        lambda rows: rows.assign(x=pd.Categorical([4, 2, 3], [4, 3, 2], ordered=True)),
        lambda rows: rows.astype(object),
        lambda rows: rows.convert_dtypes().set_index("t"),
        lambda rows: rows.to_dict("list") | {"arm": 1},
    ],
)
def test_new_values_are_read_by_what_they_are(build, change):
    rows = DATA.head(3).assign(arm=1, flag=True, t=1, x=[4, 2, 3])
    res = full_fit(build)
    linear = smf.ols(f"grade ~ {FORMULA}", pd.concat([DATA, rows]))
    design = linear.data.orig_exog[res.params.index[3:]].tail(3)
    assert_allclose(res.predict(change(rows)), shares(res, design))


@pytest.mark.parametrize("name", ["x", "site", "age", "t"])
def test_a_new_row_with_a_missing_value_is_nan(name):
    rows = DATA.head(3).set_axis([7, 7, 5])
    wanted = full_fit(fit).predict(rows).mask(np.tile([[False], [True], [False]], 4))
    rows[name] = rows[name].where([True, False, True])
    pd.testing.assert_frame_equal(full_fit(fit).predict(rows), wanted)


def test_a_level_in_single_precision_is_found():
    res = fit("grade ~ C(dose)", DATA.assign(dose=(DATA.t / 10).astype("float32")))
    assert_allclose(res.predict({"dose": 0.1}), shares(res, [[1, 0, 0]]))


def test_bad_new_rows_are_named():
    rows = DATA.head(2)
    for bad, message in [
        (rows.assign(x="high"), "'x' must hold numbers"),
        (rows.assign(x=np.inf), "infinite in 2 new rows"),
        (rows.assign(t=9), "'t' was never 9"),
        (rows.drop(columns="age"), "need a column 'age'"),
        (np.ones((2, 3)), "data frame of its variables"),
    ]:
        with pytest.raises(GofError, match=message):
            full_fit(fit).predict(bad)


@pytest.mark.parametrize("build", [fit, weighted])
def test_the_formulas_constants_stay_with_the_fit(build, engine):
    def inside(knots, special):
        formula = "grade ~ np.maximum(x - knots[0], 0) + special.expit(x)"
        model = OrdinalGEE if build is fit else WeightedOrdinalGEE
        return model.from_formula(formula, "id", SEEN, time="t").fit()

    knots = [0.5]
    res = inside(knots, special)
    knots[0] = -1
    x = np.array([0.123, 2.345])
    wanted = shares(res, np.column_stack([np.maximum(x - 0.5, 0), special.expit(x)]))
    assert_allclose(pickle.loads(pickle.dumps(res)).predict({"x": x}), wanted)


def test_a_local_function_does_not_stop_pickling():
    def bend(x):
        return np.abs(x)

    res = OrdinalGEE.from_formula("grade ~ bend(x)", "id", DATA).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict({"x": -9}), shares(res, [[9]]))


def test_columns_that_are_no_variables_of_the_fit_are_read_too(engine):
    data = DATA.assign(dose=DATA.x.mask(DATA.t == 1), unit=2.0)
    res = fit("grade ~ dose.fillna(0) + I(age * unit)", data)
    rows = {"dose": [np.nan, 1.5], "age": [30, 40], "unit": [2, 3]}
    assert_allclose(res.predict(rows), shares(res, [[0, 60], [1.5, 120]]))
    with pytest.raises(GofError, match="depends on the other rows"):
        fit("grade ~ dose.fillna(dose.mean())", data).predict(rows)


def test_a_weighted_fit_keeps_statsmodels_fitted_values_and_takes_an_offset():
    res = weighted("grade ~ x", offset="other")
    assert_allclose(res.predict(), res.fittedvalues)
    assert_allclose(
        res.predict(SEEN, offset="other"), shares(res, SEEN[["x"]], SEEN.other.to_numpy())
    )


def test_redundant_columns_predict_only_rows_like_the_fitted_ones():
    data = SEEN.assign(twice=2 * SEEN.x)
    res = weighted("grade ~ x + twice", data)
    assert_allclose(res.predict(data), weighted("grade ~ x").predict(data))
    with pytest.raises(GofError, match="break the relation"):
        res.predict(data.assign(twice=0))


# ---- Why a fit failed


def test_a_limit_on_steps_is_named():
    model = OrdinalGEE.from_formula("grade ~ arm + x", "id", DATA, unequal="arm")
    with pytest.raises(GofError, match="within maxiter=1 steps"):
        model.fit(maxiter=1)
    with pytest.raises(GofError, match="from start_params"):
        model.fit(start_params=np.full(7, np.nan))
    with pytest.raises(GofError, match="must have 7 values"):
        model.fit(start_params=[0, 0])


def test_two_models_can_be_given_one_structure():
    shared = cov.GlobalOddsRatio("ordinal")
    first = OrdinalGEE.from_formula("grade ~ x", "id", DATA, cov_struct=shared, unequal=None)
    second = fit("grade ~ arm", SEEN, cov_struct=shared)
    odds_ratio = second.cov_struct.dep_params
    alone = fit("grade ~ x", cov_struct=cov.GlobalOddsRatio("ordinal"))
    assert_allclose(first.fit().params, alone.params)
    assert second.cov_struct.dep_params == odds_ratio


@pytest.mark.parametrize(("lost", "into"), [(0, 1), (1, 2), (3, 2)])
def test_the_category_that_a_group_lacks_is_named(lost, into):
    data = labelled(
        DATA.assign(grade=DATA.grade.mask((DATA.arm == 1) & (DATA.grade == lost), into))
    )
    with pytest.raises(GofError, match=f"No row with arm = 1 is in category {NAMES[lost]},"):
        fit("grade ~ arm + x", data, unequal="arm")


@pytest.mark.parametrize("build", [lambda *given: fit(*given, unequal="x"), weighted])
def test_separation_is_not_blamed_on_unequal_slopes(build):
    data = SEEN.assign(grade=SEEN.grade.mask(SEEN.site == "east", 0))
    with pytest.raises(GofError, match="every row with site = east is in category 0"):
        build("grade ~ site + x", data)


# ---- The arguments of from_formula, fit and predict


@pytest.mark.parametrize(
    ("kind", "argument"),
    [
        *((OrdinalGEE, each) for each in ("groups", "time", "offset", "weights")),
        *((WeightedGEE, each) for each in ("groups", "time", "offset", "exposure", "weights")),
        *((WeightedOrdinalGEE, each) for each in ("groups", "time", "offset")),
    ],
)
def test_a_series_in_another_order_is_refused(kind, argument):
    column = SEEN[{"groups": "id", "time": "t"}.get(argument, "age")]
    given = {"groups": "id", "time": "t", argument: column}
    with pytest.raises(GofError, match=rf"{argument}\.loc\[data.index\].*{argument}\.to_numpy"):
        kind.from_formula("grade ~ x", data=SEEN[::-1], **given)


def test_a_series_with_one_reading_is_taken():
    data = DATA[::-1].assign(shift=lambda data: data.age / 100)
    expected = fit("grade ~ x", data, offset="shift").params
    shift = data["shift"]
    for offset in (shift, shift.to_numpy(), shift.set_axis(shift.index + 1)):
        assert_allclose(fit("grade ~ x", data, offset=offset).params, expected)
    ones = pd.Series(1.0, DATA.index)
    assert_allclose(fit("grade ~ x", data, offset=shift, weights=ones).params, expected)
    assert_allclose(fit("grade ~ x", dict(data), offset=shift).params, expected)


@pytest.mark.parametrize("build", [fit, weighted])
@pytest.mark.parametrize(
    "term", ["I(x.groupby(id).shift(1))", "x.diff()", "I(x.groupby(id).shift(3))"]
)
def test_a_lag_must_be_a_column(engine, build, term):
    with pytest.raises(GofError, match=r"x\..* takes values from rows.*Make it a column"):
        build(f"grade ~ x + {term}")


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=4)", "cr(x, df=3, constraints='center')"])
def test_a_missing_value_that_spoils_a_term_is_named(term):
    data = DATA.assign(x=DATA.x.mask(DATA.index == DATA.index[5]))
    with pytest.raises(GofError, match=r"'x' is missing in 1 row.*dropna\(subset=\['x'\]\)"):
        fit(f"grade ~ arm + {term}", data)
    assert fit(f"grade ~ arm + {term}", data.dropna(subset=["x"])).converged


def test_from_formula_takes_missing_and_refuses_subset():
    data = DATA.assign(x=DATA.x.mask(DATA.index == DATA.index[5]))
    expected = fit("grade ~ x", data.dropna(subset=["x"]), missing="raise").params
    assert_allclose(fit("grade ~ x", data, missing="drop").params, expected)
    with pytest.raises(GofError, match="missing in 1 row"):
        fit("grade ~ x", data, missing="raise")
    with pytest.raises(GofError, match="no subset="):
        fit("grade ~ x", subset=DATA.t > 0)


@pytest.mark.parametrize("build", [fit, weighted])
@pytest.mark.parametrize("argument", ["exposure", "linear"])
def test_predict_refuses_statsmodels_other_arguments(build, argument):
    with pytest.raises(GofError, match=f"no {argument}="):
        build("grade ~ x").predict(DATA, **{argument: True})


@pytest.mark.parametrize("start", [np.zeros(4), [-1, 0, 1, 0]])
@pytest.mark.parametrize("build", [fit, weighted])
def test_an_impossible_start_gives_way_to_the_usual_one(build, start):
    usual = build("grade ~ x")
    assert_allclose(usual.model.fit(start_params=start).params, usual.params)
