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
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.categorical import Nominal
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.read_formula import failures_name, has_one_response_column, read_variables
from gof_gee.gee.read_gee import own_family
from gof_gee.gee.response import ResponseKind, classify
from gof_gee.gee.snapshot import Fit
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
    if groups.ndim > 1 and groups.size > max(groups.shape):  # more than a single column
        raise GofError(
            "Two-way clustering leaves no independent clusters for the tests to rest on. Fit again "
            "with one grouping: the coarser, or the one within which rows are more alike."
        )
    return groups.ravel()


def read_clustered(results: Any, weights: str) -> tuple[Fit, bool]:
    """The snapshot, and whether the fit converged."""
    model = results.model
    groups = clusters_of(results)
    if model.endog is None or model.exog is None:
        raise GofError("The fit has lost its data (remove_data()). Fit the model again.")
    if hasattr(results, "constraints") or not np.isfinite(results.params).all():
        raise GofError("The fit is constrained, or did not converge. Fit it again with .fit().")

    # Copies, as the model's arrays may be views of the user's data.
    design = np.array(model.exog, dtype=float)
    values = np.array(model.endog, dtype=float)
    family = _family(model)
    name = _response_name(model)
    outcome = _outcome(model, design)
    # MNLogit holds codes in place of the data's values.
    holds_the_data = has_one_response_column(model) and outcome.categories is None
    variables = read_variables(
        model,
        design,
        recorded={name: values} if holds_the_data else {},
        given=(model.data.orig_exog, model.data.orig_endog),
        dropped=getattr(model.data, "missing_row_idx", ()),
    )

    # For each observation of the snapshot, the model's row that it repeats.
    repeats, precision, sampling = _weights(model, weights)
    rows = np.repeat(np.arange(len(design)), repeats)
    if (repeats != 1).any():
        variables = variables.repeated(rows)
    response = outcome.response(values[rows])
    response.flags.writeable = False

    trials = _trials(model)
    total_weights = precision * sampling
    if trials is not None:
        total_weights = total_weights * trials
        trials = trials[rows]
    total_weights = total_weights[rows]
    by_row = None if (total_weights == 1).all() else np.repeat(total_weights, outcome.rows)
    kind = classify(response, family, by_row, trials, weights, dropped=False)
    if weights == "auto" and _are_inverse_variances(kind, precision[rows], sampling):
        kind = kind.as_inverse_variances(precision[rows])

    stacked = outcome.design(variables.design)
    offset = np.repeat(total_offset(model)[rows], outcome.rows)
    clusters, labels = Clusters.of(groups[rows])
    basis, to_params = orthogonal_basis(stacked)
    full_rank = basis.shape[1] == stacked.shape[1]
    params = np.ravel(results.params, order="F")  # MNLogit has a column for each category
    log_exposure = getattr(model, "exposure", None)
    fit = Fit(
        response=response,
        linear_predictor=stacked @ params.astype(float) + offset,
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
        log_exposure=None if log_exposure is None else np.asarray(log_exposure)[rows],
        failures_name=None if trials is None else failures_name(model),
        is_regression=True,
        is_recoded=isinstance(model, MNLogit) and category_labels(model) != ["0", "1"],
    )
    if isinstance(model, GLM):
        fit = _with_glm_scale(fit, results.scale, total_weights)
    return fit, _converged(results)


def _are_inverse_variances(kind: ResponseKind, precision: Array, sampling: Array) -> bool:
    """Whether unequal `var_weights`, or WLS's weights, can be taken at their word."""
    # The mean of a 0/1 response fixes its variance, so its weights cannot be inverse variances.
    if kind.name in ("binary", "trials"):
        return False
    return bool(np.ptp(sampling) == 0 and np.ptp(precision) != 0)


def _with_glm_scale(fit: Fit, scale: float, weights: Array) -> Fit:
    """The snapshot with a GLM's own scale, where that has the same meaning in both."""
    if not np.isclose(scale, fit.scale) and np.ptp(weights) == 0:
        # The snapshot drops a constant weight, which the GLM's scale has in it.
        return fit.relabelled(fitted_scale=float(scale / weights[0]))
    if scale != 1 and fit.kind.precision is not None:
        return fit.relabelled(fitted_scale=float(scale))
    return fit


