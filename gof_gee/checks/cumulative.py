"""Cumulative and moving sums of residuals, with a supremum test (Lin, Wei and Ying)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gof_gee._arrays import Array, indicators
from gof_gee._errors import GofError, check_between, quietly
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import BestOf, Directions
from gof_gee.inference.result import TableResult
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PREDICTOR = "linear predictor"
_NAMED_POINTS = 2_000  # a path that the user asked for is exact up to this many distinct values
_DEFAULT_POINTS = 30
_MOST_DEFAULT_VARIABLES = 20
_PATHS_SHOWN = 30


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CumulativeResult(TableResult):
    """`table` has a row per variable. `path` and `simulated` belong to the worst, `over`."""

    over: str
    window: float | None
    path: pd.Series
    simulated: Array

    def _seen(self) -> str:
        article = "the " if self.over == PREDICTOR else ""
        return f"a drift along {article}{self.over}"

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed path among paths simulated under the model."""
        return self._draw(ax)

    def _draw(self, ax: Axes | None, evidence: str | None = None) -> Figure:
        from gof_gee.display.residuals import plot_path

        kind = "Cumulative" if self.window is None else "Moving sum of"
        return plot_path(self.path, self.simulated, self._titled(f"{kind} residuals", evidence), ax)


class CumulativeResiduals(GofTest):
    """Test for a trend in the residuals, by the supremum of their running sum.

    Parameters
    ----------
    over : str or array_like, optional
        A variable, or "linear_predictor". By default the linear predictor and each
        continuous variable of the model are tried, and the p-value allows for that.
    window : float or timedelta, optional
        Sum over ``(x - window, x]`` only, in the units of `over` (by default, of the linear
        predictor). Moving sums see local misfit better.

    Returns
    -------
    GofResult
        With `path`, `table` and `plot()`. Sums are divided by the root of the cluster count.

    Examples
    --------
    >>> figure = counts.gof.cumulative_residuals("base").plot()
    """

    name = "cumulative_residuals"
    null = "The residuals show no trend along the variable."
    question = "a trend in the residuals"
    in_default_report = True
    standardized = False
    adds_nothing = (
        "The model forces the residuals to sum to zero at each value, so there is no path to test. "
        "Pass over= with a variable that has more values."
    )

    def __init__(self, over: Any = None, window: Any = None) -> None:
        self.over = over
        if isinstance(window, timedelta | np.timedelta64):
            window = pd.Timedelta(window).total_seconds()
        self.window = None if window is None else check_between("window", window)

    def _variables(self, fit: Fit) -> list[Variable]:
        predictor = Variable(PREDICTOR, fit.risk_score)
        if self.over is None:
            if not fit.outcome.ordered:
                return self._of_nominal(fit)
            if self.window is not None:
                return [predictor]  # a window has units, so it belongs to one variable
            varying = [each.variable for each in fit.variables.covariates]
            numeric = [each for each in varying if each.kind != "label" and not each.discrete]
            if len(varying) == len(numeric) == 1 and fit.rank == fit.thresholds + 1:
                return numeric  # the predictor would order the rows alike
            return [predictor, *numeric[:_MOST_DEFAULT_VARIABLES]]
        named = isinstance(self.over, str) and self.over.replace("_", " ") == PREDICTOR
        if named and not fit.variables.has(self.over):
            fit.outcome.require_order()
            return [predictor]
        variable = fit.variables.resolve(self.over, "over")
        variable.require_order("A cumulative sum")
        if self.window is not None and variable.kind == "label":
            raise GofError(f"A window needs numbers or dates, and {variable.name!r} has labels.")
        return [variable]

    def _of_nominal(self, fit: Fit) -> list[Variable]:
        if self.window is not None:
            raise GofError("A window has units, so name its variable with over=.")
        varying = (each.variable for each in fit.variables.covariates)
        numbers = [each for each in varying if each.kind != "label" and len(each.distinct) > 2]
        return numbers[:_MOST_DEFAULT_VARIABLES]

    def _paths(self, fit: Fit) -> Iterator[tuple[str, Directions]]:
        """A nominal response has a path for each category."""
        for variable in self._variables(fit):
            sums = self._sums(fit, variable)
            if fit.outcome.ordered:
                yield variable.name, sums
                continue
            for label, rows in zip(
                fit.outcome.labels, fit.outcome.to_categories()[0].T, strict=True
            ):
                matrix = sparse.kron(sums.matrix, rows[:, None], format="csr")
                yield f"{variable.name}, category {label}", replace(sums, matrix=matrix)

    def _sums(self, fit: Fit, variable: Variable) -> Directions:
        """Indicators of the steps between the path's points, and how they add up to the path."""
        most = _DEFAULT_POINTS if self.over is None else _NAMED_POINTS
        points = np.append(variable.finest_cuts(most), variable.distinct[-1])
        edges = points if self.window is None else np.union1d(points, points - self.window)

        def accumulate(steps: Array) -> Array:
            sums = np.cumsum(steps, axis=-1) / np.sqrt(fit.n_clusters)
            if self.window is None:
                return sums * (len(points) > 1)
            ends, starts = np.searchsorted(edges, [points, points - self.window])
            return (sums[..., ends] - sums[..., starts]) * (len(points) > 1)

        steps = indicators(variable.cut(edges[:-1]), len(edges))
        return self.linear_forms(steps, then=accumulate, about=(variable, points))

    def directions(self, fit: Fit) -> BestOf:
        return self.best_of(self._paths(fit))

    def reduce(self, sums: Array, covariance: Array) -> Array:
        return np.abs(sums).max(axis=1)

    def conclude(self, finding: Finding) -> CumulativeResult:
        score, table = finding.score, finding.search.table
        (worst, points), notes = finding.search.about[0], []
        how = "supremum" if len(table) == 1 else f"largest supremum of {len(table)} paths"
        if self.over is not None and len(worst.distinct) > _NAMED_POINTS:
            notes.append(f"The path was evaluated at {len(points):,} quantiles.")
        observed, simulated = finding.paths(_PATHS_SHOWN)
        at = pd.Index([worst.value(each) for each in points], name=table["name"].iloc[0])
        return finding.result(
            CumulativeResult,
            notes=notes,
            distribution=f"{how}, {score.reference}",
            table=table.rename(columns={"name": "over"}),
            over=worst.name,
            window=self.window,
            path=pd.Series(observed, index=at, name="observed"),
            simulated=simulated,
        )
