"""Sandwich errors of any contrasts, with corrections for few clusters.

Write a cluster's information as ``A'R``, with ``A = V^-1 D`` and ``R = W D``. A function of its
block of the hat matrix is then a function of ``M = R B^-1 A'``. A cluster with more rows than there
are coefficients is first reduced to ``A = I``, so the work is in the smaller of the two sizes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gof_gee._arrays import Array, pieces
from gof_gee._errors import GofError
from gof_gee._limits import MAX_DF_WORK
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Projection

_FAY_GRAUBARD_BOUND = 0.75
_SMALL, _TERMS = 0.05, 9  # a hat matrix of this norm needs so many terms of a power series
_WHOLE = 1 - 1e-8  # a leverage at which a cluster alone identifies a coefficient


@dataclass(frozen=True)
class Sandwich:
    """`contributions` has, for each kind of error, a row per cluster and a column per contrast."""

    contributions: dict[str, Array]
    df: Array  # Bell and McCaffrey's (2002), for Kauermann and Carroll's errors
    alone: Array  # which clusters alone identify a coefficient

    def errors(self, kind: str) -> Array:
        return np.sqrt((self.contributions[kind] ** 2).sum(axis=0))


def cluster_factors(fit: Fit, width: int = 0) -> Iterator[tuple[Array, Array, Array]]:
    """Clusters of one size, with their A and R. `width` is what else the caller holds per row."""
    left, right, rank = fit.solved_jacobian, fit.weigh(fit.jacobian), fit.rank
    for members, rows in fit.clusters.by_size:
        size = rows.shape[1]
        for part in pieces(len(rows), 2 * (rank + width) * (size + width)):
            one, other = left[rows[part]], right[rows[part]]
            if size > rank:
                other = np.swapaxes(one, 1, 2) @ other
                one = np.broadcast_to(np.eye(rank), other.shape)
            yield members[part], one, other


def hat_functions(hat: Array) -> tuple[Array, Array, Array]:
    """``((I - M)^(-k) - I) / M`` for k = 1/2 and k = 1, and which M have an eigenvalue of 1.

    Along that eigenvalue the power is taken as 0.
    """
    unit, small = np.eye(hat.shape[1]), np.linalg.norm(hat, axis=(1, 2)) < _SMALL
    half, whole, alone = np.empty_like(hat), np.empty_like(hat), np.zeros(len(hat), dtype=bool)
    own = hat[small]
    series = np.zeros_like(own)
    for power in range(_TERMS, 0, -1):
        series = own @ series + abs(special.binom(-0.5, power)) * unit
    half[small], whole[small] = series, 2 * series + series @ own @ series
    if not small.all():
        own = hat[~small]
        alone[~small] = np.linalg.eigvals(own).real.max(axis=1) > _WHOLE
        lost = np.zeros_like(own)
        lost[alone[~small]] = _along_eigenvalue_one(own[alone[~small]])
        left = (unit - own) @ (unit - lost) + lost
        half[~small] = np.linalg.inv(left + _square_root(left)) - 1.5 * lost
        whole[~small] = np.linalg.inv(left) - 2 * lost
    return half, whole, alone


def _along_eigenvalue_one(hat: Array) -> Array:
    """The projection on the eigenvectors with an eigenvalue of 1 or more, along the others."""
    right, left = (
        vectors * (values.real > _WHOLE)[:, None]
        for values, vectors in map(np.linalg.eig, (hat, np.swapaxes(hat, 1, 2)))
    )
    left = np.swapaxes(left, 1, 2)
    return (right @ np.linalg.pinv(left @ right, 1e-10) @ left).real


def _square_root(matrices: Array) -> Array:
    """By Denman and Beavers' iteration. Repeated eigenvalues make eigenvectors too inexact."""
    root, inverse_root = matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    for _ in range(30):
        before = root
        root, inverse_root = (
            (root + np.linalg.inv(inverse_root)) / 2,
            (inverse_root + np.linalg.inv(root)) / 2,
        )
        if np.abs(root - before).max() < 1e-7:
            break
    return root


