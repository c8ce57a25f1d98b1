"""Is the working correlation the residuals' own?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.doubts import about_fitted_values
from gof_gee.checks.finding import Finding
from gof_gee.checks.lags import Pairs, pairs_by_lag, visit_numbers
from gof_gee.gee import structures
from gof_gee.gee.correlation import Compound
from gof_gee.gee.inferred import about_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event, has_fixed_totals
from gof_gee.gee.time_varying import varying_covariates
from gof_gee.inference.directions import Moments
from gof_gee.inference.flips import MOST_BLOCKS, restored_residuals
from gof_gee.inference.follow_up import EVENTS_MAY_END_FOLLOW_UP, events_may_end_follow_up
from gof_gee.models.refit import Consequences, Refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_PAIRS = 5
_PRIOR_ROWS = 5  # with the overall variance, added to each visit's own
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


@dataclass(frozen=True)
class _Observed:
    """The residuals' own correlation, which `directions` hands to `conclude`."""

    table: pd.DataFrame
    visit: Array | None
    common: float  # of all pairs in a cluster, whatever their lag


class WorkingCorrelation(Assumption):
    """Check the working correlation against the residuals' own, lag by lag.

    A lag counts scheduled visits or, where times are irregular, each cluster's visits in order.
    Without a time, only working independence can be checked.

    Returns
    -------
    GofResult
        With `table` (the `empirical` and `working` correlation by `lag`), `advice` and `plot()`.

    Notes
    -----
    Let e be the standardized residuals. With up to 1,000 clusters they are first restored to
    ``(I + H_i / 2) r_i``, for a cluster's block ``H_i`` of the hat matrix. Unless the fit assumes
    independence, they are also divided by their root mean square at each visit.

    For a pair s, t of a cluster with working correlation rho, the gap below has mean 0 whatever the
    scale. Cluster i contributes its gaps times a contrast c::

        gap = e_s e_t - rho (e_s^2 + e_t^2) / 2
        u_i = sum over its pairs of c(lag) gap
        statistic = (sum u_i)^2 / sum u_i^2

    c is the log of the lag, less its regression on what the structure's parameters can change, so
    that estimating them does not move the sum. The reference is chi-square with 1 df.

    Under working independence rho is 0, and the total of all products is tested too, which makes
    2 df if there are several lags::

        statistic = (sum e_s e_t)^2 / sum e_s^2 e_t^2 + (sum c e_s e_t)^2 / sum c^2 e_s^2 e_t^2

    The check is this package's own. It builds on Liang and Zeger's moment estimates of the
    correlation.

    References
    ----------
    Liang and Zeger (1986). *Biometrika* 73, 13-22.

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

    def doubt(self, fit: Fit) -> str | None:
        return about_fitted_values(fit)

    def directions(self, fit: Fit) -> Moments:
        visit = visit_numbers(fit)
        residual = _standardized(fit, visit)
        squares = residual**2

        # The square of a cluster's sum, less its rows' squares, has each pair's product twice.
        clusters = fit.observations
        sums = clusters.sum(residual)
        all_products = (sums @ sums - squares.sum()) / 2
        # The correlation at which the gaps sum to 0. In a cluster of n, a row is in n - 1 pairs.
        common = 2 * all_products / ((clusters.sizes - 1.0) @ clusters.sum(squares))

        pairs = [] if visit is None else pairs_by_lag(fit, visit)
        pairs = [each for each in pairs if len(each.later) >= _FEWEST_PAIRS]
        table, gaps = _by_lag(fit, residual, pairs, common)
        contrast = _contrast(fit, table) if pairs else np.zeros(0)
        about = _Observed(table, visit, common)

        if fit.assumes_independence:
            trend = gaps.sum(axis=0) @ contrast
            covariance = _covariance_if_independent(fit, squares, pairs, contrast)
            return self.moments([all_products, trend], covariance, about=about)
        if not contrast.any():
            raise NotApplicableError("There are no more lags than the structure has parameters.")
        contributions = gaps @ contrast
        return self.moments(contributions.sum(), contributions @ contributions, about=about)

    def conclude(self, finding: Finding) -> CorrelationResult:
        fit = finding.fit
        observed: _Observed = finding.about
        pvalue = finding.score.pvalue

        found = remedy = code = ""
        stake = _STAKE
        pressing = False  # only precision is at stake, so it matters only if some can be gained
        if pvalue <= finding.alpha:
            found = _found(fit, observed)
            obstacle = _obstacle(fit)
            best = None if obstacle else _most_precise(fit, observed.visit)
            if best is None:
                remedy = obstacle or "No other structure would gain precision here."
            else:
                refit, consequences = best
                remedy = _promise(refit, consequences)
                code = refit.code(fit)
                pressing = True
                if fit.has_exposure:
                    remedy += " That is valid only if no event ends follow-up."
            # Only independence is safe from a covariate that reacts (Pepe and Anderson 1994).
            if fit.assumes_independence and varying_covariates(fit):
                stake += " Keep independence if a covariate reacts to earlier responses."
        words = worded(finding, pvalue, found, remedy, stake, code=code, pressing=pressing)
        return finding.result(
            CorrelationResult, notes=about_occasions(fit), table=observed.table, **words
        )


def _standardized(fit: Fit, visit: Array | None) -> Array:
    """One residual per observation. A variance that changes with time is taken out."""
    # Fitting shrinks the residuals, by an amount that matters only if the clusters are few.
    residual = restored_residuals(fit) if fit.n_clusters <= MOST_BLOCKS else fit.residual
    residual = fit.outcome.standardized(residual, fit.mean, fit.response_sd)
    overall_variance = (residual**2).mean()
    # With rho = 0 a gap has mean 0 even if the two variances differ. With any other it has not.
    if visit is None or fit.assumes_independence:
        return residual / np.sqrt(overall_variance)
    # The prior steadies the variance of a visit that few clusters reach.
    sum_of_squares = np.bincount(visit, residual**2) + _PRIOR_ROWS * overall_variance
    variance_by_visit = sum_of_squares / (np.bincount(visit) + _PRIOR_ROWS)
    return residual / np.sqrt(variance_by_visit)[visit]


def _by_lag(
    fit: Fit, residual: Array, pairs: list[Pairs], common: float
) -> tuple[pd.DataFrame, Array]:
    """The table, and the sums of the gaps: clusters by lags."""
    clusters = fit.observations
    rows: list[tuple[int | str, int, float, float]] = []
    gaps = np.zeros((fit.n_clusters, len(pairs)))
    for column, at_lag in enumerate(pairs):
        earlier = residual[at_lag.earlier]
        later = residual[at_lag.later]
        products = earlier * later
        mean_squares = (earlier * earlier + later * later) / 2
        working = _working_correlation(fit, at_lag, common)
        gaps[:, column] = np.bincount(
            clusters.codes[at_lag.later], products - working * mean_squares, clusters.count
        )
        empirical = products.sum() / np.sqrt((earlier @ earlier) * (later @ later))
        rows.append((at_lag.lag, len(earlier), empirical, working.mean()))
    if not pairs:
        n_pairs = int(clusters.sizes @ (clusters.sizes - 1)) // 2
        rows.append(("any", n_pairs, common, 0.0))
    return pd.DataFrame(rows, columns=["lag", "pairs", "empirical", "working"]), gaps


def _working_correlation(fit: Fit, pairs: Pairs, common: float) -> Array:
    """Of each pair of observations, or one number if all pairs share it."""
    if fit.observation_structure is None:  # only the indicators have one, so the data's stands in
        return np.full(1, 0.0 if fit.assumes_independence else common)
    correlation = fit.working.correlation
    if isinstance(correlation, Compound):
        return correlation.between(pairs.earlier[:1], pairs.later[:1])
    return correlation.between(pairs.earlier, pairs.later)


def _covariance_if_independent(
    fit: Fit, squares: Array, pairs: list[Pairs], contrast: Array
) -> Array:
    """Of the total of all products, and of their trend with the lag.

    Products of independent residuals are uncorrelated, so their own squares give the variance. The
    contrast sums to 0 over the pairs, so the total and the trend are uncorrelated too.
    """
    cluster_squares = fit.observations.sum(squares)
    of_total = ((cluster_squares**2).sum() - squares @ squares) / 2
    of_each_lag = np.array([squares[each.earlier] @ squares[each.later] for each in pairs])
    of_trend = contrast**2 @ of_each_lag
    return np.diag([of_total, of_trend])


def _contrast(fit: Fit, table: pd.DataFrame) -> Array:
    """The log of the lag, less what a change in the structure's parameters would explain of it."""
    lag = table["lag"].to_numpy(float)
    log_lag = np.log(lag)
    derivatives = _derivatives(fit, lag, table["working"].to_numpy())
    # Least squares in which each lag counts as often as it has pairs.
    root_weight = np.sqrt(table["pairs"].to_numpy())
    coefficients, *_ = np.linalg.lstsq(
        derivatives * root_weight[:, None], log_lag * root_weight, rcond=1e-9
    )
    contrast = log_lag - derivatives @ coefficients
    if np.abs(contrast).max() > 1e-8:
        return contrast
    return np.zeros(len(lag))  # only rounding error is left


