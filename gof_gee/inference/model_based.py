"""The working covariance as a model for Cov(y), and when it cannot be one."""

from __future__ import annotations

import numpy as np

from gof_gee._errors import GofError
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit


def model_covariance(fit: Fit) -> Covariance:
    """The scale times the working covariance."""
    refuse_weights(fit, "The model-based variance")
    if not fit.working_is_covariance:
        raise GofError(
            f"{fit.structure_name} over an ordinal fit's indicator rows is a working "
            "covariance but never their true one, so the model-based variance would be wrong. "
            'Use "auto", or fit with OrdinalIndependence or GlobalOddsRatio.'
        )
    if not fit.working.correlation.positive_definite:
        raise GofError(
            "The working correlation is not positive definite, so it gives no model-based "
            'variance. Use "auto", or fit with a simpler working structure.'
        )
    return Covariance(fit.response_sd * np.sqrt(fit.scale), fit.working.correlation)


def refuse_weights(fit: Fit, variance: str) -> None:
    if fit.is_sampled:
        raise GofError(
            f"{variance} is not valid under weighting: weighted residuals do not have the "
            "model's covariance. Use \"auto\", or the variance from the clusters' own "
            'contributions (method="sandwich", covariance="empirical").'
        )


def model_notes(fit: Fit) -> list[str]:
    notes = ["The model-based variance is valid only if the working covariance is right."]
    if not 1 / 1.25 < fit.dispersion / fit.scale < 1.25:
        kind = "over" if fit.dispersion > fit.scale else "under"
        notes.append(
            f"The data are {kind}dispersed: the Pearson scale is {fit.dispersion:.3g}, but "
            f'this statistic takes the fit\'s scale of {fit.scale:.3g}. Use "auto".'
        )
    return notes
