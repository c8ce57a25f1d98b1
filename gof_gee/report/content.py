"""What a report holds. Its wording and its figure are made from this."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gof_gee._deferred import Later, or_none
from gof_gee._errors import GofError
from gof_gee._kinds import ChangeKind
from gof_gee.checks.added_terms import TermsResult
from gof_gee.diagnostics.means import Means
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.result import GofResult


@dataclass(frozen=True)
class Heading:
    """What the line under a report's title says of the fit."""

    family: str  # with its link, unless that is the usual one
    structure: str
    response: str | None  # what stands out about it
    rows: int
    clusters: int
    occasions: str | None
    occasions_are_inferred: bool = False


@dataclass(frozen=True)
class Lead:
    """The change to try first. `formula` is None for a link, and for a fit from arrays."""

    words: str
    formula: str | None
    link: str | None = None
    kind: ChangeKind | None = None
    opens_with_name: bool = False  # whether `words` begin with a variable, whose case must stay

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3.0 only the words showed how they open."""
        named = not state["words"].startswith(("a ", "an ", "the ", "slopes "))
        vars(self).update({"opens_with_name": named} | state)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Content:
    results: dict[str, GofResult]
    adjusted_pvalues: dict[str, float]
    alpha: float
    n_resamples: int
    model: dict[str, str]
    warnings: list[str]
    notes: list[str]
    # For a report of release 0.3.0 or earlier, `stored.py` works these three out.
    _heading: Heading
    _all_flips: bool  # whether the clusters, and not n_resamples, limit the flips
    _no_remark: list[str]  # those of the `warnings` and `notes` that are not worth a remark
    _fit: Fit | None = None
    # A report that release 0.1.0 pickled has none of these.
    _suggestions: Later[pd.DataFrame] | None = None
    _misfit: Later[pd.Series] | None = None
    _lead: Later[Lead | None] | None = None
    _means: Later[Means] | None = None
    _errors: Later[str | None] | None = None
    _saturated: bool = False
    _inferred: tuple[str, ...] = ()  # what was inferred, for a summary that lacks the heading
    _review: Later[list[str]] | None = None  # nor has one of release 0.2.0 this

    @property
    def pvalue(self) -> float:
        # The first step of the step-down adjustment is the test of them all.
        return min(self.adjusted_pvalues.values(), default=math.nan)

    @property
    def _rejected(self) -> bool:
        return self.pvalue <= self.alpha

    @property
    def _first_change(self) -> Lead | None:
        return or_none(self._lead)

    @property
    def _is_explained_by_cluster_mean(self) -> bool:
        """Whether the fault is that of an effect that differs within and between clusters."""
        return self._first_change is not None and self._first_change.kind == "cluster mean"

    @property
    def can_reject(self) -> bool:
        """False if no test applies, or there are too few sign flips for a p-value below `alpha`."""
        smallest_possible = 1 / (self.n_resamples + 1)  # the observed draw counts too
        return bool(self.adjusted_pvalues) and smallest_possible <= self.alpha

    @property
    def misfit(self) -> pd.Series:
        """How far the fitted means are off, in residual SDs: `estimate`, and a 95% interval.

        It is the root mean square over the rows of (true mean - fitted mean) / sd, as far as
        curves in the model's variables and their products can see it. 0.05 is slight, 0.5 gross.

        Those terms are added by one scoring step ``t``, to which cluster ``i`` contributes ``u_i``.
        The squared misfit is estimated from ``|t|^2 - sum |u_i|^2``, which noise does not inflate.
        The measure is this package's own: see :doc:`/methods`.
        """
        if self._misfit is None:
            raise GofError("This report was stored without a misfit. Run res.gof() again.")
        return self._misfit.value.copy()

    @property
    def suggestions(self) -> pd.DataFrame:
        """Changes to the model, best first: the `change` in words, and the whole new `formula`.

        `term` gives the same model when it is appended to the old formula with " + ". A row with
        a `link`, or with unequal slopes, keeps the formula. Its `term` is the nearest other change.
        `adjusted_pvalue` allows for the search among the candidates. Only rows marked
        `significant` (the model is rejected, and so is the change's absence) rest on evidence.
        """
        if self._suggestions is not None:
            return self._suggestions.value.copy()
        table = tested_terms(self)  # a report of release 0.1.0 had no search
        formula = [f"{self.model['Model']} + {term}" for term in table["term"]]
        return table.assign(formula=formula, change=table["term"], link=None)


def tested_terms(report: Content) -> pd.DataFrame:
    """The table of the added-terms test, with a column `significant`."""
    result = report.results.get("added_terms")
    if isinstance(result, TermsResult):
        table = result.table
    else:
        # No rows, but the same columns and dtypes.
        table = pd.DataFrame({"term": [], "kind": []}, dtype=object)
        table = table.assign(statistic=0.0, df=0, pvalue=0.0, adjusted_pvalue=0.0)
    significant = (table["adjusted_pvalue"] <= report.alpha) & report._rejected
    return table.assign(significant=significant)
