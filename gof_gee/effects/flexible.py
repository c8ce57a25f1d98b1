"""A flexible mean, chosen without looking at the response, so its interval needs no allowance.

It is the user's model with a natural spline in each number, the visit as a factor, and all pairwise
products. Where the data cannot carry all of it, the terms that best predict the exposure come
first, as only those can bias its effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np

from gof_gee._arrays import Array, inverse
from gof_gee.core.spread import skewness
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.standardize import Columns, own_columns
from gof_gee.fit import solver
from gof_gee.fit.build import usable_solution
from gof_gee.fit.snapshot import Fit, orthogonal_basis
from gof_gee.fit.studies import information_count
from gof_gee.variables import shapes
from gof_gee.variables.design import Setting
from gof_gee.variables.handmade import Values
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Covariate

_EVENTS_PER_COEFFICIENT = 10
_CLUSTERS_PER_COLUMN, _CLUSTERS_PER_CLUSTER_COLUMN = 3, 6
_MOST_COLUMNS, _MOST_PAIRS, _WIDEST_TERM = 60, 200, 30
_SPLINE_DF = 3
_EXPOSURE_DF = 2  # a second bend would widen the interval between its quartiles by half
_ONE_CLUSTER = 0.5  # a column with more of its sum of squares in one cluster cannot be estimated
_MATTERS = 0.1  # of the exposure's variation: a term that explains more could bias its effect


@dataclass(frozen=True, eq=False)
class Term:
    """`build` gives its columns by observation, for the values of the variables that have moved."""

    words: str
    build: Callable[[Values], Array]
    with_exposure: bool = False
    by_threshold: bool = False


@dataclass(eq=False)
class Flexible:
    """`terms` are those in the model, each with the columns of it that add anything."""

    terms: list[tuple[Term, list[int]]] = field(default_factory=list)
    needed: int = 0  # the leading terms, which give each group of `by` an effect of its own
    determined_by: str | None = None  # a term that leaves nothing of the exposure
    lacks: str | None = None  # a term that predicts the exposure, and for which there is no room
    fit: Fit | None = None

    def _stacked(self, user: Fit, term: Term, kept: list[int], moved: Values) -> Array:
        columns = term.build(moved)[:, kept]
        columns = np.broadcast_to(columns, (user.n_observations, len(kept)))
        if term.by_threshold:
            return np.kron(columns, np.eye(user.thresholds)[:, 1:])
        return user.outcome.added(columns)

    def added(self, user: Fit, moved: Values) -> list[Array]:
        return [self._stacked(user, term, kept, moved) for term, kept in self.terms]

    def columns(self, user: Fit) -> Columns:
        own, fit = own_columns(user), self.fit
        assert fit is not None

        def columns(setting: Setting) -> tuple[Array, Array]:
            basis, offset = own(setting)
            return np.hstack([basis, *self.added(user, setting.values)]) @ fit.to_params, offset

        return columns

    def shifts(self, user: Fit, gradient: Array) -> dict[str, float]:
        """How far each term moves a contrast: the change, to first order, on leaving it out."""
        fit, start, found = self.fit, user.rank, {}
        assert fit is not None
        for (term, _), columns in zip(self.terms, self.added(user, {}), strict=True):
            own, start = fit.to_params[start : start + columns.shape[1]], start + columns.shape[1]
            pull = fit.inverse_information @ own.T
            step = pull @ inverse(own @ pull) @ own @ solver.coefficients(fit)
            found[term.words] = float(gradient @ step)
        return found


def flexible_mean(user: Fit, independent: Fit, comparison: Comparison) -> Flexible:
    """Fitted under independence, which no covariate that reacts to earlier responses can bias."""
    model = _chosen(user, comparison)
    while True:
        design = np.hstack([user.basis, *model.added(user, {})])
        start = solver.with_design(independent, design, independent.linear_predictor)
        model.fit = usable_solution(start)
        if model.fit is not None or len(model.terms) <= model.needed:
            return model
        half = (len(model.terms) + model.needed) // 2
        if half == model.needed:
            model.lacks = model.lacks or model.terms[half][0].words
        del model.terms[half:]


def _chosen(user: Fit, comparison: Comparison) -> Flexible:
    exposure, design = comparison.variable, user.variables.design
    moving = {exposure.name, *user.design.followers(exposure.name)}
    terms = user.variables.written[1].items()
    rest = [at for term, each in terms if not user.design.reads(term) & moving for at in each]
    others = orthogonal_basis(np.column_stack([np.ones(len(design)), design[:, rest]]))[0]
    left = _beyond(others, _line(exposure)({}))
    needed, optional = list(_by_group(comparison)), list(_terms(user, exposure, moving))
    shares = {
        term: _explained(_beyond(others, term.build({})), left)
        for term in optional
        if not term.with_exposure
    }
    # By chance a column explains about one cluster's share. Past those that do clearly more come
    # the exposure's own terms.
    chance = 3 / user.n_clusters
    # In a balanced design many shares are 0 but for rounding, which must not decide their order.
    optional.sort(key=lambda term: -round(shares[term][1], 10) if term in shares else -chance)

    model, span = Flexible(), _Span(user)
    cost = user.outcome.added(np.ones((1, 1))).shape[1]
    room = information_count(user) / _EVENTS_PER_COEFFICIENT - user.rank
    room = min(room, user.n_clusters / _CLUSTERS_PER_COLUMN, _MOST_COLUMNS) / cost
    between = user.n_clusters / _CLUSTERS_PER_CLUSTER_COLUMN / cost
    for term in [*needed, *optional]:
        share, columns = shares.get(term, (0.0, 0.0))[0], term.build({})
        if share > 1 - 1e-6:
            model.determined_by = term.words
            continue
        if term.by_threshold:
            kept, basis = list(range(columns.shape[1])), columns[:, :0]
        else:
            kept, basis = span.new_in(columns)
        width = len(kept) * (user.thresholds - 1 if term.by_threshold else 1)
        constant = width if user.observations.is_constant(columns.sum(axis=1)) else 0
        if kept and (term in needed or (width <= room and constant <= between)):
            model.terms.append((term, kept))
            model.needed += term in needed
            span.add(basis)
            room, between = room - width, between - constant
        elif kept and (share > _MATTERS or not model.terms):
            model.lacks = model.lacks or term.words
    return model


def _beyond(basis: Array, columns: Array) -> Array:
    """What an orthogonal basis of mean square 1 leaves of the columns."""
    return columns - basis @ (basis.T @ columns / len(basis))


def _explained(columns: Array, targets: Array) -> tuple[float, float]:
    """The share of the targets' sum of squares that the columns explain: in all, and per column."""
    products = columns.T @ targets
    gram = columns.T @ columns
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-9 * len(columns)
    explained = ((vectors[:, keep].T @ products) ** 2 / values[keep, None]).sum()
    share = float(explained / max((targets**2).sum(), 1e-300))
    return share, share / max(int(keep.sum()), 1)


