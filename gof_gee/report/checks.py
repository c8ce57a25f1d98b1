"""The results of checks on a GEE's other assumptions. Each stays out of the overall p-value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from gof_gee._errors import quietly
from gof_gee.report.lead import deferred
from gof_gee.report.results import TableResult
from gof_gee.report.summary import Paragraph, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckResult(TableResult):
    """`advice` names the change, if one is needed, and what is at stake.

    `code` is that change as one expression in `data`, `sm`, `smf`, `np` and `gof_gee`, which has
    been tried. It is empty where there is no change, or it cannot be written.
    """

    advice: str
    code: str = ""
    _pressing: bool = True  # whether the short report mentions it
    _remark: tuple[str, str] = deferred()  # for the report: the finding and the remedy
    _after_the_mean: bool = True  # whether a wrong mean would set the check off too

    def _details(self) -> list[Paragraph | Table]:
        return [*super()._details(), *self._advised("Advice")]

    def _advised(self, label: str, opening: str = "") -> list[Paragraph]:
        words = Paragraph(opening + self.advice.removesuffix(f"\n{self.code}"), label=label)
        return [words, Paragraph(self.code, code=True, label=" ")] if self.code else [words]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class VarianceResult(CheckResult):
    """`power` estimates k in variance ~ mean ** k, and `dispersion` is the Pearson scale.

    `table` has the observed and the fitted variance in groups of rows.
    """

    power: float
    dispersion: float

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Power:", f"{self.power:.2f}"), ("Dispersion:", f"{self.dispersion:.4g}")]
        return [*own, *super()._facts()]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed variance against the fitted mean, beside the family's."""
        from gof_gee.plots.checks import plot_beside

        title = self._titled("Variance")
        return plot_beside(self.table, "fitted", "Variance", title, ax, logarithmic=True)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZerosResult(CheckResult):
    """`observed` and `expected` count the zeros. `table` has their shares by fitted mean."""

    observed: int
    expected: float

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Observed:", f"{self.observed:,}"), ("Expected:", f"{self.expected:,.1f}")]
        return [*own, ("z:", f"{self.statistic:.4f}")]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed and the expected share of zeros against the fitted mean."""
        from gof_gee.plots.checks import plot_beside

        return plot_beside(self.table, "expected", "Share of zeros", self._titled("Zeros"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CorrelationResult(CheckResult):
    """`table` has the `empirical` and the `working` correlation by `lag`."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the residuals' correlation by lag, beside the working correlation."""
        from gof_gee.plots.checks import plot_beside

        table = self.table.drop(columns="pairs").rename(columns={"empirical": "observed"})
        return plot_beside(table, "working", "Correlation", self._titled("Correlation"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WithinBetweenResult(CheckResult):
    """`table` has each covariate's effect `within` and `between` clusters, with standard errors."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw both effects of each covariate, with 95% intervals."""
        from gof_gee.plots.checks import plot_pairs

        return plot_pairs(self.table, ("within", "between"), self._titled("Within and between"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClusterSizeResult(CheckResult):
    """`table` has the observed and the fitted mean response by the size of the cluster."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed and the fitted mean response against the size of the cluster."""
        from gof_gee.plots.checks import plot_beside

        return plot_beside(self.table, "fitted", "Mean response", self._titled("Cluster size"), ax)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WeightingResult(CheckResult):
    """`table` has each coefficient `unweighted` and `weighted`, and how many SEs it `moved`.

    `balance` compares, by visit, the earlier responses of those who came back with those of all who
    could have. `pvalue` allows for both `model_pvalue` and `balance_pvalue`.
    """

    balance: pd.DataFrame
    model_pvalue: float
    balance_pvalue: float
    _moved: str = ""
    _slopes: pd.DataFrame

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Dropout model:", self.model_pvalue), ("Balance:", self.balance_pvalue)]
        return [(name, self._stated(pvalue)) for name, pvalue in own]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each slope without and with the weights."""
        from gof_gee.plots.checks import plot_pairs

        return plot_pairs(self._slopes, ("unweighted", "weighted"), "Effect of the weights", ax)
