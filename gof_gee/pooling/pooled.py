"""``gof_gee.pool``: the calls of ``res.gof``, for one model fitted to several imputed copies."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from gof_gee._errors import check_between, check_option, quietly
from gof_gee._kinds import ERRORS
from gof_gee.checks.running import choose_tests
from gof_gee.effects.calls import Call
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.effect import Effect
from gof_gee.effects.means import Means
from gof_gee.effects.table import RegressionTable
from gof_gee.effects.visit_calls import refuse_a_product
from gof_gee.gee.snapshot import Fit
from gof_gee.pooling.checks import for_tests
from gof_gee.pooling.copies import Copies, as_list
from gof_gee.pooling.regression import pooled_coefficients, pooled_table
from gof_gee.pooling.report import PooledReport
from gof_gee.pooling.standardized import pooled_effect, pooled_means, same_comparisons


@quietly
def pool(fits: Iterable[Any]) -> Pooled:
    """Join the fits of one model to each imputed copy of the data.

    Parameters
    ----------
    fits : list of statsmodels results
        Two or more, of any kind that `GofAccessor` reads. They must have the same formula, family,
        working correlation, clusters and coefficients.

    Returns
    -------
    Pooled
        With `coefficients`, `table`, `effect`, `means` and `gof`.

    Notes
    -----
    Of m copies, let U be the mean of an estimate's variances, and B the variance of its values.
    By Rubin's rules the pooled estimate is their mean, and its variance is::

        T = U + (1 + 1/m) B

    Its interval is from t on Barnard and Rubin's df. The df of the complete data are Bell and
    McCaffrey's or, under "robust" and "model" errors, the clusters less the coefficients.
    :doc:`/imputed` says how to make the copies.

    References
    ----------
    Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Barnard and Rubin (1999). *Biometrika* 86, 948-955.

    Examples
    --------
    >>> pooled = gof_gee.pool(fits)
    >>> list(pooled.coefficients().index)
    ['Intercept', 'time', 'severe', 'drug']
    """
    return Pooled(as_list(fits))


class Pooled:
    """One model, fitted to each imputed copy of the data. `pool` returns one of these.

    Its methods take the arguments of those of `GofAccessor`. `data` may also be a list with a frame
    for each copy.
    """

    def __init__(self, fits: list[Any]) -> None:
        self._fits = fits
        self._copies = Copies.of(fits)

    def __reduce__(self) -> tuple[Any, ...]:
        """What was read from the fits holds patsy's records, which cannot be pickled."""
        return pool, (self._fits,)

    def __repr__(self) -> str:
        return (
            f"<{self._copies.model}, fitted to {len(self._copies.fits):,} imputed copies. Call "
            ".table(), .coefficients(), .effect(name), .means(name) or .gof()>"
        )

    @quietly
    def coefficients(self, errors: str = "kc", alpha: float = 0.05) -> pd.DataFrame:
        """The pooled coefficients.

        Parameters
        ----------
        errors, alpha
            As in `GofAccessor.coefficients`.

        Returns
        -------
        DataFrame
            As `GofAccessor.coefficients`, and `fmi`, the fraction of missing information.
            ``attrs["notes"]`` says if the copies are too few for it.

        Examples
        --------
        >>> bool(pooled.coefficients()["fmi"].between(0, 1).all())
        True
        """
        errors = check_option("errors", errors, ERRORS)
        alpha = check_between("alpha", alpha, 0, 1)
        return pooled_coefficients(self._copies.given(), errors, alpha)

    @quietly
    def table(
        self, errors: str = "kc", alpha: float = 0.05, labels: Mapping[str, str] | None = None
    ) -> RegressionTable:
        """The regression table of a paper, with each term's joint test pooled by D1.

        Parameters
        ----------
        errors, alpha, labels
            As in `GofAccessor.table`.

        Returns
        -------
        RegressionTable
            Its rows have `fmi` too. The `statistic` of its `terms` is D1 times the `df`.

        References
        ----------
        Li, Raghunathan and Rubin (1991). *Journal of the American Statistical Association* 86,
        1065-1073.

        Reiter (2007). *Biometrika* 94, 502-508.

        Examples
        --------
        >>> latex = pooled.table().summary().as_latex()
        """
        errors = check_option("errors", errors, ERRORS)
        alpha = check_between("alpha", alpha, 0, 1)
        return pooled_table(self._copies.given(), errors, alpha, labels)

    @quietly
    def effect(
        self,
        name: str,
        at: Any = None,
        by: Any = None,
        scale: str | None = None,
        errors: str = "kc",
        alpha: float = 0.05,
        *,
        time: Any = None,
        data: Any = None,
        derived: Mapping[str, str] | None = None,
        against: Any = None,
        among: Any = None,
        over: str = "rows",
        per: float | None = None,
    ) -> Effect:
        """One variable's pooled effect, and whether it would stand if the model were wrong.

        Every copy compares the same values, in groups with the same cuts, under the same flexible
        terms, and leaves out the same cluster. A ratio is pooled as its logarithm.

        Parameters
        ----------
        name, at, by, scale, errors, alpha, time, data, derived, against, among, over, per
            As in `GofAccessor.effect`.

        Returns
        -------
        Effect
            Its `table` has `fmi` too.

        Examples
        --------
        >>> pooled.effect("drug").verdict
        'stands'
        """
        errors = check_option("errors", errors, ERRORS)
        alpha = check_between("alpha", alpha, 0, 1)
        whose = {"among": among, "over": over, "per": per}
        given = {"at": at, "by": by, "scale": scale, "errors": errors, "alpha": alpha}
        given |= {"time": time, "data": data, "derived": derived, "against": against, **whose}
        call = Call.of("pooled", "effect", name, given)
        refuse_a_product(self._copies.lead, call)
        copies = self._asked(name, given)

        def ask(fit: Fit, groups: Any) -> Comparison:
            return Comparison.of(fit, name, at, groups, scale, against=against, **whose)

        return pooled_effect(copies, same_comparisons(copies, name, by, ask), errors, alpha, call)

    @quietly
    def means(
        self,
        name: str,
        at: Any = None,
        by: Any = None,
        *,
        among: Any = None,
        over: str = "rows",
        per: float | None = None,
        derived: Mapping[str, str] | None = None,
        errors: str = "kc",
        alpha: float = 0.05,
        time: Any = None,
        data: Any = None,
    ) -> Means:
        """Pooled standardized means at each value of a variable.

        Parameters
        ----------
        name, at, by, among, over, per, derived, errors, alpha, time, data
            As in `GofAccessor.means`.

        Returns
        -------
        Means
            Its `table` has `fmi` too.

        Examples
        --------
        >>> figure = pooled.means("drug", by="time").plot()
        """
        errors = check_option("errors", errors, ERRORS)
        alpha = check_between("alpha", alpha, 0, 1)
        whose = {"among": among, "over": over, "per": per}
        given = {"at": at, "by": by, **whose, "derived": derived, "errors": errors, "alpha": alpha}
        given |= {"time": time, "data": data}
        call = Call.of("pooled", "means", name, given)
        copies = self._asked(name, given)

        def ask(fit: Fit, groups: Any) -> Comparison:
            return Comparison.for_means(fit, name, at, groups, **whose)

        return pooled_means(copies, same_comparisons(copies, name, by, ask), errors, alpha, call)

    def _asked(self, name: str, given: Mapping[str, Any]) -> Copies:
        self._copies.require_aligned(by=given["by"], among=given["among"])
        copies = self._copies.given(given["time"], given["data"])
        fits = copies.each(lambda fit: fit.with_derived(name, given["derived"]))
        return replace(copies, fits=list(fits))

    @quietly
    def gof(
        self,
        tests: Any = None,
        *,
        by: Any = None,
        time: Any = None,
        data: Any = None,
        alpha: float = 0.05,
    ) -> PooledReport:
        """One report, with an overall p-value over the tests that can be pooled.

        Parameters
        ----------
        tests, by, time, data, alpha
            As for calling a `GofAccessor`.

        Returns
        -------
        PooledReport
            With `pvalue`, `to_frame()` and `summary()`.

        Notes
        -----
        Each copy gives a test's sums U, and their covariance. Where the sums mean the same
        in every copy they are pooled by D1, and else their chi-squares by D2. The overall p-value
        is Bonferroni's. :doc:`/methods` has the equations.

        References
        ----------
        Li, Meng, Raghunathan and Rubin (1991). *Statistica Sinica* 1, 65-92.

        Examples
        --------
        >>> pooled.gof().to_frame().loc["added_terms", "term"]
        'time:drug'
        """
        alpha = check_between("alpha", alpha, 0, 1)
        self._copies.require_aligned(by=by)
        copies = self._copies.given(time, data)
        return PooledReport.of(copies, choose_tests(for_tests(copies.lead), tests, by), alpha)
