"""The terms of a model formula, and the variables behind them, for patsy and formulaic alike."""

from __future__ import annotations

import ast
import json
import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import patsy
import patsy.builtins
import statsmodels.formula

from gof_gee._arrays import Array
from gof_gee._errors import GofError


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, such as ``np.log(age)``."""

    code: str
    names: tuple[str, ...]  # what it reads, other than the functions it calls
    plain: bool  # a variable and nothing else
    categorical: bool  # a variable inside C()
    grouping: tuple[str, ...] = ()  # those of `names` that it only groups by

    @property
    def every(self) -> set[str]:
        """All the names that it looks up, with those of its functions."""
        nodes = ast.walk(ast.parse(self.code, mode="eval"))
        return {*self.names, *(node.id for node in nodes if isinstance(node, ast.Name))}

    @property
    def function(self) -> str | None:
        """The name that its outermost call looks up: ``np`` for ``np.log(age)``."""
        node = ast.parse(self.code, mode="eval").body
        if not isinstance(node, ast.Call):
            return None
        while isinstance(node, ast.Call | ast.Attribute):
            node = node.func if isinstance(node, ast.Call) else node.value
        return node.id if isinstance(node, ast.Name) else None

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
    scope: Mapping[str, Any] | None = None  # its constants, where no engine's record keeps them


def quote(name: str) -> str:
    """A variable's name as it has to be written in a formula."""
    # Python normalizes identifiers, so a bare name with a micro sign would miss its column.
    as_python_reads_it = unicodedata.normalize("NFKC", name)
    if name.isidentifier() and not keyword.iskeyword(name) and name == as_python_reads_it:
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def engine() -> str:
    """The library with which statsmodels reads formulas at present."""
    options = getattr(statsmodels.formula, "options", None)  # 0.14 has none, and only patsy
    return getattr(options, "formula_engine", "patsy")


def squeeze(text: str) -> str:
    """Drop the differences of spelling between the formula engines."""
    unquoted = re.sub(r"""Q\(["'](.*?)["']\)|`""", r"\1", text)  # Q("a b") and `a b` become a b
    return unquoted.replace(" ", "").replace("'", '"')


def term_name(term: Term) -> str:
    return ":".join(factor.code for factor in term)


def names_in(terms: Iterable[Term]) -> list[str]:
    """The names that the terms read, each once."""
    return list(dict.fromkeys(name for term in terms for factor in term for name in factor.names))


