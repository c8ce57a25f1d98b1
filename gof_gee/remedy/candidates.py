"""The changes that an analyst would think of. A new shape replaces the old, and a product brings
its parts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee.fit.covariates import is_time, varying_covariates
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy import parts
from gof_gee.remedy.cuts import likeliest_step
from gof_gee.remedy.model import Change, Codes, Model, NewTerm, codes_of
from gof_gee.remedy.parts import Part, Shape
from gof_gee.variables import formula as formulas
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Covariate, Variables

_OFFSET = "the_offset"  # the name of an offset that is no column of the frame
MOST_LEVELS = 6  # of a group that gets a shape of its own
_SPLINE_DF = (3, 4, 6, 8)
_SPLINE_CHARGE = 0.4  # in df, so that a cubic that does as well comes first
_MOST_VALUES, _MOST_TIMES = 12, 30  # of a number that may become a factor
_MANY_PAIRS = 12  # of a number and a group, beyond which one shape stands for all
_RARE = 0.2  # of the commonest value's clusters
_MANY_ROWS = 100_000  # likewise
_MOST_PRODUCTS = 200
_MOST_VARIABLES = 40


def variables_read(known: Variables) -> dict[str, set[str]]:
    """For the text of each of the formula's factors, the model's variables that it reads."""
    names = {each.variable.name for each in known.covariates}
    return {
        each.code: (set() if each.grouping else names & set(each.names)) or {each.code}
        for term in known.written[1]
        for each in term
    }


class Candidates:
    """`residual` is the fit's solved residual, which places a step."""

    def __init__(self, fit: Fit, residual: Array | None = None) -> None:
        self.fit, self.known, self.model = fit, fit.variables, Model.of(fit)
        self._residual = residual
        usable = (each for each in self.known.covariates if each.form.kind in ("number", "label"))
        self.covariates = list(usable)[:_MOST_VARIABLES]
        self._reads = variables_read(self.known)

    def reads(self, codes: Codes) -> set[str]:
        return set().union(*(self._reads[each] for each in codes))

    @cached_property
    def _plain(self) -> dict[str, Part]:
        return {c.variable.name: parts.as_it_is(c, self.known) for c in self.covariates}

    def part(self, covariate: Covariate) -> Part:
        return self._plain[covariate.variable.name]

    @cached_property
    def numbers(self) -> list[Covariate]:
        """The variables that can take a shape."""
        return [c for c in self.covariates if c.form.kind == "number" and len(c.form.distinct) > 2]

    @cached_property
    def groups(self) -> list[Covariate]:
        return [
            each
            for each in self.covariates
            if len(each.form.distinct) <= (MOST_LEVELS if each.form.kind == "label" else 2)
        ]

    def can_be_factor(self, variable: Variable) -> bool:
        count, fit = len(variable.distinct), self.fit
        if not 2 < count <= (_MOST_TIMES if is_time(fit, variable) else _MOST_VALUES):
            return False
        return bool(fit.observations.count_in(variable.codes, count).min() >= 3)

    def shapes(self, covariate: Covariate) -> list[Shape]:
        variable, count = covariate.variable, len(covariate.form.distinct)
        shapes = [
            parts.polynomial(covariate, degree) for degree in (2, 3) if count > 2 * degree - 2
        ]
        if variable.kind != "number" or not self.known.has(variable.name):
            return shapes
        if log := variable.logarithm(2):
            shapes.append(parts.logarithm(variable, log))
        degrees = range(3, 7) if count <= _MOST_VALUES else _SPLINE_DF
        spline = parts.b_spline if self.known.has("cr") else parts.spline
        shapes += [spline(variable, df) for df in degrees if count > df + 1]
        if count > 3 and self.can_be_factor(variable):
            shapes.append(parts.factor(variable, self.known))
        if 4 < count <= _MOST_VALUES:
            sizes = self.fit.observations.count_in(variable.codes, count)
            common = np.flatnonzero(sizes > _RARE * sizes.max())
            if 3 < len(common) == np.ptp(common) + 1 < count:
                shapes.append(parts.merged_factor(variable, *variable.distinct[common[[0, -1]]]))
        return shapes

    def __iter__(self) -> Iterator[Change]:
        every = {each.variable.name: self.shapes(each) for each in self.numbers}
        for each in self.numbers:
            for shape in [*every[each.variable.name], *self._steps(each)]:
                charge = _SPLINE_CHARGE if shape.kind == "spline" else shape.searched
                yield replace(self._reshaped(each, shape), searched=charge)
        pairs = sorted(combinations(range(len(self.covariates)), 2), key=lambda pair: pair[::-1])
        for pair in pairs[:_MOST_PRODUCTS]:
            yield self._multiplied([self.covariates[at] for at in pair])
        few = len(self.numbers) * len(self.groups) <= _MANY_PAIRS
        few &= self.fit.n_observations <= _MANY_ROWS
        for each in self.numbers:
            shapes = every[each.variable.name]
            current = [shape for shape in shapes if self._is_current(shape, each)]
            usual = [each for each in shapes if each.kind != "cubic"]
            smallest = [s for s in shapes if s.kind == "spline"][:1] or shapes[:1]
            chosen = dict.fromkeys([*current, *(usual if few else smallest)])
            for other in self.covariates:
                wanted = chosen if any(other is group for group in self.groups) else current
                yield from (self._by_group(each, s, other) for s in wanted if other is not each)
        yield from self.with_time()
        yield from self._three_way()
        yield from self._offset()
        yield from self._cluster_means()

    def _mains(self, name: str) -> list[Codes]:
        return [each for each in self.model.terms if self.reads(each) == {name}]

    def _is_current(self, shape: Shape, covariate: Covariate) -> bool:
        mains = set(self._mains(covariate.variable.name))
        return mains == {(each.code,) for each in shape.parts} != {(covariate.code,)}

    def _reshaped(
        self, covariate: Covariate, shape: Shape, group: Covariate | None = None
    ) -> Change:
        """The variable in a new shape, also in the products that held its old one."""
        name, own = covariate.variable.name, [each.code for each in shape.parts]
        line, by_code = formulas.quote(name), {each.code: each for each in self._plain.values()}
        add: list[NewTerm] = [(each,) for each in shape.parts]
        remove = [each for each in self._mains(name) if each not in [(code,) for code in own]]
        bent: dict[NewTerm, bool] = {}  # for each set of partners, whether it gets the new shape
        for term in self.model.terms:
            mine = [code for code in term if self._reads[code] == {name}]
            rest = [by_code.get(code) for code in term if code not in mine]
            others = tuple(each for each in rest if each is not None)
            if len(mine) != 1 or not rest or len(others) < len(rest) or mine[0] in own:
                continue
            remove.append(term)
            bent[others] = bent.get(others, False) or mine[0] != line or not shape.spans_line
        for others, whole in bent.items():
            if whole:
                add += [(each, *others) for each in shape.parts]
            elif group is None or others != (self.part(group),):
                add.append((parts.number(line, covariate.variable.values), *others))
        tested = {"curvature": f"I({covariate.code} ** 2)", "log": own[0]}.get(shape.kind)
        return Change(shape.kind, shape.words, (name,), (*add,), (*remove,), shape.searched, tested)

    def _by_group(self, covariate: Covariate, shape: Shape, group: Covariate) -> Change:
        change, other = self._reshaped(covariate, shape, group), group.variable.name
        products = [(each, self.part(group)) for each in shape.parts]
        return replace(
            change,
            kind="shape by group",
            words=f"{shape.words}, differing {_by(group)}",
            variables=(covariate.variable.name, other),
            add=(*change.add, *self._missing([group]), *products),
            tested_as=None,
        )

    def _missing(self, covariates: list[Covariate]) -> list[NewTerm]:
        return [(self.part(each),) for each in covariates if not self._mains(each.variable.name)]

    def _multiplied(self, covariates: list[Covariate]) -> Change:
        names, own = tuple(c.variable.name for c in covariates), [*map(self.part, covariates)]
        add = [*self._missing(covariates), *combinations(own, 2), *combinations(own, 3)]
        tested = ":".join(each.code for each in covariates)
        words = f"the product of {', '.join(names[:-1])} and {names[-1]}"
        return Change("interaction", words, names, (*add,), tested_as=tested)

    def _three_way(self) -> Iterator[Change]:
        paired = {frozenset(self.reads(each)) for each in self.model.terms}
        for three in combinations(self.covariates[:8], 3):
            names = [each.variable.name for each in three]
            if sum(frozenset(pair) in paired for pair in combinations(names, 2)) > 1:
                yield self._multiplied(list(three))

    def with_time(self) -> Iterator[Change]:
        """A time that the model holds as a factor may have a slope by group. One that it lacks may
        join it."""
        occasions = self.fit.occasions
        if occasions is None or not self.known.has(
            name := self.known.source_of(occasions.variable).name
        ):
            return
        time, code = Variable.of(name, self.known.column(name)), formulas.quote(name)
        numeric, line = time.kind == "number", parts.number(code, time.values)
        if name in self._plain:
            if numeric and self._plain[name].categorical:
                yield from self._trends_by_group(time, line)
            return
        ties = (np.corrcoef(each.variable.values, time.values)[0, 1] for each in self.covariates)
        if any(abs(each) > 0.9 for each in ties):
            return
        shapes = [Shape("time", f"a trend in {name}", (line,))] * numeric
        if numeric and len(time.distinct) > 5:
            shapes.append(parts.spline(time, 4))
        if self.can_be_factor(time):
            shapes.append(parts.factor(time, self.known))
        for shape in shapes:
            yield Change(shape.kind, shape.words, (name,), (shape.parts,))

    def _trends_by_group(self, time: Variable, line: Part) -> Iterator[Change]:
        trends = [Shape("interaction", f"a slope in {time.name}", (line,))]
        trends += [parts.spline(time, df) for df in _SPLINE_DF if len(time.distinct) > df + 1]
        for each in (each for each in self.covariates if each.variable.name != time.name):
            for shape in trends if each.form.discrete else trends[:1]:
                words, names = (
                    f"{shape.words}, differing {_by(each)}",
                    (time.name, each.variable.name),
                )
                yield Change("shape by group", words, names, ((*shape.parts, self.part(each)),))

    def _steps(self, covariate: Covariate) -> list[Shape]:
        variable = covariate.variable
        plain = variable.kind == "number" and self.known.has(variable.name)
        if self._residual is None or not plain or len(variable.distinct) < 5:
            return []
        ends = likeliest_step(self.fit, variable, self._residual)
        return [] if ends is None else [parts.step(variable, *ends)]

    def _offset(self) -> Iterator[Change]:
        offset = self.fit.offset[:: self.fit.thresholds]
        if np.ptp(offset) > 0:
            forms: dict[str, Any] = {"{}": np.asarray, "np.log({})": np.log}
            names = ((text, self.known.name_of(offset, form)) for text, form in forms.items())
            code = next((text.format(formulas.quote(name)) for text, name in names if name), None)
            add = ((parts.number(code or _OFFSET, offset),),)
            words = "a coefficient other than 1 for the offset"
            yield Change("offset", words, add=add, nameless=None if code else {_OFFSET: offset})

    def _cluster_means(self) -> Iterator[Change]:
        """A working correlation misfits if an effect differs within and between clusters."""
        fit = self.fit
        varying = [] if fit.assumes_independence else varying_covariates(fit)
        key = fit.groups_column if varying else None
        for at, each in enumerate(c for c in varying if c.form.kind == "number"):
            name, mean = each.variable.name, fit.observations.mean(each.form.values)
            code, own = f"cluster_mean_{at}", None
            if key is not None and self.known.written[0] and self.known.has(name):
                code = f'I({each.code}.groupby({formulas.quote(key)}).transform("mean"))'
            else:
                own = {code: mean}
            add, words = ((parts.number(code, mean),),), f"the cluster's mean of {name}"
            yield Change("cluster mean", words, (name,), add, searched=0.5, nameless=own)

    def repairs(self) -> Change:
        """What an ordinal formula needs for full rank: its thresholds are its intercept."""
        by_code, add, remove = {each.code: each for each in self._plain.values()}, [], []
        for term in map(codes_of, self.known.written[1] if self.model.ordinal else ()):
            own = tuple(by_code[each] for each in term if each in by_code)
            if term and len(own) == len(term) and all(each.tests for each in own):
                add.append(own)
                remove.append(term)
        return Change("", "", add=(*add,), remove=(*remove,))


def _by(covariate: Covariate) -> str:
    return f"{'by' if covariate.form.discrete else 'with'} {covariate.variable.name}"
