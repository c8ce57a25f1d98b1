"""Correlated responses whose marginal means are exactly the ones given.

`groups` has a cluster label for each row. `correlation` is that of the underlying normals (a
Gaussian copula); discrete responses come out somewhat less correlated. `structure` is
"exchangeable", or "ar1" over each cluster's rows in their order.

Under the copula a response is ``y = F^-1(Phi(z))``, for its marginal distribution function F and
a standard normal z. Phi(z) is uniform, so y has the distribution F however the z are correlated.

References
----------
Song (2000). *Scandinavian Journal of Statistics* 27, 305-320.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array, Seed, generator
from gof_gee._errors import GofError, check_between, check_option
from gof_gee.gee.structures import joint_probability
from gof_gee.inference.copula import (
    AutoregressiveCopula,
    Copula,
    ExchangeableCopula,
    pairwise_copula,
)
from gof_gee.inference.margins import Counts, Levels, Normal
from gof_gee.variables.clusters import Clusters

_STRUCTURES = ("exchangeable", "ar1")


def _read(
    argument: str, values: Any, groups: Any, low: float = -np.inf, high: float = np.inf
) -> tuple[Array, Clusters]:
    """The values of an argument, checked and with one for each row; and the rows' clusters."""
    labels = np.asarray(groups)
    numbers = np.asarray(values, dtype=float)
    if labels.ndim != 1 or not len(labels) or pd.isna(labels).any():
        raise GofError("groups must hold one cluster label for each row, with none missing.")
    if numbers.ndim == 0:
        numbers = np.full(len(labels), numbers)
    if numbers.shape != labels.shape:
        raise GofError(
            f"{argument} needs one value for each of the {len(labels):,} rows of groups."
        )
    in_range = np.isfinite(numbers) & (numbers >= low) & (numbers <= high)
    if not in_range.all():
        raise GofError(f"{argument} must be finite, and between {low:g} and {high:g}.")
    clusters, _ = Clusters.of(labels)
    return numbers, clusters


