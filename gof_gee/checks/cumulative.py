"""Cumulative and moving sums of residuals, with a supremum test (Lin, Wei and Ying)."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, indicators
from gof_gee._errors import GofError, NotApplicableError, check_between
from gof_gee.checks.analysis import Analysis, Score
from gof_gee.checks.base import GofTest, Outcome
from gof_gee.core import reference
from gof_gee.fit.levels import Variable
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import CumulativeResult

PREDICTOR = "linear predictor"
_NAMED_POINTS = 2_000  # a path that the user asked for is exact up to this many distinct values
_DEFAULT_POINTS = 30
_MOST_DEFAULT_VARIABLES = 20
_PATHS_SHOWN = 30


@dataclass(frozen=True)
class _Path:
    variable: Variable
    points: Array
    observed: Array
    contributions: Array
    draws: Array


class CumulativeResiduals(GofTest):
    name = "cumulative_residuals"
    null = "The residuals show no trend along the variable."
    question = "a trend in the residuals"
    in_default_report = True
    _adds_nothing = (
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
            if self.window is not None:
                return [predictor]  # a window has units, so it belongs to one variable
            varying = [each.variable for each in fit.variables.covariates]
            numeric = [each for each in varying if each.kind != "label" and not each.discrete]
            if len(varying) == len(numeric) == 1 and fit.rank == fit.thresholds + 1:
                return numeric  # the predictor would order the rows alike
            return [predictor, *numeric[:_MOST_DEFAULT_VARIABLES]]
        named = isinstance(self.over, str) and self.over.replace("_", " ") == PREDICTOR
        if named and not fit.variables.has(self.over):
            return [predictor]
        variable = fit.variables.resolve(self.over, "over")
        variable.require_order("A cumulative sum")
        if self.window is not None and variable.kind == "label":
            raise GofError(f"A window needs numbers or dates, and {variable.name!r} has labels.")
        return [variable]

    def _grid(self, variable: Variable) -> tuple[Array, Array]:
        """Where the path is evaluated, and the cut points that its sums need."""
        most = _DEFAULT_POINTS if self.over is None else _NAMED_POINTS
        points = np.append(variable.finest_cuts(most), variable.distinct[-1])
        return points, points if self.window is None else np.union1d(points, points - self.window)

    def directions(self, fit: Fit) -> Any:
        """Indicators of the steps between the first variable's points. `_path` sums them up."""
        variable = self._variables(fit)[0]
        edges = self._grid(variable)[1]
        return indicators(variable.cut(edges[:-1]), len(edges))

    def _path(self, analysis: Analysis, variable: Variable) -> _Path | None:
        fit = analysis.fit
        points, edges = self._grid(variable)
        projected = analysis.project(indicators(variable.cut(edges[:-1]), len(edges)))

        def accumulate(steps: Array) -> Array:
            sums = np.cumsum(steps, axis=-1) / np.sqrt(fit.n_clusters)
            if self.window is None:
                return sums
            ends, starts = np.searchsorted(edges, [points, points - self.window])
            return sums[..., ends] - sums[..., starts]

        observed = accumulate(projected.total)
        contributions = accumulate(analysis.contributions(projected))
        size = np.abs(fit.weigh(fit.residual)).mean() / np.sqrt(fit.n_clusters)
        if len(points) < 2 or np.abs(contributions).max() < 1e-7 * size:
            return None
        draws = analysis.flips.draws(observed, contributions, lambda sums: np.abs(sums).max(axis=1))
        return _Path(variable, points, observed, contributions, draws)

    def _run(self, analysis: Analysis) -> Outcome:
        candidates = (self._path(analysis, each) for each in self._variables(analysis.fit))
        paths = [path for path in candidates if path is not None]
        if not paths:
            raise NotApplicableError(self._adds_nothing)
        draws = np.column_stack([path.draws for path in paths])
        common = draws / draws.mean(axis=0)
        adjusted, order = reference.step_down(common), np.argsort(-common[0], kind="stable")
        table = pd.DataFrame(
            {
                "over": [paths[at].variable.name for at in order],
                "statistic": draws[0, order],
                "pvalue": reference.flip_pvalue(draws)[order],
                "adjusted_pvalue": adjusted[order],
            }
        )
        worst, notes = paths[order[0]], []
        how = "supremum" if len(paths) == 1 else f"largest supremum of {len(paths)} paths"
        score = Score(
            float(worst.draws[0]),
            0,
            float(adjusted[order[0]]),
            f"{how}, {analysis.flip_reference}",
            draws=common.max(axis=1),
        )
        if self.over is not None and len(worst.variable.distinct) > _NAMED_POINTS:
            notes.append(f"The path was evaluated at {len(worst.points):,} quantiles.")
        at = pd.Index(
            [worst.variable.value(each) for each in worst.points], name=worst.variable.name
        )
        result = self._result(
            CumulativeResult,
            analysis,
            score,
            *notes,
            table=table,
            over=worst.variable.name,
            window=self.window,
            path=pd.Series(worst.observed, index=at, name="observed"),
            simulated=analysis.flips.first(_PATHS_SHOWN) @ worst.contributions,
        )
        return Outcome(result, score.draws)
