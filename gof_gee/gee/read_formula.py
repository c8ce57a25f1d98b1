"""The formula and the frame behind a statsmodels model of any kind."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE

from gof_gee._arrays import Array
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame
from gof_gee.variables.lookup import Variables


def read_variables(
    model: Any,
    design: Array,
    recorded: dict[str, Array],
    given: Iterable[Any],
    dropped: Sequence[int],
) -> Variables:
    """`given` are the design and the response as the user passed them, perhaps with labels."""
    labelled = next((each for each in given if hasattr(each, "iloc")), None)
    formula = getattr(model, "formula", None)
    if formula is not None and not isinstance(formula, str):
        formula = formulas.text_of(formula)
    frame = getattr(model.data, "frame", None)
    spec = spec_of(model)
    layout = getattr(model, "_layout", None)  # the package's own models keep their own frame
    return Variables(
        design=design,
        names=[str(name) for name in _column_names(model, design.shape[1])],
        index=pd.RangeIndex(len(design)) if labelled is None else labelled.index,
        formula=formula,
        frame=None if frame is None else as_frame(frame),
        labelled=labelled is not None,
        dropped=list(dropped),
        recorded=recorded,
        spec=spec,
        trusted=layout is not None,
        layout=layout if spec is None else formulas.layout_of(spec),
    )


def _column_names(model: Any, width: int) -> Sequence[Any]:
    """The names of the `width` columns of the formula's design."""
    if isinstance(model, OrdinalGEE) and not hasattr(model, "_design_names"):
        # statsmodels puts the thresholds' names first.
        return model.exog_names[len(model.exog_names) - width :]
    return getattr(model, "_design_names", None) or model.exog_names[:width]


def has_one_response_column(model: Any) -> bool:
    """False of successes and failures, and of the indicators that a formula makes of labels."""
    response = model.data.orig_endog
    return np.ndim(response) == 1 or response.shape[1] == 1


def failures_name(model: Any) -> str | None:
    """The name of the second column of successes and failures."""
    names = model.endog_names
    return str(names[1]) if isinstance(names, list) and len(names) == 2 else None


def spec_of(model: Any) -> Any:
    """patsy's or formulaic's record of how the design was built, if there is one."""
    return getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
