"""The partition score test of Barnhart and Williamson, and of Wu, Tu and Kowalski."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import indicators
from gof_gee._errors import check_option
from gof_gee.checks.analysis import METHODS, Analysis
from gof_gee.checks.base import GofTest, Outcome
from gof_gee.checks.cell_table import cell_columns
from gof_gee.checks.regions import Cells, automatic_cells, guideline_breaches, user_cells
from gof_gee.core.projection import Directions
from gof_gee.fit.occasions import Occasions, describe_occasions, find_occasions
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import PartitionResult


class Partition(GofTest):
    """Add an indicator for each cell of regions by occasions, and test them all."""

    name = "partition"
    null = "No region of the covariates, at any occasion, needs a shift of its own."
    question = "misfit in some region or occasion"
    in_default_report = True
    _adds_nothing = (
        "The partition adds nothing to the model, which already fits each cell on its own. "
        "Pass by= with finer regions, or with a variable that is not in the model."
    )
    _fewer_df = "Use fewer regions in by=, or fewer occasions (time=False uses none)."

    def __init__(self, by: Any = None, method: str = "auto") -> None:
        self.by = by
        self.method = check_option("method", method, METHODS)

    def _candidates(self, fit: Fit, occasions: Occasions | None) -> Any:
        if self.by is None:
            return automatic_cells(fit, occasions)
        return [user_cells(fit, self.by, occasions)]

    def _of_cells(self, cells: Cells) -> Directions:
        return self.added_columns(indicators(cells.codes, cells.count))

    def directions(self, fit: Fit) -> Directions:
        return self._of_cells(next(iter(self._candidates(fit, find_occasions(fit, None)))))

    def _run(self, analysis: Analysis) -> Outcome:
        fit, occasions = analysis.fit, analysis.occasions
        for cells in self._candidates(fit, occasions):
            projected = analysis.project(self._of_cells(cells))
            if projected.df() > 0:
                break
        score = self._score(analysis, projected)
        labels = {"region": np.array(cells.regions.labels, dtype=object)[cells.region_of]}
        if cells.times is not None:
            labels["occasion"] = np.array(cells.times.labels, dtype=object)[cells.time_of]
        table = pd.DataFrame(cell_columns(analysis, cells.codes, labels, self.method))
        breaches = guideline_breaches(fit, cells.regions)
        notes = (describe_occasions(occasions), *cells.notes, *breaches)
        result = self._result(PartitionResult, analysis, score, *notes, table=table)
        warned = () if self.by is None else (f"{each} Merge regions." for each in breaches)
        return Outcome(result, score.draws, tuple(warned))
