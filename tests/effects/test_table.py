"""The regression table's rows, words and numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import gof_gee
from gof_gee import GofError
from tests.helpers import Binomial, Poisson, cov, fit, links, needs_015, study

DATA = study()
NUMBERS = ["estimate", "se", "df", "pvalue", "lower", "upper"]
TIMES = "\N{MULTIPLICATION SIGN}"


def table(res, *arguments, **options):
    return gof_gee.GofAccessor(res).table(*arguments, **options)


def clustered(model, data=DATA):
    quiet = {} if isinstance(model, sm.OLS) else {"disp": 0}
    return model.fit(cov_type="cluster", cov_kwds={"groups": data["id"]}, **quiet)


def line(found, start):
    return next(each for each in str(found).splitlines() if each.strip().startswith(start))


def with_dropout():
    last = np.random.default_rng(0).choice([1, 2, 3, 3], 60)
    data = DATA[DATA["t"] <= last[DATA["id"]]]
    model = gof_gee.WeightedGEE.from_formula(
        "normal ~ arm + site", "id", data, time="t", pooled=True, cov_struct=cov.Exchangeable()
    )
    return model.fit()


KINDS = {
    "exchangeable": lambda: fit(DATA, "y ~ arm + site", cov_struct=cov.Exchangeable()),
    "weights": lambda: fit(
        DATA, "normal ~ arm + site", cov_struct=cov.Exchangeable(), weights=np.exp(DATA["x"] / 2)
    ),
    "arrays": lambda: sm.GEE(DATA["normal"], sm.add_constant(DATA[["arm", "x"]]), DATA["id"]).fit(),
    "ordinal": lambda: smf.ordinal_gee("grade ~ 0 + arm + x + x:site", "id", DATA[:120]).fit(),
    "unequal slopes": lambda: gof_gee.OrdinalGEE.from_formula(
        "grade ~ arm + site", "id", DATA, unequal="site"
    ).fit(),
    "dropout": with_dropout,
    "clustered": lambda: clustered(smf.logit("y ~ arm + site", DATA)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_numbers_are_those_of_coefficients(kind):
    res = KINDS[kind]()
    for errors in ("kc", "fg", "md", "robust", "model"):
        found = table(res, errors, 0.1)
        wanted = gof_gee.GofAccessor(res).coefficients(errors, 0.1)
        rows = found.to_frame().query("not is_reference").set_index("coefficient")
        assert sorted(rows.index) == sorted(wanted.index)
        np.testing.assert_allclose(rows.loc[wanted.index, NUMBERS], wanted[NUMBERS], rtol=1e-9)
        assert found.terms.loc["arm", "pvalue"] == pytest.approx(wanted.loc["arm", "pvalue"], 1e-7)
    assert "90% interval" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert b"snapshot" not in pickle.dumps(found)


def test_rows_have_the_variables_own_names_and_levels():
    data = DATA.assign(old=DATA["age"] > 45)
    res = fit(data, 'y ~ arm * old + C(site, Treatment("north")) + np.log(age) + C(t, Sum)')
    found = table(res, labels={"age": "Age", "site": "Clinic", "y": "Relief"})
    rows = found.to_frame()
    assert list(zip(rows["label"], rows["level"], strict=True)) == [
        ("Intercept", ""),
        ("arm", ""),
        *[("old", each) for each in ("False", "True")],
        *[("Clinic", each) for each in ("north", "east", "south")],
        ("log(Age)", ""),
        *[("t", f"{each} against the mean") for each in range(3)],
        (f"arm {TIMES} old", "True"),
    ]
    assert rows.loc[rows["is_reference"], "level"].tolist() == ["False", "north"]
    assert found.terms.index.tolist() == ["arm", "old", "site", "log(age)", "t", "arm:old"]
    east = np.exp(res.params['C(site, Treatment("north"))[T.east]'])
    assert f" {east:.2f} " in line(found, "east")
    assert str(found).startswith("Regression of Relief: 240 rows in 60 clusters")
    assert f"For arm {TIMES} old, the ratio is a ratio of odds ratios." in found.notes
    assert any("levels of old, whereas its rows are for old = False" in n for n in found.notes)


@pytest.mark.parametrize(
    ("response", "options", "name"),
    [
        ("y", {}, "odds ratio"),
        ("y", {"family": Poisson()}, "risk ratio"),
        ("y", {"family": Poisson(), "offset": np.log(DATA["age"])}, "rate ratio"),
        ("count", {}, "rate ratio"),
        ("positive", {}, "ratio of means"),
        ("y", {"family": Binomial(links.Probit())}, "SE  "),
    ],
)
def test_the_ratio_has_its_right_name(response, options, name):
    found = table(fit(DATA, f"{response} ~ arm", **options))
    assert name in line(found, "coefficient")
    assert ("ratio" in found.to_frame()) == ("ratio" in name)


def test_intercepts_and_splines_have_no_ratio():
    found = table(fit(DATA, "count ~ 0 + site + x + bs(age, df=3) + C(t, Poly)"))
    assert "The rows of site are intercepts, and its joint test compares them." in found.notes
    rows = found.to_frame()
    assert rows.loc[rows["ratio"].notna(), "term"].tolist() == ["x"]
    assert rows["level"].tolist()[-1] == "contrast Cubic"
    dummies = pd.get_dummies(DATA["site"], dtype=float).assign(x=DATA["x"])
    rows = table(sm.GEE(DATA["count"], dummies, DATA["id"], family=Poisson()).fit()).to_frame()
    assert rows.loc[rows["ratio"].notna(), "term"].tolist() == ["x"]


def test_a_nominal_fit_has_a_row_for_each_category():
    res = clustered(smf.mnlogit("grade ~ site + x", DATA))
    found = table(res)
    rows = found.to_frame().set_index(["term", "level"])
    wanted = res.params.loc["site[T.south]", 1]
    assert rows.loc[("site", "south, grade = 2"), "estimate"] == pytest.approx(wanted)
    assert found.terms["df"].to_dict() == {"site": 6, "x": 3}


def test_one_cluster_gives_no_interval():
    data = DATA.assign(site=DATA["site"].where(DATA["id"] != 7, "zoo"))
    res = fit(data, "normal ~ site + x")
    found = table(res)
    assert f"{res.params['site[T.zoo]']:.2f}" in line(found, "zoo")
    assert "no interval" in line(found, "zoo") and "no test" in line(found, "site")
    assert found.terms["pvalue"].isna().tolist() == [True, False]
    assert sum("on cluster 7 alone" in each for each in found.notes) == 2
    # No coefficient of the sum contrasts is that cluster's own.
    assert np.isnan(table(fit(data, "normal ~ C(site, Sum)")).terms.loc["site", "pvalue"])


def test_fixed_effects_take_one_line():
    found = table(clustered(smf.ols("normal ~ C(id) + x", DATA)))
    assert found.to_frame()["term"].tolist() == found.terms.index.tolist() == ["x"]
    assert line(found, "id").split() == ["id", "by", "cluster"]


def test_constraints():
    constraint = np.array([[0, 1, -1, 0], [0, 0, 0, 1.0]]), np.array([0, 0.2])
    found = table(smf.gee("normal ~ site + x", "id", DATA, constraint=constraint).fit())
    assert "constrained" in line(found, "x") and "0.20" in line(found, "x")
    assert found.terms["df"].tolist() == [1, 0]
    north = found.to_frame().set_index("level").loc["north", "pvalue"]
    assert found.terms.loc["site", "pvalue"] == pytest.approx(north)


@pytest.mark.parametrize("engine", ["patsy", pytest.param("formulaic", marks=needs_015)])
def test_odd_names_stay_text(engine, monkeypatch):
    if engine == "formulaic":
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    levels = {"east": "<b>$&", "north": "T.x", "south": "a]:x"}
    data = DATA.assign(**{"odd: [n]": DATA["site"].map(levels)})
    name = 'Q("odd: [n]")' if engine == "patsy" else "`odd: [n]`"
    found = table(fit(data, f"normal ~ {name} * x"), labels={"x": r"\input{x} 5%"})
    assert found.to_frame()["level"].tolist() == ["", *levels.values(), "", "T.x", "a]:x"]
    assert found.terms.index.tolist() == ["odd: [n]", "x", "odd: [n]:x"]
    html = found.summary().as_html()
    latex = found.summary().as_latex()
    assert "<b>" not in html and html.count("padding-left") == 5
    assert r"\input" not in latex and latex.count(r"\quad") == 5


@pytest.mark.parametrize(
    ("labels", "message"),
    [({"Arm": "A"}, "Did you mean 'arm'"), (["arm"], "must be a dict"), ({"arm": 1}, "some text")],
)
def test_bad_labels(labels, message):
    with pytest.raises(GofError, match=message):
        table(clustered(smf.ols("normal ~ arm", DATA)), labels=labels)


def test_two_columns_of_one_name():
    design = sm.add_constant(DATA[["x", "age"]]).set_axis(["const", "x", "x"], axis=1)
    with pytest.raises(GofError, match="two columns of one name: 'x'"):
        table(clustered(sm.OLS(DATA["normal"], design)))
