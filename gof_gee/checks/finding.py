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
from gof_gee.inference import reference
from gof_gee.inference.analysis import Analysis, Score
from gof_gee.inference.best_of import Search, mapped_sums, reduced_search, score_search
from gof_gee.inference.directions import BestOf, Directions, FirstOf, Moments, as_directions
from gof_gee.inference.flips import rare_event_factors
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
    """

    def __init__(self, analysis: Analysis, test: Any, directions: Any, quadratic: bool) -> None:
        self.fit, self.warnings = analysis.fit, list[str]()
        self.alpha = analysis.alpha
        self._analysis, self._test, self._quadratic = analysis, test, quadratic
        if isinstance(directions, FirstOf):
            choices, directions = directions.choices, None
            for directions in map(as_directions, choices):
                self._projected = analysis.suited_to(directions, test.method).project(directions)
                if self._projected.df():
                    break
            if directions is None:
                raise self._nothing_added()
        self._given = (
            directions if isinstance(directions, BestOf | Moments) else as_directions(directions)
        )
        self.about, self._plain = self._given.about, analysis
        if isinstance(self._given, Directions):
            self._analysis = analysis.suited_to(self._given, test.method)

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
        """The smallest p-value that so many clusters can support."""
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
        given, analysis = self._given, self._analysis
        if not isinstance(given, BestOf):
            raise GofError("Only directions from best_of() are searched.")
        if not self._quadratic:
            return reduced_search(analysis, given.sets, self._reducer)
        room = analysis.most_df(self._method)
        most = room if given.most_df is None else given.most_df
        return score_search(analysis, given.sets, self._method, most)

    @property
    def _method(self) -> str:
        return check_option("method", self._test.method, METHODS)

    @cached_property
    def score(self) -> Score:
        analysis, test, given = self._analysis, self._test, self._given
        if isinstance(given, BestOf):
            return self._best_score()
        if isinstance(given, Moments):
            return _chi_square(given, self.floor)
        if not test.standardized or given.then is not None:
            sums = mapped_sums(analysis, self._projected, given)
            if sums is None:
                raise self._nothing_added()
            draws = analysis.flips.draws(*sums, self._reducer(self._projected, given))
            return _flipped(draws, 0, analysis.flip_reference)
        projected, df = self._projected, self.df
        if df == 0:
            raise self._nothing_added()
        analysis.require_room(df, self._method, test.too_many_df)
        covariance = analysis.covariance(projected, self._method)
        if self._method != "auto":
            return analysis.asymptotic(projected.total, covariance, df, self._method)
        contributions, root = analysis.contributions(projected), reference.whitener(covariance, df)
        if root.shape[1] == 1:
            contributions *= rare_event_factors(projected, contributions, root)
        draws = analysis.flips.draws(
            projected.total, contributions, self._reducer(projected, given)
        )
        return _flipped(draws, df, analysis.auto_reference)

    def _best_score(self) -> Score:
        table, analysis = self.search.table, self._analysis
        if table.empty:
            raise self._nothing_added()
        how = analysis.auto_reference if self._test.standardized else analysis.flip_reference
        how = how if self._method == "auto" else "chi-square or F, with Holm's adjustment"
        df = int(table["df"].iloc[0]) if "df" in table else 0
        statistic, pvalue = table["statistic"].iloc[0], table["adjusted_pvalue"].iloc[0]
        return Score(float(statistic), df, float(pvalue), how, draws=self.search.draws)

    def _reducer(self, projected: Projected, directions: Directions) -> Callable[[Array], Array]:
        test, covariance = self._test, None
        if test.standardized:
            covariance = self._analysis.covariance(projected, "auto")
            if directions.then is not None:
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
        test, fit = self._test, self.fit
        score = self.score = score or self.score
        usual = {
            "name": test.name,
            "statistic": score.statistic,
            "df": score.df or None,
            "pvalue": score.pvalue,
            "method": test.method,
            "notes": [*fit.cautions, *fit.notes, *notes, *score.notes],
            "null": test.null,
            "question": test.question,
            "distribution": score.reference,
            "in_overall": test.in_overall,
            "n_resamples": None if score.draws is None else self._analysis.flips.count,
        }
        return (kind or (TableResult if "table" in fields else GofResult))(**usual | fields)

    @property
    def draws(self) -> Array | None:
        """The statistic and its flips, which tie the test to others in a report."""
        return self.score.draws


def _flipped(draws: Array, df: int, how: str) -> Score:
    return Score(float(draws[0]), df, float(reference.flip_pvalue(draws)), how, draws=draws)


def _chi_square(given: Moments, floor: float) -> Score:
    finite = np.isfinite(given.sums).all() and np.isfinite(given.covariance).all()
    if not finite or not (root := reference.whitener(given.covariance)).size:
        raise NotApplicableError("The statistic has no variance in these data.")
    statistic, df = float(reference.squared_length(given.sums @ root)), root.shape[1]
    pvalue = max(reference.chi_square_pvalue(statistic, df), floor)
    return Score(statistic, df, pvalue, f"chi-square({df})")
