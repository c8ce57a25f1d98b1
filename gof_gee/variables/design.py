"""Which variables a term reads, and what the design is at other values of them.

patsy and formulaic work out ``I(age - age.mean())`` afresh on each new frame, so a design built on
changed values is silently another model. Here instead:

- A factor that reads one variable is looked up from a fitted row with that value.
- Any other is evaluated only if it is row-wise: on a part of the rows it gives the fitted columns.
- A term's columns are a fixed linear map of the product of its factors.
- A column that the user made from another moves with it: see `handmade`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, row_products
from gof_gee._errors import GofError, close_matches
from gof_gee._kinds import Evidence
from gof_gee.variables import evaluation, fixed_effects, relations
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import Factor, Term, names_a_level, term_name
from gof_gee.variables.frames import plain_columns
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.declared import declared_followers
from gof_gee.variables.handmade.evidence import Follower
from gof_gee.variables.handmade.search import find_followers
from gof_gee.variables.levels import Values, Variable
from gof_gee.variables.lookup import Variables


@dataclass(frozen=True)
class Setting:
    """The design after a variable was set, and the `values` of each variable that moved."""

    design: Array
    values: Values


class Design:
    """The design of a fit, as a function of its variables."""

    def __init__(self, known: Variables, clusters: Clusters) -> None:
        self.known = known
        self._clusters = clusters
        # Each instance has its own caches. Those of a decorated method would keep every fit alive.
        self._search = cache(self._find_followers)
        self._given: Mapping[str, list[Follower]] = {}  # in the place of the search's
        self.columns_of = cache(self._find_columns)
        self._builder = cache(self._make_builder)
        self._row_wise = cache(self._make_row_wise)
        self._is_lookup = cache(self._check_lookup)
        self._map = cache(self._find_map)

    def __reduce__(self) -> tuple[type, tuple[Variables, Clusters]]:
        # The caches cannot be pickled, so a copy starts without them.
        return Design, (self.known, self._clusters)

    # ---- Which variables a term reads

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The model's variables that vary."""
        return {each.variable.name: each.variable for each in self.known.covariates}

    @cached_property
    def naming_clusters(self) -> frozenset[str]:
        """The variables that give the clusters a coefficient each."""
        return fixed_effects.naming_clusters(self._readable(), self._clusters)

    def naming_strata(self, size: int) -> frozenset[str]:
        """Those that give one to each of many strata, of up to `size` clusters."""
        return fixed_effects.naming_strata(self._readable(), self._clusters, size)

    def _readable(self) -> list[Variable]:
        try:
            return list(self.variables.values())
        except GofError:  # a changed frame matters only once a call asks for a variable
            return []

    def own_columns(self, naming: frozenset[str]) -> Array:
        """Which columns belong to terms that read these variables.

        Beside ``C(id):year``, the coefficient of ``year`` is the first cluster's, and counts too.
        """
        is_own = np.zeros(len(self.known.names), dtype=bool)
        if not naming:
            return is_own
        terms = self.known.terms.columns
        own_terms = [term for term in terms if not naming.isdisjoint(self.reads(term))]
        margins = [
            {factor for factor in term if naming.isdisjoint(self.reads((factor,)))}
            for term in own_terms
        ]
        for term, columns in terms.items():
            is_own[columns] = term in own_terms or (bool(term) and set(term) in margins)
        return is_own

    def variable(self, name: object) -> Variable:
        if not isinstance(name, str) or name not in self.variables:
            hint = close_matches(name, self.variables)
            raise GofError(f"{name!r} is not a variable of the model that varies. {hint}")
        return self.variables[name]

    def reads(self, term: Term) -> frozenset[str]:
        """The variables that a term reads. A cluster's mean counts as a variable of its own."""
        names: list[str] = []
        for factor in term:
            names += self.factor_reads(factor) or [factor.code]
        return frozenset(names)

    def columns_reading(self, *names: str) -> list[int]:
        """The design columns of the terms that read these variables, and no others."""
        found: list[int] = []
        for term, columns in self.known.terms.columns.items():
            if self.reads(term) == set(names):
                found += columns
        return found

    def factor_reads(self, factor: Factor) -> list[str]:
        """The variables with which a factor moves."""
        if factor.code in self.variables:  # it serves as a variable itself
            return [factor.code]
        if factor.grouping and self._clusters.is_constant(self.columns_of(factor).sum(axis=1)):
            return []  # a cluster's mean, say, which stays when a row's value is set
        return [name for name in factor.names if name in self.variables]

    # ---- Which variables were made from another

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return {name: Column.of(self.known, each) for name, each in self.variables.items()}

    def _find_followers(self, name: str) -> list[Follower]:
        # The dummy of a cluster that is never treated is no other level of the treatment.
        apart = frozenset() if name in self.naming_clusters else self.naming_clusters
        columns = [each for each in self._columns.values() if each.name not in apart]
        written = dict(self._written(name))
        return find_followers(self._columns[name], columns, written, self.known, self._clusters)

    def _written(self, name: str) -> Iterator[tuple[Column, Follower | None]]:
        """The formula's numeric functions of one variable, and how each follows this one."""
        for factor in self.known.terms.factors:
            values = self.known.terms.values_of(factor)
            reads = self.factor_reads(factor)
            if values is None or self._is_itself(factor) or len(reads) != 1 or not np.ptp(values):
                continue
            column = Column(Variable(factor.code, values))
            follower = Follower(factor.code, partial(self._only_column_at, factor))
            yield column, follower if reads == [name] else None

    def _only_column_at(self, factor: Factor, moved: Values) -> Array:
        return self.factor_at(factor, moved)[:, 0]

    def followers(self, name: str) -> list[Follower]:
        """The variables that move with this one."""
        factors = {each.code for each in self.known.terms.factors} - set(self.variables)
        return [each for each in self._moving(name) if each.name not in factors]

    def moving_with(self, name: str) -> set[str]:
        """The names of the variable and of its `followers`."""
        return {name, *(each.name for each in self.followers(name))}

    def _moving(self, name: str) -> list[Follower]:
        """The same in the order in which to work them out, after the factors that they need."""
        if name in self._given:
            return self._given[name]
        return [each for each in self._search(name) if each.evidence == "proved"]

    def doubtful(self, name: str, evidence: Evidence) -> list[Follower]:
        """Those that stay, as there is only this much evidence that they were made from it."""
        found = [] if name in self._given else self._search(name)
        return [each for each in found if each.evidence == evidence]

    @property
    def is_declared(self) -> bool:
        return bool(self._given)

    def declaring(self, name: str, derived: object) -> Design:
        """A copy in which just the user's `derived` columns move with the variable."""
        exposure = self._columns[self.variable(name).name]
        return self._with(name, declared_followers(derived, exposure, self._columns, self.known))

    def supposing(self, name: str, doubtful: Sequence[Follower]) -> Design:
        """A copy in which these move too."""
        return self._with(name, [*self._moving(name), *doubtful])

    def _with(self, name: str, followers: list[Follower]) -> Design:
        other = Design(self.known, self._clusters)
        other._given = {name: followers}
        return other

    # ---- The design at other values

    def at(self, name: str, values: Array | float) -> Setting:
        """With one variable set, on the scale of its `values`, in all rows or row by row."""
        variable = self.variable(name)
        moved = {name: np.atleast_1d(np.asarray(values, dtype=float))}
        if self._is_spelled_factor(name) and relations.seen_codes(variable, moved[name]) is None:
            raise GofError(
                f"The model has an indicator for each value of {name!r}, and so says nothing of "
                "other values. Compare values that are in the data."
            )
        for each in self._moving(name):
            moved[each.name] = each.values(moved)
        terms = self.known.terms.columns
        if not any(name in self.reads(term) for term in terms):
            raise GofError(
                f"The design cannot be worked out at other values of {name!r}: no term reads it "
                "row by row. Make each term a column of the data frame."
            )
        design = self.known.design.copy()
        for term, columns in terms.items():
            if columns and self.reads(term) & set(moved):
                design[:, columns] = self._term_at(term, moved)
        return Setting(design, moved)

    def _is_spelled_factor(self, name: str) -> bool:
        """``I(dose == 1) + I(dose == 2)`` would take a dose of 1.5 for the reference."""
        own = [each for each in self.known.terms.factors if name in each.names]
        if not all("==" in each.code and self.factor_reads(each) == [name] for each in own):
            return False
        return len(own) >= len(self.variables[name].distinct) - 1

    def is_flat_between(self, name: str, values: Array) -> bool:
        """Whether the model makes no difference between two values of a variable that were seen."""
        if not self.has_steps(name):
            return False
        low, high = (self.at(name, value).design for value in values)
        return bool(np.array_equal(low, high))

    def has_steps(self, name: str) -> bool:
        """Whether some factor of the variable is flat between some of its values."""
        factors = {factor for term in self.known.terms.columns for factor in term}
        return any(
            name in self.factor_reads(each) and self.is_stepped(each, name) for each in factors
        )

    def is_stepped(self, factor: Factor, name: str) -> bool:
        """Whether this factor is flat between some of the variable's values."""
        if factor.plain:
            return False
        rows = relations.one_row_each(self.variable(name))  # in the order of its values
        changes = np.diff(self.columns_of(factor)[rows], axis=0)
        return bool((changes == 0).all(axis=1).any())

    # ---- From factors to a term

    def _term_at(self, term: Term, moved: Values) -> Array:
        if len(term) == 1:
            rows = self._lookup(term[0], moved)
            if rows is not None:  # the fitted design has these very rows, in the formula's coding
                return self.known.design[:, self.known.terms.columns[term]][rows]
        return self.joined(term, [self.factor_at(each, moved) for each in term])

    def joined(self, term: Term, blocks: list[Array]) -> Array:
        """A term's columns, from those of each of its factors."""
        to_term, unseen = self._map(term)
        products = row_products(*blocks)
        # Along a direction that no fitted row has, the map is arbitrary.
        if np.abs(products @ unseen).max(initial=0) > 1e-6 * np.sqrt(len(unseen)):
            raise cannot(term_name(term), "it would need a combination that no row has")
        return products @ to_term

    def _find_map(self, term: Term) -> tuple[Array, Array]:
        """From the product of the factors to the term, and the directions that no row informs.

        The map is found from the fitted rows, and so holds for any coding of the factors.
        """
        products = row_products(*map(self.columns_of, term))
        fitted = self.known.design[:, self.known.terms.columns[term]]
        to_term = relations.linear_map(products, fitted)
        if to_term is None:
            raise cannot(term_name(term), "it no longer gives the fitted columns")
        # The null space of the products. They are scaled first, so that units do not decide it.
        sizes = np.sqrt((products**2).mean(axis=0))
        sizes[sizes == 0] = 1
        values, vectors = np.linalg.eigh(products.T @ products / sizes / sizes[:, None])
        unseen = vectors[:, values < 1e-13 * values[-1]] / sizes[:, None]
        return to_term, unseen

    # ---- One factor

    def _lookup(self, factor: Factor, moved: Values) -> Array | None:
        """The fitted rows that have the factor's new values, if it can be looked up."""
        names = self.factor_reads(factor)
        if len(names) != 1 or names[0] not in moved:
            return None
        variable = self.variables[names[0]]
        codes = relations.seen_codes(variable, moved[names[0]])
        if codes is None or not self._is_lookup(factor):
            return None
        return relations.one_row_each(variable)[codes]

    def _check_lookup(self, factor: Factor) -> bool:
        """Whether the factor's value in a row follows from that of its one variable."""
        if self._is_itself(factor) or factor.categorical:
            return True
        variable = self.variables[self.factor_reads(factor)[0]]
        columns = self.columns_of(factor)
        if factor.grouping or not relations.ties_agree(variable, columns):
            return False
        if relations.is_smooth_in(variable, columns):
            return True
        # Without ties, a lag or a running sum looks like a function too. But it changes when
        # the rows are reversed.
        build = self._builder(factor)
        if build is None:
            return False
        frame = self._frame(factor)
        backwards = build(frame.iloc[::-1].reset_index(drop=True))[::-1]
        return relations.agree(np.nan_to_num(backwards), np.nan_to_num(build(frame)))

    def _is_itself(self, factor: Factor) -> bool:
        return factor.plain or factor.code in self.variables

    def factor_at(self, factor: Factor, moved: Values) -> Array:
        """The factor's columns, by the cheapest way that is valid."""
        names = self.factor_reads(factor)
        if not set(names) & set(moved):
            return self.columns_of(factor)
        if self._is_itself(factor) and self.variables[names[0]].kind == "number":
            return moved[names[0]][:, None]
        rows = self._lookup(factor, moved)
        if rows is not None:
            return self.columns_of(factor)[rows]
        try:
            columns = self._row_wise(factor)(self._moved_frame(factor, moved))
        except GofError:
            between = self._between_seen(factor, moved)
            if between is None:
                raise
            return between
        if not np.isfinite(columns).all():
            raise cannot(factor.code, "it has no value there")
        return columns

    def _between_seen(self, factor: Factor, moved: Values) -> Array | None:
        """A factor of one variable at other values than its own, if those leave no doubt.

        ``I(age - age.mean())`` is a polynomial in age, and ``pd.qcut(age, 3)`` is mostly flat.
        """
        names = self.factor_reads(factor)
        if len(names) != 1 or not self._is_lookup(factor):
            return None
        variable = self.variables[names[0]]
        table = self.columns_of(factor)[relations.one_row_each(variable)]
        return relations.interpolated(variable.distinct, table, moved[names[0]])

    def _moved_frame(self, factor: Factor, moved: Values) -> pd.DataFrame:
        """The factor's variables, with the moved ones at their new values."""
        fitted = self._fitted_frame(factor)
        # If each is set to a single value, one row is enough.
        n_rows = max(len(moved[name]) if name in moved else len(fitted) for name in fitted)
        columns = {}
        for name, column in fitted.items():
            if name not in moved:
                columns[name] = column.array
                continue
            values = np.broadcast_to(moved[name], n_rows)
            columns[name] = relations.column_at(self.variables[name], values, column)
        return pd.DataFrame(columns)

    def _frame(self, factor: Factor) -> pd.DataFrame:
        """The factor's variables in all rows that the formula saw, the dropped ones too."""
        frame, _ = self.known.source
        return plain_columns(frame, [name for name in factor.names if name in frame.columns])

    def _fitted_frame(self, factor: Factor) -> pd.DataFrame:
        _, fitted_rows = self.known.source
        return self._frame(factor).iloc[fitted_rows]

    def _make_builder(self, factor: Factor) -> Callable[[pd.DataFrame], Array] | None:
        known = self.known
        return evaluation.factor_builder(factor, self._frame(factor), known.terms.scope, known.spec)

    def _required_builder(self, factor: Factor) -> Callable[[pd.DataFrame], Array]:
        build = self._builder(factor)
        if build is None:
            raise cannot(factor.code, "its functions or variables are out of reach")
        return build

    def _find_columns(self, factor: Factor) -> Array:
        """The factor in the fitted rows: its numbers, or an indicator for each of its levels."""
        variable = self.variables.get(factor.code)
        if variable is None and (factor.plain or factor.categorical):
            variable = self.variables.get(factor.names[0])
        variable = self.known.number_beside_labels(factor) or variable
        if variable is not None:
            if variable.kind == "label":
                return np.eye(len(variable.distinct))[variable.codes]
            return variable.values[:, None]

        # The design is surer than evaluating the factor again, whose functions may have changed.
        known = self.known
        main_effect = known.terms.columns.get((factor,))
        if main_effect:
            columns = known.design[:, main_effect]
            if names_a_level(known.names[main_effect[0]]):
                return _as_indicators(columns)
            return columns

        build = self._required_builder(factor)
        _, fitted_rows = known.source
        return build(self._frame(factor))[fitted_rows]

    def _make_row_wise(self, factor: Factor) -> Callable[[pd.DataFrame], Array]:
        """A function from any frame to the factor's columns. Refuses a factor that has none."""
        build = self._required_builder(factor)
        fitted = self._fitted_frame(factor).reset_index(drop=True)
        whole = build(fitted)
        for name in self.factor_reads(factor):
            # A mean, a rank or a lag comes out otherwise on one of these parts of the rows.
            order = np.argsort(self.variables[name].values, kind="stable")
            half = len(order) // 2
            for rows in (order[:half][::-1], order[half:], order[-1:]):
                part = build(fitted.iloc[rows].reset_index(drop=True))
                if not relations.agree(part, whole[rows]):
                    raise cannot(factor.code, "its value in a row depends on the other rows")

        # Built alone, the factor may have another coding than in the fit. Row 0 is the constant.
        with_constant = np.column_stack([np.ones(len(whole)), whole])
        to_fitted = relations.linear_map(with_constant, self.columns_of(factor))
        if to_fitted is None:
            raise cannot(factor.code, "it no longer gives the fitted columns")

        def columns(frame: pd.DataFrame) -> Array:
            built = build(frame)
            if built.shape[1] != whole.shape[1]:  # the builder failed on this frame
                return np.full((len(frame), 1), np.nan)
            return to_fitted[0] + built @ to_fitted[1:]

        return columns


def _as_indicators(columns: Array) -> Array:
    """An indicator for each level that the columns code. Other columns are returned as they are."""
    width = columns.shape[1]
    # Unequal weights turn each level's pattern into a number of its own.
    codes, patterns = pd.factorize(columns @ np.sqrt(np.arange(2, width + 2)))
    if len(patterns) > width + 1:  # more than so many columns can code: a spline, say
        return columns
    return np.eye(len(patterns))[codes]


def cannot(code: str, reason: str) -> GofError:
    cause = f"The term {code} cannot be worked out at these values, as {reason}"
    remedy = "Compare values that are in the data, or make the term a column of the data frame."
    return GofError(f"{cause}. {remedy}", brief=cause)
