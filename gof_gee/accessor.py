"""``res.gof``: the one door to every test and diagnostic."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gof_gee._arrays import Seed
from gof_gee._errors import GofError, check_between, check_option, warn
from gof_gee.checks.added_terms import AddedTerms
from gof_gee.checks.analysis import Analysis
from gof_gee.checks.base import GofTest
from gof_gee.checks.combine import choose_tests, run_one, run_report
from gof_gee.checks.cumulative import CumulativeResiduals
from gof_gee.checks.deciles import Deciles
from gof_gee.checks.dropout import Dropout
from gof_gee.checks.link import Link
from gof_gee.checks.partition import Partition
from gof_gee.checks.proportional_odds import ProportionalOdds
from gof_gee.checks.registry import BUILT_IN, TESTS
from gof_gee.checks.residual_sums import Pearson, SumOfSquares
from gof_gee.core.flips import DEFAULT_RESAMPLES, DEFAULT_SEED
from gof_gee.diagnostics.criteria import criteria
from gof_gee.diagnostics.influence import Influence, influence
from gof_gee.diagnostics.residuals import cluster_residuals
from gof_gee.fit.reader import read_fit, unwrap, with_data
from gof_gee.fit.response import WEIGHTS
from gof_gee.fit.snapshot import Fit
from gof_gee.report.report import GofReport
from gof_gee.report.results import (
    CumulativeResult,
    DecilesResult,
    DropoutResult,
    GofResult,
    MomentResult,
    PartitionResult,
    TermsResult,
)
from gof_gee.simulation.from_fit import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TestClass = TypeVar("TestClass", bound=type[GofTest])


class GofAccessor:
    """Goodness-of-fit tests and diagnostics for one fitted GEE. ``res.gof`` is one of these.

    Call it for a report of every test that applies, or use a method for a single test. All tests
    take these options:

    time : str or array_like, optional
        The occasion of each row. By default the fit's own `time`; else a model variable that
        tells the rows of every cluster apart; else none. False uses none.
    data : DataFrame, optional
        Where to look up variables that the fit did not keep.
    n_resamples : int
        The number of sign flips.
    rng : int, Generator or None
        Seeds the flips. The default is fixed, so two calls agree. None draws fresh ones.

    Whole-number weights on a Binomial proportion are read as its trials if they turn every
    proportion into a whole number of successes. Any others are sampling weights.
    ``GofAccessor(res, weights="trials")`` or ``"sampling"`` overrules that for every method.

    Examples
    --------
    >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
    >>> data = gof_gee.datasets.load_depression()
    >>> formula = "normal ~ time + severe + drug"
    >>> res = smf.gee(formula, "id", data, family=sm.families.Binomial()).fit()
    >>> res.gof().suggestions["term"][0]
    'time:drug'
    >>> round(res.gof.partition(["severe", "drug"], "time", "model").statistic, 2)
    33.83
    """

    _results: Any
    _weights: str

    def __init__(self, results: Any, *, weights: str = "auto") -> None:
        if isinstance(results, GofAccessor):
            results, weights = results._results, results._weights if weights == "auto" else weights
        self._results = results if isinstance(results, Fit) else unwrap(results)
        self._weights = check_option("weights", weights, WEIGHTS)

    @cached_property
    def _snapshot(self) -> Fit:
        results = self._results
        return results if isinstance(results, Fit) else read_fit(results, self._weights)

    def _fit(self, data: Any = None) -> Fit:
        for caution in self._snapshot.cautions:
            warn(caution)
        return with_data(self._snapshot, data)

    def _run(self, test: GofTest, time: Any, data: Any, n_resamples: int, rng: Seed) -> Any:
        return run_one(Analysis(self._fit(data), time, n_resamples, rng), test).result

    def __repr__(self) -> str:
        return f"<GofAccessor: call it for a report, or use one test: {', '.join(TESTS)}>"

    def __call__(
        self,
        tests: Any = None,
        *,
        by: Any = None,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
        alpha: float = 0.05,
        weights: str = "auto",
    ) -> GofReport:
        """Run every test that applies, and give one overall p-value that allows for them all.

        Beside `link`, which they overlap, `pearson` and `sum_of_squares` count a quarter each.

        Parameters
        ----------
        tests : list or dict, optional
            Names or `GofTest` objects, or a dict from name to that test's options.
        by : optional
            The regions of the partition test. See `partition`.
        alpha : float
            The level at which the summary words its verdict.
        weights : {"auto", "trials", "sampling"}
            What the fit's weights mean. See `GofAccessor`.
        """
        alpha = check_between("alpha", alpha, 0, 1)
        accessor = self if weights == "auto" else GofAccessor(self, weights=weights)
        analysis = Analysis(accessor._fit(data), time, n_resamples, rng)
        return run_report(analysis, choose_tests(analysis, tests, by), alpha)

    def partition(
        self,
        by: Any = None,
        time: Any = None,
        method: str = "auto",
        *,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> PartitionResult:
        """Test whether any region of the covariates, at any occasion, needs a shift of its own.

        Parameters
        ----------
        by : str, list of str, dict or array_like, optional
            Variables to cut (a discrete one by its values, a continuous one by quantiles); a dict
            such as ``{"age": 4, "bmi": [25, 30], "sex": None}`` of bins, cut points or own
            values; or a region label per row. Intervals are closed on the right. By default the
            regions are built from the covariates alone, to meet the sample-size guidelines.
        time : str or array_like, optional
            The occasions. More than 12 distinct times are binned.
        method : {"auto", "model", "robust", "sandwich", "hotelling"}
            "auto" uses a pooled correlation and sign flips. The others are the papers' Q, Q_R,
            T_S and T_S^H.

        Returns
        -------
        GofResult
            With `table`, the observed and expected totals by cell, and `plot()`.

        References
        ----------
        Barnhart and Williamson (1998), Biometrics 54, 720-729. Wu, Tu and Kowalski (2014).
        """
        return self._run(Partition(by, method), time, data, n_resamples, rng)

    def pearson(
        self,
        covariance: str = "auto",
        as_printed: bool = False,
        *,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> MomentResult:
        """Compare the Pearson statistic of a 0/1 or ordinal response with its expectation.

        Parameters
        ----------
        covariance : str
            The estimate of Cov(y): "auto" (pooled, with sign flips), "model" (the working
            covariance), "empirical", or one of Lin's moment estimates "independence", "ar1",
            "exchangeable" and "unstructured".
        as_printed : bool
            Use Lin's formulas as printed, to compare with the literature. They are wrong for three
            or more categories. "auto" then means "independence".

        Returns
        -------
        GofResult
            With `observed`, `expected` and `variance`. `statistic` is z.

        References
        ----------
        Evans and Hosmer (2004), Communications in Statistics - Simulation and Computation 33,
        247-258. Lin (2010).
        """
        return self._run(Pearson(covariance, as_printed), time, data, n_resamples, rng)

    def sum_of_squares(
        self,
        covariance: str = "auto",
        as_printed: bool = False,
        *,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> MomentResult:
        """Compare the unweighted sum of squared residuals with its expectation.

        The options and the result are those of `pearson`.
        """
        return self._run(SumOfSquares(covariance, as_printed), time, data, n_resamples, rng)

    def deciles(
        self,
        groups: int = 10,
        *,
        method: str = "auto",
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> DecilesResult:
        """Test calibration in `groups` groups of fitted values. Tied values stay together.

        `method` is as in `partition`. The result has a `table` and a calibration `plot()`.
        """
        return self._run(Deciles(groups, method), time, data, n_resamples, rng)

    def link(
        self,
        *,
        method: str = "auto",
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> GofResult:
        """Test the link function, by a score test for the squared linear predictor.

        `method` is as in `partition`.
        """
        return self._run(Link(method), time, data, n_resamples, rng)

    def added_terms(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        method: str = "auto",
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> TermsResult:
        """Test terms that the model lacks, each by a score test, and allow for the search.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms in formula syntax. They may use variables that are not in the model. By default,
            the square of each numeric variable and each pairwise interaction.
        method : str
            As in `partition`. With "auto" the statistic is the best term's, and the p-value allows
            for the search. With the others it is the joint score test of all the terms.

        Returns
        -------
        GofResult
            With `table`, a row per term, best first.
        """
        return self._run(AddedTerms(terms, method), time, data, n_resamples, rng)

    def cumulative_residuals(
        self,
        over: Any = None,
        window: Any = None,
        *,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> CumulativeResult:
        """Test for a trend in the residuals, by the supremum of their running sum.

        Parameters
        ----------
        over : str or array_like, optional
            A variable, or "linear_predictor". By default the linear predictor and each
            continuous variable of the model are tried, and the p-value allows for that.
        window : float or timedelta, optional
            Sum over ``(x - window, x]`` only, in the units of `over` (by default, of the linear
            predictor). Moving sums see local misfit better.

        Returns
        -------
        GofResult
            With `path`, `table` and `plot()`. Sums are divided by the root of the cluster count.
        """
        return self._run(CumulativeResiduals(over, window), time, data, n_resamples, rng)

    def proportional_odds(
        self,
        *,
        method: str = "auto",
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> TermsResult:
        """Test that an ordinal model's slopes are the same at every threshold.

        `method` is as in `partition`. The result's `table` has a row per model term.
        """
        return self._run(ProportionalOdds(method), time, data, n_resamples, rng)

    def dropout(
        self,
        *,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
    ) -> DropoutResult:
        """Test whether leaving the study depends on the previous response.

        If it does, a plain GEE and its fit tests may mislead: use `gof_gee.WeightedGEE`.
        """
        return self._run(Dropout(), time, data, n_resamples, rng)

    def cluster_residuals(self, kind: str = "pearson", scale: float | None = None) -> pd.DataFrame:
        """Each cluster's ``q = e' W^-1 e``, its `df`, and q `normalized` to a standard normal.

        Parameters
        ----------
        kind : {"pearson", "anscombe", "deviance"}
        scale : float, optional
            W is this times the working correlation. By default 1 for a 0/1 or ordinal response,
            and the Pearson estimate otherwise.
        """
        return cluster_residuals(self._fit(), kind, scale)

    def plot_qq(
        self,
        kind: str | Sequence[str] = "pearson",
        envelope: bool = True,
        ax: Axes | None = None,
        *,
        scale: float | None = None,
        by_occasion: bool = False,
        time: Any = None,
        data: Any = None,
        n_resamples: int | None = None,
        rng: Seed = DEFAULT_SEED,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw the Q-Q plot of the cluster residuals (Oh, Carriere and Park 2008).

        Parameters
        ----------
        kind : str or list of str
            One or more of "pearson", "anscombe" and "deviance".
        envelope : bool
            Add a simultaneous 95% envelope from responses simulated under the fit, and refitted.
        scale : float, optional
            As in `cluster_residuals`.
        by_occasion : bool
            Draw instead a normal Q-Q plot of the rows' residuals for each occasion of `time`.
        n_resamples : int, optional
            Refits for the envelope: 199, or fewer (down to 39) above 20,000 rows.
        """
        from gof_gee.plots import qq

        fit = self._fit(data)
        if by_occasion:
            return qq.plot_by_occasion(fit, kind, scale, time, ax, fig)
        return qq.plot_qq({"": fit}, kind, envelope, scale, n_resamples, rng, ax, fig)

    def influence(self, level: str = "cluster") -> Influence:
        """Leverage, dfbeta and Cook's distance of each "cluster" or each "observation"."""
        return influence(self._fit(), level)

    def criteria(
        self, scale: float | None = None, *, time: Any = None, data: Any = None
    ) -> pd.Series:
        """QIC, QICu, CIC, RJC, GHYC and PAC (smaller is better), and the quasi-likelihood.

        `scale` is as in `cluster_residuals`, except that by default CIC takes the Pearson estimate
        for every response, as R does. `gof_gee.compare` gives several models a common scale.
        """
        return criteria(self._fit(data), scale, time)

    def simulate(
        self, n: int, rng: Seed = None, *, time: Any = None, data: Any = None
    ) -> pd.DataFrame:
        """Draw `n` sets of responses with the fit's means and its residuals' correlation.

        A GEE fixes no joint distribution. This assumes the family's margins, overdispersed where
        the scale says so, joined by a Gaussian copula.

        Returns
        -------
        DataFrame
            A row per fitted row, with its index, and a column per data set.
        """
        return simulate(self._fit(data), n, rng, time)


