"""The formula and the frame behind a statsmodels model of any kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import pandas as pd
import patsy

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
        formula = formula.describe() if hasattr(formula, "describe") else str(formula)
    frame = getattr(model.data, "frame", None)
    spec = spec_of(model)
    rebuild: Callable[[pd.DataFrame], pd.DataFrame | None] | None = None
    if spec is not None:
        rebuild = partial(from_spec, spec)
    elif formula is not None:
        rebuild = partial(_from_text, formula)
    return Variables(
        design=design,
        names=[str(name) for name in model.exog_names[len(model.exog_names) - design.shape[1] :]],
        index=pd.RangeIndex(len(design)) if labelled is None else labelled.index,
        formula=formula,
        frame=None if frame is None else as_frame(frame),
        labelled=labelled is not None,
        dropped=list(dropped),
        recorded=recorded,
        rebuild=rebuild,
        layout=None if spec is None else formulas.layout_of(spec),
    )


def spec_of(model: Any) -> Any:
    """patsy's or formulaic's record of how the design was built, if there is one."""
    return getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)


def from_spec(spec: Any, frame: pd.DataFrame) -> pd.DataFrame | None:
    if isinstance(spec, patsy.DesignInfo):
        return patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
    try:
        context = formulas.caller_namespace()
        return pd.DataFrame(spec.get_model_matrix(frame, context=context, na_action="drop"))
    except Exception as error:  # formulaic does not keep the functions that a formula called
        if isinstance(error.__cause__, NameError):
            return None
        raise


def _from_text(formula: str, frame: pd.DataFrame) -> pd.DataFrame | None:
    """An ordinal fit keeps only its formula's text, whose functions may be out of reach."""
    names = formulas.caller_namespace()
    try:
        if formulas.engine() == "patsy":
            return formulas.evaluate(formula, frame, names, "drop")
        import formulaic

        parsed: Any = formulaic.Formula(formula)
        return pd.DataFrame(parsed.rhs.get_model_matrix(frame, context=names))
    except Exception as error:
        if isinstance(error.__cause__, NameError):
            return None
        raise
