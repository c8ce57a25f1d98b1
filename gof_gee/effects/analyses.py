"""One contrast under the user's model, and under others that would differ if it were wrong."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.core.sandwich import Uncertainty, uncertainty
from gof_gee.dropout.weights import EXTREME_WEIGHT, at_risk, estimate_weights, leaves_after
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
from gof_gee.fit import solver
from gof_gee.fit.build import usable_solution
from gof_gee.fit.snapshot import Fit
from gof_gee.fit.studies import ends_at_event

Kind = Literal["as fitted", "flexible mean", "independence", "without", "weighted for dropout"]

_LEAVERS_PER_SLOPE = 10


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every contrast under one model. Ratios are logarithms here."""

    kind: Kind
    name: str
    estimate: Array
    gradient: Array
    spread: Uncertainty

    def shift_pvalue(self, fitted: Estimates) -> Array:
        """The test that both estimate the same, from the difference of each cluster's
        contributions to them, as in Hausman's test."""
        if self.kind in ("as fitted", "without"):
            return np.full(len(self.estimate), np.nan)
        difference = self.spread.contributions - fitted.spread.contributions
        se = np.sqrt((difference**2).sum(axis=0))
        shift = self.estimate - fitted.estimate
        df = np.minimum(self.spread.df, fitted.spread.df)
        pvalue = Uncertainty(se, df, difference).pvalue(shift)
        return np.where(np.abs(shift) <= 1e-6 * np.maximum(self.spread.se, se), 1.0, pvalue)


def analyses(
    fit: Fit, comparison: Comparison, errors: str
) -> tuple[dict[Kind, Estimates], Flexible]:
    """Those that apply and can be fitted, the user's own first."""
    require_estimable(fit, comparison)
    own, weight, found = own_columns(fit), population(fit), dict[Kind, Estimates]()

    def add(kind: Kind, model: Fit, columns: Columns, weight: Array, name: str = "") -> None:
        each = contrasts(fit, comparison, model, columns, weight)
        spread = uncertainty(model, each.gradient, errors, deletions=kind == "as fitted")
        found[kind] = Estimates(kind, name or kind, each.estimate, each.gradient, spread)

    def attempt(
        kind: Kind, model: Fit | None, columns: Columns, weight: Array, name: str = ""
    ) -> None:
        if model is not None:
            with suppress(OutOfRangeError):
                add(kind, model, columns, weight, name)

    add("as fitted", fit, own, weight)
    start = solver.under_independence(fit)
    independent = usable_solution(start)
    flexible = flexible_mean(fit, independent or start, comparison)
    if flexible.fit is not None:
        attempt("flexible mean", flexible.fit, flexible.columns(fit), weight)
    if not fit.assumes_independence:
        attempt("independence", independent, own, weight)
    if fit.n_clusters > 2:
        cluster = _most_influential(found["as fitted"].spread)
        kept = fit.observations.codes != cluster
        name = f"without {fit.cluster_labels[cluster]}"
        attempt("without", _without(fit, kept), own, weight * kept, name)
    attempt("weighted for dropout", _weighted_for_dropout(start), own, weight)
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
    if solved is not None:  # a coefficient may have rested on that cluster alone
        vars(solved)["inverse_information"] = np.linalg.pinv(solved.information, 1e-11)
    return solved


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
    if leavers < _LEAVERS_PER_SLOPE:
        return None
    risk, choices = at_risk(clusters, visits.codes), [fit.level[:, None]]
    if leavers >= _LEAVERS_PER_SLOPE * fit.variables.design.shape[1]:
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
