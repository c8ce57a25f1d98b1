"""Reference distributions and adjustments, against other implementations."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from gof_gee.inference import reference


@given(st.lists(st.sampled_from([0, 0.001, 0.01, 0.012, 0.04, 0.3, 1]), min_size=3, max_size=12))
def test_holm_agrees_with_statsmodels(pvalues):
    expected = multipletests(pvalues, method="holm")[1]
    np.testing.assert_allclose(reference.holm(np.array(pvalues, dtype=float)), expected)
