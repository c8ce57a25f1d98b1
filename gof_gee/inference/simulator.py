"""Responses drawn from a fitted model.

A GEE fixes no joint distribution, so one is assumed: the family's margins, overdispersed where the
scale says so, and a Gaussian copula under which the residuals are as correlated as the fit's own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Seed, generator, pieces
from gof_gee._errors import NotApplicableError, check_count
from gof_gee._limits import MAX_SIMULATED_VALUES
from gof_gee.gee import structures
from gof_gee.gee.correlation import Blocks
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import margins
from gof_gee.inference.copula import (
    AutoregressiveCopula,
    Copula,
    ExchangeableCopula,
    matrix_copula,
    pairwise_copula,
)
from gof_gee.inference.margins import Margin, latent_correlation
from gof_gee.inference.pooled import pools_by_occasion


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
        self.fit = fit
        self._margin = _margin(fit, fit.mean)
        self._copula = _matched_copula(fit, self._margin)
        if shift is not None:
            self._margin = _margin(fit, fit.family.link.inverse(fit.linear_predictor + shift))

    def levels(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (observations, count). An ordinal response is its category."""
        noise = np.ascontiguousarray(rng.standard_normal((count, self.fit.n_observations)).T)
        return self.fit.outcome.value_of(self._margin.from_normal(self._copula(noise)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (rows, count), as the solver takes them."""
        return self.fit.outcome.response(self.levels(count, rng)).astype(float)


def simulate(fit: Fit, n: int, rng: Seed) -> pd.DataFrame:
    n = check_count("n", n, 1, MAX_SIMULATED_VALUES // fit.n_observations)
    simulator, draw = Simulator(fit), generator(rng)
    parts = pieces(n, len(fit.response))
    values = np.hstack([simulator.levels(part.stop - part.start, draw) for part in parts])
    return pd.DataFrame(values, index=fit.variables.index).rename_axis(columns="data set")


def _margin(fit: Fit, mean: Array) -> Margin:
    kind, law = fit.kind, fit.kind.law
    if fit.is_binary:
        return margins.Levels(fit.by_observation(np.clip(mean, 0, 1)))
    if law.is_power(0):
        return margins.Normal(mean, np.sqrt(fit.dispersion) * fit.response_sd)
    if kind.inverse_variances is not None:
        raise NotApplicableError("With inverse-variance weights, only normal responses are drawn.")
    if (mean < 0).any() or (law.form == "binomial" and (mean > 1).any()):
        raise NotApplicableError(f"Some means lie outside the range of a {law.name} response.")
    if kind.trials is not None:
        return margins.Successes(mean, np.maximum(np.round(kind.trials), 1), fit.dispersion)
    if law.is_power(2):
        return margins.Gamma(mean, fit.dispersion, float((fit.response == 0).mean()))
    if law.form == "own" or (law.form == "power" and not law.is_power(1)):
        raise NotApplicableError(f"Responses of the {law.name} family cannot be simulated.")
    if kind.name != "count":
        raise NotApplicableError(
            f"The response holds proportions or rates, for which the {law.name} family gives a "
            "variance but no distribution to simulate."
        )
    return margins.Counts(mean, fit.dispersion * law.function(mean))


def _matched_copula(fit: Fit, margin: Margin) -> Copula:
    """The pattern is the working structure's, or under independence the most the data can carry."""
    clusters, structure, hermite = fit.observations, fit.observation_structure, margin.hermite()
    if clusters.largest == 1:
        return ExchangeableCopula(clusters, 0.0)
    residual = fit.outcome.standardized(fit.residual, fit.mean, fit.response_sd)
    residual = residual / np.sqrt((residual**2).mean())
    columns = np.column_stack([residual, hermite])

    def matched(moments: Array) -> Array:
        return latent_correlation(moments[..., 0], moments[..., 1:])

    if isinstance(structure, structures.Autoregressive):
        later, earlier = clusters.pairs(1)
        moments = np.einsum("nk,nk->k", columns[later], columns[earlier]) / len(later)
        return AutoregressiveCopula(clusters, float(matched(moments)))
    working = fit.working.correlation
    if isinstance(structure, structures.Stationary | structures.Fixed):
        assert isinstance(working, Blocks)
        return pairwise_copula(clusters, hermite, _working_correlation(working))
    slots, occasions = None, fit.occasions
    if isinstance(structure, structures.Unstructured):
        slots = structure.times
    elif occasions is not None and not isinstance(fit.structure, structures.Exchangeable):
        slots = occasions.variable.codes if pools_by_occasion(fit) else None
    if slots is None:
        products = (clusters.sum(columns) ** 2).sum(axis=0) - (columns**2).sum(axis=0)
        pairs = (clusters.sizes * (clusters.sizes - 1.0)).sum()
        return ExchangeableCopula(clusters, float(matched(products / pairs)))
    table = clusters.padded(columns, slots, slots.max() + 1)
    seen = clusters.padded(np.ones(len(slots)), slots, slots.max() + 1)
    moments = table.transpose(2, 1, 0) @ table.transpose(2, 0, 1) / np.maximum(seen.T @ seen, 1)
    sd = np.sqrt(np.maximum(np.diag(moments[0]), 1e-12))
    moments[0] /= sd * sd[:, None]
    latent = matched(moments.transpose(1, 2, 0))
    return matrix_copula(
        clusters, lambda rows: latent[slots[rows][:, :, None], slots[rows][:, None]]
    )


def _working_correlation(working: Blocks) -> Callable[[Array], Array]:
    by_size = {stack.shape[-1]: stack[:, 0] for stack in working.matrices}

    def target(rows: Array) -> Array:
        sd = np.sqrt(np.einsum("cii->ci", by_size[rows.shape[1]]))
        return by_size[rows.shape[1]] / sd[:, :, None] / sd[:, None]

    return target
