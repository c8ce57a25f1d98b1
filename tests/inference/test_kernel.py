"""The variance of a score test's sums, against dense matrices."""

import numpy as np
import pytest
from pytest import approx

from tests.helpers import Binomial, Dense, Poisson, cov, fit, study


@pytest.mark.parametrize("family", [Binomial, Poisson])
def test_a_binary_responses_own_variance_under_an_exchangeable_correlation(family):
    """Under the Poisson family the true and the working SDs have no one ratio in a cluster."""
    data = study(150)
    res = fit(data, "y ~ arm + x", family(), cov_struct=cov.Exchangeable())
    dense = Dense(res)
    working = np.linalg.inv(dense.precision)
    ratio = np.sqrt(dense.mean * (1 - dense.mean) / np.diag(working))
    expected = dense.statistic(data[["t"]], covariance=ratio[:, None] * working * ratio)
    assert res.gof.added_terms("t", method="model").statistic == approx(expected, rel=1e-6)
