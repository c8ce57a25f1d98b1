"""One report from all the copies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._errors import a_few, counted, warn
from gof_gee.checks.base import GofTest
from gof_gee.diagnostics.review import biases
from gof_gee.display.numbers import pvalue_text, stated
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table
from gof_gee.effects.table import model_in_words
from gof_gee.gee.inferred import inferences
from gof_gee.pooling.checks import PooledResult, pooled_results
from gof_gee.pooling.copies import Copies
from gof_gee.report.combine import design_cautions, overlaps_among, weight_of

_NO_TEST = "No test of the model's fit can be pooled, so there is no overall p-value (it is NaN)."
_CAVEAT = (
    "Imputed values fit the imputer's model. One that lacks a term of this model can create "
    "misfit, and one that shares its faults hides them."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PooledReport(ShowsSummary):
    """The tests of the mean, each pooled over the imputed copies, and one overall p-value.

    Attributes
    ----------
    pvalue : float
        The smallest adjusted p-value. NaN if no test can be pooled.
    alpha : float
    notes : list of str
    """

    pvalue: float
    alpha: float
    notes: list[str]
    _results: Mapping[str, PooledResult]
    _adjusted: Mapping[str, float]
    _title: str
    _model: str

    @classmethod
    def of(cls, copies: Copies, tests: Sequence[GofTest], alpha: float) -> PooledReport:
        fit = copies.lead
        results = pooled_results(copies, tests)
        adjusted = _adjusted_pvalues(results, tests)
        cautions = design_cautions(fit) if adjusted else []
        for each in cautions if adjusted else [_NO_TEST]:
            warn(each)
        pooled = [each.test for each in results.values() if each.test is not None]
        # D2's estimate of the missing information is too noisy to go by.
        source = copies.source([each.fmi for each in pooled if each.method == "D1"])
        size = f"{counted(fit.n_observations, 'row')} in {counted(fit.n_clusters, 'cluster')}"
        return cls(
            pvalue=min(adjusted.values(), default=np.nan),
            alpha=alpha,
            notes=[
                *source.notes,
                *cautions,
                *fit.cautions,
                *biases(fit),
                *inferences(fit, occasions="partition" in adjusted),
            ],
            _results=results,
            _adjusted=adjusted,
            _title=f"GEE goodness of fit{source.words}: {copies.model}",
            _model=f"{model_in_words(fit)} Each copy has {size}.",
        )

    def to_frame(self) -> pd.DataFrame:
        """A row per test. One that was left out has NaN for numbers, and a `reason`.

        Returns
        -------
        DataFrame
            `statistic` (an F), `df`, `df_denominator`, `fmi`, `pvalue`, `adjusted_pvalue`, `method`
            ("D1" or "D2"), `term`, `in_overall` and `reason`. For `added_terms` the first four are
            those of the best `term`, and `pvalue` allows for the search.

        Examples
        --------
        >>> pooled.gof().to_frame().loc["link", "method"]
        'D1'
        """
        rows = {}
        for name, result in self._results.items():
            numbers = ("statistic", "df", "df_denominator", "fmi")
            rows[name] = {
                **{each: getattr(result.test, each, np.nan) for each in numbers},
                "pvalue": result.pvalue,
                "adjusted_pvalue": self._adjusted.get(name, np.nan),
                "method": getattr(result.test, "method", ""),
                "term": result.best,
                "in_overall": name in self._adjusted,
                "reason": result.reason,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("test")

    def summary(self) -> Summary:
        """The verdict, the tests, and those that were left out.

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> latex = pooled.gof().summary().as_latex()
        """
        blocks: list[Paragraph | Table] = [Paragraph(self._model), GAP, Paragraph(self._verdict())]
        if self._adjusted:
            blocks += [GAP, self._table()]
        notes = [Paragraph(each, label="Note") for each in [*self._left_out(), *self.notes]]
        return Summary(self._title, [*blocks, GAP, *notes, Paragraph(_CAVEAT)])

    def _verdict(self) -> str:
        if not self._adjusted:
            return _NO_TEST
        tests = counted(len(self._adjusted), "test")
        level = "" if self.alpha == 0.05 else f" at the {100 * self.alpha:g}% level"
        evidence = f"{level} ({stated(self.pvalue, None)}, allowing for {tests})."
        if self.pvalue <= self.alpha:
            return f"The model is rejected{evidence} pooled.effect(name) says whether that matters."
        return f"The model is not rejected{evidence} Tests can miss a fault."

    def _table(self) -> Table:
        """The strongest first. One that rejects says what it saw."""
        rows = []
        for name in sorted(self._adjusted, key=lambda name: self._adjusted[name]):
            result = self._results[name]
            seen = f"lacks {result.best}" if name == "added_terms" else result.question
            rejects = self._adjusted[name] <= self.alpha
            rows.append([name, pvalue_text(self._adjusted[name], None), seen if rejects else ""])
        return Table(rows, "lrl", ["test", "adj. p", ""])

    def _left_out(self) -> Iterator[str]:
        left_out = {name: each for name, each in self._results.items() if each.test is None}
        unpooled = [name for name, each in left_out.items() if each.cannot_be_pooled]
        others = [name for name in left_out if name not in unpooled]
        if unpooled:
            yield f"Left out, as not to be pooled: {a_few(unpooled, len(unpooled))}."
        untried = [name for each in self._results.values() for name in each.untried]
        if untried:
            yield (
                f"Not tried, as some copies' values do not allow it: {a_few(untried)}. A positive "
                "variable should be imputed on the log scale."
            )
        if others:
            listed = a_few(others, len(others))
            yield f"Left out, as not for this model: {listed}. .to_frame() has each reason."


def _adjusted_pvalues(
    results: Mapping[str, PooledResult], tests: Sequence[GofTest]
) -> dict[str, float]:
    """Bonferroni's ``p_k sum(w) / w_k``, with the weights w of a single fit's report."""
    pooled = [name for name, each in results.items() if each.test is not None]
    overlapping = overlaps_among(tests, pooled)
    weights = {name: weight_of(name, overlapping) for name in pooled}
    total = sum(weights.values())
    return {name: min(results[name].pvalue * total / w, 1.0) for name, w in weights.items()}
