"""One-step deletion diagnostics. A *unit* is what is deleted: a cluster or an observation.

Write ``A = V^-1 D`` for the solved Jacobian, ``R = W D`` for the weighted one, and r for the
weighted residuals. The information is ``B = A'R``. A unit's share of it is ``B_i = A_i' R_i``, and
its score is ``s_i = A_i' r_i``.

References
----------
Preisser and Qaqish (1996). *Biometrika* 83, 551-562.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, inverse, pieces
from gof_gee._errors import a_few, check_option, counted, quietly, warn
from gof_gee.diagnostics.standard_errors import coefficient_support
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Residuals, coefficient_covariance
from gof_gee.inference.sandwich import along_eigenvalue_one
from gof_gee.inference.support import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CRITICAL = 1.959964  # of a two-sided normal test at 5%
_MOST_TRIED = 15  # deletions whose standard errors are worked out anew, and not to first order


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """What deleting each cluster, or each observation, would do to the coefficients.

    The working correlation and any weights are held at their fitted values.

    Attributes
    ----------
    leverage : Series
        The trace of the unit's block of the hat matrix. It sums to the number of coefficients.
    dfbeta : DataFrame
        The coefficients less those without the unit, after one scoring step.
    cooks_distance : Series
        dfbeta's squared length in the model-based covariance, over the number of coefficients.
    dfbetas : DataFrame
        dfbeta in robust standard errors. NaN for a coefficient that rests on one cluster.
    decisive : DataFrame
        For each slope whose sign, or significance at the 5% level, hangs on one unit: that `unit`,
        what it `changes`, and the estimate and p-value with and without it.

    Notes
    -----
    With ``B`` the information of the ``p`` coefficients, ``B_i`` a unit's share of it, ``s_i`` its
    score, and ``V_M`` the model-based covariance (as a rule the scale times ``B^-1``)::

        leverage_i       = tr(B^-1 B_i)
        dfbeta_i         = (B - B_i)^-1 s_i
        cooks_distance_i = dfbeta_i' V_M^-1 dfbeta_i / p
        dfbetas_ij       = dfbeta_ij / se_j

    The robust standard error ``se_j`` is that of the whole fit. For an observation's dfbeta,
    ``B_i`` and ``s_i`` are what it adds to the rest of its cluster.

    References
    ----------
    Preisser and Qaqish (1996). *Biometrika* 83, 551-562.
    """

    level: str
    leverage: pd.Series
    dfbeta: pd.DataFrame
    cooks_distance: pd.Series
    # What release 0.1.0 pickled has neither.
    dfbetas: pd.DataFrame | None = None
    decisive: pd.DataFrame | None = None

    def summary_frame(self) -> pd.DataFrame:
        """`leverage`, `cooks_distance`, and columns ``dfbeta_<name>`` and ``dfbetas_<name>``.

        Returns
        -------
        DataFrame
            A row per cluster, or per observation.

        Examples
        --------
        >>> counts.gof.influence().summary_frame().shape
        (59, 10)
        """
        names = ["leverage", "cooks_distance", *(f"dfbeta_{name}" for name in self.dfbeta)]
        values = [self.leverage, self.cooks_distance, self.dfbeta]
        if self.dfbetas is not None:
            names += [f"dfbetas_{name}" for name in self.dfbetas]
            values.append(self.dfbetas)
        # Joined by position, as the labels of observations may repeat.
        return pd.DataFrame(np.column_stack(values), self.dfbeta.index, names)

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw Cook's distance against leverage, and label the most influential.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = counts.gof.influence().plot()
        """
        from gof_gee.display.influence import plot_influence

        return plot_influence(self.leverage, self.cooks_distance, self.level, ax)

    def __repr__(self) -> str:
        largest = self.summary_frame().nlargest(5, "cooks_distance")
        if self.dfbetas is not None:
            largest = largest.drop(columns=[f"dfbeta_{name}" for name in self.dfbeta])
        lines = [f"Influence of {counted(len(self.leverage), self.level)}. The largest:\n{largest}"]
        if self.decisive is not None:
            for row in self.decisive.itertuples():
                lines.append(
                    f"Without {self.level} {row.unit}, {row.coefficient} changes its "
                    f"{row.changes}: {row.estimate:.3g} (p = {row.pvalue:.2g}) becomes "
                    f"{row.without:.3g} (p = {row.pvalue_without:.2g}) after one scoring step."
                )
        return "\n".join(lines)


