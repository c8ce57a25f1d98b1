"""What the checks of a GEE's other assumptions share."""

from __future__ import annotations

from typing import Any

from gof_gee._errors import GofError, NotApplicableError
from gof_gee.engine.base import GofTest
from gof_gee.engine.finding import Finding
from gof_gee.fit.snapshot import Fit

_CAVEAT = " A wrong mean can cause this too: if res.gof() rejects the model, repair that first."


def require_order(fit: Fit) -> None:
    if not fit.outcome.ordered:
        raise NotApplicableError(
            "The test has no meaning for a nominal response, whose categories have no order and no "
            "single fitted value."
        )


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
    finding: Finding,
    pvalue: float,
    found: str,
    remedy: str,
    stake: str,
    *,
    code: str = "",
    pressing: bool = True,
    after_the_mean: bool = True,
) -> dict[str, Any]:
    """The fields of a `CheckResult` that hold its words.

    `code` is the remedy, which has been tried. Unless `pressing`, only the full report mentions it.
    """
    advice = "These data show no fault here, so no change is called for."
    if pvalue <= finding.alpha:
        advice = " ".join(filter(None, [f"{found}.", remedy, stake]))
        if after_the_mean:
            advice += _CAVEAT
        advice += f"\n{code}" if code else ""
    return {
        "advice": advice,
        "code": code,
        "_remark": (found, remedy),
        "_pressing": pressing,
        "_after_the_mean": after_the_mean,
    }
