"""The new forms that one number can take, and what each does to the terms that hold it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gof_gee._arrays import skewness
from gof_gee._kinds import ChangeKind
from gof_gee.repair import parts
from gof_gee.repair.model import Change, Model, NewTerm, codes_of
from gof_gee.repair.parts import Part
from gof_gee.variables import shapes
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.formula import Term, quote

SPLINE_DF = (3, 4, 6)
_LOG_RANGE = 2  # less than a test asks for: a log replaces the line, and costs no coefficient


@dataclass(frozen=True)
class Form:
    """A new form for one variable."""

    kind: ChangeKind
    words: str
    mains: tuple[Part, ...]  # its main effects
    keeps_zero: bool = False  # whether its columns are 0 where the variable is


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
    if count > 3 and shapes.can_be_factor(variable, model.fit.observations):
        factor = parts.levels(f"C({quote(name)})", variable, known)
        yield Form("factor", f"{name} as a factor", (factor,), keeps_zero=starts_at_zero)
    if starts_at_zero and shapes.has_floor(variable) and not variable.discrete:
        yield Form("step", f"a step in {name} at 0", (parts.step_at_zero(variable, known),))


def _would_lose_a_level(model: Model, name: str) -> bool:
    """Alone, ``t:arm:site`` has a column for every site. A new term has none for the first."""
    return any(
        len(columns) > math.prod(parts.of_model(factor, model.fit).width for factor in term)
        for term, columns in model.terms.items()
        if len(term) > 2 and name in model.fit.design.reads(term)
    )


def reshaped(model: Model, covariate: Covariate, form: Form) -> Change:
    """Powers and steps join the line. Any other form replaces it, also in products."""
    name = covariate.variable.name
    add: list[NewTerm] = [(part,) for part in form.mains]
    replaced = _terms_to_replace(model, name, form)
    for partners in replaced.values():
        add += [(part, *partners) for part in form.mains]
    margins = _margins(model, form, replaced)
    change = Change(form.kind, form.words, (name,), (*add, *margins), tuple(replaced))
    change = replace(change, opens_with_name=form.kind == "factor")
    return model.tidied(change).naming(margins)


def _terms_to_replace(model: Model, name: str, form: Form) -> dict[Term, NewTerm]:
    """Each term of which the variable is one factor, and its other factors."""
    if form.kind not in ("log", "spline", "factor"):
        return {}
    found = {}
    for term in model.terms:
        partners = [factor for factor in term if model.fit.design.reads((factor,)) != {name}]
        if len(partners) == len(term) - 1:
            found[term] = tuple(parts.of_model(factor, model.fit) for factor in partners)
    return found


def _margins(model: Model, form: Form, replaced: Mapping[Term, NewTerm]) -> list[NewTerm]:
    """The partners that need a term of their own, once the variable has its new form.

    ``t + t:arm`` says that the arms agree at t = 0. With a centred spline for t it would say that
    they agree on average, and so rule the effect out.
    """
    margins = []
    for term, partners in replaced.items():
        if not partners or model.has(partners):
            continue
        (old,) = (factor for factor in term if factor.code not in codes_of(partners))
        if not (form.keeps_zero and old.plain) and not model.implies(partners, without=replaced):
            margins.append(partners)
    return margins
