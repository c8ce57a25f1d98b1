"""The options with which a fit was made.

They are read from the results, because each ``fit()`` overwrites those that live on the model.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.genmod import families
from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE
from statsmodels.genmod.generalized_linear_model import GLM

from gof_gee.gee.snapshot import Fit

FIXED_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)


def estimated_scale(fit: Fit, ddof: float) -> float:
    """statsmodels' Pearson estimate."""
    squares = np.average((fit.residual / fit.sd) ** 2, weights=fit.weights)
    return float(squares * len(fit.response) / (len(fit.response) - ddof))


def gee_options(results: Any, fit: Fit) -> dict[str, Any]:
    """Those that change the numbers, where they are not statsmodels' defaults."""
    options = {} if results.cov_type == "robust" else {"cov_type": results.cov_type}
    if isinstance(results.model, OrdinalGEE):  # whose fit() takes no more
        return options
    scale, rows, count = float(results.scale), len(fit.response), len(fit.param_names)
    ddof = results.model.ddof_scale
    if scale != 1 or not isinstance(fit.family, FIXED_SCALE):
        implied = rows * (1 - estimated_scale(fit, 0) / scale)
        if fit.instruments is not None:
            implied = ddof if not isinstance(results.model.scaletype, float) else -1
        if -0.5 < implied < rows and min(abs(implied - round(implied)), abs(implied - ddof)) < 1e-4:
            ddof = ddof if abs(implied - ddof) < 1e-4 else round(implied)
            options |= {"scale": "X2"} if isinstance(fit.family, FIXED_SCALE) else {}
        else:
            options["scale"] = scale
    if ddof != count:
        options["ddof_scale"] = ddof
    factor = _scaling_factor(results, fit)
    return options if factor == 1 else options | {"scaling_factor": factor}


def _scaling_factor(results: Any, fit: Fit) -> float:
    on_the_model = float(results.model.scaling_factor)
    if fit.reported_covariance is None or fit.dropout is not None or fit.fixed_params is not None:
        return on_the_model
    scores = fit.clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)
    inverse, to_params = fit.inverse_information, fit.to_params
    plain = to_params @ inverse @ (scores.T @ scores) @ inverse @ to_params.T
    found = float(np.median(np.diag(results.cov_robust) / np.diag(plain)))
    return next((each for each in (on_the_model, 1.0) if abs(found / each - 1) < 1e-4), found)


def regression_options(results: Any) -> dict[str, Any]:
    given, model = results.cov_kwds, results.model
    kept = {
        name: given[name]
        for name in ("groups", "use_correction", "scaling_factor")
        if given.get(name) is not None
    }
    kept["df_correction"] = bool(given.get("adjust_df", True))
    options = {"cov_type": results.cov_type, "cov_kwds": kept, "use_t": results.use_t}
    if isinstance(model, DiscreteModel):
        return options | {"disp": False, "maxiter": 100}
    return options | {"scale": _glm_scale(results)} if isinstance(model, GLM) else options


def _glm_scale(results: Any) -> str | float | None:
    scale, model = float(results.scale), results.model
    if scale == 1 and isinstance(model.family, FIXED_SCALE):
        return None
    deviance = model.family.deviance(model.endog, results.mu, model.var_weights, model.freq_weights)
    squares = model.iweights * (model.endog - results.mu) ** 2 / model.family.variance(results.mu)
    estimates = {"X2": squares.sum() / results.df_resid, "dev": deviance / results.df_resid}
    return next(
        (name for name, each in estimates.items() if np.isclose(each, scale, 1e-6, 0)), scale
    )
