"""Ordinal GEE weighted for dropout. statsmodels' OrdinalGEE ignores weights, so it only holds the
data here, and the package's own solver finds the estimates."""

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


class WeightedOrdinalGEE(WeightedModel, OrdinalGEE):
    """A cumulative logit model that stays unbiased when dropout depends on earlier responses."""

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
        frame, names = as_frame(data), evaluation.caller_namespace()
        options = {"pooled": pooled, "max_weight": max_weight, "gaps": gaps, "visits": visits}
        panel, found = weighted_panel(
            formula, frame, groups, names, time=time, dropout=dropout, history=history, **options
        )
        extras = numbers_by_row(frame, panel, offset=offset)
        subjects = panel.subjects[panel.clusters.codes]
        model = cls._built(
            formula, subjects, plain_frame(panel.frame), names, family=family, **extras
        )
        model._adopt(found, panel.visits, panel.times, groups)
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
        for term in formulas.parse(formula)[0]:
            if term[0].plain and frame[term[0].names[0]].dtype.kind not in "fiu":
                raise GofError(f"Code the categories of {term[0].code} as numbers, in their order.")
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

        The solver always runs to full precision, so
        arguments that steer statsmodels' iterations are only recorded.

        Parameters
        ----------
        maxiter, ctol, start_params, params_niter, first_dep_update, cov_type
            As for statsmodels' ``OrdinalGEE.fit``.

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
        given = max(maxiter, 60), ctol, start_params, params_niter, 0, cov_type
        weights = np.repeat(self._dropout.weights, len(self.endog_values) - 1)
        found = solved_results(
            self, settings_of(OrdinalGEE.fit, given, {}), weights, redundant=True
        )
        if found is None:
            raise FitFailedError(
                "The weighted fit did not converge, or shows separation. Merge rare categories, or "
                "drop terms."
            )
        plain, changes = found._results, {"maxiter": maxiter, "first_dep_update": first_dep_update}
        results = self._results(WeightedOrdinalGEEResults, plain, plain.params, 1.0, **changes)
        return WeightedOrdinalGEEResultsWrapper(results)


class WeightedOrdinalGEEResults(WeightedResults, OrdinalGEEResults):
    """The results of `WeightedOrdinalGEE.fit`."""


class WeightedOrdinalGEEResultsWrapper(OrdinalGEEResultsWrapper):
    # The weights have an entry for each observation, and not for each of its indicator rows.
    _wrap_attrs: ClassVar[dict[str, str]] = {
        name: how for name, how in OrdinalGEEResultsWrapper._wrap_attrs.items() if name != "weights"
    }


populate_wrapper(WeightedOrdinalGEEResultsWrapper, WeightedOrdinalGEEResults)