def _derivatives(fit: Fit, lag: Array, working: Array) -> Array:
    """How the working correlation moves with the structure's parameters: lags by parameters."""
    structure = fit.structure
    if isinstance(fit.observation_structure, structures.Autoregressive):
        # The derivative of rho^lag. A flat working correlation is taken for rho = 0.
        is_flat = np.ptp(working) <= 1e-3
        columns = [lag == 1] if is_flat else [lag * fit.dependence[0] ** (lag - 1)]
    elif isinstance(structure, structures.Stationary):
        columns = [lag == each for each in range(1, structure.max_lag + 1)]
    elif isinstance(structure, structures.Fixed):
        # Its parameters are not known, so allow for a shift and a rescaling.
        columns = [np.ones(len(lag)), working]
    else:
        columns = [np.ones(len(lag))]  # one correlation for all lags
    return np.column_stack(columns).astype(float)


def _found(fit: Fit, observed: _Observed) -> str:
    """In words, how the residuals' correlation departs from the working one."""
    table = observed.table
    usable = table[table["pairs"] >= table["pairs"].max() / 5]  # lags with few pairs are noisy
    first, last = usable.iloc[0], usable.iloc[-1]
    excess_at_first = first["empirical"] - first["working"]
    excess_at_last = last["empirical"] - last["working"]
    change = excess_at_last - excess_at_first
    if len(usable) == 1 or (fit.assumes_independence and abs(change) < 0.15):
        return f"A cluster's residuals have a correlation of {observed.common:.2f}"

    course = (
        f"{first['empirical']:.2f} at lag {first['lag']:.0f} "
        f"to {last['empirical']:.2f} at lag {last['lag']:.0f}"
    )
    # A growing excess need not be a rise: the working correlation may fall faster than the data's.
    empirical_falls = last["empirical"] < first["empirical"]
    working_varies = np.ptp(usable["working"]) > 1e-9
    if change > 0 and (empirical_falls or working_varies):
        return f"Correlation lasts longer than assumed, from {course}"
    return f"Correlation {'falls' if change < 0 else 'rises'} from {course}"


