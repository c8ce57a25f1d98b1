"""Kinds of study in which several tests would reject a true model: see `GofTest.doubt`."""

from __future__ import annotations

from gof_gee.gee.snapshot import Fit
from gof_gee.inference.follow_up import (
    EVENTS_MAY_END_FOLLOW_UP,
    events_may_end_follow_up,
    rows_follow_events,
)


def about_fitted_values(fit: Fit) -> str | None:
    """For a test that needs each row's whole fitted value, or its residual's true size."""
    if events_may_end_follow_up(fit):
        return (
            f"{EVENTS_MAY_END_FOLLOW_UP}. A fitted count is then not its row's mean, and this test "
            "rejects a true model."
        )
    if not fit.has_fixed_effects:
        return None
    return (
        "A coefficient for each cluster ties the fitted values to the residuals, and the residuals "
        "to each other, so this test can reject a true model."
    )


def about_rows_and_events(fit: Fit) -> str | None:
    """For a test that looks at which rows a cluster has."""
    if not rows_follow_events(fit):
        return None
    cause = EVENTS_MAY_END_FOLLOW_UP if fit.has_exposure else "The rows end at the event"
    return f"{cause}. A cluster's rows then depend on its responses, and a true model is rejected."
