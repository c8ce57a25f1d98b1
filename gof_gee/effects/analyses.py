"""One contrast under the user's model, and under others that would differ if it were wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import AnalysisKind
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.followers import ask_if_in_doubt, notes_on_followers
from gof_gee.effects.leavers import weighted_for_dropout
from gof_gee.effects.population import OutOfRangeError, Population
from gof_gee.effects.standardize import (
    Columns,
    Standardized,
    own_columns,
    require_determined,
)
from gof_gee.gee import solver
from gof_gee.gee.build import solution_among, usable_solution
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import Uncertainty, uncertainty
from gof_gee.inference.support import Support, support


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every contrast or mean under one model. Ratios are logarithms here.

    One that the model cannot determine is NaN. So is the error of one that rests on one cluster.
    """

    kind: AnalysisKind
    estimate: Array
    gradient: Array
    direction: Array  # see `Standardized`
    spread: Uncertainty
    support: Support
    left_out: str | None = None  # the label of the cluster that it is without

    @classmethod
    def of(
        cls,
        kind: AnalysisKind,
        model: Fit,
        found: Standardized,
        errors: str,
        rests_on: Support | None = None,
    ) -> Estimates:
        """`rests_on` is that of another analysis with the same design, if there is one."""
        rests_on = (rests_on or support(model, found.direction)).among(~found.undetermined)
        spread = uncertainty(model, found.gradient, errors, deletions=kind == "as fitted")
        spread = spread.withheld(rests_on.alone | found.undetermined)
        estimate = np.where(found.undetermined, np.nan, found.estimate)
        return cls(kind, estimate, found.gradient, found.direction, spread, rests_on)

    @property
    def name(self) -> str:
        return self.kind if self.left_out is None else f"without {self.left_out}"

    @property
    def shown_name(self) -> str:
        return self.kind if self.left_out is None else f"without cluster {self.left_out}"

    @property
    def pvalue(self) -> Array:
        """For no effect. A contrast that the model fixes at 0 has no error either."""
        return np.where(self.spread.se == 0, 1.0, self.spread.pvalue(self.estimate))

    def shift_pvalue(self, fitted: Estimates) -> Array:
        """The test that this analysis and the `fitted` one estimate the same.

        Each estimate's error is a sum of the clusters' contributions, u_i here and v_i there. So::

            t = (estimate - fitted estimate) / sqrt(sum_i (u_i - v_i)^2)

        It is referred to a t distribution on the smaller of the two df. This is Hausman's test
        with a cluster-robust variance, which needs neither estimate to be efficient. The
        contributions are those of `standardize.py`. Under model-based errors they are the plain
        sandwich's. The result is NaN for an analysis that has no such test.

        References
        ----------
        Hausman (1978). *Econometrica* 46, 1251-1271.
        """
        if not self.has_shift_test:
            return np.full(len(self.estimate), np.nan)
        shift = self.estimate - fitted.estimate
        spread = self.shift_spread(fitted)
        # Where the two are one estimator, t would be a ratio of rounding errors.
        same = np.abs(shift) <= 1e-6 * np.maximum(self.spread.se, spread.se)
        return np.where(same, 1.0, spread.pvalue(shift))

    def shift_spread(self, fitted: Estimates) -> Uncertainty:
        # Clusters by contrasts. Both estimates come from the same clusters, so they covary.
        contributions = self.spread.contributions - fitted.spread.contributions
        se = np.sqrt((contributions**2).sum(axis=0))
        df = np.minimum(self.spread.df, fitted.spread.df)
        df = np.where(fitted.spread.se == 0, self.spread.df, df)  # the user's model fixes it
        return Uncertainty(se, df, contributions)

    def further_columns(self) -> dict[str, Array]:
        """For a table, besides the estimate and its uncertainty."""
        return {}

    @property
    def has_shift_test(self) -> bool:
        """The cluster left out was chosen for its shift, so a test of that would mean nothing."""
        return self.kind not in ("as fitted", "without")


Found = dict[AnalysisKind, Estimates]
Standardize = Callable[[Fit, Comparison, Fit, Columns, Population], Standardized]


