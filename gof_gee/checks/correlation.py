"""Is the working correlation the residuals' own?

For a pair with working correlation rho, ``e_s e_t - rho (e_s^2 + e_t^2) / 2`` has mean 0 whatever
the scale. These are summed against the lag, in a contrast that the fitted parameter cannot move.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.checks.lags import Pairs, pairs_by_lag, visit_numbers
from gof_gee.gee import structures
from gof_gee.gee.correlation import Compound
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event, has_fixed_totals
from gof_gee.gee.time_varying import varying_covariates
from gof_gee.inference.directions import Moments
from gof_gee.inference.flips import MOST_BLOCKS, restored_residuals
from gof_gee.models.refit import Consequences, Refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_PAIRS = 5
_WORTHWHILE = 0.05  # a fall in a standard error
_LARGEST_ORDINAL = 100  # rows of a cluster, beyond which GlobalOddsRatio is too slow to try
_STAKE = "The coefficients and their robust standard errors stay valid. At stake is precision."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CorrelationResult(CheckResult):
    """`table` has the `empirical` and the `working` correlation by `lag`."""

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the residuals' correlation by lag, beside the working correlation."""
        from gof_gee.display.checks import plot_beside

        table = self.table.drop(columns="pairs").rename(columns={"empirical": "observed"})
        return plot_beside(table, "working", "Correlation", self._titled("Correlation"), ax)


class WorkingCorrelation(Assumption):
    """Check the working correlation against the residuals' own, lag by lag.

    A lag counts scheduled visits or, where times are irregular, each cluster's visits in order.
    Without a time, only working independence can be checked.

    Returns
    -------
    GofResult
        With `table` (the `empirical` and `working` correlation by `lag`), `advice` and `plot()`.

    Examples
    --------
    >>> print(f"{res.gof.correlation().pvalue:.2f}")
    0.35
    """

    name = "correlation"
    null = "The working correlation is the true one."
    question = "a wrong working correlation"

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if has_fixed_totals(fit) or ends_at_event(fit):
            raise NotApplicableError(
                "The design ties a cluster's responses together: their total is fixed, or they end "
                "at the event. A working correlation would bias the coefficients."
            )
        if fit.is_sampled:
            raise NotApplicableError("The check does not allow for sampling or dropout weights.")
        if (fit.observations.sizes > 1).sum() < _FEWEST_PAIRS:
            raise NotApplicableError("Too few clusters have two rows that could be correlated.")
        if isinstance(fit.structure, structures.Unstructured):
            raise NotApplicableError("An unstructured working correlation assumes no pattern.")
        if not fit.assumes_independence and fit.observations.largest < 3:
            raise NotApplicableError(
                "With two rows in a cluster, one correlation is no assumption."
            )
        if not fit.assumes_independence and visit_numbers(fit) is None:
            raise NotApplicableError("The check needs the order of a cluster's rows. Pass time=.")

    def directions(self, fit: Fit) -> Moments:
        visit, clusters = visit_numbers(fit), fit.observations
        residual = _standardized(fit, visit)
        squares, sums = residual**2, clusters.sum(residual)
        products = (sums @ sums - squares.sum()) / 2
        rho = 2 * products / ((clusters.sizes - 1.0) @ clusters.sum(squares))
        pairs = [] if visit is None else pairs_by_lag(fit, visit)
        pairs = [each for each in pairs if len(each.later) >= _FEWEST_PAIRS]
        table, gaps = _by_lag(fit, residual, pairs, rho)
        about = table, visit, rho
        contrast = _contrast(fit, table) if pairs else np.zeros(0)
        if not fit.assumes_independence:
            if not contrast.any():
                raise NotApplicableError(
                    "There are no more lags than the structure has parameters."
                )
            parts = gaps @ contrast
            return self.moments(parts.sum(), parts @ parts, about=about)
        # Under independence the products are uncorrelated, so their own squares give the variance.
        spread = ((clusters.sum(squares) ** 2).sum() - squares @ squares) / 2
        own = [squares[each.earlier] @ squares[each.later] for each in pairs]
        totals = [products, gaps.sum(axis=0) @ contrast]
        return self.moments(totals, np.diag([spread, contrast**2 @ np.array(own)]), about=about)

    def conclude(self, finding: Finding) -> CorrelationResult:
        fit, (table, visit, rho), pvalue = finding.fit, finding.about, finding.score.pvalue
        found, remedy, code, stake, pressing = "", "", "", _STAKE, False
        if pvalue <= finding.alpha:
            found, remedy = _found(fit, table, rho), "No other structure would gain precision here."
            if (best := _most_precise(fit, visit)) is not None:
                (refit, effect), pressing = best, True
                remedy, code = _promise(refit, effect), refit.code(fit)
            if fit.assumes_independence and varying_covariates(fit):
                stake += " Keep independence if a covariate reacts to earlier responses."
        words = worded(finding, pvalue, found, remedy, stake, code=code, pressing=pressing)
        return finding.result(CorrelationResult, table=table, **words)


def _standardized(fit: Fit, visit: Array | None) -> Array:
    """One residual per observation. A variance that changes with time is taken out."""
    few = fit.n_clusters <= MOST_BLOCKS
    residual = restored_residuals(fit) if few else fit.residual
    residual = fit.outcome.standardized(residual, fit.mean, fit.response_sd)
    if visit is None or fit.assumes_independence:
        return residual / np.sqrt((residual**2).mean())
    prior = 5 * (residual**2).mean()  # for visits that few clusters reach
    return (
        residual
        / np.sqrt((np.bincount(visit, residual**2) + prior) / (np.bincount(visit) + 5))[visit]
    )


