"""The changes that an analyst would think of. A product brings its parts, and its words say so."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.genmod.families import links

from gof_gee._limits import MAX_DEFAULT_TERMS
from gof_gee.gee.soundness import lacks_intercept
from gof_gee.gee.time_varying import is_time, varying_covariates
from gof_gee.models.cluster_mean import cluster_mean
from gof_gee.repair import parts
from gof_gee.repair.forms import Form, forms, reshaped, stands_alone, steps_to_keep
from gof_gee.repair.model import Change, Model, NewTerm
from gof_gee.repair.parts import Part
from gof_gee.variables import shapes
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import quote
from gof_gee.variables.levels import Variable

_OFTEN = 0.05  # of the rows: noise may take a positive quantity below 0 in fewer


def candidates(model: Model, others: Sequence[str] = ()) -> list[Change]:
    """`others` are variables outside the model that may join it."""
    covariates = [each for each in model.fit.covariates if each.has_formula_form]
    found = [*joining(model, others), *_time(model), *_links(model)]
    for each in covariates:
        found += filter(None, (reshaped(model, each, form) for form in forms(model, each)))
        found += _main_effect(model, each)
    pairs = shapes.pairs_earliest_first(covariates)
    for one, other in pairs[:MAX_DEFAULT_TERMS]:
        found += _product(model, one, other)
        if len(pairs) <= MAX_DEFAULT_TERMS:  # only in a model small enough to try every pair
            found += [*_by_group(model, one, other), *_by_group(model, other, one)]
    found += [*_cluster_means(model), *_unequal_slopes(model)]
    if lacks_intercept(model.fit):
        found = list(filter(_needs_no_intercept, found))
        found.append(Change("intercept", "an intercept", add=((),)))
    return found


def _needs_no_intercept(change: Change) -> bool:
    """The columns of a spline or a factor presume one."""
    has_factor = any(part.categorical for term in change.add for part in term)
    return change.kind in ("curvature", "cubic", "log", "variable") and not has_factor


def _missing(model: Model, covariate: Covariate) -> list[NewTerm]:
    """The variable's main effect, if the model lacks it."""
    if model.mains(covariate.variable.name):
        return []
    return [(parts.as_it_is(covariate, model.fit.variables),)]


def _main_effect(model: Model, covariate: Covariate) -> Iterator[Change]:
    """Of a variable that the model has only in products."""
    name = covariate.variable.name
    for term in _missing(model, covariate):
        yield Change("variable", f"a main effect of {name}", (name,), (term,))


def _product(model: Model, one: Covariate, other: Covariate) -> Iterator[Change]:
    names = one.variable.name, other.variable.name
    term = tuple(parts.as_it_is(each, model.fit.variables) for each in (one, other))
    if model.has(term):
        return
    brought = [*_missing(model, one), *_missing(model, other)]
    add = (*brought, term)
    # An old product goes if the new one holds it, as C(t):arm holds t:arm.
    mains = [*model.mains(names[0]), *model.mains(names[1])]
    remove = (
        old for old in model.products(*names) if model.spans(model.fitted_columns(old), mains, add)
    )
    words = f"the product of {' and '.join(names)}"
    yield Change("interaction", words, names, add, tuple(remove)).naming(brought)


def _by_group(model: Model, covariate: Covariate, group: Covariate) -> Iterator[Change]:
    """The variable's curve, or a new one, for each group."""
    if not shapes.is_grouping(group.form):
        return
    fit = model.fit
    name = covariate.variable.name
    names = name, group.variable.name
    member = parts.as_it_is(group, fit.variables)
    yield from _slope_by_group(model, covariate, names, member)

    mains = tuple(parts.of_model(term[0], fit) for term in model.mains(name) if len(term) == 1)
    has_curve = covariate.form.kind == "number" and sum(each.width for each in mains) > 1
    if has_curve:
        curves = [Form("spline", f"the curve in {name}", mains)]
    else:
        curves = [each for each in forms(model, covariate) if each.kind in ("curvature", "factor")]
    brought = _missing(model, group)
    for form in curves:
        products = [(part, member) for part in form.mains]
        if all(map(model.has, products)) or not stands_alone(model, name):
            continue
        # A curve that the model has stays as it is in its other products.
        alone = Change(form.kind, form.words) if has_curve else reshaped(model, covariate, form)
        if alone is None:
            continue
        elsewhere = [term for term in alone.add if model.variables_in(term) != set(names)]
        # A product of the two that the model has would repeat a part of the new one.
        steps = steps_to_keep(model, name, form)
        old_products = [term for term in model.products(*names) if term not in steps]
        change = Change(
            "shape by group",
            f"{form.words}, differing by {group.variable.name}",
            names,
            add=(*elsewhere, *brought, *products),
            remove=tuple(dict.fromkeys([*alone.remove, *old_products])),
            opens_with_name=alone.opens_with_name,
        )
        yield model.tidied(change).naming(brought)


