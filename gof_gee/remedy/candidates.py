"""The changes that an analyst would think of. A new shape replaces the old one in every term, and
a product brings its parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from statsmodels.genmod.families import links

from gof_gee._limits import MAX_DEFAULT_TERMS
from gof_gee.advice.terms import cluster_mean
from gof_gee.core.spread import skewness
from gof_gee.fit.covariates import is_time, varying_covariates
from gof_gee.fit.soundness import lacks_intercept
from gof_gee.remedy import parts
from gof_gee.remedy.model import Change, Model, NewTerm
from gof_gee.remedy.parts import Part
from gof_gee.report.lead import ChangeKind
from gof_gee.variables.formula import Term, quote
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Covariate

SPLINE_DF = (3, 4, 6)
MOST_LEVELS = 12  # of a number that may become a factor
MOST_GROUPS = 6  # that may each get a curve
SHARED = 0.1  # of the rows: so many zeros may get a step of their own
SKEWED = 2  # beyond this skewness, a cubic runs wild in the variable's tail

Shape = tuple[ChangeKind, str, tuple[Part, ...]]  # its kind, its words and its main effects


def candidates(model: Model, others: Sequence[str] = ()) -> list[Change]:
    """`others` are variables outside the model that may join it."""
    fit = model.fit
    covariates = [
        each for each in fit.variables.covariates if each.form.kind in ("number", "label")
    ]
    found = [*joining(model, others), *_time(model), *_offset(model), *_links(model)]
    for each in covariates:
        found += [_reshaped(model, each, shape) for shape in _shapes(model, each)]
    pairs = sorted(combinations(range(len(covariates)), 2), key=lambda pair: pair[::-1])
    for first, second in pairs[:MAX_DEFAULT_TERMS]:
        one, other = covariates[first], covariates[second]
        found.append(_product(model, one, other))
        if len(pairs) <= MAX_DEFAULT_TERMS:
            found += [*_by_group(model, one, other), *_by_group(model, other, one)]
    found += [*_cluster_means(model), *_unequal_slopes(model)]
    if lacks_intercept(fit):  # the columns of a spline or a factor presume one
        found = [each for each in found if each.kind in ("curvature", "cubic", "log", "variable")]
        found = [each for each in found if not any(p.categorical for t in each.add for p in t)]
        found.append(Change("intercept", "an intercept", add=((),)))
    return found


def _mains(model: Model, name: str) -> list[Term]:
    return [term for term in model.terms if model.fit.design.reads(term) == {name}]


def _can_be_factor(model: Model, variable: Variable) -> bool:
    count = len(variable.distinct)
    if not 2 < count <= MOST_LEVELS:
        return False
    return bool(model.fit.observations.count_in(variable.codes, count).min() >= 3)


def _shapes(model: Model, covariate: Covariate) -> Iterator[Shape]:
    known, variable, count = model.fit.variables, covariate.variable, len(covariate.form.distinct)
    if covariate.form.kind != "number" or count < 3:
        return
    name = variable.name
    mains = _mains(model, name)
    if all(len(model.terms[each]) == 1 for each in mains):  # no powers beside a spline
        of = name if covariate.form is variable or variable.kind != "number" else covariate.code
        yield "curvature", f"a square in {of}", parts.powers(covariate, 2, known)
        if count > 4 and abs(skewness(covariate.form.values)) <= SKEWED:
            yield "cubic", f"a cubic in {of}", parts.powers(covariate, 3, known)
    if variable.kind != "number" or not known.has(name):
        return
    if log := variable.logarithm(2):
        words = f"the log of {name}" if log is np.log else f"the log of 1 + {name}"
        yield "log", words, (parts.logarithm(variable, log),)
    for df in SPLINE_DF:
        if count > df + 1 and parts.can_be_spline(name):
            yield "spline", f"a spline in {name} ({df} df)", (parts.spline(variable, df, known),)
    if count > 3 and _can_be_factor(model, variable):
        yield "factor", f"{name} as a factor", (parts.levels(f"C({quote(name)})", variable, known),)
    zeros = (variable.values == 0).mean()
    if not variable.discrete and variable.distinct[0] == 0 and zeros >= SHARED:
        code = parts.arithmetic(f"1 * ({quote(name)} > 0)", known)
        yield "step", f"a step in {name} at 0", (parts.number(code, 1.0 * (variable.values > 0)),)


def _tidied(model: Model, change: Change) -> Change:
    """Without terms that it would add twice, or that the model has and keeps."""
    add = list({frozenset(each.code for each in term): term for term in change.add}.items())
    again = [t for t in change.remove if frozenset(each.code for each in t) in dict(add)]
    remove = tuple(term for term in change.remove if term not in again)
    return replace(change, add=tuple(t for _, t in add if not model.has(t)), remove=remove)


def _reshaped(model: Model, covariate: Covariate, shape: Shape) -> Change:
    """Powers and steps join the line. Any other shape replaces it, also in products."""
    (kind, words, own), name, reads = shape, covariate.variable.name, model.fit.design.reads
    add: list[NewTerm] = [(each,) for each in own]
    remove = []
    for term in model.terms if kind in ("log", "spline", "factor") else ():
        rest = [each for each in term if reads((each,)) != {name}]
        if len(rest) == len(term) - 1:
            remove.append(term)
            add += [(each, *(parts.of_model(f, model.fit) for f in rest)) for each in own]
    return _tidied(model, Change(kind, words, (name,), tuple(add), tuple(remove)))


def _missing(model: Model, covariate: Covariate) -> list[NewTerm]:
    if _mains(model, covariate.variable.name):
        return []
    return [(parts.as_it_is(covariate, model.fit.variables),)]


def _product(model: Model, one: Covariate, other: Covariate) -> Change:
    names = one.variable.name, other.variable.name
    term = tuple(parts.as_it_is(each, model.fit.variables) for each in (one, other))
    add = (*_missing(model, one), *_missing(model, other), term)
    return _tidied(
        model, Change("interaction", f"the product of {' and '.join(names)}", names, add)
    )


def _by_group(model: Model, covariate: Covariate, group: Covariate) -> Iterator[Change]:
    """The variable's curve, or a new one, for each group. A factor of times may have a slope."""
    fit, name = model.fit, covariate.variable.name
    if len(group.form.distinct) > (MOST_GROUPS if group.form.kind == "label" else 2):
        return
    mains = tuple(parts.of_model(term[0], fit) for term in _mains(model, name) if len(term) == 1)
    shapes = [each for each in _shapes(model, covariate) if each[0] in ("curvature", "factor")]
    if covariate.form.kind == "number" and sum(each.width for each in mains) > 1:
        shapes = [("spline", f"the curve in {name}", mains)]
    elif (
        covariate.form.kind == "label"
        and fit.variables.has(name)
        and is_time(fit, covariate.variable)
    ):
        time = Variable.of(name, fit.variables.column(name))
        if time.kind == "number":
            term = parts.number(quote(name), time.values), parts.as_it_is(group, fit.variables)
            words = f"a slope in {name}, differing by {group.variable.name}"
            yield _tidied(
                model, Change("shape by group", words, (name, group.variable.name), (term,))
            )
    for shape in shapes:
        change = _reshaped(model, covariate, shape)
        products = [(each, parts.as_it_is(group, fit.variables)) for each in shape[2]]
        names = name, group.variable.name
        # A product of the two that the model has would repeat a part of the new one.
        remove = [*change.remove, *(t for t in model.terms if fit.design.reads(t) == set(names))]
        yield _tidied(
            model,
            Change(
                "shape by group",
                f"{shape[1]}, differing by {group.variable.name}",
                names,
                (*change.add, *((each,) for each in shape[2]), *_missing(model, group), *products),
                tuple(dict.fromkeys(remove)),
            ),
        )


