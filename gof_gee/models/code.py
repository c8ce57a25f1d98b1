"""The pieces of a call that fits the user's model, in `data`, `sm`, `smf`, `np` and `gof_gee`.

Each raises `GofError`, with the remedy, where the piece cannot be written.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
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
from gof_gee.gee.read_structure import default_distances
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.levels import Variable

# The links that take an argument, and the attribute that holds it.
_LINK_PARAMETERS = {links.Power: "power", links.NegativeBinomial: "alpha"}


def listed(*positional: str, **named: str) -> str:
    """The arguments of a call, from the code of each."""
    return ", ".join([*positional, *(f"{name}={text}" for name, text in named.items())])


def literals(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: repr(value) for name, value in values.items()}


def fit_options(fit: Fit, *, weighted: bool) -> dict[str, Any]:
    """The user's options of ``fit()``. Weights allow only "robust", which the call then shows."""
    options = dict(fit.options)
    if weighted and "cov_type" in options:
        options["cov_type"] = "robust"
    return options


# ---- The formula


def users_formula(fit: Fit) -> str:
    """The formula as it was written, if a GEE of that formula has the fit's own mean."""
    users_frame(fit)  # refuses a fit from arrays
    if fit.is_recoded:
        raise GofError("A GEE would not read the categories of this response as MNLogit does.")
    if fit.fixed_params is not None:
        raise GofError("The call would lose the fit's constraint. Write that into the formula.")
    if has_dropped_columns(fit):
        raise GofError("The call would lose drop_cols=. Leave those terms out of the formula.")
    return str(fit.variables.formula)


def has_dropped_columns(fit: Fit) -> bool:
    """Whether the formula has a term that the design lacks, as after ``drop_cols=``."""
    terms = fit.variables.terms
    if not terms.response:
        return False
    _, written = formulas.parse(str(terms.formula))
    fitted = [term for term, columns in terms.columns.items() if columns]
    if fit.outcome.supplies_intercept:  # which is then no part of the design
        return sum(map(bool, written)) > sum(map(bool, fitted))
    return len(written) > len(fitted)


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


def time_argument(fit: Fit) -> dict[str, str]:
    """The argument that gives the time, if there is one, and its column."""
    structure = fit.structure
    _require_default_distances(fit)
    if fit.time is None:
        return {}
    # These take the times as they are, so another column in the same order will not do.
    by_distance = getattr(structure, "distances", None) is not None
    by_lag = isinstance(structure, structures.Stationary) and not structure.grid
    if not (by_distance or by_lag or isinstance(structure, structures.Unstructured)):
        return {"time": time_name(fit, fit.time)}
    frame = users_frame(fit)
    column = fit.variables.source_of(fit.time).name
    if column not in frame or not np.array_equal(fit.variable(column), fit.time.values):
        raise GofError("Make the fit's time a column of the data frame.")
    if isinstance(structure, structures.Unstructured) and frame[column].dtype.kind not in "iu":
        raise GofError("Unstructured takes only a column of integers as the time.")
    return {"time": str(column)}


def _require_default_distances(fit: Fit) -> None:
    """Refuse distances that came from the user's own `dist_func`."""
    structure = fit.structure
    if not isinstance(structure, structures.Autoregressive) or structure.distances is None:
        return
    times = None if fit.time is None else fit.stack(fit.time.values)[:, None]
    if not np.allclose(structure.distances, default_distances(fit.clusters, times)):
        raise GofError("The distances are your own. Pass your structure as cov_struct=.")


def offset_arguments(fit: Fit) -> dict[str, str]:
    """The arguments that give the offset and the exposure, and their columns."""
    offset = fit.unstack(fit.offset)
    if not offset.any():
        return {}
    # Each keeps its own argument if it can, as predict() tells the two apart.
    if fit.log_exposure is not None:
        rest = offset - fit.log_exposure
        columns = {"exposure": _column_of(fit, fit.log_exposure, np.log)}
        if rest.any():
            columns["offset"] = _column_of(fit, rest, np.asarray)
        if all(columns.values()):
            return columns

    column = _column_of(fit, offset, np.asarray)
    if column:
        return {"offset": column}
    # statsmodels takes an exposure only under a log link, and the ordinal models take none.
    if type(fit.family.link) is links.Log and not fit.is_ordinal:
        column = _column_of(fit, offset, np.log)
        if column:
            return {"exposure": column}
    raise GofError("Make the fit's offset a column of the data frame.")


def weights_name(fit: Fit, weights: Array) -> str:
    """A column that is proportional to `weights`, or equal to them if they are trials."""
    column = _column_of(fit, weights, np.asarray)
    are_trials = fit.kind.trials is not None and np.allclose(weights, fit.kind.trials)
    if not column and not are_trials:
        column = _column_of(fit, weights, lambda each: each * weights.mean() / each.mean())
    if not column:
        raise GofError("Make the fit's weights a column of the data frame.")
    return column


def _column_of(fit: Fit, values: Array, transform: Callable[[Array], Array]) -> str:
    """The column of the model's frame of which `transform` gives `values`, or ""."""
    column = fit.variables.name_of(values, transform)
    return str(column) if column in users_frame(fit) else ""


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
