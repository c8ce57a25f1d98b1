"""statsmodels' own results, found by the package's solver."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import (
    GEE,
    GEEResults,
    GEEResultsWrapper,
    OrdinalGEE,
    OrdinalGEEResults,
    OrdinalGEEResultsWrapper,
)

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.gee import solver, soundness, structures
from gof_gee.gee.read_gee import in_row_order, read_model
from gof_gee.gee.read_options import FIXED_SCALE, estimated_scale
from gof_gee.gee.read_structure import Unread, used_times
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import sandwich

_SETTINGS = ("params_niter", "first_dep_update", "ctol", "maxiter")

_DEFAULTS = {name: each.default for name, each in inspect.signature(GEE.fit).parameters.items()}


def fast_fit(model: Any, **options: Any) -> Any:
    """``model.fit(**options)`` of a statsmodels GEE, without its loops over the clusters.

    What the solver does not cover, or cannot solve, goes to ``model.fit``, which then warns as it
    always does. The manual lists those cases.

    Parameters
    ----------
    model : GEE or OrdinalGEE
        Not yet fitted, such as ``smf.gee(...)``.
    **options
        Those of ``model.fit``. The solver runs to full precision, whatever `ctol` is.

    Returns
    -------
    GEEResults
        statsmodels' own class, so a pickle of it loads without this package.

    Examples
    --------
    >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
    >>> data = gof_gee.datasets.load_depression()
    >>> model = smf.gee("normal ~ time + drug", "id", data, family=sm.families.Binomial())
    >>> print(f"{gof_gee.fast_fit(model).params['drug']:.4f}")
    0.8013
    """
    if not isinstance(model, GEE):
        hint = " Pass the model, before .fit()." if hasattr(model, "params") else ""
        raise GofError(f"fast_fit takes a GEE or OrdinalGEE, not {type(model).__name__}.{hint}")
    if type(model) in (GEE, OrdinalGEE):
        settings = settings_of(type(model).fit, (), options)
        results = solved_results(model, settings)
        if results is not None:
            return results
    return model.fit(**options)


def settings_of(fit: Any, args: tuple[Any, ...], options: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of ``GEE.fit``, from the arguments of a method `fit`."""
    settings = _DEFAULTS | inspect.signature(fit).bind(None, *args, **options).arguments
    return {name: value for name, value in settings.items() if name != "self"}


def solved_results(
    model: Any,
    settings: Mapping[str, Any],
    weights: Array | None = None,
    *,
    redundant: bool = False,
) -> Any | None:
    """Wrapped results, or None if this fit is left to statsmodels.

    `weights` replace the model's. Unless `redundant` columns are allowed, they are left too, as
    another solver would choose other coefficients for them.
    """
    if not _is_covered(model, settings):
        return None
    try:
        with np.errstate(all="ignore"):
            found = _solved(model, settings, weights, redundant)
            return None if found is None else results_of(model, *found, settings)
    except GofError:  # a limit of the package's, or a response out of range
        return None


def _is_covered(model: Any, settings: Mapping[str, Any]) -> bool:
    allowed = ("robust", "naive", "bias_reduced") if model.weights is None else ("robust",)
    return (
        model.constraint is None
        and model.cov_struct.model is model
        and np.isfinite(getattr(model.cov_struct, "crude_or", 1))
        and settings["cov_type"] in allowed
        and settings["first_dep_update"] < settings["maxiter"]
        and (settings["ddof_scale"] is None or settings["ddof_scale"] >= 0)
    )


def _solved(
    model: Any, settings: Mapping[str, Any], weights: Array | None, redundant: bool
) -> tuple[Fit, int] | None:
    """The solution, and the number of steps to it."""
    fit = read_model(model)
    structure = fit.structure
    if isinstance(structure, Unread) or (fit.rank < len(fit.param_names) and not redundant):
        return None
    by_distance = isinstance(structure, structures.Autoregressive) and not model.cov_struct.grid
    if by_distance and getattr(structure, "distances", None) is None:
        return None
    if weights is None and model.weights is not None:
        weights = in_row_order(fit.clusters, model.weights_li)
    fit = replace(
        fit,
        kind=replace(fit.kind, weights=weights),
        estimated_weights=None,
        ddof=settings["ddof_scale"],
    )
    equations, start = fit.equations, settings["start_params"]
    if start is None:
        predictor = equations.start(fit.response, fit.offset)
    else:
        predictor = fit.stacked_design @ np.asarray(start, dtype=float) + fit.offset
    found = equations.solve(
        fit.response[:, None],
        predictor,
        _first_dependence(model, fit),
        warm=False,
        most_steps=settings["maxiter"],
    )
    fit = replace(fit, linear_predictor=found.predictors[:, 0], dependence=found.dependence)
    if not found.converged[0] or soundness.is_separated(fit):
        return None
    return (fit, found.steps) if fit.working.correlation.positive_definite else None


