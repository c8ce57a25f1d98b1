"""Does leaving the study depend on the last response?

Among subjects seen at a visit, leavers and stayers have the same mean residual unless it does.
The direction is the indicator of leaving, less what the visit and the covariates explain of it, so
dropout that depends on covariates alone (which does no harm) is not flagged.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, counted
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import Directions
from gof_gee.engine.finding import Finding
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.report.results import DropoutResult
from gof_gee.variables.formula import quote
from gof_gee.variables.occasions import Occasions, describe_occasions

_FEW_LEAVERS = 10


class Dropout(GofTest):
    """Test whether leaving the study depends on the previous response.

    If it does, a plain GEE and its fit tests may mislead: use `gof_gee.WeightedGEE`.
    """

    name = "dropout"
    null = "Given the covariates, dropout does not depend on the previous response."
    question = "dropout tied to the response"
    in_default_report = True
    in_overall = False
    adds_nothing = "The model's covariates fix exactly who drops out, so nothing is left to test."

    def is_relevant(self, fit: Fit) -> bool:
        try:
            self.check(fit)
            _leaving(fit)
        except GofError:
            return False
        return True

    def check(self, fit: Fit) -> None:
        if fit.estimated_weights is not None:
            raise NotApplicableError(
                "This fit is already weighted for dropout. Its dropout_models show what dropout "
                "depends on."
            )

    def directions(self, fit: Fit) -> Directions:
        occasions, visit, leaves = _leaving(fit)
        return self.linear_forms(_contrast(fit, visit, leaves), about=(occasions, visit, leaves))

    def conclude(self, finding: Finding) -> DropoutResult:
        fit, score, (occasions, visit, leaves) = finding.fit, finding.score, finding.about
        level = fit.response
        if fit.categories is not None:
            level = fit.by_category(fit.response) @ fit.categories
        seen, left = np.bincount(visit)[:-1], np.bincount(visit, leaves)[:-1]
        of_leavers, of_all = np.bincount(visit, level * leaves)[:-1], np.bincount(visit, level)[:-1]
        shown = np.flatnonzero((left > 0) & (left < seen))
        time = occasions.variable
        table = pd.DataFrame(
            {
                "last_visit": [time.value(each) for each in time.distinct[shown]],
                "seen": seen[shown],
                "left": left[shown].astype(int),
                "mean_of_leavers": of_leavers[shown] / left[shown],
                "mean_of_stayers": (of_all - of_leavers)[shown] / (seen - left)[shown],
            }
        )
        notes = [describe_occasions(occasions)]
        if leaves.sum() < _FEW_LEAVERS:
            notes.append(f"Only {counted(leaves.sum(), 'subject')} left, so the test says little.")
        advice = _advice(fit, occasions)
        return finding.result(DropoutResult, score=score, notes=notes, table=table, advice=advice)


def _leaving(fit: Fit) -> tuple[Occasions, Array, Array]:
    """The occasions, each observation's visit, and whether it is an early last one."""
    occasions = fit.occasions
    if occasions is None or not occasions.line_up:
        raise NotApplicableError(
            "The test needs scheduled visits, with one row per subject and visit. Pass the visit "
            "as time=."
        )
    occasions.variable.require_order("The dropout test")
    visit, clusters = occasions.variable.codes, fit.observations
    last = np.maximum.reduceat(visit[clusters.order], clusters.bounds[:-1])
    leaves = (visit == clusters.spread(last)) & (visit < occasions.count - 1)
    if not leaves.any():
        raise NotApplicableError("There is no dropout: every subject is seen at the last visit.")
    return occasions, visit, leaves


def _contrast(fit: Fit, visit: Array, leaves: Array) -> Array:
    at_risk = np.isin(visit, visit[leaves])
    rows = visit[at_risk]
    columns = np.column_stack([leaves[at_risk], fit.variables.design[at_risk]])
    size = np.abs(columns).max(axis=0)
    means = np.column_stack([np.bincount(rows, each) for each in columns.T])
    columns = columns - (means / np.maximum(np.bincount(rows), 1)[:, None])[rows]
    columns[:, np.abs(columns).max(axis=0) <= 1e-10 * size] = 0
    contrast = np.zeros(len(visit))
    contrast[at_risk] = columns[:, 0]
    if columns[:, 1:].any():
        basis = orthogonal_basis(columns[:, 1:])[0]
        contrast[at_risk] -= basis @ (basis.T @ columns[:, 0]) / len(basis)
    return contrast * (np.abs(contrast).max() > 1e-8)


def _advice(fit: Fit, occasions: Occasions) -> str:
    if fit.is_ordinal:
        return "gof_gee.WeightedGEE has no ordinal form: fit it to a split of the response, y > c."
    variables = fit.variables
    offset = ", offset=..." if fit.offset.any() else ""
    formula = variables.formula or f"{quote(fit.response_name)} ~ ..."
    return (
        f"gof_gee.WeightedGEE.from_formula({formula!r}, {fit.cluster_labels.name or 'id'!r}, data, "
        f"time={variables.source_of(occasions.variable).name!r}, "
        f"family={_family_code(fit.family)}{offset}).fit()"
    )


def _family_code(family: Any) -> str:
    """Code that builds `family` again, with its link and parameters."""
    name, link = type(family).__name__, type(family.link).__name__
    stock = type(family) is getattr(families, name, None)
    stock = stock and type(family.link) is getattr(links, link, None) and link != "CDFLink"
    if not (stock and isinstance(family.link, tuple(family.links))):
        return "res.model.family"
    parameter = {"Power": "power", "NegativeBinomial": "alpha"}.get(link)
    value = float(getattr(family.link, parameter)) if parameter else ""
    usual = (name, link) in {("Binomial", "Logit"), ("Poisson", "Log"), ("Gaussian", "Identity")}
    arguments = [] if usual else [f"sm.families.links.{link}({value})"]
    for each in ("alpha", "var_power"):
        if hasattr(family, each):
            arguments.append(f"{each}={float(getattr(family, each))}")
    return f"sm.families.{name}({', '.join(arguments)})"
