"""The pieces of a call that fits the user's model, in `data`, `sm`, `smf`, `np` and `gof_gee`.

Each raises `GofError`, with the remedy, where the piece cannot be written.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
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

# The links that take an argument, and the attribute that holds it.
_LINK_PARAMETERS = {links.Power: "power", links.NegativeBinomial: "alpha"}


def listed(*positional: str, **named: str) -> str:
    """The arguments of a call, from the code of each."""
    return ", ".join([*positional, *(f"{name}={text}" for name, text in named.items())])


def literals(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: repr(value) for name, value in values.items()}


# ---- The data


@dataclass(frozen=True, eq=False)
class Data:
    """The code for the data argument, and the rows that the model gets from it."""

    code: str
    frame: pd.DataFrame
    is_name: bool = False  # whether the code is a bare name, which other arguments can repeat


def users_frame(fit: Fit) -> pd.DataFrame:
    variables = fit.variables
    if variables.frame is None or variables.formula is None or not variables.terms.response:
        raise GofError("It takes a formula and a data frame, and this fit was made from arrays.")
    if variables.unrepeated is not None or fit.kind.inverse_variances is not None:
        raise GofError("A GEE has no frequency or inverse-variance weights.")
    return variables.frame


def users_data(fit: Fit) -> Data:
    """`data`, unless the reader's frame of that name holds rows that the model was not given."""
    frame = users_frame(fit)
    namespace = evaluation.caller_namespace()
    if not _is_part_of(frame, namespace.get("data"), fit.rows_given):
        return Data("data", frame, is_name=True)
    # The subset has no known name. A results object that holds it spares a long list of labels.
    for name, value in namespace.items():
        if isinstance(value, ResultsWrapper) and getattr(value.model.data, "frame", None) is frame:
            return Data(f"{name}.model.data.frame", frame)
    return Data(f"data.loc[{frame.index.tolist()!r}]", frame)


def _is_part_of(frame: pd.DataFrame, whole: Any, rows_given: int | None) -> bool:
    """Whether the model was given only some of the rows of `whole`."""
    if not isinstance(whole, pd.DataFrame) or not set(frame.columns) <= set(whole.columns):
        return False
    # The package's own models keep only the rows that they fit, and count those they were given.
    if len(whole) in (len(frame), rows_given):
        return False
    return bool(frame.index.isin(whole.index).all())


def has_dropped_rows(fit: Fit) -> bool:
    return len(users_frame(fit)) > fit.n_observations


def complete_data(fit: Fit, names: Iterable[str]) -> Data:
    """`users_data`, less the rows that lack one of `names` if the fit dropped any rows."""
    data = users_data(fit)
    if not has_dropped_rows(fit):
        return data
    frame = data.frame
    incomplete = [name for name in names if name in frame and frame[name].isna().any()]
    if not incomplete:
        return data
    return Data(f"{data.code}.dropna(subset={incomplete!r})", frame.dropna(subset=incomplete))


# ---- Columns. statsmodels keeps their values without their names, so these are looked for.


def groups_name(fit: Fit) -> str:
    name = fit.groups_column
    if name not in users_frame(fit):
        raise GofError("Make the subject a column of the model's data frame.")
    return str(name)


def time_name(fit: Fit, time: Variable) -> str:
    """The column that holds `time`, or else one with the same visits in the same order."""
    variables = fit.variables
    frame = users_frame(fit)
    column: Any = variables.source_of(time).name
    if column not in frame:
        column = variables.name_of_groups(time.codes)
    if column not in frame or not Variable.of("", variables.column(column)).orders_like(time):
        raise GofError("Make the visit a column of the model's data frame.")
    return str(column)


def offset_argument(fit: Fit) -> dict[str, str]:
    """The argument that gives the offset, if there is one, and its column."""
    if not fit.offset.any():
        return {}
    transforms: dict[str, Any] = {"offset": np.asarray}
    # statsmodels takes an exposure only under a log link, and the ordinal models take none.
    if type(fit.family.link) is links.Log and not fit.is_ordinal:
        transforms["exposure"] = np.log
    for argument, transform in transforms.items():
        column = fit.variables.name_of(fit.unstack(fit.offset), transform)
        if column in users_frame(fit):
            return {argument: str(column)}
    raise GofError("Make the fit's offset a column of the data frame.")


def weights_name(fit: Fit, weights: Array) -> str:
    """A column that is proportional to `weights`."""
    column = fit.variables.name_of(weights, lambda each: each * weights.mean() / each.mean())
    if column not in users_frame(fit):
        raise GofError("Make the fit's weights a column of the data frame.")
    return str(column)


# ---- The family and the working structure


def family_code(family: Any) -> str:
    """With its link and parameters."""
    parameters = {
        name: float(getattr(family, name))
        for name in ("alpha", "var_power")
        if hasattr(family, name)
    }
    if not _can_be_made_again(family, parameters):
        raise GofError("The family is your own. Pass it as family=.")
    link = [] if has_usual_link(family) else [_link_code(family.link)]
    named = literals(parameters)
    if not isinstance(family.link, tuple(family.links)):  # which statsmodels would refuse
        named["check_link"] = "False"
    return f"sm.families.{type(family).__name__}({listed(*link, **named)})"


def _can_be_made_again(family: Any, parameters: Mapping[str, float]) -> bool:
    """Whether statsmodels' classes and `parameters` give this very family."""
    if not _is_class_of(family, families) or not _is_class_of(family.link, links):
        return False
    if type(family.link) is links.CDFLink:  # its argument is a distribution
        return False
    # Users replace the variance function, which the class does not show.
    return VarianceLaw.of(type(family)(**parameters)) == VarianceLaw.of(family)


def _is_class_of(instance: Any, module: Any) -> bool:
    return type(instance) is getattr(module, type(instance).__name__, None)


def _link_code(link: Any) -> str:
    parameter = _LINK_PARAMETERS.get(type(link))
    argument = "" if parameter is None else repr(float(getattr(link, parameter)))
    return f"sm.families.links.{type(link).__name__}({argument})"


def structure_argument(fit: Fit) -> dict[str, str]:
    """The argument that gives the fit's working structure. Independence is the default."""
    structure = fit.structure
    if type(structure) is type(fit.outcome.independence(fit.clusters)):
        return {}
    held_fixed = structure.n_params > 0 and not fit.update_dependence
    if isinstance(structure, structures.Fixed) or held_fixed:
        raise GofError("The working structure is your own. Pass it as cov_struct=.")
    return {"cov_struct": structure_code(fit.structure_name, structure)}


def structure_code(name: str, like: structures.Structure | None = None) -> str:
    """statsmodels' structure of this name, with the settings of `like`.

    Without `like`, Autoregressive counts lags by position.
    """
    arguments = ""
    if name == "Autoregressive":
        by_position = getattr(like, "distances", None) is None
        arguments = f"grid={by_position}"
    elif isinstance(like, structures.Stationary):
        arguments = f"{like.max_lag}, grid={like.grid}"
    elif isinstance(like, structures.GlobalOddsRatio):
        arguments = '"ordinal"'
    return f"sm.cov_struct.{name}({arguments})"
