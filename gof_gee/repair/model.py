"""A change to a model, and the formula and the design that it leads to."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from gof_gee.variables.relations import linear_map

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

    def naming(self, brought: Sequence[NewTerm]) -> Change:
        """With words for the terms that it brings besides."""
        names = dict.fromkeys(":".join(codes_of(term)) for term in brought)
        if not names:
            return self
        return replace(self, words=f"{self.words}, with a term for {' and '.join(names)}")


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
        self.terms = {term: columns for term, columns in right.items() if term and columns}
        self._response = " + ".join(map(formulas.term_name, left))
        self._intercept = None if fit.outcome.supplies_intercept else right.get(())  # its columns
        # statsmodels' ordinal formulas need "0 +", under which a factor gets a column too many.
        self._spells_factors = fit.outcome.supplies_intercept and fit.variables.layout is None

    @cached_property
    def unequal(self) -> tuple[str, ...]:
        """The variables whose slopes differ by threshold."""
        return unequal_variables(self.fit)

    def unequal_after(self, change: Change) -> tuple[str, ...]:
        if change.kind == "unequal slopes":
            return self.unequal + change.variables
        return self.unequal

    def has(self, term: NewTerm) -> bool:
        """Whether the model has the term, with its factors in any order."""
        factors = set(codes_of(term))
        return any(factors == set(codes_of(each)) for each in self.terms)

    def mains(self, name: str) -> list[Term]:
        """The terms that read this variable and no other."""
        return self.products(name)

    def tidied(self, change: Change) -> Change:
        """Without terms that it would add twice, or that the model has and keeps."""
        # The order of a term's factors does not matter.
        wanted = {frozenset(codes_of(term)): term for term in change.add}
        add = tuple(term for term in wanted.values() if not self.has(term))
        remove = tuple(term for term in change.remove if frozenset(codes_of(term)) not in wanted)
        return replace(change, add=add, remove=remove)

    def spans(self, target: Array, terms: Iterable[Term], new: Iterable[NewTerm] = ()) -> bool:
        """Whether a constant, these of the model's `terms` and the `new` ones span `target`."""
        blocks = [*map(self.fitted_columns, terms), *map(self._columns_of, [(), *new])]
        return linear_map(np.hstack(blocks), target) is not None

    def fitted_columns(self, term: Term) -> Array:
        return self.fit.variables.design[:, self.terms[term]]

    def products(self, *names: str) -> list[Term]:
        """The terms that read just these variables."""
        return [term for term in self.terms if self.fit.design.reads(term) == set(names)]

    def growth(self, change: Change) -> int:
        """How many coefficients the change adds."""
        if change.kind == "unequal slopes":
            return self.new_columns(change).shape[1]
        added = sum(math.prod(each.width for each in term) for term in change.add)
        removed = sum(len(self.terms[term]) for term in change.remove)
        return (added - removed) * self.fit.outcome.coefficients_per_column

    def new_columns(self, change: Change) -> Array:
        """Those whose score test is the evidence for the change."""
        fit = self.fit
        if change.kind == "link":
            # If the other link is right, the means on its scale hold a curve that the model lacks.
            return start_under(change.link, fit)[:, None]
        if change.kind == "unequal slopes":
            columns = fit.variables.design[:, fit.design.columns_reading(*change.variables)]
            # With a column for every level of a factor, the first would repeat the thresholds.
            rank = np.linalg.matrix_rank(columns - columns.mean(axis=0))
            return fit.outcome.by_threshold(columns[:, -rank:])
        return np.hstack([self._columns_of(term) for term in change.add])

    def _columns_of(self, term: NewTerm) -> Array:
        """The empty term is the intercept."""
        return columns_of(term) if term else np.ones((self.fit.n_observations, 1))

    def design(self, change: Change) -> tuple[Array, Outcome]:
        """By row and parameter, and the kind of response that goes with it."""
        fit = self.fit
        unequal = set(self.unequal_after(change))
        # A term has a slope for each threshold if every variable that it reads has.
        blocks = []
        is_unequal = []
        for term, columns in fit.variables.terms.columns.items():
            if term not in change.remove:
                blocks.append(fit.variables.design[:, columns])
                is_unequal.append(bool(term) and fit.design.reads(term) <= unequal)
        for new_term in change.add:
            blocks.append(self._columns_of(new_term))
            is_unequal.append(bool(unequal) and self.variables_in(new_term) <= unequal)
        widths = [each.shape[1] for each in blocks]
        outcome = fit.outcome.for_columns(np.repeat(is_unequal, widths))
        return outcome.design(np.hstack(blocks)), outcome

    def variables_in(self, term: NewTerm) -> set[str]:
        names = {name for part in term for name in formulas.factor_of(part.code).names}
        return set(filter(self.fit.variables.has, names))  # which leaves out np, say

    # ---- The formula's text

    def written(self, change: Change) -> list[Codes] | None:
        """The terms after the change. None if the change has no form of full rank."""
        terms = self._in_order(change)
        # Unequal slopes go to the package's own ordinal class, which codes factors rightly.
        spells_factors = self._spells_factors and not self.unequal_after(change)
        written: list[Codes] = []
        for term in terms:
            if term in change.add:
                spelled = self._spelled(term, terms, spells_factors)
                if spelled is None:
                    return None
                written += spelled
            elif spells_factors:
                written += self._respelled(term, terms)
            else:
                written.append(codes_of(term))
        return written

    def _in_order(self, change: Change) -> list[Any]:
        """The model's terms that stay, and the new ones. New products come last."""
        kept = [term for term in self.terms if term not in change.remove]
        mains = [term for term in change.add if len(term) == 1]
        products = [term for term in change.add if len(term) > 1]
        place = self._place_of_mains(change, kept)
        return [*kept[:place], *mains, *kept[place:], *products]

    def _place_of_mains(self, change: Change, kept: list[Term]) -> int:
        """Where the main effect that they replace stood, or else before the first product."""
        n_earlier = 0
        for term in self.terms:
            if term not in change.remove:
                n_earlier += 1
            elif len(term) == 1:
                return n_earlier
        return next((at for at, term in enumerate(kept) if len(term) > 1), len(kept))

    def _respelled(self, term: Term, terms: list[Any]) -> list[Codes]:
        """A term that the model has. One of labels alone gets indicators, if it can."""
        as_it_is = [codes_of(term)]
        if len(term) > 2:
            return as_it_is
        first_column = self.fit.variables.names[self.terms[term][0]]
        if not formulas.names_a_level(first_column):
            return as_it_is
        factors = tuple(parts.of_model(each, self.fit) for each in term)
        if not all(each.categorical for each in factors):
            return as_it_is
        return self._spelled(factors, terms, spells_factors=True) or as_it_is

    def _spelled(self, term: NewTerm, terms: list[Any], spells_factors: bool) -> list[Codes] | None:
        """A term in a form with no redundant column, among `terms`. None if it has no such form.

        A formula engine gives a factor a column for every level where the term's margin is not in
        the formula. Such a term is written with an indicator for each later level instead.
        """
        codes = codes_of(term)
        labels = [part for part in term if part.categorical]
        # A label's margin is the term without that label. The empty one is the intercept.
        present = [set(), *(set(codes_of(each)) for each in terms)]
        has_margins = all(set(codes) - {label.code} in present for label in labels)
        needs_indicators = spells_factors and len(labels) == len(term)
        if has_margins and not needs_indicators:
            return [codes]
        if any(len(label.indicators) < label.width for label in labels):
            return None  # a level that cannot be written as a literal
        spellings = [part.indicators or (part.code,) for part in term]
        return list(itertools.product(*spellings))

    def formula(self, change: Change | None = None) -> str:
        """The whole formula after the change, or as it is."""
        if change is None:
            change = Change("link", "")  # which touches no term
        terms = [":".join(codes) for codes in self.written(change) or []]
        has_intercept = self._intercept is not None or change.kind == "intercept"
        # The package's own ordinal class has no intercept column, and yet needs no "0 +".
        is_own_class = self.fit.outcome.supplies_intercept and not self._spells_factors
        if not (has_intercept or is_own_class):
            terms = ["0", *terms]
        left = self._response or self._response_of_arrays()
        right = " + ".join(terms) or "1"
        return f"{left} ~ {right}"

    def _response_of_arrays(self) -> str:
        """Its column's name, or those of the successes and the failures."""
        names = [self.fit.response_name, self.fit.failures_name]
        return " + ".join(formulas.quote(name) for name in names if name is not None)

    def appendix(self, change: Change) -> str:
        """What gives the new model when it is appended to the old formula with " + "."""
        if change.kind == "intercept":
            return "1"
        old = [codes_of(term) for term in self.terms]
        new = self.written(change) or []
        added = [":".join(each) for each in new if each not in old]
        removed = [":".join(each) for each in old if each not in new]
        return " - ".join([" + ".join(added), *removed])


def start_under(link: Any, fit: Fit) -> Array:
    """The fit's means on the scale of another link, kept inside the range where that is finite."""
    if fit.kind.law.form == "binomial":
        return np.asarray(link(np.clip(fit.mean, 1e-4, 1 - 1e-4)))
    # An identity link can give means of 0 or less, which have no logarithm.
    floor = 0.1 * np.quantile(fit.mean[fit.mean > 0], 0.1)
    return np.asarray(link(np.maximum(fit.mean, floor)))