def _converged(results: Any) -> bool:
    """Maximum likelihood says so in `mle_retvals`, and IRLS in `converged`. OLS has neither."""
    reported = getattr(results, "mle_retvals", {})
    return bool(reported.get("converged", getattr(results, "converged", True)))


def total_offset(model: Any) -> Array:
    """The offset plus the logarithm of the exposure."""
    offset = np.zeros(len(model.exog))
    for name in ("offset", "exposure"):  # statsmodels keeps the logarithm of an exposure
        part = getattr(model, name, None)
        if part is not None:
            offset += np.asarray(part)
    return offset


def _trials(model: Any) -> Array | None:
    """The totals of a GLM's two-column response. For any other, `n_trials` is a scalar."""
    trials = getattr(model, "n_trials", 1)
    return np.asarray(trials, float) if np.ndim(trials) else None


def _family(model: Any) -> Any:
    if isinstance(model, GLM):
        return own_family(model.family)
    if isinstance(model, WLS):
        return families.Gaussian()
    if isinstance(model, Poisson):
        return families.Poisson()
    if isinstance(model, Probit):
        return families.Binomial(families.links.Probit())
    return families.Binomial()  # Logit, and the indicators of MNLogit


def _response_name(model: Any) -> str:
    formula = getattr(model, "formula", None)
    if isinstance(model, MNLogit) and isinstance(formula, str):
        return formula.partition("~")[0].strip()
    return str(np.ravel(model.endog_names)[0])


def _outcome(model: Any, design: Array) -> Outcome:
    if not isinstance(model, MNLogit) or model.J == 2:  # J is the number of categories
        return Outcome()
    codes = np.asarray(model.endog, dtype=np.intp)
    n_categories = int(model.J)
    labels = category_labels(model)
    # By size, and categories of one size by their covariates: neither depends on the coding.
    sizes = np.bincount(codes, minlength=n_categories)
    covariate_sums = np.bincount(codes, weights=design.sum(axis=1), minlength=n_categories)
    order = np.lexsort((covariate_sums, sizes))  # sorts by its last key first
    return Nominal(np.arange(float(n_categories)), labels, tuple(order.tolist()))


def category_labels(model: Any) -> list[str]:
    """Of an MNLogit, in the order of its codes."""
    return [_category_label(model, code) for code in range(int(model.J))]


def _category_label(model: Any, code: int) -> str:
    """MNLogit keeps only a name for each category, such as "y[mild]" or "2.0"."""
    name = str(model._ynames_map[code])
    prefix = f"{_response_name(model)}["
    return name[len(prefix) : -1] if name.startswith(prefix) else name.removesuffix(".0")


def _weights(model: Any, meaning: str) -> tuple[Array, Array, Array]:
    """How often each row is repeated, its inverse variance, and its sampling weight."""
    ones = np.ones(len(model.endog))
    frequency = ones
    precision = ones
    if isinstance(model, GLM):  # whose `weights` are those of its last iteration
        frequency = np.asarray(model.freq_weights * ones)
        precision = np.asarray(model.var_weights * ones)
    elif isinstance(model, WLS):
        precision = np.asarray(model.weights * ones)

    # A row of weight 0 plays no part in the fit, and is repeated 0 times.
    counts_rows = meaning == "auto" and (frequency == frequency.round()).all()
    if not counts_rows:
        repeats = np.where(frequency * precision == 0, 0, 1)
        return repeats, precision, frequency
    if frequency.sum() > max(MAX_REPEATED_ROWS, len(ones)):
        raise GofError(
            f"freq_weights are repeated rows, and {frequency.sum():,.0f} of those pass the limit "
            f'of {MAX_REPEATED_ROWS:,}. If they are sampling weights, pass weights="sampling".'
        )
    repeats = np.where(precision == 0, 0, frequency.astype(np.intp))
    return repeats, precision, ones
