"""`pool` against Rubin's rules by hand, on each copy's own results."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import gof_gee
from benchmarks import imputed
from gof_gee import GofError, GofWarning
from tests.helpers import Dense, cov, fit, fit_ordinal, study

FORMULA = "normal ~ arm + age + x + t"
M = 4


def copies_of(columns=("normal", "y", "count", "grade", "x"), n=80, m=M):
    """A fifth of the rows get the values of other rows. That is no sound imputer, but varies."""
    data = study(n)
    rng = np.random.default_rng(1)
    lost = rng.random(len(data)) < 0.2
    found = []
    for _ in range(m):
        drawn = {name: rng.choice(data[name], len(data)) for name in columns}
        found.append(data.assign(**{k: np.where(lost, v, data[k]) for k, v in drawn.items()}))
    return found


@cache
def fits_of(formula=FORMULA):
    return [fit(each, formula, cov_struct=cov.Exchangeable()) for each in copies_of()]


def by_rubin(estimates, errors):
    estimates = np.array(estimates)
    between = (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)
    return estimates.mean(axis=0), np.sqrt(np.mean(np.square(errors), axis=0) + between)


def text(result):
    return " ".join(str(result).split())


KINDS = {
    "binary": lambda data: fit(data, "y ~ arm + x + site"),
    "rates": lambda data: fit(data, "count ~ arm + x", exposure=1 + data.t),
    "weights": lambda data: fit(data, FORMULA, weights=1 + data.id % 3 / 2),
    "ordinal": fit_ordinal,
    "clustered": lambda data: smf.logit("y ~ arm + x", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.id}
    ),
    "nominal": lambda data: smf.mnlogit("grade ~ arm + x", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.id}
    ),
    "arrays": lambda data: sm.GEE(data.normal, sm.add_constant(data[["arm", "x"]]), data.id).fit(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_is_pooled_by_rubins_rules(kind):
    fits = [KINDS[kind](each) for each in copies_of()]
    pooled = gof_gee.pool(fits)
    each_fit = [gof_gee.GofAccessor(each) for each in fits]

    def check(ask, rows=lambda table: table, to_scale=np.asarray):
        tables = [rows(ask(each)) for each in each_fit]
        estimate, se = by_rubin(
            [to_scale(each.estimate) for each in tables], [t.se for t in tables]
        )
        found = rows(ask(pooled))
        np.testing.assert_allclose(to_scale(found.estimate), estimate, atol=1e-9)
        np.testing.assert_allclose(found.se, se, rtol=1e-7)
        assert found.fmi.between(0, 1).all()

    def as_fitted(table):
        return table[table.analysis == "as fitted"]

    check(lambda gof: gof.coefficients())
    check(lambda gof: gof.table().to_frame().query("~is_reference"))
    check(lambda gof: gof.means("arm").table, as_fitted)
    check(lambda gof: gof.effect("arm").table, as_fitted, np.log if kind == "rates" else np.asarray)
    assert 0 < pooled.gof().pvalue <= 1


def test_a_term_of_one_coefficient_has_that_coefficients_pvalue():
    table = gof_gee.pool(fits_of()).table()
    rows = table.to_frame().set_index("term")
    np.testing.assert_allclose(table.terms.pvalue, rows.pvalue[table.terms.index], rtol=1e-6)


def test_with_next_to_nothing_missing_a_joint_test_is_that_of_one_fit():
    data = study(30)
    fits = [
        fit(data.assign(normal=data.normal + k * 1e-4 * data.other), "normal ~ site + x")
        for k in range(3)
    ]
    pooled, single = gof_gee.pool(fits).table().terms, fits[0].gof.table().terms
    assert pooled.statistic["site"] == approx(single.statistic["site"], rel=1e-3)
    # Barnard and Rubin's df are about 2 fewer, even so.
    assert pooled.df_denominator["site"] == approx(single.df_denominator["site"] - 2, abs=0.5)
    ratio = stats.f.isf(single.pvalue["site"], 2, single.df_denominator["site"])
    expected = stats.f.sf(ratio, 2, pooled.df_denominator["site"])
    assert pooled.pvalue["site"] == approx(expected, rel=2e-3)


def test_every_copy_compares_the_same_values_in_the_same_groups():
    fits = fits_of()
    effect = gof_gee.pool(fits).effect("x")
    high, low = map(float, effect.table.contrast[0].split(" against "))
    slope = np.mean([each.params["x"] for each in fits])
    assert effect.table.estimate[0] == approx((high - low) * slope, rel=1e-3)

    fits = fits_of("normal ~ arm * x")
    means = gof_gee.pool(fits).means("arm", at=[0], by="x").table.query("analysis == 'as fitted'")
    cut = float(means.by.iloc[0].removeprefix("x <= "))
    cut = min(pd.concat([each.model.data.frame.x for each in fits]), key=lambda x: abs(x - cut))
    lowest = [
        each.predict(each.model.data.frame.query(f"x <= {cut!r}").assign(arm=0)).mean()
        for each in fits
    ]
    assert means.estimate.iloc[0] == approx(np.mean(lowest))


def test_the_flexible_mean_is_each_copys_least_squares_with_every_product():
    copies = [each.assign(x=1.0 * (each.x > 0), w=1.0 * (each.other > 0)) for each in copies_of()]
    gaps = []
    for each in copies:
        full = smf.ols("normal ~ (arm + x + w) ** 2", each).fit()
        gaps.append((full.predict(each.assign(arm=1)) - full.predict(each.assign(arm=0))).mean())
    pooled = gof_gee.pool(fit(each, "normal ~ arm + x + w") for each in copies)
    assert pooled.effect("arm").table.set_index("analysis").estimate["flexible mean"] == approx(
        np.mean(gaps)
    )


def test_a_logarithm_of_the_flexible_mean_survives_a_copy_with_a_negative_value():
    copies = [each.assign(x=np.exp(each.x)) for each in copies_of()]
    for each in copies[1:]:
        each.loc[0, "x"] = -0.1
    for order in (1, -1):  # whichever copy leads
        fits = [fit(each.assign(normal=order * each.normal), FORMULA) for each in copies]
        table = gof_gee.pool(fits).effect("arm").table.set_index("analysis")
        assert table.estimate["flexible mean"] == approx(table.estimate["as fitted"], abs=0.1)


def test_a_shift_is_pooled_like_any_estimate():
    fits = fits_of()
    shifts, errors = [], []
    for each in fits:
        rows = each.gof.effect("x", [0, 1], errors="robust").table.set_index("analysis")
        shifts.append(rows.estimate["independence"] - rows.estimate["as fitted"])
        errors.append(abs(shifts[-1]) / stats.norm.isf(rows.shift_pvalue["independence"] / 2))
    shift, se = by_rubin(shifts, errors)
    share = 1 - np.mean(np.square(errors)) / se**2
    complete = 80 - 5
    df = 1 / (share**2 / (M - 1) + (complete + 3) / ((1 - share) * complete * (complete + 1)))
    found = gof_gee.pool(fits).effect("x", [0, 1], errors="robust").table.set_index("analysis")
    assert found.shift_pvalue["independence"] == approx(2 * stats.t.sf(abs(shift) / se, df))


def test_a_pooled_effect_moves_and_its_flexible_mean_is_tested():
    def with_response(curve):
        copies = [each.assign(normal=each.normal + curve(each.age)) for each in copies_of(n=200)]
        return gof_gee.pool(fit(each, FORMULA) for each in copies).effect("age", at=[30, 45])

    assert "most of all a curve in age" in text(with_response(lambda age: ((age - 45) / 12) ** 2))
    assert "it lacks a finer curve in age" in text(with_response(lambda age: np.sin(age / 3)))


# ---- The report


def score_of(res, columns):
    """U and the clusters' spread around their mean, from dense matrices."""
    dense = Dense(res)
    solved = dense.precision @ dense.jacobian
    beyond = columns - dense.jacobian @ np.linalg.solve(
        dense.jacobian.T @ solved, solved.T @ columns
    )
    contributions = dense.contributions(dense.precision @ beyond)
    return contributions.sum(axis=0), len(contributions) * np.atleast_2d(np.cov(contributions.T))


