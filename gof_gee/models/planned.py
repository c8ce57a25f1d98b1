"""Weighted GEE with a correlation over all planned visits (Robins, Rotnitzky and Zhao 1995).

It solves ``sum D' V^-1 W r = 0`` with D and V at every visit, and weight 0 at those that were
missed. Leaving the missed visits out of D and V would bias the estimates.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as sm

from gof_gee._arrays import Array, clip_spectrum, inverse, is_positive_definite
from gof_gee._errors import GofError, counted
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.equations import Equations
from gof_gee.gee.snapshot import orthogonal_basis
from gof_gee.gee.structures import Unstructured
from gof_gee.models.panel import Panel, columns_in
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.levels import plain_series

STRUCTURES = (sm.Exchangeable, sm.Autoregressive, sm.Unstructured)
_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Solution:
    params: Array
    dependence: Any
    scale: float
    steps: int


@dataclass(frozen=True, eq=False)
class Planned:
    """Every visit of every subject. `slots` are the places of the fitted rows among them."""

    structure: str
    frame: pd.DataFrame
    offset: Array  # subjects by visits
    slots: Array
    design: Array  # subjects by visits by columns

    @classmethod
    def of(
        cls,
        structure: str,
        formula: str,
        frame: pd.DataFrame,
        panel: Panel,
        keys: Mapping[str, pd.Series],
        offset: pd.Series,
    ) -> Planned:
        """`keys` are the subject and the time of each row of the user's `frame`, by their names."""
        (_, ids), (_, times) = keys.items()
        shape = panel.clusters.count, len(panel.visits.distinct)
        scheduled = times.iloc[panel.rows[np.unique(panel.visits.codes, return_index=True)[1]]]
        subject, visit = (
            pd.Index(panel.subjects).get_indexer(ids),
            pd.Index(scheduled).get_indexer(times),
        )
        source, held = np.full(shape, -1), np.flatnonzero((subject >= 0) & (visit >= 0))
        source[subject[held], visit[held]] = held
        source[panel.clusters.codes, panel.visits.codes] = panel.rows
        names = [
            *columns_in(parse_argument(formula, "formula")[1], frame),
            *(k for k in keys if k in frame),
        ]
        columns = {name: _filled(name, plain_series(frame[name]), source) for name in names}
        whole = np.asarray(_filled("the offset", offset, source), dtype=float).reshape(shape)
        slots = panel.clusters.codes * shape[1] + panel.visits.codes
        return cls(structure, pd.DataFrame(columns), whole, slots, np.empty(0))

    def with_design(self, design: Design) -> Planned:
        try:
            columns = design.on(self.frame)
        except GofError as error:
            raise _unknown(f"At a missed visit: {error.brief}") from error
        return replace(self, design=columns.reshape(*self.offset.shape, -1))

    @property
    def n_params(self) -> int:
        visits = self.offset.shape[1]
        return visits * (visits - 1) // 2 if self.structure == "Unstructured" else 1

    def matrix(self, dependence: Any) -> Array:
        visit = np.arange(self.offset.shape[1])
        lag = np.abs(visit - visit[:, None])
        if self.structure == "Unstructured":
            return np.asarray(dependence)
        return float(dependence) ** (lag if self.structure == "Autoregressive" else lag > 0)

    def instruments(self, params: Array, dependence: Any, family: Any) -> Array:
        """The fitted rows of V^-1 D."""
        predictor = self.design @ params + self.offset
        sd = np.sqrt(family.variance(family.link.inverse(predictor.ravel()))).reshape(
            predictor.shape
        )
        slope = family.link.inverse_deriv(predictor.ravel()).reshape(predictor.shape)
        solved = inverse(self.matrix(dependence)) @ (self.design * (slope / sd)[..., None])
        return (solved / sd[..., None]).reshape(predictor.size, -1)[self.slots]

    def solve(self, response: Array, weights: Array, family: Any, params: Array) -> Solution:
        """From `params`, with the correlation estimated anew at each step."""
        design, offset = self.design.reshape(self.offset.size, -1), self.offset.ravel()
        (basis, to_params), predictor = orthogonal_basis(design), design @ params + offset
        every, weight = np.array(family.link.inverse(predictor)), np.zeros(len(design))
        every[self.slots], weight[self.slots] = response, weights
        subjects, visits = self.offset.shape
        clusters = Clusters(np.repeat(np.arange(subjects), visits), subjects)
        structure = _OverAllVisits(clusters, np.tile(np.arange(visits), subjects), self, weights)
        found = Equations(basis, family, structure, weight).solve(
            every[:, None], predictor, np.eye(visits)[None], most_steps=_MOST_STEPS
        )
        if not found.converged[0]:
            raise FitFailedError(
                f"The weighted fit with {self.structure} did not converge. Use a simpler working "
                "structure, or leave cov_struct out."
            )
        predictor = found.predictors[:, 0]
        mean = family.link.inverse(predictor[self.slots])
        dependence, scale = self.moments(
            (response - mean) / np.sqrt(family.variance(mean)), weights
        )
        params = to_params @ ((predictor - offset) @ basis) / len(basis)
        return Solution(params, dependence, scale, found.steps)

    def moments(self, residual: Array, weights: Array) -> tuple[Any, float]:
        """A pair of visits has the weight of the later one."""
        tables = np.zeros((3, self.offset.size))
        tables[:, self.slots] = residual, weights, np.ones(len(weights))
        value, weight, seen = tables.reshape(3, *self.offset.shape)
        counts = seen.T @ weight
        if (np.diff(seen) <= 0).all():  # without gaps, every planned pair is accounted for
            counts[:] = len(seen)
        products = value.T @ (weight * value)
        scale = float(np.trace(products) / np.trace(counts))
        if self.structure == "Unstructured":
            upper = np.triu(products / np.maximum(counts, 1) / scale, 1)
            matrix = upper + upper.T + np.eye(len(upper))
            usable = is_positive_definite(matrix - 0.02 * np.eye(len(matrix)))
            return matrix if usable else clip_spectrum(matrix, 0.02), scale
        used = (
            np.eye(len(counts), k=1) > 0
            if self.structure == "Autoregressive"
            else np.tri(len(counts)) == 0
        )
        lowest = -0.99 / (1 if self.structure == "Autoregressive" else max(len(counts) - 1, 1))
        rho = products[used].sum() / max(counts[used].sum(), 1) / scale
        return float(np.clip(rho, lowest, 0.99)), scale


