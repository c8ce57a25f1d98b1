"""A score test that an ordinal model's slopes are the same at every threshold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, check_option
from gof_gee._kinds import METHODS
from gof_gee.checks.added_terms import TermsResult
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.display.summary import Paragraph, Table
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions
from gof_gee.models.refit import Refit, unequal_variables


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SlopesResult(TermsResult):
    """If the test rejects, `advice` names the remedy, and `code` is its call, which was tried."""

    advice: str
    code: str

    def _details(self) -> list[Paragraph | Table]:
        details = super()._details()
        if self.code:
            details.append(Paragraph(self.code, code=True, python=True, label="Advice"))
        return details


class ProportionalOdds(GofTest):
    """Test that an ordinal model's slopes are the same at every threshold.

    Parameters
    ----------
    method : str
        As in `partition`.

    Returns
    -------
    GofResult
        With `table`, a row per term. If the test rejects, `code` is the call that frees the slopes.

    Notes
    -----
    The fitted model is ``g(P(y > c)) = a_c + x'b``. This is the score test for ``d_c = 0`` in the
    partial proportional odds model, which adds ``x'd_c`` at every threshold c but the first::

        Z = x I(threshold = c),    for each column x and each such c
        U = D_Z' V^-1 W r
        statistic = U' Var(U)^-1 U

    With p common slopes and J thresholds it has ``p (J - 1)`` df. The reference is sign flips of
    the clusters' contributions to U or, with another `method`, chi-square or F. `table` has the
    same test for each term alone. `partition` explains the symbols.

    References
    ----------
    Peterson and Harrell (1990). *Applied Statistics* 39, 205-217.

    Examples
    --------
    >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
    >>> model = gof_gee.OrdinalGEE.from_formula("grade ~ base + progabide", "id", graded)
    >>> model.fit().gof.proportional_odds().df
    2
    """

    name = "proportional_odds"
    null = "Each slope is the same at every threshold."
    question = "slopes that differ by threshold"
    in_default_report = True
    adds_nothing = "The model has no slopes that could differ by threshold."
    too_many_df = "Merge categories, or use a smaller model."

    def __init__(self, *, method: str = "auto") -> None:
        self.method = check_option("method", method, METHODS)

    def is_relevant(self, fit: Fit) -> bool:
        return fit.is_ordinal

    def check(self, fit: Fit) -> None:
        if not fit.outcome.extra_slopes:
            raise NotApplicableError(
                "The test needs an ordinal fit (smf.ordinal_gee) with three or more categories."
            )
        if next(slopes_by_threshold(fit), None) is None:
            raise NotApplicableError(self.adds_nothing)

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(np.hstack([columns for _, columns in slopes_by_threshold(fit)]))

    def conclude(self, finding: Finding) -> SlopesResult:
        fit = finding.fit
        score = finding.score
        terms = ((term, self.added_columns(columns)) for term, columns in slopes_by_threshold(fit))
        # No term has more df than all of them together, so none is left out as too large.
        search = finding.of(self.best_of(terms, most_df=score.df)).search
        table = search.table.rename(columns={"name": "term"})
        worst = table["term"].iloc[0]
        variables = _variables_of(fit, worst)

        advice = code = ""
        notes = []
        if score.pvalue <= finding.alpha:
            # The remedy starts from the user's own fit, not from the tests' stand-in for it.
            advice, code = _remedy(fit.stands_for or fit, worst, variables)
            notes.append(advice)
        return finding.result(
            SlopesResult, notes=notes, table=table, advice=advice, code=code, _variables=variables
        )


def _variables_of(fit: Fit, name: str) -> tuple[str, ...]:
    """Those that a term of the table reads."""
    terms = fit.variables.terms
    columns = terms.by_name[name]
    matching = (term for term, own in terms.columns.items() if own == columns)
    term = next(matching, ())
    return tuple(sorted(fit.design.reads(term)))


def _remedy(fit: Fit, worst: str, variables: tuple[str, ...]) -> tuple[str, str]:
    """In words and as code: unequal slopes for the worst term, if that model can be fitted."""
    # Slopes that the user has freed already stay free.
    unequal = tuple(dict.fromkeys([*unequal_variables(fit), *variables]))
    refit = Refit(unequal=unequal)
    if not variables or fit.dropout is not None or refit.carried_out(fit) is None:
        advice = (
            f"Unequal slopes for {worst} cannot be fitted here. Fit a binary smf.gee to each "
            "split of the response, y > c."
        )
        return advice, ""
    advice = f"Let the slopes of {worst} differ by threshold, with gof_gee.OrdinalGEE."
    return advice, refit.code(fit)


def slopes_by_threshold(fit: Fit) -> Iterator[tuple[str, Array]]:
    """Each term with common slopes, and the columns that let them differ by threshold."""
    for term, columns in fit.variables.terms.by_name.items():
        design = fit.variables.design[:, columns]
        varies = np.ptp(design, axis=0).any()  # a constant would only repeat the thresholds
        if varies and not fit.outcome.has_unequal_slopes(columns):
            # The thresholds take up a column's mean, so centring changes no statistic.
            yield term, fit.outcome.by_threshold(design - design.mean(axis=0))