def _normals(clusters: Clusters, correlation: float, structure: str, rng: Seed) -> Array:
    """Standard normals of shape (rows, 1): the margins take a column for each data set.

    Rows j and k of a cluster have correlation rho, or ``rho^|j - k|`` under "ar1".
    """
    copula: Copula
    if check_option("structure", structure, _STRUCTURES) == "ar1":
        rho = check_between("correlation", correlation, -1, 1)
        copula = AutoregressiveCopula(clusters, rho)
    else:
        # The sum of t rows has variance t (1 + (t - 1) rho), which must be positive.
        lowest = -1 / max(clusters.largest - 1, 1)
        rho = check_between("correlation", correlation, lowest, 1)
        copula = ExchangeableCopula(clusters, rho)
    independent = generator(rng).standard_normal((len(clusters.codes), 1))
    return copula(independent)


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
        A Gaussian copula: the normals' correlation, and "exchangeable" or "ar1". The other two
        kinds are exchangeable only.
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

    Notes
    -----
    Under the copula, ``y = 1`` if ``Phi(z) > 1 - mean``, for correlated standard normals ``z``.

    With `odds_ratio`, two rows of means ``a`` and ``b`` are both 1 with the probability ``p`` that
    solves Plackett's equation::

        odds_ratio = p (1 - a - b + p) / ((a - p) (b - p))

    The correlation of their normals is chosen to give that ``p``. If a cluster's correlations are
    then not positive definite, they are moved until they are, and the match is not exact.

    With ``bridge = phi``, each cluster draws a uniform ``u``. Given that, its rows are
    independent::

        effect = log(sin(phi pi u) / sin(phi pi (1 - u)))
        P(y = 1 | u) = expit((logit(mean) + effect) / phi)

    References
    ----------
    Plackett (1965). *Journal of the American Statistical Association* 60, 516-522.

    Song (2000). *Scandinavian Journal of Statistics* 27, 305-320.

    Wang and Louis (2003). *Biometrika* 90, 765-775.

    Examples
    --------
    >>> import numpy as np
    >>> y = binary(0.3, np.arange(100_000) // 2, odds_ratio=2, rng=0)
    >>> float(y.mean().round(2))
    0.3
    """
    probability, clusters = _read("mean", mean, groups, 0, 1)
    given = [each for each in (correlation, odds_ratio, bridge) if each is not None]
    if len(given) > 1:
        raise GofError("Give only one of correlation, odds_ratio and bridge.")
    is_serial = check_option("structure", structure, _STRUCTURES) == "ar1"
    if is_serial and (odds_ratio is not None or bridge is not None):
        argument = "odds_ratio" if bridge is None else "bridge"
        raise GofError(
            f"{argument}= gives every pair of a cluster's rows the same dependence, so it cannot "
            'have structure="ar1". Use correlation= with that structure, or leave structure out.'
        )
    random = generator(rng)
    if bridge is not None:
        return _bridge_responses(probability, clusters, bridge, random)

    margin = Levels(probability[:, None])
    if odds_ratio is None:
        normals = _normals(clusters, correlation or 0.0, structure, random)
    else:
        copula = _odds_ratio_copula(margin, clusters, check_between("odds_ratio", odds_ratio))
        normals = copula(random.standard_normal((len(probability), 1)))
    return margin.from_normal(normals)[:, 0]


def _bridge_responses(
    probability: Array, clusters: Clusters, bridge: float, random: np.random.Generator
) -> Array:
    angle = check_between("bridge", bridge, 0, 1) * np.pi
    uniform = random.random(clusters.count)
    # Over `bridge`, this is the bridge distribution's quantile function.
    effect = np.log(np.sin(angle * uniform) / np.sin(angle * (1 - uniform)))
    # Averaging over the intercept multiplies the logit by `bridge`, and the division undoes that.
    conditional = special.expit((special.logit(probability) + clusters.spread(effect)) / bridge)
    return (random.random(len(probability)) < conditional).astype(np.int64)


def _odds_ratio_copula(margin: Levels, clusters: Clusters, odds_ratio: float) -> Copula:
    """The copula under which each pair of a cluster's 0/1 responses has this odds ratio."""
    probability = margin.above[:, 0]

    def correlations(rows: Array) -> Array:
        """Of the responses. `rows` has shape (clusters, size), and this (clusters, size, size)."""
        first = probability[rows][:, :, None]
        second = probability[rows][:, None, :]
        covariance = joint_probability(first, second, odds_ratio) - first * second
        sd = margin.sd[rows]
        return covariance / sd[:, :, None] / sd[:, None, :]

    return pairwise_copula(clusters, margin.hermite(), correlations)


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

    Notes
    -----
    ``y = F^-1(Phi(z))``, for correlated standard normals ``z``. Above a scale of 1, ``F`` is the
    negative binomial with size ``mean / (scale - 1)`` and probability ``1 / scale``.

    References
    ----------
    Song (2000). *Scandinavian Journal of Statistics* 27, 305-320.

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
    normals = _normals(clusters, correlation, structure, rng)
    return Counts(means, scale * means).from_normal(normals)[:, 0]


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

    Notes
    -----
    ``y`` is the number of categories ``c`` with ``P(y <= c) < Phi(z)``, for correlated standard
    normals ``z``.

    References
    ----------
    Song (2000). *Scandinavian Journal of Statistics* 27, 305-320.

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
    if len(table) == 1:
        table = np.repeat(table, len(groups), axis=0)
    # Any one column serves to check the number of rows.
    _, clusters = _read("probabilities", table[:, 0], groups)
    cumulative = np.cumsum(table, axis=1)[:, :-1]
    above = np.clip(1 - cumulative, 0, 1)  # P(y > c), which rounding can take below 0
    normals = _normals(clusters, correlation, structure, rng)
    return Levels(above).from_normal(normals)[:, 0]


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

    Notes
    -----
    ``y = mean + sd e``. Normal errors ``e`` are correlated standard normals. With ``rho`` the
    correlation, and independent chi-squares ``a_i`` for each cluster and ``b_ij`` for each row,
    the skewed ones are::

        e_ij = (sqrt(rho) (a_i - 1) + sqrt(1 - rho) (b_ij - 1)) / sqrt(2)

    Examples
    --------
    >>> ids = np.arange(40_000) // 4
    >>> print(f"{gof_gee.simulation.continuous(0, ids, sd=2, rng=0).std():.1f}")
    2.0
    """
    means, clusters = _read("mean", mean, groups)
    random = generator(rng)
    sd = check_between("sd", sd)
    if check_option("errors", errors, ("normal", "skewed")) == "normal":
        normals = _normals(clusters, correlation, structure, random)
        return Normal(means, sd).from_normal(normals)[:, 0]

    # A copula would change the correlation of skewed errors. A shared term keeps it exact.
    if check_option("structure", structure, _STRUCTURES) == "ar1" or not 0 <= correlation < 1:
        raise GofError('Skewed errors need structure="exchangeable" and 0 <= correlation < 1.')
    shared = random.chisquare(1, clusters.count) - 1
    own = random.chisquare(1, len(means)) - 1
    mixed = np.sqrt(correlation) * clusters.spread(shared) + np.sqrt(1 - correlation) * own
    return means + sd * mixed / np.sqrt(2)  # a chi-square on 1 df has variance 2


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

    Notes
    -----
    Whoever leaves stays away. So visit ``t`` is observed with the probability::

        product over s < t of expit(intercept_s + slope * response_s)

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.

    Examples
    --------
    >>> seen = gof_gee.simulation.dropout(data["normal"], data["id"], intercept=2, slope=-1, rng=0)
    >>> bool(seen[::3].all())
    True
    """
    values, clusters = _read("response", response, groups)
    intercepts, _ = _read("intercept", intercept, groups)
    slopes, _ = _read("slope", slope, groups)
    stay_probability = special.expit(intercepts + slopes * values)
    leaves_after = generator(rng).random(len(values)) >= stay_probability

    # With the rows cluster by cluster, one running count of departures serves all. A row is
    # observed if that count has not risen since its cluster's first row.
    leaves_after = leaves_after[clusters.order]
    departures_before = np.cumsum(leaves_after) - leaves_after
    at_first_row = np.repeat(departures_before[clusters.bounds[:-1]], clusters.sizes)
    observed = np.empty(len(values), dtype=bool)
    observed[clusters.order] = departures_before == at_first_row
    return observed