def test_an_added_term_is_tested_by_rubins_rules_on_its_scores():
    fits = fits_of()
    scores = [score_of(each, each.model.data.frame[["x"]].to_numpy() ** 2) for each in fits]
    total, se = by_rubin([u[0] for u, _ in scores], [np.sqrt(v[0, 0]) for _, v in scores])
    row = gof_gee.pool(fits).gof({"added_terms": {"terms": "I(x ** 2)"}}).to_frame().iloc[0]
    assert row.statistic == approx((total / se) ** 2, rel=1e-5)


def test_a_partition_has_the_same_cuts_in_every_copy():
    fits = fits_of()
    pooled = gof_gee.pool(fits)
    medians = [each.model.data.frame.x.quantile(0.5, interpolation="lower") for each in fits]
    expected = []
    for cut in medians:
        scores = [
            score_of(each, 1.0 * (each.model.data.frame[["x"]].to_numpy() > cut)) for each in fits
        ]
        total, se = by_rubin([u[0] for u, _ in scores], [np.sqrt(v[0, 0]) for _, v in scores])
        expected.append((total / se) ** 2)
    found = pooled.gof("partition", by={"x": 2}, time=False).to_frame().statistic["partition"]
    assert np.isclose(found, expected, rtol=1e-5).any()


def test_deciles_are_pooled_by_d2_and_the_tests_by_bonferroni():
    fits = fits_of()
    walds = np.array([each.gof.deciles(method="sandwich").statistic for each in fits])
    r = (1 + 1 / M) * np.sqrt(walds).var(ddof=1)
    report = gof_gee.pool(fits).gof()
    frame = report.to_frame()
    assert frame.statistic["deciles"] == approx(
        (walds.mean() / 9 - r * (M + 1) / (M - 1)) / (1 + r)
    )
    assert report.pvalue == approx(min(4 * frame.pvalue.min(), 1))
    left_out = frame.index[~frame.in_overall]
    assert "cumulative_residuals" in left_out and all(name in text(report) for name in left_out)