def influence(fit: Fit, level: str) -> Influence:
    """The diagnostics of every unit. `Influence` has their equations."""
    check_option("level", level, ("cluster", "observation"))
    deleted = deletions(fit, level)
    leverage = deleted.leverage
    steps = deleted.steps
    labels = leverage.index
    # That a cluster's own coefficient goes with it is no loss.
    shared = fit.slopes if fit.has_fixed_effects else slice(None)
    undefined = np.isnan(deleted.dfbeta[:, shared]).any(axis=1)
    if undefined.any():
        warn(
            f"A coefficient cannot be estimated without {level} {a_few(labels[undefined])}, so its "
            "dfbeta and Cook's distance are NaN there, and it has no dfbetas."
        )

    # Cook's distance is the same in any basis. Only dfbeta is mapped to the user's coefficients.
    information = fit.model_based_information(fit.scale)
    cooks_distance = np.einsum("np,np->n", steps @ information, steps) / fit.rank
    cooks_distance[undefined] = np.nan
    dfbeta = pd.DataFrame(deleted.dfbeta, labels, list(fit.param_names))
    se = robust_errors(fit, coefficient_support(fit))
    # A coefficient that a constraint fixes has no standard error, and gets a dfbetas of 0.
    dfbetas = dfbeta / np.where(se == 0, np.inf, se)
    return Influence(
        level=level,
        leverage=leverage,
        dfbeta=dfbeta,
        cooks_distance=pd.Series(cooks_distance, labels, name="cooks_distance"),
        dfbetas=dfbetas,
        decisive=_decisive(fit, level, steps, dfbeta, se),
    )


def robust_errors(fit: Fit, behind: Support) -> Array:
    """Of each coefficient. NaN for one that rests on a single cluster."""
    se = np.sqrt(np.diag(coefficient_covariance(fit)))
    return np.where(behind.alone, np.nan, se)


# ---- Leverage, and the step that a deletion causes


@dataclass(frozen=True)
class Deletions:
    """Each has a row for each unit."""

    leverage: pd.Series
    steps: Array  # of the basis's coefficients
    dfbeta: Array  # the same in the user's: NaN for one that cannot be estimated without the unit


def deletions(fit: Fit, level: str) -> Deletions:
    """Each unit's leverage, and the one-step change of the coefficients that it causes.

    The leverage is the sum of the unit's diagonal entries of the hat matrix ``R B^-1 A'``. The
    steps are ``(B - B_i)^-1 s_i``.
    """
    rank = fit.rank
    solved_jacobian = fit.solved_jacobian
    # R, with r as a last column: both go through the same operations.
    weighted = fit.weigh(np.column_stack([fit.jacobian, fit.residual]))
    hat_diagonal = np.einsum(
        "rp,rp->r", solved_jacobian @ fit.inverse_information.T, weighted[:, :rank]
    )

    # Units of one size are solved as a stack. Their rows have shape (units, size).
    if level == "cluster":
        labels = fit.cluster_labels
        leverage = fit.clusters.sum(hat_diagonal)
        by_size = fit.clusters.by_size
    else:
        labels = fit.variables.index
        leverage = fit.by_observation(hat_diagonal).sum(axis=1)
        rows = fit.by_observation(np.arange(len(hat_diagonal)))
        by_size = [(np.arange(len(labels)), rows)]
        if fit.instruments is None:  # else a missed visit is a row of weight 0
            weighted = _given_the_rest(fit, weighted, rows)

    steps = np.empty((len(labels), rank))
    lost = np.empty((len(labels), len(fit.to_params)), dtype=bool)
    for units, rows in by_size:
        numbers_per_unit = 4 * (rank + 1) * rows.shape[1]
        for part in pieces(len(units), numbers_per_unit):
            own = weighted[rows[part]]
            steps[units[part]], lost[units[part]] = _stacked_steps(
                fit, solved_jacobian[rows[part]], own[..., :rank], own[..., rank]
            )
    dfbeta = np.where(lost, np.nan, steps @ fit.to_params.T)
    return Deletions(pd.Series(leverage, labels, name="leverage"), steps, dfbeta)


