"""A score test that an ordinal model's slopes are the same at every threshold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, check_option
from gof_gee.advice.refit import Refit, unequal_variables
from gof_gee.engine.analysis import METHODS
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import Directions
from gof_gee.engine.finding import Finding
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import SlopesResult
from gof_gee.variables.formula import term_name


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
        if fit.thresholds == 1 or not fit.is_ordinal:
            raise NotApplicableError(
                "The test needs an ordinal fit (smf.ordinal_gee) with three or more categories."
            )
        if not any(slopes_by_threshold(fit)):
            raise NotApplicableError(self.adds_nothing)

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(np.hstack([columns for _, columns in slopes_by_threshold(fit)]))

    def conclude(self, finding: Finding) -> SlopesResult:
        terms = (
            (term, self.added_columns(each)) for term, each in slopes_by_threshold(finding.fit)
        )
        table = finding.of(self.best_of(terms, most_df=finding.score.df)).search.table
        table, advice, code = table.rename(columns={"name": "term"}), "", ""
        if finding.score.pvalue <= finding.alpha:
            advice, code = _remedy(finding.fit.stands_for or finding.fit, table["term"].iloc[0])
        notes = [advice] if advice else []
        return finding.result(SlopesResult, notes=notes, table=table, advice=advice, code=code)


def _remedy(fit: Fit, worst: str) -> tuple[str, str]:
    """In words and as code: unequal slopes for the worst term, if that model can be fitted."""
    terms = [term for term in fit.variables.written[1] if term_name(term) == worst]
    names = sorted(fit.design.reads(terms[0])) if terms else []
    refit = Refit(unequal=tuple(dict.fromkeys([*unequal_variables(fit), *names])))
    if not names or fit.dropout is not None or refit.carried_out(fit) is None:
        return (
            f"Unequal slopes for {worst} cannot be fitted here. Fit a binary smf.gee to each "
            "split of the response, y > c."
        ), ""
    return f"Let the slopes of {worst} differ by threshold, with gof_gee.OrdinalGEE.", refit.code(
        fit
    )


def slopes_by_threshold(fit: Fit) -> Iterator[tuple[str, Array]]:
    """Each term with common slopes, and the columns that let them differ by threshold."""
    later_thresholds = np.eye(fit.thresholds)[:, 1:]
    for term, columns in fit.variables.terms.items():
        design = fit.variables.design[:, columns]
        if np.ptp(design, axis=0).any() and columns[0] not in getattr(fit.outcome, "unequal", ()):
            yield term, np.kron(design - design.mean(axis=0), later_thresholds)
