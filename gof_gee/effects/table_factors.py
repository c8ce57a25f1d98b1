"""A model's factors as a reader knows them: their names, their levels, and each column's level."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gof_gee._errors import GofError, close_matches
from gof_gee.gee.snapshot import Fit
from gof_gee.variables import relations
from gof_gee.variables.formula import Factor, Term, factor_of, inside_c, squeeze, term_name

Suffixes = dict[Factor, str]  # what a column's name has in brackets after each of its factors


@dataclass(frozen=True)
class NamedFactor:
    name: str  # "visit" for C(visit)
    label: str  # the same, in the user's words
    is_categorical: bool
    levels: Sequence[Any] = ()  # empty also where the fit no longer knows them

    def place_of(self, written: str) -> int | None:
        """Which level a formula engine wrote in this way."""
        for at, level in enumerate(self.levels):
            if written in (str(level), repr(level)):
                return at
        return None

    def level_text(self, at: int) -> str:
        level = self.levels[at]
        if isinstance(level, float):
            return str(level).removesuffix(".0")
        return str(level).removesuffix(" 00:00:00")  # a whole day needs no time


def checked_labels(fit: Fit, labels: object) -> dict[str, str]:
    """The user's text for variables, for expressions of the formula, or for the response."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise GofError(f'labels must be a dict, such as {{"age": "Age, years"}}, not {labels!r}.')
    known = [response_variable(fit)]
    for factor in _factors(fit):
        variables = filter(fit.variables.has, factor.names)
        known += [*variables, _in_words(factor, {}), factor.code]
    for name, text in labels.items():
        if name not in known:
            hint = close_matches(name, known)
            raise GofError(f"labels names {name!r}, which is no variable of the model. {hint}")
        if not isinstance(text, str) or not text.strip():
            raise GofError(f"The label of {name!r} must be some text, not {text!r}.")
    return dict(labels)


def response_variable(fit: Fit) -> str:
    """The response's name, without the quoting or the level that a formula adds."""
    left = [factor for term in fit.variables.terms.response for factor in term]
    return _in_words(left[0], {}) if len(left) == 1 else fit.response_name


def named_factors(fit: Fit, labels: Mapping[str, str]) -> dict[Factor, NamedFactor]:
    named = {}
    for factor in _factors(fit):
        name = _in_words(factor, {})
        label = labels.get(factor.code) or labels.get(name) or _in_words(factor, labels)
        levels = _levels(fit, factor)
        named[factor] = NamedFactor(name, label, levels is not None, levels or ())
    return named


def _factors(fit: Fit) -> list[Factor]:
    return list(dict.fromkeys(factor for term in fit.variables.terms.columns for factor in term))


def _levels(fit: Fit, factor: Factor) -> list[Any] | None:
    """None for a number."""
    known = fit.variables
    if not known.terms.are_written:
        return None
    if known.layout is not None:
        return known.layout.levels.get(factor.code)
    # statsmodels' ordinal fits keep no record of the formula, so the data must tell.
    name = factor.names[0] if factor.plain or factor.categorical else None
    if name in fit.design.variables and known.has(name):
        column = pd.Series(known.column(name))
        if factor.plain and column.dtype.kind in "fiu":
            return None
        return column.iloc[relations.one_row_each(fit.design.variables[name])].tolist()
    own_columns = known.terms.columns.get((factor,), [])
    return [] if any("[T." in known.names[at] for at in own_columns) else None


class _Reworded(ast.NodeTransformer):
    """Puts labels for names, and drops what only Python needs: ``Q()``, ``I()`` and ``np.``."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self._labels.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        factor = factor_of(ast.unparse(node))
        if factor.plain:
            return self.visit_Name(ast.Name(factor.names[0]))
        function = ast.unparse(node.func)
        if function == "I" and len(node.args) == 1:
            return self.visit(node.args[0])
        self.generic_visit(node)
        if function.startswith(("np.", "pd.")):
            node.func = ast.Name(function[3:])
        return node


def _in_words(factor: Factor, labels: Mapping[str, str]) -> str:
    values, _ = inside_c(factor)
    return ast.unparse(_Reworded(labels).visit(ast.parse(values, mode="eval").body))


def in_written_order(fit: Fit) -> list[Term]:
    """Main effects first, and as the formula has them. patsy puts categorical ones first."""
    terms = [term for term, columns in fit.variables.terms.columns.items() if columns]
    if not fit.variables.terms.are_written:
        return sorted(terms, key=len)
    written = squeeze((fit.variables.formula or "").partition("~")[2])

    def place(factor: Factor) -> int:
        found = re.search(rf"(?<![\w.]){factor.label}(?![\w.])", written)
        return len(written) if found is None else found.start()

    return sorted(terms, key=lambda term: (len(term), sorted(map(place, term))))


def term_names(terms: Sequence[Term], factors: Mapping[Factor, NamedFactor]) -> dict[Term, str]:
    """Such as "arm:visit". Terms that would share a name keep the formula's text."""
    names = [":".join(factors[each].name for each in term) or "Intercept" for term in terms]
    return {
        term: name if names.count(name) == 1 else term_name(term) or name
        for term, name in zip(terms, names, strict=True)
    }


def suffixes_of(column: str, term: Term) -> Suffixes | None:
    """``a[T.x]:b`` gives "T.x" for a, and "" for b. None if the name is not of that form.

    A factor may be absent: without its margins, the term a:b has columns of b alone.
    """
    readings = list(_readings(column, term))
    return max(readings, key=len, default=None)


def _readings(text: str, factors: Term) -> Iterator[Suffixes]:
    """Every way to read the text, as a name or a level may itself hold a colon or a bracket."""
    for at, factor in enumerate(factors):
        for suffix, rest in _starts(text, factor):
            if not rest:
                yield {factor: suffix}
            elif rest.startswith(":"):
                for later in _readings(rest[1:], factors[at + 1 :]):
                    yield {factor: suffix} | later


def _starts(text: str, factor: Factor) -> Iterator[tuple[str, str]]:
    """The ways in which the text begins with the factor: its suffix, and the text after that."""
    braced = factor.code[2:-1] if factor.function == "I" else None  # formulaic writes no I()
    for end in re.finditer(r"[\[:.]|\Z", text):
        written = squeeze(text[: end.start()])
        if not re.fullmatch(factor.label, written) and written != (braced and squeeze(braced)):
            continue
        rest = text[end.start() :]
        if not rest.startswith("["):
            suffix, colon, later = rest.partition(":")  # patsy's ".Linear" has no brackets
            yield suffix, colon + later
            continue
        for close in re.finditer(r"\](?=:|\Z)", rest):
            yield rest[1 : close.start()], rest[close.end() :]
