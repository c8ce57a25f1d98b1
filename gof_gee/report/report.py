"""The report of several tests, with one overall p-value."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from gof_gee._errors import GofError, close_matches
from gof_gee.report.narrative import narrate
from gof_gee.report.results import GofResult, TermsResult
from gof_gee.report.summary import ShowsSummary, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gof_gee._arrays import Seed
    from gof_gee.fit.snapshot import Fit


class UnknownTestError(GofError, KeyError):
    """A name that is not in the report."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GofReport(ShowsSummary):
    """Several tests of one fit. ``report[name]`` is a test's own `GofResult`.

    A pickled or copied report keeps every result but not the fit, so its `plot` leaves out the
    Q-Q and influence panels.

    Attributes
    ----------
    pvalue : float
        The overall p-value, which allows for all the tests that were run.
    suggestions : DataFrame
    warnings, notes : list of str
    """

    results: dict[str, GofResult]
    adjusted_pvalues: dict[str, float]
    alpha: float
    n_resamples: int
    model: dict[str, str]
    warnings: list[str]
    notes: list[str]
    _fit: Fit | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fit": None}

    def __getitem__(self, name: str) -> GofResult:
        if name not in self.results:
            raise UnknownTestError(
                f"The report has no test {name!r}. {close_matches(name, self.results)}"
            )
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    @property
    def pvalue(self) -> float:
        return min(self.adjusted_pvalues.values(), default=math.nan)

    @property
    def suggestions(self) -> pd.DataFrame:
        """Candidate terms, best first. Each `term` can be pasted into the model's formula.

        `adjusted_pvalue` allows for the search among the candidates. Only rows marked
        `significant` (the model is rejected, and so is the term's absence) are worth trying.
        """
        result = self.results.get("added_terms")
        if isinstance(result, TermsResult):
            table = result.table
        else:
            table = pd.DataFrame({"term": [], "kind": []}, dtype=object)
            table = table.assign(statistic=0.0, df=0, pvalue=0.0, adjusted_pvalue=0.0)
        rejected = self.pvalue <= self.alpha
        return table.assign(significant=(table["adjusted_pvalue"] <= self.alpha) & rejected)

    def to_frame(self) -> pd.DataFrame:
        """A row per test. One that does not apply has NaN for numbers, and a `reason`."""
        rows = {
            name: {
                "statistic": result.statistic,
                "df": math.nan if result.df is None else result.df,
                "pvalue": result.pvalue,
                "adjusted_pvalue": self.adjusted_pvalues.get(name, math.nan),
                "method": result.method,
                "in_overall": name in self.adjusted_pvalues,
                "reason": result.reason or "",
            }
            for name, result in self.results.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("test")

    def summary(self) -> Summary:
        """The report in plain words: print it, or use `as_html` or `as_latex`."""
        return narrate(self)

    def plot(self, fig: Figure | None = None, *, envelope: bool = True, rng: Seed = 0) -> Figure:
        """Draw calibration, the Q-Q plot, cell residuals, the worst residual path and influence.

        Panels that do not apply are left out. ``envelope=False`` skips the Q-Q plot's refits.
        """
        from gof_gee.plots.overview import plot_report

        return plot_report(self, fig, envelope, rng)
