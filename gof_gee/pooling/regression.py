"""The pooled coefficients, and their table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import a_few, warn
from gof_gee._kinds import Errors
from gof_gee.diagnostics.standard_errors import coefficients, with_ratios
from gof_gee.effects.table import RegressionTable, table_numbers, why_untested
from gof_gee.effects.table_layout import TableLayout
from gof_gee.effects.wording import Source
from gof_gee.gee import solver
from gof_gee.gee.inferred import with_inferences
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.joint import JointTest, covariance_df, covariances, too_few_clusters
from gof_gee.pooling import rules
from gof_gee.pooling.copies import Copies
from gof_gee.variables.formula import Term, term_name

_METHOD = (
    "intervals and p by Rubin's rules, with Barnard and Rubin's degrees of freedom. Joint p: the "
    "term's type III Wald test, pooled by D1. fmi: the fraction of missing information."
)


def pooled_coefficients(copies: Copies, errors: Errors, alpha: float) -> pd.DataFrame:
    tables = list(copies.each(lambda fit: coefficients(fit, errors, alpha)))
    table = with_ratios(copies.lead, _pooled_rows(copies, tables, alpha))
    table["fmi"] = table.pop("fmi")  # the last column
    own = _weightiest([each.attrs.get("notes", []) for each in tables])
    source = _source(copies, table)
    table.attrs["notes"] = [*own, *source.notes]
    return with_inferences(table, copies.lead, occasions=False)


def _pooled_rows(copies: Copies, tables: Sequence[pd.DataFrame], alpha: float) -> pd.DataFrame:
    """Each table has a row for each coefficient, with `estimate`, `se` and `df`."""
    estimates, se, df = (
        np.array([each[name] for each in tables]) for name in ("estimate", "se", "df")
    )
    pooled = rules.rubin(estimates, se, copies.complete_df(df))
    columns = pooled.spread.wald_columns(pooled.estimate, alpha) | {"fmi": pooled.fmi}
    return pd.DataFrame(columns, tables[0].index)


def pooled_table(copies: Copies, errors: Errors, alpha: float, labels: object) -> RegressionTable:
    """The layout is the lead's, so that every copy tests the same hypotheses."""
    layout = TableLayout.of(copies.lead, labels)
    each_copy = list(copies.each(lambda fit: table_numbers(fit, layout, errors, alpha)))
    numbers = _pooled_rows(copies, [numbers for numbers, _ in each_copy], alpha)
    return RegressionTable.filled(
        copies.lead,
        layout,
        numbers,
        _joint_tests(copies, layout, errors),
        errors=errors,
        alpha=alpha,
        method=_METHOD,
        cautions=_weightiest([notes for _, notes in each_copy]),
        source=_source(copies, numbers),
    )


def _weightiest(notes: Sequence[list[str]]) -> list[str]:
    """Every copy's reasons for a missing interval, or else the lead's doubts about the others."""
    missing = [each for own in notes for each in own if "no interval" in each.lower()]
    return list(dict.fromkeys(missing if set(missing) - set(notes[0]) else notes[0]))


def _source(copies: Copies, rows: pd.DataFrame) -> Source:
    shares = rules.missing_share(rows["fmi"], rows["df"])
    return copies.source(shares, _about_moving_terms(copies))


# ---- Joint tests


def _joint_tests(copies: Copies, layout: TableLayout, errors: Errors) -> dict[str, JointTest]:
    reasons: dict[str, str] = {}
    for own in copies.each(lambda fit: why_untested(fit, layout, errors)):
        reasons |= {term: reason for term, reason in own.items() if reason is not None}
    tests = {term: JointTest(reason=reasons.get(term)) for term in layout.hypotheses}
    tested = [term for term in tests if term not in reasons]
    if not tested:
        return tests
    hypotheses = [layout.hypotheses[term].contrasts for term in tested]

    def of_copy(fit: Fit) -> list[tuple[Array, Array, float]]:
        """For each term: the estimates, their covariance, and that matrix's df."""
        contrasts = [each @ fit.to_params for each in hypotheses]
        estimates = [each @ solver.parameters(fit) for each in hypotheses]
        etas = covariance_df(fit, contrasts, errors)
        return list(zip(estimates, covariances(fit, contrasts, errors), etas, strict=True))

    for term, by_copy in zip(tested, zip(*copies.each(of_copy), strict=True), strict=True):
        estimates, matrices, etas = map(np.array, zip(*by_copy, strict=True))
        tests[term] = _joint_test(copies, estimates, matrices, etas)
    return tests


def _joint_test(copies: Copies, estimates: Array, matrices: Array, etas: Array) -> JointTest:
    """D1, with the reference of `inference.joint` for that of the complete data.

    So under corrected errors D1 is scaled by ``(eta - k + 1) / eta``, and has ``eta - k + 1`` df
    before any value is missing.
    """
    k = estimates.shape[1]
    eta = float(etas.mean())
    if np.isnan(eta):
        return JointTest(reason='its df pass the limit on work, which errors="robust" spares')
    complete_df = float(copies.complete_df(etas - k + 1))
    if complete_df < 1 or k >= copies.lead.n_clusters:
        return JointTest(reason=too_few_clusters(copies.lead, k))
    test = rules.d1(estimates, matrices, complete_df)
    if test is None or test.df < k:
        return JointTest(reason="the covariance of its estimates is singular")
    return JointTest(k * test.statistic, test.df_denominator, test.as_hotellings(eta).pvalue)


# ---- Coefficients that mean something else in each copy


def _about_moving_terms(copies: Copies) -> list[str]:
    moving = dict.fromkeys(_moving_terms(copies.lead, copies.fits[-1]))
    if not moving:
        return []
    sentence = (
        f"The columns of {a_few(moving, 3)} are worked out afresh in each copy, as a spline's "
        "knots or a mean are, so their coefficients do not mean quite the same in each. Write the "
        "constants into the formula, a spline's lower_bound and upper_bound too. Effects and means "
        "do not need that."
    )
    warn(sentence)
    return [sentence]


def _moving_terms(one: Fit, other: Fit) -> Iterator[str]:
    """Those whose columns differ between two copies where their variables do not."""
    for term, columns in one.variables.terms.columns.items():
        factors_as_they_are = all(each.plain or each.grouping for each in term)
        names = sorted(one.design.reads(term))
        if factors_as_they_are or not set(names) <= set(one.design.variables):
            continue
        first, second = (_by_variables(fit, term, names) for fit in (one, other))
        shared = first.index.intersection(second.index)
        sizes = np.abs(one.variables.design[:, columns]).max(axis=0)
        if (np.abs(first.loc[shared] - second.loc[shared]) > 1e-9 * sizes).any(axis=None):
            yield term_name(term)


def _by_variables(fit: Fit, term: Term, names: Sequence[str]) -> pd.DataFrame:
    """A term's columns, with a row for each combination of its variables that occurs."""
    index = pd.MultiIndex.from_arrays([fit.design.variables[name].values for name in names])
    columns = pd.DataFrame(fit.variables.design[:, fit.variables.terms.columns[term]], index)
    return columns[~index.duplicated()]
