"""What the checks of a GEE's other assumptions share."""

from __future__ import annotations

from typing import Any

from gof_gee._errors import GofError
from gof_gee.engine.base import GofTest
from gof_gee.fit.snapshot import Fit

LEVEL = 0.05  # at which a check's own advice is worded


class Assumption(GofTest):
    """GEE's coefficients survive a wrong variance or correlation, so these stand apart."""

    in_default_report = True
    in_overall = False

    def is_relevant(self, fit: Fit) -> bool:
        try:
            self.check(fit)
        except GofError:
            return False
        return True


def worded(
    pvalue: float, found: str, remedy: str, stake: str, *, after_the_mean: bool = True
) -> dict[str, Any]:
    """The fields of a `CheckResult` that hold its words."""
    caveat = " A wrong mean can cause this too: if res.gof() rejects the model, repair that first."
    advice = f"{found}. {remedy} {stake}{caveat * after_the_mean}"
    if pvalue > LEVEL:
        advice = "These data show no fault here, so no change is called for."
    return {"advice": advice, "_remark": (found, remedy), "_after_the_mean": after_the_mean}
