"""What the tests of one call share: the projection, the covariance and the sign flips.

The notation is that of `projection.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, Seed, dense
from gof_gee._errors import GofError, NotApplicableError, check_option
from gof_gee._kinds import METHODS
from gof_gee._limits import MIN_CLUSTERS
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit
from gof_gee.inference import reference
from gof_gee.inference.directions import Directions, as_directions
from gof_gee.inference.exchangeable import exchangeable_step
from gof_gee.inference.flips import SignFlips
from gof_gee.inference.kernel import ResponseCovariance
from gof_gee.inference.model_based import model_covariance, model_notes, refuse_weights
from gof_gee.inference.pooled import pooled_covariance, pools_by_occasion
from gof_gee.inference.projection import Projected, Projection, Residuals

_DENSE_IS_FASTER = 30_000  # entries, up to which a sparse matrix costs more than it saves
_CLUSTERS_PER_DF = 5  # with fewer, a covariance from the contributions is too noisy to trust


@dataclass(frozen=True)
class Score:
    """A statistic with its reference. `draws` are the observed value and its flips, if any."""

    statistic: float
    df: int
    pvalue: float
    reference: str
    notes: tuple[str, ...] = ()
    draws: Array | None = None


class Analysis:
    """One fit, ready for any test. `source` is the fit as given, and `fit` the one that is used."""

    def __init__(self, fit: Fit, n_resamples: int, rng: Seed, alpha: float = 0.05) -> None:
        if fit.n_clusters < MIN_CLUSTERS:
            raise GofError(
                f"Too few clusters: the fit has {fit.n_clusters}, and the tests, which rest on "
                f"variation between clusters, need at least {MIN_CLUSTERS}. Look at the residuals "
                "with res.gof.plot_qq(by_occasion=True) or res.gof.influence() instead."
            )
        self.source = fit
        self.fit = fit.for_tests
        self.alpha = alpha
        self.flips = SignFlips(self.fit, n_resamples, rng)
        self.projection = Projection(self.fit)

    @cached_property
    def exchangeable(self) -> Analysis:
        """The same flips, for directions that may use the data's correlation. Often it is self."""
        stepped = exchangeable_step(self.projection)
        if stepped is None:
            return self
        return _SteppedAnalysis(self, stepped)

    def suited_to(self, directions: Directions, method: str) -> Analysis:
        # The papers' statistics are defined by the fit's own working covariance.
        if directions.by_design and method == "auto":
            return self.exchangeable
        return self

    @cached_property
    def flipped(self) -> Residuals:
        """The residuals whose signs are flipped."""
        return self.flips.residuals(self.fit)

    def project(self, directions: Any) -> Projected:
        """Project what a test's `directions` returned, after checking its shape."""
        fit = self.fit
        directions = as_directions(directions)
        matrix = _checked_matrix(directions.matrix, fit)
        if matrix.shape[0] < len(fit.response):  # a row per observation, and the fit has more
            if directions.added:
                matrix = fit.outcome.added(matrix)
            else:
                matrix = matrix[fit.stack(np.arange(fit.n_observations))]
        return Projected(self.projection, matrix, directions.added)

    @cached_property
    def pooled(self) -> ResponseCovariance:
        return pooled_covariance(self.fit, self.flips.spread)

    @cached_property
    def model_covariance(self) -> Covariance:
        return model_covariance(self.fit)

    def standardizing_covariance(self, projected: Projected) -> Array:
        """The covariance by which "auto" standardizes the sums."""
        # Under dropout the observed residuals do not have the model's covariance.
        if self.fit.estimated_weights is not None:
            return projected.sandwich()
        return projected.variance(self.pooled)

    def covariance(self, projected: Projected, method: str) -> Array:
        """The covariance of `projected.total`.

        For each `method` it is::

            auto                  sum_i A_i' W_i Cov(y_i) W_i A_i, with the pooled Cov(y)
            model                 the same, with the scale times the working covariance
            robust                the Schur complement of the outer products of all the scores
            sandwich, hotelling   sum_i u_i u_i'
        """
        check_option("method", method, METHODS)
        if method == "auto":
            covariance = self.standardizing_covariance(projected)
        elif method == "model":
            covariance = projected.variance(self.model_covariance)
        elif method == "robust":
            if self.fit.estimated_weights is not None:
                refuse_weights(
                    self.fit, "Q_R, which takes the scores' spread for their derivative,"
                )
            covariance = projected.schur()
        else:
            covariance = projected.sandwich()
        return projected.cleaned(covariance)

    def contributions(self, projected: Projected) -> Array:
        """What is flipped: u_i, with a row for each cluster or block of clusters."""
        return projected.contributions(self.flipped)

    @property
    def flip_reference(self) -> str:
        return self.flips.description

    @property
    def auto_reference(self) -> str:
        if self.fit.estimated_weights is not None:
            return f"sandwich variance, {self.flip_reference}"
        pooling = "by occasion" if pools_by_occasion(self.fit) else "exchangeable"
        return f"pooled correlation ({pooling}), {self.flip_reference}"

    def most_df(self, method: str = "auto") -> int:
        """The largest df that the clusters can carry."""
        # The outer products of n contributions have rank n at most, and there T_S = n for any data.
        most = self.fit.n_clusters - 2
        if method == "robust":  # the model's own scores take up p of that rank
            most -= self.fit.rank
        return most

    def require_room(self, df: int, method: str, remedy: str) -> None:
        most = self.most_df(method)
        if df > most:
            raise NotApplicableError(
                f"The test would have {df} degrees of freedom, more than {self.fit.n_clusters} "
                f"clusters can carry (at most {max(most, 0)}). {remedy}"
            )

    def asymptotic(self, total: Array, covariance: Array, df: int, method: str) -> Score:
        """The quadratic form ``total' covariance^- total``, with a large-sample reference.

        It is Q for "model", Q_R for "robust" and T_S for "sandwich", each referred to
        chi-square(df). "hotelling" turns T_S into an F statistic: see `reference.hotelling`.

        References
        ----------
        Barnhart and Williamson (1998). *Biometrics* 54, 720-729.
        Wu, Tu and Kowalski (2014). *Statistics in Medicine*. doi:10.1002/sim.5908.
        """
        whitener = reference.whitener(covariance, df)
        rank = whitener.shape[1]
        if rank == 0:
            raise NotApplicableError("The statistic has no variance in these data.")
        statistic = float(reference.squared_length(total @ whitener))
        notes = self._asymptotic_notes(rank, df, method)

        if method == "hotelling":
            n_clusters = self.fit.n_clusters
            statistic, pvalue = reference.hotelling(statistic, df, n_clusters)
            return Score(statistic, df, pvalue, f"F({df}, {n_clusters - df})", notes)
        pvalue = reference.chi_square_pvalue(statistic, df)
        return Score(statistic, df, pvalue, f"chi-square({df})", notes)

    def _asymptotic_notes(self, rank: int, df: int, method: str) -> tuple[str, ...]:
        """Why a large-sample p-value may mislead. `rank` is that of the covariance."""
        fit = self.fit
        notes = []
        if rank < df:
            notes.append(
                f"Only {rank} of the {df} directions vary between clusters (a cell is "
                "nearly empty), so the p-value is conservative."
            )
        if method == "model":
            notes += model_notes(fit)
        elif method == "robust":
            notes.append("Q_R rejects too often unless every cell is well filled.")
        if method != "model" and df > fit.n_clusters / _CLUSTERS_PER_DF:
            notes.append(
                f"With {df} df on {fit.n_clusters} clusters the large-sample reference is rough. "
                'Prefer method="auto".'
            )
        return tuple(notes)