def gof(results: Any, tests: Any = None, **options: Any) -> GofReport:
    """The same as ``results.gof(tests, **options)``. See `GofAccessor`."""
    return GofAccessor(results)(tests, **options)


def register_test(test: TestClass) -> TestClass:
    """Make a `GofTest` subclass available as ``res.gof.<name>()`` and in ``res.gof(tests=...)``.

    It can be used as a class decorator. Registering a name again replaces the earlier test,
    unless that is built in.
    """
    if not (isinstance(test, type) and issubclass(test, GofTest)) or inspect.isabstract(test):
        raise GofError("register_test takes a subclass of GofTest that defines directions().")
    name = getattr(test, "name", None)
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise GofError(f"{test.__name__} needs a `name` that can be a method's, not {name!r}.")
    if hasattr(GofAccessor, name) and (name not in TESTS or TESTS[name] in BUILT_IN):
        raise GofError(f"res.gof.{name} is built in. Give {test.__name__} another name.")

    def method(
        self: GofAccessor,
        *args: Any,
        time: Any = None,
        data: Any = None,
        n_resamples: int = DEFAULT_RESAMPLES,
        rng: Seed = DEFAULT_SEED,
        **options: Any,
    ) -> GofResult:
        return self._run(test(*args, **options), time, data, n_resamples, rng)

    first, _, *shared, _ = inspect.signature(method).parameters.values()
    own = inspect.signature(test).parameters
    if clash := [each.name for each in shared if each.name in own]:
        raise GofError(f"Every test takes {clash[0]!r} already. Rename {test.__name__}'s option.")
    parameters = sorted([first, *own.values(), *shared], key=lambda each: each.kind)
    cast(Any, method).__signature__ = inspect.Signature(parameters, return_annotation="GofResult")
    method.__name__, method.__qualname__ = name, f"GofAccessor.{name}"
    method.__doc__ = test.__doc__ or test.null
    setattr(GofAccessor, name, method)
    TESTS[name] = test
    return test


# On the class, so that nothing is stored on a fit: a pickled one loads without this package.
GEEResults.gof = property(GofAccessor, doc=GofAccessor.__doc__)
