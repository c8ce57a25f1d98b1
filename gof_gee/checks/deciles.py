"""The deciles-of-risk test of Horton et al.: the partition test on groups of fitted values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, indicators
from gof_gee._deferred import deferred
from gof_gee._errors import check_count, check_option, quietly
from gof_gee._kinds import METHODS
from gof_gee._limits import MAX_CELLS
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.diagnostics.means import group_means, response_range
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions
from gof_gee.inference.result import TableResult
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecilesResult(TableResult):
    """`table` is as for the partition test. `calibration` holds the points of `plot`."""

    calibration: pd.DataFrame = deferred()
    response: str

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw observed against fitted means, with cluster-robust 95% intervals."""
        return self._draw(ax)

    def _draw(self, ax: Axes | None, evidence: str | None = None) -> Figure:
        from gof_gee.display.residuals import plot_calibration

        return plot_calibration(
            self.calibration, self.response, self._titled("Calibration", evidence), ax
        )


class Deciles(GofTest):
    """Test calibration in `groups` groups of fitted values. Tied values stay together.

    Parameters
    ----------
    groups : int
    method : str
        As in `partition`.

    Returns
    -------
    GofResult
        With `table`, `calibration` and `plot()`.

    Examples
    --------
    >>> counts.gof.deciles(5).df
    4
    """

    name = "deciles"
    null = "Observed and fitted means agree in each group of fitted values."
    question = "miscalibration of fitted values"
    in_default_report = True
    adds_nothing = (
        "The groups of fitted values add nothing to the model, which has too few distinct fitted "
        "values."
    )
    too_many_df = "Use fewer groups."

    def __init__(self, groups: int = 10, *, method: str = "auto") -> None:
        self.groups = check_count("groups", groups, 2, MAX_CELLS)
        self.method = check_option("method", method, METHODS)

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()

    def directions(self, fit: Fit) -> Directions:
        """Groups in rising order of the fitted mean. Tied values stay together."""
        rising = -1.0 if fit.slope.sum() < 0 else 1.0
        fitted = Variable("fitted", rising * fit.risk_score)
        codes = fitted.cut(fitted.finest_cuts(self.groups))
        return self.added_columns(indicators(codes, int(codes.max()) + 1), about=codes)

    def conclude(self, finding: Finding) -> DecilesResult:
        codes, score = finding.about, finding.score
        count = int(codes.max()) + 1
        tied = f"Tied fitted values stay together, which leaves {count} groups."
        return finding.result(
            DecilesResult,
            score=score,
            notes=[tied] if count < self.groups else [],
            table=partial(finding.cell_table, codes, {"group": np.arange(1, count + 1)}),
            calibration=partial(_calibration, finding.fit, codes, count),
            response=finding.fit.response_name,
        )


def _calibration(fit: Fit, codes: Array, count: int) -> pd.DataFrame:
    """Mean fitted and observed values, with cluster-robust 95% intervals."""
    observed = fit.by_observation(fit.response)
    fitted = fit.by_observation(fit.mean)
    sd = fit.by_observation(fit.response_sd)
    groups = {"group": np.arange(1, count + 1)}
    parts = []
    for row, keys in enumerate(fit.outcome.row_keys()):  # an ordinal fit has a curve per threshold
        series = observed[:, row], fitted[:, row], sd[:, row]
        means = group_means(fit, codes, count, *series, response_range(fit))
        shown = {name: means[name] for name in ("fitted", "observed", "lower", "upper")}
        parts.append(pd.DataFrame(groups | keys | shown))
    return pd.concat(parts).sort_values("group", kind="stable", ignore_index=True)
