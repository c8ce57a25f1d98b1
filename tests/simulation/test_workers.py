"""An error in a worker reaches the caller. It keeps its type's name and its message."""

import pickle
import threading
from functools import partial

import joblib
import numpy as np
import patsy
import pytest

from gof_gee import GofError, NotApplicableError
from gof_gee.simulation import Scenario, run_study


def generate(rng):
    return {"id": np.arange(80) // 4, "x": rng.normal(size=80), "y": rng.normal(size=80)}


def holding_a_lock():
    error = RuntimeError("the file is busy")
    error.lock = threading.Lock()
    return error


def study_that_raises(make_error, **options):
    def test(gof):
        raise make_error()

    return run_study(Scenario(generate, "y ~ x"), {"mine": test}, n_datasets=2, **options)


def test_patsys_error_arrives_from_a_process():
    scenario = Scenario(lambda rng: patsy.dmatrix("dosse", {}), "y ~ x")
    with pytest.raises(GofError, match=r"(?s)PatsyError: .*'dosse'"):
        run_study(scenario, n_datasets=2, n_jobs=2)


@pytest.fixture(scope="module")
def dask_client():
    """Its worker is a thread, which starts quickly. Errors are pickled all the same."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, **local) as client:
        yield client


def from_patsy():
    try:
        patsy.dmatrix("dosse", {})
    except patsy.PatsyError as error:
        return error


@pytest.mark.parametrize("make_error", [from_patsy, holding_a_lock])
def test_an_error_that_cannot_be_pickled_is_quoted(dask_client, make_error):
    with joblib.parallel_config(backend="dask"), pytest.raises(GofError) as caught:
        study_that_raises(make_error, n_jobs=2)
    error = make_error()
    assert str(caught.value).endswith(f" {type(error).__name__}: {error}")
    assert "in _run_tests" in str(caught.value.__cause__)


def test_an_error_that_is_not_rebuilt_as_it_was_is_quoted(dask_client):
    class TwoPartError(Exception):
        def __init__(self, site, visit):
            super().__init__(f"site {site} has no visit {visit}")

    class RewordedError(Exception):
        def __init__(self, site):
            super().__init__(f"no site {site}")

    with joblib.parallel_config(backend="dask"):
        with pytest.raises(GofError, match=r"TwoPartError: site 1 has no visit 2$"):
            study_that_raises(partial(TwoPartError, 1, 2), n_jobs=2)
        with pytest.raises(GofError, match=r"RewordedError: no site 3$"):
            study_that_raises(partial(RewordedError, 3), n_jobs=2)


def test_any_other_error_keeps_its_type(dask_client):
    class LocalError(Exception):
        pass

    def with_patsys_as_its_cause():
        error = NotImplementedError("as it was")
        error.__cause__ = from_patsy()
        return error

    with joblib.parallel_config(backend="dask"):
        for kind in (ZeroDivisionError, LocalError, SystemExit, StopIteration):
            with pytest.raises(kind, match=r"^as it was$"):
                study_that_raises(partial(kind, "as it was"), n_jobs=2)
        with pytest.raises(NotImplementedError, match=r"^as it was$"):
            study_that_raises(with_patsys_as_its_cause, n_jobs=2)


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_within_one_process_the_error_is_untouched(backend):
    error = holding_a_lock()
    with joblib.parallel_config(backend=backend), pytest.raises(RuntimeError) as caught:
        study_that_raises(lambda: error, n_jobs=2)
    assert caught.value is error and error.__context__ is None


def kinds_of(kind):
    return [kind, *(each for child in kind.__subclasses__() for each in kinds_of(child))]


@pytest.mark.parametrize("kind", kinds_of(GofError))
def test_the_packages_errors_survive_pickling(kind):
    error = kind("A cause. A remedy.", brief="a cause")
    if isinstance(error, NotApplicableError):
        error.adds_nothing = True
    loaded = pickle.loads(pickle.dumps(error))
    assert (type(loaded), str(loaded), vars(loaded)) == (kind, str(error), vars(error))
