"""What must not change a statistic, nor (as the flips follow the clusters' content) a p-value."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.helpers import Binomial, assert_same_report, cov, fit, fit_ordinal, study

pytestmark = pytest.mark.filterwarnings(
    "ignore:Guideline not met", "ignore:Iteration limit", "ignore:statsmodels reports"
)

DATA = study(70, unequal=True)
seeds, units = st.integers(0, 2**32 - 1), st.floats(-6, 6).map(lambda power: 10**power)
FITTERS = {
    "binary": lambda data: fit(data, cov_struct=cov.Exchangeable()),
    "count": lambda data: fit(data, "count ~ site + x", time="t", cov_struct=cov.Unstructured()),
    "ordinal": fit_ordinal,
}
BASE = {name: fitter(DATA) for name, fitter in FITTERS.items()}


def assert_same(res, base):
    assert_same_report(res.gof(), base.gof())
    for method in ("model", "robust", "sandwich", "hotelling"):
        found, expected = (each.gof.partition({"x": 3}, "t", method) for each in (res, base))
        assert (found.statistic, found.df) == (approx(expected.statistic, 1e-5), expected.df)


@pytest.mark.parametrize("kind", FITTERS)
@given(seed=seeds)
def test_row_order(kind, seed):
    assert_same(FITTERS[kind](DATA.sample(frac=1, random_state=seed)), BASE[kind])


@pytest.mark.parametrize("kind", FITTERS)
@given(labels=st.permutations(range(70)))
def test_cluster_labels(kind, labels):
    assert_same(FITTERS[kind](DATA.assign(id=np.array(labels)[DATA.id] * 7)), BASE[kind])


@given(age=units, x=units)
def test_units_of_covariates(age, x):
    data = DATA.assign(age=DATA.age * age, x=DATA.x * x)
    model = smf.gee(
        "y ~ arm + age + x + t", "id", data, family=Binomial(), cov_struct=cov.Exchangeable()
    )
    res = model.fit(maxiter=25, ctol=0, start_params=BASE["binary"].params / [1, 1, age, x, 1])
    assert_same(res, BASE["binary"])
    np.testing.assert_allclose(res.gof.criteria(), BASE["binary"].gof.criteria(), rtol=1e-5)


@given(unit=units)
def test_units_of_a_continuous_response(unit):
    base, res = (
        fit(DATA.assign(normal=DATA.normal * each), "normal ~ arm + x + t") for each in (1, unit)
    )
    np.testing.assert_allclose(res.gof().to_frame().pvalue, base.gof().to_frame().pvalue)
