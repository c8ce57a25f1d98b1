"""Choose tests by name, and run one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from gof_gee._errors import GofError, close_matches, warn
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.checks.registry import TESTS
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.result import GofResult


def run_one(analysis: Analysis, test: GofTest) -> tuple[GofResult, Finding]:
    test.check(analysis.fit)
    quadratic = type(test).reduce is GofTest.reduce
    finding = Finding(analysis, test, test.directions(analysis.fit), quadratic)
    result = test.conclude(finding)
    if not isinstance(result, GofResult):
        raise GofError(f"{type(test).__name__}.conclude must return finding.result(...).")
    for message in finding.warnings:
        warn(message)
    return result, finding


def choose_tests(analysis: Analysis, tests: Any, by: Any = None) -> list[GofTest]:
    """Instances for `tests`: names, GofTest objects or classes, or a dict of name to options."""
    if tests is None:
        default = [each() for each in TESTS.values() if each.in_default_report]
        tests = [each.name for each in default if each.is_relevant(analysis.fit)]
    if isinstance(tests, str | GofTest | type):
        tests = [tests]
    if isinstance(tests, Iterable):
        tests = dict(tests) if isinstance(tests, Mapping) else list(tests)
    if not isinstance(tests, dict | list) or not tests:
        raise GofError(f"tests must name one or more of {', '.join(TESTS)}.")
    chosen = []
    for each in tests:
        options = dict(tests[each] or {}) if isinstance(tests, dict) else {}
        if each == "partition" and by is not None:
            options["by"] = by
        chosen.append(_instance(each, options))
    names = [each.name for each in chosen]
    if len(set(names)) < len(names):
        raise GofError(f"tests names a test twice: {names}. Give each once.")
    if by is not None and "partition" not in list(tests):
        raise GofError("by= is an option of the partition test. Add 'partition' to tests.")
    return chosen


def _instance(test: Any, options: dict[str, Any]) -> GofTest:
    if isinstance(test, GofTest):
        return test
    if not (isinstance(test, type) and issubclass(test, GofTest)):
        if not isinstance(test, str) or test not in TESTS:
            raise GofError(f"There is no test {test!r}. {close_matches(test, TESTS)}")
        test = TESTS[test]
    try:
        return test(**options)
    except TypeError as error:
        raise GofError(f"The options {options!r} do not suit {test.name!r}: {error}") from error
