"""The Pearson and unweighted sum-of-squares tests of Evans and Hosmer, Pan, and Lin.

For an indicator y with mean m, ``(y - m)^2 = m(1 - m) + (1 - 2m)(y - m)``. So each statistic, less
its expectation, is linear in the residuals.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gof_gee._arrays import Array, inverse
from gof_gee._errors import GofError, NotApplicableError, check_option
from gof_gee._kinds import COVARIANCES, CovarianceEstimate
from gof_gee._limits import MAX_VISITS
from gof_gee.checks.base import GofTest
from gof_gee.checks.doubts import about_fitted_values
from gof_gee.checks.finding import Finding
from gof_gee.checks.moments import MomentCovariance, category_directions, cumulative_values
from gof_gee.gee import structures
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.inferred import about_order_of_occasions
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import reference
from gof_gee.inference.analysis import Score
from gof_gee.inference.directions import Directions
from gof_gee.inference.model_based import model_covariance, model_notes, refuse_weights
from gof_gee.inference.result import GofResult
from gof_gee.variables.occasions import Occasions, describe_occasions


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MomentResult(GofResult):
    """`statistic` is ``z = (observed - expected) / sqrt(variance)``."""

    observed: float
    expected: float
    variance: float

    def _facts(self) -> list[tuple[str, str]]:
        moments = {"Observed": self.observed, "Expected": self.expected, "Variance": self.variance}
        facts = [(f"{name}:", f"{value:.7g}") for name, value in moments.items()]
        return [*facts, ("z:", f"{self.statistic:.4f}")]


class _SquaredResiduals(GofTest):
    """A weighted sum of squared residuals, against its expectation. `Pearson` has the equations."""

    method: CovarianceEstimate

    in_default_report = True
    overlaps = "link"
    adds_nothing = (
        "The model is saturated in its fitted values, so the statistic equals its expectation and "
        "has no variance."
    )

    def __init__(self, covariance: str = "auto", as_printed: bool = False) -> None:
        self.method = check_option("covariance", covariance, COVARIANCES)
        self.as_printed = as_printed
        if as_printed and covariance == "auto":
            self.method = "independence"

    @abstractmethod
    def _weight(self, probability: Array) -> Array:
        """What multiplies each squared residual."""

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if not fit.is_binary:
            raise NotApplicableError("The test needs a 0/1 or an ordinal response.")

    def doubt(self, fit: Fit) -> str | None:
        return about_fitted_values(fit)

    def directions(self, fit: Fit) -> Directions:
        # The statistic sums over categories, but the fit's residuals are those of y > c.
        probability = fit.all_but_last(fit.mean)
        by_category = self._weight(probability) * (1 - 2 * probability)
        column = category_directions(fit, by_category)
        return self.linear_forms(column, about=column)

    def conclude(self, finding: Finding) -> MomentResult:
        fit = finding.fit
        if self._is_saturated(finding):
            raise NotApplicableError(self.adds_nothing)

        probability = fit.all_but_last(fit.mean)
        weight = fit.weigh(self._weight(probability))
        squares = weight * (fit.all_but_last(fit.response) - probability) ** 2
        observed = squares.sum()
        expected = weight @ (probability * (1 - probability))

        notes = self._notes(fit, squares)
        variance = self._variance(finding, notes)
        if not variance > 0:  # which is also true of NaN
            raise NotApplicableError("The statistic has no variance in these data.")
        z = float((observed - expected) / np.sqrt(variance))
        if self.method == "auto":
            # The flips are of the squared sum, so their p-value is the two-sided one of z.
            score = replace(finding.score, statistic=z, df=0)
        else:
            score = Score(z, 0, reference.chi_square_pvalue(z**2, 1), "normal, two-sided")
        return finding.result(
            MomentResult,
            score=score,
            notes=notes,
            observed=float(observed),
            expected=float(expected),
            variance=variance,
        )

    def _is_saturated(self, finding: Finding) -> bool:
        """Whether the model leaves the direction nothing to test."""
        fit = finding.fit
        # A working correlation can leave something of a direction that the design spans, so the
        # direction is also tried as a column of the design.
        if fit.outcome.is_scalar and finding.of(self.added_columns(finding.about)).df == 0:
            return True
        return finding.df == 0 or bool(np.ptp(fit.by_observation(fit.mean), axis=0).max() < 1e-10)

    def _notes(self, fit: Fit, squares: Array) -> list[str]:
        if not _all_discrete(fit):
            return []
        return ["With only discrete covariates this test is doubtful: do not rely on it alone."]

    def _variance(self, finding: Finding, notes: list[str]) -> float:
        """``sum_i A_i' Cov(y_i) A_i``, with the chosen estimate of Cov(y). It adds to `notes`."""
        if self.method == "auto":
            return float(finding.variance()[0, 0])
        if self.as_printed:
            return self._printed_variance(finding, notes)
        if self.method == "empirical":  # with r_i r_i' for Cov(y_i), the sum is the sandwich
            return float(finding.variance("sandwich")[0, 0])
        covariance = self._response_covariance(finding.fit, notes)
        return float(finding.variance(covariance)[0, 0])

    def _printed_variance(self, finding: Finding, notes: list[str]) -> float:
        """The same sum, with the A of Lin's hat matrix."""
        fit = finding.fit
        refuse_weights(fit, "The printed variance")
        notes.append("Lin's formulas as printed. With 3 or more categories they are wrong.")
        directions = finding.about[:, None]
        if self.method == "empirical":
            # r_i r_i' has no inverse, so the hat matrix takes the working covariance.
            adjusted = _printed_projection(fit, directions, fit.working)
            contributions = fit.clusters.sum(adjusted * fit.residual)
            return float((contributions**2).sum())
        covariance = self._response_covariance(fit, notes)
        adjusted = _printed_projection(fit, directions, covariance)
        return float(adjusted @ covariance.multiply(adjusted))

    def _response_covariance(self, fit: Fit, notes: list[str]) -> Covariance | MomentCovariance:
        """Cov(y): the working covariance, or one of Lin's moment estimates."""
        if self.method == "model":
            working = model_covariance(fit)
            notes += model_notes(fit)
            return working
        refuse_weights(fit, f"The {self.method} moment estimate")
        slots = self._slots(fit, notes)
        estimate = MomentCovariance(fit, self.method, slots, as_printed=self.as_printed)
        if estimate.repaired:
            notes.append(
                f"The {self.method} moment estimate was not positive definite, and was "
                'repaired by raising its smallest eigenvalues. Prefer covariance="auto".'
            )
        return estimate

    def _slots(self, fit: Fit, notes: list[str]) -> Array:
        """The occasion of each observation, numbered from 0. All are 0 if it does not matter."""
        occasions = fit.occasions
        # The printed exchangeable block pairs an earlier occasion with a later one.
        printed_exchangeable = self.method == "exchangeable" and self.as_printed
        if printed_exchangeable and occasions is not None and occasions.line_up:
            notes += [describe_occasions(occasions), *about_order_of_occasions(fit)]
            return occasions.variable.codes
        if self.method in ("independence", "exchangeable") or fit.observations.largest == 1:
            return np.zeros(fit.n_observations, dtype=np.intp)
        if occasions is not None:
            notes += [describe_occasions(occasions), *about_order_of_occasions(fit)]
            return self._slots_in_time(fit, occasions, notes)
        if isinstance(fit.structure, structures.Autoregressive | structures.Stationary):
            notes.append(f"Occasions: the order of the rows, as in {fit.structure_name}.")
            return fit.observations.position
        raise GofError(f"covariance={self.method!r} needs the occasions. Pass time=.")

    def _slots_in_time(self, fit: Fit, occasions: Occasions, notes: list[str]) -> Array:
        """For "ar1" and "unstructured": the shared visits, or else each cluster's own in order."""
        time = occasions.variable
        if not occasions.distinct_within:
            raise GofError(
                f"covariance={self.method!r} needs one row per cluster and occasion, but "
                f'{time.name!r} repeats within a cluster. Use covariance="exchangeable".'
            )
        if self.method == "ar1":
            time.require_order("covariance='ar1'")
        few_times = occasions.count <= min(fit.n_clusters / 2, MAX_VISITS)
        if occasions.line_up or few_times:
            return time.codes
        if self.method == "unstructured":
            raise GofError(
                f"covariance='unstructured' needs visits that the clusters share, but "
                f"{time.name!r} has {occasions.count:,} values. Pass the visit number as time=."
            )
        notes.append("The times are irregular, so lags count each cluster's visits in order.")
        clusters = fit.observations
        by_cluster_and_time = np.lexsort((time.values, clusters.codes))
        slots = np.empty(fit.n_observations, dtype=np.intp)
        slots[by_cluster_and_time] = clusters.position[clusters.order]  # 0, 1, ... in each cluster
        return slots


