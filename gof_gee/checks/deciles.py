"""The deciles-of-risk test of Horton et al.: the partition test on groups of fitted values."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, indicators
from gof_gee._errors import check_count, check_option
from gof_gee._limits import MAX_CELLS
from gof_gee.checks.assumption import require_order
from gof_gee.diagnostics.means import group_means
from gof_gee.engine.analysis import METHODS
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import Directions
from gof_gee.engine.finding import Finding
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import DecilesResult
from gof_gee.variables.levels import Variable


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
        require_order(fit)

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
    by_threshold = (
        fit.by_observation(each).T for each in (fit.response, fit.mean, fit.response_sd)
    )
    parts = [group_means(fit, codes, count, *each) for each in zip(*by_threshold, strict=True)]
    columns = {"group": np.repeat(np.arange(1, count + 1), fit.thresholds)}
    if fit.categories is not None:
        columns["above"] = np.tile(fit.categories[:-1], count)
    for name in ("fitted", "observed", "lower", "upper"):
        columns[name] = np.column_stack([each[name] for each in parts]).ravel()
    return pd.DataFrame(columns)
