"""GEE weighted by the inverse probability of not having dropped out (Wu, Tu and Kowalski 2014)."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults, GEEResultsWrapper

from gof_gee._errors import GofError, quietly
from gof_gee.gee.read_gee import read_model
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.planned import STRUCTURES, Planned
from gof_gee.models.rebuild import fresh_structure
from gof_gee.models.weighted_base import (
    WeightedModel,
    WeightedResults,
    numbers_by_row,
    weighted_panel,
)
from gof_gee.variables import evaluation
from gof_gee.variables.frames import as_frame, per_row, plain_frame


def is_correlated(cov_struct: Any) -> bool:
    """False for working independence. A structure that cannot be weighted is refused."""
    if cov_struct is None or type(cov_struct) is Independence:
        return False
    if type(cov_struct) not in STRUCTURES:
        raise GofError(
            "WeightedGEE takes Independence, Exchangeable, Autoregressive or Unstructured, not "
            f"{type(cov_struct).__name__}. Leave cov_struct out: the standard errors allow for the "
            "correlation all the same."
        )
    return True


class WeightedGEE(WeightedModel, GEE):
    """GEE that stays unbiased when dropout depends on earlier responses. Use `from_formula`."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        *,
        time: Any = None,
        dropout: str | None = None,
        family: Any = None,
        pooled: bool = False,
        max_weight: float | None = None,
        gaps: str = "raise",
        offset: Any = None,
        exposure: Any = None,
        cov_struct: Any = None,
        visits: Any = None,
        weights: Any = None,
        history: int | str = 1,
    ) -> WeightedGEE:
        """Set up the model, and estimate the weights.

        Parameters
        ----------
        formula, groups, data, family, offset, exposure
            As for ``smf.gee``, on long data. A missed visit is an absent row, or a row whose
            response is missing.
        time : str or array_like
            The scheduled visit of each row. Required.
        dropout : str, optional
            The right side of a logistic model for coming back, evaluated on the previous visit:
            ``"y + arm"`` is the last response and the arm. By default the last response.
        pooled : bool
            Share the slopes between visits, each of which keeps its own intercept. By default
            each visit has its own model. A visit that nobody misses has probability 1.
        max_weight : float, optional
            Cap the weights, which trades some bias for stability.
        gaps : {"raise", "keep", "truncate"}
            What to do with subjects who miss the first visit or return after a gap. "keep" uses all
            their rows, and assumes that such absences have nothing to do with the response.
            "truncate" cuts each record at its first gap.
        cov_struct : Independence, Exchangeable, Autoregressive or Unstructured, optional
            A correlation spans all planned visits, so it needs the covariates at the missed ones:
            each must be constant in a subject, follow from the visit, or stand in the data.
        visits : list, optional
            Cut points that turn irregular times into visits. One visit may hold several rows.
        weights : str or array_like, optional
            Numbers of trials, or sampling weights. They multiply the weights for dropout.
        history : int or "all"
            How many earlier visits `dropout` is evaluated on, each with slopes of its own. A visit
            uses those that exist.

        Returns
        -------
        WeightedGEE

        Examples
        --------
        >>> import statsmodels.api as sm, gof_gee
        >>> data = gof_gee.datasets.load_depression().query("time < 2 or id % 4 > 0")
        >>> res = gof_gee.WeightedGEE.from_formula(
        ...     "normal ~ time * drug", "id", data, time="time", family=sm.families.Binomial()
        ... ).fit()
        >>> res.retention["observed"].tolist()
        [340, 340, 255]
        """
        correlated = is_correlated(cov_struct)
        if correlated and (visits is not None or weights is not None):
            raise GofError(
                "A working correlation needs one row per scheduled visit, and no other weights. "
                "With visits= or weights=, leave cov_struct out."
            )
        frame, names = as_frame(data), evaluation.caller_namespace()
        options = {"pooled": pooled, "max_weight": max_weight, "gaps": gaps, "visits": visits}
        panel, found = weighted_panel(
            formula, frame, groups, names, time=time, dropout=dropout, history=history, **options
        )
        extras = numbers_by_row(frame, panel, offset=offset, exposure=exposure, weights=weights)
        own = extras.pop("weights", None)
        model = super().from_formula(
            formula,
            panel.subjects[panel.clusters.codes],
            plain_frame(panel.frame),
            time=panel.visits.codes,
            family=family,
            cov_struct=cov_struct,
            weights=found.weights * (1 if own is None else own),
            missing="raise",
            eval_env=evaluation.environment(names),
            **extras,
        )
        model._adopt(found, panel.visits, panel.times, groups)
        model._own_weights, model._rows_given = own, len(frame)
        complete = len(panel.rows) == panel.clusters.count * len(panel.visits.distinct)
        in_order = (panel.clusters.order == np.argsort(panel.clusters.codes, kind="stable")).all()
        if correlated and not (complete and in_order):  # else statsmodels' own fit is right
            shift = pd.Series(0.0, pd.RangeIndex(len(frame)))
            if offset is not None:
                shift += per_row(frame, offset, "offset")
            if exposure is not None:
                shift += np.log(per_row(frame, exposure, "exposure"))
            given = {"groups": groups, "time": time}
            keys = {
                k if isinstance(k, str) else f" {a}": per_row(frame, k, a) for a, k in given.items()
            }
            planned = Planned.of(type(cov_struct).__name__, formula, frame, panel, keys, shift)
            model._planned = planned.with_design(read_model(model).design)
        return model

    def _with_formula(
        self, formula: str, family: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> WeightedGEE:
        """Another model for the mean of the same rows, under the same weights."""
        offset: Any = getattr(self, "_offset_exposure", None)
        model = super().from_formula(
            formula,
            np.array(self.groups),
            frame,
            time=self._visits.codes,
            family=family,
            cov_struct=fresh_structure(self.cov_struct),
            weights=np.array(self.weights),
            offset=np.array(offset) if np.ndim(offset) else None,
            missing="raise",
            eval_env=evaluation.environment(names),
        )
        model._adopt(self._dropout, self._visits, self._times, getattr(self, "_groups_name", None))
        model._own_weights = self._own_weights
        model._planned = self._planned and self._planned.with_design(read_model(model).design)
        return model

    def fit(self, *args: Any, **options: Any) -> Any:
        """Fit as statsmodels' GEE does, and correct the covariance for the estimated weights.

        Parameters
        ----------
        *args, **options
            Those of statsmodels' ``GEE.fit``.

        Returns
        -------
        GEEResults
            With `weights`, `dropout_models` and `retention` besides.

        Examples
        --------
        >>> left = data[(data["time"] < 2) | (data["id"] % 4 > 0)]
        >>> model = gof_gee.WeightedGEE.from_formula("normal ~ drug", "id", left, time="time")
        >>> print(f"{model.fit().weights.max():.2f}")
        1.35
        """
        self._require_weights(options)
        settings = settings_of(GEE.fit, args, options)
        if self._planned is None:
            plain = (solved_results(self, settings) or GEE.fit(self, **settings))._results
            return WeightedGEEResultsWrapper(
                self._results(WeightedGEEResults, plain, plain.params, plain.scale)
            )
        independent = copy.copy(self)
        independent.cov_struct = Independence()
        independent.cov_struct.initialize(independent)
        plain = (solved_results(independent, settings) or GEE.fit(independent, **settings))._results
        self.__dict__.update(vars(independent) | {"cov_struct": self.cov_struct})
        found = quietly(self._planned.solve)(self.endog, self.weights, self.family, plain.params)
        self.cov_struct.dep_params = found.dependence
        self.update_cached_means(found.params)
        history = {"params": [found.params] * found.steps, "dep_params": [found.dependence]}
        scale = (
            plain.scale if plain.scale == 1 or isinstance(self.scaletype, float) else found.scale
        )
        changes = {"fit_history": history, "cov_struct": self.cov_struct, "converged": True}
        return WeightedGEEResultsWrapper(
            self._results(WeightedGEEResults, plain, found.params, scale, **changes)
        )


class WeightedGEEResults(WeightedResults, GEEResults):
    """The results of `WeightedGEE.fit`."""


class WeightedGEEResultsWrapper(GEEResultsWrapper):
    pass


populate_wrapper(WeightedGEEResultsWrapper, WeightedGEEResults)
