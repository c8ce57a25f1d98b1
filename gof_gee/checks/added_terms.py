"""Score tests for terms that the model lacks: curvature, interactions, or the user's own.

A term's columns Z give the sums ``U = D_Z' V^-1 r`` and the statistic ``U' Var(U)^-1 U``. The best
term's is referred to the best in each sign flip: the max-T method of Westfall and Young (1993).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from gof_gee._errors import NotApplicableError, a_few, check_option
from gof_gee._kinds import METHODS, TermKind
from gof_gee._limits import MAX_DEFAULT_TERMS, MAX_TERM_COLUMNS
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.time_varying import follows_time, follows_time_in
from gof_gee.inference.directions import BestOf, Directions
from gof_gee.inference.result import TableResult
from gof_gee.variables import evaluation, shapes
from gof_gee.variables import formula as formulas
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import Term
from gof_gee.variables.named_terms import parse_terms, term_columns
from gof_gee.variables.shapes import Shape

_MOST_DEFAULT_COLUMNS = 50  # in one default interaction
_MOST_GROUPS = 4  # that each get a curve of their own
_MOST_CURVES_BY_GROUP = 30


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TermsResult(TableResult):
    """`table` has a row per term, the most suspect first."""

    _variables: tuple[str, ...] = ()  # those of the first term

    def _seen(self) -> str:
        term = self.table["term"].iloc[0]
        if "kind" not in self.table:  # proportional_odds, which older releases stored in this class
            return f"unequal slopes of {term}"
        return f"lacks {term}"


@dataclass(frozen=True)
class _Candidate:
    """`by_design` is as for `GofTest.added_columns`."""

    term: str
    kind: TermKind
    variables: tuple[str, ...]
    shape: Shape
    by_design: bool


class AddedTerms(GofTest):
    """Test terms that the model lacks, each by a score test, and allow for the search.

    Parameters
    ----------
    terms : str or list of str, optional
        Terms in formula syntax. They may use variables that are not in the model. By default,
        the square of each numeric variable, the logarithm of each positive one that spans a wide
        range, each pairwise interaction, and each square's product with a grouping of up to 4
        levels.
    method : str
        As in `partition`. With "auto" the statistic is the best term's, and the p-value allows
        for the search. With the others it is the joint score test of all the terms.

    Returns
    -------
    GofResult
        With `table`, a row per term, best first.

    Examples
    --------
    >>> res.gof.added_terms().table["term"][0]
    'time:drug'
    """

    name = "added_terms"
    null = "None of the candidate terms adds to the model."
    question = "missing curvature or interaction"
    in_default_report = True
    adds_nothing = "The model already contains every candidate term. Name others with terms=."
    too_many_df = "Name fewer terms."

    def __init__(self, terms: str | Sequence[str] | None = None, *, method: str = "auto") -> None:
        self.method = check_option("method", method, METHODS)
        self.terms = None if terms is None else parse_terms(terms)
        self.namespace = {}
        if self.terms is not None:
            words = formulas.words(" ".join(map(formulas.term_name, self.terms)))
            scope = evaluation.caller_namespace()
            self.namespace = {name: scope[name] for name in words if name in scope}

    def _sets(self, fit: Fit, notes: list[str]) -> Iterator[tuple[str, Directions]]:
        """Each candidate's columns are built only when its turn comes."""
        if self.terms is None:
            candidates = _default_candidates(fit, notes)
        else:
            candidates = _named_candidates(fit, self.terms, self.namespace)
        for each in candidates:
            about = each.kind, each.variables
            directions = self.added_columns(
                each.shape.columns(), about=about, by_design=each.by_design
            )
            yield each.term, directions

    def directions(self, fit: Fit) -> BestOf:
        notes: list[str] = []
        # A default candidate may spend a quarter of the clusters. The user's may spend them all.
        most_df = None if self.terms else max(fit.n_clusters // 4, 1)
        return self.best_of(self._sets(fit, notes), most_df=most_df, about=notes)

    def conclude(self, finding: Finding) -> TermsResult:
        fit = finding.fit
        found = finding.search
        notes = finding.about
        if found.too_large and self.terms:
            raise NotApplicableError(
                f"{a_few(found.too_large)} would have more degrees of freedom than "
                f"{fit.n_clusters} clusters can carry. Merge its categories."
            )
        if found.table.empty:
            raise NotApplicableError(_why_none(fit, found.contained, found.too_large, notes))
        if found.contained and self.terms:
            notes.append(f"Left out, as the model already contains it: {a_few(found.contained)}.")
        if found.too_large:
            notes.append(f"Left out, as too large for the clusters: {a_few(found.too_large)}.")
        kinds, variables = zip(*found.about, strict=True)
        table = found.table.rename(columns={"name": "term"})
        table.insert(1, "kind", list(kinds))
        score = finding.score
        if self.method != "auto":  # without flips to allow for a search, all are tested jointly
            every = np.hstack([each.matrix for _, each in self._sets(fit, [])])
            score = finding.of(self.added_columns(every)).score
        elif len(table) > 1:
            score = replace(score, reference=f"best of {len(table)} terms; {score.reference}")
        return finding.result(
            TermsResult, score=score, notes=notes, table=table, _variables=variables[0]
        )


def _why_none(fit: Fit, contained: list[str], too_large: list[str], notes: list[str]) -> str:
    reasons = [f"The model already contains {a_few(contained)}."] if contained else []
    if too_large:
        reasons.append(f"{fit.n_clusters} clusters are too few to test {a_few(too_large)}.")
    if not reasons and not notes:
        reasons.append("The model has no number to curve, and no two variables to multiply.")
    return " ".join([*reasons, *notes, "Name other terms with terms=."])


def _named_candidates(
    fit: Fit, terms: list[Term], namespace: Mapping[str, Any]
) -> Iterator[_Candidate]:
    in_model = fit.design.variables
    room = MAX_TERM_COLUMNS
    for term in terms:
        columns = term_columns(fit.variables, term, namespace, room)
        room -= columns.shape[1]
        names = tuple(filter(fit.variables.has, formulas.names_in([term])))
        by_design = set(names) <= set(in_model) and follows_time(fit, [in_model[n] for n in names])
        shape = shapes.given(columns.to_numpy())
        yield _Candidate(formulas.term_name(term), "named", names, shape, by_design)


def _default_candidates(fit: Fit, notes: list[str]) -> Iterator[_Candidate]:
    """Curves, curves by group, and products, of the variables as the model has them."""
    covariates = [each for each in fit.variables.covariates if each.has_formula_form]
    numbers = [each for each in covariates if shapes.can_curve(each.form)]
    pairs = shapes.pairs_earliest_first(covariates)
    if len(numbers) + len(pairs) > MAX_DEFAULT_TERMS:
        notes.append(
            f"Only {MAX_DEFAULT_TERMS} of {len(numbers) + len(pairs):,} candidate terms were "
            "tried: curvature first, then interactions among the earliest variables of the "
            "formula. Name others with terms=."
        )
    by_design = follows_time_in(fit)

    def candidate(term: str, kind: TermKind, shape: Shape, *parts: Covariate) -> _Candidate:
        variables = [each.variable for each in parts]
        names = tuple(each.name for each in variables)
        return _Candidate(term, kind, names, shape, by_design(variables))

    for each in covariates[:MAX_DEFAULT_TERMS]:
        if not shapes.can_curve(each.form):
            continue
        yield candidate(f"I({each.code} ** 2)", "curvature", shapes.power(each.form, 2), each)
        if each.form is each.variable and (log := each.variable.logarithm(shapes.LOG_RANGE)):
            logarithm = shapes.function_of(each.variable, log)
            yield candidate(f"np.{log.__name__}({each.code})", "log", logarithm, each)

    # Curves that bend opposite ways cancel in a common square. The variable, its square and the
    # groups are all centred, so that the product tests only the difference in curvature.
    groups = [each for each in covariates if shapes.is_grouping(each.form, _MOST_GROUPS)]
    for number, group in islice(itertools.product(numbers, groups), _MOST_CURVES_BY_GROUP):
        values = number.form.values
        square = shapes.power(number.form, 2, centre=values.mean())
        by_group = shapes.product(square.centred(), shapes.levels(group.form).centred())
        term = f"I({formulas.centred_code(number.code, values, 0.01)[0]} ** 2):{group.code}"
        found = candidate(term, "curvature by group", by_group, number, group)
        # Here the groups must be those of whole clusters, and not a second time.
        whole_clusters = fit.observations.is_constant(group.variable.values)
        yield replace(found, by_design=found.by_design and whole_clusters)

    too_wide = []
    for one, other in pairs[: max(MAX_DEFAULT_TERMS - len(numbers), 0)]:
        term = f"{one.code}:{other.code}"
        # With every level, the product also holds a main effect that the model may lack.
        product = shapes.product(*(shapes.plain(v.form, with_first=True) for v in (one, other)))
        if product.width > _MOST_DEFAULT_COLUMNS:
            too_wide.append(term)
        else:
            yield candidate(term, "interaction", product, one, other)
    if too_wide:
        notes.append(f"Left out, with over {_MOST_DEFAULT_COLUMNS} columns: {a_few(too_wide)}.")
