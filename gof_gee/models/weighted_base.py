"""What the weighted models, and their results, share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit

from gof_gee._arrays import Array
from gof_gee._errors import GofError, check_between, counted, warn
from gof_gee.gee.read import read_fit
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.models.dropout_weights import EXTREME_WEIGHT, DropoutWeights
from gof_gee.models.inherited import GeeModel, GeeResults, Refused
from gof_gee.models.panel import Panel, observed_panel, panel_weights
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.frames import per_row
from gof_gee.variables.levels import Variable


def default_dropout(formula: str) -> str:
    """The previous response."""
    left, _ = parse_argument(formula, "formula")
    return " + ".join(formulas.term_name(term) for term in left)


def weighted_panel(
    formula: str,
    frame: pd.DataFrame,
    groups: Any,
    names: Mapping[str, Any],
    *,
    time: Any,
    dropout: str | None,
    pooled: bool,
    max_weight: float | None,
    gaps: str,
    visits: Any,
    history: int | str,
) -> tuple[Panel, DropoutWeights]:
    """The observed rows and their weights, from the arguments of `from_formula`."""
    if time is None:
        raise GofError(
            "Weighting for dropout needs the visit of each row. Pass its column as time=."
        )
    cap = None if max_weight is None else check_between("max_weight", max_weight, 1)
    panel = observed_panel(formula, frame, groups, time, gaps, names, visits)
    dropout = default_dropout(formula) if dropout is None else dropout
    weights = panel_weights(panel, dropout, names, pooled=pooled, cap=cap, history=history)
    # These let advice write the call again, with its arguments in this order.
    settings = {
        "dropout": dropout,
        "pooled": pooled,
        "max_weight": max_weight,
        "gaps": gaps,
        "visits": None if visits is None else list(visits),
        "history": history,
    }
    weights = replace(weights, settings=settings)
    extreme = weights.weights > EXTREME_WEIGHT
    if extreme.any():
        warn(
            f"Extreme weights: {counted(extreme.sum(), 'row')} above {EXTREME_WEIGHT}, up to "
            f"{weights.weights.max():.3g}. A few subjects then drive the estimates. Cap them "
            "with max_weight=, or use a simpler dropout= formula."
        )
    return panel, weights


def numbers_by_row(frame: pd.DataFrame, panel: Panel, **given: Any) -> dict[str, Array]:
    """Those of the arguments that were given, at the observed visits."""
    found = {
        name: per_row(frame, values, name).to_numpy(float, na_value=np.nan)[panel.rows]
        for name, values in given.items()
        if values is not None
    }
    for name, values in found.items():
        if not np.isfinite(values).all():
            raise GofError(f"{name} is missing at an observed visit. Fill it in.")
    return found


class WeightedModel(GeeModel):
    """A mixin for a statsmodels GEE. `read_model` finds the weights in these attributes."""

    _dropout: DropoutWeights
    _visits: Variable
    # A model that release 0.1.0 pickled has none of these.
    _times: Variable | None = None
    _own_weights: Array | None = None  # the user's, which multiply those for dropout
    _planned: Any = None  # a `Planned`, if the working correlation needs one

    compare_score_test = Refused(
        "it takes the weights as known. Fit the larger model, and use its wald_test."
    )

    def _adopt(
        self, weights: DropoutWeights, visits: Variable, times: Variable | None, groups: Any
    ) -> None:
        self._dropout = weights
        self._visits = visits
        self._times = times
        if isinstance(groups, str):
            self._groups_name = groups

    def _require_weights(self, options: Mapping[str, Any]) -> None:
        if not hasattr(self, "_dropout"):
            raise GofError(
                f"Build the model with {type(self).__name__}.from_formula, which finds the weights."
            )
        require_robust(options.get("cov_type", "robust"))

    def _results(self, kind: type, plain: Any, params: Array, scale: float, **changes: Any) -> Any:
        """Results of `kind` like statsmodels' `plain` ones, with the covariance corrected.

        `changes` replace attributes of `plain`, whose covariance is then not relied on either.
        """
        require_robust(plain.cov_type)  # it may have been given by position
        attributes = {name: getattr(plain, name) for name in plain._props} | changes

        def build() -> Any:
            unscaled = attributes["cov_robust"] / scale  # the class multiplies it by the scale
            results = kind(self, params, unscaled, scale, attr_kwds=attributes)
            results._props = plain._props
            return results

        if self._dropout.estimated is not None or changes:
            # A snapshot is read from results, so they are built twice.
            snapshot = read_fit(build())
            corrected = coefficient_covariance(snapshot) * getattr(self, "scaling_factor", 1)
            attributes.update(cov_robust=corrected, cov_params_default=corrected)
        return build()


def require_robust(cov_type: str) -> None:
    if cov_type != "robust":
        raise GofError(
            f"cov_type={cov_type!r} is not valid under weighting: it ignores that the weights are "
            'random and were estimated. Use "robust".'
        )


class WeightedResults(GeeResults):
    """A mixin for statsmodels' results of a `WeightedModel`."""

    def _why_only_robust(self) -> str | None:
        if self.model._dropout.estimated is not None:
            return "under weighting: it ignores that the weights are random and were estimated"
        if self.model._planned is not None:
            return "for a working correlation over the planned visits"
        return None

    @property
    def weights(self) -> pd.Series:
        """The weight for dropout of each fitted row."""
        index = self.model.data.frame.index
        return pd.Series(self.model._dropout.weights, index=index, name="weight", copy=True)

    @cached_property
    def dropout_models(self) -> dict[Any, Any]:
        """statsmodels' Logit results for being seen at each visit (or under "pooled")."""
        models = {}
        for model in self.model._dropout.models:
            stays = pd.Series(model.stays.astype(float), model.design.index, name="stays")
            models[model.label] = Logit(stays, _independent_columns(model.design)).fit(disp=False)
        return models

    @property
    def retention(self) -> pd.DataFrame:
        """By visit: how many were seen, how many had just left, and the range of the weights."""
        visits = self.model._visits
        dropout = self.model._dropout
        by_visit = pd.Series(dropout.weights).groupby(visits.codes)
        dropped = np.zeros(len(visits.distinct), dtype=np.intp)
        for model in dropout.models:
            last_visit = visits.codes[model.rows[~model.stays]]
            # A leaver counts at the first visit missed.
            dropped += np.bincount(last_visit + 1, minlength=len(dropped))
        is_capped = dropout.weights < dropout.uncapped
        table = {
            "observed": by_visit.size().to_numpy(),
            "dropped": dropped,
            "retained": 1 - np.cumsum(dropped) / self.model.num_group,
            "min_weight": by_visit.min().to_numpy(),
            "mean_weight": by_visit.mean().to_numpy(),
            "max_weight": by_visit.max().to_numpy(),
            "capped": np.bincount(visits.codes, is_capped).astype(int),
        }
        index = pd.Index([visits.value(each) for each in visits.distinct], name=visits.name)
        return pd.DataFrame(table, index=index)


def _independent_columns(design: pd.DataFrame) -> pd.DataFrame:
    """Drop columns that repeat earlier ones, as the time does within one visit."""
    values = design.to_numpy()
    # With columns of length 1, the rank does not depend on their units.
    values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    kept: list[int] = []
    for at in range(values.shape[1]):
        if np.linalg.matrix_rank(values[:, [*kept, at]], 1e-10) > len(kept):
            kept.append(at)
    return design.iloc[:, kept]
