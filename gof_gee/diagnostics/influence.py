"""One-step deletion diagnostics (Preisser and Qaqish 1996)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, inverse, pieces
from gof_gee._errors import a_few, check_option, counted, quietly, warn
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.projection import Residuals, coefficient_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CRITICAL = 1.959964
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
        dfbeta in robust standard errors.
    decisive : DataFrame
        For each slope whose sign, or significance at the 5% level, hangs on one unit: that `unit`,
        what it `changes`, and the estimate and p-value with and without it.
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
        frame = self.dfbeta.add_prefix("dfbeta_")
        if self.dfbetas is not None:
            frame[[f"dfbetas_{name}" for name in self.dfbetas]] = self.dfbetas.to_numpy()
        frame.insert(0, "cooks_distance", self.cooks_distance.to_numpy())
        frame.insert(0, "leverage", self.leverage.to_numpy())
        return frame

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
        for row in () if self.decisive is None else self.decisive.itertuples():
            lines.append(
                f"Without {self.level} {row.unit}, {row.coefficient} changes its {row.changes}: "
                f"{row.estimate:.3g} (p = {row.pvalue:.2g}) becomes {row.without:.3g} "
                f"(p = {row.pvalue_without:.2g})."
            )
        return "\n".join(lines)


def deletion_steps(fit: Fit, level: str) -> tuple[pd.Series, Array]:
    """Each unit's leverage, and the one-step change of the basis's coefficients that it causes."""
    rank, left = fit.rank, fit.solved_jacobian
    right = fit.weigh(np.column_stack([fit.jacobian, fit.residual]))
    hat = np.einsum("rp,rp->r", left @ fit.inverse_information.T, right[:, :rank])
    if level == "cluster":
        labels, leverage = fit.cluster_labels, fit.clusters.sum(hat)
        units = [rows for _, rows in fit.clusters.by_size]
        targets = [members for members, _ in fit.clusters.by_size]
    else:
        labels, leverage = fit.variables.index, fit.by_observation(hat).sum(axis=1)
        units, targets = [fit.by_observation(np.arange(len(hat)))], [np.arange(len(labels))]
        if fit.instruments is None:  # else a missed visit is a row of weight 0
            right = _given_the_rest(fit, right, units[0])
    steps = np.empty((len(labels), rank))
    for rows, target in zip(units, targets, strict=True):
        for part in pieces(len(rows), 4 * (rank + 1) * rows.shape[1]):
            own = right[rows[part]]
            steps[target[part]] = _deletion_steps(
                fit, left[rows[part]], own[..., :rank], own[..., rank]
            )
    return pd.Series(leverage, labels, name="leverage"), steps


def influence(fit: Fit, level: str) -> Influence:
    leverage, steps = deletion_steps(fit, check_option("level", level, ("cluster", "observation")))
    labels, rank = leverage.index, fit.rank
    undefined = np.isnan(steps[:, 0])
    if undefined.any():
        warn(
            f"A coefficient cannot be estimated without {level} {a_few(labels[undefined])}, so "
            "dfbeta and Cook's distance are NaN there. Merge the level that it alone has."
        )
    information = fit.model_based_information(fit.scale)
    distance = np.einsum("np,np->n", steps @ information, steps) / rank
    dfbeta = pd.DataFrame(steps @ fit.to_params.T, labels, list(fit.param_names))
    se = np.sqrt(np.diag(coefficient_covariance(fit)))
    return Influence(
        level,
        leverage,
        dfbeta,
        pd.Series(distance, labels, name="cooks_distance"),
        dfbeta / np.where(se > 0, se, np.inf),
        _decisive(fit, level, steps, dfbeta, se),
    )


def _decisive(fit: Fit, level: str, steps: Array, dfbeta: pd.DataFrame, se: Array) -> pd.DataFrame:
    """Each slope's likeliest units, tried with the standard errors of a fit without them."""
    params, rows, tried = solver.parameters(fit), [], dict[int, Array]()
    for at in np.flatnonzero(fit.slopes & (se > 0)):
        moved = np.nan_to_num(dfbeta.to_numpy()[:, at])
        z = params[at] / se[at]
        rough = (params[at] - moved) / np.sqrt(np.maximum(se[at] ** 2 - moved**2, se[at] ** 2 / 4))
        lowest, highest = (int(each(rough * np.sign(z))) for each in (np.argmin, np.argmax))
        for unit in (lowest,) if abs(z) > _CRITICAL else (highest, lowest):
            crosses = (abs(rough[unit]) - _CRITICAL) * np.sign(abs(z) - _CRITICAL) < abs(
                rough[unit] - z
            ) / 2
            without = params[at] - moved[unit]
            if not crosses and without * z > 0:
                continue
            if unit not in tried and len(tried) < _MOST_TRIED:
                tried[unit] = _se_without(fit, level, unit, steps[unit])
            after = without / tried[unit][at] if unit in tried else rough[unit]
            flips = without * z < 0, (abs(z) > _CRITICAL) != (abs(after) > _CRITICAL)
            changes = list(compress(("sign", "significance"), flips))
            if changes:
                pvalues = 2 * special.ndtr(-np.abs([z, after]))
                names = dfbeta.index[unit], fit.param_names[at], " and ".join(changes)
                rows.append((*names, params[at], pvalues[0], without, pvalues[1]))
    columns = ["unit", "coefficient", "changes", "estimate", "pvalue", "without", "pvalue_without"]
    return pd.DataFrame(rows, columns=columns)


def _se_without(fit: Fit, level: str, unit: int, step: Array) -> Array:
    units = fit.clusters.codes if level == "cluster" else fit.stack(np.arange(fit.n_observations))
    kept = units != unit
    residual = kept * (fit.residual + fit.jacobian @ step)
    information = fit.solved_jacobian.T @ fit.weigh(fit.jacobian * kept[:, None])
    steps = Residuals(fit, residual).scores @ (fit.to_params @ inverse(information)).T
    return np.sqrt((steps**2).sum(axis=0))


def _given_the_rest(fit: Fit, values: Array, rows: Array) -> Array:
    """What the other rows of its cluster do not predict of each observation's `values`."""
    first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    precision = fit.working.correlation.precision(first.ravel(), second.ravel())
    blocks = precision.reshape(first.shape) / fit.sd[first] / fit.sd[second]
    return (inverse(blocks) @ fit.by_observation(fit.working.solve(values))).reshape(values.shape)


def _deletion_steps(fit: Fit, left: Array, right: Array, residual: Array) -> Array:
    """(B - B_i)^-1 s_i, or NaN where the unit alone identifies a coefficient.

    With ``B_i = A'R`` and ``s_i = A'r`` that is ``B^-1 A' (I - R B^-1 A')^-1 r``, which needs a
    matrix of the unit's size. A unit with more rows than coefficients takes the first form.
    """
    size, rank = left.shape[1:]
    pulled = np.swapaxes(
        (left.reshape(-1, rank) @ fit.inverse_information.T).reshape(left.shape), 1, 2
    )
    small = size <= rank
    hat = right @ pulled if small else pulled @ right
    target = residual[..., None] if small else pulled @ residual[..., None]
    remaining = np.eye(hat.shape[1]) - hat
    suspect = np.flatnonzero(np.einsum("npp->n", hat) > 0.99)
    singular = suspect[np.abs(np.linalg.eigvals(remaining[suspect])).min(axis=1) < 1e-8]
    remaining[singular] = np.eye(hat.shape[1])
    solved = np.linalg.solve(remaining, target)
    steps = (pulled @ solved if small else solved)[..., 0]
    steps[singular] = np.nan
    return steps
