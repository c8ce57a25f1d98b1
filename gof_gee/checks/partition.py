"""The partition score test of Barnhart and Williamson, and of Wu, Tu and Kowalski."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import indicators
from gof_gee._errors import check_option, quietly
from gof_gee._kinds import METHODS
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.checks.regions import (
    WHOLE_SAMPLE,
    Cells,
    automatic_cells,
    guideline_breaches,
    user_cells,
)
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions, FirstOf
from gof_gee.inference.result import TableResult
from gof_gee.variables.occasions import describe_occasions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_CELLS, _LONG_LABEL = 12, 36


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionResult(TableResult):
    """`table` has observed and expected totals and a standardized residual for each cell."""

    def worst_cells(self, count: int) -> pd.DataFrame:
        """The rows of `table` with the largest residuals, with a column `cell` that names them."""
        rows = self.table.iloc[(-self.table["residual"].abs()).argsort(kind="stable")[:count]]
        parts = [rows[name] for name in ("region", "occasion") if name in rows]
        if "category" in rows:
            parts.append([f"category {each}".removesuffix(".0") for each in rows["category"]])
        named = zip(*parts, strict=True)
        return rows.assign(cell=[", ".join(p for p in each if p != WHOLE_SAMPLE) for each in named])

    def _seen(self) -> str:
        return f"most at {self.worst_cells(1)['cell'].iloc[0]}"

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the cells' standardized residuals."""
        return self._draw(ax)

    def _draw(self, ax: Axes | None, evidence: str | None = None) -> Figure:
        from gof_gee.display.residuals import plot_cells

        cells, title = self.worst_cells(_MOST_CELLS), "Partition cells"
        on_two_lines = cells["cell"].str.len().max() > _LONG_LABEL
        cells = cells.head(_MOST_CELLS - 3 if on_two_lines else _MOST_CELLS).sort_index()
        if len(cells) < len(self.table):
            title = f"Worst {len(cells)} of {len(self.table):,} cells"
        return plot_cells(cells, self._titled(title, evidence), ax)


class Partition(GofTest):
    """Test whether any region of the covariates, at any occasion, needs a shift of its own.

    Parameters
    ----------
    by : str, list of str, dict or array_like, optional
        Variables to cut (a discrete one by its values, a continuous one by quantiles); a dict
        such as ``{"age": 4, "bmi": [25, 30], "sex": None}`` of bins, cut points or own
        values; or a region label per row. Intervals are closed on the right. By default the
        regions are built from the covariates alone, to meet the sample-size guidelines.
    time : str or array_like, optional
        The occasions. More than 12 distinct times are binned.
    method : {"auto", "model", "robust", "sandwich", "hotelling"}
        "auto" uses a pooled correlation and sign flips. The others are the papers' Q, Q_R,
        T_S and T_S^H.

    Returns
    -------
    GofResult
        With `table`, the observed and expected totals by cell, and `plot()`.

    References
    ----------
    Barnhart and Williamson (1998), Biometrics 54, 720-729. Wu, Tu and Kowalski (2014).

    Examples
    --------
    >>> res.gof.partition(["severe", "drug"], "time").df
    8
    """

    name = "partition"
    null = "No region of the covariates, at any occasion, needs a shift of its own."
    question = "misfit in some region or occasion"
    in_default_report = True
    positional = ("by", "time", "method")
    adds_nothing = (
        "The partition adds nothing to the model, which already fits each cell on its own. "
        "Pass by= with finer regions, or with a variable that is not in the model."
    )
    too_many_df = "Use fewer regions in by=, or fewer occasions (time=False uses none)."

    def __init__(self, by: Any = None, method: str = "auto") -> None:
        self.by = by
        self.method = check_option("method", method, METHODS)

    def directions(self, fit: Fit) -> FirstOf:
        own = automatic_cells(fit) if self.by is None else [user_cells(fit, self.by)]
        return self.first_of(self._of_cells(fit, cells) for cells in own)

    def _of_cells(self, fit: Fit, cells: Cells) -> Directions:
        timed = self.method == "auto" and cells.times is not None
        by_design = timed and fit.observations.is_constant(cells.regions.codes)
        columns = indicators(cells.codes, cells.count)
        return self.added_columns(columns, about=cells, by_design=by_design)

    def conclude(self, finding: Finding) -> PartitionResult:
        fit, cells, score = finding.fit, finding.about, finding.score
        labels = {"region": np.array(cells.regions.labels, dtype=object)[cells.region_of]}
        if cells.times is not None:
            labels["occasion"] = np.array(cells.times.labels, dtype=object)[cells.time_of]
        breaches = guideline_breaches(fit, cells.regions)
        if self.by is not None:
            finding.warnings += [f"{each} Merge regions." for each in breaches]
        notes = describe_occasions(fit.occasions), *cells.notes, *breaches
        table = partial(finding.cell_table, cells.codes, labels)
        return finding.result(PartitionResult, score=score, notes=notes, table=table)
