"""A change to a model, and the formula and the design that it leads to."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._kinds import ChangeKind
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.snapshot import Fit
from gof_gee.models.refit import unequal_variables
from gof_gee.repair import parts
from gof_gee.repair.parts import Part
from gof_gee.variables import formula as formulas
from gof_gee.variables import shapes
from gof_gee.variables.formula import Term

NewTerm = tuple[Part, ...]
Codes = tuple[str, ...]  # a term, as the text of its factors


@dataclass(frozen=True, eq=False)
class Change:
    """`variables` are those that it concerns. `columns` are values that the frame lacks."""

    kind: ChangeKind
    words: str
    variables: tuple[str, ...] = ()
    add: tuple[NewTerm, ...] = ()
    remove: tuple[Term, ...] = ()
    link: Any = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    opens_with_name: bool = False  # whether `words` begin with a variable

    @property
    def link_name(self) -> str | None:
        return None if self.link is None else type(self.link).__name__


def codes_of(term: Term | NewTerm) -> Codes:
    return tuple(each.code for each in term)


def columns_of(term: NewTerm) -> Array:
    return shapes.product(*(each.shape for each in term)).columns()


class Model:
    """The formula behind a fit, as terms with their columns."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        left = fit.variables.terms.response
        right = fit.variables.terms.columns
        self.terms = {term: columns for term, columns in right.items() if term}
        self._response = " + ".join(map(formulas.term_name, left))
        self._intercept = right.get(()) if not fit.outcome.supplies_intercept else None
        # statsmodels' ordinal formulas need "0 +", under which a factor gets a column too many.
        self._spells_factors = fit.outcome.supplies_intercept and fit.variables.layout is None

    @cached_property
    def unequal(self) -> tuple[str, ...]:
        """The variables whose slopes differ by threshold."""
        return unequal_variables(self.fit)

    def unequal_after(self, change: Change) -> tuple[str, ...]:
        return self.unequal + (change.variables if change.kind == "unequal slopes" else ())

    def has(self, term: NewTerm) -> bool:
        return any(set(codes_of(term)) == set(codes_of(each)) for each in self.terms)

    def growth(self, change: Change) -> int:
        """How many coefficients the change adds."""
        if change.kind == "unequal slopes":
            return self.new_columns(change).shape[1]
        added = sum(math.prod(each.width for each in term) for term in change.add)
        net = added - sum(len(self.terms[term]) for term in change.remove)
        return net * self.fit.outcome.coefficients_per_column

    def new_columns(self, change: Change) -> Array:
        """Those whose score test is the evidence for the change."""
        fit, design = self.fit, self.fit.variables.design
        if change.kind == "link":
            return start_under(change.link, fit)[:, None]
        if change.kind == "unequal slopes":
            columns = design[:, fit.design.columns_reading(*change.variables)]
            rank = np.linalg.matrix_rank(columns - columns.mean(axis=0))
            return fit.outcome.by_threshold(columns[:, -rank:])
        return np.hstack(
            [columns_of(term) if term else np.ones((len(design), 1)) for term in change.add]
        )

    def design(self, change: Change) -> tuple[Array, Outcome]:
        """By row and parameter, and the kind of response that goes with it."""
        fit, unequal = self.fit, set(self.unequal_after(change))
        blocks = [
            (fit.variables.design[:, columns], bool(term) and fit.design.reads(term) <= unequal)
            for term, columns in fit.variables.terms.columns.items()
            if term not in change.remove
        ]
        for term in change.add:
            read = {n for each in term for n in formulas.factor_of(each.code).names}
            columns = columns_of(term) if term else np.ones((fit.n_observations, 1))
            blocks.append(
                (columns, bool(unequal) and set(filter(fit.variables.has, read)) <= unequal)
            )
        marks = np.repeat([mark for _, mark in blocks], [each.shape[1] for each, _ in blocks])
        outcome = fit.outcome.for_columns(marks)
        return outcome.design(np.hstack([each for each, _ in blocks])), outcome

    def written(self, change: Change) -> list[Codes] | None:
        """The terms after the change. New main effects stand where those that they replace stood,
        and products come last. None if the change has no form of full rank."""
        old = [term for term in self.terms if term not in change.remove]
        replaced = [at for at, t in enumerate(self.terms) if t in change.remove and len(t) == 1]
        place = next((at for at, each in enumerate(old) if len(each) > 1), len(old))
        if replaced:
            place = sum(each in old for each in list(self.terms)[: replaced[0]])
        mains = [term for term in change.add if len(term) == 1]
        every: list[Any] = [*old[:place], *mains, *old[place:]]
        every += [term for term in change.add if len(term) > 1]
        spells = self._spells_factors and not self.unequal_after(change)
        written: list[Codes] = []
        for term in every:
            if term in change.add:
                spelled = self._spelled(term, every, spells)
            elif (
                spells
                and len(term) <= 2
                and formulas.names_a_level(self.fit.variables.names[self.terms[term][0]])
            ):
                own = tuple(parts.of_model(each, self.fit) for each in term)
                is_factor = all(each.categorical for each in own)
                spelled = (self._spelled(own, every, spells) if is_factor else None) or [
                    codes_of(term)
                ]
            else:
                spelled = [codes_of(term)]
            if spelled is None:
                return None
            written += spelled
        return written

    def _spelled(self, term: NewTerm, every: list[Any], spells: bool) -> list[Codes] | None:
        """A formula engine gives a factor a column for every level where the term's margin is not
        in the formula. Such a term is written with an indicator for each later level instead."""
        codes, labels = codes_of(term), [each for each in term if each.categorical]
        present = [set(), *(set(codes_of(each)) for each in every)]
        has_margins = all(set(codes) - {each.code} in present for each in labels)
        if has_margins and not (spells and len(labels) == len(term)):
            return [codes]
        if any(len(each.indicators) < each.width for each in labels):
            return None
        return list(itertools.product(*(each.indicators or (each.code,) for each in term)))

    def formula(self, change: Change | None = None) -> str:
        change = change or Change("link", "")
        terms = list(map(":".join, self.written(change) or []))
        if self._intercept is None and change.kind != "intercept":
            own_class = self.fit.outcome.supplies_intercept and not self._spells_factors
            terms = terms if own_class else ["0", *terms]
        response = self._response or formulas.quote(self.fit.response_name)
        return f"{response} ~ {' + '.join(terms) or '1'}"

    def appendix(self, change: Change) -> str:
        """What gives the new model when it is appended to the old formula with " + "."""
        old, new = list(map(codes_of, self.terms)), self.written(change) or []
        added = [":".join(each) for each in new if each not in old]
        removed = [":".join(each) for each in old if each not in new]
        return "1" if change.kind == "intercept" else " - ".join([" + ".join(added), *removed])


def start_under(link: Any, fit: Fit) -> Array:
    """The fit's means on the scale of another link."""
    if fit.kind.law.form == "binomial":
        return np.asarray(link(np.clip(fit.mean, 1e-4, 1 - 1e-4)))
    return np.asarray(link(np.maximum(fit.mean, 0.1 * np.quantile(fit.mean[fit.mean > 0], 0.1))))
