"""Regressions with cluster-robust standard errors, read as the independence GEE that they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, MNLogit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._limits import MAX_REPEATED_ROWS
from gof_gee.gee.categorical import Nominal
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.read_formula import read_variables
from gof_gee.gee.read_gee import own_family
from gof_gee.gee.response import classify
from gof_gee.gee.snapshot import Fit, orthogonal_basis
from gof_gee.variables.clusters import Clusters

MODELS = (GLM, WLS, Logit, Probit, Poisson, MNLogit)  # OLS is a kind of WLS


def clusters_of(results: Any) -> Array:
    """Each row's cluster. Results that have none, or two kinds of them, are refused."""
    if not str(getattr(results, "cov_type", "")).startswith("cluster"):
        raise GofError(
            f"This {type(results.model).__name__} fit has no clusters. Fit it with cov_type="
            '"cluster", cov_kwds={"groups": ...}. For independent rows, give each its own group.'
        )
    groups = np.asarray(results.cov_kwds["groups"])
    if groups.ndim > 1 and groups.size > max(groups.shape):
        raise GofError(
            "Two-way clustering leaves no independent clusters for the tests to rest on. Fit again "
            "with one grouping: the coarser, or the one within which rows are more alike."
        )
    return groups.ravel()


def read_clustered(results: Any, weights: str) -> tuple[Fit, bool]:
    """The snapshot, and whether the fit converged."""
    model, groups = results.model, clusters_of(results)
    if model.endog is None or model.exog is None:
        raise GofError("The fit has lost its data (remove_data()). Fit the model again.")
    if hasattr(results, "constraints") or not np.isfinite(results.params).all():
        raise GofError("The fit is constrained, or did not converge. Fit it again with .fit().")
    design, response = np.array(model.exog, dtype=float), np.array(model.endog, dtype=float)
    offset = np.zeros(len(design))
    for name in ("offset", "exposure"):  # statsmodels keeps the logarithm of an exposure
        offset += np.asarray(0 if getattr(model, name, None) is None else getattr(model, name))
    family, name, outcome = _family(model), _response_name(model), _outcome(model, design)
    single = np.ndim(model.data.orig_endog) == 1 or model.data.orig_endog.shape[1] == 1
    variables = read_variables(
        model,
        design,
        {name: response} if single and outcome.categories is None else {},
        (model.data.orig_exog, model.data.orig_endog),
        getattr(model.data, "missing_row_idx", ()),
    )
    repeats, precision, sampling = _weights(model, weights)
    rows = np.repeat(np.arange(len(design)), repeats)
    if (repeats != 1).any():
        variables = variables.repeated(rows)
    trials = np.asarray(model.n_trials, float) if np.ndim(getattr(model, "n_trials", 1)) else None
    given = (precision * sampling * (1 if trials is None else trials))[rows]
    response = outcome.response(response[rows])
    response.flags.writeable = False
    kind = classify(
        response,
        family,
        None if (given == 1).all() else np.repeat(given, outcome.rows),
        None if trials is None else trials[rows],
        weights,
        dropped=False,
    )
    # The mean of a 0/1 response fixes its variance, so its weights cannot be inverse variances.
    plain = weights == "auto" and kind.name not in ("binary", "trials") and not np.ptp(sampling)
    if plain and np.ptp(precision[rows]):
        kind = kind.as_inverse_variances(precision[rows])
    stacked, offset = outcome.design(variables.design), np.repeat(offset[rows], outcome.rows)
    (clusters, labels), (basis, to_params) = Clusters.of(groups[rows]), orthogonal_basis(stacked)
    full_rank = basis.shape[1] == stacked.shape[1]
    fit = Fit(
        response=response,
        linear_predictor=stacked @ np.ravel(results.params, order="F").astype(float) + offset,
        offset=offset,
        basis=basis,
        to_params=to_params,
        param_names=outcome.param_names(variables.names),
        family=family,
        kind=kind,
        observations=clusters,
        cluster_labels=pd.Index(labels),
        structure=outcome.independence(clusters.repeat(outcome.rows)),
        dependence=np.zeros(1),
        structure_name="Independence",
        variables=variables,
        response_name=name,
        outcome=outcome,
        reported_covariance=np.asarray(results.cov_params()) if full_rank else None,
    )
    if isinstance(model, GLM) and not np.isclose(results.scale, fit.scale) and not np.ptp(given):
        fit = fit.relabelled(fitted_scale=float(results.scale / given[0]))
    elif isinstance(model, GLM) and results.scale != 1 and kind.precision is not None:
        fit = fit.relabelled(fitted_scale=float(results.scale))
    converged = getattr(results, "mle_retvals", {}).get(
        "converged", getattr(results, "converged", True)
    )
    return fit, bool(converged)


def _family(model: Any) -> Any:
    if isinstance(model, GLM):
        return own_family(model.family)
    if isinstance(model, WLS):
        return families.Gaussian()
    if isinstance(model, Poisson):
        return families.Poisson()
    return families.Binomial(families.links.Probit() if isinstance(model, Probit) else None)


def _response_name(model: Any) -> str:
    formula = getattr(model, "formula", None)
    if isinstance(model, MNLogit) and isinstance(formula, str):
        return formula.partition("~")[0].strip()
    return str(np.ravel(model.endog_names)[0])


def _outcome(model: Any, design: Array) -> Outcome:
    if not isinstance(model, MNLogit) or model.J == 2:
        return Outcome()
    codes, count = np.asarray(model.endog, dtype=np.intp), int(model.J)
    prefix = f"{_response_name(model)}["
    labels = [str(model._ynames_map[at]) for at in range(count)]
    labels = [
        each[len(prefix) : -1] if each.startswith(prefix) else each.removesuffix(".0")
        for each in labels
    ]
    # By size, and categories of one size by their covariates: neither depends on the coding.
    sizes, marks = np.bincount(codes, minlength=count), np.bincount(codes, design.sum(1), count)
    return Nominal(np.arange(float(count)), labels, tuple(np.lexsort((marks, sizes)).tolist()))


def _weights(model: Any, meaning: str) -> tuple[Array, Array, Array]:
    """How often each row is repeated, its inverse variance, and its sampling weight."""
    ones = np.ones(len(model.endog))
    frequency, precision = ones, ones
    if isinstance(model, GLM):  # whose `weights` are those of its last iteration
        frequency, precision = model.freq_weights * ones, model.var_weights * ones
    elif isinstance(model, WLS):
        precision = model.weights * ones
    frequency, precision = np.asarray(frequency), np.asarray(precision)
    if meaning != "auto" or (frequency != frequency.round()).any():
        return (frequency * precision != 0).astype(np.intp), precision, frequency
    if frequency.sum() > max(MAX_REPEATED_ROWS, len(ones)):
        raise GofError(
            f"freq_weights are repeated rows, and {frequency.sum():,.0f} of those pass the limit "
            f'of {MAX_REPEATED_ROWS:,}. If they are sampling weights, pass weights="sampling".'
        )
    return frequency.astype(np.intp) * (precision != 0), precision, ones
