"""Observed and expected totals by group of observations, with standardized residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Matrix, indicators, scale_rows
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Analysis


def cell_columns(
    analysis: Analysis, codes: Array, labels: dict[str, Any], method: str
) -> dict[str, Any]:
    """The columns of the table: a row per cell or, for an ordinal fit, per cell and category.

    `labels` are the leading columns, with one entry per cell. With sums over a cell's rows::

        observed = sum w y
        expected = sum w mu
        residual = (observed - expected) / se
    """
    fit = analysis.fit
    n_cells = len(next(iter(labels.values())))
    columns = _leading_columns(fit, codes, n_cells, labels)

    member = indicators(codes, n_cells)  # observations by cells
    weights = fit.unstack(fit.weigh(np.ones(len(fit.mean))))
    summing = scale_rows(member, weights).T
    # The totals are cells by categories, so flattening keeps a cell's categories together.
    observed = (summing @ fit.outcome.series(fit.response)).ravel()
    expected = (summing @ fit.outcome.series(fit.mean)).ravel()
    errors = _standard_errors(analysis, fit.outcome.series_directions(member), method)
    return columns | {
        "observed": observed,
        "expected": expected,
        "residual": (observed - expected) / errors,
    }


def _leading_columns(
    fit: Fit, codes: Array, n_cells: int, labels: dict[str, Any]
) -> dict[str, Any]:
    """Those that say which cell and category a row is, and how much the cell holds."""
    by_cell = {
        **labels,
        "clusters": fit.observations.count_in(codes, n_cells),
        "n": np.bincount(codes, minlength=n_cells),
    }
    series = pd.DataFrame(fit.outcome.series_keys())  # a row per category, or one with no columns
    columns = {name: np.repeat(values, len(series)) for name, values in by_cell.items()}
    for name, keys in series.items():
        numbers = pd.to_numeric(keys, errors="coerce")  # categories that are numbers stay numbers
        shown = numbers.to_numpy() if numbers.notna().all() else keys.to_numpy(object)
        columns[name] = np.tile(shown, n_cells)
    return columns


def _standard_errors(analysis: Analysis, directions: Matrix, method: str) -> Array:
    """Of each cell's observed less expected total: the sandwich's, ``sqrt(sum_i u_i^2)``."""
    fit = analysis.fit
    projected = analysis.project(directions)
    variance = np.diag(projected.sandwich())
    if method == "auto":
        # A cell without events has almost no spread of its own, and would look extreme.
        pooled = np.diag(analysis.standardizing_covariance(projected))
        variance = np.maximum(variance, pooled)
    # The model's own terms can force a cell's total to match, which leaves only rounding error in
    # its variance. An infinite standard error then makes its residual 0.
    sum_of_squares = abs(directions).T @ fit.weigh(fit.residual) ** 2
    is_free = variance > 1e-10 * sum_of_squares
    return np.sqrt(np.where(is_free, variance, np.inf))
