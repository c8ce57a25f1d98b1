"""What `refine` returns: the steps from the user's model to the last one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._errors import a_few, counted, quietly
from gof_gee.diagnostics.means import Means
from gof_gee.report.lead import Later
from gof_gee.report.narrative import held_back, size_and_place, unequal_slopes
from gof_gee.report.remarks import cautions
from gof_gee.report.report import GofReport
from gof_gee.report.summary import GAP, Paragraph, ShowsSummary, Summary, Table, pvalue_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEYOND_THE_TESTS = (
    "The last step answers the within_between check, which is no part of the overall p-value. It "
    "improves the fit more than the earlier steps together."
)
_MOST_EFFECTS = 20


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RefinementPath(ShowsSummary):
    """The models that `refine` went through.

    Attributes
    ----------
    steps : DataFrame
        A row per model, the user's first: `change`, `formula`, `pvalue` and `misfit`.
    formula, result, report
        The last model's formula, statsmodels results and `GofReport`.
    accepted : bool
        Whether the last model is no longer rejected. A saturated model is not rejected.
    effects : DataFrame
    """

    steps: pd.DataFrame
    result: Any
    report: GofReport
    _first: GofReport
    _pvalues: list[str]
    _link: str | None
    _exhausted: bool
    _beyond_the_tests: bool
    _failed: list[str]
    _effects: Later[pd.DataFrame]
    _same_view: Later[Means]

    @classmethod
    def of(
        cls,
        changes: list[str],
        formulas: list[str],
        reports: list[GofReport],
        result: Any,
        **rest: Any,
    ) -> RefinementPath:
        steps = {"change": changes, "formula": formulas, "pvalue": [r.pvalue for r in reports]}
        return cls(
            steps=pd.DataFrame(
                steps | {"misfit": [r.misfit["estimate"] for r in reports]}
            ).rename_axis("step"),
            result=result,
            report=reports[-1],
            _first=reports[0],
            _pvalues=[pvalue_text(each.pvalue, each.n_resamples) for each in reports],
            **{f"_{name}": value for name, value in rest.items()},
        )

    @property
    def formula(self) -> str:
        return str(self.steps["formula"].iloc[-1])

    @property
    def accepted(self) -> bool:
        return not self.report.pvalue <= self.report.alpha

    @property
    def effects(self) -> pd.DataFrame:
        """Each variable's average effect and its standard error, in the first and the last model.

        It is the mean change of the linear predictor per unit of a number, or from a label's
        reference level, on the scale of the first model's link.
        """
        return self._effects.value.copy()

    def summary(self) -> Summary:
        """The steps and what they changed: print it, or use `as_html` or `as_latex`."""
        blocks: list[Paragraph | Table] = [Paragraph(self._verdict())]
        if len(self.steps) > 1:
            changes, sizes = ["the first model", *self.steps["change"][1:]], self.steps["misfit"]
            rows = zip(changes, self._pvalues, sizes, strict=True)
            cells = [
                [str(at), c, p or "saturated", f"{m:.2f}"] for at, (c, p, m) in enumerate(rows)
            ]
            blocks += [GAP, Table(cells, "rlrr", ["step", "change", "p", "misfit"]), GAP]
            link = f", with the {self._link} link" if self._link else ""
            blocks.append(Paragraph(self.formula + link, label="Model", code=True))
        if self._beyond_the_tests:
            blocks.append(Paragraph(_BEYOND_THE_TESTS))
        if not self.accepted:
            for part in (size_and_place, held_back, unequal_slopes):
                blocks += part(self.report)
        if self._failed:
            blocks.append(Paragraph(f"Passed over, as the refit failed: {a_few(self._failed, 3)}."))
        blocks += cautions(self.report)
        if len(self.steps) > 1:
            blocks += self._what_moved()
            caveat = "The search is exploratory, and the last model's p-values do not allow for it."
            blocks.append(Paragraph(caveat))
        return Summary(f"GEE refinement: {self.steps['formula'].iloc[0]}", blocks)

    def _verdict(self) -> str:
        taken = counted(len(self.steps) - 1, "step")
        if self.accepted:
            state = "is saturated" if np.isnan(self.report.pvalue) else "is not rejected"
            if len(self.steps) == 1:
                return f"The model {state}, so it was left as it is."
            return f"After {taken} the model {state}."
        why = "max_steps was reached" if self._exhausted else "no change that was tried helps"
        if len(self.steps) == 1:
            return f"The model is rejected, and {why}."
        return f"After {taken} the model is still rejected, and {why}."

    def _what_moved(self) -> Iterator[Paragraph | Table]:
        effects = self._effects.or_none()
        if effects is None or effects.empty:
            return
        rows = [
            [str(name), f"{before:.4g}", f"{first:.2g}", f"{after:.4g}", f"{last:.2g}"]
            for name, before, first, after, last in effects.head(_MOST_EFFECTS).itertuples()
        ]
        yield from (
            GAP,
            Table(rows, "lrrrr", ["average effect", "before", "SE", "after", "SE"]),
            GAP,
        )
        moved = effects.index[(effects["after"] - effects["before"]).abs() > effects["before_se"]]
        before, after = (
            np.sign(effects[each]) * (effects[each].abs() > 1.96 * effects[f"{each}_se"])
            for each in ("before", "after")
        )
        text = "No effect moved by more than its standard error."
        if len(moved):
            text = f"Moved by more than its standard error: {a_few(moved)}."
        if (before != after).any():
            changed = a_few(effects.index[before != after])
            text += f" The conclusion at the 5% level changes for {changed}."
        yield Paragraph(text)

    @quietly
    def plot(self, fig: Figure | None = None) -> Figure:
        """Draw observed and fitted means where the first model was worst, before and after."""
        from gof_gee.plots.canvas import panels

        assert self._first._means is not None
        left, right = panels(2, None, fig)
        right.sharey(left)
        self._first._means.value.plot(left, "Before")
        return self._same_view.value.plot(right, "After")