def _slope_by_group(
    model: Model, covariate: Covariate, names: tuple[str, str], member: Part
) -> Iterator[Change]:
    """Where the model has a time as a factor, the groups may still differ by a mere slope in it."""
    name, group = names
    known = model.fit.variables
    if covariate.form.kind != "label" or not known.has(name):
        return
    if not is_time(model.fit, covariate.variable):
        return
    time = Variable.of(name, known.column(name))
    if time.kind == "number":
        slope = parts.number(quote(name), time.values)
        if not model.mains(group):  # the groups then agree where it is 0, which year 0 must not be
            slope = parts.since_first(time, known)
        term = slope, member
        words = f"a slope in {name}, differing by {group}"
        yield model.tidied(Change("shape by group", words, names, (term,)))


def _entering(model: Model, variable: Variable) -> Part:
    """The plain form in which a variable joins the model."""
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
    fit = model.fit
    known = fit.variables
    if fit.occasions is None:
        return
    name = known.source_of(fit.occasions.variable).name
    if not known.has(name):  # a formula could not refer to it
        return
    time = Variable.of(name, known.column(name))
    if name in fit.design.variables:
        return
    for variable in fit.design.variables.values():
        if abs(np.corrcoef(variable.values, time.values)[0, 1]) > 0.95:
            return
    if time.kind != "label":
        trend = _entering(model, time)
        yield Change("time", f"a trend in {name}", (name,), ((trend,),))
    if shapes.can_be_factor(time, fit.observations) or time.kind == "label":
        factor = parts.levels(f"C({quote(name)})", time, known)
        yield Change("factor", f"{name} as a factor", (name,), ((factor,),), opens_with_name=True)


def _links(model: Model) -> Iterator[Change]:
    fit = model.fit
    is_binomial = fit.kind.law.form == "binomial"
    is_model_of_rates = np.ptp(fit.offset) > 0
    is_model_of_risks = fit.is_binary and not is_binomial  # as a Poisson fit for a risk ratio is
    if is_model_of_rates or is_model_of_risks or not fit.outcome.ordered:
        return  # the link is what gives such a model its meaning
    if is_binomial:
        kinds = [links.Logit, links.Probit, links.CLogLog]
    elif (fit.response < 0).mean() > _OFTEN:  # ratios of its means would have no meaning
        kinds = [links.Identity]
    elif np.quantile(fit.mean, 0.25) > 0:  # a log link needs positive means
        kinds = [links.Log, links.Identity]
    else:
        return
    allowed = tuple(fit.family.links)
    for kind in kinds:
        # Not isinstance: statsmodels derives Probit and CLogLog from Logit.
        if kind is not type(fit.family.link) and issubclass(kind, allowed):
            yield Change("link", f"the {kind.__name__} link", link=kind())


def _cluster_means(model: Model) -> Iterator[Change]:
    """A working correlation misfits if an effect differs within and between clusters.

    References
    ----------
    Mundlak (1978). *Econometrica* 46, 69-85.
    """
    fit = model.fit
    if fit.assumes_independence:
        return
    for at, covariate in enumerate(varying_covariates(fit)):
        if covariate.form.kind != "number":
            continue
        name = covariate.variable.name
        code, values = cluster_mean(fit, covariate)
        columns = {}
        if not code:  # no formula can work it out, so the change brings its values
            code = f"cluster_mean_{at}"
            columns[code] = values
        add = ((parts.number(code, values),),)
        yield Change("cluster mean", f"the cluster's mean of {name}", (name,), add, columns=columns)


def _unequal_slopes(model: Model) -> Iterator[Change]:
    """The partial proportional odds model, for one more variable.

    References
    ----------
    Peterson and Harrell (1990). *Applied Statistics* 39, 205-217.
    """
    fit = model.fit
    if not fit.outcome.extra_slopes or fit.dropout is not None:
        return
    for name in fit.design.variables:
        if name not in model.unequal and fit.variables.has(name) and model.mains(name):
            yield Change("unequal slopes", f"slopes of {name} that differ by threshold", (name,))
