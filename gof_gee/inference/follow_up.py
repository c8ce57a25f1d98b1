"""Whether events may end the follow-up that a model has as its exposure.

If they do, the offset depends on the response, and the fitted count is not the row's mean. The
residual ``y - time x rate`` still has mean zero given the covariates. So a Poisson fit under
independence stays valid, and so do the tests of the mean, which never look at the offset. What
needs the fitted counts does not: a variance, a working correlation, a simulation.

The data cannot prove that events end follow-up. They can only show that the rate is higher where
the exposure is short, and then the fitted counts are not the rows' means under either reading.

References
----------
Holford (1980). *Biometrics* 36, 299-305.
"""

from __future__ import annotations

import numpy as np

from gof_gee.gee.snapshot import Fit
from gof_gee.gee.studies import ends_at_event
from gof_gee.inference.projection import Projected, Projection

_CLEAR = 2.0  # standard errors

EVENTS_MAY_END_FOLLOW_UP = "Events may end the follow-up that is the fit's exposure"


def events_may_end_follow_up(fit: Fit) -> bool:
    """True of single events over an exposure, and of counts whose rate falls with the exposure.

    The latter is ``U / sqrt(sum_i u_i^2) < -2``, for the score U of the offset's coefficient.
    """
    if not fit.has_exposure:
        return False
    offset = fit.unstack(fit.given_offset)
    if fit.occasions is not None and fit.occasions.determine(offset):  # it is the study's schedule
        return False
    projected = Projected(Projection(fit), fit.given_offset[:, None], added=True)
    if projected.df() == 0:  # the covariates fix it, or the model has a coefficient for it
        return False
    if fit.has_events:
        return True
    return bool(projected.total[0] < -_CLEAR * np.sqrt(projected.sandwich()[0, 0]))


def ignores_exposure(fit: Fit) -> bool:
    """Whether ``V^-1 D`` is the design itself, so that the exposure enters only the residuals."""
    return fit.assumes_independence and fit.kind.law.is_power(1)


def rows_follow_events(fit: Fit) -> bool:
    """Whether an event may decide which rows its cluster has, by ending one or by starting one."""
    return ends_at_event(fit) or (fit.has_events and events_may_end_follow_up(fit))


def residual_scale(fit: Fit) -> float:
    """The Pearson scale or, where events may end follow-up, ``sum w r^2 / sum w v(mu)``.

    An early event has a fitted count next to 0, and so a Pearson residual without bound.
    """
    if not events_may_end_follow_up(fit):
        return fit.pearson_scale
    squares = np.average(fit.residual**2, weights=fit.kind.sampling)
    return float(squares / np.average(fit.response_sd**2, weights=fit.kind.sampling))
