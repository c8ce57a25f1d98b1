"""A coefficient for each cluster, and effects that rest on one cluster or a few."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from benchmarks.study_designs import DESIGNS
from gof_gee import GofWarning
from tests.helpers import Binomial, fit, study

PANEL = DESIGNS["fixed effects"].draw(np.random.default_rng(1)).data
DUMMIES = pd.get_dummies(PANEL.id, prefix="unit", drop_first=True, dtype=float)
SHARED = "y ~ policy + income + C(year)"
CODINGS = ["C(id)", "C(id, Sum)", " + ".join(DUMMIES)]


def fitted(coding, data=PANEL):
    return fit(data.join(DUMMIES), f"{SHARED} + {coding}", sm.families.Gaussian())


@pytest.mark.parametrize("coding", CODINGS, ids=["treatment", "sum", "dummies"])
def test_the_tests_do_not_see_the_clusters_levels(coding):
    levels = np.random.default_rng(0).normal(0, 20, PANEL.id.nunique())
    moved = PANEL.assign(y=PANEL.y + levels[PANEL.id])
    one = fitted(CODINGS[0]).gof().to_frame().statistic.dropna()
    other = fitted(coding, moved).gof().to_frame().statistic.dropna()
    assert {"link", "deciles", "cumulative_residuals"} <= set(one.index)
    pd.testing.assert_series_equal(one, other, rtol=1e-6)


def test_they_take_no_budget_and_enter_no_product():
    res = fitted(CODINGS[0], PANEL.assign(y=PANEL.y + PANEL.income**2))
    path = res.gof.refine()
    assert "I(income ** 2)" in path.formula and "C(id):" not in path.formula
    assert set(path.effects.index) <= {"policy", "income", *(f"year[{n}]" for n in range(1, 8))}
    assert "too small" not in str(res.gof.effect("policy"))


def test_checks_of_the_residuals_size_are_skipped_or_warn():
    res = fitted(CODINGS[0])
    assert "A coefficient for each cluster" in res.gof()["correlation"].reason
    with pytest.warns(GofWarning, match="A coefficient for each cluster"):
        assert res.gof.correlation().code == ""


def test_a_logit_with_short_clusters_is_called_biased():
    data = study(40, 6)
    data = data[data.groupby("id").y.transform("std") > 0]
    report = fit(data, "y ~ x + C(id)", Binomial()).gof()
    assert "conditional logistic" in " ".join(str(report).split())


@pytest.mark.parametrize("treated", [1, 2, 3, 20])
def test_an_effect_of_few_treated_clusters(treated):
    data = PANEL.assign(policy=1 * ((PANEL.id < treated) & (PANEL.year >= 4)))
    res = fitted(CODINGS[0], data)
    effect = res.gof.effect("policy")
    row = effect.table.iloc[0]
    assert row.estimate == approx(res.params["policy"])
    assert np.isnan(row.lower) == (treated == 1)
    notes = " ".join(effect.notes)
    assert ("rests on cluster 0 alone" in notes) == (treated == 1)
    assert ("may not cover" in notes) == (treated in (2, 3))
    assert ("Mind" in str(res.gof())) == (treated < 20)
    if treated == 1:
        assert effect.verdict == "cannot tell" and "without 0" not in set(effect.table.analysis)


def test_a_treated_cluster_that_outweighs_the_others_is_named():
    data = PANEL.assign(policy=1 * ((PANEL.id < 10) & (PANEL.year >= 4)))
    for weight, is_named in ((1, False), (30, True)):
        weights = np.where(data.id == 0, weight, 1.0)
        res = fit(data, f"{SHARED} + C(id)", sm.families.Gaussian(), weights=weights)
        assert ("mostly on cluster 0" in " ".join(res.gof.effect("policy").notes)) == is_named


def test_refine_keeps_the_estimate_of_one_treated_cluster():
    data = PANEL.assign(
        policy=1 * ((PANEL.id < 1) & (PANEL.year >= 4)), y=PANEL.y + PANEL.income**2
    )
    text = " ".join(str(fitted(CODINGS[0], data).gof.refine()).split())
    assert "(no interval)" in text and "rests on cluster 0 alone" in text and "nan" not in text


def test_clusters_without_events_are_named():
    data = study(30, 5).assign(count=lambda rows: (rows["count"] + 1) * (rows.id != 7))
    with pytest.warns(GofWarning, match=r"in 1 cluster \(7\) the response never varies"):
        fit(data, "count ~ x + C(id)").gof.link()


def test_the_dummies_of_untreated_clusters_do_not_move_with_the_treatment():
    factor, dummies = (fitted(CODINGS[at]).gof.means("policy") for at in (0, 2))
    assert dummies.table.estimate.to_numpy() == approx(factor.table.estimate)
    assert dummies.notes == factor.notes
