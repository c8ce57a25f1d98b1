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
        A variable, or "linear_predictor". By default the linear predictor (as `link` has it) and
        each continuous variable of the model are tried, and the p-value allows for that.
    window : float or timedelta, optional
        Sum over ``(x - window, x]`` only, in the units of `over` (by default, of the linear
        predictor). Moving sums see local misfit better.

    Returns
    -------
    GofResult
        With `path`, `table` and `plot()`. Sums are divided by the root of the cluster count.

    Notes
    -----
    The directions are indicators of a variable x. With residuals r, weights w and n clusters::

        W(t) = sum I(x <= t) w r / sqrt(n)
        W(t) = sum I(t - window < x <= t) w r / sqrt(n)    with a window
        statistic = max_t |W(t)|

    t runs over the values of x, or over 30 quantiles if it has more (2,000 if you name x). An
    ordinal response's residuals are summed over thresholds, and a nominal one has a path for each
    category. The reference is sign flips of the clusters' contributions to W, which allow for the
    estimated coefficients. They stand in for the paper's normal multipliers. Several paths are
    each divided by their statistic's mean over the flips, and the largest is tested.

    References
    ----------
    Lin, Wei and Ying (2002). *Biometrics* 58, 1-12.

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
            window = pd.Timedelta(window).total_seconds()  # the unit of a date's values
        self.window = None if window is None else check_between("window", window)

    def directions(self, fit: Fit) -> BestOf:
        return self.best_of(self._paths(fit))

    def reduce(self, sums: Array, covariance: Array) -> Array:
        return np.abs(sums).max(axis=1)

    def conclude(self, finding: Finding) -> CumulativeResult:
        score = finding.score  # first, as it refuses a search that found no path
        table = finding.search.table
        worst, points = finding.search.about[0]
        notes = []
        if self.over is not None and len(worst.distinct) > _NAMED_POINTS:
            notes.append(f"The path was evaluated at {len(points):,} quantiles.")
        described = "supremum" if len(table) == 1 else f"largest supremum of {len(table)} paths"
        observed, simulated = finding.paths(_PATHS_SHOWN)
        index = pd.Index([worst.value(point) for point in points], name=table["name"].iloc[0])
        return finding.result(
            CumulativeResult,
            notes=notes,
            distribution=f"{described}, {score.reference}",
            table=table.rename(columns={"name": "over"}),
            over=worst.name,
            window=self.window,
            path=pd.Series(observed, index=index, name="observed"),
            simulated=simulated,
        )

    def _paths(self, fit: Fit) -> Iterator[tuple[str, Directions]]:
        """A path for each variable or, of a nominal response, for each variable and category."""
        for variable in self._variables(fit):
            path = self._path(fit, variable)
            if fit.outcome.ordered:
                yield variable.name, path
                continue
            # A category's residual is a fixed combination of those of the observation's rows.
            combinations, _ = fit.outcome.to_categories()  # rows by categories
            for label, combination in zip(fit.outcome.labels, combinations.T, strict=True):
                matrix = sparse.kron(path.matrix, combination[:, None], format="csr")
                yield f"{variable.name}, category {label}", replace(path, matrix=matrix)

    def _path(self, fit: Fit, variable: Variable) -> Directions:
        """Indicators of the steps between the path's points, and how they add up to the path.

        A row lies in one step, so the steps are a sparse matrix, where ``I(x <= t)`` is dense.
        """
        most = _DEFAULT_POINTS if self.over is None else _NAMED_POINTS
        points = np.append(variable.finest_cuts(most), variable.distinct[-1])
        # A moving sum is the cumulative sum at the window's end, less that at its start.
        edges = points if self.window is None else np.union1d(points, points - self.window)

        def accumulate(steps: Array) -> Array:
            if len(points) == 1:  # a constant has no path, and sums of 0 leave it out of the search
                return np.zeros_like(steps[..., :1])
            sums = np.cumsum(steps, axis=-1) / np.sqrt(fit.n_clusters)
            if self.window is None:
                return sums
            ends, starts = np.searchsorted(edges, [points, points - self.window])
            return sums[..., ends] - sums[..., starts]

        steps = indicators(variable.cut(edges[:-1]), len(edges))
        return self.linear_forms(steps, then=accumulate, about=(variable, points))

    def _variables(self, fit: Fit) -> list[Variable]:
        """Those along which the residuals are summed."""
        if self.over is not None:
            return [self._named_variable(fit)]
        if not fit.outcome.ordered:
            return self._of_nominal(fit)
        if self.window is not None:
            return [_predictor(fit)]  # a window has units, so it belongs to one variable
        covariates = [each.variable for each in fit.covariates]
        continuous = [each for each in covariates if each.kind != "label" and not each.discrete]
        has_one_slope = fit.shared_rank == fit.thresholds + 1
        if has_one_slope and len(covariates) == len(continuous) == 1:
            return continuous  # the predictor would order the rows alike
        return [_predictor(fit), *continuous[:_MOST_DEFAULT_VARIABLES]]

    def _named_variable(self, fit: Fit) -> Variable:
        names_predictor = isinstance(self.over, str) and self.over.replace("_", " ") == PREDICTOR
        if names_predictor and not fit.variables.has(self.over):  # a column of that name wins
            fit.outcome.require_order()
            return _predictor(fit)
        variable = fit.variables.resolve(self.over, "over")
        variable.require_order("A cumulative sum")
        if self.window is not None and variable.kind == "label":
            raise GofError(f"A window needs numbers or dates, and {variable.name!r} has labels.")
        return variable

    def _of_nominal(self, fit: Fit) -> list[Variable]:
        """A nominal fit has no single linear predictor, so only its covariates are used."""
        if self.window is not None:
            raise GofError("A window has units, so name its variable with over=.")
        covariates = (each.variable for each in fit.covariates)
        numbers = [each for each in covariates if each.kind != "label" and len(each.distinct) > 2]
        return numbers[:_MOST_DEFAULT_VARIABLES]


def _predictor(fit: Fit) -> Variable:
    return Variable(PREDICTOR, fit.risk_score)
