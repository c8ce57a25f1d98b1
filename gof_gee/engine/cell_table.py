"""Observed and expected totals by group of observations, with standardized residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gof_gee._arrays import Array, indicators, scale_rows
from gof_gee.engine.analysis import Analysis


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
    member = indicators(codes, count)
    if fit.categories is None:
        observed, expected = member.T @ fit.weigh(fit.response), member.T @ fit.weigh(fit.mean)
        directions = member
    else:
        width, names = len(fit.categories), np.array(fit.outcome.labels, dtype=object)
        numeric = pd.notna(pd.to_numeric(names, errors="coerce")).all()
        columns = {name: np.repeat(values, width) for name, values in columns.items()}
        columns["category"] = np.tile(pd.to_numeric(names) if numeric else names, count)
        weighted = scale_rows(member, fit.weigh(np.ones(len(fit.mean)))[:: fit.thresholds]).T
        observed, expected = (
            (weighted @ fit.by_category(a)).ravel() for a in (fit.response, fit.mean)
        )
        directions = sparse.kron(member, fit.outcome.to_categories()[0], format="csr")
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
