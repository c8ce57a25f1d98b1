"""Weighted GEE with a correlation over all planned visits.

It solves ``sum_i D_i' V_i^-1 W_i r_i = 0`` with D and V at every visit, and weight 0 at those that
were missed. Leaving the missed visits out of D and V would bias the estimates.

References
----------
Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90, 106-121.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as sm

from gof_gee._arrays import Array, clip_spectrum, inverse, is_positive_definite
from gof_gee._errors import GofError, counted
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.equations import Equations, Step
from gof_gee.gee.structures import Unstructured
from gof_gee.models.panel import Panel, columns_in
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.frames import per_row
from gof_gee.variables.levels import plain_series
from gof_gee.variables.new_rows import design_on

STRUCTURES = (sm.Exchangeable, sm.Autoregressive, sm.Unstructured)
_MOST_STEPS = 200

# Moment estimates need not give a correlation matrix. These bounds keep it safely invertible.
_LARGEST_CORRELATION = 0.99
_SMALLEST_EIGENVALUE = 0.02


@dataclass(frozen=True, eq=False)
class Solution:
    params: Array
    dependence: Any
    scale: float
    path: list[Array]  # the parameters after each step


@dataclass(frozen=True, eq=False)
class Planned:
    """Every visit of every subject. `slots` are the places of the fitted rows among them."""

    structure: str  # the name of one of STRUCTURES
    frame: pd.DataFrame  # the covariates, subject by subject and visit by visit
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
        groups: Any,
        time: Any,
        offset: pd.Series,
    ) -> Planned:
        """From the user's own `frame`, `groups` and `time`. The design is yet to be added."""
        source = _source_rows(panel, per_row(frame, groups, "groups"), per_row(frame, time, "time"))
        _, right = parse_argument(formula, "formula")
        keys = [key for key in (groups, time) if isinstance(key, str) and key in frame]
        columns = {
            name: _filled(name, plain_series(frame[name]), source)
            for name in [*columns_in(right, frame), *keys]
        }
        offsets = np.asarray(_filled("the offset", offset, source), dtype=float)
        slots = panel.clusters.codes * len(panel.visits.distinct) + panel.visits.codes
        return cls(
            structure, pd.DataFrame(columns), offsets.reshape(source.shape), slots, np.empty(0)
        )

    def with_design(self, design: Design) -> Planned:
        try:
            columns = design_on(design, self.frame)
        except GofError as error:
            raise _unknown(f"At a missed visit: {error.brief}") from error
        if np.isnan(columns).any():
            raise _unknown("A covariate has no value at a missed visit")
        return replace(self, design=columns.reshape(*self.offset.shape, -1))

    @property
    def n_params(self) -> int:
        visits = self.offset.shape[1]
        return visits * (visits - 1) // 2 if self.structure == "Unstructured" else 1

    def matrix(self, dependence: Any) -> Array:
        """The working correlation R of the planned visits."""
        if self.structure == "Unstructured":
            return np.asarray(dependence)
        visit = np.arange(self.offset.shape[1])
        lag = np.abs(visit - visit[:, None])
        if self.structure == "Autoregressive":
            return float(dependence) ** lag
        return np.where(lag > 0, float(dependence), 1.0)

    def instruments(self, params: Array, dependence: Any, family: Any) -> Array:
        """The fitted rows of ``V^-1 D = S^-1 R^-1 S^-1 D``, with S the standard deviations."""
        shape = self.offset.shape
        predictor = (self.design @ params + self.offset).ravel()
        sd = np.sqrt(family.variance(family.link.inverse(predictor))).reshape(shape)
        slope = family.link.inverse_deriv(predictor).reshape(shape)
        standardized = self.design * (slope / sd)[..., None]  # (subjects, visits, columns)
        solved = inverse(self.matrix(dependence)) @ standardized  # each subject by the same R
        return (solved / sd[..., None]).reshape(predictor.size, -1)[self.slots]

    def solve(self, response: Array, weights: Array, family: Any, params: Array) -> Solution:
        """From `params`, with the correlation estimated anew at each step."""
        n_subjects, n_visits = self.offset.shape
        design = self.design.reshape(self.offset.size, -1)
        offset = self.offset.ravel()
        basis, to_params = orthogonal_basis(design)
        start = design @ params + offset

        # A missed visit has weight 0, so any valid response can stand in. Its first mean does.
        planned_response = np.array(family.link.inverse(start))
        planned_response[self.slots] = response
        planned_weights = np.zeros(len(design))
        planned_weights[self.slots] = weights

        clusters = Clusters(np.repeat(np.arange(n_subjects), n_visits), n_subjects)
        visit = np.tile(np.arange(n_visits), n_subjects)
        structure = _OverAllVisits(clusters, visit, self, weights)
        independence = np.eye(n_visits)[None]  # the solver takes a batch, here of one
        steps: list[Step] = []
        found = Equations(basis, family, structure, planned_weights).solve(
            planned_response[:, None], start, independence, most_steps=_MOST_STEPS, record=steps
        )
        if not found.converged[0]:
            raise FitFailedError(
                f"The weighted fit with {self.structure} did not converge. Use a simpler working "
                "structure, or leave cov_struct out."
            )

        predictor = found.predictors[:, 0]
        mean = family.link.inverse(predictor[self.slots])
        pearson = (response - mean) / np.sqrt(family.variance(mean))
        dependence, scale = self.moments(pearson, weights)
        # The basis is orthogonal with mean square 1, so this is least squares.
        params = to_params @ ((predictor - offset) @ basis) / len(basis)
        of_offset = offset @ basis / len(basis)
        path = [to_params @ (each.projection - of_offset) for each in steps]
        return Solution(params, dependence, scale, path)

    def moments(self, residual: Array, weights: Array) -> tuple[Any, float]:
        """The dependence and the scale, from the fitted rows' Pearson residuals e and weights w.

        Under dropout, visits s <= t are both seen if t is, so the pair has the weight of t::

            P_st = sum_i w_it e_is e_it
            scale = sum_t P_tt / sum_t N_tt
            rho = sum P_st / (scale sum N_st)

        N_st is the number of subjects or, if any has a gap, the sum of w_it over those seen at both
        visits. The sums of rho run over all pairs s < t (Exchangeable), over neighbours
        (Autoregressive), or over the one pair (Unstructured).
        """
        tables = np.zeros((3, self.offset.size))
        tables[:, self.slots] = residual, weights, np.ones(len(weights))
        pearson, weight, seen = tables.reshape(3, *self.offset.shape)  # each (subjects, visits)
        products = pearson.T @ (weight * pearson)  # P, on and above the diagonal
        counts = seen.T @ weight  # N, likewise
        if (np.diff(seen) <= 0).all():  # without gaps, every planned pair is accounted for
            counts[:] = len(seen)
        scale = float(np.trace(products) / np.trace(counts))
        if self.structure == "Unstructured":
            return _correlation_matrix(products, counts, scale), scale

        n_visits = len(counts)
        if self.structure == "Autoregressive":
            pairs = np.eye(n_visits, k=1, dtype=bool)
            lowest = -_LARGEST_CORRELATION
        else:
            pairs = ~np.tri(n_visits, dtype=bool)
            # An exchangeable matrix of T visits is singular at -1 / (T - 1).
            lowest = -_LARGEST_CORRELATION / max(n_visits - 1, 1)
        rho = products[pairs].sum() / max(counts[pairs].sum(), 1) / scale
        return float(np.clip(rho, lowest, _LARGEST_CORRELATION)), scale


