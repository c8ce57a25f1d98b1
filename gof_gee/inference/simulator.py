"""Responses drawn from a fitted model.

A GEE fixes no joint distribution, so one is assumed: the family's margins, overdispersed where the
scale says so, and a Gaussian copula under which the residuals are as correlated as the fit's own.
`margins.py` and `copula.py` have the equations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Seed, generator, pieces
from gof_gee._errors import NotApplicableError, check_count, warn
from gof_gee._limits import MAX_SIMULATED_VALUES
from gof_gee.gee import structures
from gof_gee.gee.correlation import Blocks
from gof_gee.gee.inferred import inferences
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import margins
from gof_gee.inference.copula import (
    AutoregressiveCopula,
    Copula,
    ExchangeableCopula,
    matrix_copula,
    pairwise_copula,
)
from gof_gee.inference.follow_up import EVENTS_MAY_END_FOLLOW_UP, events_may_end_follow_up
from gof_gee.inference.margins import Margin, latent_correlation
from gof_gee.inference.pooled import pools_by_occasion
from gof_gee.variables.clusters import Clusters


class Simulator:
    """Draws stacked responses for a fit, or for the fit with `shift` added to its predictor."""

    def __init__(self, fit: Fit, shift: Array | None = None) -> None:
        if fit.is_sampled:
            raise NotApplicableError(
                "A weighted fit cannot be simulated: it does not say how the weights, or the "
                "missing rows behind them, arise.",
                brief="A weighted fit cannot be simulated",
            )
        if not fit.outcome.ordered:
            raise NotApplicableError(
                "A nominal fit cannot be simulated: its categories have no order.",
                brief="A nominal fit cannot be simulated",
            )
        if events_may_end_follow_up(fit):
            warn(
                f"{EVENTS_MAY_END_FOLLOW_UP}, but the simulation holds it fixed. If they do, the "
                "simulated data are unlike yours, and envelopes, outliers, level and power are off."
            )
        self.fit = fit
        self._margin = _margin(fit, fit.mean)
        self._copula = _matched_copula(fit, self._margin)
        if shift is not None:  # the copula stays that of the fit, whose residuals it matches
            shifted_mean = fit.family.link.inverse(fit.linear_predictor + shift)
            self._margin = _margin(fit, shifted_mean)

    def levels(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (observations, count). An ordinal response is its category."""
        # Drawn data set by data set, so that none depends on how many are drawn together.
        noise = np.ascontiguousarray(rng.standard_normal((count, self.fit.n_observations)).T)
        drawn = self._margin.from_normal(self._copula(noise))
        return self.fit.outcome.value_of(drawn)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (rows, count), as the solver takes them."""
        return self.fit.outcome.response(self.levels(count, rng)).astype(float)


def simulate(fit: Fit, n: int, rng: Seed) -> pd.DataFrame:
    """`n` data sets of responses, with a column each."""
    n = check_count("n", n, 1, MAX_SIMULATED_VALUES // fit.n_observations)
    simulator = Simulator(fit)
    source = generator(rng)
    parts = pieces(n, len(fit.response))
    values = np.hstack([simulator.levels(part.stop - part.start, source) for part in parts])
    table = pd.DataFrame(values, index=fit.variables.index).rename_axis(columns="data set")
    table.attrs["notes"] = inferences(fit, occasions=pools_by_occasion(fit))
    return table


def _margin(fit: Fit, mean: Array) -> Margin:
    """The distribution of each response, with this mean and the fit's variance."""
    kind = fit.kind
    law = kind.law
    if fit.is_binary:  # under any family, whose link may let a mean leave 0 to 1
        return margins.Levels(fit.by_observation(np.clip(mean, 0, 1)))
    if law.is_power(0):
        return margins.Normal(mean, np.sqrt(fit.dispersion) * fit.response_sd)
    if kind.inverse_variances is not None:
        raise NotApplicableError("With inverse-variance weights, only normal responses are drawn.")
    if (mean < 0).any() or (law.form == "binomial" and (mean > 1).any()):
        raise NotApplicableError(f"Some means lie outside the range of a {law.name} response.")
    if kind.trials is not None:
        trials = np.maximum(np.round(kind.trials), 1)
        return margins.Successes(mean, trials, fit.dispersion)
    if law.is_power(2):
        share_of_zeros = float((fit.response == 0).mean())
        return margins.Gamma(mean, fit.dispersion, share_of_zeros)
    if law.form == "own" or (law.form == "power" and not law.is_power(1)):
        raise NotApplicableError(f"Responses of the {law.name} family cannot be simulated.")
    if kind.name != "count":
        raise NotApplicableError(
            f"The response holds proportions or rates, for which the {law.name} family gives a "
            "variance but no distribution to simulate."
        )
    return margins.Counts(mean, fit.dispersion * law.function(mean))


