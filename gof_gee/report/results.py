"""What a single test returns. A result holds no data of the fit, so it pickles small."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import quietly
from gof_gee.dropout.advice import Advice
from gof_gee.report.lead import Later, deferred
from gof_gee.report.summary import (
    GAP,
    Paragraph,
    ShowsSummary,
    Summary,
    Table,
    format_pvalue,
    pvalue_text,
    stated,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_SHOWN = 24
_MOST_CELLS, _LONG_LABEL = 12, 36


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

    @classmethod
    def skipped(cls, name: str, reason: str, in_overall: bool = True) -> GofResult:
        """A report's row for a test that does not apply."""
        nan = math.nan
        numbers: dict[str, Any] = {"statistic": nan, "df": None, "pvalue": nan, "method": ""}
        return cls(name=name, notes=[reason], reason=reason, in_overall=in_overall, **numbers)

    def _facts(self) -> list[tuple[str, str]]:
        return [("Statistic:", f"{self.statistic:.4f}")]

    def _details(self) -> list[Paragraph | Table]:
        return []

    def _titled(self, title: str) -> str:
        return f"{title} ({stated(self.pvalue, self.n_resamples)})"

    def _stated(self, pvalue: float) -> str:
        """In full, unless it is as small as the sign flips allow."""
        floor = self.n_resamples is not None and pvalue <= 1.0001 / (self.n_resamples + 1)
        return pvalue_text(pvalue, self.n_resamples) if floor else format_pvalue(pvalue)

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
        facts = [*self._facts(), *([("df:", str(self.df))] if self.df else [])]
        facts += [("p-value:", self._stated(self.pvalue))]
        facts += [("Method:", f"{self.method}; {self.distribution}")]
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
class MomentResult(GofResult):
    """`statistic` is ``z = (observed - expected) / sqrt(variance)``."""

    observed: float
    expected: float
    variance: float

    def _facts(self) -> list[tuple[str, str]]:
        moments = {"Observed": self.observed, "Expected": self.expected, "Variance": self.variance}
        facts = [(f"{name}:", f"{value:.7g}") for name, value in moments.items()]
        return [*facts, ("z:", f"{self.statistic:.4f}")]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TableResult(GofResult):
    table: pd.DataFrame = deferred()

    def _details(self) -> list[Paragraph | Table]:
        shown = self.table.head(_ROWS_SHOWN)
        columns = [[self._cell(name, each) for each in shown[name]] for name in shown.columns]
        align = "".join("r" if kind.kind in "fiu" else "l" for kind in shown.dtypes)
        blocks: list[Paragraph | Table] = [
            GAP,
            Table(list(zip(*columns, strict=True)), align, list(shown.columns)),
        ]
        if len(self.table) > len(shown):
            blocks.append(Paragraph(f"{len(self.table) - len(shown):,} more rows are in .table."))
        return [*blocks, GAP]

    def _cell(self, column: str, value: Any) -> str:
        if column.endswith("pvalue"):
            return self._stated(value)
        if column in ("residual", "moved"):
            return f"{value:+.2f}"
        return (
            f"{value:.{5 if abs(value) > 10 else 4}g}" if isinstance(value, float) else str(value)
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TermsResult(TableResult):
    """`table` has a row per term, the most suspect first."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SlopesResult(TermsResult):
    """If the test rejects, `advice` names the remedy, and `code` is its call, which was tried."""

    advice: str
    code: str

    def _details(self) -> list[Paragraph | Table]:
        call = [Paragraph(self.code, code=True, label="Advice")] if self.code else []
        return [*super()._details(), *call]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SmoothResult(TableResult):
    """`where` is the place of the largest smoothed residual. `table` has a row per surface."""

    where: str

    def _details(self) -> list[Paragraph | Table]:
        return [Paragraph(f"Most at {self.where}.", label="Where"), *super()._details()]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionResult(TableResult):
    """`table` has observed and expected totals and a standardized residual for each cell."""

    def worst_cells(self, count: int) -> pd.DataFrame:
        """The rows of `table` with the largest residuals, with a column `cell` that names them."""
        rows = self.table.iloc[(-self.table["residual"].abs()).argsort(kind="stable")[:count]]
        parts = [rows[name] for name in ("region", "occasion") if name in rows]
        if "category" in rows:
            parts.append([f"category {each}".removesuffix(".0") for each in rows["category"]])
        named = zip(*parts, strict=True)
        return rows.assign(cell=[", ".join(p for p in each if p != "all") for each in named])

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the cells' standardized residuals."""
        from gof_gee.plots.residuals import plot_cells

        cells, title = self.worst_cells(_MOST_CELLS), "Partition cells"
        on_two_lines = cells["cell"].str.len().max() > _LONG_LABEL
        cells = cells.head(_MOST_CELLS - 3 if on_two_lines else _MOST_CELLS).sort_index()
        if len(cells) < len(self.table):
            title = f"Worst {len(cells)} of {len(self.table):,} cells"
        return plot_cells(cells, self._titled(title), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecilesResult(TableResult):
    """`table` is as for the partition test. `calibration` holds the points of `plot`."""

    calibration: pd.DataFrame = deferred()
    response: str

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw observed against fitted means, with cluster-robust 95% intervals."""
        from gof_gee.plots.residuals import plot_calibration

        return plot_calibration(self.calibration, self.response, self._titled("Calibration"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CumulativeResult(TableResult):
    """`table` has a row per variable. `path` and `simulated` belong to the worst, `over`."""

    over: str
    window: float | None
    path: pd.Series
    simulated: Array

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed path among paths simulated under the model."""
        from gof_gee.plots.residuals import plot_path

        kind = "Cumulative" if self.window is None else "Moving sum of"
        return plot_path(self.path, self.simulated, self._titled(f"{kind} residuals"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DropoutResult(TableResult):
    """`table` compares leavers with stayers by visit."""

    in_overall: bool = False
    _advice: Later[Advice] | None = None

    @cached_property
    def advice(self) -> str:  # a result that release 0.1.0 pickled holds its own
        """The weighted fit to use, as code that has been tried, or "" if none works."""
        return "" if self._advice is None else self._advice.value.call

    @property
    def cost(self) -> str:
        """What `advice` cuts and assumes, or why there is none."""
        return "" if self._advice is None else self._advice.value.cost

    def _details(self) -> list[Paragraph | Table]:
        advice = [Paragraph(self.advice, code=True, label="Advice"), Paragraph(self.cost)]
        return [*super()._details(), *(each for each in advice if each.text)]
