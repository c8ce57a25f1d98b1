"""Terms that both the checks and the search can advise."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee.gee.snapshot import Fit
from gof_gee.variables import evaluation
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import factor_of, quote


def cluster_mean(fit: Fit, covariate: Covariate) -> tuple[str | None, Array]:
    """A number's mean in each cluster: as formula text, if it can be written, and as values.

    In a formula the mean runs over all of a cluster's rows in the frame, the dropped ones too.
    """
    known, key, own = fit.variables, fit.groups_column, covariate.form.values
    written = (
        bool(known.terms.response) and known.has(covariate.variable.name) and not known.has("I")
    )
    if key is None or not written:
        return None, fit.observations.mean(own)
    code = f'I({covariate.code}.groupby({quote(key)}).transform("mean"))'
    frame, rows = known.source
    if len(frame) == len(rows) and covariate.form is covariate.variable:
        return code, fit.observations.mean(own)
    plain = frame.reset_index(drop=True)
    build = evaluation.factor_builder(factor_of(code), plain, known.terms.scope, known.spec)
    values = np.full(1, np.nan) if build is None else build(plain)[rows, 0]
    return (None, fit.observations.mean(own)) if pd.isna(values).any() else (code, values)
