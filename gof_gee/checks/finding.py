"""What the package works out from a test's directions, as `GofTest.conclude` receives it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, check_option
from gof_gee._kinds import METHODS
from gof_gee.checks.cell_table import cell_columns
from gof_gee.gee.inferred import inferences
from gof_gee.inference import reference
from gof_gee.inference.analysis import Analysis, Score
from gof_gee.inference.best_of import Search, mapped_sums, reduced_search, score_search
from gof_gee.inference.directions import BestOf, Directions, FirstOf, Moments, as_directions
from gof_gee.inference.flips import rare_event_factors
from gof_gee.inference.pooled import pools_by_occasion
from gof_gee.inference.projection import Projected
from gof_gee.inference.result import GofResult, TableResult

Result = TypeVar("Result", bound=GofResult)


class Finding:
    """A test's directions on one fit. Nothing is computed until it is asked for.

    Attributes
    ----------
    fit : the fit that `directions` was given
    about : what `directions` attached
    score : with `statistic`, `df`, `pvalue` and `reference`
    search : for `best_of`; with `table`, `about`, `contained` and `too_large`
    alpha : the level at which to word any advice
    warnings : list of str, to which `conclude` may add
    inferred : list of str, likewise: what the test inferred, and how to override it. These become
        notes of the result, and of a report
    """

    def __init__(self, analysis: Analysis, test: Any, directions: Any, quadratic: bool) -> None:
        self.fit = analysis.fit
        self.alpha = analysis.alpha
        self.warnings: list[str] = []
        self.inferred: list[str] = []
        self._test = test
        self._quadratic = quadratic  # whether the test keeps the default `reduce`

        # `_plain` is under the fit's own working correlation. `_analysis` is the same, unless the
        # directions may use the data's correlation: see `by_design` in `GofTest.added_columns`.
        self._plain = analysis
        self._analysis = analysis

        if isinstance(directions, FirstOf):
            directions = self._first_that_adds(directions)
        if not isinstance(directions, BestOf | Moments):
            directions = as_directions(directions)
            self._analysis = analysis.suited_to(directions, test.method)
        self._given: Directions | BestOf | Moments = directions
        self.about = directions.about

    def _first_that_adds(self, options: FirstOf) -> Directions:
        """The first choice that adds to the model. Else the last, which `score` will refuse."""
        directions = None
        for choice in options.choices:
            directions = as_directions(choice)
            analysis = self._plain.suited_to(directions, self._test.method)
            # This fills the cached property, so the chosen directions are projected only once.
            self._projected = analysis.project(directions)
            if self._projected.df():
                break
        if directions is None:
            raise self._nothing_added()
        return directions

    def of(self, directions: Any) -> Finding:
        """The finding for other directions, on the same sign flips."""
        return Finding(self._plain, self._test, directions, self._quadratic)

    def _nothing_added(self) -> NotApplicableError:
        return NotApplicableError(self._test.adds_nothing, adds_nothing=True)

    @cached_property
    def _projected(self) -> Projected:
        if not isinstance(self._given, Directions):
            raise GofError("Only one set of directions has a df and a variance. Use finding.of().")
        return self._analysis.project(self._given)

    @property
    def floor(self) -> float:
        """The smallest p-value that n clusters can support: 1 in their ``2^(n - 1)`` sign flips."""
        # The cap keeps the power from underflowing to 0.
        return 0.5 ** min(self.fit.n_clusters - 1, 1000)

    @property
    def df(self) -> int:
        """The rank that the directions add to the model."""
        return self._projected.df()

    def variance(self, covariance: Any = "auto") -> Array:
        """The sums' covariance matrix, by a `method` or for a Cov(y) that has ``multiply(x)``."""
        if isinstance(covariance, str):
            return self._analysis.covariance(self._projected, covariance)
        return self._projected.variance(covariance)

    @cached_property
    def search(self) -> Search:
        """Each set of `best_of` on its own, with p-values that allow for the search."""
        given = self._given
        if not isinstance(given, BestOf):
            raise GofError("Only directions from best_of() are searched.")
        if not self._quadratic:
            return reduced_search(self._analysis, given.sets, self._reducer)
        most_df = given.most_df
        if most_df is None:
            most_df = self._analysis.most_df(self._method)
        return score_search(self._analysis, given.sets, self._method, most_df)

    @property
    def _method(self) -> str:
        # A user's test may set `method` without checking it.
        return check_option("method", self._test.method, METHODS)

    @cached_property
    def score(self) -> Score:
        """The statistic, its degrees of freedom and its p-value."""
        given = self._given
        if isinstance(given, BestOf):
            return self._best_score()
        if isinstance(given, Moments):
            return _chi_square(given, self.floor)
        if not self._test.standardized or given.then is not None:
            return self._mapped_score(given)
        return self._standardized_score(given)

    def _mapped_score(self, directions: Directions) -> Score:
        """For sums that `then` maps, or that need no covariance. They have no df."""
        analysis = self._analysis
        sums = mapped_sums(analysis, self._projected, directions)
        if sums is None:
            raise self._nothing_added()
        total, contributions = sums
        reduce = self._reducer(self._projected, directions)
        draws = analysis.flips.draws(total, contributions, reduce)
        return _flipped(draws, 0, analysis.flip_reference)

    def _standardized_score(self, directions: Directions) -> Score:
        """The usual case: a statistic of the sums U and of ``Var(U)``."""
        analysis = self._analysis
        projected = self._projected
        df = self.df
        if df == 0:
            raise self._nothing_added()
        analysis.require_room(df, self._method, self._test.too_many_df)
        covariance = analysis.covariance(projected, self._method)
        if self._method != "auto":
            return analysis.asymptotic(projected.total, covariance, df, self._method)

        contributions = analysis.contributions(projected)
        whitener = reference.whitener(covariance, df)
        if whitener.shape[1] == 1:
            # The flips of a single sum are too narrow if its rare outcomes happen not to occur.
            contributions *= rare_event_factors(projected, contributions, whitener)
        reduce = self._reducer(projected, directions)
        draws = analysis.flips.draws(projected.total, contributions, reduce)
        return _flipped(draws, df, analysis.auto_reference)

    def _best_score(self) -> Score:
        """The best set's statistic, with the p-value that allows for the search."""
        table = self.search.table
        if table.empty:
            raise self._nothing_added()
        if self._method != "auto":
            described = "chi-square or F, with Holm's adjustment"
        elif self._test.standardized:
            described = self._analysis.auto_reference
        else:
            described = self._analysis.flip_reference
        df = int(table["df"].iloc[0]) if "df" in table else 0  # only a quadratic form has df
        statistic = float(table["statistic"].iloc[0])
        pvalue = float(table["adjusted_pvalue"].iloc[0])
        return Score(statistic, df, pvalue, described, draws=self.search.draws)

    def _reducer(self, projected: Projected, directions: Directions) -> Callable[[Array], Array]:
        """The test's `reduce` as a function of the sums alone, with its answer checked."""
        test = self._test
        covariance = None
        if test.standardized:
            covariance = self._analysis.covariance(projected, "auto")
            if directions.then is not None:
                # `then` multiplies by some M on the right, and this is M' Var(U) M.
                covariance = directions.then(directions.then(covariance).T)

        def reduce(sums: Array) -> Array:
            values = np.asarray(test.reduce(sums, covariance), dtype=float)
            if values.shape != (len(sums),) or not np.isfinite(values).all():
                raise GofError(
                    f"{type(test).__name__}.reduce must return one finite number per row of sums."
                )
            return values

        return reduce

    def paths(self, count: int) -> tuple[Array, Array]:
        """The best set's observed sums and `count` flipped ones, for a test with its own reduce."""
        if self.search.sums is None:
            raise self._nothing_added()
        total, contributions = self.search.sums
        return total, self._analysis.flips.first(count) @ contributions

    def cell_table(self, codes: Array, labels: dict[str, Any]) -> pd.DataFrame:
        """Observed and expected totals for groups of observations, numbered by `codes` from 0.

        `labels` are the leading columns, with an entry for each group.
        """
        return pd.DataFrame(cell_columns(self._plain, codes, labels, self._test.method))

    @overload
    def result(
        self, *, notes: Any = (), score: Score | None = None, **fields: Any
    ) -> GofResult: ...

    @overload
    def result(
        self, kind: type[Result], *, notes: Any = (), score: Score | None = None, **fields: Any
    ) -> Result: ...

    def result(
        self, kind: Any = None, *, notes: Any = (), score: Score | None = None, **fields: Any
    ) -> Any:
        """A `GofResult`, or one of a subclass `kind`, with further `notes`.

        `fields` add to or replace its attributes: ``table=frame`` gives it a table. A function
        that returns the table is called only when it is needed. `score` replaces the finding's own.
        """
        if score is None:
            score = self.score
        self.score = score  # so that a report joins the tests by the draws of this one
        test = self._test
        fit = self.fit
        inferred = [*self.inferred, *inferences(fit, occasions=self._depends_on_occasions)]
        every_note = [*fit.cautions, *fit.notes, *notes, *score.notes, *inferred]
        usual = {
            "name": test.name,
            "statistic": score.statistic,
            "df": score.df or None,
            "pvalue": score.pvalue,
            "method": test.method,
            "notes": list(dict.fromkeys(every_note)),
            "null": test.null,
            "question": test.question,
            "distribution": score.reference,
            "in_overall": test.in_overall,
            "n_resamples": None if score.draws is None else self._analysis.flips.count,
        }
        if kind is None:
            kind = TableResult if "table" in fields else GofResult
        return kind(**(usual | fields))

    @property
    def _depends_on_occasions(self) -> bool:
        """Through what all tests share. A test that reads them itself says so itself."""
        if self._analysis is not self._plain:
            return True
        is_pooled = self._test.method == "auto" and not isinstance(self._given, Moments)
        return is_pooled and pools_by_occasion(self.fit)

    @property
    def draws(self) -> Array | None:
        """The statistic and its flips, which tie the test to others in a report."""
        return self.score.draws


def _flipped(draws: Array, df: int, described: str) -> Score:
    """The first draw is the observed statistic. Its p-value is the share of draws that reach it."""
    pvalue = float(reference.flip_pvalue(draws))
    return Score(float(draws[0]), df, pvalue, described, draws=draws)


def _chi_square(moments: Moments, floor: float) -> Score:
    """``U' Var(U)^-1 U``, against chi-square with the rank of ``Var(U)`` as its df."""
    no_variance = "The statistic has no variance in these data."
    if not (np.isfinite(moments.sums).all() and np.isfinite(moments.covariance).all()):
        raise NotApplicableError(no_variance)
    whitener = reference.whitener(moments.covariance)
    if not whitener.size:
        raise NotApplicableError(no_variance)
    statistic = float(reference.squared_length(moments.sums @ whitener))
    df = whitener.shape[1]
    pvalue = max(reference.chi_square_pvalue(statistic, df), floor)
    return Score(statistic, df, pvalue, f"chi-square({df})")
