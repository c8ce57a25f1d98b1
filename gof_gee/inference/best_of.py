"""Tests of several named sets of directions, one by one, with p-values adjusted for the search."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, dense
from gof_gee._limits import CHUNK
from gof_gee.inference import reference
from gof_gee.inference.analysis import Analysis, Score
from gof_gee.inference.directions import Directions, as_directions
from gof_gee.inference.flips import has_many_events, rare_event_factors
from gof_gee.inference.projection import Projected


@dataclass
class Search:
    """`table` has a row for each set that was tested, and `about` its payload, best first."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    about: list[Any] = field(default_factory=list)
    contained: list[str] = field(default_factory=list)  # sets that the model already spans
    too_large: list[str] = field(default_factory=list)
    draws: Array | None = None  # of the best set's score
    sums: tuple[Array, Array] | None = None  # the best set's total and contributions

    def tabulate(self, sets: list[tuple[str, Any]], rank: Array, **columns: Any) -> int:
        """Fill in the table in the order of `rank`, and return the best set's position."""
        order = np.argsort(rank, kind="stable")
        self.about = [sets[at][1] for at in order]
        ordered = {name: np.asarray(values)[order] for name, values in columns.items()}
        self.table = pd.DataFrame({"name": [sets[at][0] for at in order], **ordered})
        return int(order[0]) if len(order) else 0


@dataclass(frozen=True)
class _Member:
    name: str
    directions: Directions
    columns: Array
    analysis: Analysis

    @property
    def kind(self) -> tuple[Any, ...]:
        return self.analysis, self.directions.added, len(self.columns)


def _bundles(
    analysis: Analysis, sets: Iterable[tuple[str, Any]], method: str
) -> Iterator[list[_Member]]:
    """Sets of one kind, as many together as fit in a working array."""
    waiting: dict[tuple[Any, ...], list[_Member]] = {}
    for name, given in sets:
        directions = as_directions(given)
        columns = dense(directions.matrix).astype(float, copy=False)
        columns = columns.reshape(len(columns), -1)
        columns = directions.then(columns) if directions.then else columns
        if directions.added and len(columns) < len(analysis.fit.response):
            columns = analysis.fit.outcome.added(columns)
        member = _Member(name, directions, columns, analysis.suited_to(directions, method))
        bundle = waiting.setdefault(member.kind, [])
        if bundle and sum(each.columns.size for each in [*bundle, member]) > CHUNK:
            yield bundle
            bundle = waiting[member.kind] = []
        bundle.append(member)
    yield from waiting.values()


def score_search(
    analysis: Analysis, sets: Iterable[tuple[str, Any]], method: str, most_df: int
) -> Search:
    """Each set by its quadratic form."""
    search, found, dfs, sums = Search(), [], [], []
    scores: list[Score] = []
    for bundle in _bundles(analysis, sets, method):
        analysis = bundle[0].analysis  # itself or its exchangeable form, with the same flips
        matrix = np.vstack([each.columns.T for each in bundle]).T
        projected = analysis.project(Directions(matrix, bundle[0].directions.added))
        covariance = analysis.covariance(projected, method)
        ends = accumulate(each.columns.shape[1] for each in bundle)
        roots = []
        for member, end in zip(bundle, ends, strict=True):
            own = slice(end - member.columns.shape[1], end)
            df = projected.df(own)
            root = reference.whitener(covariance[own, own], df)
            if not root.shape[1] or df > most_df:
                (search.too_large if df > most_df else search.contained).append(member.name)
                continue
            found.append((member.name, member.directions.about))
            dfs.append(root.shape[1])
            roots.append(np.zeros((len(covariance), root.shape[1])))
            roots[-1][own] = root
            if method != "auto":
                own_total = projected.total[own]
                scores.append(analysis.asymptotic(own_total, covariance[own, own], df, method))
        if method == "auto" and roots:
            sums.append(_whitened(analysis, projected, roots))
    degrees = np.array(dfs, dtype=int)
    if sums:
        total, white = (np.hstack(each) for each in zip(*sums, strict=True))
        starts = np.cumsum(degrees) - degrees
        flipped = reference.searched(
            reference.normal_scores(np.add.reduceat(each**2, starts, axis=1), degrees)
            for each in analysis.flips.sums(total, white)
        )
        observed, pvalues = np.add.reduceat(total**2, starts), flipped.pvalues
        adjusted, rank, search.draws = flipped.adjusted, -flipped.observed, flipped.best
    else:
        observed = np.array([each.statistic for each in scores])
        pvalues = rank = np.array([each.pvalue for each in scores])
        adjusted = reference.holm(pvalues)
    search.tabulate(
        found, rank, statistic=observed, df=degrees, pvalue=pvalues, adjusted_pvalue=adjusted
    )
    return search


def _whitened(analysis: Analysis, projected: Projected, roots: list[Array]) -> tuple[Array, Array]:
    """The sums and the contributions, standardized within each set."""
    stacked, dfs = np.hstack(roots), [each.shape[1] for each in roots]
    contributions, single = analysis.contributions(projected), np.repeat(dfs, dfs) == 1
    white = contributions @ stacked
    if single.any() and not has_many_events(analysis.fit):
        white[:, single] *= rare_event_factors(projected, contributions, stacked[:, single])
    return projected.total @ stacked, white


def reduced_search(
    analysis: Analysis,
    sets: Iterable[tuple[str, Any]],
    reducer: Callable[[Projected, Directions], Callable[[Array], Array]],
) -> Search:
    """Each set by a test's own positive statistic, relative to its mean over the flips."""
    search, found, sums, statistics = Search(), [], [], []
    for name, given in sets:
        directions = as_directions(given)
        projected = analysis.project(directions)
        own = mapped_sums(analysis, projected, directions)
        if own is None:
            search.contained.append(name)
            continue
        found.append((name, directions.about))
        sums.append(own)
        statistics.append(analysis.flips.draws(*own, reducer(projected, directions)))
    if found:
        draws = np.column_stack(statistics)
        flipped = reference.searched([draws / np.abs(draws).mean(axis=0)])
        pvalues = {"pvalue": flipped.pvalues, "adjusted_pvalue": flipped.adjusted}
        best = search.tabulate(found, -flipped.observed, statistic=draws[0], **pvalues)
        search.draws, search.sums = flipped.best, sums[best]
    return search


def mapped_sums(
    analysis: Analysis, projected: Projected, directions: Directions
) -> tuple[Array, Array] | None:
    """The total and the contributions after `then`, or None if the model forces them to zero."""
    fit, then = analysis.fit, directions.then or (lambda sums: sums)
    before = analysis.contributions(projected)
    after, largest = then(before), np.abs(before).max()
    if projected.added:
        vanishes = not projected.df()
    else:
        unit = max(projected.matrix.max(), -projected.matrix.min())
        vanishes = largest <= 1e-7 * unit * np.abs(fit.weigh(fit.residual)).mean()
    if vanishes or np.abs(after).max() <= 1e-10 * largest:
        return None
    return then(projected.total), after
