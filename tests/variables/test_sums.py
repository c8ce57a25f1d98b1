"""Sums by cluster take different routes by the size and order of the data. All must agree."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gof_gee._arrays import dense, indicators, weighted_products
from gof_gee.gee.correlation import Compound
from gof_gee.inference import projection
from gof_gee.variables.clusters import Clusters

SIZES = {"equal": np.full(1200, 3), "unequal": np.arange(1, 90), "single": np.ones(1100, int)}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("layout", SIZES)
def test_sums_match_a_dense_membership_matrix(layout, shuffled):
    rng, sizes = np.random.default_rng(0), SIZES[layout]
    codes = np.repeat(np.arange(len(sizes)), sizes)
    codes = rng.permutation(codes) if shuffled else codes
    clusters, member = Clusters(codes, len(sizes)), (codes == np.arange(len(sizes))[:, None]) * 1.0
    factor, values = rng.normal(size=len(codes)), rng.normal(size=(len(codes), 3))
    assert_allclose(clusters.sum(values), member @ values, atol=1e-12)
    assert_allclose(clusters.sum(factor > 0), member @ (factor > 0))
    assert_allclose(clusters.spread(values[: len(sizes)]), member.T @ values[: len(sizes)])
    assert_allclose(clusters.sum_scaled(factor, values), member * factor @ values, atol=1e-12)
    for width in (4, 400):
        cells = rng.integers(width, size=len(codes))
        matrix = indicators(cells, width, values[:, 0])
        expected = member * factor @ matrix.toarray()
        assert_allclose(dense(clusters.sum_scaled(factor, matrix)), expected, atol=1e-12)
        assert_allclose(clusters.count_in(cells, width), (expected != 0).sum(axis=0))


def test_a_long_product_in_slices():
    rng = np.random.default_rng(0)
    left, right, weight = (rng.normal(size=(25_001, *more)) for more in ([7], [3], []))
    assert_allclose(weighted_products(left, weight, right), left.T * weight @ right)


def test_the_report_is_the_same_by_the_route_of_large_data(depression, monkeypatch):
    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    res = smf.gee("normal ~ time * drug + severe", "id", depression, **options).fit()
    small = res.gof()
    monkeypatch.setattr(projection, "CHUNK", 0)
    large = res.gof()
    assert large.adjusted_pvalues == small.adjusted_pvalues
    assert_allclose(large["partition"].table.residual, small["partition"].table.residual)


@pytest.mark.parametrize("width", [1, 5, 40])  # by one matrix product, and by sums
def test_exchangeable_solve_for_many_clusters_of_one_size(width):
    clusters = Clusters(np.repeat(np.arange(1_200), 4), 1_200)
    x = np.random.default_rng(0).normal(size=(4_800, width))
    expected = np.linalg.solve(0.7 * np.eye(4) + 0.3, x.reshape(1_200, 4, width))
    assert clusters.is_grid
    assert_allclose(Compound(clusters, 0.3).solve(x), expected.reshape(x.shape), atol=1e-12)