def test_the_report_holds_its_level_and_finds_a_missing_square():
    def report(rng, square):
        made = imputed.missing_response(rng, square, m=5)
        return gof_gee.pool(map(made.fit, made.copies)).gof()

    rng = np.random.default_rng(0)
    rejections = sum(report(rng, 0).pvalue <= 0.05 for _ in range(60))
    assert rejections <= stats.binom.ppf(0.999, 60, 0.05)
    found = report(rng, 0.6)
    assert found.pvalue <= 0.05 and "lacks I(z ** 2)" in text(found)


def test_too_few_copies_are_pointed_out():
    few = gof_gee.pool(fits_of())
    for each in (few.gof(), few.table(), few.effect("x"), few.means("arm")):
        assert "4 copies are too few" in text(each)
    assert "too few" in few.coefficients().attrs["notes"][0]
    data = study(12)  # with so few df, fmi is well above 0
    alike = [
        fit(data.assign(normal=data.normal + k * 0.01 * data.other), FORMULA) for k in range(9)
    ]
    assert "too few" not in text(gof_gee.pool(alike).table())


def test_what_the_copies_do_not_share_is_said():
    copies = [
        each.assign(x=np.exp(each.x), age=each.age.mask(each.id == 5)) for each in copies_of()
    ]
    copies[1].loc[0, "x"] = -0.1
    pooled = gof_gee.pool(fit(each, FORMULA) for each in copies)
    assert "do not allow it: np.log(x)" in text(pooled.gof())
    assert "leave out 4 rows, in which age was not imputed" in text(pooled.table())
    counts = [(each.dropna().x > 1).sum() for each in copies]
    assert f"{min(counts)} to {max(counts)} rows" in text(pooled.effect("arm", among="x > 1"))


# ---- Invariance, and what is stored


@given(st.permutations(range(M)), st.integers(0, 99))
def test_the_order_of_the_fits_and_of_their_rows_does_not_matter(order, seed):
    shuffled = [each.sample(frac=1, random_state=seed + at) for at, each in enumerate(copies_of())]
    others = [fit(shuffled[at], FORMULA, cov_struct=cov.Exchangeable()) for at in order]
    one, two = gof_gee.pool(fits_of()), gof_gee.pool(others)
    pd.testing.assert_frame_equal(one.effect("x").table, two.effect("x").table, rtol=1e-4)
    pd.testing.assert_frame_equal(one.gof().to_frame(), two.gof().to_frame(), rtol=1e-4)