@dataclass(frozen=True, eq=False)
class Analyses:
    """Of one fit. `standardize` gives its contrasts or its means, which errors call `what`."""

    fit: Fit
    comparison: Comparison
    errors: str
    standardize: Standardize
    what: str

    def _as_fitted(self, fit: Fit) -> Standardized:
        comparison = self.comparison
        return self.standardize(fit, comparison, fit, own_columns(fit), comparison.population)

    def _estimator(self, fit: Fit) -> Array:
        """`fit` is this one, but for which columns follow the exposure."""
        return self._as_fitted(fit).estimate

    def fitted(self) -> Estimates:
        ask_if_in_doubt(self.fit, self.comparison.variable.name, self._estimator)
        own = self._as_fitted(self.fit)
        require_determined(own, self.what)
        return Estimates.of("as fitted", self.fit, own, self.errors)

    def notes(self) -> Iterator[str]:
        yield from notes_on_followers(self.fit, self.comparison.variable.name, self._estimator)
        if self.needs_sandwich:
            yield "The analyses under independence have sandwich errors, as rows are correlated."

    @cached_property
    def _independent(self) -> Fit | None:
        return usable_solution(solver.under_independence(self.fit))

    @cached_property
    def balanced(self) -> Fit:
        """Where the flexible mean starts."""
        independent = self._independent or solver.under_independence(self.fit)
        return _with_balance(independent, self.comparison.population)

    def under_flexible(self, flexible: Flexible) -> Found:
        """Empty if it has no estimates."""
        if flexible.fit is None:
            return {}
        return self._under("flexible mean", flexible.fit, flexible.columns(self.fit))

    def others(self, fitted: Estimates, cluster: int | None) -> Found:
        """Those that keep the user's mean, apply and can be fitted. One is without `cluster`."""
        fit = self.fit
        everyone = self.comparison.population
        under = partial(self._under, columns=own_columns(fit))
        found: Found = {}
        if self._independent is not None and not fit.assumes_independence:
            found |= under("independence", self._independent, rests_on=fitted.support)
        if everyone.balance is not None and (equally := usable_solution(self.balanced)) is not None:
            found |= under("clusters weighted equally", equally, rests_on=fitted.support)

        if cluster is not None:
            kept = fit.observations.codes != cluster
            rest = solution_among(fit, kept)
            if rest is not None:
                found |= under("without", rest, population=everyone.only(kept))
        if "without" in found:
            found["without"] = replace(found["without"], left_out=f"{fit.cluster_labels[cluster]}")

        weighted = weighted_for_dropout(solver.under_independence(fit), self.comparison.variable)
        if weighted is not None:
            model, weights = weighted
            stayers = everyone.with_dropout(weights)
            found |= under(
                "weighted for dropout", model, population=stayers, rests_on=fitted.support
            )
        return found

    def _under(
        self,
        kind: AnalysisKind,
        model: Fit,
        columns: Columns,
        population: Population | None = None,
        rests_on: Support | None = None,
    ) -> Found:
        population = population or self.comparison.population
        try:
            found = self.standardize(self.fit, self.comparison, model, columns, population)
        except OutOfRangeError:  # another model may have no ratio at these values
            return {}
        errors = "kc" if self.needs_sandwich and kind != "without" else self.errors
        return {kind: Estimates.of(kind, model, found, errors, rests_on)}

    @property
    def needs_sandwich(self) -> bool:
        """Model-based errors trust the user's working correlation, which a refit gives up."""
        return self.errors == "model" and not self.fit.assumes_independence


def _with_balance(fit: Fit, population: Population) -> Fit:
    """With weights under which each cluster counts once, if the population counts them so.

    Otherwise an effect that differs by the cluster's size would still be that of the typical row.

    References
    ----------
    Williamson, Datta and Satten (2003). *Biometrics* 59, 36-42.
    """
    if population.balance is None:
        return fit
    return replace(fit, kind=fit.kind.with_dropout(fit.stack(population.balance)))


def most_influential(fit: Fit, fitted: Estimates) -> int | None:
    """The cluster whose deletion would move some contrast by the most standard errors.

    Never one on which a contrast rests: without it there would be no estimate.
    """
    spread = fitted.spread
    assert spread.deletions is not None
    se = np.linalg.norm(spread.contributions, axis=0)
    se = np.where(np.isnan(spread.se), se, spread.se)  # one that is withheld still gives a unit
    se = np.where(se > 0, se, np.inf)  # a contrast with no error counts for nothing
    moves = (np.abs(spread.deletions) / se).max(axis=1)
    needed = set().union(*compress(fitted.support.clusters, fitted.support.alone))
    if needed:
        moves[fit.cluster_labels.map(format).isin(needed)] = -1
    return int(moves.argmax()) if fit.n_clusters > 2 and moves.max() >= 0 else None
