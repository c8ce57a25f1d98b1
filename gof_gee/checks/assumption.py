"""What the checks of a GEE's other assumptions share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gof_gee._deferred import deferred
from gof_gee._errors import GofError
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.display.summary import Paragraph, Table
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.result import TableResult

_CAVEAT = " A wrong mean can cause this too: if res.gof() rejects the model, repair that first."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckResult(TableResult):
    """`advice` names the change, if one is needed, and what is at stake.

    `code` is that change as one expression in `data`, `sm`, `smf`, `np` and `gof_gee`, which has
    been tried. It is empty where there is no change, or it cannot be written.
    """

    advice: str
    code: str = ""
    _pressing: bool = True  # whether the short report mentions it
    _remark: tuple[str, str] = deferred()  # for the report: the finding and the remedy
    _after_the_mean: bool = True  # whether a wrong mean would set the check off too

    def _details(self) -> list[Paragraph | Table]:
        return [*super()._details(), *self._advised("Advice")]

    def _advised(self, label: str, opening: str = "") -> list[Paragraph]:
        # `advice` ends with the code, which needs a paragraph of its own so as not to be wrapped.
        words = self.advice.removesuffix(f"\n{self.code}")
        paragraphs = [Paragraph(opening + words, label=label)]
        if self.code:
            paragraphs.append(Paragraph(self.code, code=True, python=True, label=" "))
        return paragraphs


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

    The advice says what was `found`, the `remedy`, and what is at `stake`. `code` is the remedy,
    which has been tried. Unless `pressing`, only the full report mentions it. `after_the_mean`
    says that a wrong mean would set the check off too.
    """
    advice = "These data show no fault here, so no change is called for."
    if pvalue <= finding.alpha:
        sentences = [f"{found}.", remedy, stake]
        advice = " ".join(each for each in sentences if each)
        if after_the_mean:
            advice += _CAVEAT
        if code:
            advice += f"\n{code}"
    return {
        "advice": advice,
        "code": code,
        "_remark": (found, remedy),
        "_pressing": pressing,
        "_after_the_mean": after_the_mean,
    }
