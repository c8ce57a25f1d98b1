"""What the tests of one call share: the projection, the covariance and the sign flips."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Seed, dense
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

_DENSE_IS_FASTER = 30_000  # entries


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
    def __init__(self, fit: Fit, n_resamples: int, rng: Seed, alpha: float = 0.05) -> None:
        if fit.n_clusters < MIN_CLUSTERS:
            raise GofError(
                f"Too few clusters: the fit has {fit.n_clusters}, and the tests, which rest on "
                f"variation between clusters, need at least {MIN_CLUSTERS}. Look at the residuals "
                "with res.gof.plot_qq(by_occasion=True) or res.gof.influence() instead."
            )
        self.source, fit = fit, fit.for_tests
        self.fit, self.alpha = fit, alpha
        self.flips = SignFlips(fit, n_resamples, rng)
        self.projection = Projection(fit)

    @cached_property
    def exchangeable(self) -> Analysis:
        """The same flips, for directions that may use the data's correlation. Often it is self."""
        fit = exchangeable_step(self.projection)
        if fit is None:
            return self
        other = object.__new__(Analysis)
        shared = {"source": self.source, "flips": self.flips, "pooled": self.pooled}
        vars(other).update(shared, alpha=self.alpha, fit=fit, projection=Projection(fit))
        return other

    def suited_to(self, directions: Directions, method: str) -> Analysis:
        return self.exchangeable if directions.by_design and method == "auto" else self

    @cached_property
    def flipped(self) -> Residuals:
        return self.flips.residuals(self.fit)

    def project(self, directions: Any) -> Projected:
        """Project what a test's `directions` returned, after checking its shape."""
        fit, directions = self.fit, as_directions(directions)
        matrix = directions.matrix
        if sparse.issparse(matrix) and math.prod(matrix.shape) > _DENSE_IS_FASTER:
            matrix = matrix.tocsr()
        else:
            matrix = dense(matrix).astype(float, copy=False)
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[0] not in (fit.n_observations, len(fit.response)):
            raise GofError(
                f"Directions need a row for each of the {fit.n_observations:,} observations, but "
                f"have shape {matrix.shape}."
            )
        if not np.isfinite((matrix.data if sparse.issparse(matrix) else matrix).sum()):
            raise GofError("The test's directions hold NaN or infinite values. Make them finite.")
        if matrix.shape[0] < len(fit.response):
            rows = fit.stack(np.arange(fit.n_observations))
            matrix = fit.outcome.added(matrix) if directions.added else matrix[rows]
        return Projected(self.projection, matrix, directions.added)

    @cached_property
    def pooled(self) -> ResponseCovariance:
        return pooled_covariance(self.fit, self.flips.spread)

    @cached_property
    def model_covariance(self) -> Covariance:
        return model_covariance(self.fit)

    def standardizing_covariance(self, projected: Projected) -> Array:
        """The covariance by which "auto" standardizes the sums."""
        if self.fit.estimated_weights is not None:
            return projected.sandwich()
        return projected.variance(self.pooled)

    def covariance(self, projected: Projected, method: str) -> Array:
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
        """What is flipped."""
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
        return self.fit.n_clusters - 2 - (self.fit.rank if method == "robust" else 0)

    def require_room(self, df: int, method: str, remedy: str) -> None:
        if df > self.most_df(method):
            raise NotApplicableError(
                f"The test would have {df} degrees of freedom, more than {self.fit.n_clusters} "
                f"clusters can carry (at most {max(self.most_df(method), 0)}). {remedy}"
            )

    def asymptotic(self, total: Array, covariance: Array, df: int, method: str) -> Score:
        """A quadratic form with a chi-square or F reference."""
        fit, notes = self.fit, []
        root = reference.whitener(covariance, df)
        if root.shape[1] == 0:
            raise NotApplicableError("The statistic has no variance in these data.")
        if root.shape[1] < df:
            notes.append(
                f"Only {root.shape[1]} of the {df} directions vary between clusters (a cell is "
                "nearly empty), so the p-value is conservative."
            )
        statistic = float(reference.squared_length(total @ root))
        if method == "model":
            notes += model_notes(fit)
        elif method == "robust":
            notes.append("Q_R rejects too often unless every cell is well filled.")
        if method != "model" and df > fit.n_clusters / 5:
            notes.append(
                f"With {df} df on {fit.n_clusters} clusters the large-sample reference is rough. "
                'Prefer method="auto".'
            )
        if method == "hotelling":
            statistic, pvalue = reference.hotelling(statistic, df, fit.n_clusters)
            return Score(statistic, df, pvalue, f"F({df}, {fit.n_clusters - df})", tuple(notes))
        pvalue = reference.chi_square_pvalue(statistic, df)
        return Score(statistic, df, pvalue, f"chi-square({df})", tuple(notes))