def _matched_copula(fit: Fit, margin: Margin) -> Copula:
    """The pattern is the working structure's, or under independence the most the data can carry.

    Over the pairs (s, t) that share a latent correlation rho, it solves::

        mean(e_s e_t) = sum_k mean(a_sk a_tk) rho^k

    The e are standardized residuals, and the a the margin's Hermite coefficients. A stationary or
    fixed structure has its own working correlation on the left, pair by pair.
    """
    clusters = fit.observations
    structure = fit.observation_structure
    hermite = margin.hermite()
    if clusters.largest == 1:
        return ExchangeableCopula(clusters, 0.0)

    residual = fit.outcome.standardized(fit.residual, fit.mean, fit.response_sd)
    residual = residual / np.sqrt((residual**2).mean())
    # Both sides are means of products over the same pairs, so they are worked out together.
    columns = np.column_stack([residual, hermite])  # (observations, 1 + terms)

    if isinstance(structure, structures.Autoregressive):
        return _autoregressive_copula(clusters, columns)
    if isinstance(structure, structures.Stationary | structures.Fixed):
        working = fit.working.correlation
        assert isinstance(working, Blocks)
        return pairwise_copula(clusters, hermite, _working_correlation(working))
    if isinstance(structure, structures.Unstructured):
        return _unstructured_copula(clusters, columns, structure.times)
    is_exchangeable = isinstance(fit.structure, structures.Exchangeable)
    if fit.occasions is not None and not is_exchangeable and pools_by_occasion(fit):
        return _unstructured_copula(clusters, columns, fit.occasions.variable.codes)
    return _exchangeable_copula(clusters, columns)


def _matched(moments: Array) -> Array:
    """Latent correlations. The last axis holds the residuals' moment, and then each term's."""
    return latent_correlation(moments[..., 0], moments[..., 1:])


def _autoregressive_copula(clusters: Clusters, columns: Array) -> Copula:
    """Matched on neighbouring observations."""
    later, earlier = clusters.pairs(1)
    moments = np.einsum("nk,nk->k", columns[later], columns[earlier]) / len(later)
    return AutoregressiveCopula(clusters, float(_matched(moments)))


def _exchangeable_copula(clusters: Clusters, columns: Array) -> Copula:
    """Matched on all pairs in a cluster."""
    # The square of a cluster's sum holds its squares, and the product of each ordered pair.
    products = (clusters.sum(columns) ** 2).sum(axis=0) - (columns**2).sum(axis=0)
    n_pairs = (clusters.sizes * (clusters.sizes - 1.0)).sum()
    return ExchangeableCopula(clusters, float(_matched(products / n_pairs)))


def _unstructured_copula(clusters: Clusters, columns: Array, occasion: Array) -> Copula:
    """Matched on each pair of occasions. `occasion` numbers that of each observation, from 0."""
    n_occasions = occasion.max() + 1
    table = clusters.padded(columns, occasion, n_occasions)  # (clusters, occasions, columns)
    seen = clusters.padded(np.ones(len(occasion)), occasion, n_occasions)
    # Sums over the clusters, with shape (columns, occasions, occasions).
    products = table.transpose(2, 1, 0) @ table.transpose(2, 0, 1)
    moments = products / np.maximum(seen.T @ seen, 1)

    # The residuals have a mean square of 1 overall, but not at each occasion.
    sd = np.sqrt(np.maximum(np.diag(moments[0]), 1e-12))
    moments[0] /= sd * sd[:, None]
    latent = _matched(moments.transpose(1, 2, 0))

    def build(rows: Array) -> Array:
        own = occasion[rows]  # (clusters, size)
        return latent[own[:, :, None], own[:, None]]

    return matrix_copula(clusters, build)


def _working_correlation(working: Blocks) -> Callable[[Array], Array]:
    """The working matrices of equal-sized clusters, scaled to a diagonal of 1."""
    by_size = {stack.shape[-1]: stack[:, 0] for stack in working.matrices}

    def target(rows: Array) -> Array:
        matrices = by_size[rows.shape[1]]  # (clusters or 1, size, size)
        sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        return matrices / sd[:, :, None] / sd[:, None]

    return target
