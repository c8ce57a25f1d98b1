"""The working covariance as a model for Cov(y), and when it cannot be one."""

from __future__ import annotations

import numpy as np

from gof_gee._errors import GofError
from gof_gee.gee.correlation import Covariance
from gof_gee.gee.snapshot import Fit

_TOLERATED_RATIO = 1.25  # between the Pearson scale and the fit's, either way round


def model_covariance(fit: Fit) -> Covariance:
    """The scale times the working covariance: ``Cov(y) = scale S R S``.

    R is the working correlation, and S the diagonal of the responses' standard deviations. The
    statistic Q rests on this, as do Evans and Hosmer's Pearson and sum-of-squares tests.

    References
    ----------
    Barnhart and Williamson (1998). *Biometrics* 54, 720-729.
    Evans and Hosmer (2004). *Communications in Statistics - Simulation and Computation* 33,
    247-258.
    """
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
    """Refuse a `variance`, named in words, under any weights but numbers of trials."""
    if fit.is_sampled:
        raise GofError(
            f"{variance} is not valid under weighting: weighted residuals do not have the "
            "model's covariance. Use \"auto\", or the variance from the clusters' own "
            'contributions (method="sandwich", covariance="empirical").'
        )


def model_notes(fit: Fit) -> list[str]:
    """What to know before quoting a statistic with the model-based variance."""
    notes = ["The model-based variance is valid only if the working covariance is right."]
    # statsmodels fixes the scale at 1 for binomial and count families, whatever the data show.
    ratio = fit.dispersion / fit.scale
    if not 1 / _TOLERATED_RATIO < ratio < _TOLERATED_RATIO:
        kind = "over" if fit.dispersion > fit.scale else "under"
        notes.append(
            f"The data are {kind}dispersed: the Pearson scale is {fit.dispersion:.3g}, but "
            f'this statistic takes the fit\'s scale of {fit.scale:.3g}. Use "auto".'
        )
    return notes