def test_results_pickle_and_keep_names_as_text():
    copies = [each.assign(arm=np.where(each.arm, "<b>$1_%", "A&B")) for each in copies_of()]
    pooled = gof_gee.pool({at: fit(each, FORMULA) for at, each in enumerate(copies)})
    assert str(pickle.loads(pickle.dumps(pooled)).table()) == str(pooled.table())
    for each in (pooled.table(), pooled.effect("arm"), pooled.means("arm", by="t"), pooled.gof()):
        assert str(pickle.loads(pickle.dumps(each))) == str(each)
        assert "<b>$" not in each._repr_html_() and "A&B" not in each.summary().as_latex()
        assert "pooled over 4 imputed copies" in text(each)


# ---- Refusals


@pytest.mark.parametrize(
    ("other", "said"),
    [
        (lambda data: fit(data, "normal ~ arm + x + t"), "differ in their formula"),
        (lambda data: fit(data, FORMULA), "working correlation: fits.0. has Exchangeable"),
        (lambda data: fit(data[data.id > 0], FORMULA, cov_struct=cov.Exchangeable()), "80 and 79"),
        (lambda data: fit(data.iloc[1:], FORMULA, cov_struct=cov.Exchangeable()), "_mi_m = 0"),
        (lambda data: data, r"In fits\[1\]: Expected the results"),
    ],
)
def test_fits_that_differ(other, said):
    with pytest.raises(GofError, match=said):
        gof_gee.pool([fits_of()[0], other(copies_of()[1])])


def test_fits_that_differ_in_family_or_coefficients():
    one, two = copies_of()[:2]
    with pytest.raises(GofError, match="family"):
        gof_gee.pool([fit(one, "y ~ arm"), fit(two, "y ~ arm", sm.families.Poisson())])
    two = two.assign(site=two.site.replace("south", "west"))
    with pytest.raises(GofError, match=r"coefficients: only one has site\[T.south\]"):
        gof_gee.pool([fit(one, "y ~ site"), fit(two, "y ~ site")])


def test_one_fit_and_identical_copies():
    first, second = fits_of()[:2]
    again = fit(copies_of()[0].iloc[::-1], FORMULA, cov_struct=cov.Exchangeable())
    cases = {
        "single": first,
        "single one": [first],
        "twice": [first, first],
        "identical": [first, again],
    }
    for said, fits in cases.items():
        with pytest.raises(GofError, match=said):
            gof_gee.pool(fits)
    with pytest.warns(GofWarning, match=r"fits\[0\] and fits\[2\] are identical"):
        gof_gee.pool([first, second, again])


def test_a_term_that_takes_a_constant_from_each_copy_gets_a_warning():
    with pytest.warns(GofWarning, match=r"center\(x\)"):
        gof_gee.pool(fits_of("normal ~ center(x) + center(age) + I(x ** 2)")).coefficients()
    assert len(gof_gee.pool(fits_of("normal ~ center(age) + I(x ** 2) + C(t)")).coefficients()) == 6


def test_values_by_row_need_the_rows_in_one_order():
    copies = [each.sample(frac=1, random_state=at) for at, each in enumerate(copies_of())]
    pooled = gof_gee.pool(fit(each, FORMULA) for each in copies)
    with pytest.raises(GofError, match="different orders"):
        pooled.effect("arm", among=copies[0].t.to_numpy() > 0)


@pytest.mark.filterwarnings("ignore")
def test_one_unfinished_copy_is_named_and_leaves_no_verdict():
    family = sm.families.Binomial()
    models = [smf.gee("y ~ arm + age + x + t", "id", each, family=family) for each in copies_of()]
    fits = [each.fit() for each in models]
    assert gof_gee.pool(fits).effect("arm").verdict == "stands"
    fits[2] = models[2].fit(start_params=-fits[2].params, maxiter=1)
    effect = gof_gee.pool(fits).effect("arm")
    assert effect.verdict == "cannot tell"
    assert "In fits[2]: The parameters do not solve" in text(effect)
