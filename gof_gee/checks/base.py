"""The interface of every test, built in or a user's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from gof_gee._arrays import Array
from gof_gee.checks.finding import Finding
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import reference
from gof_gee.inference.directions import BestOf, Directions, FirstOf, Moments
from gof_gee.inference.result import GofResult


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
    overlaps : str or None
        A test that asks nearly the same, beside which this one has a quarter of a test's weight.
    standardized : bool
        Unset it if `reduce` needs no covariance. It is then given None, and there are no df.
    adds_nothing, too_many_df : str
        The reason to give if the model spans the directions, and the remedy if they are too many.
    positional : tuple of str
        The order of the method's positional arguments, if it is not that of ``__init__``.

    Notes
    -----
    Write r for the residuals, D for the derivative of the mean, V for the working covariance and
    W for the weights. Estimating the coefficients turns C into A, and cluster i contributes u_i::

        B = D' V^-1 W D
        A = C - V^-1 D B^-T D' W C
        u_i = A_i' W_i r_i
        U = sum_i u_i

    `reduce` turns the sums U into the statistic, by default ``U' Var(U)^-1 U``. It is worked out
    again with each u_i multiplied by a random sign. The p-value is the share of these sign flips,
    the observed sums included, that reach the observed statistic.

    Examples
    --------
    >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
    >>> class Cubic(gof_gee.GofTest):
    ...     name = "cubic"
    ...     def directions(self, fit):
    ...         return self.added_columns(fit.shared_predictor**3)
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

    overlaps: ClassVar[str | None] = None
    standardized: ClassVar[bool] = True
    adds_nothing: ClassVar[str] = "The test's directions add nothing to the model."
    too_many_df: ClassVar[str] = "Use fewer directions."
    positional: ClassVar[tuple[str, ...]] = ()

    method: str = "auto"

    def is_relevant(self, fit: Fit) -> bool:
        """Whether the default report should have a row for the test, even one with a reason."""
        return True

    def check(self, fit: Fit) -> None:  # noqa: B027
        """Raise `NotApplicableError`, with the reason, if the test has no meaning for `fit`."""

    def doubt(self, fit: Fit) -> str | None:
        """Why the test may reject a true model of this kind, if it may.

        A report skips the test for that reason. On its own the test runs, with a warning.
        """
        return None

    @abstractmethod
    def directions(self, fit: Fit) -> Any:
        """The matrix C, dense or sparse, or ``self.added_columns(Z)`` for a score test of Z.

        It has a row per observation or, for an ordinal fit, optionally one per indicator row. It
        may depend on the covariates and on `fit.shared_predictor`, but not on the response.
        `linear_forms`, `first_of`, `best_of` and `moments` make what else can be returned.
        """

    def reduce(self, sums: Array, covariance: Array) -> Array:
        """One statistic for each row of `sums` (draws by directions). Large means a poor fit.

        The default is ``U' Var(U)^-1 U``, with a generalized inverse if `covariance` is singular.
        """
        return reference.squared_length(sums @ reference.whitener(covariance))

    def conclude(self, finding: Finding) -> GofResult:
        """The result. Override this to add a table or notes: see `Finding`."""
        return finding.result()

    @staticmethod
    def added_columns(columns: Any, *, about: Any = None, by_design: bool = False) -> Directions:
        """The directions of a score test for adding `columns` to the model's design.

        `about` is anything that `conclude` needs. It comes back as ``finding.about``.
        Set `by_design` if the columns depend only on time and on what is constant in a cluster.
        Under working independence the test then uses the data's correlation, and gains power.
        """
        return Directions(columns, added=True, about=about, by_design=by_design)

    @staticmethod
    def linear_forms(
        matrix: Any, *, about: Any = None, then: Callable[[Array], Array] | None = None
    ) -> Directions:
        """C itself. `then` is a linear map of the sums along their last axis, such as cumsum."""
        return Directions(matrix, added=False, about=about, then=then)

    @staticmethod
    def moments(sums: Any, covariance: Any, *, about: Any = None) -> Moments:
        """Sums that the test worked out itself, such as of squared residuals, and their covariance.

        The reference is chi-square. Without sign flips the test stays out of the overall p-value.
        """
        return Moments(np.atleast_1d(sums), np.atleast_2d(covariance), about)

    @staticmethod
    def first_of(choices: Iterable[Any]) -> FirstOf:
        """The first of several sets of directions that adds anything to the model."""
        return FirstOf(choices)

    @staticmethod
    def best_of(
        sets: Mapping[str, Any] | Iterable[tuple[str, Any]],
        *,
        most_df: int | None = None,
        about: Any = None,
    ) -> BestOf:
        """Named sets of directions, of which the best counts. The p-value allows for the search.

        A set with more than `most_df` degrees of freedom is left out.
        """
        named_sets = sets.items() if isinstance(sets, Mapping) else sets
        return BestOf(named_sets, most_df, about)
