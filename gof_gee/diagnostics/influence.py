"""One-step deletion diagnostics (Preisser and Qaqish 1996)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, inverse, pieces
from gof_gee._errors import a_few, check_option, counted, warn
from gof_gee.fit.snapshot import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    """

    level: str
    leverage: pd.Series
    dfbeta: pd.DataFrame
    cooks_distance: pd.Series

    def summary_frame(self) -> pd.DataFrame:
        """`leverage`, `cooks_distance` and a column ``dfbeta_<name>`` for each coefficient."""
        frame = self.dfbeta.add_prefix("dfbeta_")
        frame.insert(0, "cooks_distance", self.cooks_distance.to_numpy())
        frame.insert(0, "leverage", self.leverage.to_numpy())
        return frame

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw Cook's distance against leverage, and label the most influential."""
        from gof_gee.plots.influence import plot_influence

        return plot_influence(self.leverage, self.cooks_distance, self.level, ax)

    def __repr__(self) -> str:
        largest = self.summary_frame().nlargest(5, "cooks_distance")
        return f"Influence of {counted(len(self.leverage), self.level)}. The largest:\n{largest}"


def influence(fit: Fit, level: str) -> Influence:
    check_option("level", level, ("cluster", "observation"))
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
        right = _given_the_rest(fit, right, units[0])
    steps = np.empty((len(labels), rank))
    for rows, target in zip(units, targets, strict=True):
        for part in pieces(len(rows), (rank + 1) * max(rank, rows.shape[1])):
            own = np.swapaxes(left[rows[part]], 1, 2) @ right[rows[part]]
            steps[target[part]] = _deletion_steps(fit, own[..., :rank], own[..., rank])
    undefined = np.isnan(steps[:, 0])
    if undefined.any():
        warn(
            f"A coefficient cannot be estimated without {level} {a_few(labels[undefined])}, so "
            "dfbeta and Cook's distance are NaN there. Merge the level that it alone has."
        )
    information = fit.model_based_information(fit.scale)
    distance = np.einsum("np,np->n", steps @ information, steps) / rank
    return Influence(
        level,
        pd.Series(leverage, labels, name="leverage"),
        pd.DataFrame(steps @ fit.to_params.T, labels, list(fit.param_names)),
        pd.Series(distance, labels, name="cooks_distance"),
    )


def _given_the_rest(fit: Fit, values: Array, rows: Array) -> Array:
    """What the other rows of its cluster do not predict of each observation's `values`."""
    first, second = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    precision = fit.working.correlation.precision(first.ravel(), second.ravel())
    blocks = precision.reshape(first.shape) / fit.sd[first] / fit.sd[second]
    return (inverse(blocks) @ fit.by_observation(fit.working.solve(values))).reshape(values.shape)


def _deletion_steps(fit: Fit, information: Array, scores: Array) -> Array:
    """(B - B_i)^-1 s_i, or NaN where the unit alone identifies a coefficient."""
    hat = fit.inverse_information @ information
    remaining = np.eye(fit.rank) - hat
    suspect = np.flatnonzero(np.einsum("npp->n", hat) > 0.99)
    singular = suspect[np.abs(np.linalg.eigvals(remaining[suspect])).min(axis=1) < 1e-8]
    remaining[singular] = np.eye(fit.rank)
    steps = np.linalg.solve(remaining, (scores @ fit.inverse_information.T)[..., None])[..., 0]
    steps[singular] = np.nan
    return steps
