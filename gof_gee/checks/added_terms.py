"""Score tests for terms that the model lacks: curvature, interactions, or the user's own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from gof_gee._errors import NotApplicableError, a_few, check_option
from gof_gee._kinds import METHODS, TermKind
from gof_gee._limits import MAX_DEFAULT_TERMS, MAX_TERM_COLUMNS
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.gee.inferred import about_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.time_varying import follows_time, follows_time_in
from gof_gee.inference.best_of import Search
from gof_gee.inference.directions import BestOf, Directions
from gof_gee.inference.result import TableResult
from gof_gee.variables import evaluation, shapes
from gof_gee.variables import formula as formulas
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import Term
from gof_gee.variables.levels import Variable
from gof_gee.variables.named_terms import parse_terms, term_columns
from gof_gee.variables.shapes import Shape

_MOST_DEFAULT_COLUMNS = 50  # in one default interaction
_MOST_GROUPS = 4  # that each get a curve of their own
_MOST_CURVES_BY_GROUP = 30

# Whether columns made of these variables are `by_design`, as `GofTest.added_columns` means it.
_ByDesign = Callable[[Sequence[Variable]], bool]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TermsResult(TableResult):
    """`table` has a row per term, the most suspect first."""

    _variables: tuple[str, ...] = ()  # those of the first term

    def _seen(self) -> str:
        term = self.table["term"].iloc[0]
        # The table of proportional_odds has no kinds. Pickles may hold that result in this class.
        if "kind" not in self.table:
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

    Notes
    -----
    Term k has columns Z_k, and the score statistic T_k with df_k degrees of freedom. The cube root
    of Wilson and Hilferty puts terms of different df on one scale::

        U_k = D_Zk' V^-1 W r
        T_k = U_k' Var(U_k)^-1 U_k
        z_k = ((T_k / df_k)^(1/3) - 1 + v_k) / sqrt(v_k),    v_k = 2 / (9 df_k)

    With "auto" the best term has the largest z_k. The p-value is the share of sign flips of the
    clusters' contributions whose own largest z reaches it: the max-T method. With another `method`
    Z holds all terms' columns, the reference is chi-square or F, and the table's p-values are
    adjusted by Holm's method. `partition` explains the symbols.

    References
    ----------
    Westfall and Young (1993). *Resampling-Based Multiple Testing*. Wiley.

    Holm (1979). *Scandinavian Journal of Statistics* 6, 65-70.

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
            # A term may call the user's own functions, which only the caller's scope holds.
            words = formulas.words(" ".join(map(formulas.term_name, self.terms)))
            scope = evaluation.caller_namespace()
            self.namespace = {name: scope[name] for name in words if name in scope}

    def _sets(self, fit: Fit, notes: list[str]) -> Iterator[tuple[str, Directions]]:
        """Each candidate's columns are built only when its turn comes."""
        if self.terms is None:
            candidates = _default_candidates(fit, notes)
        else:
            candidates = _named_candidates(fit, self.terms, self.namespace)
        for candidate in candidates:
            directions = self.added_columns(
                candidate.shape.columns(),
                about=(candidate.kind, candidate.variables),
                by_design=candidate.by_design,
            )
            yield candidate.term, directions

    def directions(self, fit: Fit) -> BestOf:
        notes: list[str] = []  # filled as the search goes through the candidates
        most_df = None if self.terms else most_default_df(fit)  # the user's may spend them all
        return self.best_of(self._sets(fit, notes), most_df=most_df, about=notes)

    def conclude(self, finding: Finding) -> TermsResult:
        fit = finding.fit
        search = finding.search
        notes = finding.about
        if search.too_large and self.terms:
            raise NotApplicableError(
                f"{a_few(search.too_large)} would have more degrees of freedom than "
                f"{fit.n_clusters} clusters can carry. Merge its categories."
            )
        if search.table.empty:
            raise NotApplicableError(_why_none(fit, search, notes))
        if search.contained and self.terms:
            notes.append(f"Left out, as the model already contains it: {a_few(search.contained)}.")
        if search.too_large:
            notes.append(f"Left out, as too large for the clusters: {a_few(search.too_large)}.")

        if self.method == "auto" and fit.assumes_independence:  # terms in time are `by_design`
            notes += about_occasions(fit)

        kinds, variables = zip(*search.about, strict=True)
        table = search.table.rename(columns={"name": "term"})
        table.insert(1, "kind", list(kinds))

        score = finding.score
        if self.method != "auto":  # without flips to allow for a search, all are tested jointly
            all_columns = np.hstack([directions.matrix for _, directions in self._sets(fit, [])])
            score = finding.of(self.added_columns(all_columns)).score
        elif len(table) > 1:
            score = replace(score, reference=f"best of {len(table)} terms; {score.reference}")
        return finding.result(
            TermsResult, score=score, notes=notes, table=table, _variables=variables[0]
        )


