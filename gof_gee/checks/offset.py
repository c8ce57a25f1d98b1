"""Is the offset's coefficient 1?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gof_gee._errors import NotApplicableError, quietly
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.diagnostics.means import level_means
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions
from gof_gee.inference.follow_up import ignores_exposure
from gof_gee.models.refit import Refit
from gof_gee.variables.formula import quote
from gof_gee.variables.levels import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OffsetResult(CheckResult):
    """`coefficient` is the offset's own, if it is set free. `table` has the means along it."""

    coefficient: float

    def _facts(self) -> list[tuple[str, str]]:
        return [("Coefficient:", f"{self.coefficient:.3g}"), *super()._facts()]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the observed and the fitted mean response against the offset."""
        from gof_gee.display.checks import plot_beside

        return plot_beside(self.table, "fitted", "Mean response", self._titled("Offset"), ax)


class Offset(Assumption):
    """Check that the offset's coefficient is 1: that counts are proportional to their exposure.

    If an event can end follow-up, this rejects a true model too. The data cannot tell which it is,
    so the check stays out of the overall p-value, and its advice gives both readings.

    Returns
    -------
    GofResult
        With `coefficient`, `table` (observed and fitted means by offset), `advice` and `plot()`.

    Notes
    -----
    It is the score test for adding the offset o, with any log exposure, as a term::

        Z = o
        U = D_Z' V^-1 W r
        statistic = U^2 / Var(U)

    It has 1 df, and the reference is sign flips of the clusters' contributions to U. `partition`
    explains the symbols. `coefficient` is 1 plus that of Z in a refit.

    References
    ----------
    Holford (1980). *Biometrics* 36, 299-305.

    Examples
    --------
    >>> poisson = sm.families.Poisson()
    >>> rates = smf.gee("seizures ~ age", "id", seizures, family=poisson, exposure="base").fit()
    >>> print(f"{rates.gof.offset().coefficient:.1f}")
    1.2
    """

    name = "offset"
    null = "The offset's coefficient is 1."
    question = "an offset whose coefficient is not 1"
    adds_nothing = "The model's terms already give the offset a coefficient of its own."

    def check(self, fit: Fit) -> None:
        if not fit.has_varying_offset:
            raise NotApplicableError("The fit has no offset or exposure that differs between rows.")
        fit.outcome.require_order()

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(fit.unstack(fit.given_offset))

    def conclude(self, finding: Finding) -> OffsetResult:
        fit = finding.fit
        users_fit = fit.stands_for or fit
        pvalue = finding.score.pvalue
        refit = Refit(term=(_code(fit), fit.unstack(fit.given_offset)))
        refitted = refit.carried_out(fit)
        if refitted is None:
            raise NotApplicableError(
                "The model cannot be fitted with a coefficient for the offset."
            )
        coefficient = 1 + float(solver.parameters(refitted)[-1])

        found = f"The offset's coefficient is {coefficient:.2f} and not 1"
        remedy = "Add the offset as a term too, unless it is fixed by definition."
        stake = "At stake is the effect of whatever goes with the offset."
        pressing = True
        code = refit.code(users_fit) if pvalue <= finding.alpha else ""
        if coefficient < 1 and (fit.has_exposure or fit.has_events):
            if fit.has_exposure:
                found = f"Rates fall as the exposure grows: its power is {coefficient:.2f}"
            remedy = _both_readings(users_fit)
            stake = "As a term, a follow-up time that events cut short would bias every effect."
            if coefficient <= 0:  # no count falls as its own exposure grows, so events do end it
                code = ""
                # The fit is then right as it is or, of single events, has a remark of its own.
                is_settled = ignores_exposure(users_fit) or fit.has_events
                pressing = not (fit.has_exposure and is_settled)
        words = worded(
            finding,
            pvalue,
            found,
            remedy,
            stake,
            code=code,
            pressing=pressing,
            after_the_mean=False,
        )
        return finding.result(OffsetResult, coefficient=coefficient, table=_table(fit), **words)


def _both_readings(fit: Fit) -> str:
    first = "that is as it should be"
    if not (fit.has_exposure and ignores_exposure(fit)):
        first = "this fit is biased: use Poisson with Independence"
    return f"If events end follow-up, {first}. If they do not, add the offset as a term."


def _code(fit: Fit) -> str | None:
    """statsmodels keeps the offset without its name, so a column is looked for that gives it."""
    offset = fit.unstack(fit.given_offset)
    name = fit.variables.name_of(offset, np.asarray)
    if name:
        return quote(name)
    exposure = fit.variables.name_of(offset, np.log)
    return f"np.log({quote(exposure)})" if exposure else None


def _table(fit: Fit) -> pd.DataFrame:
    """The observed and the fitted mean in up to 6 groups of rows, by rising offset."""
    offset = Variable("offset", fit.unstack(fit.given_offset))
    cuts = offset.finest_cuts(6)
    if not len(cuts):  # nearly all rows have the largest offset, as under a full period at risk
        cuts = offset.distinct[-2:-1]
    groups = offset.cut(cuts)
    mean_offset = np.bincount(groups, offset.values) / np.bincount(groups)
    table = pd.DataFrame({"offset": mean_offset} | level_means(fit, groups))
    return table[["offset", "observed", "fitted", "lower", "upper"]]