def _given_the_rest(fit: Fit, values: Array, rows: Array) -> Array:
    """What the other rows of its cluster do not predict of each observation's `values`.

    For an observation j, the rest k of its cluster, and ``P = V^-1``, the inverse of a partitioned
    matrix gives ``x_j - V_jk V_kk^-1 x_k = P_jj^-1 (P x)_j``. So no V_kk needs to be inverted.
    """
    # All pairs of one observation's rows: shape (observations, rows, rows).
    first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    inverse_correlation = fit.working.correlation.precision(first.ravel(), second.ravel())
    precision = inverse_correlation.reshape(first.shape) / fit.sd[first] / fit.sd[second]  # P_jj
    solved = fit.by_observation(fit.working.solve(values))
    return (inverse(precision) @ solved).reshape(values.shape)


def _stacked_steps(
    fit: Fit, solved_jacobian: Array, jacobian: Array, residual: Array
) -> tuple[Array, Array]:
    """``(B - B_i)^-1 s_i`` for units of one size, and which coefficients each alone identifies.

    The Jacobians A and R have shape (units, size, coefficients), and r has (units, size). With
    ``G = B^-1 A'`` the step is ``G (I - R G)^-1 r``, and also ``(I - G R)^-1 G r``. The first
    inverts a matrix of the unit's size, and the second one of the coefficients' number.
    """
    _, size, rank = solved_jacobian.shape
    # One large product is faster than a stack of small ones.
    gain = solved_jacobian.reshape(-1, rank) @ fit.inverse_information.T
    gain = np.swapaxes(gain.reshape(solved_jacobian.shape), 1, 2)  # G: (units, coefficients, size)
    residual = residual[..., None]

    # `own` spans the combinations of the coefficients that only the unit informs.
    if size <= rank:
        solved, singular, own = _solve_complement(jacobian @ gain, residual)
        steps = gain @ solved
        own = gain[singular] @ own
    else:
        steps, singular, own = _solve_complement(gain @ jacobian, gain @ residual)

    lost = np.zeros((len(steps), len(fit.to_params)), dtype=bool)
    along = np.linalg.norm(fit.to_params @ own, axis=2)  # (singular units, the user's coefficients)
    lengths = np.outer(np.linalg.norm(own, axis=(1, 2)), np.linalg.norm(fit.to_params, axis=1))
    lost[singular] = along > 1e-5 * lengths
    return steps[..., 0], lost


def _solve_complement(hat: Array, target: Array) -> tuple[Array, Array, Array]:
    """``(I - hat)^-1 target`` for a stack; where that is singular; and the projections on why.

    Along an eigenvalue of 1 a unit has no residual, and so no step is taken there.
    """
    complement = np.eye(hat.shape[1]) - hat
    # An eigenvalue of 1 needs a trace of 1 or more, which spares most units the decomposition.
    suspect = np.flatnonzero(np.einsum("npp->n", hat) > 0.99)
    smallest_eigenvalue = np.abs(np.linalg.eigvals(complement[suspect])).min(axis=1)
    singular = suspect[smallest_eigenvalue < 1e-8]
    projections = along_eigenvalue_one(hat[singular])
    complement[singular] += projections
    return np.linalg.solve(complement, target), singular, projections


# ---- Conclusions that hang on one unit


