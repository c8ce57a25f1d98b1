"""Criteria for choosing a mean model (QIC, QICu) or a working correlation (the others).

Smaller is better. There are n clusters and p coefficients. D is the derivative of the mean, V the
working covariance without the scale phi, r the residuals, and V_R the robust covariance of the
coefficients. Each trace is the same in any basis of the design, so it is taken in the fit's own.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, dense, indicators, inverse, pieces
from gof_gee._errors import NotApplicableError, warn
from gof_gee.diagnostics.residuals import independence, resolve_scale, response_law
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Projection
from gof_gee.variables.occasions import Occasions

_LARGEST_LOG = 700  # exp overflows just above 709


def criteria(fit: Fit, scale: float | None) -> pd.Series:
    """All the criteria, at the given scale or else the fit's dispersion.

    With QL the quasi-likelihood over the scale, G the Gaussian deviance, and k the number of
    coefficients and estimated correlation parameters::

        QIC  = -2 QL + 2 CIC        AGPC = G + 2 k
        QICu = -2 QL + 2 p          SGPC = G + k log n

    CIC, RJC, GHYC and PAC are defined at the functions that compute them.

    References
    ----------
    Pan (2001). *Biometrics* 57, 120-125. (QIC and QICu.)
    Vanegas, Rondon and Paula (2023). *The R Journal* 15, 105-133. (R's glmtoolbox: the others.)
    """
    cic_scale = _scale_of_cic(fit, scale)
    scale = resolve_scale(fit, scale)

    # Shape (clusters, coefficients).
    contributions = Projection(fit).residuals.scores @ fit.inverse_information.T
    robust_covariance = contributions.T @ contributions
    cic = _cic(fit, robust_covariance, cic_scale)
    rjc = _rjc(fit, robust_covariance, scale)
    quasi_likelihood = _quasi_likelihood(fit) / scale

    eigenvalues, multiplicities = _covariance_ratios(fit)
    eigenvalues = eigenvalues / scale

    deviance = _gaussian_deviance(fit)
    n_estimated = fit.rank
    if fit.update_dependence:
        n_estimated += fit.structure.n_params

    return pd.Series(
        {
            "qic": 2 * (cic - quasi_likelihood),
            "qicu": 2 * (fit.rank - quasi_likelihood),
            "cic": cic,
            "rjc": rjc,
            "ghyc": _ghyc(eigenvalues, multiplicities),
            "pac": _pac(eigenvalues, multiplicities),
            "quasi_likelihood": quasi_likelihood,
            "scale": scale,
            "agpc": deviance + 2 * n_estimated,
            "sgpc": deviance + np.log(fit.n_clusters) * n_estimated,
        },
        name="criteria",
    )


def neighbour_correlation(fit: Fit) -> float:
    """The mean working correlation between one observation of a cluster and the next."""
    # Labels without an order say nothing of which visit is next.
    has_order = fit.occasions is not None and fit.occasions.variable.ordered
    earlier, later = (fit.in_time_order if has_order else fit.observations).apart(1)
    if not len(later):
        return 0.0
    # An observation of several rows is represented by its first.
    between = fit.working.correlation.between(fit.thresholds * earlier, fit.thresholds * later)
    return float(between.mean())


def _scale_of_cic(fit: Fit, scale: float | None) -> float:
    if scale is not None:
        return scale
    if fit.is_binary and not fit.is_bernoulli:  # early events have Pearson residuals without bound
        return fit.dispersion
    # R's glmtoolbox and geepack estimate the scale in CIC even for a 0/1 response. So does this.
    # Of any other response the dispersion is that estimate, and the ratio is 1.
    if not 0.8 < fit.pearson_scale / fit.dispersion < 1.25:
        warn(
            f"The Pearson scale of this 0/1 or ordinal response is {fit.pearson_scale:.3g}, far "
            "from 1, which distorts CIC and the penalty of QIC. Pass scale=1."
        )
    return fit.pearson_scale


def _quasi_likelihood(fit: Fit) -> float:
    """Under independence, and 0 for a perfect fit: minus half the deviance.

    For weights w and the variance function v, it is the sum over observations of
    ``w * integral of (y - t) / v(t) dt``, from y to the mean.

    References
    ----------
    Wedderburn (1974). *Biometrika* 61, 439-447.
    """
    weights = _root_weights(fit) ** 2 * _precision(fit)
    law, mean = response_law(fit)
    by_observation = fit.outcome.quasi_likelihood(law, fit.response, mean)
    total = float(by_observation @ fit.unstack(weights))
    if not np.isfinite(total):
        raise NotApplicableError(
            f"Some responses or means lie outside the range of the {law.name} variance function, "
            "so the quasi-likelihood is not defined. Use a family that admits them."
        )
    return total


def _cic(fit: Fit, robust_covariance: Array, scale: float) -> float:
    """``CIC = tr(Omega V_R) / phi``, where Omega is ``D' V^-1 W D`` under independence.

    References
    ----------
    Hin and Wang (2009). *Statistics in Medicine* 28, 642-658.
    """
    standardized_jacobian = fit.jacobian * (_root_weights(fit) / fit.response_sd)[:, None]
    # Even under independence, the rows of one categorical observation are correlated.
    solved = independence(fit).solve(standardized_jacobian)
    information = solved.T @ standardized_jacobian  # Omega
    return np.trace(information @ robust_covariance) / scale


def _rjc(fit: Fit, robust_covariance: Array, scale: float) -> float:
    """Rotnitzky and Jewell's criterion: ``sqrt((1 - tr(M) / p)^2 + (1 - tr(M^2) / p)^2)``.

    M is the inverse of the model-based covariance times V_R. It tends to the identity if the
    working covariance is right.

    References
    ----------
    Hin, Carey and Wang (2007). *The American Statistician* 61, 360-364.
    """
    ratio = fit.model_based_information(scale) @ robust_covariance  # M
    mean_eigenvalue = np.trace(ratio) / fit.rank
    mean_squared_eigenvalue = np.trace(ratio @ ratio) / fit.rank
    return np.hypot(1 - mean_eigenvalue, 1 - mean_squared_eigenvalue)


def _ghyc(eigenvalues: Array, multiplicities: Array) -> float:
    """``GHYC = tr((K - I)^2)``, from the eigenvalues of ``K = mean(r r') mean(phi V)^-1``.

    References
    ----------
    Gosho, Hamada and Yoshimura (2011). *Communications in Statistics - Theory and Methods* 40,
    3839-3856.
    """
    return float(multiplicities @ (eigenvalues - 1) ** 2)


def _pac(eigenvalues: Array, multiplicities: Array) -> float:
    """``PAC = |det K - 1|``, from the eigenvalues of the same K.

    References
    ----------
    Pardo and Alonso (2019). *Statistical Papers* 60, 1447-1467.
    """
    with np.errstate(over="ignore", divide="ignore"):
        # A multiplicity may be a fraction, and a negative number has no such power.
        sign = np.prod(np.sign(eigenvalues) ** np.round(multiplicities))
        log_determinant = multiplicities @ np.log(np.abs(eigenvalues))
        determinant = sign * np.exp(np.minimum(log_determinant, _LARGEST_LOG))
    return abs(determinant - 1)


def _gaussian_deviance(fit: Fit) -> float:
    """Minus twice the log-likelihood of normal residuals with the working covariance.

    For clusters of t_i rows, and with the Pearson estimate of phi::

        G = sum_i (t_i log(2 pi) + log det(phi V_i) + r_i' (phi V_i)^-1 r_i)

    References
    ----------
    Carey and Wang (2011). *Statistics in Medicine* 30, 3117-3124.
    """
    correlation = fit.working.correlation
    if not correlation.positive_definite:
        return np.inf  # no distribution has this covariance
    root_weights = _root_weights(fit)
    scale = fit.pearson_scale
    residual = root_weights * fit.pearson_residual
    # The determinant of a covariance is the product of its variances times that of its correlation.
    log_variances = root_weights**2 @ np.log(2 * np.pi * scale * fit.response_sd**2)
    squared_distance = residual @ correlation.solve(residual) / scale
    return float(log_variances + correlation.log_determinant + squared_distance)


def _covariance_ratios(fit: Fit) -> tuple[Array, Array]:
    """The eigenvalues of ``mean(r r') mean(V)^-1``, and how often each occurs."""
    root_weights = _root_weights(fit) * np.sqrt(_precision(fit))
    occasions = fit.occasions
    if occasions is not None and occasions.line_up:
        return _ratios_by_occasion(fit, occasions, root_weights)
    return _ratios_in_any_order(fit, root_weights)


def _ratios_by_occasion(fit: Fit, occasions: Occasions, root_weights: Array) -> tuple[Array, Array]:
    """Each entry of the two matrices is a mean over the clusters that have both its occasions."""
    # A slot is an occasion or, for a categorical response, one of that occasion's rows.
    n_slots = occasions.count * fit.thresholds
    first_slots = occasions.variable.codes * fit.thresholds
    slots = np.add.outer(first_slots, np.arange(fit.thresholds)).ravel()

    # Both have shape (clusters, slots), with 0 where a cluster has no row.
    residuals = fit.clusters.padded(root_weights * fit.residual, slots, n_slots)
    seen = fit.clusters.padded(np.ones(len(slots)), slots, n_slots)
    clusters_with_both = np.maximum(seen.T @ seen, 1)
    empirical = residuals.T @ residuals / clusters_with_both

    # With Z the slots' indicators, Z' V Z is the sum of the V_i. It is built a few columns at a
    # time, as the whole of Z could be too large to hold.
    model = Covariance(fit.response_sd, fit.working.correlation)
    in_slot = indicators(slots, n_slots, root_weights).tocsc()
    columns = [
        in_slot.T @ model.multiply(dense(in_slot[:, part])) for part in pieces(n_slots, len(slots))
    ]
    working = np.hstack(columns) / clusters_with_both

    eigenvalues = np.linalg.eigvals(empirical @ inverse(working)).real
    return eigenvalues, np.ones(n_slots)


def _ratios_in_any_order(fit: Fit, root_weights: Array) -> tuple[Array, Array]:
    """Without occasions, both matrices are averaged over all orders of a cluster's rows.

    This is the package's own extension. It makes them exchangeable, with a variance v and a
    covariance c. For the mean cluster size t, such a matrix has the eigenvalue ``v + (t - 1) c``
    for a cluster's sum, and ``v - c`` for each of the t - 1 contrasts within it.
    """
    sizes = fit.clusters.sizes
    mean_size = sizes.mean()
    n_pairs = max((sizes * (sizes - 1.0)).sum(), 1)
    residual = root_weights * fit.residual
    model = Covariance(fit.response_sd, fit.working.correlation)

    def eigenvalues(sum_of_diagonal: float, sum_of_entries: float) -> Array:
        variance = sum_of_diagonal / len(residual)
        covariance = (sum_of_entries - sum_of_diagonal) / n_pairs
        return np.array([variance + (mean_size - 1) * covariance, variance - covariance])

    empirical = eigenvalues(float(residual @ residual), (fit.clusters.sum(residual) ** 2).sum())
    working = eigenvalues(
        ((root_weights * model.sd) ** 2).sum(), float(root_weights @ model.multiply(root_weights))
    )
    return empirical / working, np.array([1, mean_size - 1])


def _root_weights(fit: Fit) -> Array:
    """The roots of the sampling weights."""
    if fit.kind.sampling is None:
        return np.ones(len(fit.response))
    return np.sqrt(fit.kind.sampling)


def _precision(fit: Fit) -> Array | float:
    """What divides each row's variance: its trials, or its inverse-variance weight."""
    return 1.0 if fit.kind.precision is None else fit.kind.precision
