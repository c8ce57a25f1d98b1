"""A covariate's cluster mean, as a term that both the checks and the search can advise."""

from __future__ import annotations

import pandas as pd

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.variables import evaluation
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import factor_of, quote


def cluster_mean(fit: Fit, covariate: Covariate) -> tuple[str | None, Array]:
    """A number's mean in each cluster: as formula text, if it can be written, and as values.

    Beside x, the term ``mean_i = sum_j x_ij / n_i`` lets the slope between clusters differ from the
    slope within them. In a formula the mean runs over all of a cluster's rows in the frame, the
    dropped ones too.

    References
    ----------
    Mundlak (1978). *Econometrica* 46, 69-85.
    """
    over_fitted_rows = fit.observations.mean(covariate.form.values)
    groups = fit.groups_column
    if groups is None or not _can_be_written(fit, covariate):
        return None, over_fitted_rows
    code = f'I({covariate.code}.groupby({quote(groups)}).transform("mean"))'

    variables = fit.variables
    frame, rows = variables.source
    if len(frame) == len(rows) and covariate.form is covariate.variable:
        return code, over_fitted_rows

    # Rows were dropped, or the variable is transformed: see what the formula would really give.
    frame = frame.reset_index(drop=True)
    build = evaluation.factor_builder(factor_of(code), frame, variables.terms.scope, variables.spec)
    if build is None:
        return None, over_fitted_rows
    values = build(frame)[rows, 0]
    if pd.isna(values).any():
        return None, over_fitted_rows
    return code, values


def _can_be_written(fit: Fit, covariate: Covariate) -> bool:
    variables = fit.variables
    if not variables.terms.response:  # there is no formula to add to
        return False
    # A column named I would hide the formula's I().
    return variables.has(covariate.variable.name) and not variables.has("I")