def _by_lag(
    fit: Fit, residual: Array, pairs: list[Pairs], rho: float
) -> tuple[pd.DataFrame, Array]:
    """The table, and each cluster's sum at each lag of the products less their expectation."""
    rows: list[tuple[int | str, int, float, float]] = []
    clusters, gaps = fit.observations, np.zeros((fit.n_clusters, len(pairs)))
    for at, each in enumerate(pairs):
        one, other = residual[each.earlier], residual[each.later]
        products, squares = one * other, (one * one + other * other) / 2
        working = _working_correlation(fit, each, rho)
        gaps[:, at] = np.bincount(
            clusters.codes[each.later], products - working * squares, clusters.count
        )
        empirical = products.sum() / np.sqrt((one @ one) * (other @ other))
        rows.append((each.lag, len(one), empirical, working.mean()))
    if not pairs:
        rows.append(("any", int(clusters.sizes @ (clusters.sizes - 1)) // 2, rho, 0.0))
    return pd.DataFrame(rows, columns=["lag", "pairs", "empirical", "working"]), gaps


def _working_correlation(fit: Fit, pairs: Pairs, rho: float) -> Array:
    """Of each pair of observations, or one number if all pairs share it."""
    if fit.observation_structure is None:  # only the indicators have one, so the data's stands in
        return np.full(1, 0.0 if fit.assumes_independence else rho)
    correlation = fit.working.correlation
    if isinstance(correlation, Compound):
        return correlation.between(pairs.earlier[:1], pairs.later[:1])
    return correlation.between(pairs.earlier, pairs.later)


def _contrast(fit: Fit, table: pd.DataFrame) -> Array:
    """The log of the lag, less what a change in the structure's parameters would explain of it."""
    lag, working, structure = (
        table["lag"].to_numpy(float),
        table["working"].to_numpy(),
        fit.structure,
    )
    moved, wanted = [np.ones(len(lag))], np.log(lag)
    if isinstance(fit.observation_structure, structures.Autoregressive):
        moved = [lag * fit.dependence[0] ** (lag - 1)] if np.ptp(working) > 1e-3 else [lag == 1]
    elif isinstance(structure, structures.Stationary):
        moved = [lag == each for each in range(1, structure.max_lag + 1)]
    elif isinstance(structure, structures.Fixed):
        moved.append(working)
    root, columns = np.sqrt(table["pairs"].to_numpy()), np.column_stack(moved).astype(float)
    left = wanted - columns @ np.linalg.lstsq(columns * root[:, None], wanted * root, rcond=1e-9)[0]
    return left if np.abs(left).max() > 1e-8 else np.zeros(len(left))


def _found(fit: Fit, table: pd.DataFrame, rho: float) -> str:
    usable = table[table["pairs"] >= table["pairs"].max() / 5]
    first, last = usable.iloc[0], usable.iloc[-1]
    change = (last["empirical"] - last["working"]) - (first["empirical"] - first["working"])
    course = f"{first['empirical']:.2f} at lag {first['lag']:.0f}" if len(usable) > 1 else ""
    if len(usable) == 1 or (fit.assumes_independence and abs(change) < 0.15):
        return f"A cluster's residuals have a correlation of {rho:.2f}"
    course += f" to {last['empirical']:.2f} at lag {last['lag']:.0f}"
    if change > 0 > last["empirical"] - first["empirical"] or (
        change > 0 and np.ptp(usable["working"]) > 1e-9
    ):
        return f"Correlation lasts longer than assumed, from {course}"
    return f"Correlation {'falls' if change < 0 else 'rises'} from {course}"


def _other_structures(fit: Fit, visit: Array | None) -> list[Refit]:
    """The structures that suit the response, and that these data allow."""
    possible = fit.outcome.correlated_structures
    others = []
    affordable = fit.clusters.largest <= _LARGEST_ORDINAL
    if "GlobalOddsRatio" in possible and affordable and fit.assumes_independence:
        others.append(Refit("GlobalOddsRatio"))
    if "Exchangeable" in possible:
        others.append(Refit("Exchangeable"))
    if "Autoregressive" in possible and visit is not None and fit.clusters.largest > 2:
        in_order = fit.clusters.sorted_by(visit) is fit.clusters
        time = None if fit.occasions is None else fit.occasions.variable
        if in_order or time is not None:  # statsmodels' Autoregressive goes by the rows' order
            others.append(Refit("Autoregressive", None if in_order else time))
    return [each for each in others if each.structure != fit.structure_name or each.order]


def _most_precise(fit: Fit, visit: Array | None) -> tuple[Refit, Consequences] | None:
    """The structure under which some slope gains most, if that is worth a refit."""
    tried = ((each, each.carried_out(fit)) for each in _other_structures(fit, visit))
    found = [(each, Consequences.of(fit, other)) for each, other in tried if other is not None]
    best = max(found, key=lambda pair: pair[1].gain, default=None)
    return best if best is not None and best[1].gain >= _WORTHWHILE else None


def _promise(refit: Refit, effect: Consequences) -> str:
    order = "" if refit.order is None else f", with the rows sorted by {refit.order.name},"
    return (
        f"{refit.structure}{order} would make the standard error of {effect.gainer} "
        f"{effect.gain:.0%} smaller.{effect.warning}"
    )
