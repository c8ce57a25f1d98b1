"""The points of a cluster Q-Q plot, and a simultaneous envelope from simulated refits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import special
from scipy.ndimage import uniform_filter1d

from gof_gee._arrays import Array, Seed, generator
from gof_gee._errors import GofError, NotApplicableError, check_count
from gof_gee._progress import progress_bar
from gof_gee.diagnostics.residuals import denormalize, normalize, squared_distances
from gof_gee.display.points import QQ
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.solver import batches, refit
from gof_gee.inference.simulator import Simulator

LEVEL = 0.95
_DEFAULT_REFITS, _FEWEST_DEFAULT_REFITS, _MOST_REFITS = 199, 39, 10_000
_DEFAULT_ROWS = 4_000_000  # simulated rows that the default number of refits may cost
_MOST_POINTS = 1_000


def shown_ranks(count: int) -> Array:
    """All ranks, or of very many, both tails and an even spread between."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    tail = np.arange(_MOST_POINTS // 10)
    spread = special.ndtr(np.linspace(-1, 1, _MOST_POINTS * 8 // 10) * special.ndtri(1 - 1 / count))
    return np.unique(np.concatenate([tail, count - 1 - tail, (spread * (count - 1)).astype(int)]))


def qq_points(fit: Fit, kind: str, scale: float | None) -> QQ:
    q, sizes, ranks = (
        squared_distances(fit, kind, scale),
        fit.clusters.sizes,
        shown_ranks(fit.n_clusters),
    )
    normalized = normalize(q, sizes)
    order = np.argsort(normalized, kind="stable")[ranks]
    above = 1 - (ranks + 0.5) / fit.n_clusters
    df = int(sizes[0]) if np.ptp(sizes) == 0 else None
    return QQ(
        expected=-special.ndtri(above) if df is None else special.chdtri(df, above),
        observed=(normalized if df is None else q)[order],
        labels=np.asarray(fit.cluster_labels)[order],
        df=df,
        outlying=special.chdtrc(sizes[order], q[order]) < (1 - LEVEL) / fit.n_clusters,
    )


def _refit_count(fit: Fit, n_resamples: int | None) -> int:
    affordable = np.clip(
        _DEFAULT_ROWS // len(fit.response), _FEWEST_DEFAULT_REFITS, _DEFAULT_REFITS
    )
    count = int(affordable) if n_resamples is None else n_resamples
    return check_count("n_resamples", count, 19, _MOST_REFITS)


def _normalized(fit: Fit, kinds: Sequence[str], scale: float | None) -> Array:
    q = np.array([squared_distances(fit, kind, scale) for kind in kinds])
    return normalize(q, fit.clusters.sizes)


def under_simulation(
    fit: Fit, measure: Callable[[Fit], Array], n_resamples: int | None, rng: Seed
) -> Iterator[Array]:
    """The measure of each simulated data set that can be refitted."""
    count, simulator, draw, usable = (
        _refit_count(fit, n_resamples),
        Simulator(fit),
        generator(rng),
        0,
    )
    with progress_bar(count, "refit", delay=1.0) as bar:
        for batch in batches(fit, count):
            for each in refit(fit, simulator.draw(batch.stop - batch.start, draw)):
                bar.update()
                if each is not None:
                    with suppress(GofError):  # counted with the refits that did not converge
                        yield measure(each)
                        usable += 1
    if usable < max(19, count / 2):
        raise NotApplicableError(f"Only {usable} of {count} simulated data sets could be refitted.")


def with_envelopes(
    fit: Fit, kinds: Sequence[str], scale: float | None, n_resamples: int | None, rng: Seed
) -> list[QQ]:
    """The points for each kind of residual, with envelopes from one set of refits."""
    simulated = under_simulation(
        fit, partial(_normalized, kinds=kinds, scale=scale), n_resamples, rng
    )
    every = chain([_normalized(fit, kinds, scale)], simulated)
    curves = [np.sort(each)[:, shown_ranks(fit.n_clusters)] for each in every]
    count, usable = _refit_count(fit, n_resamples), len(curves) - 1
    plots = []
    for at, kind in enumerate(kinds):
        points = qq_points(fit, kind, scale)
        lower, upper = _simultaneous_band(np.array(curves)[:, at])
        if points.df is not None:
            lower, upper = denormalize(lower, points.df) - 1e-12, denormalize(upper, points.df)
        points = replace(points, lower=lower, upper=upper, outlying=points.observed > upper)
        plots.append(replace(points, refits=usable, failed=count - usable))
    return plots


def _simultaneous_band(curves: Array) -> tuple[Array, Array]:
    """Widen the pointwise band until it holds `LEVEL` of the curves whole.

    The observed curve is one of `curves`, so it leaves the band with probability 1 - `LEVEL` at
    most. It does so less often, as the simulation is matched to the same data.
    """
    low, centre, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
    reach = np.array([centre - low, high - centre])
    # Discrete responses give flat steps with no spread of their own, beside sudden jumps.
    smooth = uniform_filter1d(reach, max(curves.shape[1] // 10, 1), axis=1)
    reach = np.maximum(np.maximum(reach, smooth), max(np.median(reach) / 2, 1e-9))
    strays = np.sort(np.maximum((centre - curves) / reach[0], (curves - centre) / reach[1]).max(1))
    factor = strays[-1 - int((1 - LEVEL) * len(curves) + 1e-9)] * (1 + 1e-9) + 1e-9
    return centre - factor * reach[0], centre + factor * reach[1]
