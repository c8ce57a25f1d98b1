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
from gof_gee._kinds import COVARIANCES
from gof_gee._limits import MAX_VISITS
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.checks.moments import MomentCovariance, category_directions, cumulative_values
from gof_gee.gee import structures
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import reference
from gof_gee.inference.analysis import Score
from gof_gee.inference.directions import Directions
from gof_gee.inference.model_based import model_covariance, model_notes, refuse_weights
from gof_gee.inference.result import GofResult
from gof_gee.variables.occasions import describe_occasions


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

    def directions(self, fit: Fit) -> Directions:
        probability = fit.all_but_last(fit.mean)
        column = category_directions(fit, self._weight(probability) * (1 - 2 * probability))
        return self.linear_forms(column, about=column)

    def conclude(self, finding: Finding) -> MomentResult:
        fit = finding.fit
        saturated = fit.outcome.is_scalar and not finding.of(self.added_columns(finding.about)).df
        if saturated or not finding.df or np.ptp(fit.risk_score) < 1e-9:
            raise NotApplicableError(self.adds_nothing)
        probability = fit.all_but_last(fit.mean)
        weight = fit.weigh(self._weight(probability))
        squares = weight * (fit.all_but_last(fit.response) - probability) ** 2
        observed, expected = squares.sum(), weight @ (probability * (1 - probability))
        notes = self._notes(fit, squares)
        variance = self._variance(finding, notes)
        if not variance > 0:
            raise NotApplicableError("The statistic has no variance in these data.")
        z = float((observed - expected) / np.sqrt(variance))
        if self.method == "auto":
            score = replace(finding.score, statistic=z, df=0)
        else:
            score = Score(z, 0, reference.chi_square_pvalue(z**2, 1), "normal, two-sided")
        moments = {"observed": float(observed), "expected": float(expected), "variance": variance}
        return finding.result(MomentResult, score=score, notes=notes, **moments)

    def _notes(self, fit: Fit, squares: Array) -> list[str]:
        if not _all_discrete(fit):
            return []
        return ["With only discrete covariates this test is doubtful: do not rely on it alone."]

    def _variance(self, finding: Finding, notes: list[str]) -> float:
        fit, directions = finding.fit, finding.about[:, None]
        if self.method == "auto":
            return float(finding.variance()[0, 0])
        if self.as_printed:
            refuse_weights(fit, "The printed variance")
            notes.append("Lin's formulas as printed. With 3 or more categories they are wrong.")
        if self.method == "empirical":
            if not self.as_printed:
                return float(finding.variance("sandwich")[0, 0])
            adjusted = _printed_projection(fit, directions, fit.working)
            return float((fit.clusters.sum(adjusted * fit.residual) ** 2).sum())
        covariance: Covariance | MomentCovariance
        if self.method == "model":
            covariance = model_covariance(fit)
            notes += model_notes(fit)
        else:
            refuse_weights(fit, f"The {self.method} moment estimate")
            slots = self._slots(fit, notes)
            covariance = MomentCovariance(fit, self.method, slots, as_printed=self.as_printed)
            if covariance.repaired:
                notes.append(
                    f"The {self.method} moment estimate was not positive definite, and was "
                    'repaired by raising its smallest eigenvalues. Prefer covariance="auto".'
                )
        if not self.as_printed:
            return float(finding.variance(covariance)[0, 0])
        adjusted = _printed_projection(fit, directions, covariance)
        return float(adjusted @ covariance.multiply(adjusted))

    def _slots(self, fit: Fit, notes: list[str]) -> Array:
        """The occasion of each observation, numbered from 0."""
        occasions = fit.occasions
        if self.method == "exchangeable" and self.as_printed and occasions and occasions.line_up:
            return occasions.variable.codes
        if self.method in ("independence", "exchangeable") or fit.observations.largest == 1:
            return np.zeros(fit.n_observations, dtype=np.intp)
        if occasions is None:
            if isinstance(fit.structure, structures.Autoregressive | structures.Stationary):
                notes.append(f"Occasions: the order of the rows, as in {fit.structure_name}.")
                return fit.observations.position
            raise GofError(f"covariance={self.method!r} needs the occasions. Pass time=.")
        notes.append(describe_occasions(occasions))
        variable = occasions.variable
        if not occasions.distinct_within:
            raise GofError(
                f"covariance={self.method!r} needs one row per cluster and occasion, but "
                f'{variable.name!r} repeats within a cluster. Use covariance="exchangeable".'
            )
        if self.method == "ar1":
            variable.require_order("covariance='ar1'")
        if occasions.line_up or occasions.count <= min(fit.n_clusters / 2, MAX_VISITS):
            return variable.codes
        if self.method == "unstructured":
            raise GofError(
                f"covariance='unstructured' needs visits that the clusters share, but "
                f"{variable.name!r} has {occasions.count:,} values. Pass the visit number as time=."
            )
        notes.append("The times are irregular, so lags count each cluster's visits in order.")
        clusters, slots = fit.observations, np.empty(fit.n_observations, dtype=np.intp)
        slots[np.lexsort((variable.values, clusters.codes))] = clusters.position[clusters.order]
        return slots


def _all_discrete(fit: Fit) -> bool:
    return bool(np.ptp(fit.offset) == 0) and all(
        each.variable.discrete for each in fit.variables.covariates
    )


def _printed_projection(
    fit: Fit, directions: Array, covariance: Covariance | MomentCovariance
) -> Array:
    """A for Lin's hat matrix, which has A Z in place of the derivative of the probabilities."""
    probability = fit.all_but_last(fit.mean)[:, None]
    jacobian = cumulative_values(fit, probability * (1 - probability) * fit.basis)
    solved = covariance.solve(jacobian)
    return (directions - solved @ inverse(jacobian.T @ solved) @ (jacobian.T @ directions))[:, 0]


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

    References
    ----------
    Evans and Hosmer (2004), Communications in Statistics - Simulation and Computation 33,
    247-258. Lin (2010).

    Examples
    --------
    >>> print(f"{res.gof.pearson().pvalue:.2f}")
    0.42
    """

    name = "pearson"
    null = "The Pearson statistic has the size that the model predicts."
    question = "surprises at extreme fitted values"

    def _weight(self, probability: Array) -> Array:
        variance = probability * (1 - probability)  # negative for a fitted risk outside 0 to 1
        return (variance > -1e-12) / np.maximum(variance, np.finfo(float).eps)

    def _notes(self, fit: Fit, squares: Array) -> list[str]:
        notes = super()._notes(fit, squares)
        if ((fit.mean < 0) | (fit.mean > 1)).any():
            notes.append("Rows with a fitted risk outside 0 to 1 are left out of the statistic.")
        shares = fit.by_observation(squares).sum(axis=1)
        worst, excess = int(shares.argmax()), (shares - shares.mean()) ** 2
        if shares[worst] > 20 * fit.thresholds and excess[worst] > excess.sum() / 2:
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
