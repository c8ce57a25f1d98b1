# Written by `python -m docs.stubs` from the classes in checks/. Do not edit.
# ruff: noqa
# fmt: off
from collections.abc import Sequence
from typing import Any

from gof_gee._arrays import Seed
from gof_gee.checks.base import GofTest
from gof_gee.checks.added_terms import TermsResult
from gof_gee.checks.cluster_size import ClusterSizeResult
from gof_gee.checks.correlation import CorrelationResult
from gof_gee.checks.cumulative import CumulativeResult
from gof_gee.checks.deciles import DecilesResult
from gof_gee.checks.dropout import DropoutResult
from gof_gee.checks.partition import PartitionResult
from gof_gee.checks.proportional_odds import SlopesResult
from gof_gee.checks.residual_sums import MomentResult
from gof_gee.checks.smooth import SmoothResult
from gof_gee.checks.variance import VarianceResult
from gof_gee.checks.weighting import WeightingResult
from gof_gee.checks.within_between import WithinBetweenResult
from gof_gee.checks.zeros import ZerosResult
from gof_gee.inference.result import GofResult

def add_method(owner: type, test: type[GofTest]) -> None: ...

class TestMethods:
    def partition(self, by: Any = None, time: Any = None, method: str = 'auto', *, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> PartitionResult:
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

        Examples
        --------
        >>> res.gof.partition(["severe", "drug"], "time").df
        8

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def deciles(self, groups: int = 10, *, method: str = 'auto', time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> DecilesResult:
        """Test calibration in `groups` groups of fitted values. Tied values stay together.

        Parameters
        ----------
        groups : int
        method : str
            As in `partition`.

        Returns
        -------
        GofResult
            With `table`, `calibration` and `plot()`.

        Examples
        --------
        >>> counts.gof.deciles(5).df
        4

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def pearson(self, covariance: str = 'auto', as_printed: bool = False, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> MomentResult:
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

        Examples
        --------
        >>> print(f"{res.gof.pearson().pvalue:.2f}")
        0.42

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def sum_of_squares(self, covariance: str = 'auto', as_printed: bool = False, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> MomentResult:
        """Compare the unweighted sum of squared residuals with its expectation.

        Parameters
        ----------
        covariance, as_printed
            As in `pearson`.

        Returns
        -------
        GofResult
            As from `pearson`.

        Examples
        --------
        >>> print(f"{res.gof.sum_of_squares().pvalue:.2f}")
        0.70

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def link(self, *, method: str = 'auto', time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> GofResult:
        """Test the link function, by a score test for the squared linear predictor.

        Parameters
        ----------
        method : str
            As in `partition`.

        Returns
        -------
        GofResult

        Examples
        --------
        >>> print(f"{res.gof.link().pvalue:.2f}")
        0.06

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def added_terms(self, terms: str | Sequence[str] | None = None, *, method: str = 'auto', time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> TermsResult:
        """Test terms that the model lacks, each by a score test, and allow for the search.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms in formula syntax. They may use variables that are not in the model. By default,
            the square of each numeric variable, the logarithm of each positive one that spans a wide
            range, each pairwise interaction, and each square's product with a grouping of up to 4
            levels.
        method : str
            As in `partition`. With "auto" the statistic is the best term's, and the p-value allows
            for the search. With the others it is the joint score test of all the terms.

        Returns
        -------
        GofResult
            With `table`, a row per term, best first.

        Examples
        --------
        >>> res.gof.added_terms().table["term"][0]
        'time:drug'

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def cumulative_residuals(self, over: Any = None, window: Any = None, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> CumulativeResult:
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

        Examples
        --------
        >>> figure = counts.gof.cumulative_residuals("base").plot()

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def smooth(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> SmoothResult:
        """Test for a local misfit in any one or two covariates, with no partition to choose.

        The residuals are smoothed over each number of the model, and over each pair of variables of
        which one is a number. The p-value allows for that search.

        Returns
        -------
        GofResult
            With `where`, the place of the largest smoothed residual in words, and `table`, a row for
            each variable or pair, the most suspect first.

        Examples
        --------
        >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
        >>> data = gof_gee.datasets.load_depression()
        >>> res = smf.gee("normal ~ time + drug", "id", data, family=sm.families.Binomial()).fit()
        >>> res.gof.smooth().table["over"][0]
        'time and drug'

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def proportional_odds(self, *, method: str = 'auto', time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> SlopesResult:
        """Test that an ordinal model's slopes are the same at every threshold.

        Parameters
        ----------
        method : str
            As in `partition`.

        Returns
        -------
        GofResult
            With `table`, a row per term. If the test rejects, `code` is the call that frees the slopes.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> model = gof_gee.OrdinalGEE.from_formula("grade ~ base + progabide", "id", graded)
        >>> model.fit().gof.proportional_odds().df
        2

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def dropout(self, visits: Any = None, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> DropoutResult:
        """Test whether leaving the study depends on the previous response.

        If it does, a plain GEE and its fit tests may mislead: `advice` is the weighted fit.

        Parameters
        ----------
        visits : list, optional
            Cut points that turn irregular times into visits. Intervals are closed on the right.

        Returns
        -------
        GofResult
            With `table`; `advice`, an expression in `gof_gee`, `sm`, `np` and `data` that has been
            tried, or "" if none works; and `cost`, which says what it assumes, or why there is none.

        Examples
        --------
        >>> left = data[(data["time"] < 2) | (data["id"] % 4 > 0)]
        >>> smf.gee("normal ~ time + drug", "id", left).fit().gof.dropout().df
        1

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def weighting(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> WeightingResult:
        """Check the dropout model of a weighted fit, and show how far the weights moved the estimates.

        Returns
        -------
        GofResult
            With `model_pvalue`, `balance_pvalue`, `balance`, `table`, `advice` and `plot()`.

        Examples
        --------
        >>> left = data[(data["time"] < 2) | (data["id"] % 4 > 0)]
        >>> model = gof_gee.WeightedGEE.from_formula("normal ~ time + drug", "id", left, time="time")
        >>> print(f"{model.fit().gof.weighting().pvalue:.2f}")
        1.00

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def variance(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> VarianceResult:
        """Check that the variance changes with the mean as the family says, up to a common scale.

        For successes out of trials that differ in number, it checks the change with the trials.

        Returns
        -------
        GofResult
            With `power` (k in variance ~ mean ** k), `dispersion`, `table`, `advice` and `plot()`.

        Examples
        --------
        >>> print(f"{counts.gof.variance().power:.1f}")
        2.3

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def zeros(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> ZerosResult:
        """Check the number of zero counts against the family's, with overdispersion allowed for.

        Returns
        -------
        GofResult
            With `observed`, `expected`, `table`, `advice` and `plot()`. `statistic` is z.

        Examples
        --------
        >>> int(counts.gof.zeros().observed)
        23

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def correlation(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> CorrelationResult:
        """Check the working correlation against the residuals' own, lag by lag.

        A lag counts scheduled visits or, where times are irregular, each cluster's visits in order.
        Without a time, only working independence can be checked.

        Returns
        -------
        GofResult
            With `table` (the `empirical` and `working` correlation by `lag`), `advice` and `plot()`.

        Examples
        --------
        >>> print(f"{res.gof.correlation().pvalue:.2f}")
        0.35

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def within_between(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> WithinBetweenResult:
        """Check that each time-varying covariate has the same effect within and between clusters.

        It is the score test for the covariates' cluster means. Time and lagged responses are left out.

        Returns
        -------
        GofResult
            With `table` (both effects of each covariate), `advice` and `plot()`.

        Examples
        --------
        >>> varying = seizures.assign(x=np.sin(seizures.index))
        >>> smf.gee("seizures ~ base + x", "id", varying).fit().gof.within_between().df
        1

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """

    def cluster_size(self, *, time: Any = None, data: Any = None, n_resamples: int = 1999, rng: Seed = 0) -> ClusterSizeResult:
        """Check that large and small clusters have the same mean, given the covariates.

        It is the score test for the logarithm of the size.

        Returns
        -------
        GofResult
            With `table` (observed and fitted means by size), `advice` and `plot()`.

        Examples
        --------
        >>> kept = seizures[seizures["visit"] <= 1 + seizures["id"] % 4]
        >>> smf.gee("seizures ~ base", "id", kept).fit().gof.cluster_size().df
        1

        Other Parameters
        ----------------
        time, data, n_resamples, rng
            See `GofAccessor`.
        """
