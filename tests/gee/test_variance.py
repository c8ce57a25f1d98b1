"""Deviances, against statsmodels' families."""

import numpy as np
import pytest
import statsmodels.api as sm

from gof_gee.gee.variance import VarianceLaw

FAMILIES = [
    sm.families.Gaussian(),
    sm.families.Poisson(),
    sm.families.Tweedie(var_power=1.5),
    sm.families.Gamma(),
    sm.families.InverseGaussian(),
    sm.families.NegativeBinomial(alpha=0.7),
]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: type(each).__name__)
def test_the_deviance_agrees_with_statsmodels(family):
    y, mean = np.random.default_rng(0).gamma(3, size=(2, 20))
    found = VarianceLaw.of(family).deviance(y, mean)
    np.testing.assert_allclose(found, family.resid_dev(y, mean) ** 2, rtol=1e-8)
