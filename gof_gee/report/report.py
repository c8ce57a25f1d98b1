"""The report of several tests, with one overall p-value."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from gof_gee._deferred import completed
from gof_gee._errors import GofError, close_matches, quietly
from gof_gee.display.summary import ShowsSummary, Summary
from gof_gee.inference.result import GofResult
from gof_gee.report.content import Content
from gof_gee.report.figure import plot_report
from gof_gee.report.narrative import narrate
from gof_gee.report.stored import upgraded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gof_gee._arrays import Seed


class UnknownTestError(GofError, KeyError):
    """A name that is not in the report."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the message in quotes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GofReport(Content, ShowsSummary):
    """Several tests of one fit. ``report[name]`` is a test's own `GofResult`.

    A pickled or copied report keeps every result but not the fit, so its `plot` leaves out the
    Q-Q and influence panels.

    Attributes
    ----------
    pvalue : float
        The overall p-value, which allows for all the tests that were run.
    misfit : Series
    suggestions : DataFrame
    warnings, notes : list of str

    Notes
    -----
    All tests use the same sign flips. The overall p-value is the share of the draws, the observed
    one included, whose smallest p-value is as small as the observed smallest. The adjusted
    p-values come from the step-down form of this, and the smallest of them is the overall one.

    References
    ----------
    Westfall and Young (1993). *Resampling-Based Multiple Testing*. Wiley.
    """

    def __getstate__(self) -> dict[str, Any]:
        # The fit holds the user's data, and a formula engine's record that may not pickle.
        return {**vars(self), "_fit": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))

    def __getitem__(self, name: str) -> GofResult:
        if name not in self.results:
            raise UnknownTestError(
                f"The report has no test {name!r}. {close_matches(name, self.results)}"
            )
        return completed(self.results[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def to_frame(self) -> pd.DataFrame:
        """A row per test. One that does not apply has NaN for numbers, and a `reason`.

        Returns
        -------
        DataFrame
            `statistic`, `df`, `pvalue`, `adjusted_pvalue`, `method`, `in_overall` and `reason`.

        Examples
        --------
        >>> int(res.gof().to_frame().loc["partition", "df"])
        8
        """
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

    def summary(self, full: bool = False) -> Summary:
        """The report in at most 24 lines: print it, or use `as_html` or `as_latex`.

        With `full` it has every test's row, the checks' whole advice, and every note.

        Parameters
        ----------
        full : bool

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> latex = res.gof().summary(full=True).as_latex()
        """
        return narrate(self, full=full)

    @quietly
    def plot(self, fig: Figure | None = None, *, envelope: bool = True, rng: Seed = 0) -> Figure:
        """Draw observed and fitted means, calibration, the Q-Q plot, cell residuals, the worst
        residual path and influence.

        Panels that do not apply are left out. ``envelope=False`` skips the Q-Q plot's refits.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            To draw in.
        envelope : bool
        rng : int or Generator, optional
            Seeds the envelope.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.gof().plot(envelope=False)
        """
        return plot_report(self, fig, envelope, rng)
