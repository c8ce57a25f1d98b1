"""The options with which a fit was made.

They are read from the results, because each ``fit()`` overwrites those that live on the model.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import DiscreteModel
from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE
from statsmodels.genmod.generalized_linear_model import GLM

from gof_gee.gee.snapshot import FIXED_SCALE, Fit

_AGREE = 1e-4  # how near a number that is worked back from the results must come to an option


def estimated_scale(fit: Fit, ddof: float) -> float:
    """statsmodels' Pearson estimate: the weighted mean of ``r^2 / v(mu)``, times N / (N - ddof)."""
    mean_square = np.average((fit.residual / fit.sd) ** 2, weights=fit.weights)
    rows = len(fit.response)
    return float(mean_square * rows / (rows - ddof))


def gee_options(results: Any, fit: Fit) -> dict[str, Any]:
    """Those that change the numbers, where they are not statsmodels' defaults."""
    options: dict[str, Any] = {}
    if results.cov_type != "robust":
        options["cov_type"] = results.cov_type
    if isinstance(results.model, OrdinalGEE):  # whose fit() takes no more
        return options

    scale = float(results.scale)
    ddof = results.model.ddof_scale
    fixed_by_default = isinstance(fit.family, FIXED_SCALE)
    if scale != 1 or not fixed_by_default:
        implied = _ddof_behind_scale(results, fit)
        if implied is None:
            options["scale"] = scale
        else:
            ddof = implied
            if fixed_by_default:
                options["scale"] = "X2"
    if ddof != len(fit.param_names):
        options["ddof_scale"] = ddof

    factor = _scaling_factor(results, fit)
    if factor != 1:
        options["scaling_factor"] = factor
    return options


def _ddof_behind_scale(results: Any, fit: Fit) -> float | None:
    """The `ddof_scale` that gives the results' scale, or None if the user set the scale."""
    # statsmodels holds a scale that was set as an array, which is proof. A float is none, as
    # pickles of fast_fit's results up to release 0.3.0 have one either way.
    if isinstance(results.scale, np.ndarray):
        return None
    on_the_model = results.model.ddof_scale
    if results.scale == 0:  # an exact fit, whose scale any ddof_scale gives
        return on_the_model
    rows = len(fit.response)
    # Solve scale = mean_square * N / (N - ddof) for ddof.
    implied = rows * (1 - estimated_scale(fit, 0) / float(results.scale))
    if fit.instruments is not None:
        # A fit over planned visits has another estimate of the scale, so the model must say.
        if isinstance(results.model.scaletype, float):
            return None
        implied = on_the_model

    if not -0.5 < implied < rows:
        return None
    if abs(implied - on_the_model) < _AGREE:
        return on_the_model
    # A scale that the user set would hardly imply a whole number.
    return round(implied) if abs(implied - round(implied)) < _AGREE else None


def _scaling_factor(results: Any, fit: Fit) -> float:
    """The ratio of the results' robust covariance to the plain sandwich."""
    on_the_model = float(results.model.scaling_factor)
    if fit.reported_covariance is None or fit.dropout is not None or fit.fixed_params is not None:
        return on_the_model  # the two cannot be compared

    scores = fit.clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)
    bread = fit.inverse_information
    sandwich = fit.to_params @ bread @ (scores.T @ scores) @ bread @ fit.to_params.T
    ratio = float(np.median(np.diag(results.cov_robust) / np.diag(sandwich)))
    # The ratio has rounding error, so a known value that agrees with it is better.
    for known in (on_the_model, 1.0):
        if abs(ratio / known - 1) < _AGREE:
            return known
    return ratio


def regression_options(results: Any) -> dict[str, Any]:
    """The arguments of ``fit()`` that repeat a regression with cluster-robust errors."""
    given = results.cov_kwds
    cov_kwds = {
        name: given[name]
        for name in ("groups", "use_correction", "scaling_factor")
        if given.get(name) is not None
    }
    cov_kwds["df_correction"] = bool(given.get("adjust_df", True))  # as the results call it
    options = {"cov_type": results.cov_type, "cov_kwds": cov_kwds, "use_t": results.use_t}
    if isinstance(results.model, DiscreteModel):
        return options | {"disp": False, "maxiter": 100}
    if isinstance(results.model, GLM):
        return options | {"scale": _glm_scale(results)}
    return options


def _glm_scale(results: Any) -> str | float | None:
    """The `scale` argument: the name of the estimate that the results hold, or else the number."""
    model = results.model
    scale = float(results.scale)
    if scale == 1 and isinstance(model.family, FIXED_SCALE):
        return None
    deviance = model.family.deviance(model.endog, results.mu, model.var_weights, model.freq_weights)
    squares = model.iweights * (model.endog - results.mu) ** 2 / model.family.variance(results.mu)
    estimates = {"X2": squares.sum() / results.df_resid, "dev": deviance / results.df_resid}
    for name, estimate in estimates.items():
        if np.isclose(estimate, scale, rtol=1e-6, atol=0):
            return name
    return scale
