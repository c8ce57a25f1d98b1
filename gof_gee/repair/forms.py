"""The new forms that one number can take, and what each does to the terms that hold it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gof_gee._arrays import Array, skewness
from gof_gee._kinds import ChangeKind
from gof_gee.repair import parts
from gof_gee.repair.model import Change, Model, NewTerm, columns_of
from gof_gee.repair.parts import Part
from gof_gee.variables import shapes
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import Factor, Term, quote

SPLINE_DF = (3, 4, 6)
_LOG_RANGE = 2  # less than a test asks for: a log replaces the line, and costs no coefficient


@dataclass(frozen=True)
class Form:
    """A new form for one variable."""

    kind: ChangeKind
    words: str
    mains: tuple[Part, ...]  # its main effects
    keeps_zero: bool = False  # whether its columns are 0 where the variable is

    @property
    def joins(self) -> bool:
        """Whether it goes beside the variable's old form, and not in its place."""
        return self.kind not in ("log", "spline", "factor")


def forms(model: Model, covariate: Covariate) -> Iterator[Form]:
    if not shapes.can_curve(covariate.form):
        return
    known = model.fit.variables
    variable = covariate.variable
    name = variable.name
    count = len(covariate.form.distinct)

    # Powers build on the variable as the model has it. They do not go beside a spline.
    if all(len(model.terms[term]) == 1 for term in model.mains(name)):
        is_transformed = covariate.form is not variable and variable.kind == "number"
        base = covariate.code if is_transformed else name
        yield Form("curvature", f"a square in {base}", parts.powers(covariate, 2, known))
        if count > 4 and abs(skewness(covariate.form.values)) <= shapes.SKEWED:
            yield Form("cubic", f"a cubic in {base}", parts.powers(covariate, 3, known))

    # The others start again from the data's own column.
    if variable.kind != "number" or not known.has(name) or _would_lose_a_level(model, name):
        return
    log = variable.logarithm(_LOG_RANGE)
    if log is not None:
        words = f"the log of {name}" if log is np.log else f"the log of 1 + {name}"
        yield Form("log", words, (parts.logarithm(variable, log),), keeps_zero=log is np.log1p)
    for df in SPLINE_DF:
        # With only df + 1 values, a spline is the same as a factor.
        if count > df + 1 and parts.can_be_spline(name):
            spline = parts.spline(variable, df, known)
            yield Form("spline", f"a spline in {name} ({df} df)", (spline,))
    starts_at_zero = variable.distinct[0] == 0
    # Of three values, a square is the same as a factor.
    can_be_factor = count > 3 and shapes.can_be_factor(variable, model.fit.observations)
    if can_be_factor and not _would_absorb_a_step(model, name):
        factor = parts.levels(f"C({quote(name)})", variable, known)
        yield Form("factor", f"{name} as a factor", (factor,), keeps_zero=starts_at_zero)
    if starts_at_zero and shapes.has_floor(variable) and not variable.discrete:
        yield Form("step", f"a step in {name} at 0", (parts.step_at_zero(variable, known),))


def _has_every_level(model: Model, term: Term) -> bool:
    """Without a term for t, ``t:site`` has a column for the first site too."""
    widths = (parts.of_model(factor, model.fit).width for factor in term)
    return len(model.terms[term]) > math.prod(widths)


def _would_lose_a_level(model: Model, name: str) -> bool:
    """A new term has no column for the first site, and in ``t:arm:site`` no other term gives it."""
    return any(len(term) > 2 and _has_every_level(model, term) for term in _holding(model, name))


def _would_absorb_a_step(model: Model, name: str) -> bool:
    """``C(t)`` leaves nothing of ``t + I(t >= 6)``. In ``arm * I(t >= 6)`` the product remains."""
    in_products = {factor for term, factor in _holding(model, name).items() if len(term) > 1}
    alone = (factor for term in model.mains(name) for factor in term if factor not in in_products)
    return any(_is_step(model, name, factor) for factor in alone)


def _holding(model: Model, name: str) -> dict[Term, Factor]:
    """Each term of which the variable is one factor, and that factor."""
    found = {}
    for term in model.terms:
        own = [factor for factor in term if model.fit.design.reads((factor,)) == {name}]
        if len(own) == 1:
            found[term] = own[0]
    return found


def stands_alone(model: Model, name: str) -> bool:
    """Whether it has an effect outside its products. In ``t + t:dose``, dose has none."""
    if model.mains(name):
        return True
    return any(_has_every_level(model, term) for term in _holding(model, name))


def steps_to_keep(model: Model, name: str, form: Form) -> list[Term]:
    """A step or a hinge is often the study's question, and only a factor can stand in for it."""
    if form.kind == "factor":
        return []
    return [term for term in model.terms if any(_is_step(model, name, each) for each in term)]


def _is_step(model: Model, name: str, factor: Factor) -> bool:
    design = model.fit.design
    return design.reads((factor,)) == {name} and design.is_stepped(factor, name)


