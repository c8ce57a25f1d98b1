"""Run tests on many simulated data sets, and count the rejections."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, Seed, generator
from gof_gee._errors import GofError, NotApplicableError, a_few, check_between, check_count, warn
from gof_gee._limits import MAX_RESAMPLES, MAX_TERM_COLUMNS
from gof_gee._progress import progress_bar
from gof_gee.accessor import GofAccessor, register_test
from gof_gee.checks import BUILT_IN
from gof_gee.checks.base import GofTest
from gof_gee.checks.registry import TESTS
from gof_gee.gee.build import FitFailedError, require_solved
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.gee.solver import batches, refit
from gof_gee.inference.simulator import Simulator
from gof_gee.report.report import GofReport
from gof_gee.simulation.scenario import Scenario
from gof_gee.variables import evaluation
from gof_gee.variables.named_terms import parse_terms, term_columns

# Data sets per task. Each task has its own seed, so the result does not depend on the workers.
_TASK = 25

Source = Callable[[int, np.random.Generator], Iterator[Fit | str]]  # a fit, or why there is none


def run_study(
    scenario: Scenario,
    tests: Any = None,
    *,
    n_datasets: int = 1000,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """How often each test rejects the scenario's model.

    Parameters
    ----------
    scenario : Scenario
    tests : list or dict, optional
        By default the tests of ``res.gof()``, and its overall p-value. A list chooses the report's
        tests. A dict maps labels to functions of ``res.gof``, which return a result, a p-value,
        True or False (True is counted), or a dict of these, whose keys are then the labels.
    n_jobs : int, optional
        Workers, as in joblib. Inside ``joblib.parallel_config(backend="dask")`` they are Dask's.
    rng : int or Generator
        One seed gives the same table for any number of workers.
    progress : bool, optional
        By default a bar is shown on a terminal or in a notebook.
    n_datasets : int
    alpha : float
        The level of the tests.

    Returns
    -------
    DataFrame
        A row per test: `rate`, its exact 95% Monte Carlo interval `lower` to `upper`, the
        `rejections` among the data sets `tested`, and the numbers of data sets where the test was
        `not_applicable` or the fit `failed`. ``attrs["failures"]`` counts the reasons.

    Examples
    --------
    >>> import numpy as np, statsmodels.api as sm
    >>> from gof_gee.simulation import Scenario, counts
    >>> def generate(rng):
    ...     ids, x = np.arange(200) // 4, rng.normal(size=200)
    ...     return {"id": ids, "x": x, "y": counts(np.exp(1 + x - x**2), ids, rng=rng)}
    >>> scenario = Scenario(generate, "y ~ x", family=sm.families.Poisson())
    >>> float(run_study(scenario, ["link"], n_datasets=20).loc["overall", "rate"])
    1.0
    """
    if not isinstance(scenario, Scenario):
        raise GofError("run_study takes a Scenario. For a fitted model use level() or power().")
    options = {"n_datasets": n_datasets, "alpha": alpha, "n_jobs": n_jobs, "rng": rng}
    return _study(_FromScenario(scenario), tests, progress=progress, **options)


def _study(
    source: Source,
    tests: Any,
    *,
    n_datasets: Any = 1000,
    alpha: Any = 0.05,
    n_jobs: Any = None,
    rng: Any = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    from joblib import Parallel, delayed

    total = check_count("n_datasets", n_datasets, 1, MAX_RESAMPLES)
    alpha = check_between("alpha", alpha, 0, 1)
    counts = [min(_TASK, total - start) for start in range(0, total, _TASK)]
    seeds = generator(rng).integers(2**63, size=len(counts))
    own = [test for test in TESTS.values() if test not in BUILT_IN]
    tasks = (delayed(_task)(source, tests, own, *each) for each in zip(counts, seeds, strict=True))
    outcomes, bar = [], progress_bar(total, "data set", progress)
    # Tasks silence warnings. On threads they could leave that setting behind: restore it here.
    with bar, warnings.catch_warnings():
        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # a backend that hands back its results only at the end
            parallel = Parallel(n_jobs=n_jobs)
        for done in parallel(tasks):
            outcomes += done
            bar.update(len(done))
    return _tabulate(outcomes, alpha)


def level(
    results: Any, tests: Any = None, *, time: Any = None, data: Any = None, **options: Any
) -> pd.DataFrame:
    """How often each test rejects a true model on this fit's own design.

    Responses are drawn as by ``results.gof.simulate`` and refitted. `tests`, the `options` and the
    table are those of `run_study`.

    Parameters
    ----------
    results : statsmodels results
    tests, **options
        As in `run_study`.
    time, data
        See `GofAccessor`.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> table = gof_gee.simulation.level(res, ["link"], n_datasets=10)
    >>> int(table.loc["link", "tested"])
    10
    """
    return _on_own_design(
        GofAccessor(results)._snapshot.given(data=data), None, tests, time, **options
    )


def power(
    results: Any,
    term: str,
    coefficient: Any,
    tests: Any = None,
    *,
    time: Any = None,
    data: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """How often each test would detect that this fit's model lacks `term`.

    The truth is the model plus `coefficient` times `term`, such as ``"time:drug"``, with the
    other coefficients moved so that the linear predictor stays closest to the fitted one. A term
    that adds several df takes a coefficient for each of its columns. Otherwise as `level`.

    Parameters
    ----------
    results, tests, time, data, **options
        As in `level`.
    term : str
    coefficient : float or list of float

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> table = gof_gee.simulation.power(res, "time:drug", 1.5, ["added_terms"], n_datasets=10)
    >>> float(table.loc["overall", "rate"])
    1.0
    """
    fit = GofAccessor(results)._snapshot.given(data=data)
    return _on_own_design(fit, _shift(fit, term, coefficient), tests, time, **options)


def _shift(fit: Fit, term: str, coefficient: Any) -> Array:
    terms = parse_terms(term)
    if len(terms) != 1:
        raise GofError(f"term must be one term, such as 'age:arm', not {term!r}.")
    frame = term_columns(fit.variables, terms[0], evaluation.caller_namespace(), MAX_TERM_COLUMNS)
    columns = fit.stack(frame.to_numpy())
    added = orthogonal_basis(np.hstack([fit.basis, columns]))[0].shape[1] - fit.rank
    if not added:
        raise GofError(f"The model already contains {term!r}. Name a term that it lacks.")
    values = np.atleast_1d(np.asarray(coefficient, dtype=float))
    if values.shape == (1,) and added == 1:
        columns = columns[:, -1:]  # of a two-level factor's columns, the second level's
    if values.shape != (columns.shape[1],) or not np.isfinite(values).all():
        raise GofError(
            f"{term!r} needs a finite coefficient for each of {a_few(frame.columns, 12)}."
        )
    shift = columns @ values
    return shift - fit.basis @ (shift @ fit.basis) / len(shift)


def _on_own_design(
    fit: Fit, shift: Array | None, tests: Any, time: Any, **options: Any
) -> pd.DataFrame:
    for caution in fit.cautions:
        warn(caution)
    given = None if time is None else fit.given(time).occasions
    own = replace(
        fit, variables=fit.variables.detached(), time=given.variable if given else fit.time
    )
    return _study(_FromFit(Simulator(own, shift=shift)), tests, **options)


@dataclass(frozen=True)
class _FromScenario:
    scenario: Scenario

    def __call__(self, count: int, rng: np.random.Generator) -> Iterator[Fit | str]:
        for _ in range(count):
            yield _attempt(self.scenario._fit, self.scenario.generate(rng))


@dataclass(frozen=True)
class _FromFit:
    simulator: Simulator

    def __call__(self, count: int, rng: np.random.Generator) -> Iterator[Fit | str]:
        fit = self.simulator.fit
        for batch in batches(fit, count):
            for each in refit(fit, self.simulator.draw(batch.stop - batch.start, rng)):
                yield _attempt(require_solved, each)


def _attempt(fitter: Callable[[Any], Fit], argument: Any) -> Fit | str:
    try:
        return fitter(argument)
    except FitFailedError as error:
        return error.brief


def _values(label: str, value: Any) -> dict[str, float]:
    """A test's answer as p-values by label. True is 0, and so counted, and False is 1."""
    if isinstance(value, Mapping):
        return {key: p for name, each in value.items() for key, p in _values(name, each).items()}
    if isinstance(value, bool | np.bool_):
        return {label: float(not value)}
    return {label: float(getattr(value, "pvalue", value))}


