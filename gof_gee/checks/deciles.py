"""The deciles-of-risk test of Horton et al.: the partition test on groups of fitted values."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special

from gof_gee._arrays import Array, indicators
from gof_gee._errors import check_count, check_option
from gof_gee._limits import MAX_CELLS
from gof_gee.engine.analysis import METHODS
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import Directions
from gof_gee.engine.finding import Finding
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import DecilesResult
from gof_gee.variables.levels import Variable


class Deciles(GofTest):
    """Test calibration in `groups` groups of fitted values. Tied values stay together.

    `method` is as in `partition`. The result has a `table` and a calibration `plot()`.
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
            notes=[tied] * (count < self.groups),
            table=finding.cell_table(codes, {"group": np.arange(1, count + 1)}),
            calibration=_calibration(finding.fit, codes, count),
            response=finding.fit.response_name,
        )


def _calibration(fit: Fit, codes: Array, count: int) -> pd.DataFrame:
    """Mean fitted and observed values, with cluster-robust 95% intervals for their gap."""
    levels = np.tile(np.arange(fit.thresholds), fit.n_observations)
    keys, width = fit.stack(codes) * fit.thresholds + levels, count * fit.thresholds
    weight = np.bincount(keys, fit.weights, width)
    observed = np.bincount(keys, fit.weigh(fit.response), width) / np.maximum(weight, 1e-300)
    fitted = np.bincount(keys, fit.weigh(fit.mean), width) / np.maximum(weight, 1e-300)
    centred = fit.weigh(fit.residual - (observed - fitted)[keys])
    sums = sparse.csr_matrix(fit.clusters.summer(centred) @ indicators(keys, width))
    clusters = fit.clusters.count_in(keys, width)
    df = np.maximum(clusters - 1, 1)
    variance = np.bincount(sums.indices, sums.data**2, width) * clusters / df
    # Rows that all agree, or lie in one cluster, show no spread. The model's variance stands in.
    modelled = fit.dispersion * np.bincount(keys, fit.weigh(fit.response_sd) ** 2, width)
    spread = np.bincount(keys, fit.weigh((fit.response - observed[keys]) ** 2), width)
    variance = np.where((spread > 0) & (clusters > 1), variance, modelled)
    half = special.stdtrit(df, 0.975) * np.sqrt(variance) / np.maximum(weight, 1e-300)
    low, high = observed - half, observed + half
    if fit.is_binary:
        low, high = np.maximum(low, 0), np.minimum(high, 1)
    columns = {"group": np.repeat(np.arange(1, count + 1), fit.thresholds)}
    if fit.categories is not None:
        columns["above"] = np.tile(fit.categories[:-1], count)
    return pd.DataFrame(
        columns | {"fitted": fitted, "observed": observed, "lower": low, "upper": high}
    )
