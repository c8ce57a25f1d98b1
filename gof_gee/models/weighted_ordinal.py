"""Ordinal GEE weighted for dropout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.genmod import generalized_estimating_equations as sm

from gof_gee._errors import GofError, counted, quietly
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.ordinal import OrdinalGEE, OrdinalGEEResults
from gof_gee.models.ordinal_arrays import ordered_response
from gof_gee.models.ordinal_formula import read_response, response_factor
from gof_gee.models.ordinal_results import refuse_others
from gof_gee.models.weighted_base import (
    WeightedModel,
    WeightedResults,
    numbers_by_row,
    weighted_panel,
)
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame, plain_frame, require_order_of

_FEWEST_STEPS = 60  # that the solver is allowed: statsmodels' default for maxiter


class WeightedOrdinalGEE(WeightedModel, OrdinalGEE):
    """A cumulative logit model that stays unbiased when dropout depends on earlier responses.

    The model is ``logit P(y > c) = threshold_c + x'b``, for each category c but the last. The
    indicators ``y > c`` enter the equations of `WeightedGEE`, each with its observation's weight.
    V has their multinomial covariance within an observation, and 0 between observations.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.
    """

    _takes_redundant_columns = True

    @classmethod
    def from_formula(  # type: ignore[override]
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
        visits: Any = None,
        history: int | str = 1,
    ) -> WeightedOrdinalGEE:
        """Set up the model, under working independence, and estimate the weights.

        By default dropout depends on the last category as a number; ``dropout="C(y)"`` gives each
        category its own effect.

        Parameters
        ----------
        formula : str
            As for `OrdinalGEE.from_formula`.
        groups, data, time, dropout, family, pooled, max_weight, gaps, offset, visits, history
            As for `WeightedGEE.from_formula`.

        Returns
        -------
        WeightedOrdinalGEE

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> seen = graded[(graded["visit"] < 4) | (graded["id"] % 3 > 0)]
        >>> model = gof_gee.WeightedOrdinalGEE.from_formula(
        ...     "grade ~ 0 + base", "id", seen, time="visit"
        ... )
        >>> len(model.fit().params)
        3
        """
        require_order_of(data, groups=groups, time=time, offset=offset)
        frame = as_frame(data)
        names = evaluation.caller_namespace()
        if dropout is None:
            dropout = _category_as_number(formula, frame, names)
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
        numbers = numbers_by_row(frame, panel, offset=offset)
        subjects = panel.subjects[panel.clusters.codes]
        given = {"groups": subjects, **numbers}
        model = cls._of_every_row(formula, panel.frame, names, given, family)
        model._adopt(for_dropout, panel.visits, panel.times, groups)
        model._rows_given = len(frame)
        return model

    @classmethod
    def _of_every_row(
        cls,
        formula: str,
        frame: pd.DataFrame,
        names: Mapping[str, Any],
        given: Mapping[str, Any],
        family: Any,
    ) -> WeightedOrdinalGEE:
        """A dropped row would put the weights out of step with the rows."""
        model = cls._built(formula, frame, names, given, (), {"family": family})
        lost = len(frame) - len(model.endog_orig)
        if lost:
            raise GofError(
                f"The formula has no value at {counted(lost, 'observed visit')}. Check its "
                "functions' domain, or set the response to NaN from that visit on."
            )
        return model

    def _with_formula(
        self, formula: str, family: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> WeightedOrdinalGEE:
        """Another model for the mean of the same rows, under the same weights."""
        given = {"groups": self.groups_orig, "offset": self.offset_orig}
        model = self._of_every_row(formula, frame, names, given, family)
        model._adopt(self._dropout, self._visits, self._times, getattr(self, "_groups_name", None))
        return model

    @quietly
    def fit(
        self,
        maxiter: int = 60,
        ctol: float = 1e-6,
        start_params: Any = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str = "robust",
    ) -> Any:
        """Solve the weighted equations, with a covariance that allows for the estimated weights.

        The solver always runs to full precision.

        Parameters
        ----------
        maxiter : int
            The most steps that the solver may take. It is allowed 60 even if this is less.
        start_params : array_like, optional
            The coefficients from which the solver starts.
        ctol, params_niter, first_dep_update
            These steer statsmodels' iterations. Here they are only recorded in the results.
        cov_type : str
            Only "robust" is valid under weighting.

        Returns
        -------
        OrdinalGEEResults
            With `weights`, `dropout_models` and `retention` besides.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> seen = graded[(graded["visit"] < 4) | (graded["id"] % 3 > 0)]
        >>> model = gof_gee.WeightedOrdinalGEE.from_formula(
        ...     "grade ~ 0 + base", "id", seen, time="visit"
        ... )
        >>> model.fit().retention["observed"].tolist()
        [59, 59, 59, 40]
        """
        self._require_weights({"cov_type": cov_type})
        # The solver gives up if it runs out of steps, or if first_dep_update is not below maxiter.
        # statsmodels cannot take over here, as it lacks the weights. So the solver gets steps
        # enough and no delay, and the results get the values that the user gave.
        options = {
            "maxiter": max(maxiter, _FEWEST_STEPS),
            "ctol": ctol,
            "start_params": start_params,
            "params_niter": params_niter,
            "first_dep_update": 0,
            "cov_type": cov_type,
        }
        plain = self._required_solution(settings_of(OrdinalGEE.fit, (), options))
        results = self._results(
            WeightedOrdinalGEEResults,
            plain,
            plain.params,
            scale=1.0,
            maxiter=maxiter,
            first_dep_update=first_dep_update,
        )
        return WeightedOrdinalGEEResultsWrapper(results)

    def _solved(self, settings: Mapping[str, Any]) -> Any | None:
        thresholds = len(self.endog_values) - 1
        weights = np.repeat(self._dropout.weights, thresholds)
        wrapped = solved_results(self, settings, weights, redundant=True)
        return None if wrapped is None else wrapped._results


def _category_as_number(formula: str, frame: pd.DataFrame, names: Mapping[str, Any]) -> str | None:
    """Formula text for the place of a label among the categories. None if they are numbers."""
    factor = response_factor(formula)
    column = read_response(factor, plain_frame(frame), names).dropna()
    if column.empty:  # which the panel reports
        return None
    code, levels = formulas.inside_c(factor)
    if column.dtype.kind in "fiu":
        return code if code != factor.code else None
    response = ordered_response(factor.code, column)
    if levels is not None:
        return f"pd.Categorical({code}, {levels}).codes"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return f"pd.Categorical({code}).codes"
    in_order = column.iloc[np.unique(response.codes, return_index=True)[1]].tolist()
    return f"pd.Categorical({code}, {in_order!r}).codes"


class WeightedOrdinalGEEResults(WeightedResults, OrdinalGEEResults):
    """The results of `WeightedOrdinalGEE.fit`."""

    def predict(  # type: ignore[override]
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        which: str = "mean",
        **others: Any,
    ) -> Any:
        """For new rows, each category's probability, as `OrdinalGEEResults.predict` gives it.

        Without `exog` it gives ``P(y > c)`` for each fitted row and threshold, as statsmodels does.
        """
        refuse_others("predict", others)
        if exog is None:
            return sm.OrdinalGEEResults.predict(self, offset=offset, which=which)
        return super().predict(exog, offset, transform=transform, which=which)


class WeightedOrdinalGEEResultsWrapper(sm.OrdinalGEEResultsWrapper):
    # The weights have an entry for each observation, and not for each of its indicator rows.
    _wrap_attrs: ClassVar[dict[str, str]] = {
        name: how
        for name, how in sm.OrdinalGEEResultsWrapper._wrap_attrs.items()
        if name != "weights"
    }


populate_wrapper(WeightedOrdinalGEEResultsWrapper, WeightedOrdinalGEEResults)