def _obstacle(fit: Fit) -> str:
    """Why no working correlation can be advised, if none can."""
    if fit.has_fixed_effects:
        return "With a coefficient for each cluster, use independence."
    if events_may_end_follow_up(fit):
        return f"{EVENTS_MAY_END_FOLLOW_UP}, and then only independence is unbiased."
    return ""


def _other_structures(fit: Fit, visit: Array | None) -> list[Refit]:
    """The structures that suit the response, and that these data allow."""
    possible = fit.outcome.correlated_structures
    others = []
    affordable = fit.clusters.largest <= _LARGEST_ORDINAL
    if "GlobalOddsRatio" in possible and affordable and fit.assumes_independence:
        others.append(Refit("GlobalOddsRatio"))
    if "Exchangeable" in possible:
        others.append(Refit("Exchangeable"))
    # With two rows in a cluster, Autoregressive is the same as Exchangeable.
    if "Autoregressive" in possible and visit is not None and fit.clusters.largest > 2:
        # statsmodels' Autoregressive goes by the rows' order, so unsorted rows need a time.
        if fit.clusters.sorted_by(visit) is fit.clusters:
            others.append(Refit("Autoregressive"))
        elif fit.occasions is not None:
            others.append(Refit("Autoregressive", order=fit.occasions.variable))
    # The fit's own structure is a change only if the rows are put in another order.
    return [
        each for each in others if each.structure != fit.structure_name or each.order is not None
    ]


def _most_precise(fit: Fit, visit: Array | None) -> tuple[Refit, Consequences] | None:
    """The structure under which some slope gains most, if that is worth a refit."""
    tried = []
    for refit in _other_structures(fit, visit):
        refitted = refit.carried_out(fit)
        if refitted is not None:
            tried.append((refit, Consequences.of(fit, refitted)))
    if not tried:
        return None
    refit, consequences = max(tried, key=lambda pair: pair[1].gain)
    return (refit, consequences) if consequences.gain >= _WORTHWHILE else None


def _promise(refit: Refit, consequences: Consequences) -> str:
    order = "" if refit.order is None else f", with the rows sorted by {refit.order.name},"
    return (
        f"{refit.structure}{order} would make the standard error of {consequences.gainer} "
        f"{consequences.gain:.0%} smaller.{consequences.warning}"
    )
