"""The interface of every test, built in or a user's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, check_option
from gof_gee.checks.analysis import METHODS, Analysis, Score
from gof_gee.core import reference
from gof_gee.core.flips import rare_event_factors
from gof_gee.core.projection import Directions, Projected
from gof_gee.fit.snapshot import Fit
from gof_gee.report.results import GofResult

Result = TypeVar("Result", bound=GofResult)


@dataclass(frozen=True)
class Outcome:
    """A result, the draws that tie it to other tests, and warnings for the user."""

    result: GofResult
    draws: Array | None = None
    warnings: tuple[str, ...] = field(default=())


class GofTest(ABC):
    """A goodness-of-fit test: when it applies, its directions, and how they reduce to a number.

    A test looks at linear forms ``C'r`` of the residuals. A subclass supplies `C`, and inherits
    the allowance for estimated coefficients and weights, the variance and the sign flips, for
    every kind of response. The arguments of its ``__init__`` become the options of
    ``res.gof.<name>()`` once it is passed to `register_test`.

    Attributes
    ----------
    name : str
        The name of the method on ``res.gof`` and of the row in a report.
    null : str
        The null hypothesis, in plain words.
    question : str
        A few words for the report's table.
    in_default_report : bool
        Whether ``res.gof()`` runs the test without being asked.
    in_overall : bool
        Whether the test counts towards the overall p-value.

    Examples
    --------
    >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
    >>> class Cubic(gof_gee.GofTest):
    ...     name = "cubic"
    ...     def directions(self, fit):
    ...         return self.added_columns(fit.linear_predictor**3)
    >>> data = gof_gee.datasets.load_depression()
    >>> res = smf.gee("normal ~ time + drug", "id", data, family=sm.families.Binomial()).fit()
    >>> res.gof(tests=[Cubic()])["cubic"].df
    1
    """

    name: ClassVar[str]
    null: ClassVar[str] = "The model for the mean is right."
    question: ClassVar[str] = ""
    in_default_report: ClassVar[bool] = False
    in_overall: ClassVar[bool] = True

    method: str = "auto"
    _adds_nothing: ClassVar[str] = "The test's directions add nothing to the model."
    _fewer_df: ClassVar[str] = "Use fewer directions."
    _overlaps: ClassVar[str | None] = None  # a test beside which this one counts for less

    def check(self, fit: Fit) -> None:  # noqa: B027
        """Raise `NotApplicableError`, with the reason, if the test has no meaning for `fit`."""

    @abstractmethod
    def directions(self, fit: Fit) -> Any:
        """The matrix C, dense or sparse, or ``self.added_columns(Z)`` for a score test of Z.

        It has a row per observation or, for an ordinal fit, optionally one per indicator row. It
        may depend on the covariates and the fitted values, but not otherwise on the response.
        """

    def reduce(self, sums: Array, covariance: Array) -> Array:
        """One statistic for each row of `sums` (draws by directions). Large means a poor fit.

        The default is the quadratic form in the inverse of `covariance`, which may be singular.
        """
        return reference.squared_length(sums @ reference.whitener(covariance))

    @staticmethod
    def added_columns(columns: Any) -> Directions:
        """The directions of a score test for adding `columns` to the model's design."""
        return Directions(columns, added=True)

    def _relevant(self, analysis: Analysis) -> bool:
        """Whether the default report should mention the test at all."""
        return True

    def _run(self, analysis: Analysis) -> Outcome:
        score = self._score(analysis, analysis.project(self.directions(analysis.fit)))
        return Outcome(self._result(GofResult, analysis, score), score.draws)

    def _score(self, analysis: Analysis, projected: Projected) -> Score:
        method, df = check_option("method", self.method, METHODS), projected.df()
        if df == 0:
            raise NotApplicableError(self._adds_nothing)
        analysis.require_room(df, method, self._fewer_df)
        covariance = analysis.covariance(projected, method)
        if method != "auto":
            return analysis.asymptotic(projected.total, covariance, df, method)

        def reduce(sums: Array) -> Array:
            values = np.asarray(self.reduce(sums, covariance), dtype=float)
            if values.shape != (len(sums),) or not np.isfinite(values).all():
                raise GofError(
                    f"{type(self).__name__}.reduce must return one finite number per row of sums."
                )
            return values

        contributions = analysis.contributions(projected)
        root = reference.whitener(covariance, df)
        if root.shape[1] == 1:
            contributions *= rare_event_factors(projected, contributions, root)
        draws = analysis.flips.draws(projected.total, contributions, reduce)
        pvalue = float(reference.flip_pvalue(draws))
        return Score(float(draws[0]), df, pvalue, analysis.auto_reference, draws=draws)

    def _result(
        self, kind: type[Result], analysis: Analysis, score: Score, *notes: str, **details: Any
    ) -> Result:
        return kind(
            name=self.name,
            statistic=score.statistic,
            df=score.df or None,
            pvalue=score.pvalue,
            method=self.method,
            notes=[*analysis.fit.cautions, *analysis.fit.notes, *notes, *score.notes],
            null=self.null,
            question=self.question,
            distribution=score.reference,
            n_resamples=None if score.draws is None else analysis.flips.count,
            **details,
        )