def _apply(tests: Any, accessor: Callable[[Any], GofReport]) -> dict[str, float]:
    if not (isinstance(tests, Mapping) and any(map(callable, tests.values()))):
        report = accessor(tests)
        return _values("", {"overall": report, **report.results})
    found: dict[str, float] = {}
    for label, test in tests.items():
        with suppress(NotApplicableError):
            found |= _values(label, test(accessor))
    return found


def _task(
    source: Source, tests: Any, own: list[type[GofTest]], count: int, seed: int
) -> list[dict[str, float] | str]:
    for test in own:  # a worker process does not know what the user registered
        register_test(test)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = source(count, np.random.default_rng(seed))
        return [fit if isinstance(fit, str) else _apply(tests, GofAccessor(fit)) for fit in fits]


def _tabulate(outcomes: list[dict[str, float] | str], alpha: float) -> pd.DataFrame:
    failures = Counter(each for each in outcomes if isinstance(each, str))
    pvalues = pd.DataFrame([each for each in outcomes if not isinstance(each, str)])
    reasons = a_few(f"{reason} ({count})" for reason, count in failures.most_common())
    if not pvalues.notna().any(axis=None):
        cause = reasons if failures.total() == len(outcomes) else "no test applies"
        raise GofError(f"No data set gave a p-value: {cause}. Change the scenario or the tests.")
    if failures:
        warn(f"{failures.total():,} of {len(outcomes):,} data sets could not be fitted: {reasons}.")
    tested, hits = pvalues.notna().sum(), (pvalues <= alpha).sum()
    misses = tested - hits
    table = pd.DataFrame(
        {
            "rate": hits / tested.where(tested > 0, math.nan),
            "lower": special.betaincinv(hits.clip(lower=1), misses + 1, 0.025) * (hits > 0),
            "upper": 1 - special.betaincinv(misses.clip(lower=1), hits + 1, 0.025) * (misses > 0),
            "rejections": hits,
            "tested": tested,
            "not_applicable": len(pvalues) - tested,
            "failed": failures.total(),
        }
    ).rename_axis("test")
    table.attrs["failures"] = dict(failures)
    return table
