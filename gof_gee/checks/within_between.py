"""Does a covariate have one effect within clusters and another between them?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, a_few, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.doubts import about_rows_and_events
from gof_gee.checks.finding import Finding
from gof_gee.gee import solver
from gof_gee.gee.inferred import about_cluster_means, about_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import has_fixed_totals
from gof_gee.gee.time_varying import changing_covariates, varying_covariates
from gof_gee.inference.directions import Directions
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.models.cluster_mean import cluster_mean
from gof_gee.models.refit import Refit
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NO_ORDER = (
    "The rows' order in time is unknown, so a time or a lagged response may have been tested too. "
    "Pass time=, or choose with covariates=."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WithinBetweenResult(CheckResult):
    """`table` has each covariate's effect `within` and `between` clusters, with standard errors."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw both effects of each covariate, with 95% intervals."""
        from gof_gee.display.checks import plot_pairs

        return plot_pairs(self.table, ("within", "between"), self._titled("Within and between"), ax)


@dataclass(frozen=True)
class _Effects:
    table: pd.DataFrame
    gaps: Array  # for each row of the table, how many standard errors lie between the two effects


class WithinBetween(Assumption):
    """Check that each time-varying covariate has the same effect within and between clusters.

    It is the score test for the covariates' cluster means.

    Parameters
    ----------
    covariates : str or list of str, optional
        The variables to test. By default all that change within clusters, but for those that
        keep step with the time or look like a lagged response.

    Returns
    -------
    GofResult
        With `table` (both effects of each covariate), `advice` and `plot()`.

    Notes
    -----
    The larger model adds each such covariate's cluster mean m_i, as ``b x_it + d m_i``. The effect
    is then b within clusters and ``b + d`` between them. The test is of ``d = 0``::

        Z = m_i,    for each column x
        U = D_Z' V^-1 W r
        statistic = U' Var(U)^-1 U

    The df are the rank that Z adds to the design, and the reference is sign flips of the clusters'
    contributions to U. `partition` explains the symbols. If subjects miss scheduled visits, each
    covariate's trend in time is taken out before its mean is.

    References
    ----------
    Mundlak (1978). *Econometrica* 46, 69-85.

    Neuhaus and Kalbfleisch (1998). *Biometrics* 54, 638-645.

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

    def __init__(self, covariates: str | Sequence[str] | None = None) -> None:
        names = [covariates] if isinstance(covariates, str) else covariates
        if names is not None and not (np.ndim(names) == 1 and len(names)):
            raise GofError(f"covariates must name one or more variables, not {covariates!r}.")
        self.covariates = names

    def is_relevant(self, fit: Fit) -> bool:
        return bool(_columns(fit, self._tested(fit))) and super().is_relevant(fit)

    def _tested(self, fit: Fit) -> list[Covariate]:
        if self.covariates is None:
            return varying_covariates(fit)
        possible = {
            each.variable.name: each for each in changing_covariates(fit) if _columns(fit, [each])
        }
        for name in self.covariates:
            if name not in possible:
                raise GofError(
                    f"covariates names {name!r}, which is no main effect that changes within "
                    f"clusters and differs between them. The model has {a_few(possible) or 'none'}."
                )
        return [possible[name] for name in self.covariates]

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if has_fixed_totals(fit):
            raise NotApplicableError(
                "Each cluster's total is fixed, so no effect lies between them."
            )

    def doubt(self, fit: Fit) -> str | None:
        return about_rows_and_events(fit)

    def directions(self, fit: Fit) -> Directions:
        columns = _columns(fit, self._tested(fit))
        if not columns:
            reason = (
                "No covariate other than time changes within clusters and differs between them."
            )
            suspected = about_cluster_means(fit)
            raise NotApplicableError(" ".join([*(suspected or [reason]), *about_occasions(fit)]))
        values = fit.variables.design[:, columns]
        occasions = fit.occasions
        if occasions is not None and occasions.line_up and np.ptp(fit.observations.sizes) > 0:
            # A covariate's trend would turn its mean into a measure of dropout.
            values = _without_trend(fit, values, occasions.variable)
        means = fit.observations.mean(values)
        return self.added_columns(means, about=(columns, means))

    def conclude(self, finding: Finding) -> WithinBetweenResult:
        fit = finding.fit
        users_fit = fit.stands_for or fit
        columns, means = finding.about
        pvalue = finding.score.pvalue
        rejected = pvalue <= finding.alpha
        # The effects need a larger model, so they wait until the advice or the table needs them.
        effects = cache(partial(_both_effects, fit, columns, means, in_full=rejected))

        found = remedy = code = ""
        if rejected and len(effects().table):
            worst = effects().table.iloc[int(effects().gaps.argmax())]
            found = (
                f"The effect of {worst['term']} is {worst['within']:.3g} within clusters and "
                f"{worst['between']:.3g} between them"
            )
            remedy, code = _remedy(users_fit, worst["term"])
        stake = "At stake is the meaning of its coefficient, which mixes the two."
        if not users_fit.assumes_independence:
            stake += " With a working correlation it is also biased for the marginal effect."
        words = worded(finding, pvalue, found, remedy, stake, code=code)
        notes = about_occasions(fit)
        if self.covariates is None:
            finding.inferred += about_cluster_means(fit)
            if fit.occasions is None or not fit.occasions.variable.ordered:
                notes.append(_NO_ORDER)
        return finding.result(
            WithinBetweenResult, notes=notes, table=lambda: effects().table, **words
        )


def _columns(fit: Fit, covariates: list[Covariate]) -> list[int]:
    """The design columns of the covariates' main effects."""
    varying = {each.variable.name for each in covariates}
    found: list[int] = []
    for term, columns in fit.variables.terms.columns.items():
        if len(term) != 1:  # the intercept, or an interaction
            continue
        factor = term[0]
        if not factor.grouping and not varying.isdisjoint([*factor.names, factor.code]):
            found.extend(columns)
    return found


