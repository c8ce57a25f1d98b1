"""The test for outlying clusters."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.helpers import fit, study

FORMULA = "normal ~ arm + x + t"


@pytest.mark.parametrize("unequal", [False, True])
def test_the_distance_is_the_larger_of_the_normalized_q_and_the_standardized_level(unequal):
    data = study(100, size=6, unequal=unequal)
    res = fit(data, FORMULA)
    residuals = pd.Series(np.asarray(res.resid_response)).groupby(data.id)
    totals, sizes = residuals.sum(), residuals.size()
    # A total of n rows has variance n (a + b n).
    line = np.polynomial.Polynomial.fit(sizes, totals**2 / sizes, deg=int(unequal), domain=[0, 6])
    level = np.abs(totals) / np.sqrt(sizes * line(sizes))
    normalized = res.gof.cluster_residuals().normalized
    assert (level > normalized).any() and (level < normalized).any()  # both parts are tried
    found = res.gof.outliers(n_resamples=19).table.distance
    assert list(found) == approx(list(np.maximum(level, normalized)))


def test_a_shifted_cluster_is_flagged_and_drawn():
    data = study(100)
    assert fit(data, FORMULA).gof.outliers().flagged == []
    data["normal"] += 5 * (data.id == 7)
    found = fit(data, FORMULA).gof.outliers()
    assert found.flagged == [7] and (found.table.adjusted_pvalue >= found.table.pvalue).all()
    assert "no reason to delete" in str(found) and found.plot().axes[0].has_data()
