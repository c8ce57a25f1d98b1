"""Coefficients that rest on one cluster, against the design's rank with each cluster left out."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gof_gee
from gof_gee import GofWarning
from tests.helpers import cov, fit, study

DATA = study(20, 4, shuffle=True)
DATA["g"] = np.where(DATA.id == 0, "a", np.where(DATA.id % 2, "b", "c"))
DATA["tiny"] = 1e-7 * np.where(DATA.id == 5, DATA.x, 1)


def lost_without_a_cluster(design, ids):
    """A coefficient is estimable if dropping its column lowers the rank."""
    design = design / np.linalg.norm(design, axis=0)
    lost = np.zeros(design.shape[1], dtype=bool)
    for cluster in np.unique(ids):
        others = design[ids != cluster]
        for column in range(design.shape[1]):
            without = np.delete(others, column, axis=1)
            lost[column] |= np.linalg.matrix_rank(without) == np.linalg.matrix_rank(others)
    return lost


def without_interval(res, errors="kc"):
    """Those rows keep their estimate, and a warning says that they have no interval."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.gof.coefficients(errors=errors)
    said = " ".join(str(each.message) for each in caught if each.category is GofWarning)
    withheld = table[["se", "pvalue", "lower", "upper"]].isna()
    assert table.estimate.notna().all() and (withheld.any(axis=1) == withheld.all(axis=1)).all()
    assert ("No interval" in said) == withheld.se.any()
    return list(table.index[withheld.se])


@pytest.mark.parametrize("errors", ["kc", "robust"])
@pytest.mark.parametrize(
    "terms",
    ["g + x", "0 + g + x", "C(g, Sum)", "C(g, Treatment('b'))", "C(g, Helmert)", "tiny", "site"],
)
def test_whatever_the_coding(terms, errors):
    res = fit(DATA, f"count ~ {terms}", cov_struct=cov.Exchangeable())
    lost = res.params.index[lost_without_a_cluster(res.model.exog, DATA.id.to_numpy())]
    assert (terms == "site") == lost.empty
    assert without_interval(res, errors) == list(lost)


def test_a_cluster_of_no_weight_does_not_help():
    data = DATA.assign(pair=np.where(DATA.id < 2, "a", "b"))
    assert without_interval(fit(data, "normal ~ pair + x")) == []
    res = smf.gee("normal ~ pair + x", "id", data, weights=1.0 * (data.id != 1)).fit()
    assert without_interval(res) == ["Intercept", "pair[T.b]"]


def test_an_ordinal_fits_thresholds_stand_in_for_the_intercept():
    data = DATA.assign(grade=(DATA.id + DATA.t) % 3)
    res = gof_gee.OrdinalGEE.from_formula("grade ~ g + x", "id", data).fit()
    assert without_interval(res) == list(res.params.index.drop("x"))


def test_the_coefficients_of_a_wide_model_need_no_frame():
    data = DATA.assign(centre=(DATA.id % 10).astype(str))
    res = fit(data, "normal ~ centre + x")
    before = res.gof.coefficients()
    data["centre"] = "changed"
    pd.testing.assert_frame_equal(res.gof.coefficients(), before)
