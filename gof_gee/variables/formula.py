"""The terms of a model formula, and the variables behind them, for patsy and formulaic alike."""

from __future__ import annotations

import ast
import json
import keyword
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from gof_gee._errors import calling_frame


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, such as ``np.log(age)``."""

    code: str
    names: tuple[str, ...]  # what it reads, other than the functions it calls
    plain: bool  # a variable and nothing else
    categorical: bool  # a variable inside C()
    grouping: tuple[str, ...] = ()  # those of `names` that it only groups by

    @property
    def label(self) -> str:
        """A pattern for the factor's part of a column name, after `squeeze`."""
        spellings = [self.code, *self.names] if self.plain else [self.code]
        return "(?:" + "|".join(re.escape(squeeze(each)) for each in spellings) + ")"


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Layout:
    """The right side as its engine built it: each term's columns, and each factor's levels."""

    columns: Mapping[Term, list[int]]
    levels: Mapping[str, list[Any]]


def quote(name: str) -> str:
    """A variable's name as it has to be written in a formula."""
    as_python_reads_it = unicodedata.normalize("NFKC", name)
    if name.isidentifier() and not keyword.iskeyword(name) and name == as_python_reads_it:
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def engine() -> str:
    """The library with which statsmodels reads formulas at present."""
    return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


def squeeze(text: str) -> str:
    """Drop the differences of spelling between the formula engines."""
    return re.sub(r"""Q\(["'](.*?)["']\)|`""", r"\1", text).replace(" ", "").replace("'", '"')


def term_name(term: Term) -> str:
    return ":".join(factor.code for factor in term)


def parse(formula: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms on the left and right of a formula. The intercept is the empty term."""
    return _parse(formula, engine())


@lru_cache(maxsize=256)
def _parse(formula: str, library: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    if library == "formulaic":
        import formulaic

        with suppress(formulaic.errors.FormulaicError):  # patsy then words the error
            parsed: Any = formulaic.Formula(formula)
            sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed)
            return tuple(map(_term, sides[0])), tuple(map(_term, sides[1]))
    described = patsy.ModelDesc.from_formula(_without_backticks(formula))
    return tuple(map(_term, described.lhs_termlist)), tuple(map(_term, described.rhs_termlist))


def layout_of(spec: Any) -> Layout:
    """From patsy's DesignInfo or formulaic's ModelSpec."""
    columns = {_term(term): list(range(at.start, at.stop)) for term, at in spec.term_slices.items()}
    if isinstance(spec, patsy.DesignInfo):
        found = {factor: info.categories for factor, info in spec.factor_infos.items()}
    else:
        found = {factor: state.levels for factor, state in spec.factor_contrasts.items()}
    levels = {_of_engine(f).code: list(each) for f, each in found.items() if each is not None}
    return Layout(columns, levels)


def _term(term: Any) -> Term:
    literal = "EvalMethod.LITERAL"
    kept = (each for each in term.factors if str(getattr(each, "eval_method", "")) != literal)
    return tuple(map(_of_engine, kept))


def _of_engine(factor: Any) -> Factor:
    if str(getattr(factor, "eval_method", "")) == "EvalMethod.LOOKUP":
        return factor_of(quote(factor.expr))
    if hasattr(factor, "expr"):
        code = _without_backticks(factor.expr)
        bare = not isinstance(ast.parse(code, mode="eval").body, ast.Call | ast.Name)
        return factor_of(f"I({code})" if bare else code)
    code = getattr(factor, "code", None) or quote(factor.name())
    root = ast.parse(code, mode="eval").body
    braced = isinstance(root, ast.Set) and len(root.elts) == 1  # formulaic's way to write I()
    return factor_of(f"I({code[1:-1]})" if braced else code)


def _without_backticks(code: str) -> str:
    parts = re.split(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""", code)
    return "".join(quote(part[1:-1]) if part.startswith("`") else part for part in parts)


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


def factor_of(code: str) -> Factor:
    root = ast.parse(code, mode="eval").body
    called = {id(node.func) for node in ast.walk(root) if isinstance(node, ast.Call)}
    found = (_name_of(node) for node in ast.walk(root) if id(node) not in called)
    names = tuple(dict.fromkeys(name for name in found if name is not None))
    wrapped = isinstance(root, ast.Call) and _calls(root, "C") and _name_of(root.args[0])
    calls = (node for node in ast.walk(root) if isinstance(node, ast.Call))
    keys = (
        key for each in calls if getattr(each.func, "attr", "") == "groupby" for key in each.args
    )
    grouping = tuple(filter(None, map(_name_of, keys)))
    return Factor(code, names, _name_of(root) is not None, bool(wrapped), grouping)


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


def width(factor: Factor, data: Mapping[str, pd.Series], namespace: Mapping[str, Any]) -> int:
    """How many columns a factor would have, found without building them."""

    def spline(x: Any, df: int | None = None, knots: Any = (), *_: Any, **options: Any) -> Any:
        return np.empty((0, df or np.size(knots) + options.get("degree", 2)))

    def tensor(*margins: Any, **_: Any) -> Any:
        return np.empty((0, math.prod(each.shape[1] for each in margins)))

    def categorical(values: Any, *_: Any, levels: Any = None, **__: Any) -> Any:
        return np.empty((0, len(pd.unique(np.ravel(values)) if levels is None else levels)))

    counting = {"bs": spline, "cr": spline, "cc": spline, "te": tensor, "C": categorical}

    def value(rows: slice) -> Any:
        own = {name: column.iloc[rows] for name, column in data.items()}
        scopes = [own, counting | {"Q": own.get}, dict(namespace), vars(patsy.builtins)]
        return patsy.EvalEnvironment(scopes).eval(factor.code)

    with suppress(Exception):  # a function that returns many columns shows them on a few rows
        if np.ndim(first := value(slice(100))) == 2 and len(first):
            return first.shape[1]
    with suppress(Exception):  # the real evaluation reports what is wrong
        if np.ndim(whole := value(slice(None))) == 2:
            return whole.shape[1]
        column = pd.Series(whole)
        return 1 if column.dtype.kind in "fiu" else column.nunique()
    return 1


def words(code: str) -> set[str]:
    """Everything in formula text that could be a name."""
    return set(re.findall(r"\w+", code))


def environment(names: Mapping[str, Any]) -> Any:
    """`names` as from_formula's eval_env: 0.15 takes a dict, and 0.14 patsy's class."""
    newer = hasattr(statsmodels.formula, "options")
    return dict(names) if newer else patsy.EvalEnvironment([dict(names)])
