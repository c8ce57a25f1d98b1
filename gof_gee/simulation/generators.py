"""Correlated responses whose marginal means are exactly the ones given.

`groups` has a cluster label for each row. `correlation` is that of the underlying normals (a
Gaussian copula); discrete responses come out somewhat less correlated. `structure` is
"exchangeable", or "ar1" over each cluster's rows in their order.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, Seed, generator
from gof_gee._errors import GofError, check_between, check_option
from gof_gee.gee.structures import joint_probability
from gof_gee.inference.copula import AutoregressiveCopula, ExchangeableCopula, pairwise_copula
from gof_gee.inference.margins import Counts, Levels, Normal
from gof_gee.variables.clusters import Clusters


def _read(
    argument: str, values: Any, groups: Any, low: float = -np.inf, high: float = np.inf
) -> tuple[Array, Clusters]:
    labels, numbers = np.asarray(groups), np.asarray(values, dtype=float)
    if labels.ndim != 1 or not len(labels) or pd.isna(labels).any():
        raise GofError("groups must hold one cluster label for each row, with none missing.")
    if numbers.ndim == 0:
        numbers = np.full(len(labels), numbers)
    if numbers.shape != labels.shape:
        raise GofError(
            f"{argument} needs one value for each of the {len(labels):,} rows of groups."
        )
    if not (np.isfinite(numbers) & (numbers >= low) & (numbers <= high)).all():
        raise GofError(f"{argument} must be finite, and between {low:g} and {high:g}.")
    return numbers, Clusters.of(labels)[0]


def _normals(clusters: Clusters, correlation: float, structure: str, rng: Seed) -> Array:
    serial = check_option("structure", structure, ("exchangeable", "ar1")) == "ar1"
    lowest = -1 if serial else -1 / max(clusters.largest - 1, 1)
    rho = check_between("correlation", correlation, lowest, 1)
    copula = (AutoregressiveCopula if serial else ExchangeableCopula)(clusters, rho)
    return copula(generator(rng).standard_normal((len(clusters.codes), 1)))


def binary(
    mean: Any,
    groups: Any,
    *,
    correlation: float | None = None,
    structure: str = "exchangeable",
    odds_ratio: float | None = None,
    bridge: float | None = None,
    rng: Seed = None,
) -> Array:
    """0/1 responses with the given probabilities. Choose at most one kind of dependence.

    Parameters
    ----------
    correlation, structure
        A Gaussian copula: the normals' correlation, and "exchangeable" or "ar1".
    odds_ratio : float
        The odds ratio between any two rows of a cluster, matched pair by pair.
    bridge : float
        A random intercept from the bridge distribution, under which the marginal model is logistic
        too. It lies between 0 and 1, and smaller means stronger dependence.
    mean : float or array_like
    groups : array_like
        The cluster of each row.
    rng : int or Generator, optional

    Returns
    -------
    ndarray
        A value for each row.

    Examples
    --------
    >>> import numpy as np
    >>> y = binary(0.3, np.arange(100_000) // 2, odds_ratio=2, rng=0)
    >>> float(y.mean().round(2))
    0.3
    """
    probability, clusters = _read("mean", mean, groups, 0, 1)
    if sum(each is not None for each in (correlation, odds_ratio, bridge)) > 1:
        raise GofError("Give only one of correlation, odds_ratio and bridge.")
    draw, margin = generator(rng), Levels(probability[:, None])
    if bridge is not None:
        angle, uniform = check_between("bridge", bridge, 0, 1) * np.pi, draw.random(clusters.count)
        effect = clusters.spread(np.log(np.sin(angle * uniform) / np.sin(angle * (1 - uniform))))
        conditional = special.expit((special.logit(probability) + effect) / bridge)
        return (draw.random(len(probability)) < conditional).astype(np.int64)
    if odds_ratio is None:
        return margin.from_normal(_normals(clusters, correlation or 0.0, structure, draw))[:, 0]
    ratio = check_between("odds_ratio", odds_ratio)

    def target(rows: Array) -> Array:
        first, second, sd = (
            probability[rows][:, :, None],
            probability[rows][:, None],
            margin.sd[rows],
        )
        covariance = joint_probability(first, second, ratio) - first * second
        return covariance / sd[:, :, None] / sd[:, None]

    copula = pairwise_copula(clusters, margin.hermite(), target)
    return margin.from_normal(copula(draw.standard_normal((len(probability), 1))))[:, 0]


def counts(
    mean: Any,
    groups: Any,
    *,
    scale: float = 1.0,
    correlation: float = 0.0,
    structure: str = "exchangeable",
    rng: Seed = None,
) -> Array:
    """Counts with variance `scale` times the mean: Poisson at 1, negative binomial above.

    Parameters
    ----------
    mean : float or array_like
    groups : array_like
        The cluster of each row.
    scale : float
    correlation, structure
        As in `binary`.
    rng : int or Generator, optional

    Returns
    -------
    ndarray
        A value for each row.

    Examples
    --------
    >>> ids = np.arange(40_000) // 4
    >>> print(f"{gof_gee.simulation.counts(3, ids, scale=2, rng=0).var():.0f}")
    6
    """
    means, clusters = _read("mean", mean, groups, 0)
    if check_between("scale", scale) < 1:
        raise GofError(
            f"scale must be 1 or more, not {scale!r}: counts are not underdispersed here."
        )
    normal = _normals(clusters, correlation, structure, rng)
    return Counts(means, scale * means).from_normal(normal)[:, 0]


def ordinal(
    probabilities: Any,
    groups: Any,
    *,
    correlation: float = 0.0,
    structure: str = "exchangeable",
    rng: Seed = None,
) -> Array:
    """Categories 0, 1, ..., from their probabilities: a row for each row of `groups`, or one.

    Parameters
    ----------
    probabilities, groups : array_like
    correlation, structure
        As in `binary`.
    rng : int or Generator, optional

    Returns
    -------
    ndarray
        A value for each row.

    Examples
    --------
    >>> ids = np.arange(40_000) // 4
    >>> print(f"{gof_gee.simulation.ordinal([0.2, 0.3, 0.5], ids, rng=0).mean():.1f}")
    1.3
    """
    table = np.atleast_2d(np.asarray(probabilities, dtype=float))
    sums_to_one = np.allclose(table.sum(axis=-1), 1) and (table >= 0).all()
    if table.ndim != 2 or table.shape[1] < 2 or not sums_to_one:
        raise GofError("Each row of probabilities must have one per category, and sum to 1.")
    table = np.repeat(table, len(groups), axis=0) if len(table) == 1 else table
    clusters = _read("probabilities", table[:, 0], groups)[1]
    above = np.clip(1 - np.cumsum(table, axis=1)[:, :-1], 0, 1)
    return Levels(above).from_normal(_normals(clusters, correlation, structure, rng))[:, 0]


def continuous(
    mean: Any,
    groups: Any,
    *,
    sd: float = 1.0,
    correlation: float = 0.0,
    structure: str = "exchangeable",
    errors: str = "normal",
    rng: Seed = None,
) -> Array:
    """`mean` plus errors with exactly this `sd` and `correlation`.

    With ``errors="skewed"`` a cluster effect and a row's own error are each a centred chi-square
    on 1 df. That needs the exchangeable structure and a correlation of 0 or more.

    Parameters
    ----------
    mean : float or array_like
    groups : array_like
        The cluster of each row.
    sd, correlation : float
    structure : {"exchangeable", "ar1"}
    errors : {"normal", "skewed"}
    rng : int or Generator, optional

    Returns
    -------
    ndarray
        A value for each row.

    Examples
    --------
    >>> ids = np.arange(40_000) // 4
    >>> print(f"{gof_gee.simulation.continuous(0, ids, sd=2, rng=0).std():.1f}")
    2.0
    """
    means, clusters = _read("mean", mean, groups)
    draw, sd = generator(rng), check_between("sd", sd)
    if check_option("errors", errors, ("normal", "skewed")) == "normal":
        return Normal(means, sd).from_normal(_normals(clusters, correlation, structure, draw))[:, 0]
    if structure != "exchangeable" or not 0 <= correlation < 1:
        raise GofError('Skewed errors need structure="exchangeable" and 0 <= correlation < 1.')
    shared, own = (draw.chisquare(1, count) - 1 for count in (clusters.count, len(means)))
    mixed = np.sqrt(correlation) * clusters.spread(shared) + np.sqrt(1 - correlation) * own
    return means + sd * mixed / np.sqrt(2)


def dropout(response: Any, groups: Any, *, intercept: Any, slope: float, rng: Seed = None) -> Array:
    """Which rows are observed, when dropout depends on the last response (missing at random).

    Each cluster's rows are its visits, in order. The first is always observed. After a visit a
    subject comes back with probability ``expit(intercept + slope * response)``. `intercept` may
    have a value per row, to add covariates.

    Parameters
    ----------
    response, groups : array_like
    intercept : float or array_like
    slope : float
    rng : int or Generator, optional

    Returns
    -------
    ndarray of bool

    Examples
    --------
    >>> seen = gof_gee.simulation.dropout(data["normal"], data["id"], intercept=2, slope=-1, rng=0)
    >>> bool(seen[::3].all())
    True
    """
    values, clusters = _read("response", response, groups)
    stay = special.expit(_read("intercept", intercept, groups)[0] + slope * values)
    leaves = (generator(rng).random(len(values)) >= stay)[clusters.order]
    before = np.cumsum(leaves) - leaves
    observed = np.empty(len(values), dtype=bool)
    observed[clusters.order] = before == np.repeat(before[clusters.bounds[:-1]], clusters.sizes)
    return observed
