"""Run several tests on one set of sign flips, and combine them into a report.

With ``p_k`` test k's p-value and ``w_k`` its weight, the overall statistic is ``min_k p_k / w_k``.
Its p-value is the share of flips in which that minimum is as small, and each test's adjusted
p-value comes from the step-down form of this (Westfall and Young 1993).
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, skewness
from gof_gee._errors import GofError, NotApplicableError, warn
from gof_gee.checks.base import GofTest
from gof_gee.checks.running import require_no_doubt, run_one
from gof_gee.gee.inferred import (
    about_cluster_means,
    about_order_of_occasions,
    about_rows,
    inferences,
)
from gof_gee.gee.links import has_usual_link
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import reference
from gof_gee.inference.analysis import Analysis
from gof_gee.inference.follow_up import residual_scale
from gof_gee.inference.result import GofResult
from gof_gee.report.content import Heading
from gof_gee.report.report import GofReport

_FEW_CLUSTERS = 20
_OVERLAP_SHARE = 0.25  # with equal shares, tests that ask nearly the same crowd out the rest
_NO_TEST_APPLIES = (
    "No test of the model's fit applies, so there is no overall p-value (it is NaN). The report "
    "gives each reason."
)


def run_report(analysis: Analysis, tests: list[GofTest]) -> GofReport:
    fit = analysis.fit
    results, draws, by_tests = _run_each(analysis, tests)
    analysis.projection.forget_kernels()

    overlapping = overlaps_among(tests, draws)
    adjusted = _adjusted_pvalues(results, draws, overlapping)
    # The smaller share is explained where a reader would notice it: beside a small p-value.
    share_notes = [
        f"{name} overlaps with {other}, so it has {_OVERLAP_SHARE:.0%} of a test's weight in the "
        "adjusted p-values."
        for name, other in overlapping.items()
        if results[name].pvalue <= analysis.alpha
    ]

    own_warnings = design_cautions(fit) if draws else [_NO_TEST_APPLIES]
    for message in own_warnings:
        warn(message)
    heading = _heading(fit)
    inferred = [*about_rows(fit), *about_order_of_occasions(fit), *by_tests]
    # Under a working correlation the search for a better model tries cluster means too.
    if (
        "added_terms" in results
        and "within_between" not in results
        and not fit.assumes_independence
    ):
        inferred += about_cluster_means(fit)
    return GofReport(
        results=results,
        adjusted_pvalues=adjusted,
        alpha=analysis.alpha,
        n_resamples=analysis.flips.count,
        model=_describe(analysis, heading),
        warnings=[*fit.cautions, *own_warnings],
        notes=list(dict.fromkeys([*fit.notes, *inferred, *share_notes])),
        _heading=heading,
        _all_flips=analysis.flips.exhaustive,
        _no_remark=[_NO_TEST_APPLIES, *share_notes],  # the verdict itself says the first
        _fit=fit,
        _saturated=not draws and _is_saturated(fit),
        _inferred=tuple(dict.fromkeys([*inferences(fit, occasions=True), *inferred])),
    )


def overlaps_among(tests: Sequence[GofTest], counted: Collection[str]) -> dict[str, str]:
    """A test counts for less only if the one that it overlaps is in the overall p-value too."""
    return {
        each.name: each.overlaps
        for each in tests
        if each.name in counted and each.overlaps is not None and each.overlaps in counted
    }


def weight_of(name: str, overlapping: Collection[str]) -> float:
    """In the overall p-value."""
    return _OVERLAP_SHARE if name in overlapping else 1.0


def _run_each(
    analysis: Analysis, tests: list[GofTest]
) -> tuple[dict[str, GofResult], dict[str, Array], list[str]]:
    """The results, the flipped statistics of those in the overall p-value, and any inferences."""
    results: dict[str, GofResult] = {}
    draws = {}
    inferred = []
    for test in tests:
        if test.method != "auto":
            raise GofError(
                f"A report combines tests by their sign flips, which {test.name} has only with "
                f'"auto". Call res.gof.{test.name}(...) on its own for {test.method!r}.'
            )
        try:
            require_no_doubt(analysis.fit, test)
            results[test.name], finding = run_one(analysis, test)
        except NotApplicableError as reason:
            skipped = GofResult.skipped(test.name, str(reason), test.in_overall)
            results[test.name] = replace(skipped, _adds_nothing=reason.adds_nothing)
            continue
        if test.in_overall and finding.draws is not None:
            draws[test.name] = finding.draws
        inferred += finding.inferred
        del finding  # and with it the test's matrices, unless a deferred table holds them
    return results, draws, inferred


def _adjusted_pvalues(
    results: dict[str, GofResult], draws: dict[str, Array], overlapping: Collection[str]
) -> dict[str, float]:
    if not draws:
        return {}
    shares = np.array([weight_of(name, overlapping) for name in draws])
    joint = reference.min_p(np.column_stack(list(draws.values())), shares)
    # Ties among the flips are broken in the joint p-value, which could leave it below a test's own.
    pairs = zip(draws, joint, strict=True)
    return {name: max(float(pvalue), results[name].pvalue) for name, pvalue in pairs}


def _is_saturated(fit: Fit) -> bool:
    """Whether the model has a coefficient for each distinct row of its design."""
    return len(pd.DataFrame(fit.stacked_design).drop_duplicates()) <= fit.rank


def design_cautions(fit: Fit) -> list[str]:
    """Situations in which the overall p-value is not known to hold its level."""
    if fit.n_clusters < _FEW_CLUSTERS:
        return [
            f"With {fit.n_clusters} clusters the p-values are rough: their level is established "
            f"from {_FEW_CLUSTERS} clusters up."
        ]
    return []


def _heading(fit: Fit) -> Heading:
    usual = has_usual_link(fit.family)
    return Heading(
        family=fit.outcome.family_name(fit.family) if usual else _family_and_link(fit),
        structure=fit.structure_name,
        response=_response_remark(fit),
        rows=fit.n_observations,
        clusters=fit.n_clusters,
        occasions=None if fit.occasions is None else fit.occasions.variable.name,
        occasions_are_inferred=fit.occasions is not None and fit.occasions.is_inferred,
    )


def _family_and_link(fit: Fit) -> str:
    return f"{fit.outcome.family_name(fit.family)} ({type(fit.family.link).__name__})"


def _describe(analysis: Analysis, heading: Heading) -> dict[str, str]:
    """`GofReport.model`."""
    fit = analysis.fit
    smallest = fit.observations.sizes.min()
    largest = fit.observations.largest
    sizes = f"{largest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"
    described = {
        "Model": fit.variables.formula or f"{fit.response_name} ~ {len(fit.param_names)} columns",
        "Family": _family_and_link(fit),
        "Dependence": heading.structure,
        "Observations": f"{heading.rows:,}",
        "Clusters": f"{heading.clusters:,} (size {sizes})",
        "Occasions": "none" if heading.occasions is None else heading.occasions,
        "Reference": analysis.flip_reference,
    }
    if heading.response is not None:
        described["Response"] = heading.response
    return described


def _response_remark(fit: Fit) -> str | None:
    """What stands out about the response beside its family. Robust standard errors allow for it."""
    law = fit.kind.law
    if fit.is_binary:
        return None
    if law.is_power(0):
        skew = skewness(fit.pearson_residual)
        return f"skewed residuals ({skew:.1f})" if abs(skew) > 2 else None
    # Overdispersion has a meaning only under a family that fixes the scale at 1.
    fixed_scale = fit.kind.name == "trials" or fit.kind.is_modelled_as_counts
    scale = residual_scale(fit) if fixed_scale else 1.0
    return f"overdispersed {scale:.1f}-fold" if scale > 1.5 else None
