"""Every working structure against statsmodels, on shuffled and ragged rows."""

import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.helpers import Dense, cov, fit, study

STRUCTURES = {
    "independence": cov.Independence,
    "exchangeable": cov.Exchangeable,
    "ar grid": lambda: cov.Autoregressive(grid=True),
    "ar": lambda: cov.Autoregressive(grid=False),
    "stationary grid": lambda: cov.Stationary(2, grid=True),
    "stationary": lambda: cov.Stationary(2, grid=False),
    "unstructured": cov.Unstructured,
    "nested": cov.Nested,
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("name", STRUCTURES)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_the_working_covariance_is_the_fits_own(name, timed, seed):
    data = study(60, seed=seed, unequal=name != "stationary grid", shuffle=True)
    options = {"time": data.t.to_numpy()} if timed or name == "unstructured" else {}
    options |= {"dep_data": "0 + I(t // 2)"} if name == "nested" else {}
    res = fit(data, "normal ~ arm + x", cov_struct=STRUCTURES[name](), **options)
    found = res.gof.added_terms("other", method="sandwich")
    assert found.statistic == approx(Dense(res).statistic(data[["other"]]), 1e-5, 1e-8)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:statsmodels")
def test_memory_does_not_depend_on_how_occasions_are_coded():
    data, draws, peaks = study(), [], []
    for step in (1, 100):
        res = fit(data, "normal ~ x", time=data.t.to_numpy() * step, cov_struct=cov.Unstructured())
        tracemalloc.start()
        draws.append(res.gof.simulate(50, rng=0).to_numpy())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert draws[0] == approx(draws[1]) and peaks[1] < 2 * peaks[0]