class _Span:
    """The columns in the model so far."""

    def __init__(self, fit: Fit) -> None:
        design, self._clusters = fit.variables.design, fit.observations
        thresholds = np.ones((len(design), int(fit.is_ordinal)))
        self._blocks = [orthogonal_basis(np.hstack([thresholds, design]))[0]]

    def new_in(self, columns: Array) -> tuple[list[int], Array]:
        """Which columns add something that several clusters can estimate, and a basis of those."""
        left, kept, basis = columns, [], columns[:, :0]
        for block in self._blocks:
            left = _beyond(block, left)
        for at in range(columns.shape[1]):
            own = _beyond(basis, left[:, at])
            squares = self._clusters.sum(own**2)
            new = squares.sum() > 1e-9 * (columns[:, at] @ columns[:, at])
            if new and squares.max() < _ONE_CLUSTER * squares.sum():
                kept.append(at)
                basis = np.column_stack([basis, own / np.sqrt(squares.sum() / len(own))])
        return kept, basis

    def add(self, basis: Array) -> None:
        self._blocks.append(basis)


def _values(variable: Variable, moved: Values) -> Array:
    return moved.get(variable.name, variable.values)


def _levels(variable: Variable) -> Callable[[Values], Array]:
    return lambda moved: shapes.later_levels(_values(variable, moved), variable.distinct)


