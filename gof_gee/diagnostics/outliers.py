"""The formal test for outlying clusters that Oh, Carriere and Park (2008) ask for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Seed
from gof_gee._errors import a_few, counted, quietly
from gof_gee.diagnostics.envelope import under_simulation
from gof_gee.diagnostics.residuals import cluster_residuals, most_symmetric_kind, outlyingness
from gof_gee.display.summary import GAP, Paragraph, Table
from gof_gee.gee.inferred import inferences
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.pooled import pools_by_occasion
from gof_gee.inference.result import TableResult
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 5  # clusters in the summary, and in colour in the plot
_BACKGROUND = 200  # clusters drawn in grey behind them
_TIE = 1e-9  # discrete responses can repeat a distance, and rounding must not break the tie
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
        """Each distance is referred to the largest in each simulated and refitted data set.

        With d_i a cluster's `outlyingness`, and d*_bi the same in data set b of B::

            pvalue_i          = (1 + #{b: d*_bi >= d_i}) / (B + 1)
            adjusted_pvalue_i = (1 + #{b: max_k d*_bk >= d_i}) / (B + 1)

        The test is the package's own. It applies Westfall and Young's single-step adjustment to
        a distance that builds on the cluster residuals of Oh et al.

        References
        ----------
        Oh, Carriere and Park (2008). *Computational Statistics and Data Analysis*.

        Westfall and Young (1993). *Resampling-Based Multiple Testing*. Wiley.
        """
        measure = partial(outlyingness, kind=most_symmetric_kind(fit))
        table = cluster_residuals(fit, "pearson", None)
        observed = measure(fit)
        simulated = under_simulation(fit, measure, n_resamples, rng)
        pvalues, adjusted, count = _simulated_pvalues(observed, simulated)
        table = table.assign(distance=observed, pvalue=pvalues, adjusted_pvalue=adjusted)

        furthest_first = np.argsort(-observed, kind="stable")
        flagged = furthest_first[adjusted[furthest_first] <= alpha]
        marked = flagged[:_SHOWN] if len(flagged) else furthest_first[:1]
        notes = [*fit.cautions, *_NOTES, *inferences(fit, occasions=pools_by_occasion(fit))]
        if 1 / (count + 1) > alpha:
            notes.append(f"With {count} refits no cluster could be flagged. Raise n_resamples.")
        over = "Row of the cluster" if fit.occasions is None else fit.occasions.variable.name
        return cls(
            name="outliers",
            statistic=float(observed.max()),
            df=None,
            pvalue=float(adjusted.min()),
            method="simulation",
            notes=notes,
            null="No cluster is further out than the furthest of so many should be.",
            question="an outlying cluster",
            distribution=f"the largest distance in each of {counted(count, 'simulated refit')}",
            n_resamples=count,
            in_overall=False,
            table=table,
            flagged=list(table.index[flagged]),
            _profiles=_profiles(fit, marked),
            _axes=(over, fit.response_name),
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


def _simulated_pvalues(observed: Array, simulated: Iterable[Array]) -> tuple[Array, Array, int]:
    """Each cluster's own p-value and its adjusted one, and the number of simulated data sets."""
    threshold = observed - _TIE
    # Counts are kept as the data sets come, since all their distances could be too many to hold.
    n_reaching = np.zeros(len(observed))
    maxima = []
    for distances in simulated:
        n_reaching[distances >= threshold] += 1
        maxima.append(distances.max())
    count = len(maxima)
    n_maxima_reaching = count - np.searchsorted(np.sort(maxima), threshold)
    # The observed data count as one more data set, so no p-value is 0.
    pvalues = (1 + n_reaching) / (count + 1)
    adjusted = (1 + n_maxima_reaching) / (count + 1)
    return pvalues, adjusted, count


def _profiles(fit: Fit, marked: Array) -> pd.DataFrame:
    """The rows of the marked clusters, and of an even spread of the others."""
    clusters = fit.in_time_order
    others = np.linspace(0, fit.n_clusters - 1, min(_BACKGROUND, fit.n_clusters)).astype(int)
    is_drawn = np.isin(clusters.codes[clusters.order], [*marked, *others])
    rows = clusters.order[is_drawn]
    if fit.occasions is None:
        x = pd.Series(clusters.position[rows] + 1)
    else:
        x = _times_of(fit.occasions.variable, rows)

    codes = clusters.codes[rows]
    rank_of_marked = pd.Series(np.arange(len(marked)), index=marked)
    return pd.DataFrame(
        {
            "cluster": fit.cluster_labels[codes],
            "x": x.array,
            "y": fit.level[rows],
            "rank": rank_of_marked.reindex(codes).to_numpy(),  # NaN for the others
        }
    )


def _times_of(time: Variable, rows: Array) -> pd.Series:
    """The rows' times, in the user's own type."""
    distinct = pd.Series([time.value(each) for each in time.distinct])
    times = distinct.take(time.codes[rows])
    if time.kind != "label":
        return times
    # As categories, the labels keep their order on the axis.
    labels = [time.describe(each) for each in time.distinct]
    return pd.Series(pd.Categorical(times.astype(str), labels))
