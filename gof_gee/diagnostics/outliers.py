"""The formal test for outlying clusters that Oh, Carriere and Park (2008) ask for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Seed
from gof_gee._errors import a_few, counted, quietly
from gof_gee.diagnostics.envelope import under_simulation
from gof_gee.diagnostics.residuals import cluster_residuals, most_symmetric_kind, outlyingness
from gof_gee.display.summary import GAP, Paragraph, Table
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.result import TableResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN, _BACKGROUND = 5, 200  # clusters
_NOTES = (
    "The test rests on responses simulated from the family's margins. Longer tails than those, a "
    "wrong mean or a wrong variance can set it off too.",
    "An outlier is no reason to delete data. Check its records, and see what it changes with "
    "res.gof.influence().",
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OutliersResult(TableResult):
    """`flagged` lists the outlying clusters, the furthest first.

    `table` has each cluster's `q`, `df` and `normalized` as in `cluster_residuals`, the `distance`
    that is tested, and its `pvalue` and `adjusted_pvalue`.
    """

    flagged: list[object]
    _profiles: pd.DataFrame
    _axes: tuple[str, str]

    @classmethod
    def of(cls, fit: Fit, n_resamples: int | None, rng: Seed, alpha: float) -> OutliersResult:
        """Each distance is referred to the largest in each simulated and refitted data set."""
        measure = partial(outlyingness, kind=most_symmetric_kind(fit))
        table = cluster_residuals(fit, "pearson", None).assign(distance=measure(fit))
        observed, reached, largest = table["distance"].to_numpy(), np.ones(len(table)), []
        for each in under_simulation(fit, measure, n_resamples, rng):
            reached += each >= observed - 1e-9
            largest.append(each.max())
        count = len(largest)
        table["pvalue"] = reached / (count + 1)
        beyond = count - np.searchsorted(np.sort(largest), observed - 1e-9)
        table["adjusted_pvalue"] = (1 + beyond) / (count + 1)
        furthest = np.argsort(-observed, kind="stable")
        flagged = furthest[table["adjusted_pvalue"].to_numpy()[furthest] <= alpha]
        notes = [*fit.cautions, *_NOTES]
        if 1 / (count + 1) > alpha:
            notes.append(f"With {count} refits no cluster could be flagged. Raise n_resamples.")
        time = None if fit.occasions is None else fit.occasions.variable
        return cls(
            name="outliers",
            statistic=float(observed.max()),
            df=None,
            pvalue=float(table["adjusted_pvalue"].min()),
            method="simulation",
            notes=notes,
            null="No cluster is further out than the furthest of so many should be.",
            question="an outlying cluster",
            distribution=f"the largest distance in each of {counted(count, 'simulated refit')}",
            n_resamples=count,
            in_overall=False,
            table=table,
            flagged=list(table.index[flagged]),
            _profiles=_profiles(fit, flagged[:_SHOWN] if len(flagged) else furthest[:1]),
            _axes=("Row of the cluster" if time is None else time.name, fit.response_name),
        )

    def _details(self) -> list[Paragraph | Table]:
        shown = self.table.nlargest(_SHOWN, "distance")
        rows = [
            [
                str(row.Index),
                f"{row.q:.4g}",
                f"{row.distance:.2f}",
                self._stated(row.adjusted_pvalue),
            ]
            for row in shown.itertuples()
        ]
        found = f"Outlying: {a_few(self.flagged)}." if self.flagged else "No cluster is outlying."
        return [
            GAP,
            Paragraph(found),
            Table(rows, "lrrr", ["cluster", "q", "distance", "adj. p"]),
            GAP,
        ]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the outlying clusters' responses, or else the furthest's, over the others'."""
        from gof_gee.display.profiles import plot_profiles

        title = self._titled("Outlying clusters" if self.flagged else "The furthest cluster")
        return plot_profiles(self._profiles, title, *self._axes, ax)


def _profiles(fit: Fit, marked: np.ndarray) -> pd.DataFrame:
    """The rows of the marked clusters, and of an even spread of the others."""
    clusters, occasions = fit.in_time_order, fit.occasions
    others = np.linspace(0, fit.n_clusters - 1, min(_BACKGROUND, fit.n_clusters)).astype(int)
    rows = clusters.order[np.isin(clusters.codes[clusters.order], [*marked, *others])]
    x = pd.Series(clusters.position[rows] + 1)
    if occasions is not None:
        time = occasions.variable
        x = pd.Series([*map(time.value, time.distinct)]).take(time.codes[rows])
        if time.kind == "label":
            x = pd.Series(pd.Categorical(x.astype(str), [*map(time.describe, time.distinct)]))
    codes = clusters.codes[rows]
    rank = pd.Series(np.arange(len(marked)), marked).reindex(codes).to_numpy()
    columns = {
        "cluster": fit.cluster_labels[codes],
        "x": x.array,
        "y": fit.level[rows],
        "rank": rank,
    }
    return pd.DataFrame(columns)
