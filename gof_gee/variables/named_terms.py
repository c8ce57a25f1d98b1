"""Terms that the user names in formula syntax, and that need not be in the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from gof_gee._errors import GofError
from gof_gee._limits import MAX_TERM_COLUMNS
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Factor, Term
from gof_gee.variables.levels import Variable, plain_series
from gof_gee.variables.lookup import Variables


def parse_terms(terms: str | Sequence[str]) -> list[Term]:
    try:
        texts = [terms] if isinstance(terms, str) else list(terms)
        sides = [formulas.parse(text) for text in texts]
    except (patsy.PatsyError, SyntaxError, TypeError) as error:
        raise GofError(
            f"terms must be formula text such as 'age:arm + I(age**2)', or a list of such, not "
            f"{terms!r}. ({getattr(error, 'message', error)})"
        ) from error
    parsed = list(dict.fromkeys(term for _, right in sides for term in right if term))
    if not parsed or any(left for left, _ in sides):
        raise GofError(f"terms must name one or more terms, with no response, not {terms!r}.")
    if len(parsed) > MAX_TERM_COLUMNS:
        raise GofError(f"{len(parsed):,} terms are past the limit of {MAX_TERM_COLUMNS:,}.")
    return parsed


def term_columns(
    known: Variables, term: Term, namespace: Mapping[str, Any], most: int
) -> pd.DataFrame:
    """The term's design columns in the fitted rows. More than `most` are refused."""
    name = formulas.term_name(term)
    data: dict[str, pd.Series] = {}
    width = 1
    for factor in term:
        data |= _variables_of(known, factor, namespace)
        width *= evaluation.width(factor, data, namespace)
    if width > most:
        raise GofError(
            f"The term {name!r} needs {width:,} columns, which passes the limit of "
            f"{MAX_TERM_COLUMNS:,} for all terms together. Merge categories, or name fewer."
        )
    try:
        columns = evaluation.evaluate(f"0 + {name}", data, namespace)
    except patsy.PatsyError as error:
        raise GofError(f"The term {name!r} cannot be evaluated: {error.message}") from error
    if len(columns) != len(known.index) or not np.isfinite(columns.to_numpy()).all():
        raise GofError(
            f"The term {name!r} must give one finite value per fitted row. Write it in terms "
            "of the data's variables, and check its domain."
        )
    return columns


def _variables_of(
    known: Variables, factor: Factor, namespace: Mapping[str, Any]
) -> dict[str, pd.Series]:
    data = {}
    for name in factor.names:
        in_scope = name in namespace or hasattr(patsy.builtins, name)
        if in_scope and not known.has(name) and not factor.plain:
            continue  # a module, a contrast or a constant
        column = plain_series(pd.Series(known.column(name)))
        if factor.plain or factor.categorical:
            Variable.of(name, column)  # refuses missing values
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()  # each would be a column of zeros
        data[name] = column
    return data
