"""Does the response depend on the size of its cluster? (Williamson, Datta and Satten 2003.)"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.doubts import about_rows_and_events
from gof_gee.checks.finding import Finding
from gof_gee.diagnostics.means import level_means
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event, has_fixed_totals
from gof_gee.gee.time_varying import follow_up
from gof_gee.inference.directions import Directions
from gof_gee.models.refit import Consequences, Refit
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClusterSizeResult(CheckResult):
    """`table` has the observed and the fitted mean response by the size of the cluster."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed and the fitted mean response against the size of the cluster."""
        from gof_gee.display.checks import plot_beside

        return plot_beside(self.table, "fitted", "Mean response", self._titled("Cluster size"), ax)


class ClusterSize(Assumption):
    """Check that large and small clusters have the same mean, given the covariates.

    It is the score test for the logarithm of the size.

    Returns
    -------
    GofResult
        With `table` (observed and fitted means by size), `advice` and `plot()`.

    Notes
    -----
    With n_i the number of observations in cluster i::

        Z = log n_i
        U = D_Z' V^-1 W r
        statistic = U^2 / Var(U)

    It has 1 df, and the reference is sign flips of the clusters' contributions to U. `partition`
    explains the symbols. The remedy, weights of ``1 / n_i`` under independence, is that of
    Williamson, Datta and Satten.

    References
    ----------
    Williamson, Datta and Satten (2003). *Biometrics* 59, 36-42.

    Examples
    --------
    >>> kept = seizures[seizures["visit"] <= 1 + seizures["id"] % 4]
    >>> smf.gee("seizures ~ base", "id", kept).fit().gof.cluster_size().df
    1
    """

    name = "cluster_size"
    null = "Given the covariates, the response does not depend on the size of its cluster."
    question = "informative cluster size"
    adds_nothing = "The model's covariates already fix each cluster's size."

    def check(self, fit: Fit) -> None:
        if np.ptp(fit.observations.sizes) == 0:
            raise NotApplicableError("All clusters have the same size.")
        fit.outcome.require_order()
        if ends_at_event(fit) or has_fixed_totals(fit):
            raise NotApplicableError("The design ties each cluster's size to its responses.")
        if fit.dropout is not None or follow_up(fit) is not None:
            raise NotApplicableError(
                "The sizes differ because some subjects were followed for longer than others, "
                "which is a question of dropout. If the occasions are no times, pass time=False."
            )
        if fit.kind.sampling is not None:
            totals = fit.clusters.sum(fit.kind.sampling)
            if np.allclose(totals, totals[0]):
                raise NotApplicableError("The weights already make each cluster count the same.")

    def doubt(self, fit: Fit) -> str | None:
        return about_rows_and_events(fit)

    def directions(self, fit: Fit) -> Directions:
        clusters = fit.observations
        return self.added_columns(clusters.spread(np.log(clusters.sizes)))

    def conclude(self, finding: Finding) -> ClusterSizeResult:
        fit = finding.fit
        pvalue = finding.score.pvalue
        table = _means_by_size(fit)
        excess = table["observed"] - table["fitted"]
        higher = excess.iloc[-1] > excess.iloc[0]  # the largest clusters against the smallest

        remedy = code = ""
        if pvalue <= finding.alpha:
            remedy, code = _remedy(fit)
        words = worded(
            finding,
            pvalue,
            f"Larger clusters have {'higher' if higher else 'lower'} responses",
            remedy,
            "At stake is the meaning of the coefficients: unweighted independence describes the "
            "typical row, and a working correlation neither.",
            code=code,
        )
        return finding.result(ClusterSizeResult, table=table, **words)


def _means_by_size(fit: Fit) -> pd.DataFrame:
    """The observed and the fitted mean in up to 6 groups of clusters, from small to large."""
    clusters = fit.observations
    sizes = Variable("size", clusters.sizes.astype(float))
    most_groups = int(np.clip(clusters.count // 10, 2, 6))  # 10 clusters for each, if possible
    groups = sizes.cut(sizes.finest_cuts(most_groups))  # one for each cluster
    mean_size = np.bincount(groups, clusters.sizes) / np.bincount(groups)

    table = pd.DataFrame({"size": mean_size} | level_means(fit, clusters.spread(groups)))
    return table[["size", "observed", "fitted", "lower", "upper"]]


def _remedy(fit: Fit) -> tuple[str, str]:
    """In words and as code: weights of 1 / size, if that model can be fitted."""
    # A working correlation would weight the clusters by their size once more.
    refit = Refit("Independence", clusters_count_equally=True)
    refitted = refit.carried_out(fit)
    if refitted is None:
        return "", ""
    code = refit.code(fit)
    movement = Consequences.of(fit, refitted).movement
    return f"For the typical cluster, weight each row by 1 / size: {movement}.", code