def sandwich(fit: Fit, contrasts: Array, *, with_df: bool = True) -> Sandwich:
    """`contrasts` has a row for each, on the fit's basis.

    With ``H_i`` a cluster's block of the hat matrix, Kauermann and Carroll (2001) put
    ``(I - H_i)^(-1/2) r_i`` in the sandwich, and Mancl and DeRouen (2001) ``(I - H_i)^-1 r_i``.
    Fay and Graubard (2001) divide element j of the score by ``sqrt(1 - (B_i B^-1)_jj)``.
    """
    count, rank = len(contrasts), fit.rank
    if with_df:
        _require_affordable(fit, count)
    scores, inverse = Projection(fit).residuals.scores, fit.inverse_information
    bread, to_params = contrasts @ inverse, fit.to_params
    units = np.maximum(np.linalg.norm(to_params, axis=1), 1e-300)
    back = np.linalg.pinv(to_params / units[:, None]) / units
    plain = scores @ bread.T
    found = {name: plain.copy() for name in ("robust", "kc", "fg", "md")}
    alone = np.zeros(fit.n_clusters, dtype=bool)
    moments, products = np.zeros((3, count)), np.zeros((count * with_df, rank, rank))
    for members, left, right in cluster_factors(fit, count):
        moved, score = _times(right, inverse), scores[members]
        hat, pulls = moved @ np.swapaxes(left, 1, 2), np.swapaxes(_times(left, bread.T), 1, 2)
        half, whole, alone[members] = hat_functions(hat)
        step, halfway = moved @ score[:, :, None], pulls @ half
        found["kc"][members] += (halfway @ step)[..., 0]
        found["md"][members] += (pulls @ whole @ step)[..., 0]
        leverage = np.einsum("crj,crj->cj", _times(left, back), _times(moved, to_params.T))
        scaled = score @ back / np.sqrt(1 - np.minimum(leverage, _FAY_GRAUBARD_BOUND))
        found["fg"][members] = scaled @ (bread @ to_params.T).T
        if with_df:  # the first two moments of kc's square under the working model
            pulled = (pulls + halfway @ hat) @ right
            own = np.einsum("cjp,cjp->cj", pulled, bread + halfway @ moved)
            shared = np.einsum("cjp,cjp->cj", _times(pulled, inverse), pulled)
            moments += np.array([own - shared, (own - shared) ** 2, shared**2]).sum(axis=1)
            products += pulled.transpose(1, 2, 0) @ pulled.transpose(1, 0, 2)
    df = np.full(count, np.inf)
    if with_df:
        products = products @ inverse
        across = np.einsum("jpq,jqp->j", products, products) - moments[2]
        df = np.clip(moments[0] ** 2 / np.maximum(moments[1] + across, 1e-300), 1, len(alone) - 1)
    return Sandwich(found, df, alone)


def _times(stack: Array, matrix: Array) -> Array:
    """``stack @ matrix`` as one large product."""
    return (stack.reshape(-1, stack.shape[2]) @ matrix).reshape(*stack.shape[:2], -1)


def _require_affordable(fit: Fit, count: int) -> None:
    if max(fit.n_clusters, fit.rank) * count * fit.rank**2 > MAX_DF_WORK:
        raise GofError(
            f"Small-sample degrees of freedom for {count:,} estimates, from {fit.rank:,} "
            f"coefficients and {fit.n_clusters:,} clusters, pass the limit on their work. Ask for "
            'one variable with res.gof.effect(), or use res.gof.coefficients(errors="robust").'
        )


def model_based_errors(fit: Fit, contrasts: Array) -> Array:
    """Valid only if the working covariance is the true one."""
    weighted = fit.weigh(fit.solved_jacobian) @ (contrasts @ fit.inverse_information).T
    covariance = Covariance(fit.response_sd, fit.working.correlation)
    return np.sqrt(
        np.abs(fit.scale * np.einsum("rj,rj->j", weighted, covariance.multiply(weighted)))
    )


@dataclass(frozen=True)
class Uncertainty:
    """Of some contrasts: their errors, df, and each cluster's contribution to them."""

    se: Array
    df: Array  # infinite for a normal quantile
    contributions: Array
    deletions: Array | None = None  # how far leaving out each cluster would move them

    def quantile(self, alpha: float) -> Array:
        return special.stdtrit(np.minimum(self.df, 1e12), 1 - alpha / 2)

    def pvalue(self, estimate: Array) -> Array:
        return 2 * special.stdtr(np.minimum(self.df, 1e12), -np.abs(estimate / self.se))


def uncertainty(fit: Fit, contrasts: Array, errors: str, *, deletions: bool = False) -> Uncertainty:
    """The corrected errors go with a t distribution, and the two plain ones with the normal."""
    corrected = errors not in ("model", "robust")
    if corrected or deletions:
        found = sandwich(fit, contrasts, with_df=corrected)
    else:
        plain = Projection(fit).residuals.scores @ (contrasts @ fit.inverse_information).T
        found = Sandwich({"robust": plain}, np.full(len(contrasts), np.inf), np.zeros(0))
    kind = errors if corrected else "robust"
    se = model_based_errors(fit, contrasts) if errors == "model" else found.errors(kind)
    return Uncertainty(se, found.df, found.contributions[kind], found.contributions.get("md"))
