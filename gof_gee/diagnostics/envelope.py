"""The points of a cluster Q-Q plot, and a simultaneous envelope from simulated refits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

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

# With the observed curve these make multiples of 20, of which 5% is a whole number.
_FEWEST_REFITS = 19
_FEWEST_DEFAULT_REFITS = 39
_DEFAULT_REFITS = 199

_MOST_REFITS = 10_000
_DEFAULT_ROWS = 4_000_000  # simulated rows that the default number of refits may cost
_MOST_POINTS = 1_000


def shown_ranks(count: int) -> Array:
    """All ranks, or of very many, both tails and an even spread between."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    lower_tail = np.arange(_MOST_POINTS // 10)
    upper_tail = count - 1 - lower_tail
    # The rest are evenly spaced in normal quantiles, and so along the axis of a normal plot.
    furthest_quantile = special.ndtri(1 - 1 / count)
    quantiles = np.linspace(-1, 1, _MOST_POINTS * 8 // 10) * furthest_quantile
    between = (special.ndtr(quantiles) * (count - 1)).astype(int)
    return np.unique(np.concatenate([lower_tail, upper_tail, between]))


def qq_points(fit: Fit, kind: str, scale: float | None) -> QQ:
    """The sorted cluster residuals, against the quantiles at ``(k - 1/2) / n``, k = 1, ..., n.

    If all n clusters have t rows, q is set against the chi-square on t df. Otherwise the
    normalized q is set against the standard normal.

    References
    ----------
    Oh, Carriere and Park (2008). *Computational Statistics and Data Analysis*.
    """
    distances = squared_distances(fit, kind, scale)  # q
    sizes = fit.clusters.sizes
    normalized = normalize(distances, sizes)
    ranks = shown_ranks(fit.n_clusters)
    shown = np.argsort(normalized, kind="stable")[ranks]
    upper_tail = 1 - (ranks + 0.5) / fit.n_clusters

    if np.ptp(sizes) == 0:
        df = int(sizes[0])
        expected = special.chdtri(df, upper_tail)
        observed = distances[shown]
    else:
        df = None
        expected = -special.ndtri(upper_tail)
        observed = normalized[shown]

    # Until there is an envelope, Bonferroni's bound decides which clusters are outlying.
    pvalues = special.chdtrc(sizes[shown], distances[shown])
    return QQ(
        expected=expected,
        observed=observed,
        labels=np.asarray(fit.cluster_labels)[shown],
        df=df,
        outlying=pvalues < (1 - LEVEL) / fit.n_clusters,
    )


def under_simulation(
    fit: Fit, measure: Callable[[Fit], Array], n_resamples: int | None, rng: Seed
) -> Iterator[Array]:
    """The measure of each simulated data set that can be refitted."""
    count = _refit_count(fit, n_resamples)
    simulator = Simulator(fit)
    random = generator(rng)
    usable = 0
    with progress_bar(count, "refit", delay=1.0) as bar:
        for batch in batches(fit, count):
            responses = simulator.draw(batch.stop - batch.start, random)
            for refitted in refit(fit, responses):
                bar.update()
                if refitted is None:
                    continue
                with suppress(GofError):  # counted with the refits that did not converge
                    yield measure(refitted)
                    usable += 1
    # If most refits fail, the rest are a selected few and no sample from the model.
    if usable < max(_FEWEST_REFITS, count / 2):
        raise NotApplicableError(f"Only {usable} of {count} simulated data sets could be refitted.")


def with_envelopes(
    fit: Fit, kinds: Sequence[str], scale: float | None, n_resamples: int | None, rng: Seed
) -> list[QQ]:
    """The points for each kind of residual, with envelopes from one set of refits."""
    measure = partial(_sorted_residuals, kinds=kinds, scale=scale)
    observed = measure(fit)
    simulated = list(under_simulation(fit, measure, n_resamples, rng))
    curves = np.array([observed, *simulated])  # (data sets, kinds, ranks)
    failed = _refit_count(fit, n_resamples) - len(simulated)

    plots = []
    for at, kind in enumerate(kinds):
        points = qq_points(fit, kind, scale)
        lower, upper = _simultaneous_band(curves[:, at])
        if points.df is not None:  # the plot shows q itself
            lower = denormalize(lower, points.df) - 1e-12  # a q of 0 can round to just below it
            upper = denormalize(upper, points.df)
        with_envelope = replace(
            points,
            lower=lower,
            upper=upper,
            outlying=points.observed > upper,
            refits=len(simulated),
            failed=failed,
        )
        plots.append(with_envelope)
    return plots


def _refit_count(fit: Fit, n_resamples: int | None) -> int:
    if n_resamples is None:
        affordable = _DEFAULT_ROWS // len(fit.response)
        n_resamples = int(np.clip(affordable, _FEWEST_DEFAULT_REFITS, _DEFAULT_REFITS))
    return check_count("n_resamples", n_resamples, _FEWEST_REFITS, _MOST_REFITS)


def _sorted_residuals(fit: Fit, kinds: Sequence[str], scale: float | None) -> Array:
    """The normalized cluster residuals at the ranks that are shown: shape (kinds, ranks)."""
    distances = np.array([squared_distances(fit, kind, scale) for kind in kinds])
    normalized = normalize(distances, fit.clusters.sizes)
    return np.sort(normalized)[:, shown_ranks(fit.n_clusters)]


def _simultaneous_band(curves: Array) -> tuple[Array, Array]:
    """Widen the pointwise band until it holds `LEVEL` of the curves whole.

    `curves` has shape (data sets, ranks). At rank k let m_k be their median, and a_k and b_k its
    distances from their 5% and 95% points. A curve x strays by::

        u = max_k max((m_k - x_k) / a_k, (x_k - m_k) / b_k)

    The band runs from ``m - c a`` to ``m + c b``, for the smallest c that is at least the u of
    `LEVEL` of the curves. That is the directional quantile envelope of Myllymäki et al. The
    smoothing of a and b, and their floor, are the package's own.

    The observed curve is one of `curves`, so it leaves the band with probability 1 - `LEVEL` at
    most. It does so less often, as the simulation is matched to the same data.

    References
    ----------
    Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017). *Journal of the Royal Statistical
    Society B* 79, 381-404.
    """
    n_curves, n_ranks = curves.shape
    low, median, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
    widths = np.array([median - low, high - median])

    # Discrete responses give flat steps with no spread of their own, beside sudden jumps. So a
    # width is at least its moving average over a tenth of the ranks, and half the median width.
    smoothed = uniform_filter1d(widths, max(n_ranks // 10, 1), axis=1)
    floor = max(np.median(widths) / 2, 1e-9)
    below, above = np.maximum(np.maximum(widths, smoothed), floor)  # a and b

    strays = np.maximum((median - curves) / below, (curves - median) / above).max(axis=1)  # u
    n_outside = int((1 - LEVEL) * n_curves + 1e-9)
    factor = np.sort(strays)[-1 - n_outside]  # c
    factor = factor * (1 + 1e-9) + 1e-9  # so that rounding leaves the curve that sets it inside
    return median - factor * below, median + factor * above
