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
from gof_gee.gee.inferred import about_order_of_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions, FirstOf
from gof_gee.inference.result import TableResult
from gof_gee.variables.occasions import describe_occasions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_CELLS = 12  # in the plot
_MOST_CELLS_ON_TWO_LINES = 9
_LONG_LABEL = 36  # characters, beyond which a cell's name takes two lines


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionResult(TableResult):
    """`table` has observed and expected totals and a standardized residual for each cell."""

    def worst_cells(self, count: int) -> pd.DataFrame:
        """The rows of `table` with the largest residuals, with a column `cell` that names them."""
        largest_first = (-self.table["residual"].abs()).argsort(kind="stable")
        rows = self.table.iloc[largest_first[:count]]
        label_columns = [rows[name] for name in ("region", "occasion") if name in rows]
        if "category" in rows:
            # A category that is a whole number may be stored as a float.
            categories = [f"category {each}".removesuffix(".0") for each in rows["category"]]
            label_columns.append(categories)
        names = []
        for labels in zip(*label_columns, strict=True):
            names.append(", ".join(label for label in labels if label != WHOLE_SAMPLE))
        return rows.assign(cell=names)

    def _seen(self) -> str:
        return f"most at {self.worst_cells(1)['cell'].iloc[0]}"

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the cells' standardized residuals."""
        return self._draw(ax)

    def _draw(self, ax: Axes | None, evidence: str | None = None) -> Figure:
        from gof_gee.display.residuals import plot_cells

        cells = self.worst_cells(_MOST_CELLS)
        if cells["cell"].str.len().max() > _LONG_LABEL:
            cells = cells.head(_MOST_CELLS_ON_TWO_LINES)
        cells = cells.sort_index()  # back into the table's order
        title = "Partition cells"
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

    Notes
    -----
    This is the score test for adding columns Z to the model, one indicator for each cell of a
    region and an occasion. With residuals r, working covariance V, weights W, and the derivative
    D_Z of the mean by the coefficients of Z::

        U = D_Z' V^-1 W r
        statistic = U' Var(U)^-1 U

    The df are the rank that Z adds to the design. Cluster i of n contributes ``u_i = A_i' W_i r_i``
    to U, where A is ``V^-1 D_Z`` less what estimating the model takes from it (see `GofTest`).
    `method` chooses ``Var(U)`` and the reference distribution:

    - "auto": ``sum A_i' W_i Cov(y_i) W_i A_i``, with the model's variances and a correlation that
      is pooled over clusters. The p-value is the share of random sign flips of the u_i that reach
      the observed statistic. With weights for dropout, ``Var(U)`` is the sandwich.
    - "model": the same, with the scale times V for ``Cov(y)``. Chi-square.
    - "robust": the Schur complement of the summed outer products of all scores. Chi-square.
    - "sandwich": ``sum u_i u_i'``, which gives T_S. Chi-square.
    - "hotelling": ``(n - df) / df * T_S / (n - T_S)``, against ``F(df, n - df)``.

    References
    ----------
    Barnhart and Williamson (1998). *Biometrics* 54, 720-729.

    Wu, Tu and Kowalski (2014). *Statistics in Medicine*. doi:10.1002/sim.5908.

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
        partitions = automatic_cells(fit) if self.by is None else [user_cells(fit, self.by)]
        # A generator, so a later partition is built only if the model spans the earlier ones.
        return self.first_of(self._of_cells(fit, cells) for cells in partitions)

    def _of_cells(self, fit: Fit, cells: Cells) -> Directions:
        # The papers' methods keep the fit's own working correlation.
        by_design = (
            self.method == "auto"
            and cells.times is not None
            and fit.observations.is_constant(cells.regions.codes)
        )
        columns = indicators(cells.codes, cells.count)
        return self.added_columns(columns, about=cells, by_design=by_design)

    def conclude(self, finding: Finding) -> PartitionResult:
        fit = finding.fit
        cells: Cells = finding.about
        score = finding.score

        labels = {"region": np.array(cells.regions.labels, dtype=object)[cells.region_of]}
        if cells.times is not None:
            labels["occasion"] = np.array(cells.times.labels, dtype=object)[cells.time_of]
        table = partial(finding.cell_table, cells.codes, labels)  # worked out when it is read

        breaches = guideline_breaches(fit, cells.regions)
        if self.by is not None:  # only the user's own regions can be merged by the user
            finding.warnings += [f"{breach} Merge regions." for breach in breaches]
        finding.inferred += cells.inferred
        notes = [describe_occasions(fit.occasions), *cells.notes, *breaches]
        notes += about_order_of_occasions(fit)
        return finding.result(PartitionResult, score=score, notes=notes, table=table)
