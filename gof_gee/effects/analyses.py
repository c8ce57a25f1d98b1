"""One contrast under the user's model, and under others that would differ if it were wrong."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import AnalysisKind
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible, flexible_mean
from gof_gee.effects.standardize import (
    Columns,
    OutOfRangeError,
    contrasts,
    own_columns,
    population,
    require_estimable,
)
from gof_gee.gee import solver
from gof_gee.gee.build import usable_solution
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event
from gof_gee.inference.sandwich import Uncertainty, uncertainty
from gof_gee.models.dropout_weights import (
    EXTREME_WEIGHT,
    LEAVERS_PER_SLOPE,
    at_risk,
    estimate_weights,
    leaves_after,
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every contrast under one model. Ratios are logarithms here."""

    kind: AnalysisKind
    estimate: Array
    gradient: Array
    spread: Uncertainty
    left_out: str | None = None  # the label of the cluster that it is without

    @property
    def name(self) -> str:
        return self.kind if self.left_out is None else f"without {self.left_out}"

    def shift_pvalue(self, fitted: Estimates) -> Array:
        """The test that this analysis and the `fitted` one estimate the same.

        Each estimate's error is a sum of the clusters' contributions, u_i here and v_i there. So::

            t = (estimate - fitted estimate) / sqrt(sum_i (u_i - v_i)^2)

        It is referred to a t distribution on the smaller of the two df. This is Hausman's test
        with a cluster-robust variance, which needs neither estimate to be efficient.

        References
        ----------
        Hausman (1978), Econometrica 46, 1251-1271.
        """
        if not self.has_shift_test:
            return np.full(len(self.estimate), np.nan)
        shift = self.estimate - fitted.estimate
        contributions = self.spread.contributions - fitted.spread.contributions
        se = np.sqrt((contributions**2).sum(axis=0))
        df = np.minimum(self.spread.df, fitted.spread.df)
        pvalue = Uncertainty(se, df, contributions).pvalue(shift)
        # Where the two are one estimator, t would be a ratio of rounding errors.
        same = np.abs(shift) <= 1e-6 * np.maximum(self.spread.se, se)
        return np.where(same, 1.0, pvalue)

    @property
    def has_shift_test(self) -> bool:
        """The cluster left out was chosen for its shift, so a test of that would mean nothing."""
        return self.kind not in ("as fitted", "without")


def analyses(
    fit: Fit, comparison: Comparison, errors: str
) -> tuple[dict[AnalysisKind, Estimates], Flexible]:
    """Those that apply and can be fitted, the user's own first."""
    require_estimable(fit, comparison)
    own = own_columns(fit)
    everyone = population(fit)
    found: dict[AnalysisKind, Estimates] = {}

    def add(
        kind: AnalysisKind,
        model: Fit,
        columns: Columns = own,
        weight: Array = everyone,
        left_out: str | None = None,
    ) -> None:
        try:
            each = contrasts(fit, comparison, model, columns, weight)
        except OutOfRangeError:
            if kind == "as fitted":
                raise
            return  # another model has no ratio at these values, and is left out
        spread = uncertainty(model, each.gradient, errors, deletions=kind == "as fitted")
        found[kind] = Estimates(kind, each.estimate, each.gradient, spread, left_out)

    add("as fitted", fit)

    start = solver.under_independence(fit)
    independent = usable_solution(start)
    flexible = flexible_mean(fit, independent or start, comparison)
    if flexible.fit is not None:
        add("flexible mean", flexible.fit, flexible.columns(fit))
    if independent is not None and not fit.assumes_independence:
        add("independence", independent)

    if fit.n_clusters > 2:
        cluster = _most_influential(found["as fitted"].spread)
        kept = fit.observations.codes != cluster
        if (rest := _without(fit, kept)) is not None:
            add("without", rest, weight=everyone * kept, left_out=f"{fit.cluster_labels[cluster]}")

    if (weighted := _weighted_for_dropout(start)) is not None:
        add("weighted for dropout", weighted)
    return found, flexible


def _most_influential(spread: Uncertainty) -> int:
    assert spread.deletions is not None
    moves = np.abs(spread.deletions) / np.where(spread.se > 0, spread.se, np.inf)
    return int(moves.max(axis=1).argmax())


def _without(fit: Fit, kept: Array) -> Fit | None:
    """Refitted with a weight of 0 for the other rows. The working correlation is held."""
    weights = fit.weigh(fit.stack(kept).astype(float))
    rest = replace(fit, kind=replace(fit.kind, weights=weights), update_dependence=False)
    solved = usable_solution(rest)
    if solved is None:
        return None
    # A coefficient may have rested on that cluster alone, which leaves the information singular.
    return solved.relabelled(inverse_information=np.linalg.pinv(solved.information, 1e-11))


def _weighted_for_dropout(fit: Fit) -> Fit | None:
    """With one logistic model for staying: each visit's intercept, the last response and, if
    enough subjects left, the model's covariates."""
    occasions = fit.occasions
    if fit.dropout is not None or occasions is None or not fit.outcome.ordered:
        return None
    if not (occasions.line_up and occasions.variable.ordered) or ends_at_event(fit):
        return None
    clusters, visits = occasions.in_order, occasions.variable
    leavers = int(leaves_after(clusters, visits.codes).sum())
    if leavers < LEAVERS_PER_SLOPE:
        return None
    risk, choices = at_risk(clusters, visits.codes), [fit.level[:, None]]
    if leavers >= LEAVERS_PER_SLOPE * fit.variables.design.shape[1]:
        choices.insert(0, np.column_stack([fit.level, fit.variables.design]))
    for columns in choices:
        with suppress(GofError):  # separation
            design = pd.DataFrame(columns[risk]).rename(columns=str)
            found = estimate_weights(clusters, visits, design, pooled=True, cap=EXTREME_WEIGHT)
            assert found.estimated is not None
            estimated = replace(found.estimated, gradient=fit.stack(found.estimated.gradient))
            kind = fit.kind.with_dropout(fit.stack(found.weights))
            return usable_solution(replace(fit, kind=kind, estimated_weights=estimated))
    return None
