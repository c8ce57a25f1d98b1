"""The terms of a fitted model, and which columns of the design each has."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import patsy

from gof_gee._arrays import Array
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Factor, Layout, Term


@dataclass(frozen=True, eq=False)
class Terms:
    """A fit from arrays has no formula. Each of its columns is then a term of its own."""

    design: Array
    names: Sequence[str]  # of the design's columns
    formula: str | None
    spec: Any  # patsy's or formulaic's record of how the design was built
    layout: Layout | None

    @cached_property
    def _parsed(self) -> tuple[Sequence[Term], Sequence[Term]]:
        if self.formula is not None:
            with suppress(patsy.PatsyError, SyntaxError):  # the columns' names must then serve
                return formulas.parse(self.formula)
        return (), ()

    @property
    def left(self) -> Sequence[Term]:
        """The formula's left side."""
        return self._parsed[0]

    @cached_property
    def right(self) -> Sequence[Term]:
        """The formula's right side. The engine's own record is surer than reading it again."""
        return self._parsed[1] if self.layout is None else list(self.layout.columns)

    @cached_property
    def factors(self) -> list[Factor]:
        """The distinct factors of the right side, in its order."""
        return list(dict.fromkeys(factor for term in self.right for factor in term))

    @cached_property
    def by_name(self) -> dict[str, list[int]]:
        """The design columns of each term, by the term's text."""
        if self.layout is None:
            return formulas.columns_by_term(self.right, self.names)
        return {_name(term): columns for term, columns in self.layout.columns.items() if columns}

    @cached_property
    def are_written(self) -> bool:
        """Whether the formula's terms account for every column of the design."""
        return bool(self.right) and set(self.by_name) <= set(map(_name, self.right))

    @property
    def response(self) -> Sequence[Term]:
        """The left side, if the formula can be built on. Otherwise it is empty."""
        return self.left if self.are_written else ()

    @cached_property
    def columns(self) -> dict[Term, list[int]]:
        """The design columns of each term. The intercept is the empty term."""
        if self.are_written:
            return {term: self.by_name.get(_name(term), []) for term in self.right}
        is_intercept = (self.design == 1).all(axis=0)
        columns: dict[Term, list[int]] = {}
        for at, name in enumerate(self.names):
            term = () if is_intercept[at] else (formulas.factor_of(formulas.quote(name)),)
            columns[term] = [at]
        return columns

    @cached_property
    def variable_names(self) -> list[str]:
        """Every name that either side reads, in the order of the formula."""
        return formulas.names_in([*self.response, *self.columns])

    @cached_property
    def scope(self) -> dict[str, Any]:
        """The functions and constants that the formula could use."""
        kept = None if self.layout is None else self.layout.scope
        return evaluation.scope_of(self.formula, self.spec, kept)

    def values_of(self, factor: Factor) -> Array | None:
        """The factor's values, if one column of the design holds them as they are."""
        columns = self.by_name.get(factor.code, [])
        if len(columns) != 1 or formulas.names_a_level(self.names[columns[0]]):
            return None
        return self.design[:, columns[0]]

    @cached_property
    def in_design(self) -> dict[str, Array]:
        """Variables that are design columns. They need no frame, so no later edit touches them."""
        if not self.right:
            return dict(zip(self.names, self.design.T, strict=True))
        found = {each.names[0]: self.values_of(each) for each in self.factors if each.plain}
        return {name: values for name, values in found.items() if values is not None}


def _name(term: Term) -> str:
    return formulas.term_name(term) or "Intercept"
