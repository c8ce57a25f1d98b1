"""What was inferred about a fit without proof, and how to override it, in a sentence each.

An output shows those that bear on its numbers. docs/inferred.md lists them all.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TypeVar

import numpy as np
import pandas as pd

from gof_gee._errors import GofError, a_few
from gof_gee.gee.response import to_reread_weights
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.time_varying import suspected_covariates
from gof_gee.variables.levels import Variable
from gof_gee.variables.occasions import describe_occasions

Table = TypeVar("Table", pd.DataFrame, pd.Series)


def inferences(fit: Fit, *, occasions: bool) -> list[str]:
    """The sentences for an output. `occasions` says whether its numbers depend on those."""
    sentences = [*about_weights(fit), *about_rows(fit)]
    if occasions:
        sentences += about_occasions(fit)
    return sentences


def with_inferences(table: Table, fit: Fit, *, occasions: bool) -> Table:
    """A plain table has no place for a note but its ``attrs``."""
    table.attrs["notes"] = [*table.attrs.get("notes", []), *inferences(fit, occasions=occasions)]
    return table


def about_weights(fit: Fit) -> list[str]:
    sentences = list(fit.kind.notes)
    if fit.variables.unrepeated is not None:
        _, rows = fit.variables.unrepeated
        if (np.diff(rows) == 0).any():  # else rows of weight 0 were left out, and none repeated
            sentences.append(
                f"freq_weights are read as repeated rows; {to_reread_weights('sampling')}."
            )
    return sentences


def about_rows(fit: Fit) -> list[str]:
    known = fit.variables
    if known.unrepeated is not None:
        known, _ = known.unrepeated
    if known.data is None:
        return []
    with suppress(GofError):  # a frame that cannot be matched has given no variable
        if known._fitted_rows.rests_on_position(known.data, known._rows_in(known.data)):
            return ["The rows of data= are matched by position, so keep them in the fit's order."]
    return []


def about_occasions(fit: Fit) -> list[str]:
    """On which variable they are, and on their order."""
    if fit.occasions is None or not fit.occasions.is_inferred:
        return about_order_of_occasions(fit)
    return [describe_occasions(fit.occasions), *about_order_of_occasions(fit)]


def about_order_of_occasions(fit: Fit) -> list[str]:
    if fit.occasions is None or not fit.occasions.is_ordered_by_text:
        return []
    return [about_order(fit.occasions.variable)]


def about_order(variable: Variable) -> str:
    """For a variable that only the numbers in its labels put in order."""
    first = variable.levels[0]
    last = variable.levels[-1]
    return (
        f"The order of {variable.name!r} is read from its labels, {first!r} to {last!r}; for "
        "another, make it an ordered categorical."
    )


def about_cluster_means(fit: Fit) -> list[str]:
    """On the covariates whose cluster means are neither tested nor suggested."""
    suspected = suspected_covariates(fit)
    if not suspected:
        return []
    which = a_few(f"{name} (taken for {role})" for name, role in suspected.items())
    return [
        f"No cluster mean was tried for {which}; to test one, name it in "
        "within_between(covariates=)."
    ]
