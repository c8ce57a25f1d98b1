"""Regressions with cluster-robust standard errors, read as the independence GEE that they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.covariance.clusters import Clusters
from gof_gee.covariance.structures import Structure
from gof_gee.fit.response import classify
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.readers.design import read_variables
from gof_gee.readers.gee import own_family

MODELS = (GLM, WLS, Logit, Probit, Poisson)  # OLS is a kind of WLS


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
    response.flags.writeable = False
    offset = np.zeros(len(design))
    for name in ("offset", "exposure"):  # statsmodels keeps the logarithm of an exposure
        offset += np.asarray(0 if getattr(model, name, None) is None else getattr(model, name))
    (clusters, labels), (basis, to_params) = Clusters.of(groups), orthogonal_basis(design)
    family, name = _family(model), np.ravel(model.endog_names)[0]
    trials = np.asarray(model.n_trials, float) if np.ndim(getattr(model, "n_trials", 1)) else None
    given = _weights(model)
    if trials is not None:
        given = trials if given is None else given * trials
    single = np.ndim(model.data.orig_endog) == 1 or model.data.orig_endog.shape[1] == 1
    originals, dropped = (
        (model.data.orig_exog, model.data.orig_endog),
        getattr(model.data, "missing_row_idx", ()),
    )
    full_rank = basis.shape[1] == design.shape[1]
    fit = Fit(
        response=response,
        linear_predictor=design @ np.asarray(results.params, dtype=float) + offset,
        offset=offset,
        basis=basis,
        to_params=to_params,
        param_names=tuple(map(str, model.exog_names)),
        family=family,
        kind=classify(response, family, given, trials, weights, dropped=False),
        observations=clusters,
        cluster_labels=pd.Index(labels),
        structure=Structure(clusters),
        dependence=np.zeros(1),
        structure_name="Independence",
        variables=read_variables(
            model, design, {str(name): response} if single else {}, originals, dropped
        ),
        response_name=str(name),
        reported_covariance=np.asarray(results.cov_params()) if full_rank else None,
    )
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


def _weights(model: Any) -> Array | None:
    if isinstance(model, GLM):
        weights = np.asarray(model.freq_weights * model.var_weights, dtype=float)
    else:  # a GLM's `weights` are those of its last iteration
        weights = np.asarray(model.weights if isinstance(model, WLS) else 1, dtype=float)
    return None if (weights == 1).all() else weights * np.ones(len(model.endog))
