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
from gof_gee.covariance.clusters import Clusters
from gof_gee.dropout.panel import Panel, columns_in, parse_formula
from gof_gee.fit.build import FitFailedError
from gof_gee.fit.snapshot import orthogonal_basis
from gof_gee.readers.design import from_spec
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
            *columns_in(parse_formula(formula, "formula")[1], frame),
            *(k for k in keys if k in frame),
        ]
        columns = {name: _filled(name, plain_series(frame[name]), source) for name in names}
        whole = np.asarray(_filled("the offset", offset, source), dtype=float).reshape(shape)
        slots = panel.clusters.codes * shape[1] + panel.visits.codes
        return cls(structure, pd.DataFrame(columns), whole, slots, np.empty(0))

    def with_design(self, spec: Any) -> Planned:
        try:
            design = from_spec(spec, self.frame)
        except Exception as error:  # a formula may call any function
            raise _unknown(f"The formula fails at a missed visit ({error})") from error
        if (
            design is None
            or len(design) < len(self.frame)
            or not np.isfinite(design.to_numpy(float)).all()
        ):
            raise _unknown("The formula has no value at some missed visits")
        return replace(self, design=design.to_numpy(float).reshape(*self.offset.shape, -1))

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
        """By Fisher scoring from `params`, with the correlation estimated anew at each step."""
        design = self.design.reshape(self.offset.size, -1)[self.slots]
        basis, to_params = orthogonal_basis(design)
        for steps in range(1, _MOST_STEPS + 1):
            predictor = design @ params + self.offset.ravel()[self.slots]
            mean = family.link.inverse(predictor)
            dependence, scale = self._moments(
                (response - mean) / np.sqrt(family.variance(mean)), weights
            )
            left = (self.instruments(params, dependence, family) @ to_params) * weights[:, None]
            score = (response - mean) @ left
            change = (
                inverse(left.T @ (basis * family.link.inverse_deriv(predictor)[:, None])) @ score
            )
            params = params + to_params @ change
            if abs(change @ score) < 1e-18 * scale:
                return Solution(params, dependence, scale, steps)
            if not np.isfinite(params).all():
                break
        raise FitFailedError(
            f"The weighted fit with {self.structure} did not converge. Use a simpler working "
            "structure, or leave cov_struct out."
        )

    def _moments(self, residual: Array, weights: Array) -> tuple[Any, float]:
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