def _entering(model: Model, variable: Variable) -> Part:
    known = model.fit.variables
    if variable.kind == "label":
        return parts.levels(quote(variable.name), variable, known)
    if variable.kind == "number":
        return parts.number(quote(variable.name), variable.values)
    return parts.in_days(variable, known)


def joining(model: Model, names: Sequence[str]) -> Iterator[Change]:
    for name in names:
        if name not in model.fit.design.variables:
            part = _entering(model, model.fit.variables[name])
            yield Change("variable", f"the variable {name}", (name,), ((part,),))


def _time(model: Model) -> Iterator[Change]:
    """A time that the model lacks, unless one of its variables all but tells it."""
    fit, known = model.fit, model.fit.variables
    if fit.occasions is None or not known.has(name := known.source_of(fit.occasions.variable).name):
        return
    time = Variable.of(name, known.column(name))
    ties = (np.corrcoef(each.values, time.values)[0, 1] for each in fit.design.variables.values())
    if name in fit.design.variables or any(abs(each) > 0.95 for each in ties):
        return
    if time.kind != "label":
        yield Change("time", f"a trend in {name}", (name,), ((_entering(model, time),),))
    if _can_be_factor(model, time) or time.kind == "label":
        part = parts.levels(f"C({quote(name)})", time, known)
        yield Change("factor", f"{name} as a factor", (name,), ((part,),))


def _offset(model: Model) -> Iterator[Change]:
    fit = model.fit
    offset = fit.offset[:: fit.thresholds]
    if np.ptp(offset) > 0:
        code, columns = "the_offset", {"the_offset": offset}
        for text, form in (("np.log({})", np.log), ("{}", np.asarray)):
            if name := fit.variables.name_of(offset, form):  # type: ignore[arg-type]
                code, columns = text.format(quote(name)), {}
        add = ((parts.number(code, offset),),)
        yield Change(
            "offset", "a coefficient other than 1 for the offset", (), add, columns=columns
        )


def _links(model: Model) -> Iterator[Change]:
    fit = model.fit
    binomial = fit.kind.law.form == "binomial"
    if np.ptp(fit.offset) > 0 or (fit.is_binary and not binomial) or not fit.outcome.ordered:
        return  # the link is what makes this a model of rates, or of a risk ratio
    kinds = [links.Logit, links.Probit, links.CLogLog] if binomial else [links.Log, links.Identity]
    if binomial or np.quantile(fit.mean, 0.25) > 0:
        for kind in kinds:
            if kind is not type(fit.family.link) and issubclass(kind, tuple(fit.family.links)):
                yield Change("link", f"the {kind.__name__} link", link=kind())


def _cluster_means(model: Model) -> Iterator[Change]:
    """A working correlation misfits if an effect differs within and between clusters."""
    fit = model.fit
    for at, each in enumerate([] if fit.assumes_independence else varying_covariates(fit)):
        if each.form.kind == "number":
            name, (code, values) = each.variable.name, cluster_mean(fit, each)
            columns = {} if code else {f"cluster_mean_{at}": values}
            add = ((parts.number(code or f"cluster_mean_{at}", values),),)
            yield Change(
                "cluster mean", f"the cluster's mean of {name}", (name,), add, columns=columns
            )


def _unequal_slopes(model: Model) -> Iterator[Change]:
    fit = model.fit
    if fit.is_ordinal and fit.thresholds > 1 and fit.dropout is None:
        for name in fit.design.variables:
            if name not in model.unequal and fit.variables.has(name) and _mains(model, name):
                yield Change(
                    "unequal slopes", f"slopes of {name} that differ by threshold", (name,)
                )