def _decisive(fit: Fit, level: str, steps: Array, dfbeta: pd.DataFrame, se: Array) -> pd.DataFrame:
    """The slopes whose sign or significance changes without one unit.

    This is the package's own use of the deletion steps. Each slope's likeliest units are found by
    a rough z, and then tried with the standard errors of a fit without them.
    """
    estimates = solver.parameters(fit)
    errors_without: dict[int, Array] = {}  # by unit. One unit may matter to several slopes
    rows = []
    for slope in np.flatnonzero(fit.slopes & (se > 0)):
        estimate = estimates[slope]
        z = estimate / se[slope]
        moves = np.nan_to_num(dfbeta.to_numpy()[:, slope])
        rough_z = _rough_z_without(estimate, se[slope], moves)

        for unit in _likeliest_units(z, rough_z):
            without = estimate - moves[unit]
            keeps_sign = without * z > 0
            if keeps_sign and not _may_cross_critical(z, rough_z[unit]):
                continue

            if unit not in errors_without and len(errors_without) < _MOST_TRIED:
                errors_without[unit] = _se_without(fit, level, unit, steps[unit])
            z_without = rough_z[unit]
            if unit in errors_without:
                z_without = without / errors_without[unit][slope]

            changes = []
            if without * z < 0:
                changes.append("sign")
            if (abs(z) > _CRITICAL) != (abs(z_without) > _CRITICAL):
                changes.append("significance")
            if changes:
                pvalue, pvalue_without = 2 * special.ndtr(-np.abs([z, z_without]))
                names = dfbeta.index[unit], fit.param_names[slope], " and ".join(changes)
                rows.append((*names, estimate, pvalue, without, pvalue_without))
    columns = ["unit", "coefficient", "changes", "estimate", "pvalue", "without", "pvalue_without"]
    return pd.DataFrame(rows, columns=columns)


def _rough_z_without(estimate: float, se: float, moves: Array) -> Array:
    """``(b - d_i) / sqrt(se^2 - d_i^2)``, for an estimate b and each unit's dfbeta d_i."""
    # The robust variance is about the sum of the clusters' squared dfbetas. One of those can
    # exceed it, so the standard error is not let fall below half.
    variance = np.maximum(se**2 - moves**2, se**2 / 4)
    return (estimate - moves) / np.sqrt(variance)


def _likeliest_units(z: float, rough_z: Array) -> list[int]:
    """The units whose deletion is most likely to change a slope's sign or significance."""
    evidence = rough_z * np.sign(z)
    weakens_most = int(np.argmin(evidence))
    if abs(z) > _CRITICAL:
        return [weakens_most]
    strengthens_most = int(np.argmax(evidence))
    return [strengthens_most, weakens_most]


def _may_cross_critical(z: float, rough_z: float) -> bool:
    """Whether the rough z passes the critical value, or stops short by under half of its move."""
    short_by = (abs(rough_z) - _CRITICAL) * np.sign(abs(z) - _CRITICAL)
    return bool(short_by < abs(rough_z - z) / 2)


def _se_without(fit: Fit, level: str, unit: int, step: Array) -> Array:
    """The robust standard errors from the other rows, at the coefficients less the unit's step.

    With d that step, the residuals become ``r + D d``. They give each cluster k a score s_k, and
    the covariance is ``sum_k u_k u_k'``, for ``u_k = (B - B_i)^-1 s_k``. A stays as it was fitted.
    """
    if level == "cluster":
        unit_of_row = fit.clusters.codes
    else:
        unit_of_row = fit.stack(np.arange(fit.n_observations))
    kept = unit_of_row != unit
    # The unit's rows are zeroed and not removed, so that the fit's own arrays still serve.
    residual = kept * (fit.residual + fit.jacobian @ step)
    information = fit.solved_jacobian.T @ fit.weigh(fit.jacobian * kept[:, None])
    bread = np.linalg.pinv(information, 1e-11)  # the unit may have had a coefficient of its own
    contributions = Residuals(fit, residual).scores @ (fit.to_params @ bread).T
    return np.sqrt((contributions**2).sum(axis=0))
