"""A term written in the formula means what the same column made in the frame means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import gof_gee
from tests.helpers import NEWER, cov, needs_015, study

DATA = study(80, shuffle=True).assign(**{"my dose": lambda d: np.exp(d.other)})
DATA["bent"] = DATA.normal + 0.6 * DATA.x**2
AGE = DATA.age
CUTS = np.quantile(AGE, [1 / 3, 2 / 3])

# Each term, and its columns as a function of age with the constants of the fitted rows.
FORMS = {
    "I(age - age.mean())": lambda a: a - AGE.mean(),
    "I((age - np.mean(age)) / np.std(age))": lambda a: (a - AGE.mean()) / np.std(AGE),
    "I(age / age.max())": lambda a: a / AGE.max(),
    "center(age)": lambda a: a - AGE.mean(),
    "I(age > age.median())": lambda a: 1.0 * (a > AGE.median()),
    "C(pd.qcut(age, 3, labels=False))": lambda a: 1.0 * (a[:, None] > CUTS),
    "C(np.digitize(age, [35, 55]))": lambda a: 1.0 * (a[:, None] >= [35, 55]),
    "np.floor(age / 10)": lambda a: np.floor(a / 10),
    "np.round(age, -1)": lambda a: np.round(a, -1),
    "np.log(age)": np.log,
    "np.log(Q('age') - 10)": lambda a: np.log(a - 10),
    "age + I(age ** 2)": lambda a: np.c_[a, a**2],
    "bs(age, df=3)": lambda a: np.c_[a, a**2, a**3],
}
OTHERS = ["arm", "C(site, Treatment('north'))", "C(site, Sum)", "np.log(Q('my dose'))", "arm * t"]


def fitted(formula, data):
    return gof_gee.fast_fit(smf.gee(formula, "id", data, cov_struct=cov.Exchangeable()))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"][: 1 + NEWER])
@settings(max_examples=30)
@given(st.sampled_from(list(FORMS)), st.sampled_from(OTHERS), st.booleans())
def test_a_written_term_is_its_columns(engine, term, other, times_x):
    def frame(age):
        return DATA.join(pd.DataFrame(FORMS[term](np.zeros(len(DATA)) + age)).add_prefix("c"))

    made, times = frame(AGE.to_numpy()), "*" if times_x else "+"
    columns = " + ".join(made.columns[len(DATA.columns) :])
    by_hand = fitted(f"normal ~ {other} + ({columns}) {times} x", made)
    low, high = (by_hand.predict(frame(each)).mean() for each in np.sort(AGE)[[60, 260]])
    with pytest.MonkeyPatch.context() as patch:
        if NEWER:
            patch.setattr("statsmodels.formula.options.formula_engine", engine)
        res = fitted(f"normal ~ {other} + ({term}) {times} x", DATA)
        assert "rejected" in str(res.gof(n_resamples=99))
        for test in ("link", "deciles"):
            ours, theirs = (getattr(each.gof, test)().statistic for each in (res, by_hand))
            assert ours == approx(theirs, rel=1e-5)
        found = res.gof.effect("age", list(np.sort(AGE)[[60, 260]])).table.estimate[0]
        assert found == approx(high - low, rel=1e-6)


def test_a_printed_formula_gives_the_refined_fit_where_rows_were_dropped():
    data = DATA.assign(bent=DATA.bent.mask(DATA.index % 5 == 0))
    path = fitted("bent ~ I(age - age.mean()) + x", data).gof.refine()
    assert len(path.steps) > 1
    assert list(fitted(path.formula, data).params) == approx(list(path.result.params))


@needs_015
def test_a_name_that_has_changed_since_the_fit_gives_no_wrong_effect():
    cut = 40
    res = smf.gee("normal ~ x + I(1 * (age > cut))", "id", DATA).fit()
    cut = 60  # noqa: F841
    found = res.gof.effect("age", [30, 50]).table.estimate[0]
    assert found == approx(res.params.iloc[-1])


def test_a_weighted_fit_keeps_the_centre_of_the_rows_that_were_seen():
    seen = DATA[(DATA.t < 2) | (DATA.id % 3 > 0)]
    seen = seen.assign(centred=seen.t - seen.t.mean())
    one, other = (
        gof_gee.WeightedGEE.from_formula(f"normal ~ {term}", "id", seen, time="t").fit()
        for term in ("I(t - t.mean())", "centred")
    )
    assert list(one.params) == approx(list(other.params))
