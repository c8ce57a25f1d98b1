"""The benchmarks' own arithmetic, on which the manual's tables rest."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import studies, study_power
from benchmarks.study_designs import DESIGNS


def test_a_partial_run_replaces_only_its_own_cells():
    first, second, third = list(DESIGNS)[:3]
    saved = pd.DataFrame({"design": [second, third, "gone"], "rejected": 4.0, "flexible": 95.0})
    new = pd.DataFrame({"design": [third, first], "flexible": [np.nan, 93.0], "stands": 90.0})
    expected = {
        "design": [first, second, third],
        "rejected": [np.nan, 4, 4],
        "flexible": [93, 95, np.nan],
        "stands": [90, np.nan, 90],
    }
    pd.testing.assert_frame_equal(studies.merged(saved, new), pd.DataFrame(expected))


def test_each_half_gives_what_it_gives_in_a_whole_run():
    def outcome(*halves):
        return studies.outcome(DESIGNS["crossover"], halves, np.random.default_rng(0))

    assert outcome("report") | outcome("effect") == outcome("report", "effect")


def test_information_is_the_inverse_of_the_terms_variance():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(30, 4))
    weights = rng.uniform(0.5, 2, 30)
    variance = np.linalg.inv(whole.T @ (weights[:, None] * whole))[0, 0]
    found = study_power.information(whole[:, 0], whole[:, 1:], weights)
    assert found == pytest.approx(1 / variance)
