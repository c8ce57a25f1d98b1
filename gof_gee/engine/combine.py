"""Run several tests on one set of sign flips, and combine them into a report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._errors import GofError, NotApplicableError, close_matches, warn
from gof_gee.core import reference
from gof_gee.core.spread import skewness
from gof_gee.engine.analysis import Analysis
from gof_gee.engine.base import GofTest
from gof_gee.engine.finding import Finding
from gof_gee.engine.registry import TESTS
from gof_gee.fit.snapshot import Fit
from gof_gee.report.remarks import NO_TEST_APPLIES, OVERLAP_SHARE, overlap_note
from gof_gee.report.report import GofReport
from gof_gee.report.results import GofResult

_FEW_CLUSTERS = 20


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


def run_report(analysis: Analysis, tests: list[GofTest]) -> GofReport:
    fit, alpha, results, draws = analysis.fit, analysis.alpha, {}, {}
    for test in tests:
        if test.method != "auto":
            raise GofError(
                f"A report combines tests by their sign flips, which {test.name} has only with "
                f'"auto". Call res.gof.{test.name}(...) on its own for {test.method!r}.'
            )
        try:
            results[test.name], finding = run_one(analysis, test)
        except NotApplicableError as reason:
            results[test.name] = GofResult.skipped(test.name, str(reason), test.in_overall)
            continue
        if test.in_overall and finding.draws is not None:
            draws[test.name] = finding.draws
        del finding  # and with it the test's matrices, unless a deferred table holds them
    analysis.projection.forget_kernels()
    adjusted: dict[str, float] = {}
    cautions = _design_cautions(fit) if draws else []
    lesser = {
        each.name: each.overlaps for each in tests if each.name in draws and each.overlaps in draws
    }
    if draws:
        shares = np.array([OVERLAP_SHARE if name in lesser else 1.0 for name in draws])
        joint = reference.min_p(np.column_stack(list(draws.values())), shares)
        for name, value in zip(draws, joint, strict=True):
            adjusted[name] = max(float(value), results[name].pvalue)
    else:
        cautions.append(NO_TEST_APPLIES)
    for message in cautions:
        warn(message)
    return GofReport(
        results=results,
        adjusted_pvalues=adjusted,
        alpha=alpha,
        n_resamples=analysis.flips.count,
        model=_describe(analysis),
        warnings=[*fit.cautions, *cautions],
        notes=[*fit.notes, *_share_notes(lesser, results, alpha)],
        _fit=fit,
        _saturated=not draws and _is_saturated(fit),
    )


def _is_saturated(fit: Fit) -> bool:
    """Whether the model has a coefficient for each distinct row of its design."""
    return len(pd.DataFrame(fit.stacked_design).drop_duplicates()) <= fit.rank


def _share_notes(lesser: dict[str, str], results: dict[str, GofResult], alpha: float) -> list[str]:
    """Explain a smaller share where a reader would notice it: beside a small p-value."""
    return [
        overlap_note(name, other) for name, other in lesser.items() if results[name].pvalue <= alpha
    ]


def _design_cautions(fit: Fit) -> list[str]:
    """Situations in which the overall p-value is not known to hold its level."""
    if fit.n_clusters < _FEW_CLUSTERS:
        return [
            f"With {fit.n_clusters} clusters the p-values are rough: their level is established "
            f"from {_FEW_CLUSTERS} clusters up."
        ]
    return []


def _describe(analysis: Analysis) -> dict[str, str]:
    fit, occasions = analysis.fit, analysis.fit.occasions
    family = fit.outcome.family_name(fit.family)
    smallest, largest = fit.observations.sizes.min(), fit.observations.largest
    sizes = f"{largest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"
    return {
        "Model": fit.variables.formula or f"{fit.response_name} ~ {len(fit.param_names)} columns",
        "Family": f"{family} ({type(fit.family.link).__name__})",
        "Dependence": fit.structure_name,
        "Observations": f"{fit.n_observations:,}",
        "Clusters": f"{fit.n_clusters:,} (size {sizes})",
        "Occasions": "none" if occasions is None else occasions.variable.name,
        "Reference": analysis.flip_reference,
    } | _response(fit)


def _response(fit: Fit) -> dict[str, str]:
    """What stands out about the response beside its family. Robust standard errors allow for it."""
    law = fit.kind.law
    if fit.is_binary:
        return {}
    if law.is_power(0):
        skew = skewness(fit.pearson_residual)
        return {"Response": f"skewed residuals ({skew:.1f})"} if abs(skew) > 2 else {}
    fixed = fit.kind.name == "trials" or (
        fit.kind.name == "count" and (law.is_power(1) or law.form != "power")
    )
    over = fixed and fit.dispersion > 1.5
    return {"Response": f"overdispersed {fit.dispersion:.1f}-fold"} if over else {}
