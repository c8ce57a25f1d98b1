"""One data set of each design. The rates over many are measured by benchmarks/studies.py.

No test needs a lucky seed: right code fails each on about one data set in a thousand, or fewer.
"""

from functools import cache

import numpy as np
import pytest

from benchmarks.common import seed_of
from benchmarks.study_designs import DESIGNS
from gof_gee import GofWarning

FLIPS = 1999
ONE_TREATED = "one treated cluster"


@cache
def fitted(name):
    # With more clusters than usual, a biased test or estimate shows in a single data set.
    study = DESIGNS[name].draw(np.random.default_rng(seed_of(name)), times=3)
    return study, study.fit().gof


def answer(name):
    """The last contrast of the study's question, by analysis."""
    study, gof = fitted(name)
    table = gof.effect(study.name, **study.question, alpha=1e-4).table
    return table.drop_duplicates("analysis", keep="last").set_index("analysis")


@pytest.mark.parametrize("name", DESIGNS)
def test_only_a_wrong_model_is_firmly_rejected(name):
    _, gof = fitted(name)
    is_beyond_every_flip = gof(n_resamples=FLIPS).pvalue < 1.5 / (FLIPS + 1)
    assert is_beyond_every_flip != DESIGNS[name].is_true


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != ONE_TREATED])
def test_the_answer_to_the_studys_question_is_near_the_truth(name):
    study, _ = fitted(name)
    row = answer(name).loc["as fitted" if DESIGNS[name].is_true else "flexible mean"]
    assert row.lower < study.truth < row.upper


def test_one_treated_cluster_has_an_estimate_and_no_interval():
    study, gof = fitted(ONE_TREATED)
    data = study.data
    columns = np.column_stack([data.policy, data.adopter, data.income, np.eye(8)[data.year]])
    least_squares = np.linalg.lstsq(columns, data.y, rcond=None)[0][0]
    with pytest.warns(GofWarning, match="cluster 0 alone"):
        coefficient = gof.coefficients().loc["policy"]
    for row in (answer(ONE_TREATED).loc["as fitted"], coefficient):
        assert row.estimate == pytest.approx(least_squares)
        assert row[["lower", "upper", "pvalue"]].isna().all()
