"""GEE weighted by the inverse probability of not having dropped out (Wu, Tu and Kowalski 2014)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.discrete.discrete_model import Logit
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults, GEEResultsWrapper

from gof_gee._arrays import Array
from gof_gee._errors import GofError, check_between, counted, warn
from gof_gee.core.projection import coefficient_covariance
from gof_gee.dropout.panel import observed_panel, panel_weights, parse_formula, per_row
from gof_gee.dropout.weights import DropoutWeights
from gof_gee.readers import read_fit
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame
from gof_gee.variables.levels import Variable, plain_series

EXTREME_WEIGHT = 20  # one row then stands for so many subjects that the standard errors mislead


def require_independence(cov_struct: Any) -> None:
    if cov_struct is not None and type(cov_struct) is not Independence:
        raise GofError(
            f"WeightedGEE needs working independence, not {type(cov_struct).__name__}: under any "
            "other working correlation, weighting only the observed rows gives biased estimates. "
            "Leave cov_struct out. The standard errors allow for the correlation all the same."
        )


def default_dropout(formula: str) -> str:
    """The previous response."""
    return " + ".join(formulas.term_name(term) for term in parse_formula(formula, "formula")[0])


class WeightedGEE(GEE):
    """GEE that stays unbiased when dropout depends on earlier responses. Use `from_formula`."""

    _dropout: DropoutWeights
    _visits: Variable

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
        gaps : {"raise", "truncate"}
            What to do with subjects who miss the first visit or return after a gap. "truncate"
            cuts each record at its first gap.
        cov_struct : Independence, optional
            Any other working correlation would bias the estimates, and is refused.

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
        require_independence(cov_struct)
        if time is None:
            raise GofError("WeightedGEE needs the visit of each row. Pass its column as time=.")
        cap = None if max_weight is None else check_between("max_weight", max_weight, 1)
        frame, names = as_frame(data), formulas.caller_namespace()
        panel = observed_panel(formula, frame, groups, time, gaps, names)
        dropout = default_dropout(formula) if dropout is None else dropout
        weights = panel_weights(panel, dropout, names, pooled=pooled, cap=cap)
        extras = {
            name: per_row(frame, given, name).to_numpy(float, na_value=np.nan)[panel.rows]
            for name, given in (("offset", offset), ("exposure", exposure))
            if given is not None
        }
        for name, values in extras.items():
            if not np.isfinite(values).all():
                raise GofError(f"{name} is missing at an observed visit. Fill it in.")
        observed = panel.frame.copy()
        for name in observed.columns[~observed.columns.duplicated(keep=False)]:
            column = plain_series(observed[name])
            observed[name] = column.infer_objects().array
        newer = hasattr(statsmodels.formula, "options")  # 0.15 takes a dict, 0.14 patsy's class
        model = super().from_formula(
            formula,
            panel.subjects[panel.clusters.codes],
            observed,
            time=panel.visits.codes,
            family=family,
            weights=weights.weights,
            missing="raise",
            eval_env=names if newer else patsy.EvalEnvironment([names]),
            **extras,
        )
        model._dropout, model._visits = weights, panel.visits
        if isinstance(groups, str):
            model._groups_name = groups
        extreme = weights.weights > EXTREME_WEIGHT
        if extreme.any():
            warn(
                f"Extreme weights: {counted(extreme.sum(), 'row')} above {EXTREME_WEIGHT}, up to "
                f"{weights.weights.max():.3g}. A few subjects then drive the estimates. Cap them "
                "with max_weight=, or use a simpler dropout= formula."
            )
        return model

    def fit(self, *args: Any, **options: Any) -> Any:
        """Fit as statsmodels' GEE does, and correct the covariance for the estimated weights.

        Returns
        -------
        GEEResults
            With `weights`, `dropout_models` and `retention` besides.
        """
        if not hasattr(self, "_dropout"):
            raise GofError(
                "Build the model with WeightedGEE.from_formula, which finds the weights."
            )
        _require_robust(options.get("cov_type", "robust"))
        plain = super().fit(*args, **options)._results
        _require_robust(plain.cov_type)
        attributes = {name: getattr(plain, name) for name in plain._props}
        if self._dropout.estimated is not None:
            corrected = coefficient_covariance(read_fit(plain)) * self.scaling_factor
            attributes.update(cov_robust=corrected, cov_params_default=corrected)
        covariance = attributes["cov_robust"] / plain.scale
        results = WeightedGEEResults(
            self, plain.params, covariance, plain.scale, attr_kwds=attributes
        )
        results._props = plain._props
        return WeightedGEEResultsWrapper(results)

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Refused: statsmodels' penalized fit takes no weights."""
        raise GofError(
            "fit_regularized ignores weights, so it would not allow for dropout. Choose the terms "
            "first, and fit them with .fit()."
        )


def _require_robust(cov_type: str) -> None:
    if cov_type != "robust":
        raise GofError(
            f"cov_type={cov_type!r} is not valid under weighting: it ignores that the weights are "
            'random and were estimated. Use "robust".'
        )


class WeightedGEEResults(GEEResults):
    """The results of `WeightedGEE.fit`."""

    def standard_errors(self, cov_type: str = "robust") -> Array:
        """Robust standard errors, corrected for the estimated weights."""
        if self.model._dropout.estimated is not None:
            _require_robust(cov_type)
        return super().standard_errors(cov_type)

    @property
    def weights(self) -> pd.Series:
        """The weight of each fitted row."""
        values, index = self.model._dropout.weights, self.model.data.row_labels
        return pd.Series(values, index=index, name="weight", copy=True)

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
        visits, found = self.model._visits, self.model._dropout
        by_visit = pd.Series(found.weights).groupby(visits.codes)
        seen = by_visit.size().to_numpy()
        table = {
            "observed": seen,
            "dropped": -np.diff(seen, prepend=seen[0]),
            "retained": seen / seen[0],
            "min_weight": by_visit.min().to_numpy(),
            "mean_weight": by_visit.mean().to_numpy(),
            "max_weight": by_visit.max().to_numpy(),
            "capped": np.bincount(visits.codes, found.weights < found.uncapped).astype(int),
        }
        index = pd.Index([visits.value(each) for each in visits.distinct], name=visits.name)
        return pd.DataFrame(table, index=index)


def _independent_columns(design: pd.DataFrame) -> pd.DataFrame:
    """Drop columns that repeat earlier ones, as the time does within one visit."""
    values, kept = design.to_numpy(), list[int]()
    values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    for at in range(values.shape[1]):
        if np.linalg.matrix_rank(values[:, [*kept, at]], 1e-10) > len(kept):
            kept.append(at)
    return design.iloc[:, kept]


class WeightedGEEResultsWrapper(GEEResultsWrapper):
    pass


populate_wrapper(WeightedGEEResultsWrapper, WeightedGEEResults)
