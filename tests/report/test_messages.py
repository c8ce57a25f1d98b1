"""Each reason given is the real one."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit

from gof_gee import GofError, GofWarning, WeightedGEE
from gof_gee import simulation as sim
from tests.helpers import Binomial, Dense, dummies, fit, links, study


def stepped_wedge(clusters, name):
    ids, period = np.divmod(np.arange(clusters * 50) // 10, 5)
    treated = (period > ids % 4) * 1
    y = sim.binary(expit(treated / 2 - 1), ids, correlation=0.05, rng=0)
    data = pd.DataFrame({"id": ids, name: period, "treated": treated, "y": y})
    return data, fit(data, f"y ~ C({name}) + treated")


@pytest.mark.parametrize("name", ["period", "j"])
def test_a_stepped_wedge_is_cut_by_sequence_and_period(name):
    data, res = stepped_wedge(40, name)
    found = res.gof.partition(method="sandwich")
    assert (found.df, len(found.table)) == (14, 20)
    assert found.statistic == approx(Dense(res).statistic(dummies(data.id % 4, data[name])))


def test_a_skipped_test_gives_its_real_reason():
    with pytest.warns(GofWarning, match="With 7 clusters"):
        report = stepped_wedge(7, "period")[1].gof()
    assert "7 clusters are too few to test C(period):treated" in report["added_terms"].reason
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report.plot()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_fit_on_the_boundary_is_called_unconverged():
    data = study(80)
    data["y"] = sim.binary(expit(2 * data.x - 2), data.id, rng=0)
    res = smf.gee("y ~ x", "id", data, family=Binomial(links.Identity())).fit(start_params=[0.3, 0])
    assert not res.converged
    with pytest.warns(GofWarning, match="did not converge"):
        res.gof.link()


def test_a_weighted_model_refuses_a_regularized_fit():
    model = WeightedGEE.from_formula(
        "normal ~ x", "id", study().query("t < 3 or id % 3 > 0"), time="t"
    )
    with pytest.raises(GofError, match="ignores weights"):
        model.fit_regularized(1e-6)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_a_study_runs_under_every_backend(backend):
    res = fit(study(30), "normal ~ x")
    with joblib.parallel_config(backend=backend):
        found = sim.level(res, ["link"], n_datasets=30, n_jobs=2)
    assert found.equals(sim.level(res, ["link"], n_datasets=30))