def _first_dependence(model: Any, fit: Fit) -> Array:
    given = model.cov_struct.dep_params
    if model.update_dep or given is None:
        return fit.structure.start(fit.response[:, None])
    if isinstance(fit.structure, structures.Unstructured):
        given = np.asarray(given)[np.ix_(used_times(model), used_times(model))]
    return np.array([given], dtype=float)


def _dep_params(model: Any, fit: Fit) -> Any:
    """The dependence as the model's structure holds it."""
    if not (fit.structure.n_params and model.update_dep):
        return model.cov_struct.dep_params
    if isinstance(fit.structure, structures.Unstructured):
        matrix = np.full(np.shape(model.cov_struct.dep_params), np.nan)
        matrix[np.ix_(used_times(model), used_times(model))] = fit.dependence[0]
        return matrix
    return fit.dependence[0]


def results_of(model: Any, fit: Fit, steps: int, settings: Mapping[str, Any]) -> Any:
    """Results as ``GEE.fit`` makes them. The model is left as that leaves it."""
    params, given, factor = solver.parameters(fit), settings["scale"], settings["scaling_factor"]
    ddof = len(params) if settings["ddof_scale"] is None else settings["ddof_scale"]
    if isinstance(given, float):
        scale = given
    elif given is None and isinstance(model.family, FIXED_SCALE):
        scale = 1.0
    else:
        scale = estimated_scale(fit, ddof)
    bread = fit.to_params @ fit.inverse_information
    scores = fit.clusters.sum_scaled(fit.weigh(fit.residual), fit.solved_jacobian)
    # statsmodels does not transpose the second inverse, which matters under unequal weights.
    robust = factor * bread @ (scores.T @ scores) @ fit.inverse_information @ fit.to_params.T
    reduced = None
    if settings["cov_type"] == "bias_reduced":
        corrected = sandwich(fit, fit.to_params, with_df=False).contributions["md"]
        reduced = factor * corrected.T @ corrected

    score = np.linalg.lstsq(fit.to_params.T, fit.score, rcond=None)[0]
    history: dict[str, list[Any]] = defaultdict(list)
    before, model.cov_struct.dep_params = model.cov_struct.dep_params, _dep_params(model, fit)
    history["dep_params"] = [*[before] * (steps - 1), model.cov_struct.dep_params]
    history["params"], history["score"] = [params] * steps, [score] * steps
    if getattr(fit.structure, "distances", None) is not None:
        model.cov_struct.designx = fit.structure.distances  # type: ignore[attr-defined]
    model.scaletype, model.ddof_scale, model.scaling_factor = given, ddof, factor
    model._fit_history, model.fit_history = history, defaultdict(list)
    model.cached_means = _by_cluster(fit)

    attributes = {name: settings[name] for name in ("cov_type", *_SETTINGS)} | {
        "cov_robust": robust,
        "cov_naive": factor * scale * bread @ fit.to_params.T,
        "cov_robust_bc": reduced,
        "fit_history": history,
        "score_norm": float(np.linalg.norm(score)),
        "converged": True,
        "cov_struct": model.cov_struct,
    }
    ordinal = isinstance(model, OrdinalGEE)
    kind = OrdinalGEEResults if ordinal else GEEResults
    results = kind(
        model, params, robust / scale, scale, cov_type=settings["cov_type"], attr_kwds=attributes
    )
    results._props = [*attributes, "use_t", "cov_params_default"]
    return (OrdinalGEEResultsWrapper if ordinal else GEEResultsWrapper)(results)


def _by_cluster(fit: Fit) -> list[tuple[Array, Array]]:
    """The model's `cached_means`: each cluster's means and predictors."""
    cached: list[Any] = [None] * fit.n_clusters
    for members, rows in fit.clusters.by_size:
        pairs = zip(fit.mean[rows], fit.linear_predictor[rows], strict=True)
        if len(members) == len(cached):
            return list(pairs)
        for at, pair in zip(members.tolist(), pairs, strict=True):
            cached[at] = pair
    return cached
