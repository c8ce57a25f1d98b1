"""The pieces of a call that fits the user's model, in `data`, `sm`, `smf`, `np` and `gof_gee`.

Each raises `GofError`, with the remedy, where the piece cannot be written.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.gee import structures
from gof_gee.gee.links import has_usual_link
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.variables import evaluation
from gof_gee.variables.levels import Variable


def users_frame(fit: Fit) -> pd.DataFrame:
    known = fit.variables
    if known.frame is None or known.formula is None or not known.terms.response:
        raise GofError("It takes a formula and a data frame, and this fit was made from arrays.")
    if known.unrepeated is not None or fit.kind.inverse_variances is not None:
        raise GofError("A GEE has no frequency or inverse-variance weights.")
    return known.frame


def data_code(fit: Fit) -> str:
    """`data`, unless the reader's frame of that name holds rows that the model was not given."""
    frame, names = users_frame(fit), evaluation.caller_namespace()
    data = names.get("data")
    if not isinstance(data, pd.DataFrame) or not set(frame.columns) <= set(data.columns):
        return "data"
    if len(data) in (len(frame), fit.rows_given) or not frame.index.isin(data.index).all():
        return "data"
    for name, value in names.items():
        if isinstance(value, ResultsWrapper) and getattr(value.model.data, "frame", None) is frame:
            return f"{name}.model.data.frame"
    return f"data.loc[{frame.index.tolist()!r}]"


def groups_name(fit: Fit) -> str:
    if (name := fit.groups_column) not in users_frame(fit):
        raise GofError("Make the subject a column of the model's data frame.")
    return str(name)


def time_name(fit: Fit, time: Variable) -> str:
    known, frame = fit.variables, users_frame(fit)
    own = known.source_of(time).name
    column: Any = own if own in frame else known.name_of_groups(time.codes)
    if column not in frame or not Variable.of("", known.column(column)).orders_like(time):
        raise GofError("Make the visit a column of the model's data frame.")
    return str(column)


def offset_argument(fit: Fit) -> dict[str, str]:
    """The argument that gives the offset, if there is one, and its column."""
    if not fit.offset.any():
        return {}
    forms: dict[str, Any] = {"offset": np.asarray}
    if type(fit.family.link) is links.Log and not fit.is_ordinal:
        forms["exposure"] = np.log
    for argument, form in forms.items():
        column = fit.variables.name_of(fit.unstack(fit.offset), form)
        if column in users_frame(fit):
            return {argument: str(column)}
    raise GofError("Make the fit's offset a column of the data frame.")


def weights_name(fit: Fit, weights: Array) -> str:
    column = fit.variables.name_of(weights, lambda each: each * weights.mean() / each.mean())
    if column not in users_frame(fit):
        raise GofError("Make the fit's weights a column of the data frame.")
    return str(column)


def family_code(family: Any) -> str:
    """With its link and parameters."""
    name, link = type(family).__name__, type(family.link).__name__
    stock = type(family) is getattr(families, name, None)
    stock = stock and type(family.link) is getattr(links, link, None) and link != "CDFLink"
    names = (each for each in ("alpha", "var_power") if hasattr(family, each))
    own = {each: float(getattr(family, each)) for each in names}
    if not stock or VarianceLaw.of(type(family)(**own)) != VarianceLaw.of(family):
        raise GofError("The family is your own. Pass it as family=.")
    parameter = {"Power": "power", "NegativeBinomial": "alpha"}.get(link)
    value = float(getattr(family.link, parameter)) if parameter else ""
    arguments = [] if has_usual_link(family) else [f"sm.families.links.{link}({value})"]
    arguments += [f"{each}={value}" for each, value in own.items()]
    if not isinstance(family.link, tuple(family.links)):
        arguments.append("check_link=False")
    return f"sm.families.{name}({', '.join(arguments)})"


def structure_code(fit: Fit) -> str | None:
    """None for the default, independence."""
    structure = fit.structure
    if type(structure) is type(fit.outcome.independence(fit.clusters)):
        return None
    if isinstance(structure, structures.Fixed) or (
        structure.n_params and not fit.update_dependence
    ):
        raise GofError("The working structure is your own. Pass it as cov_struct=.")
    arguments = ""
    if fit.structure_name == "Autoregressive":
        arguments = f"grid={getattr(structure, 'distances', None) is None}"
    elif isinstance(structure, structures.Stationary):
        arguments = f"{structure.max_lag}, grid={structure.grid}"
    elif isinstance(structure, structures.GlobalOddsRatio):
        arguments = '"ordinal"'
    return f"sm.cov_struct.{fit.structure_name}({arguments})"
