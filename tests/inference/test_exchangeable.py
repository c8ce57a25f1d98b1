"""Under working independence, tests along time use the data's correlation where that is valid."""

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Gaussian

from benchmarks import independence
from gof_gee import simulation as sim
from gof_gee.inference.exchangeable import exchangeable_step
from gof_gee.inference.projection import Projection
from tests.helpers import assert_near_five_percent, cov, fit


def test_the_statistic_is_nearly_that_of_an_exchangeable_fit():
    data = pd.DataFrame(independence.growth_data(0.05, 0.92, False, np.random.default_rng(0)))
    fits = (
        fit(data, "y ~ t + arm + x", Gaussian(), cov_struct=s())
        for s in (cov.Independence, cov.Exchangeable)
    )
    found, expected = (each.gof.added_terms("I(t**2)").statistic for each in fits)
    assert 0.85 < found / expected < 1.15


def test_no_correlation_is_used_where_a_covariate_reacts_to_the_response():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(independence.growth_data(0, 0.8, False, rng))
    scenario = independence.growth(0)
    assert exchangeable_step(Projection(scenario._fit(data))) is not None
    data["x"] = data.groupby("id").y.transform("mean") + 3 * rng.normal(size=len(data))
    assert exchangeable_step(Projection(scenario._fit(data))) is None


def test_a_model_with_the_previous_response_keeps_its_level():
    tests = {"overall": lambda gof: gof(["added_terms", "partition"], n_resamples=199)}
    table = sim.run_study(independence.transition(60, binary=False), tests, n_datasets=200)
    assert_near_five_percent(table.loc["overall"])
