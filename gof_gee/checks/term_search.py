"""Score tests of several groups of columns, one by one, with p-values adjusted for the search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._limits import CHUNK
from gof_gee.checks.analysis import Analysis, Score
from gof_gee.core import reference
from gof_gee.core.flips import rare_event_factors
from gof_gee.core.projection import Directions, Projected


@dataclass(frozen=True)
class Candidate:
    term: str
    kind: str
    columns: Array


@dataclass(frozen=True)
class Search:
    table: pd.DataFrame  # best first
    draws: Array | None  # of the best candidate's score
    contained: list[str]  # terms that the model already spans
    too_large: list[str]


def _bundles(candidates: Iterable[Candidate]) -> Iterator[list[Candidate]]:
    bundle: list[Candidate] = []
    for candidate in candidates:
        if bundle and sum(each.columns.size for each in [*bundle, candidate]) > CHUNK:
            yield bundle
            bundle = []
        bundle.append(candidate)
    if bundle:
        yield bundle


def search(
    analysis: Analysis, candidates: Iterable[Candidate], method: str, most_df: int
) -> Search:
    found: list[tuple[str, str]] = []
    scores: list[Score] = []
    dfs, draws, contained, too_large = [], [], list[str](), list[str]()
    for bundle in _bundles(candidates):
        matrix = np.vstack([each.columns.T for each in bundle]).T
        projected = analysis.project(Directions(matrix, added=True))
        covariance = analysis.covariance(projected, method)
        ends = accumulate(each.columns.shape[1] for each in bundle)
        roots = []
        for candidate, end in zip(bundle, ends, strict=True):
            own = slice(end - candidate.columns.shape[1], end)
            df = projected.df(own)
            root = reference.whitener(covariance[own, own], df)
            if not root.shape[1] or df > most_df:
                (too_large if df > most_df else contained).append(candidate.term)
                continue
            found.append((candidate.term, candidate.kind))
            dfs.append(root.shape[1])
            roots.append(np.zeros((len(covariance), root.shape[1])))
            roots[-1][own] = root
            if method != "auto":
                own_total = projected.total[own]
                scores.append(analysis.asymptotic(own_total, covariance[own, own], df, method))
        if method == "auto" and roots:
            draws.append(_whitened(analysis, projected, roots))
    best = None
    if draws:
        total, white = (np.hstack(each) for each in zip(*draws, strict=True))
        starts, degrees = np.cumsum(dfs) - dfs, np.array(dfs)
        flipped = reference.searched(
            reference.normal_scores(np.add.reduceat(sums**2, starts, axis=1), degrees)
            for sums in analysis.flips.sums(total, white)
        )
        observed, pvalues = np.add.reduceat(total**2, starts), flipped.pvalues
        adjusted, rank, best = flipped.adjusted, -flipped.observed, flipped.best
    else:
        observed = np.array([each.statistic for each in scores])
        pvalues = rank = np.array([each.pvalue for each in scores])
        adjusted = reference.holm(pvalues)
    order = np.argsort(rank, kind="stable")
    table = pd.DataFrame(
        {
            "term": [found[at][0] for at in order],
            "kind": [found[at][1] for at in order],
            "statistic": observed[order],
            "df": np.array(dfs, dtype=int)[order],
            "pvalue": pvalues[order],
            "adjusted_pvalue": adjusted[order],
        }
    )
    return Search(table, best, contained, too_large)


def _whitened(analysis: Analysis, projected: Projected, roots: list[Array]) -> tuple[Array, Array]:
    """The sums and the contributions, standardized within each candidate."""
    stacked, dfs = np.hstack(roots), [each.shape[1] for each in roots]
    contributions, single = analysis.contributions(projected), np.repeat(dfs, dfs) == 1
    white = contributions @ stacked
    if single.any():
        white[:, single] *= rare_event_factors(projected, contributions, stacked[:, single])
    return projected.total @ stacked, white
