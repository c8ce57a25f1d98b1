"""Does the response depend on the size of its cluster? (Williamson, Datta and Satten 2003.)"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.diagnostics.means import group_means, response_range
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
        clusters, weights = fit.observations, fit.kind.sampling
        if not np.ptp(clusters.sizes):
            raise NotApplicableError("All clusters have the same size.")
        fit.outcome.require_order()
        if ends_at_event(fit) or has_fixed_totals(fit):
            raise NotApplicableError("The design ties each cluster's size to its responses.")
        if fit.dropout is not None or follow_up(fit) is not None:
            raise NotApplicableError(
                "The sizes differ because some subjects were followed for longer than others, "
                "which is a question of dropout."
            )
        if weights is not None and np.allclose(totals := fit.clusters.sum(weights), totals[0]):
            raise NotApplicableError("The weights already make each cluster count the same.")

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(fit.observations.spread(np.log(fit.observations.sizes)))

    def conclude(self, finding: Finding) -> ClusterSizeResult:
        fit, clusters, pvalue = finding.fit, finding.fit.observations, finding.score.pvalue
        sizes = Variable("size", clusters.sizes.astype(float))
        groups = sizes.cut(sizes.finest_cuts(int(np.clip(clusters.count // 10, 2, 6))))
        sd, fitted = fit.by_observation(fit.response_sd).sum(axis=1), fit.fitted_level.values
        bounds = fit.outcome.level_range(response_range(fit))
        means = group_means(
            fit, clusters.spread(groups), groups.max() + 1, fit.level, fitted, sd, bounds
        )
        table = pd.DataFrame(
            {"size": np.bincount(groups, clusters.sizes) / np.bincount(groups)} | means
        )
        gap = table["observed"] - table["fitted"]
        refit, remedy, code = Refit("Independence", clusters_count_equally=True), "", ""
        if pvalue <= finding.alpha and (tried := refit.carried_out(fit)) is not None:
            remedy, code = "For the typical cluster, weight each row by 1 / size: ", refit.code(fit)
            remedy += f"{Consequences.of(fit, tried).movement}."
        words = worded(
            finding,
            pvalue,
            f"Larger clusters have {'higher' if gap.iloc[-1] > gap.iloc[0] else 'lower'} responses",
            remedy,
            "At stake is the meaning of the coefficients: unweighted independence describes the "
            "typical row, and a working correlation neither.",
            code=code,
        )
        columns = ["size", "observed", "fitted", "lower", "upper"]
        return finding.result(ClusterSizeResult, table=table[columns], **words)
