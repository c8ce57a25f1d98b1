"""The scoring step behind the size of a misfit, against statsmodels' refit."""

import numpy as np
import pytest

from gof_gee.report.misfit_size import step_to
from tests.helpers import fit, study


@pytest.mark.parametrize("weighted", [False, True])
def test_one_step_is_the_refit_of_a_linear_model(weighted):
    data = study()
    options = {"weights": np.exp(data.x)} if weighted else {}
    small, large = (fit(data, each, **options) for each in ("normal ~ x", "normal ~ x + I(x**2)"))
    step = step_to(small.gof._snapshot, data[["x"]].to_numpy() ** 2)
    np.testing.assert_allclose(step.moved, large.fittedvalues - small.fittedvalues, atol=1e-8)
