"""What a single test returns. A result holds no data of the fit, so it pickles small."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gof_gee._deferred import deferred
from gof_gee.display.numbers import format_pvalue, is_at_floor, pvalue_text, stated
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table

_ROWS_SHOWN = 24


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GofResult(ShowsSummary):
    """The result of one test.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
        NaN only in a report's row for a test that does not apply; `reason` then says why.
    df : int or None
        None for a statistic that has no degrees of freedom.
    method : str
        The `method` or `covariance` that was used.
    notes : list of str
        What to know before quoting the result.
    null, distribution : str
        The null hypothesis, and where the p-value comes from.
    n_resamples : int or None
    reason : str or None
    in_overall : bool
        Whether the test counts towards a report's overall p-value.
    """

    name: str
    statistic: float
    df: int | None
    pvalue: float
    method: str
    notes: list[str] = field(default_factory=list)
    null: str = ""
    question: str = ""
    distribution: str = ""
    n_resamples: int | None = None
    reason: str | None = None
    in_overall: bool = True
    _adds_nothing: bool = False  # whether it was skipped because the model spans it

    @classmethod
    def skipped(cls, name: str, reason: str, in_overall: bool = True) -> GofResult:
        """A report's row for a test that does not apply."""
        return cls(
            name=name,
            statistic=math.nan,
            df=None,
            pvalue=math.nan,
            method="",
            notes=[reason],
            reason=reason,
            in_overall=in_overall,
        )

    def _facts(self) -> list[tuple[str, str]]:
        """The labelled values that a summary shows before the df and the p-value."""
        return [("Statistic:", f"{self.statistic:.4f}")]

    def _details(self) -> list[Paragraph | Table]:
        """What a summary shows between the p-value and the notes."""
        return []

    def _seen(self) -> str:
        """What a test that rejects has seen, where it can say more than its `question`."""
        return ""

    def _titled(self, title: str, evidence: str | None = None) -> str:
        """A plot's title, with the test's own p-value unless other `evidence` is given."""
        if not evidence:
            evidence = stated(self.pvalue, self.n_resamples)
        return f"{title} ({evidence})"

    def _stated(self, pvalue: float) -> str:
        """In full, unless it is as small as the sign flips allow."""
        if is_at_floor(pvalue, self.n_resamples):
            return pvalue_text(pvalue, self.n_resamples)
        return format_pvalue(pvalue)

    def summary(self) -> Summary:
        """The result as text, HTML or LaTeX.

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> html = res.gof.link().summary().as_html()
        """
        title = f"GEE goodness of fit: {self.name}"
        if self.reason is not None:
            return Summary(title, [Paragraph(f"Not applicable. {self.reason}")])
        facts = list(self._facts())
        if self.df:
            facts.append(("df:", str(self.df)))
        facts.append(("p-value:", self._stated(self.pvalue)))
        facts.append(("Method:", f"{self.method}; {self.distribution}"))
        return Summary(
            title,
            [
                Paragraph(f"Null hypothesis: {self.null}"),
                Table(facts, "ll"),
                *self._details(),
                *(Paragraph(note, item=True) for note in self.notes),
            ],
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TableResult(GofResult):
    """A result with a `table`, whose first rows its summary shows."""

    table: pd.DataFrame = deferred()

    def _details(self) -> list[Paragraph | Table]:
        shown = self.table.head(_ROWS_SHOWN)
        columns = [[self._cell(name, each) for each in shown[name]] for name in shown.columns]
        rows = list(zip(*columns, strict=True))
        # Floats and integers, signed or not, are aligned on the right.
        align = "".join("r" if dtype.kind in "fiu" else "l" for dtype in shown.dtypes)
        blocks: list[Paragraph | Table] = [GAP, Table(rows, align, list(shown.columns))]
        n_hidden = len(self.table) - len(shown)
        if n_hidden:
            blocks.append(Paragraph(f"{n_hidden:,} more rows are in .table."))
        return [*blocks, GAP]

    def _cell(self, column: str, value: Any) -> str:
        if column.endswith("pvalue"):
            return self._stated(value)
        if column in ("residual", "moved"):
            return f"{value:+.2f}"
        if not isinstance(value, float):
            return str(value)
        digits = 5 if abs(value) > 10 else 4
        return f"{value:.{digits}g}"
