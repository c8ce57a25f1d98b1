"""Does a covariate have one effect within clusters and another between them? (Mundlak 1978;
Neuhaus and Kalbfleisch 1998.)"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import has_fixed_totals
from gof_gee.gee.time_varying import varying_covariates
from gof_gee.inference.directions import Directions
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.models.cluster_mean import cluster_mean
from gof_gee.models.refit import Refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WithinBetweenResult(CheckResult):
    """`table` has each covariate's effect `within` and `between` clusters, with standard errors."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw both effects of each covariate, with 95% intervals."""
        from gof_gee.display.checks import plot_pairs

        return plot_pairs(self.table, ("within", "between"), self._titled("Within and between"), ax)


class WithinBetween(Assumption):
    """Check that each time-varying covariate has the same effect within and between clusters.

    It is the score test for the covariates' cluster means. Time and lagged responses are left out.

    Returns
    -------
    GofResult
        With `table` (both effects of each covariate), `advice` and `plot()`.

    Examples
    --------
    >>> varying = seizures.assign(x=np.sin(seizures.index))
    >>> smf.gee("seizures ~ base + x", "id", varying).fit().gof.within_between().df
    1
    """

    name = "within_between"
    null = "Each covariate has the same effect within clusters as between them."
    question = "unequal within and between effects"
    adds_nothing = "The model already holds the clusters' means of its time-varying covariates."
    too_many_df = "Use a model with fewer time-varying covariates."

    def is_relevant(self, fit: Fit) -> bool:
        return bool(_columns(fit)) and super().is_relevant(fit)

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if has_fixed_totals(fit):
            raise NotApplicableError(
                "Each cluster's total is fixed, so no effect lies between them."
            )

    def directions(self, fit: Fit) -> Directions:
        if not (columns := _columns(fit)):
            raise NotApplicableError(
                "No covariate other than time changes within clusters and differs between them."
            )
        values, occasions = fit.variables.design[:, columns], fit.occasions
        if occasions is not None and occasions.line_up and np.ptp(fit.observations.sizes):
            # A covariate's trend would turn its mean into a measure of dropout.
            time = occasions.variable.values - occasions.variable.values.mean()
            centred = time - fit.observations.mean(time)
            values = values - np.outer(time, centred @ values / max(centred @ centred, 1e-300))
        means = fit.observations.mean(values)
        return self.added_columns(means, about=(columns, means))

    def conclude(self, finding: Finding) -> WithinBetweenResult:
        fit, pvalue = finding.fit, finding.score.pvalue
        effects = cache(
            partial(_both_effects, fit, *finding.about, in_full=pvalue <= finding.alpha)
        )
        found, remedy, code = "", "", ""
        if pvalue <= finding.alpha and len(effects()[0]):
            table, gaps = effects()
            worst = table.iloc[int(gaps.argmax())]
            found = (
                f"The effect of {worst['term']} is {worst['within']:.3g} within clusters and "
                f"{worst['between']:.3g} between them"
            )
            remedy, code = _remedy(fit.stands_for or fit, worst["term"])
        stake = "At stake is the meaning of its coefficient, which mixes the two."
        if not (fit.stands_for or fit).assumes_independence:
            stake += " With a working correlation it is also biased for the marginal effect."
        words = worded(finding, pvalue, found, remedy, stake, code=code)
        return finding.result(WithinBetweenResult, table=lambda: effects()[0], **words)


def _remedy(fit: Fit, column: str) -> tuple[str, str]:
    """In words and as code: the cluster's mean of a design column, if that model can be fitted."""
    at = list(fit.variables.names).index(column)
    term: tuple[str | None, Array] = None, fit.observations.mean(fit.variables.design[:, at])
    for each in varying_covariates(fit):
        if each.form.kind == "number" and fit.variables.terms.by_name.get(each.code) == [at]:
            term = cluster_mean(fit, each)
    if (refit := Refit(term=term)).carried_out(fit) is None:
        return "", ""
    return "Add its cluster mean to tell them apart.", refit.code(fit)


def _columns(fit: Fit) -> list[int]:
    """The design columns of the time-varying covariates' main effects."""
    names = {each.variable.name for each in varying_covariates(fit)}
    return [
        at
        for term, columns in fit.variables.terms.columns.items()
        if len(term) == 1 and not term[0].grouping and names & {*term[0].names, term[0].code}
        for at in columns
    ]


def _both_effects(
    fit: Fit, columns: list[int], means: Array, *, in_full: bool
) -> tuple[pd.DataFrame, Array]:
    """From the model with the means added, and the size of each gap in standard errors.

    One scoring step is as good as a refit where the step is small.
    """
    own = fit.stacked_design
    # A mean that the model already has would share its coefficient with its copy.
    stacked = fit.stack(means)
    new = np.abs(stacked - fit.basis @ (fit.basis.T @ stacked) / len(own)).max(
        axis=0
    ) > 1e-8 * np.abs(means).max(axis=0)
    columns, means = list(compress(columns, new)), means[:, new]
    larger = solver.with_design(fit, np.hstack([own, fit.stack(means)]), fit.linear_predictor)
    solved = solver.solved(larger, warm=True) if in_full else None
    larger = solved or larger.one_step_under(fit.working)
    params, covariance = solver.parameters(larger), coefficient_covariance(larger)
    sources = list(fit.outcome.sources(fit.variables.design.shape[1]))
    first = np.array([sources.index(at) for at in columns], dtype=np.intp)
    second = own.shape[1] + np.arange(len(columns))
    variance = np.diag(covariance)
    table = {
        "term": [fit.variables.names[at] for at in columns],
        "within": params[first],
        "within_se": np.sqrt(variance[first]),
        "between": params[first] + params[second],
        "between_se": np.sqrt(variance[first] + variance[second] + 2 * covariance[first, second]),
    }
    return pd.DataFrame(table), np.abs(params[second]) / np.sqrt(variance[second] + 1e-300)