def _correlation_matrix(products: Array, counts: Array, scale: float) -> Array:
    """A correlation for each pair of visits. A pair at which nobody was seen gets 0."""
    identity = np.eye(len(counts))
    upper = np.triu(products / np.maximum(counts, 1) / scale, 1)
    matrix = upper + upper.T + identity
    if is_positive_definite(matrix - _SMALLEST_EIGENVALUE * identity):
        return matrix
    return clip_spectrum(matrix, _SMALLEST_EIGENVALUE)


@dataclass(frozen=True, eq=False)
class _OverAllVisits(Unstructured):
    """The planned visits' correlation matrix, as the solver takes a structure."""

    planned: Planned
    weights: Array  # of the fitted rows

    def estimate(
        self, params: Array, response: Array, mean: Array, residual: Array, ddof: float
    ) -> Array:
        dependence, _ = self.planned.moments(residual[self.planned.slots, 0], self.weights)
        return self.planned.matrix(dependence)[None]


def _source_rows(panel: Panel, ids: pd.Series, times: pd.Series) -> Array:
    """The row of the user's frame for each subject and visit, or -1: shape (subjects, visits)."""
    _, first_of_each_visit = np.unique(panel.visits.codes, return_index=True)
    scheduled = times.iloc[panel.rows[first_of_each_visit]]
    subject = pd.Index(panel.subjects).get_indexer(ids)
    visit = pd.Index(scheduled).get_indexer(times)
    rows = np.flatnonzero((subject >= 0) & (visit >= 0))  # with a response or without

    source = np.full((panel.clusters.count, len(panel.visits.distinct)), -1)
    source[subject[rows], visit[rows]] = rows
    # Where a visit has a second row without a response, the fitted row must win.
    source[panel.clusters.codes, panel.visits.codes] = panel.rows
    return source


def _filled(name: str, column: pd.Series, source: Array) -> Any:
    """A column at every planned visit: from the frame, or the subject's or visit's own value."""
    codes, _ = pd.factorize(column)  # -1 for a missing value
    known = (source >= 0) & (codes[source] >= 0)
    rows = source[known]
    if known.all():
        return column.array.take(rows)

    subject, visit = np.nonzero(known)
    n_subjects, n_visits = source.shape
    if Clusters(subject, n_subjects).is_constant(codes[rows]):
        stand_in = _one_row_of_each(subject, n_subjects, rows)[:, None]
    elif Clusters(visit, n_visits).is_constant(codes[rows]):
        stand_in = _one_row_of_each(visit, n_visits, rows)[None, :]
    else:
        missed = counted(int((~known).sum()), "missed visit")
        raise _unknown(f"{name!r} changes within subjects, and is not known at {missed}")
    return column.array.take(np.where(known, source, stand_in).ravel())


def _one_row_of_each(group: Array, count: int, rows: Array) -> Array:
    chosen = np.zeros(count, dtype=np.intp)
    chosen[group] = rows
    return chosen


def _unknown(problem: str) -> GofError:
    return GofError(
        f"{problem}. A working correlation needs the covariates at every planned visit: give the "
        "data a row with a missing response for each, or leave cov_struct out."
    )
