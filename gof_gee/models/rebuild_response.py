"""The response of a fit from arrays, as the columns that a formula for it reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod.generalized_estimating_equations import GEE

from gof_gee._arrays import Array
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.read_regression import category_labels
from gof_gee.gee.snapshot import Fit


def response_columns(model: Any, fit: Fit) -> dict[str, Any]:
    """By name, with a value for each observation of the model. `fit` is its snapshot."""
    name = fit.response_name
    if isinstance(model, MNLogit):
        return {name: _category_numbers(model)[model.endog]}
    if isinstance(fit.outcome, Ordinal):
        return {name: _ordered_categories(fit.outcome, fit.level)}
    # A regression's snapshot repeats or leaves out rows, as their weights say.
    values = fit.level if isinstance(model, GEE) else np.asarray(model.endog, dtype=float)
    if fit.failures_name is None:
        return {name: values}
    # The model holds the share of successes, and multiplying back leaves rounding error.
    successes = (values * model.n_trials).round(9)
    return {name: successes, fit.failures_name: model.n_trials - successes}


def _ordered_categories(outcome: Ordinal, level: Array) -> Any:
    """Numbers, unless they stand for labels."""
    if list(outcome.labels) == list(Ordinal.of(outcome.categories).labels):
        return level
    codes = np.searchsorted(outcome.categories, level)
    return pd.Categorical.from_codes(codes, pd.Index(outcome.labels), ordered=True)


def _category_numbers(model: Any) -> Array:
    """A formula for MNLogit takes only numbers: the categories themselves, or else their codes."""
    numbers = pd.to_numeric(pd.Series(category_labels(model)), errors="coerce").to_numpy(float)
    # MNLogit sorts the numbers, and the first is its reference. A label gives NaN, which fails.
    is_in_order = (np.diff(numbers) > 0).all()
    return numbers if is_in_order else np.arange(float(model.J))


def keep_categories(old: Any, new: Any) -> None:
    """Give a new MNLogit of the same response the old one's names for the categories."""
    new._ynames_map = dict(old._ynames_map)
    # The covariance is labelled by each category but the reference, and by column.
    labels = old.data.cov_names
    categories = labels.get_level_values(0).unique()
    new.data.cov_names = pd.MultiIndex.from_product(
        [categories, new.data.xnames], names=labels.names
    )
