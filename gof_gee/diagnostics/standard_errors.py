"""Standard errors with corrections for few clusters.

A function of a cluster's block of the hat matrix, applied to its residuals, is the same function
of ``B_i B^-1`` applied to its score. So each cluster needs p x p work, whatever its size.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, pieces
from gof_gee._errors import a_few, warn
from gof_gee.core.projection import Projection
from gof_gee.covariance.correlation import Covariance
from gof_gee.fit import solver
from gof_gee.fit.snapshot import Fit

FEW_CLUSTERS = 40
_FAY_GRAUBARD_BOUND = 0.75


def standard_errors(fit: Fit) -> pd.DataFrame:
    table, alone = _table(fit)
    if alone.any():
        warn(
            f"A coefficient rests on cluster {a_few(fit.cluster_labels[alone])} alone, so no "
            "sandwich can estimate its standard error. Merge the level that it alone has."
        )
    if table["robust"].isna().any():
        warn(
            f"The design has redundant columns, so {a_few(table.index[table['robust'].isna()])} "
            "cannot be estimated (NaN). Drop the intercept or one level, and fit again."
        )
    return table


def _table(fit: Fit) -> tuple[pd.DataFrame, Array]:
    """The standard errors, and which clusters alone identify a coefficient."""
    scores, inverse, to_params = (
        Projection(fit).residuals.scores,
        fit.inverse_information,
        fit.to_params,
    )
    bread, count = to_params @ inverse, len(to_params)
    units = np.maximum(np.linalg.norm(to_params, axis=1), 1e-300)
    back = np.linalg.pinv(to_params / units[:, None]) / units
    squares = {name: np.zeros(count) for name in ("robust", "kc", "fg", "md")}
    diagonal, products = np.zeros((3, count)), np.zeros((count, fit.rank, fit.rank))
    alone = np.zeros(fit.n_clusters, dtype=bool)
    left, right = fit.solved_jacobian, fit.weigh(fit.jacobian)
    for members, rows in fit.clusters.by_size:
        for part in pieces(len(rows), 4 * fit.rank * max(fit.rank, rows.shape[1])):
            own = np.swapaxes(left[rows[part]], 1, 2) @ right[rows[part]]
            hat, score = own @ inverse, scores[members[part]]
            root, alone[members[part]] = _inverse_root(hat, fit)
            half = bread @ root
            leverage = np.einsum("pj,cpq,jq->cj", back, hat, to_params)
            scaled = score @ back / np.sqrt(1 - np.minimum(leverage, _FAY_GRAUBARD_BOUND))
            steps = (
                score @ bread.T,
                _times(half, score),
                scaled @ (bread @ to_params.T).T,
                _times(half @ root, score),
            )
            for name, each in zip(squares, steps, strict=True):
                squares[name] += (each**2).sum(axis=0)
            # Bell and McCaffrey's df: the first two moments of kc's square under the working model.
            pulled = half @ own
            whole, shared = (
                np.einsum("cjp,cjp->cj", pulled, half),
                np.einsum("cjp,cjp->cj", pulled @ inverse, pulled),
            )
            diagonal += [
                (whole - shared).sum(axis=0),
                ((whole - shared) ** 2).sum(axis=0),
                (shared**2).sum(axis=0),
            ]
            products += pulled.transpose(1, 2, 0) @ pulled.transpose(1, 0, 2)
    across = np.einsum("jpq,jqp->j", products @ inverse, products @ inverse) - diagonal[2]
    df = np.clip(diagonal[0] ** 2 / np.maximum(diagonal[1] + across, 1e-300), 1, fit.n_clusters - 1)
    columns = {
        name: np.sqrt(each) for name, each in {"model": _model_based(fit), **squares}.items()
    }
    table = pd.DataFrame(columns | {"df": df}, list(fit.param_names))
    return table.where(np.tile(_identified(fit), (table.shape[1], 1)).T), alone


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cjp,cp->cj", matrices, vectors)


def _inverse_root(hat: Array, fit: Fit) -> tuple[Array, Array]:
    """(I - hat)^(-1/2), with 0 along an eigenvalue of 1; and which clusters have one."""
    information = fit.information
    if np.allclose(information, information.T) and fit.working.correlation.positive_definite:
        factor = np.linalg.cholesky(information)
        back = np.linalg.inv(factor)
        values, vectors = np.linalg.eigh(back @ hat @ factor)
        vectors, duals = factor @ vectors, np.swapaxes(vectors, 1, 2) @ back
    else:
        values, vectors = np.linalg.eig(hat.astype(complex))
        duals = np.linalg.pinv(vectors)
    whole = values.real > 1 - 1e-8
    factors = np.where(whole, 0, 1 / np.sqrt(np.where(whole, 1, 1 - values))) - 1
    return np.eye(fit.rank) + ((vectors * factors[:, None]) @ duals).real, whole.sum(axis=1) > 0


def _model_based(fit: Fit) -> Array:
    bread = fit.to_params @ fit.inverse_information
    weighted = fit.weigh(fit.solved_jacobian) @ bread.T
    covariance = Covariance(fit.response_sd, fit.working.correlation)
    return np.abs(fit.scale * np.einsum("rj,rj->j", weighted, covariance.multiply(weighted)))


def _identified(fit: Fit) -> Array:
    if len(fit.to_params) == fit.rank:
        return np.ones(fit.rank, dtype=bool)
    design = fit.stacked_design
    if (
        np.linalg.matrix_rank(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300))
        > fit.rank
    ):
        return np.ones(len(fit.to_params), dtype=bool)  # a constraint has fixed the rest
    return np.abs(np.diag(fit.to_params @ (fit.basis.T @ design)) / len(design) - 1) < 1e-6


def changed_conclusions(fit: Fit, alpha: float) -> str | None:
    """A sentence, if the recommended correction changes which slopes are significant."""
    if fit.n_clusters >= FEW_CLUSTERS or fit.reported_covariance is None:
        return None
    table, size = _table(fit)[0], np.abs(solver.parameters(fit))
    before = 2 * special.ndtr(-size / np.sqrt(np.diag(fit.reported_covariance)))
    after = 2 * special.stdtr(table["df"], -size / table["kc"]).to_numpy()
    changed = np.flatnonzero(
        ((before <= alpha) != (after <= alpha)) & fit.slopes & np.isfinite(after)
    )
    if not len(changed):
        return None
    each = (f"{table.index[at]} (p = {before[at]:.2g} becomes {after[at]:.2g})" for at in changed)
    return (
        f"With {fit.n_clusters} clusters, corrected standard errors change the conclusion for "
        f"{a_few(each, 2)}: see res.gof.standard_errors()."
    )