def _line(variable: Variable, log: np.ufunc | None = None) -> Callable[[Values], Array]:
    """A label's indicators, or a number in standard deviations."""
    if variable.kind == "label":
        return _levels(variable)
    form: Callable[[Array], Array] = log or np.asarray
    centre, unit = form(variable.values).mean(), form(variable.values).std()
    return lambda moved: (form(_values(variable, moved))[:, None] - centre) / unit


def _as_in_model(covariate: Covariate) -> Callable[[Values], Array]:
    logged = "log" in covariate.code.replace(covariate.variable.name, "")
    return _line(covariate.variable, covariate.variable.logarithm(1) if logged else None)


def _product(*parts: Callable[[Values], Array]) -> Callable[[Values], Array]:
    return lambda moved: shapes.product(*(each(moved) for each in parts))


def _by_group(comparison: Comparison) -> Iterator[Term]:
    exposure, by = comparison.variable, comparison.by
    if by is not None and len(by.distinct) > 1:
        member = _levels(Variable(f"by {by.name}", by.values))  # the groups stay as they are
        yield Term(f"{by.name} as a factor", member)
        words = f"an effect that differs by {by.name}"
        yield Term(words, _product(_line(exposure), member), with_exposure=True)


def _curves(fit: Fit, variable: Variable, *, is_exposure: bool) -> Iterator[Term]:
    name, count, occasions = variable.name, len(variable.distinct), fit.occasions
    if variable.kind == "label" or count < 3:
        return
    words = f"a curve in {name}"
    knots = shapes.spline_knots(
        variable.distinct, min(_EXPOSURE_DF if is_exposure else _SPLINE_DF, count - 1)
    )
    log = variable.logarithm(8) if count > 4 else None
    if is_exposure and skewness(variable.values) < 1:
        log = None

    def curve(moved: Values) -> Array:
        spline = shapes.natural_spline(_values(variable, moved), knots)
        return spline if log is None else np.hstack([_line(variable, log)(moved), spline])

    yield Term(words, curve, is_exposure)
    is_visit = occasions is not None and occasions.variable.orders_like(variable)
    if is_visit and len(knots) < count <= (10 if is_exposure else _WIDEST_TERM):
        yield Term(f"{name} as a factor", _levels(variable), is_exposure)


def _terms(fit: Fit, exposure: Variable, moving: set[str]) -> Iterator[Term]:
    every = fit.variables.covariates
    own = next(each for each in every if each.variable is exposure)
    others = [each for each in every if each.variable.name not in moving]
    lines = {each.variable.name: _as_in_model(each) for each in [own, *others]}

    def width(*pair: Covariate) -> int:
        labels = (each.variable for each in pair if each.variable.kind == "label")
        return int(np.prod([len(each.distinct) - 1 for each in labels]))

    yield from _curves(fit, exposure, is_exposure=True)
    if fit.is_ordinal and fit.thresholds > 1:
        terms = fit.variables.written[1].items()
        columns = {at for t, each in terms if fit.design.reads(t) == {exposure.name} for at in each}
        if not columns & set(getattr(fit.outcome, "unequal", ())):
            words = f"slopes of {exposure.name} that differ by threshold"
            yield Term(words, lines[exposure.name], with_exposure=True, by_threshold=True)
    for each in others:
        name = each.variable.name
        yield from _curves(fit, each.variable, is_exposure=False)
        if width(own, each) <= _WIDEST_TERM:
            build = _product(lines[exposure.name], lines[name])
            yield Term(f"an effect that differs by {name}", build, with_exposure=True)
    for one, other in islice(combinations(others, 2), _MOST_PAIRS):
        if width(one, other) <= _WIDEST_TERM:
            first, second = one.variable.name, other.variable.name
            yield Term(
                f"the product of {first} and {second}", _product(lines[first], lines[second])
            )
