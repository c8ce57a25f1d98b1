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
from gof_gee.gee.read_regression import total_offset
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.panel import Panel
from gof_gee.models.planned import STRUCTURES, Planned
from gof_gee.models.rebuild import fresh_structure, split_offset
from gof_gee.models.weighted_base import (
    WeightedModel,
    WeightedResults,
    numbers_by_row,
    weighted_panel,
)
from gof_gee.variables import evaluation
from gof_gee.variables.frames import as_frame, per_row, plain_frame, require_order_of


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
    """GEE that stays unbiased when dropout depends on earlier responses. Use `from_formula`.

    With D the derivative of the means, V the working covariance and r the residuals, it solves::

        sum_i D_i' V_i^-1 W_i r_i = 0

    W_i is diagonal. At a visit that subject i attended, it holds 1 over the fitted probability of
    having stayed so long, and at a missed visit 0. D_i and V_i span all planned visits.

    The covariance is a sandwich in which each subject's score gains ``G H^-1 Q_i``, to allow for
    the estimated weights. Q_i is the subject's score in the dropout model, H that model's
    information, and G the derivative of the sum above by its parameters.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.

    Wu, Tu and Kowalski (2014). *Statistics in Medicine*. doi:10.1002/sim.5908.
    """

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
        require_order_of(
            data, groups=groups, time=time, offset=offset, exposure=exposure, weights=weights
        )
        frame = as_frame(data)
        names = evaluation.caller_namespace()
        panel, for_dropout = weighted_panel(
            formula,
            frame,
            groups,
            names,
            time=time,
            dropout=dropout,
            pooled=pooled,
            max_weight=max_weight,
            gaps=gaps,
            visits=visits,
            history=history,
        )
        numbers = numbers_by_row(frame, panel, offset=offset, exposure=exposure, weights=weights)
        own_weights = numbers.pop("weights", None)
        model = super().from_formula(
            formula,
            panel.subjects[panel.clusters.codes],
            plain_frame(panel.frame),
            time=panel.visits.codes,
            family=family,
            cov_struct=cov_struct,
            weights=for_dropout.weights * (1 if own_weights is None else own_weights),
            missing="raise",  # a dropped row would put the weights out of step with the rows
            eval_env=evaluation.environment(names),
            **numbers,
        )
        model._adopt(for_dropout, panel.visits, panel.times, groups)
        model._own_weights = own_weights
        model._rows_given = len(frame)
        if correlated and not _is_as_planned(panel):
            structure = type(cov_struct).__name__
            every_offset = _total_offset(frame, offset, exposure)
            planned = Planned.of(structure, formula, frame, panel, groups, time, every_offset)
            model._planned = planned.with_design(read_model(model).design)
        return model

    def _with_formula(
        self, formula: str, family: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> WeightedGEE:
        """Another model for the mean of the same rows, under the same weights."""
        model = super().from_formula(
            formula,
            np.array(self.groups),
            frame,
            time=self._visits.codes,
            family=family,
            cov_struct=fresh_structure(self.cov_struct),
            weights=np.array(self.weights),
            missing="raise",
            eval_env=evaluation.environment(names),
            **split_offset(self, total_offset(self), family),
        )
        model._adopt(self._dropout, self._visits, self._times, getattr(self, "_groups_name", None))
        model._own_weights = self._own_weights
        if self._planned is not None:
            model._planned = self._planned.with_design(read_model(model).design)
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
        self._own_the_structure()
        settings = settings_of(GEE.fit, args, options)
        if self._planned is None:
            plain = _plain_results(self, settings)
            results = self._results(WeightedGEEResults, plain, plain.params, plain.scale)
        else:
            results = self._fit_over_planned_visits(settings)
        return WeightedGEEResultsWrapper(results)

    def _fit_over_planned_visits(self, settings: Mapping[str, Any]) -> Any:
        # The fit under independence is consistent. It gives the start, and results to build on.
        independent = copy.copy(self)
        independent.cov_struct = Independence()
        independent.cov_struct.initialize(independent)
        plain = _plain_results(independent, settings)
        # Take over what fitting leaves on a model, such as `scaletype` and `ddof_scale`.
        self.__dict__.update(vars(independent) | {"cov_struct": self.cov_struct})

        solve = quietly(self._planned.solve)
        solution = solve(self.endog, self.weights, self.family, plain.params)
        self.cov_struct.dep_params = solution.dependence
        self.update_cached_means(solution.params)
        # The family may fix the scale at 1, or the user at any number.
        scale_is_fixed = plain.scale == 1 or isinstance(self.scaletype, float)
        history = {
            "params": solution.path,
            "dep_params": [solution.dependence],
        }
        return self._results(
            WeightedGEEResults,
            plain,
            solution.params,
            plain.scale if scale_is_fixed else solution.scale,
            fit_history=history,
            cov_struct=self.cov_struct,
            converged=True,
        )


def _is_as_planned(panel: Panel) -> bool:
    """Whether everybody has every visit, in the order of time. statsmodels' V is then right."""
    subjects = panel.clusters
    complete = len(panel.rows) == subjects.count * len(panel.visits.distinct)
    in_order = (subjects.order == np.argsort(subjects.codes, kind="stable")).all()
    return bool(complete and in_order)


def _total_offset(frame: pd.DataFrame, offset: Any, exposure: Any) -> pd.Series:
    """The offset plus the log of the exposure, also in the rows that have no response."""
    total = pd.Series(0.0, pd.RangeIndex(len(frame)))
    if offset is not None:
        total += per_row(frame, offset, "offset")
    if exposure is not None:
        total += np.log(per_row(frame, exposure, "exposure"))
    return total


def _plain_results(model: WeightedGEE, settings: Mapping[str, Any]) -> Any:
    """Unwrapped results that take the weights as known."""
    wrapped = solved_results(model, settings)
    if wrapped is None:
        wrapped = GEE.fit(model, **settings)
    return wrapped._results


class WeightedGEEResults(WeightedResults, GEEResults):
    """The results of `WeightedGEE.fit`."""


class WeightedGEEResultsWrapper(GEEResultsWrapper):
    pass


populate_wrapper(WeightedGEEResultsWrapper, WeightedGEEResults)
