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
from gof_gee.diagnostics.means import as_rates, group_means, plotted_response, response_range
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

    Notes
    -----
    This is the score test for adding an indicator for each group, where the groups are cut at
    quantiles of the linear predictor, as `link` has it. It is the Hosmer-Lemeshow idea, for a GEE::

        Z[j, g] = I(observation j is in group g)
        U = D_Z' V^-1 W r
        statistic = U' Var(U)^-1 U

    The df are the rank that Z adds to the design, as a rule ``groups - 1``. The reference is sign
    flips of the clusters' contributions to U or, with another `method`, chi-square or F.
    `partition` explains the symbols.

    References
    ----------
    Horton et al. (1999). *Statistics in Medicine* 18, 213-222.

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
        # Under a link such as the inverse, the mean falls as the predictor rises.
        sign = -1.0 if fit.slope.sum() < 0 else 1.0
        fitted = Variable("fitted", sign * fit.risk_score)
        codes = fitted.cut(fitted.finest_cuts(self.groups))
        n_groups = int(codes.max()) + 1
        return self.added_columns(indicators(codes, n_groups), about=codes)

    def conclude(self, finding: Finding) -> DecilesResult:
        codes = finding.about
        n_groups = int(codes.max()) + 1
        notes = []
        if n_groups < self.groups:
            notes.append(f"Tied fitted values stay together, which leaves {n_groups} groups.")
        # The two tables are worked out when they are first read.
        return finding.result(
            DecilesResult,
            notes=notes,
            table=partial(finding.cell_table, codes, {"group": np.arange(1, n_groups + 1)}),
            calibration=partial(_calibration, finding.fit, codes, n_groups),
            response=plotted_response(finding.fit),
        )


def _calibration(fit: Fit, codes: Array, n_groups: int) -> pd.DataFrame:
    """Mean fitted and observed values, with cluster-robust 95% intervals."""
    # Each is observations by thresholds. An ordinal fit has a curve for each threshold.
    observed = fit.by_observation(fit.response)
    fitted = fit.by_observation(fit.mean)
    sd = fit.by_observation(fit.response_sd)
    bounds = response_range(fit)
    groups = {"group": np.arange(1, n_groups + 1)}
    curves = []
    for at, keys in enumerate(fit.outcome.row_keys()):
        means = group_means(fit, codes, n_groups, observed[:, at], fitted[:, at], sd[:, at], bounds)
        means = as_rates(fit, codes, means)
        shown = {name: means[name] for name in ("fitted", "observed", "lower", "upper")}
        curves.append(pd.DataFrame(groups | keys | shown))
    return pd.concat(curves).sort_values("group", kind="stable", ignore_index=True)
