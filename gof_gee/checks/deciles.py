"""The deciles-of-risk test of Horton et al.: the partition test on groups of fitted values."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special

from gof_gee._arrays import Array, indicators
from gof_gee._errors import check_count, check_option
from gof_gee._limits import MAX_CELLS
from gof_gee.checks.analysis import METHODS, Analysis
from gof_gee.checks.base import GofTest, Outcome
from gof_gee.checks.cell_table import cell_columns
from gof_gee.core.projection import Directions
from gof_gee.fit.levels import Variable
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import DecilesResult


class Deciles(GofTest):
    name = "deciles"
    null = "Observed and fitted means agree in each group of fitted values."
    question = "miscalibration of fitted values"
    in_default_report = True
    _adds_nothing = (
        "The groups of fitted values add nothing to the model, which has too few distinct fitted "
        "values."
    )
    _fewer_df = "Use fewer groups."

    def __init__(self, groups: int = 10, method: str = "auto") -> None:
        self.groups = check_count("groups", groups, 2, MAX_CELLS)
        self.method = check_option("method", method, METHODS)

    def _codes(self, fit: Fit) -> Array:
        """Groups in rising order of the fitted mean. Tied values stay together."""
        rising = -1.0 if fit.slope.sum() < 0 else 1.0
        fitted = Variable("fitted", rising * fit.risk_score)
        return fitted.cut(fitted.finest_cuts(self.groups))

    def directions(self, fit: Fit) -> Directions:
        return self._of_codes(self._codes(fit))

    def _of_codes(self, codes: Array) -> Directions:
        return self.added_columns(indicators(codes, int(codes.max()) + 1))

    def _run(self, analysis: Analysis) -> Outcome:
        codes = self._codes(analysis.fit)
        score = self._score(analysis, analysis.project(self._of_codes(codes)))
        count = int(codes.max()) + 1
        columns = cell_columns(analysis, codes, {"group": np.arange(1, count + 1)}, self.method)
        notes = []
        if count < self.groups:
            notes.append(f"Tied fitted values stay together, which leaves {count} groups.")
        result = self._result(
            DecilesResult,
            analysis,
            score,
            *notes,
            table=pd.DataFrame(columns),
            calibration=_calibration(analysis, codes, count),
            response=analysis.fit.response_name,
        )
        return Outcome(result, score.draws)


def _calibration(analysis: Analysis, codes: Array, count: int) -> pd.DataFrame:
    """Mean fitted and observed values, with cluster-robust 95% intervals for their gap."""
    fit = analysis.fit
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
