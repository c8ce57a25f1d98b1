"""Choose tests by name, and run one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from gof_gee._errors import GofError, NotApplicableError, close_matches, warn
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.checks.registry import TESTS
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.result import GofResult


def run_one(analysis: Analysis, test: GofTest) -> tuple[GofResult, Finding]:
    """The test's result, and the finding whose sign flips tie it to other tests."""
    test.check(analysis.fit)
    # A search over quadratic forms can take many sets of directions at once.
    quadratic = type(test).reduce is GofTest.reduce
    finding = Finding(analysis, test, test.directions(analysis.fit), quadratic)
    doubt = test.doubt(analysis.fit)
    if doubt is not None:
        finding.warnings.append(doubt)
        finding.inferred.append(doubt)
    result = test.conclude(finding)
    if not isinstance(result, GofResult):
        raise GofError(f"{type(test).__name__}.conclude must return finding.result(...).")
    for message in finding.warnings:
        warn(message)
    return result, finding


def require_no_doubt(fit: Fit, test: GofTest) -> None:
    """A report leaves out a test that may reject a true model of this kind."""
    doubt = test.doubt(fit)
    if doubt is not None:
        test.check(fit)  # that the test has no meaning at all is the better reason
        raise NotApplicableError(doubt)


def choose_tests(analysis: Analysis, tests: Any, by: Any = None) -> list[GofTest]:
    """Instances for `tests`: names, GofTest objects or classes, or a dict of name to options."""
    if tests is None:
        default = [test() for test in TESTS.values() if test.in_default_report]
        tests = [test.name for test in default if test.is_relevant(analysis.fit)]
    asked = _as_collection(tests)

    chosen = []
    for test in asked:
        options = {}
        if isinstance(asked, dict):
            options = dict(asked[test] or {})  # a copy, so that the user's dict stays as it is
        if test == "partition" and by is not None:
            options["by"] = by
        chosen.append(_instance(test, options))

    # A report finds each result by its test's name.
    names = [test.name for test in chosen]
    if len(set(names)) < len(names):
        raise GofError(f"tests names a test twice: {names}. Give each once.")
    if by is not None and "partition" not in asked:
        raise GofError("by= is an option of the partition test. Add 'partition' to tests.")
    return chosen


def _as_collection(tests: Any) -> dict[Any, Any] | list[Any]:
    """What the user passed as `tests`, as a list or a dict that is not empty."""
    asked: dict[Any, Any] | list[Any] = []
    if isinstance(tests, str | GofTest | type):
        asked = [tests]
    elif isinstance(tests, Mapping):
        asked = dict(tests)
    elif isinstance(tests, Iterable):
        asked = list(tests)
    if not asked:
        raise GofError(f"tests must name one or more of {', '.join(TESTS)}.")
    return asked


def _instance(test: Any, options: dict[str, Any]) -> GofTest:
    if isinstance(test, GofTest):
        return test
    is_class = isinstance(test, type) and issubclass(test, GofTest)
    if not is_class:
        if not isinstance(test, str) or test not in TESTS:
            raise GofError(f"There is no test {test!r}. {close_matches(test, TESTS)}")
        test = TESTS[test]
    try:
        return test(**options)
    except TypeError as error:
        raise GofError(f"The options {options!r} do not suit {test.name!r}: {error}") from error