@dataclass(frozen=True, eq=False)
class _OverAllVisits(Unstructured):
    """The planned visits' correlation matrix, as the solver takes a structure."""

    planned: Planned
    weights: Array

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        dependence = self.planned.moments(residual[self.planned.slots, 0], self.weights)[0]
        return self.planned.matrix(dependence)[None]


def _filled(name: str, column: pd.Series, source: Array) -> Any:
    """A column at every planned visit: from the frame, or the subject's or visit's own value."""
    codes = pd.factorize(column)[0]
    known = (source >= 0) & (codes[source] >= 0)
    subject, visit = np.nonzero(known)
    for along, count, axis in ((subject, len(source), 0), (visit, source.shape[1], 1)):
        if known.all() or Clusters(along, count).is_constant(codes[source[known]]):
            stand_in = np.zeros(count, dtype=np.intp)
            stand_in[along] = source[known]
            return column.array.take(
                np.where(known, source, np.expand_dims(stand_in, 1 - axis)).ravel()
            )
    missed = counted(int((~known).sum()), "missed visit")
    raise _unknown(f"{name!r} changes within subjects, and is not known at {missed}")


def _unknown(problem: str) -> GofError:
    return GofError(
        f"{problem}. A working correlation needs the covariates at every planned visit: give the "
        "data a row with a missing response for each, or leave cov_struct out."
    )