def reshaped(model: Model, covariate: Covariate, form: Form) -> Change | None:
    """Powers and steps join the line. Any other form replaces it, also in products.

    None if no formula can say that.
    """
    name = covariate.variable.name
    has_main = stands_alone(model, name)
    if form.kind == "log" and has_main and _keeps_a_line(model, name, form):
        # Without t, t:arm would give one arm a slope, and its coding would say which.
        words = f"{form.words}, beside its present form"
        return model.tidied(Change(form.kind, words, (name,), (form.mains,)))
    steps = steps_to_keep(model, name, form)
    holding = _holding(model, name)
    add: list[NewTerm] = [(part,) for part in form.mains if has_main]
    remove: list[Term] = []
    # The shortest come first, so that a term's margins are settled before it.
    affected = [] if has_main and form.joins else sorted(model.terms, key=len)
    for term in affected:
        old = None if term in steps else holding.get(term)
        partners = tuple(factor for factor in term if factor != old)
        if old and (form.joins or _can_take_the_form(model, form, name, old, partners)):
            kept = [parts.of_model(factor, model.fit) for factor in partners]
            add += [(part, *kept) for part in form.mains]
            if not form.joins:
                remove.append(term)
            continue
        # It stays, but spelled out: with no term for t, a formula would code t:arm otherwise.
        loses_a_margin = _loses_a_margin(model, term, remove)
        if loses_a_margin or (old and _has_every_level(model, term)):
            spelled = _in_numbers(model, term, old)
            if spelled:
                remove.append(term)
                add += spelled
            elif loses_a_margin:
                return None
    change = Change(form.kind, form.words, (name,), tuple(add), tuple(remove))
    return model.tidied(replace(change, opens_with_name=form.kind == "factor"))


def _keeps_a_line(model: Model, name: str, form: Form) -> bool:
    """Whether the variable is, other than as a step, in a product that cannot take the form."""
    holding = _holding(model, name)
    for term in model.terms:
        own = [factor for factor in term if model.fit.design.reads((factor,)) == {name}]
        if len(term) == 1 or all(_is_step(model, name, factor) for factor in own):
            continue
        if term not in holding:  # as in t:I(t >= 6)
            return True
        partners = tuple(factor for factor in term if factor != holding[term])
        if not _can_take_the_form(model, form, name, holding[term], partners):
            return True
    return False


def _loses_a_margin(model: Model, term: Term, remove: Sequence[Term]) -> bool:
    """Whether the term without some of its labels is among those that go."""
    rests = (set(term) - set(gone) for gone in remove if set(gone) < set(term))
    return any(all(parts.of_model(each, model.fit).categorical for each in rest) for rest in rests)


def _in_numbers(model: Model, term: Term, old: Factor | None) -> list[NewTerm]:
    """The term with indicators for its labels. Empty if they cannot say all that it does.

    The new form will stand in for `old`, and so gives the reference level its slope.
    """
    in_order = sorted(term, key=lambda factor: factor != old)
    factors = [parts.of_model(factor, model.fit) for factor in in_order]
    if any(part.categorical and len(part.indicators) < part.width for part in factors):
        return []
    spelled = list(product(*map(parts.as_numbers, factors)))
    if not _has_every_level(model, term):
        return spelled
    margins = [each for each in model.terms if set(each) < set(term)]
    new = [*spelled, (factors[0],)] if old else spelled
    return spelled if model.spans(model.fitted_columns(term), margins, new) else []


def _can_take_the_form(model: Model, form: Form, name: str, old: Factor, partners: Term) -> bool:
    """Whether the product of `old` and its `partners` keeps its meaning with the new form.

    ``t + t:arm`` says that the arms agree at t = 0. With a centred spline for t it would say that
    they agree on average, and so rule the effect out. With a term for arm it says neither.
    """
    if not partners:
        return True
    if _is_hinge(model, name, old, partners):
        return False
    if partners in model.terms or (form.keeps_zero and old.plain):
        return True
    # A coefficient for each subject spans the arm too, but it stays when the arm is set.
    reads = model.fit.design.reads
    own_terms = [term for term in model.terms if reads(term) <= reads(partners)]
    margin = columns_of(tuple(parts.of_model(factor, model.fit) for factor in partners))
    return model.spans(margin, own_terms)


def _is_hinge(model: Model, name: str, old: Factor, partners: Term) -> bool:
    """Whether the product is a change of slope, as in a segmented regression.

    ``t + treated + treated:I(t - 6)`` has an origin of its own, at which treated is the jump.
    ``t * post`` has a partner that only says whether t has passed a cut.
    """
    if model.mains(name) and (old,) not in model.terms:
        return True
    values = model.fit.design.variable(name).values
    others = (parts.of_model(factor, model.fit) for factor in partners)
    return any(_is_cut_of(values, part.shape.columns()[:, 0]) for part in others if part.width == 1)


def _is_cut_of(values: Array, column: Array) -> bool:
    """Whether the column has one value up to some point of `values`, and another beyond it."""
    is_high = column == column.max()
    if is_high.all() or not (is_high | (column == column.min())).all():
        return False
    one = values[is_high]
    other = values[~is_high]
    return bool(one.max() < other.min() or other.max() < one.min())
