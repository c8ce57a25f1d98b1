"""Ordinal GEE weighted for dropout.

statsmodels' OrdinalGEE ignores weights, so it only holds the data here, and the package's own
solver finds the estimates.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.genmod.generalized_estimating_equations import (
    OrdinalGEE,
    OrdinalGEEResults,
    OrdinalGEEResultsWrapper,
)

from gof_gee._errors import GofError, quietly
from gof_gee.gee.build import FitFailedError
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.weighted_base import (
    WeightedModel,
    WeightedResults,
    numbers_by_row,
    weighted_panel,
)
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame, plain_frame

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
        visits: Any = None,
        history: int | str = 1,
    ) -> WeightedOrdinalGEE:
        """Set up the model, under working independence, and estimate the weights.

        By default dropout depends on the last category as a number; ``dropout="C(y)"`` gives each
        category its own effect.

        Parameters
        ----------
        formula : str
            As for ``smf.ordinal_gee``, with no intercept.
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
        numbers = numbers_by_row(frame, panel, offset=offset)
        subjects = panel.subjects[panel.clusters.codes]
        model = cls._built(
            formula, subjects, plain_frame(panel.frame), names, family=family, **numbers
        )
        model._adopt(for_dropout, panel.visits, panel.times, groups)
        model._rows_given = len(frame)
        return model

    @classmethod
    def _built(
        cls,
        formula: str,
        groups: Any,
        frame: pd.DataFrame,
        names: Mapping[str, Any],
        **options: Any,
    ) -> WeightedOrdinalGEE:
        left, _ = formulas.parse(formula)
        for term in left:
            factor = term[0]
            # A formula would turn labels or booleans into a column for each category.
            if factor.plain and frame[factor.names[0]].dtype.kind not in "fiu":
                raise GofError(f"Code the categories of {factor.code} as numbers, in their order.")
        return super().from_formula(
            formula, groups, frame, eval_env=evaluation.environment(names), **options
        )

    def _with_formula(
        self, formula: str, family: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> WeightedOrdinalGEE:
        """Another model for the mean of the same rows, under the same weights."""
        model = self._built(
            formula, self.groups_orig, frame, names, family=family, offset=self.offset_orig
        )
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
        # statsmodels cannot take over here, as it ignores the weights. So the solver gets steps
        # enough and no delay, and the results get the values that the user gave.
        options = {
            "maxiter": max(maxiter, _FEWEST_STEPS),
            "ctol": ctol,
            "start_params": start_params,
            "params_niter": params_niter,
            "first_dep_update": 0,
            "cov_type": cov_type,
        }
        settings = settings_of(OrdinalGEE.fit, (), options)
        thresholds = len(self.endog_values) - 1
        weights = np.repeat(self._dropout.weights, thresholds)
        wrapped = solved_results(self, settings, weights, redundant=True)
        if wrapped is None:
            raise FitFailedError(
                "The weighted fit did not converge, or shows separation. Merge rare categories, or "
                "drop terms."
            )
        plain = wrapped._results
        results = self._results(
            WeightedOrdinalGEEResults,
            plain,
            plain.params,
            scale=1.0,
            maxiter=maxiter,
            first_dep_update=first_dep_update,
        )
        return WeightedOrdinalGEEResultsWrapper(results)


class WeightedOrdinalGEEResults(WeightedResults, OrdinalGEEResults):
    """The results of `WeightedOrdinalGEE.fit`."""


class WeightedOrdinalGEEResultsWrapper(OrdinalGEEResultsWrapper):
    # The weights have an entry for each observation, and not for each of its indicator rows.
    _wrap_attrs: ClassVar[dict[str, str]] = {
        name: how for name, how in OrdinalGEEResultsWrapper._wrap_attrs.items() if name != "weights"
    }


populate_wrapper(WeightedOrdinalGEEResultsWrapper, WeightedOrdinalGEEResults)
