import itertools
import tracemalloc

import numpy as np
import pytest
from pytest import approx

from benchmarks import tails
from gof_gee import simulation as sim
from tests.helpers import assert_near_five_percent, fit, study

pytestmark = pytest.mark.filterwarnings("ignore:With \\d+ clusters")


def test_few_clusters_get_every_flip():
    data = study(8, 10)
    res = fit(data, "normal ~ x")
    design, residual = res.model.exog, np.asarray(res.resid_response)
    hat = design @ np.linalg.pinv(design)
    own = hat * (data.id.to_numpy() == data.id.to_numpy()[:, None])
    direction = (data.other - hat @ data.other).to_numpy()
    parts = np.bincount(data.id, direction * (residual + own @ residual / 2))
    signs = np.array(list(itertools.product([1, -1], repeat=8)))[1:-1]
    expected = (2 + (np.abs(signs @ parts) >= abs(direction @ residual)).sum()) / 256
    for rng in (0, 1):
        found = res.gof.added_terms("other", rng=rng)
        assert found.pvalue == approx(expected) and "all 128 sign flips" in found.distribution


@pytest.mark.parametrize("clusters", [6, 9])
def test_no_pvalue_is_below_the_floor(clusters):
    data = study(clusters, 30)
    report = fit(data.assign(normal=data.normal + 3 * data.x**2), "normal ~ x").gof()
    assert report.to_frame().pvalue.min() == 2.0 ** (1 - clusters) <= report.pvalue


def test_skewed_errors_with_uneven_spread():
    tests = {"overall": lambda gof: gof(n_resamples=199)}
    table = sim.run_study(tails.uneven(50), tests, n_datasets=300)
    assert_near_five_percent(table.loc["overall"])


def test_memory_is_bounded_however_many_the_flips():
    data = study(200).assign(**{f"v{k}": np.random.default_rng(k).random(800) for k in range(15)})
    res = fit(data, "normal ~ " + " + ".join(f"v{k}" for k in range(15)))
    tracemalloc.start()
    assert 0 < res.gof.added_terms(n_resamples=200_000).pvalue <= 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120e6  # all the flipped statistics would take 192 MB