def parse(formula: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms on the left and right of a formula. The intercept is the empty term."""
    return _parse(formula, engine())  # the engine can be switched, so it is part of the cache's key


@lru_cache(maxsize=256)
def _parse(formula: str, library: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    if library == "formulaic":
        import formulaic

        with suppress(formulaic.errors.FormulaicError):  # patsy then words the error
            parsed: Any = formulaic.Formula(formula)
            if hasattr(parsed, "lhs"):
                return _terms(parsed.lhs), _terms(parsed.rhs)
            return (), _terms(parsed)
    described = patsy.ModelDesc.from_formula(_without_backticks(formula))
    return _terms(described.lhs_termlist), _terms(described.rhs_termlist)


def text_of(formula: Any) -> str:
    """Of a formula that was given as an object. A column's name is quoted, and so stays a name."""
    if not isinstance(formula, patsy.ModelDesc):
        return str(formula)
    left = [term_name(term) for term in _terms(formula.lhs_termlist)]
    terms = _terms(formula.rhs_termlist)
    right = [term_name(term) for term in terms if term]
    if () not in terms:  # no intercept
        right = ["0", *right]
    return f"{' + '.join(left)} ~ {' + '.join(right) or '1'}"


def layout_of(spec: Any) -> Layout:
    """From patsy's DesignInfo or formulaic's ModelSpec."""
    columns = {_term(term): list(range(at.start, at.stop)) for term, at in spec.term_slices.items()}
    if isinstance(spec, patsy.DesignInfo):
        found = {factor: info.categories for factor, info in spec.factor_infos.items()}
    else:
        found = {factor: state.levels for factor, state in spec.factor_contrasts.items()}
    levels = {
        _of_engine(factor).code: list(categories)
        for factor, categories in found.items()
        if categories is not None  # None for a number
    }
    return Layout(columns, levels)


def _terms(terms: Iterable[Any]) -> tuple[Term, ...]:
    return tuple(map(_term, terms))


def _term(term: Any) -> Term:
    """From either engine's term."""
    # formulaic's intercept has one factor, the literal 1. patsy's has none.
    return tuple(_of_engine(factor) for factor in term.factors if not _is_literal(factor))


def _is_from_formulaic(factor: Any) -> bool:
    """formulaic is optional, so its class cannot be imported here."""
    return hasattr(factor, "eval_method")


def _is_literal(factor: Any) -> bool:
    return _is_from_formulaic(factor) and factor.eval_method is factor.EvalMethod.LITERAL


def _of_engine(factor: Any) -> Factor:
    """From either engine's factor, in a spelling that both can read."""
    if _is_from_formulaic(factor):
        return factor_of(_formulaic_code(factor))
    return factor_of(_patsy_code(factor))


def _formulaic_code(factor: Any) -> str:
    if factor.eval_method is factor.EvalMethod.LOOKUP:  # a column's name, whatever it holds
        return quote(factor.expr)
    code = _without_backticks(factor.expr)
    # formulaic has dropped the braces of {a + b}. Bare, that would be read as two terms.
    is_bare = not isinstance(ast.parse(code, mode="eval").body, ast.Call | ast.Name)
    return f"I({code})" if is_bare else code


def _patsy_code(factor: Any) -> str:
    code = getattr(factor, "code", None) or quote(factor.name())  # a LookupFactor has only a name
    root = ast.parse(code, mode="eval").body
    is_braced = isinstance(root, ast.Set) and len(root.elts) == 1  # formulaic's way to write I()
    return f"I({code[1:-1]})" if is_braced else code


def _without_backticks(code: str) -> str:
    """formulaic's quoted names, in patsy's spelling."""
    # Strings are split off too, so that a backtick inside one is left alone.
    parts = re.split(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""", code)
    return "".join(quote(part[1:-1]) if part.startswith("`") else part for part in parts)


def _name_of(node: ast.AST) -> str | None:
    """The name, if the node is just that: bare, or inside Q()."""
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
    calls = [node for node in ast.walk(root) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    found = (_name_of(node) for node in ast.walk(root) if id(node) not in functions)
    names = tuple(dict.fromkeys(name for name in found if name is not None))

    categorical = False
    if isinstance(root, ast.Call) and _calls(root, "C"):
        categorical = bool(_name_of(root.args[0]))  # and not an expression, as in C(age > 60)

    grouping: list[str] = []
    for call in calls:
        if isinstance(call.func, ast.Attribute) and call.func.attr == "groupby":
            grouping += filter(None, map(_name_of, call.args))
    return Factor(code, names, _name_of(root) is not None, categorical, tuple(grouping))


def inside_c(factor: Factor) -> tuple[str, str | None]:
    """The code of the values and of the levels in ``C(values, levels=...)``.

    Any other factor is its own values, and has no levels.
    """
    root = ast.parse(factor.code, mode="eval").body
    if not isinstance(root, ast.Call) or not _calls(root, "C"):
        return factor.code, None
    by_keyword = [each.value for each in root.keywords if each.arg == "levels"]
    levels = [*root.args[2:3], *by_keyword]  # the second argument is a contrast
    return ast.unparse(root.args[0]), ast.unparse(levels[0]) if levels else None


def unwrapped(factor: Factor) -> str | None:
    """The code without ``I()`` or ``C()`` around it. None if that has further arguments."""
    root = ast.parse(factor.code, mode="eval").body
    if not isinstance(root, ast.Call) or not (_calls(root, "I") or _calls(root, "C")):
        return factor.code
    return None if root.args[1:] or root.keywords else ast.unparse(root.args[0])


def columns_by_term(terms: Sequence[Term], columns: Sequence[str]) -> dict[str, list[int]]:
    """Assign design columns to terms. A column that matches none is a term of its own."""
    # The pattern for a level matches any text, so that of a would also claim a[T.1]:b[T.2].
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


def words(code: str) -> set[str]:
    """Everything in formula text that could be a name."""
    return set(re.findall(r"\w+", code))


def parse_argument(formula: str, argument: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    try:
        return parse(formula)
    except (patsy.PatsyError, SyntaxError, TypeError) as error:
        raise GofError(f"{argument}={formula!r} is not a valid formula: {error}") from error


def exact(value: float) -> str:
    """A number as formula text, with all its digits."""
    return repr(float(value)).removesuffix(".0")


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not including, `high`."""
    magnitude = int(np.ceil(np.log10(max(abs(low), abs(high), 1e-300))))
    middle = (low + high) / 2
    coarsest = -magnitude - 1  # decimals at which the middle rounds to 0
    for decimals in range(coarsest, coarsest + 17):  # a float has no more digits
        rounded = float(round(middle, decimals)) + 0.0  # which turns -0.0 into 0.0
        if low <= rounded < high:
            return rounded
    return float(low)


def centred_code(code: str, values: Array, reach: float) -> tuple[str, float]:
    """Formula text less a round number within `reach` SDs of the mean, and that number."""
    margin = reach * values.std()
    centre = _roundest(values.mean() - margin, values.mean() + margin)
    if centre == 0:
        return code, 0.0
    sign = "-" if centre > 0 else "+"
    return f"({code} {sign} {exact(abs(centre))})", centre


def names_a_level(column: str) -> bool:
    """Whether a formula engine named this design column for a level, as in ``site[T.east]``."""
    return column.endswith("]")
