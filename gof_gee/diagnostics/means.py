"""Observed and fitted means by group of rows, with cluster-robust intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from gof_gee._arrays import Array, indicators
from gof_gee._errors import GofError, quietly
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Bins, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS, _MOST_LEVELS, _MOST_GROUPS = 24, 40, 8
_ROWS_PER_BIN = 10


def response_range(fit: Fit) -> tuple[float, float]:
    """Where the responses, and so their means, can lie."""
    if fit.is_binary or fit.kind.law.form == "binomial":
        return 0.0, 1.0
    return (0.0 if fit.response.min() >= 0 else -np.inf), np.inf


def group_means(
    fit: Fit,
    codes: Array,
    count: int,
    observed: Array,
    fitted: Array,
    sd: Array,
    bounds: tuple[float, float],
) -> dict[str, Array]:
    """Weighted means of one value per observation, and a 95% interval for the observed one.

    The interval is cut at `bounds`, between which the values must lie.
    """
    clusters = fit.observations
    weight = np.ones(len(codes)) if fit.weights is None else fit.unstack(fit.weights)
    total = np.maximum(np.bincount(codes, weight, count), 1e-300)
    seen, expected = (
        np.bincount(codes, weight * each, count) / total for each in (observed, fitted)
    )
    centred = weight * (observed - seen[codes])
    holding = clusters.count_in(codes, count)
    if holding.sum() == len(codes):  # no cluster has two rows in a group
        squares = np.bincount(codes, centred**2, count)
    else:
        sums = sparse.csr_matrix(clusters.summer(centred) @ indicators(codes, count))
        squares = np.bincount(sums.indices, sums.data**2, count)
    df = np.maximum(holding - 1, 1)
    # Rows that all agree, or lie in one cluster, show no spread. That of all rows stands in.
    modelled = fit.dispersion * np.bincount(codes, (weight * sd) ** 2, count)
    spread = np.bincount(codes, weight * (observed - seen[codes]) ** 2, count)
    pooled = np.average((observed - seen[codes]) ** 2, weights=weight)
    stand_in = pooled * np.bincount(codes, weight**2, count)
    variance = np.where((spread > 0) & (holding > 1), squares * holding / df, stand_in)
    half = special.stdtrit(df, 0.975) * np.sqrt(variance) / total
    lowest, highest = bounds
    low = np.maximum(seen - half, lowest)
    high = np.minimum(seen + half, highest)
    surprise = (seen - expected) * total / np.sqrt(np.maximum(modelled, 1e-300))
    sizes = {
        "z": surprise,
        "gap": surprise / np.sqrt(np.maximum(np.bincount(codes, None, count), 1)),
    }
    return {"fitted": expected, "observed": seen, "lower": low, "upper": high} | sizes


@dataclass(frozen=True, eq=False)
class Means:
    """`table` has a row for each place along `over`, group of `by` and ordinal category."""

    table: pd.DataFrame
    response: str
    over: str
    by: str | None

    @property
    def worst(self) -> str:
        """The place with the largest gap in SDs, of those with rows enough to show it, in words."""
        z, gaps = (self.table[each].abs().to_numpy() for each in ("z", "gap"))
        row = self.table.iloc[int((gaps * (z >= 0.7 * z.max())).argmax())]
        place = ", ".join(filter(None, (row["place"], row["group"])))
        gap = max(abs(row["observed"] - row["fitted"]), 1e-4 * abs(row["fitted"]), 1e-12)
        digits = int(np.clip(1 - np.floor(np.log10(gap)), 0, 12))
        observed, fitted = (f"{row[each]:,.{digits}f}" for each in ("observed", "fitted"))
        share = f" share of category {row['category']}" if "category" in row else ""
        return f"{place}: observed{share} {observed}, fitted {fitted}"

    @quietly
    def plot(self, ax: Axes | None = None, title: str = "Observed and fitted") -> Figure:
        from gof_gee.display.means import plot_means

        return plot_means(self.table, self.response, self.over, title, ax)


def usual_view(fit: Fit) -> tuple[Variable, Variable | None]:
    """Over time, or else the finest variable; by the first grouping of whole clusters."""
    variables = [each.variable for each in fit.variables.covariates]
    finest = max(variables, key=lambda each: min(len(each.distinct), 12), default=None)
    over = fit.occasions.variable if fit.occasions is not None else finest or fit.fitted_level
    groups = [each for each in variables if len(each.distinct) <= 4 and not each.orders_like(over)]
    groups.sort(key=lambda each: not fit.observations.is_constant(each.values))
    return over, next(iter(groups), None)


def means_along(fit: Fit, over: Variable, by: Variable | None) -> Means:
    groups = Bins(np.zeros(fit.n_observations, np.intp), [""]) if by is None else _groups(by)
    places, own = _places(over, fit.n_observations // groups.count)
    present, codes = np.unique(groups.codes * places.count + places.codes, return_inverse=True)
    group, place = np.divmod(present, places.count)
    centre = np.bincount(codes, over.values) / np.bincount(codes)
    if own:
        centre = over.distinct[place]
    columns: dict[str, Any] = {
        "place": np.array(places.labels, dtype=object)[place],
        "group": np.array(groups.labels, dtype=object)[group],
        "x": place if over.kind == "label" else [over.value(each) for each in centre],
    }
    if over.kind == "label":
        columns["level"] = list(np.array(places.levels, dtype=object)[place])
    outcome = fit.outcome
    observed = outcome.series(fit.response)
    fitted = outcome.series(fit.mean)
    sd = outcome.series_sd(fit.mean, fit.response_sd)
    bounds = response_range(fit)
    parts = []
    for at, keys in enumerate(outcome.series_keys()):
        series = observed[:, at], fitted[:, at], sd[:, at]
        means = group_means(fit, codes, len(present), *series, bounds)
        parts.append(pd.DataFrame(columns | keys | means))
    table = pd.concat(parts, ignore_index=True)
    return Means(table, fit.response_name, over.name, None if by is None else by.name)


def _places(over: Variable, rows: int) -> tuple[Bins, bool]:
    """The variable's own values if each has some rows, else bins of it."""
    count = len(over.distinct)
    if over.kind == "label":
        own = count <= _MOST_LEVELS
    else:
        sizes = np.bincount(over.codes) if count <= _MOST_POINTS else np.zeros(1)
        own = count <= 4 or (rows >= 3 * count and 4 * np.quantile(sizes, 0.25) > sizes.max())
    if own:
        return over.own_bins(), True
    over.require_order("A plot along it")
    cuts = over.quantile_cuts(int(np.clip(rows // _ROWS_PER_BIN, 4, 10)))
    sizes = np.bincount(over.cut(cuts))  # ties can leave the last bin nearly empty
    return over.cut_bins(cuts[:-1] if 3 * sizes[-1] < sizes.mean() else cuts), False


def _groups(by: Variable) -> Bins:
    if len(by.distinct) <= (_MOST_GROUPS if by.kind == "label" else 5):
        return by.own_bins()
    if not by.ordered:
        raise GofError(
            f"{by.name!r} has {len(by.distinct):,} levels, and one plot can tell "
            f"{_MOST_GROUPS} apart. Merge some, or pass it as over=."
        )
    return by.quantile_bins(3)


def can_group(by: Variable) -> bool:
    return by.ordered or len(by.distinct) <= _MOST_GROUPS


def can_order(over: Variable) -> bool:
    return over.ordered or len(over.distinct) <= _MOST_LEVELS
