"""What the checks of a GEE's other assumptions share."""

from __future__ import annotations

from collections.abc import Callable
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
    pvalue: float,
    found: str | Callable[[], str],
    remedy: str,
    stake: str,
    *,
    after_the_mean: bool = True,
) -> dict[str, Any]:
    """The fields of a `CheckResult` that hold its words. `found` may be put off as a function."""

    def remark() -> tuple[str, str]:
        return found() if callable(found) else found, remedy

    caveat = " A wrong mean can cause this too: if res.gof() rejects the model, repair that first."
    advice = "These data show no fault here, so no change is called for."
    if pvalue <= LEVEL:
        advice = f"{remark()[0]}. {remedy} {stake}{caveat * after_the_mean}"
    return {"advice": advice, "_remark": remark, "_after_the_mean": after_the_mean}