def _without_trend(fit: Fit, values: Array, time: Variable) -> Array:
    """Each column less its linear trend in time or, for times with no order, each one's shift."""
    course = time.values[:, None] if time.ordered else np.eye(len(time.distinct))[time.codes, 1:]
    course = course - course.mean(axis=0)
    # The slopes come from within clusters, so that who stays longer has no part in them.
    within = course - fit.observations.mean(course)
    slopes = np.linalg.pinv(within.T @ within, 1e-10) @ (within.T @ values)
    return values - course @ slopes


def _both_effects(fit: Fit, columns: list[int], means: Array, *, in_full: bool) -> _Effects:
    """From the model with the `means` added: refitted if `in_full`, and else by one scoring step.

    One scoring step is as good as a refit where the step is small.
    """
    # A mean that the model already has would share its coefficient with its copy.
    is_new = _outside_model(fit, means)
    columns = list(compress(columns, is_new))
    design = fit.stacked_design
    larger_design = np.hstack([design, fit.stack(means[:, is_new])])
    start = solver.with_design(fit, larger_design, fit.linear_predictor)
    larger = solver.solved(start, warm=True) if in_full else None
    if larger is None:
        larger = start.one_step_under(fit.working)
    params = solver.parameters(larger)
    covariance = coefficient_covariance(larger)
    variance = np.diag(covariance)

    # The positions of b and of d among the parameters, which may begin with thresholds.
    sources = list(fit.outcome.sources(fit.variables.design.shape[1]))
    of_column = np.array([sources.index(column) for column in columns], dtype=np.intp)
    of_mean = design.shape[1] + np.arange(len(columns))

    between_variance = variance[of_column] + variance[of_mean] + 2 * covariance[of_column, of_mean]
    table = pd.DataFrame(
        {
            "term": [fit.variables.names[column] for column in columns],
            "within": params[of_column],
            "within_se": np.sqrt(variance[of_column]),
            "between": params[of_column] + params[of_mean],
            "between_se": np.sqrt(between_variance),
        }
    )
    gaps = np.abs(params[of_mean]) / np.sqrt(variance[of_mean] + 1e-300)
    return _Effects(table, gaps)


def _outside_model(fit: Fit, columns: Array) -> Array:
    """For each column, whether the model's design leaves more of it than rounding error."""
    stacked = fit.stack(columns)
    # The basis is orthogonal, and its columns have mean square 1.
    unexplained = stacked - fit.basis @ (fit.basis.T @ stacked) / len(stacked)
    return np.abs(unexplained).max(axis=0) > 1e-8 * np.abs(columns).max(axis=0)


def _remedy(fit: Fit, name: str) -> tuple[str, str]:
    """In words and as code: the cluster's mean of a design column, if that model can be fitted."""
    column = list(fit.variables.names).index(name)
    # The mean has values in any case. It has formula text too if the column is a number's own term.
    values = fit.observations.mean(fit.variables.design[:, column])
    term: tuple[str | None, Array] = (None, values)
    for covariate in changing_covariates(fit):
        own_columns = fit.variables.terms.by_name.get(covariate.code)
        if covariate.form.kind == "number" and own_columns == [column]:
            term = cluster_mean(fit, covariate)
    refit = Refit(term=term)
    if refit.carried_out(fit) is None:
        return "", ""
    return "Add its cluster mean to tell them apart.", refit.code(fit)