class _SteppedAnalysis(Analysis):
    """An analysis carried over to its fit's exchangeable step.

    Only the fit and its projection differ. The flips must be the same ones, so that the tests of
    both analyses have a joint null distribution.
    """

    def __init__(self, original: Analysis, stepped: Fit) -> None:
        self.source = original.source
        self.fit = stepped
        self.alpha = original.alpha
        self.flips = original.flips
        self.pooled = original.pooled
        self.projection = Projection(stepped)


def _checked_matrix(matrix: Any, fit: Fit) -> Matrix:
    """A test's directions as a finite matrix, with a row for each observation or each row."""
    if sparse.issparse(matrix) and math.prod(matrix.shape) > _DENSE_IS_FASTER:
        matrix = matrix.tocsr()
    else:
        matrix = dense(matrix).astype(float, copy=False)
        if matrix.ndim == 1:
            matrix = matrix[:, None]

    if matrix.ndim != 2 or matrix.shape[0] not in (fit.n_observations, len(fit.response)):
        raise GofError(
            f"Directions need a row for each of the {fit.n_observations:,} observations, but "
            f"have shape {matrix.shape}."
        )
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if not np.isfinite(entries.sum()):  # one such entry spoils the sum, which needs no new array
        raise GofError("The test's directions hold NaN or infinite values. Make them finite.")
    return matrix