def _all_discrete(fit: Fit) -> bool:
    if np.ptp(fit.offset) != 0:  # an offset that varies acts as a continuous covariate
        return False
    return all(each.variable.discrete for each in fit.variables.covariates)


def _printed_projection(
    fit: Fit, directions: Array, covariance: Covariance | MomentCovariance
) -> Array:
    """``A = C - V^-1 D (D' V^-1 D)^-1 D'C``, with Lin's D and with `covariance` as V.

    Lin's D is ``p (1 - p)`` times the design, for each category's probability p. That is the
    derivative of p only in a logistic model with two categories.
    """
    probability = fit.all_but_last(fit.mean)[:, None]
    jacobian = cumulative_values(fit, probability * (1 - probability) * fit.basis)
    solved_jacobian = covariance.solve(jacobian)
    information = jacobian.T @ solved_jacobian
    explained = solved_jacobian @ inverse(information) @ (jacobian.T @ directions)
    return (directions - explained)[:, 0]


class Pearson(_SquaredResiduals):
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

    Notes
    -----
    The sums run over all observations, and over the indicators y of all categories but the last,
    with fitted probabilities p::

        observed = sum (y - p)^2 / (p (1 - p))
        expected = sum 1
        observed - expected = C'(y - p),    C = (1 - 2p) / (p (1 - p))
        variance = sum_i A_i' Cov(y_i) A_i
        z = (observed - expected) / sqrt(variance)

    A is the direction C less what estimating the model takes from it (see `GofTest`). A fit's
    weights multiply each term. The test is two-sided. With "auto" the reference is sign flips of
    the clusters' contributions, and otherwise it is the standard normal.

    References
    ----------
    Pan (2002). *Scandinavian Journal of Statistics* 29, 101-110.

    Evans and Hosmer (2004). *Communications in Statistics - Simulation and Computation* 33,
    247-258.

    Lin (2010). *Computational Statistics and Data Analysis*.

    Examples
    --------
    >>> print(f"{res.gof.pearson().pvalue:.2f}")
    0.42
    """

    name = "pearson"
    null = "The Pearson statistic has the size that the model predicts."
    question = "surprises at extreme fitted values"

    def _weight(self, probability: Array) -> Array:
        variance = probability * (1 - probability)
        # A link such as the identity can fit a risk outside 0 to 1. Such a row has no variance to
        # divide by, and gets no weight.
        is_probability = variance > -1e-12
        return np.where(is_probability, 1 / np.maximum(variance, np.finfo(float).eps), 0.0)

    def _notes(self, fit: Fit, squares: Array) -> list[str]:
        notes = super()._notes(fit, squares)
        if ((fit.mean < 0) | (fit.mean > 1)).any():
            notes.append("Rows with a fitted risk outside 0 to 1 are left out of the statistic.")
        shares = fit.by_observation(squares).sum(axis=1)
        worst = int(shares.argmax())
        # An observation dominates if it adds 20 times what is expected of it, and holds most of
        # the spread among the observations' shares.
        deviations = (shares - shares.mean()) ** 2
        if shares[worst] > 20 * fit.thresholds and deviations[worst] > deviations.sum() / 2:
            # tolist gives a plain Python value, which prints without numpy's type around it.
            label = fit.variables.index[worst : worst + 1].tolist()[0]
            cluster = fit.cluster_labels[fit.observations.codes[worst]]
            notes.append(
                f"Row {label!r} (cluster {cluster}) dominates the Pearson statistic: its fitted "
                f"probability is near 0 or 1, and it adds {shares[worst]:.4g}. Check that row."
            )
        return notes


class SumOfSquares(_SquaredResiduals):
    """Compare the unweighted sum of squared residuals with its expectation.

    Parameters
    ----------
    covariance, as_printed
        As in `pearson`.

    Returns
    -------
    GofResult
        As from `pearson`.

    Notes
    -----
    This is `pearson` without the division by each indicator's variance, so that fitted
    probabilities p near 0 or 1 do not dominate it::

        observed = sum (y - p)^2
        expected = sum p (1 - p)
        observed - expected = C'(y - p),    C = 1 - 2p
        variance = sum_i A_i' Cov(y_i) A_i
        z = (observed - expected) / sqrt(variance)

    The test is two-sided. With "auto" the reference is sign flips of the clusters' contributions,
    and otherwise it is the standard normal.

    References
    ----------
    Pan (2002). *Scandinavian Journal of Statistics* 29, 101-110.

    Evans and Hosmer (2004). *Communications in Statistics - Simulation and Computation* 33,
    247-258.

    Lin (2010). *Computational Statistics and Data Analysis*.

    Examples
    --------
    >>> print(f"{res.gof.sum_of_squares().pvalue:.2f}")
    0.70
    """

    name = "sum_of_squares"
    null = "The sum of squared residuals has the size that the model predicts."
    question = "squared residuals off in size"

    def _weight(self, probability: Array) -> Array:
        return np.ones_like(probability)
