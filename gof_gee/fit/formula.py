"""The terms of a model formula, and the variables behind them, for patsy and formulaic alike."""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gof_gee._errors import calling_frame


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, such as ``np.log(age)``."""

    code: str
    names: tuple[str, ...]  # what it reads, other than the functions it calls
    plain: bool  # a variable and nothing else
    categorical: bool  # a variable inside C()

    @property
    def label(self) -> str:
        """A pattern for the factor's part of a column name, after `squeeze`."""
        spellings = [self.code, *self.names] if self.plain else [self.code]
        return "(?:" + "|".join(re.escape(squeeze(each)) for each in spellings) + ")"


Term = tuple[Factor, ...]


def quote(name: str) -> str:
    """A variable's name as it has to be written in a formula."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return 'Q("' + name.replace("\\", "\\\\").replace('"', '\\"') + '")'


def squeeze(text: str) -> str:
    """Drop the differences of spelling between the formula engines."""
    return re.sub(r"""Q\(["'](.*?)["']\)|`""", r"\1", text).replace(" ", "").replace("'", '"')


def term_name(term: Term) -> str:
    return ":".join(factor.code for factor in term)


@lru_cache(maxsize=256)
def parse(formula: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms on the left and right of a formula. The intercept is the empty term."""
    parts = re.split(r"""(`[^`]*`|"[^"]*"|'[^']*')""", formula)
    text = "".join(quote(part[1:-1]) if part.startswith("`") else part for part in parts)
    description = patsy.ModelDesc.from_formula(re.sub(r"\{([^{}:]*)\}", r"I(\1)", text))
    left, right = (
        tuple(tuple(_factor(factor.code) for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def _name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if _calls(node, "Q") and isinstance(node, ast.Call) and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return None


def _calls(node: ast.AST, function: str) -> bool:
    if not isinstance(node, ast.Call) or not node.args:
        return False
    return isinstance(node.func, ast.Name) and node.func.id == function


def _factor(code: str) -> Factor:
    root = ast.parse(code, mode="eval").body
    called = {id(node.func) for node in ast.walk(root) if isinstance(node, ast.Call)}
    found = (_name_of(node) for node in ast.walk(root) if id(node) not in called)
    names = tuple(dict.fromkeys(name for name in found if name is not None))
    wrapped = isinstance(root, ast.Call) and _calls(root, "C") and _name_of(root.args[0])
    return Factor(code, names, _name_of(root) is not None, bool(wrapped))


def columns_by_term(terms: Sequence[Term], columns: Sequence[str]) -> dict[str, list[int]]:
    """Assign design columns to terms. A column that matches none is a term of its own."""
    longest_first = sorted((term for term in terms if term), key=len, reverse=True)
    patterns = [
        (term_name(term), re.compile(":".join(each.label + r"(\[.*\])?" for each in term), re.S))
        for term in longest_first
    ]
    assigned: dict[str, list[int]] = {}
    for at, column in enumerate(columns):
        owners = (name for name, pattern in patterns if pattern.fullmatch(squeeze(column)))
        assigned.setdefault(next(owners, column), []).append(at)
    return assigned


def caller_namespace() -> dict[str, Any]:
    """The names that a formula may use besides variables: the caller's, numpy and pandas."""
    frame = calling_frame()[0]
    return {"np": np, "pd": pd} | ({} if frame is None else {**frame.f_globals, **frame.f_locals})


def evaluate(
    right_side: str, data: Any, namespace: Mapping[str, Any], missing: str = "raise"
) -> pd.DataFrame:
    """The design matrix of a formula's right side."""
    terms = parse(right_side)[1]
    if isinstance(data, pd.DataFrame) and all(_is_number(f, data) for term in terms for f in term):
        # Products of numeric columns need no formula engine, which is slow beside a small fit.
        ones = np.ones(len(data))
        columns = {
            term_name(term) or "Intercept": math.prod(
                (data[each.names[0]].to_numpy(float) for each in term), start=ones
            )
            for term in terms
        }
        if all(np.isfinite(each).all() for each in columns.values()):
            return pd.DataFrame(columns, index=data.index)
    text = " + ".join(term_name(term) or "1" for term in terms)
    environment = patsy.EvalEnvironment([dict(namespace)])
    return patsy.dmatrix(f"0 + {text}", data, environment, missing, return_type="dataframe")


def _is_number(factor: Factor, data: pd.DataFrame) -> bool:
    if not factor.plain or factor.names[0] not in data.columns:
        return False
    dtype = data[factor.names[0]].dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu"
