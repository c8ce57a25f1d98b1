"""A model's formula as a list of terms, and changes to it that keep it tidy and of full rank."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gof_gee.fit.snapshot import Fit
from gof_gee.remedy.parts import Part
from gof_gee.variables import formula as formulas

NewTerm = tuple[Part, ...]
Codes = tuple[str, ...]  # a term, as the text of its factors


@dataclass(frozen=True)
class Change:
    """A candidate remedy. `variables` are those that it concerns."""

    kind: str
    words: str
    variables: tuple[str, ...] = ()
    add: tuple[NewTerm, ...] = ()
    remove: tuple[Codes, ...] = ()
    searched: float = 0.0
    tested_as: str | None = None  # its name in the added-terms test
    link: Any = None
    nameless: Any = None  # a dict of values that it reads, and no column of the user's frame holds


@dataclass(frozen=True)
class Edit:
    """A change as text."""

    add: tuple[Codes, ...] = ()
    remove: tuple[Codes, ...] = ()

    @property
    def appendix(self) -> str:
        """What gives the new model when it is appended to the old formula with " + "."""
        return " - ".join([" + ".join(map(":".join, self.add)), *map(":".join, self.remove)])

    @property
    def undone(self) -> Edit:
        return Edit(self.remove, self.add)


@dataclass(frozen=True)
class Model:
    response: str
    terms: tuple[Codes, ...]
    intercept: bool
    ordinal: bool

    @classmethod
    def of(cls, fit: Fit) -> Model:
        left, right = fit.variables.written
        response = " + ".join(map(formulas.term_name, left)) or formulas.quote(fit.response_name)
        terms = tuple(codes_of(term) for term in right if term)
        return cls(response, terms, () in right and not fit.is_ordinal, fit.is_ordinal)

    @property
    def formula(self) -> str:
        terms = ["0"] * (not self.intercept) + list(map(":".join, self.terms))
        return f"{self.response} ~ {' + '.join(terms) or '1'}"

    def has(self, codes: Iterable[str]) -> bool:
        return set(codes) in map(set, self.terms)

    def edited(self, edit: Edit) -> Model:
        """New main effects stand where those that they replace stood. Products come last."""
        kept = [each for each in self.terms if each not in edit.remove]
        mains = [at for at, each in enumerate(self.terms) if each in edit.remove and len(each) == 1]
        after = next((at for at, each in enumerate(kept) if len(each) > 1), len(kept))
        place = sum(each in kept for each in self.terms[: mains[0]]) if mains else after
        single, products = ([t for t in edit.add if (len(t) > 1) == many] for many in (False, True))
        return replace(self, terms=(*kept[:place], *single, *kept[place:], *products))

    def spell(
        self, term: NewTerm, others: Sequence[Codes], kept: Sequence[bool]
    ) -> list[Codes] | None:
        """The text of a new term beside `others`, or None if it has none of full rank.

        A formula engine gives a factor a column for every level where the term's margin is not in
        the formula. Such a term, or one of which only some `kept` pieces add anything, is written
        with an indicator for each piece instead.
        """
        codes, labels = tuple(each.code for each in term), [t for t in term if t.categorical]
        present = [set(each) for each in others] + [set()] * self.intercept
        if all(kept) and all(set(codes) - {each.code} in present for each in labels):
            return [codes]
        if not all(each.tests for each in labels):
            return None
        numbers = [each for each in term if not each.categorical]
        spelled = []
        for tests in itertools.compress(itertools.product(*(t.tests for t in labels)), kept):
            brackets = [f"({each})" for each in tests]
            inside = [each.code for each in numbers if each.width == 1]
            beside = [each.code for each in numbers if each.width > 1]
            spelled.append((*beside, f"I({' * '.join([*(inside or ['1']), *brackets])})"))
        return spelled


def codes_of(term: formulas.Term) -> Codes:
    return tuple(each.code for each in term)
