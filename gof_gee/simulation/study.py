"""Run tests on many simulated data sets, and count the rejections."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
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
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.build import FitFailedError, require_solved
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.solver import batches, refit
from gof_gee.inference.simulator import Simulator
from gof_gee.report.report import GofReport
from gof_gee.simulation.scenario import Scenario
from gof_gee.simulation.workers import run_tasks
from gof_gee.variables import evaluation
from gof_gee.variables.named_terms import parse_terms, term_columns

# Data sets per task. Each task has its own seed, so the result does not depend on the workers.
_TASK = 25

Source = Callable[[int, np.random.Generator], Iterator[Fit | str]]  # a fit, or why there is none
_Answer = dict[str, float] | str  # of one data set: p-values by label, or why it has no fit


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
        An error in a worker is raised here. One that cannot be pickled becomes a `GofError` with
        its type's name and its message.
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

    Notes
    -----
    A test rejects if its p-value is at most `alpha`. For ``k`` rejections in ``n`` data sets the
    rate is ``k / n``. The interval is Clopper and Pearson's: from the 2.5% point of
    ``Beta(k, n - k + 1)`` to the 97.5% point of ``Beta(k + 1, n - k)``.

    References
    ----------
    Clopper and Pearson (1934). *Biometrika* 26, 404-413.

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
    total = check_count("n_datasets", n_datasets, 1, MAX_RESAMPLES)
    alpha = check_between("alpha", alpha, 0, 1)
    task_sizes = [min(_TASK, total - start) for start in range(0, total, _TASK)]
    seeds = generator(rng).integers(2**63, size=len(task_sizes))
    users_tests = [test for test in TESTS.values() if test not in BUILT_IN]
    tasks = (
        partial(_task, source, tests, users_tests, size, seed)
        for size, seed in zip(task_sizes, seeds, strict=True)
    )

    answers: list[_Answer] = []
    bar = progress_bar(total, "data set", progress)

    def collect(done: list[_Answer]) -> None:
        answers.extend(done)
        bar.update(len(done))

    # Tasks silence warnings. On threads they could leave that setting behind: restore it here.
    with bar, warnings.catch_warnings():
        run_tasks(tasks, n_jobs, collect)
    return _tabulate(answers, alpha)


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
    fit = GofAccessor(results)._snapshot.given(data=data)
    return _on_own_design(fit, None, tests, time, **options)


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
    """What the term adds to the linear predictor: ``(I - X (X'X)^-1 X') Z g``.

    Z holds the term's columns and g their coefficients. The part of ``Z g`` that the design X
    spans is taken out, since it is no misfit and would only move the means from the fitted ones.
    """
    terms = parse_terms(term)
    if len(terms) != 1:
        raise GofError(f"term must be one term, such as 'age:arm', not {term!r}.")
    frame = term_columns(fit.variables, terms[0], evaluation.caller_namespace(), MAX_TERM_COLUMNS)
    columns = fit.stack(frame.to_numpy())
    joint_basis, _ = orthogonal_basis(np.hstack([fit.basis, columns]))
    added_df = joint_basis.shape[1] - fit.rank
    if not added_df:
        raise GofError(f"The model already contains {term!r}. Name a term that it lacks.")

    coefficients = np.atleast_1d(np.asarray(coefficient, dtype=float))
    if coefficients.shape == (1,) and added_df == 1:
        columns = columns[:, -1:]  # of a two-level factor's columns, the second level's
    if coefficients.shape != (columns.shape[1],) or not np.isfinite(coefficients).all():
        raise GofError(
            f"{term!r} needs a finite coefficient for each of {a_few(frame.columns, 12)}."
        )
    shift = columns @ coefficients
    # The basis is orthogonal with mean square 1, so its X'X is the number of rows times I.
    spanned = fit.basis @ (shift @ fit.basis) / len(shift)
    return shift - spanned


def _on_own_design(
    fit: Fit, shift: Array | None, tests: Any, time: Any, **options: Any
) -> pd.DataFrame:
    """A study of responses drawn from the fit, with `shift` added to its linear predictor."""
    for caution in fit.cautions:  # the tasks would silence them
        warn(caution)
    # The time goes into the field, which the refits inherit. They do not inherit `occasions`.
    occasions = None if time is None else fit.given(time).occasions
    time_variable = fit.time if occasions is None else occasions.variable
    for_workers = replace(fit, variables=fit.variables.detached(), time=time_variable)
    return _study(_FromFit(Simulator(for_workers, shift=shift)), tests, **options)


@dataclass(frozen=True)
class _FromScenario:
    """A `Source` of fits to the data that a scenario generates."""

    scenario: Scenario

    def __call__(self, count: int, rng: np.random.Generator) -> Iterator[Fit | str]:
        for _ in range(count):
            yield _attempt(self.scenario._fit, self.scenario.generate(rng))


@dataclass(frozen=True)
class _FromFit:
    """A `Source` of refits to responses that are drawn from one fit."""

    simulator: Simulator

    def __call__(self, count: int, rng: np.random.Generator) -> Iterator[Fit | str]:
        fit = self.simulator.fit
        for batch in batches(fit, count):
            responses = self.simulator.draw(batch.stop - batch.start, rng)
            for refitted in refit(fit, responses):
                yield _attempt(require_solved, refitted)


def _attempt(fitter: Callable[[Any], Fit], argument: Any) -> Fit | str:
    try:
        return fitter(argument)
    except FitFailedError as error:
        return error.brief


def _as_pvalues(label: str, answer: Any) -> dict[str, float]:
    """A test's answer as p-values by label."""
    if isinstance(answer, Mapping):
        pvalues: dict[str, float] = {}
        for own_label, each in answer.items():
            pvalues |= _as_pvalues(own_label, each)
        return pvalues
    if isinstance(answer, bool | np.bool_):
        return {label: 0.0 if answer else 1.0}  # True then counts at any level, and False at none
    return {label: float(getattr(answer, "pvalue", answer))}


def _run_tests(tests: Any, accessor: Callable[[Any], GofReport]) -> dict[str, float]:
    """The p-values of one data set. A test that does not apply to it has none."""
    # A dict without functions holds the options of the report's tests.
    has_functions = isinstance(tests, Mapping) and any(callable(each) for each in tests.values())
    if not has_functions:
        report = accessor(tests)
        return _as_pvalues("", {"overall": report, **report.results})
    pvalues: dict[str, float] = {}
    for label, test in tests.items():
        with suppress(NotApplicableError):
            pvalues |= _as_pvalues(label, test(accessor))
    return pvalues


def _task(
    source: Source, tests: Any, users_tests: list[type[GofTest]], count: int, seed: int
) -> list[_Answer]:
    """Make and test `count` data sets, on one worker."""
    for test in users_tests:  # a worker process does not know what the user registered
        register_test(test)
    answers: list[_Answer] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fit in source(count, np.random.default_rng(seed)):
            if isinstance(fit, str):
                answers.append(fit)
            else:
                answers.append(_run_tests(tests, GofAccessor(fit)))
    return answers


def _tabulate(answers: list[_Answer], alpha: float) -> pd.DataFrame:
    failures = Counter(each for each in answers if isinstance(each, str))
    # Shape (fitted data sets, tests), with NaN where a test did not apply.
    pvalues = pd.DataFrame([each for each in answers if not isinstance(each, str)])
    reasons = a_few(f"{reason} ({count})" for reason, count in failures.most_common())
    if not pvalues.notna().any(axis=None):
        cause = reasons if failures.total() == len(answers) else "no test applies"
        raise GofError(f"No data set gave a p-value: {cause}. Change the scenario or the tests.")
    if failures:
        warn(f"{failures.total():,} of {len(answers):,} data sets could not be fitted: {reasons}.")

    tested = pvalues.notna().sum()
    rejections = (pvalues <= alpha).sum()
    acceptances = tested - rejections
    table = pd.DataFrame(
        {
            "rate": rejections / tested.where(tested > 0, math.nan),
            "lower": _lower_limit(rejections, acceptances),
            # The upper limit for one outcome is 1 less the lower limit for the other.
            "upper": 1 - _lower_limit(acceptances, rejections),
            "rejections": rejections,
            "tested": tested,
            "not_applicable": len(pvalues) - tested,
            "failed": failures.total(),
        }
    ).rename_axis("test")
    table.attrs["failures"] = dict(failures)
    return table


def _lower_limit(events: pd.Series, others: pd.Series) -> Array:
    """Of the exact 95% interval for a rate: the 2.5% point of ``Beta(events, others + 1)``."""
    # With no events there is no such beta, and the limit is 0.
    quantile = special.betaincinv(events.clip(lower=1), others + 1, 0.025)
    return np.where(events > 0, quantile, 0.0)