def most_default_df(fit: Fit) -> int:
    """A default candidate may spend a quarter of the clusters."""
    return max(fit.n_clusters // 4, 1)


def _why_none(fit: Fit, search: Search, notes: list[str]) -> str:
    """The reason that no term could be tested."""
    reasons = []
    if search.contained:
        reasons.append(f"The model already contains {a_few(search.contained)}.")
    if search.too_large:
        reasons.append(f"{fit.n_clusters} clusters are too few to test {a_few(search.too_large)}.")
    if not reasons and not notes:
        reasons.append("The model has no number to curve, and no two variables to multiply.")
    return " ".join([*reasons, *notes, "Name other terms with terms=."])


def _named_candidates(
    fit: Fit, terms: list[Term], namespace: Mapping[str, Any]
) -> Iterator[_Candidate]:
    in_model = fit.design.variables
    room = MAX_TERM_COLUMNS  # for all the terms together
    for term in terms:
        columns = term_columns(fit.variables, term, namespace, room)
        room -= columns.shape[1]
        # A term's other names are functions and constants.
        names = tuple(name for name in formulas.names_in([term]) if fit.variables.has(name))
        by_design = False
        if all(name in in_model for name in names):
            by_design = follows_time(fit, [in_model[name] for name in names])
        shape = shapes.given(columns.to_numpy())
        yield _Candidate(formulas.term_name(term), "named", names, shape, by_design)


def _default_candidates(fit: Fit, notes: list[str]) -> Iterator[_Candidate]:
    """Curves, curves by group, and products, of the variables as the model has them."""
    covariates = [each for each in fit.covariates if each.has_formula_form]
    numbers = [each for each in covariates if shapes.can_curve(each.form)]
    groupings = [each for each in covariates if shapes.is_grouping(each.form, _MOST_GROUPS)]
    pairs = shapes.pairs_earliest_first(covariates)
    if len(numbers) + len(pairs) > MAX_DEFAULT_TERMS:
        notes.append(
            f"Only {MAX_DEFAULT_TERMS} of {len(numbers) + len(pairs):,} candidate terms were "
            "tried: curvature first, then interactions among the earliest variables of the "
            "formula. Name others with terms=."
        )

    by_design = follows_time_in(fit)
    for covariate in covariates[:MAX_DEFAULT_TERMS]:
        if shapes.can_curve(covariate.form):
            yield from _curves(covariate, by_design)
    for number, grouping in islice(product(numbers, groupings), _MOST_CURVES_BY_GROUP):
        yield _curve_by_group(fit, number, grouping, by_design)
    room_for_pairs = max(MAX_DEFAULT_TERMS - len(numbers), 0)
    yield from _interactions(pairs[:room_for_pairs], by_design, notes)


def _candidate(
    term: str, kind: TermKind, shape: Shape, parts: Sequence[Covariate], by_design: _ByDesign
) -> _Candidate:
    variables = [part.variable for part in parts]
    names = tuple(variable.name for variable in variables)
    return _Candidate(term, kind, names, shape, by_design(variables))


def _curves(number: Covariate, by_design: _ByDesign) -> Iterator[_Candidate]:
    """The number's square and, if it spans a wide range, its logarithm."""
    square = shapes.power(number.form, 2)
    yield _candidate(f"I({number.code} ** 2)", "curvature", square, [number], by_design)

    if number.form is not number.variable:  # the model transforms it already
        return
    log = number.variable.logarithm(shapes.LOG_RANGE)
    if log is not None:
        logarithm = shapes.function_of(number.variable, log)
        yield _candidate(f"np.{log.__name__}({number.code})", "log", logarithm, [number], by_design)


def _curve_by_group(
    fit: Fit, number: Covariate, grouping: Covariate, by_design: _ByDesign
) -> _Candidate:
    """A square for each group, as curves that bend opposite ways cancel in a common one."""
    # The variable, its square and the groups are all centred, so that the product tests only the
    # difference in curvature.
    values = number.form.values
    square = shapes.power(number.form, 2, centre=values.mean())
    shape = shapes.product(square.centred(), shapes.levels(grouping.form).centred())
    # The term's name shows a round centre, within 0.01 SD of the mean.
    centred_code, _ = formulas.centred_code(number.code, values, 0.01)
    term = f"I({centred_code} ** 2):{grouping.code}"
    candidate = _candidate(term, "curvature by group", shape, [number, grouping], by_design)

    # Here the groups must be those of whole clusters, and not a second time.
    if not fit.observations.is_constant(grouping.variable.values):
        return replace(candidate, by_design=False)
    return candidate


def _interactions(
    pairs: Sequence[tuple[Covariate, Covariate]], by_design: _ByDesign, notes: list[str]
) -> Iterator[_Candidate]:
    too_wide = []
    for one, other in pairs:
        term = f"{one.code}:{other.code}"
        # With every level, the product also holds a main effect that the model may lack.
        shape = shapes.product(
            shapes.plain(one.form, with_first=True), shapes.plain(other.form, with_first=True)
        )
        if shape.width > _MOST_DEFAULT_COLUMNS:
            too_wide.append(term)
        else:
            yield _candidate(term, "interaction", shape, [one, other], by_design)
    if too_wide:
        notes.append(f"Left out, with over {_MOST_DEFAULT_COLUMNS} columns: {a_few(too_wide)}.")
