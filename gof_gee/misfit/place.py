"""Along which variable, and by which, a misfit shows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from gof_gee.diagnostics import means
from gof_gee.fit.snapshot import Fit
from gof_gee.report.lead import ChangeKind
from gof_gee.report.report import GofReport
from gof_gee.report.results import CumulativeResult, PartitionResult, TermsResult
from gof_gee.variables import formula as formulas
from gof_gee.variables.levels import Variable

View = tuple[Variable, Variable | None]

_NO_GAP = 0.1  # standard errors


def view_of(
    fit: Fit, report: GofReport, kind: ChangeKind | None = None, variables: Sequence[str] = ()
) -> View:
    """Where the best change acts. If none helps, where the tests saw the fault."""
    if not report.pvalue <= report.alpha:
        return means.usual_view(fit)
    if kind is None:
        # A model with a mean of its own at each place would show nothing there.
        tables = ((view, means.means_along(fit, *view).table) for view in _tested(fit, report))
        shown = (view for view, table in tables if table["z"].abs().max() > _NO_GAP)
        return next(shown, None) or means.usual_view(fit)
    if kind == "offset":
        return Variable("offset", fit.offset[:: fit.thresholds]), None
    return _along(fit, variables) if variables else (means.fitted_means(fit), None)


def _tested(fit: Fit, report: GofReport) -> Iterator[View]:
    """What each test looked at, the strongest evidence first."""
    adjusted = report.adjusted_pvalues
    naming = ["proportional_odds", "added_terms", "cumulative_residuals"]  # these win ties
    for name in sorted(adjusted, key=lambda name: (adjusted[name], [*naming, name].index(name))):
        result = report.results[name]
        if isinstance(result, TermsResult):
            words = formulas.words(result.table["term"].iloc[0])
            yield _along(fit, (each for each in _variables(fit) if formulas.words(each) <= words))
        elif isinstance(result, PartitionResult):
            yield means.usual_view(fit)
        elif isinstance(result, CumulativeResult) and result.over in _variables(fit):
            yield _along(fit, [result.over])
        else:
            yield means.fitted_means(fit), None


def _variables(fit: Fit) -> dict[str, Variable]:
    known = {each.variable.name: each.variable for each in fit.variables.covariates}
    if fit.occasions is not None:
        known.setdefault(fit.occasions.variable.name, fit.occasions.variable)
    return known


def _along(fit: Fit, names: Iterable[str]) -> View:
    known = _variables(fit)
    named = (known[each] for each in dict.fromkeys(names) if each in known)
    found = sorted(named, key=lambda each: -len(each.distinct))
    if not found or not means.can_order(found[0]):
        return means.usual_view(fit)
    return found[0], next(filter(means.can_group, found[1:]), None)
