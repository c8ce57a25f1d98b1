"""Observed and expected totals by group of observations, with standardized residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, indicators, scale_rows
from gof_gee.inference.analysis import Analysis


def cell_columns(
    analysis: Analysis, codes: Array, labels: dict[str, Any], method: str
) -> dict[str, Any]:
    """The columns of the table: a row per cell or, for an ordinal fit, per cell and category.

    `labels` are the leading columns, with one entry per cell.
    """
    fit, count = analysis.fit, len(next(iter(labels.values())))
    columns = {
        **labels,
        "clusters": fit.observations.count_in(codes, count),
        "n": np.bincount(codes, minlength=count),
    }
    series = pd.DataFrame(fit.outcome.series_keys())
    columns = {name: np.repeat(values, len(series)) for name, values in columns.items()}
    for name, keys in series.items():
        numbers = pd.to_numeric(keys, errors="coerce")  # categories that are numbers stay numbers
        shown = numbers.to_numpy() if numbers.notna().all() else keys.to_numpy(object)
        columns[name] = np.tile(shown, count)

    member = indicators(codes, count)
    weighted = scale_rows(member, fit.unstack(fit.weigh(np.ones(len(fit.mean))))).T
    observed = (weighted @ fit.outcome.series(fit.response)).ravel()
    expected = (weighted @ fit.outcome.series(fit.mean)).ravel()
    directions = fit.outcome.series_directions(member)
    projected = analysis.project(directions)
    variance = np.diag(projected.sandwich())
    if method == "auto":
        # A cell without events has almost no spread of its own, and would look extreme.
        variance = np.maximum(variance, np.diag(analysis.standardizing_covariance(projected)))
    # The model's own terms can force a cell's total to match. Its residual is then 0.
    size = abs(directions).T @ fit.weigh(fit.residual) ** 2
    sd = np.sqrt(np.where(variance > 1e-10 * size, variance, np.inf))
    return columns | {
        "observed": observed,
        "expected": expected,
        "residual": (observed - expected) / sd,
    }
