"""Score tests for terms that the model lacks: curvature, interactions, or the user's own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, islice

import numpy as np
import patsy

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, a_few, check_option
from gof_gee._limits import MAX_DEFAULT_TERMS, MAX_TERM_COLUMNS
from gof_gee.engine.analysis import METHODS
from gof_gee.engine.base import GofTest
from gof_gee.engine.directions import BestOf, Directions
from gof_gee.engine.finding import Finding
from gof_gee.fit.covariates import follows_time, is_time
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import TermsResult
from gof_gee.variables import evaluation, shapes
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Term
from gof_gee.variables.lookup import Covariate

_MOST_DEFAULT_COLUMNS = 50  # in one default interaction
_MOST_GROUPS = 4  # that each get a curve of their own
_MOST_CURVES_BY_GROUP = 30
_LOG_RANGE = 8  # over a smaller ratio of largest to smallest, a square imitates the logarithm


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

    def _candidates(self, fit: Fit, notes: list[str]) -> Iterator[tuple[str, Directions]]:
        if self.terms is None:
            yield from _default_candidates(fit, notes)
            return
        width = 0
        for term in self.terms:
            columns = fit.variables.term_columns(term, self.namespace, MAX_TERM_COLUMNS - width)
            width += columns.shape[1]
            known = {each.variable.name: each.variable for each in fit.variables.covariates}
            read = [name for each in term for name in each.names if fit.variables.has(name)]
            timed = set(read) <= set(known) and follows_time(fit, [known[name] for name in read])
            directions = self.added_columns(columns.to_numpy(), about="named", by_design=timed)
            yield formulas.term_name(term), directions

    def directions(self, fit: Fit) -> BestOf:
        most, notes = None if self.terms else max(fit.n_clusters // 4, 1), list[str]()
        return self.best_of(self._candidates(fit, notes), most_df=most, about=notes)

    def conclude(self, finding: Finding) -> TermsResult:
        fit, found, notes = finding.fit, finding.search, finding.about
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
        table, score = found.table.rename(columns={"name": "term"}), finding.score
        table.insert(1, "kind", found.about)
        if self.method != "auto":
            every = np.hstack([each.matrix for _, each in self._candidates(fit, [])])
            score = finding.of(self.added_columns(every)).score
        elif len(table) > 1:
            score = replace(score, reference=f"best of {len(table)} terms; {score.reference}")
        return finding.result(TermsResult, score=score, notes=notes, table=table)


def _why_none(fit: Fit, contained: list[str], too_large: list[str], notes: list[str]) -> str:
    reasons = [f"The model already contains {a_few(contained)}."] if contained else []
    if too_large:
        reasons.append(f"{fit.n_clusters} clusters are too few to test {a_few(too_large)}.")
    if not reasons and not notes:
        reasons.append("The model has no number to curve, and no two variables to multiply.")
    return " ".join([*reasons, *notes, "Name other terms with terms=."])


def parse_terms(terms: str | Sequence[str]) -> list[Term]:
    try:
        texts = [terms] if isinstance(terms, str) else list(terms)
        sides = [formulas.parse(text) for text in texts]
    except (patsy.PatsyError, SyntaxError, TypeError) as error:
        raise GofError(
            f"terms must be formula text such as 'age:arm + I(age**2)', or a list of such, not "
            f"{terms!r}. ({getattr(error, 'message', error)})"
        ) from error
    parsed = list(dict.fromkeys(term for _, right in sides for term in right if term))
    if not parsed or any(left for left, _ in sides):
        raise GofError(f"terms must name one or more terms, with no response, not {terms!r}.")
    if len(parsed) > MAX_TERM_COLUMNS:
        raise GofError(f"{len(parsed):,} terms are past the limit of {MAX_TERM_COLUMNS:,}.")
    return parsed


def _width(covariate: Covariate) -> int:
    return len(covariate.form.levels) if covariate.form.kind == "label" else 1


def _columns(covariate: Covariate) -> Array:
    form = covariate.form
    if form.kind == "label":
        return (form.values[:, None] == np.arange(len(form.levels))).astype(float)
    return form.values[:, None]


def _default_candidates(fit: Fit, notes: list[str]) -> Iterator[tuple[str, Directions]]:
    covariates = [
        each for each in fit.variables.covariates if each.form.kind in ("number", "label")
    ]
    curved = [each for each in covariates if _width(each) == 1 and len(each.form.distinct) > 2]
    # Pairs among the first k variables come before any pair with a later one.
    pairs = sorted(combinations(range(len(covariates)), 2), key=lambda pair: pair[::-1])
    if len(curved) + len(pairs) > MAX_DEFAULT_TERMS:
        notes.append(
            f"Only {MAX_DEFAULT_TERMS} of {len(curved) + len(pairs):,} candidate terms were tried: "
            "curvature first, then interactions among the earliest variables of the formula. "
            "Name others with terms=."
        )
    fixed = [fit.observations.is_constant(each.variable.values) for each in covariates]
    timed = [
        not same and is_time(fit, each.variable)
        for each, same in zip(covariates, fixed, strict=True)
    ]
    for each, by_design in list(zip(covariates, timed, strict=True))[:MAX_DEFAULT_TERMS]:
        if not any(each is other for other in curved):
            continue
        curve = partial(GofTest.added_columns, by_design=by_design)
        yield f"I({each.code} ** 2)", curve(_columns(each) ** 2, about="curvature")
        if each.form is each.variable and (log := each.variable.logarithm(_LOG_RANGE)):
            yield f"np.{log.__name__}({each.code})", curve(log(_columns(each)), about="log")
    yield from _curves_by_group(covariates, curved, timed, fixed)
    wide = []
    for first, second in pairs[: max(MAX_DEFAULT_TERMS - len(curved), 0)]:
        one, other = covariates[first], covariates[second]
        term = f"{one.code}:{other.code}"
        if _width(one) * _width(other) > _MOST_DEFAULT_COLUMNS:
            wide.append(term)
            continue
        product = _columns(one)[:, :, None] * _columns(other)[:, None, :]
        by_design = all(timed[at] or fixed[at] for at in (first, second))
        by_design &= timed[first] or timed[second]
        product = product.reshape(len(product), -1)
        yield term, GofTest.added_columns(product, about="interaction", by_design=by_design)
    if wide:
        notes.append(f"Left out, with over {_MOST_DEFAULT_COLUMNS} columns: {a_few(wide)}.")


def _curves_by_group(
    covariates: list[Covariate], curved: list[Covariate], timed: list[bool], fixed: list[bool]
) -> Iterator[tuple[str, Directions]]:
    """Curves that bend opposite ways cancel in a common square. The variable, its square and the
    groups are all centred, so that the product tests only the difference in curvature."""
    pairs = (
        (first, second)
        for first, one in enumerate(covariates)
        for second, group in enumerate(covariates)
        if any(one is each for each in curved)
        and len(group.form.distinct) <= (_MOST_GROUPS if group.form.kind == "label" else 2)
    )
    for first, second in islice(pairs, _MOST_CURVES_BY_GROUP):
        group = covariates[second]
        values = covariates[first].form.values
        code = shapes.centred(covariates[first].code, values, 0.01)[0]
        member = shapes.later_levels(group.form.values, group.form.distinct)
        square = (values - values.mean()) ** 2
        directions = GofTest.added_columns(
            (square - square.mean())[:, None] * (member - member.mean(axis=0)),
            about="curvature by group",
            by_design=timed[first] and fixed[second],
        )
        yield f"I({code} ** 2):{group.code}", directions
