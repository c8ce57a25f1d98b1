"""Along which variable, and by which, a misfit shows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from gof_gee._kinds import ChangeKind
from gof_gee.checks.added_terms import TermsResult
from gof_gee.checks.cumulative import CumulativeResult
from gof_gee.checks.partition import PartitionResult
from gof_gee.diagnostics import means
from gof_gee.gee.snapshot import Fit
from gof_gee.report.report import GofReport
from gof_gee.variables.levels import Variable

View = tuple[Variable, Variable | None]  # over, and by

_NO_GAP = 0.1  # standard errors
_NAMING = ["proportional_odds", "added_terms", "cumulative_residuals"]  # name a variable: win ties


def view_of(
    fit: Fit, report: GofReport, kind: ChangeKind | None = None, variables: Sequence[str] = ()
) -> View:
    """Where the best change, of this `kind`, acts. If none helps, where the tests saw the fault."""
    if not report._rejected:
        return means.usual_view(fit)
    if kind is not None:
        if not variables:  # a link or an intercept
            return fit.fitted_level, None
        return _along(fit, variables)
    for view in _tested(fit, report):
        # A model with a mean of its own at each place would show nothing there.
        if means.means_along(fit, *view).table["z"].abs().max() > _NO_GAP:
            return view
    return means.usual_view(fit)


def _tested(fit: Fit, report: GofReport) -> Iterator[View]:
    """What each test looked at, the strongest evidence first."""
    known = _variables(fit)

    def strength(name: str) -> tuple[float, int]:
        place = _NAMING.index(name) if name in _NAMING else len(_NAMING)
        return report.adjusted_pvalues[name], place

    for name in sorted(report.adjusted_pvalues, key=strength):
        result = report.results[name]
        if isinstance(result, TermsResult):
            yield _along(fit, [each for each in known if each in result._variables])
        elif isinstance(result, PartitionResult):
            yield means.usual_view(fit)
        elif isinstance(result, CumulativeResult) and result.over in known:
            yield _along(fit, [result.over])
        else:
            yield fit.fitted_level, None


def _variables(fit: Fit) -> dict[str, Variable]:
    """Those of the model, and the time."""
    known = {each.variable.name: each.variable for each in fit.covariates}
    if fit.occasions is not None:
        known.setdefault(fit.occasions.variable.name, fit.occasions.variable)
    return known


def _along(fit: Fit, names: Iterable[str]) -> View:
    """Over the variable with the most values, and by the next that can form groups."""
    known = _variables(fit)
    named = (known[each] for each in dict.fromkeys(names) if each in known)
    found = sorted(named, key=lambda each: -len(each.distinct))
    if not found or not means.can_order(found[0]):
        return means.usual_view(fit)
    over, *others = found
    by = next(filter(means.can_group, others), None)
    return over, by
