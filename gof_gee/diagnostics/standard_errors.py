"""The coefficients' standard errors, intervals and p-values, with corrections for few clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, pieces
from gof_gee._errors import a_few, warn
from gof_gee.gee import solver
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.links import has_ratios
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import model_based_errors, sandwich, uncertainty

FEW_CLUSTERS = 40
_ROUNDING = 1e-8  # a share within this of 0 or 1 is taken to be that


def standard_errors(fit: Fit) -> pd.DataFrame:
    """Each coefficient's standard error of every kind, and its degrees of freedom.

    Write ``B = D' V^-1 W D`` for the information, B_i for a cluster's share of it, and H_i for its
    block of the hat matrix. The model-based covariance is the scale times ``B^-1``, if there are
    no weights. The others are ``B^-1 (sum_i s_i s_i') B^-T``, and differ in the scores::

        robust  s_i = D_i' V_i^-1 W_i r_i
        kc      the same, with (I - H_i)^(-1/2) r_i for r_i
        md      the same, with (I - H_i)^-1 r_i for r_i
        fg      element j of the robust s_i, over sqrt(1 - min(0.75, (B_i B^-1)_jj))

    `df` is Bell and McCaffrey's ``2 E(v)^2 / Var(v)``, for kc's variance v under the working model.

    References
    ----------
    Liang and Zeger (1986). *Biometrika* 73, 13-22.
    Kauermann and Carroll (2001). *Journal of the American Statistical Association* 96, 1387-1396.
    Mancl and DeRouen (2001). *Biometrics* 57, 126-134.
    Fay and Graubard (2001). *Biometrics* 57, 1198-1206.
    Bell and McCaffrey (2002). *Survey Methodology* 28, 169-181.
    """
    # Each of the user's coefficients is a contrast of the basis's: a row of `to_params`.
    sandwiches = sandwich(fit, fit.to_params)
    columns = {"model": model_based_errors(fit, fit.to_params)}
    for kind in sandwiches.contributions:
        columns[kind] = sandwiches.errors(kind)
    columns["df"] = sandwiches.df
    if sandwiches.alone.any():
        alone = fit.cluster_labels[sandwiches.alone]
        warn(
            f"A coefficient rests on cluster {a_few(alone)} alone, so no sandwich can estimate its "
            "standard error. Merge the level that it alone has."
        )
    return _where_identified(fit, pd.DataFrame(columns, list(fit.param_names)))


def coefficients(fit: Fit, errors: str, alpha: float) -> pd.DataFrame:
    """Wald tests and intervals, with one kind of the `standard_errors`.

    The p-value is ``2 P(T > |b| / se)``, and the interval ``b +- t(1 - alpha / 2) se``. T has a t
    distribution on `df` for the corrected errors, and is normal for "model" and "robust".
    """
    estimate = solver.parameters(fit)
    spread = uncertainty(fit, fit.to_params, errors)
    margin = spread.quantile(alpha) * spread.se
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "se": spread.se,
            "df": spread.df,
            "pvalue": spread.pvalue(estimate),
            "lower": estimate - margin,
            "upper": estimate + margin,
        },
        list(fit.param_names),
    )
    if has_ratios(fit.family.link):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios
    alone = _rests_on_one_cluster(fit)
    if alone.any():
        warn(
            f"{a_few(table.index[alone])} rests on one cluster alone, so no sandwich can estimate "
            "its standard error. Merge the level that it alone has."
        )
    return _where_identified(fit, table)


def _rests_on_one_cluster(fit: Fit) -> Array:
    """For each coefficient, whether it could not be estimated without some one cluster.

    Let Q be an orthonormal basis of the design, and Q_i a cluster's rows. If ``|Q_i v| = 1`` for a
    unit vector v, then ``Q v`` is 0 in every other cluster. A coefficient ``t' b`` of the basis's b
    rests on that cluster if ``t' v`` is not 0. So the coding of a factor hides none.
    """
    basis = fit.basis
    to_params = fit.to_params
    if fit.weights is not None and not fit.weights.all():  # rows of weight 0 tell nothing
        basis, transform = orthogonal_basis(basis * (fit.weights > 0)[:, None])
        to_params = to_params @ transform
    n_rows, rank = basis.shape  # each column's sum of squares is n_rows

    # Such a cluster's leverages sum to 1 or more. All sum to the rank, so few clusters qualify.
    leverage = fit.clusters.sum(np.einsum("rp,rp->r", basis, basis)) / n_rows
    may_be_alone = leverage > 1 - _ROUNDING
    from_one_cluster = np.zeros(len(to_params))  # the sum of (t' v)^2
    for members, rows in fit.clusters.by_size:
        candidates = rows[may_be_alone[members]]
        for part in pieces(len(candidates), rows.shape[1] * rank):
            _, lengths, directions = np.linalg.svd(basis[candidates[part]], full_matrices=False)
            own_directions = directions[lengths**2 / n_rows > 1 - _ROUNDING]
            from_one_cluster += ((to_params @ own_directions.T) ** 2).sum(axis=1)

    # As a share of |t|^2, this does not depend on the coefficient's units.
    rests = from_one_cluster > _ROUNDING * (to_params**2).sum(axis=1)
    return rests & _identified(fit)


def _where_identified(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with NaN in the rows of coefficients that the design does not determine."""
    identified = _identified(fit)
    if not identified.all():
        warn(
            f"The design has redundant columns, so {a_few(table.index[~identified])} cannot be "
            "estimated (NaN). Drop the intercept or one level, and fit again."
        )
    return table.where(np.tile(identified[:, None], table.shape[1]))


def _identified(fit: Fit) -> Array:
    """For each coefficient, whether it is estimable: whether ``(X^- X)_jj = 1`` for the design X.

    The basis ``Q = X T`` has ``Q'Q = N I`` over N rows, so ``T Q' / N`` is a generalized inverse.
    """
    n_params = len(fit.to_params)
    # A constraint lowers the rank too, but then the constraint determines what the design does not.
    if n_params == fit.rank or fit.fixed_params is not None:
        return np.ones(n_params, dtype=bool)
    design = fit.stacked_design
    diagonal = np.diag(fit.to_params @ (fit.basis.T @ design)) / len(design)
    return np.abs(diagonal - 1) < 1e-6


def changed_conclusions(fit: Fit, alpha: float) -> str | None:
    """A sentence, if the recommended correction changes which slopes are significant."""
    if fit.n_clusters >= FEW_CLUSTERS or fit.reported_covariance is None:
        return None
    estimate = solver.parameters(fit)
    reported_se = np.sqrt(np.diag(fit.reported_covariance))
    reported = 2 * special.ndtr(-np.abs(estimate) / reported_se)
    corrected = uncertainty(fit, fit.to_params, "kc").pvalue(estimate)
    disagree = (reported <= alpha) != (corrected <= alpha)
    changed = disagree & fit.slopes & np.isfinite(corrected)
    if not changed.any():
        return None
    changes = [
        f"{fit.param_names[at]} (p = {reported[at]:.2g} becomes {corrected[at]:.2g})"
        for at in np.flatnonzero(changed)
    ]
    return (
        f"With {fit.n_clusters} clusters, corrected standard errors change the conclusion for "
        f"{a_few(changes, 2)}: see res.gof.coefficients()."
    )
