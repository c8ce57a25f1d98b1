"""What `effect` returns: one contrast under several analyses, and a verdict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._errors import counted, quietly
from gof_gee.display.numbers import decimals, pvalue_text, stated
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table
from gof_gee.effects.analyses import analyses
from gof_gee.effects.comparison import Comparison, group_values
from gof_gee.effects.verdict import Verdict, verdict
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import modelled_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_FULL = 4  # contrasts, beyond which each shows only its two main analyses
_CAVEAT = "These adjust for the model's own variables. None allows for a confounder that it lacks."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Effect(ShowsSummary):
    """A standardized contrast, as fitted and under analyses that allow for a wrong model.

    Attributes
    ----------
    table : DataFrame
        A row per contrast and analysis: `contrast`, `by`, `analysis`, `estimate`, `lower`,
        `upper`, `se` (of the logarithm, for a ratio), `pvalue` and `shift_pvalue`. The last tests
        that the analysis and "as fitted" estimate the same, and is NaN where there is no such test.
    verdict : {"stands", "moves", "cannot tell"}
    scale : {"difference", "ratio", "odds ratio"}
    notes : list of str
    """

    table: pd.DataFrame
    verdict: str
    scale: str
    notes: list[str]
    _title: str
    _scale_in_words: str
    _by: str | None
    _why: Verdict
    _alpha: float
    _subject: str  # "Effect of ... on ..."
    _shown_as: dict[str, str]  # the analyses that the summary names otherwise than the table

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.3.0 stored the last two fields only as parts of its words."""
        if "_subject" not in state:
            state["_subject"] = state["_title"].rpartition(f": {state['_scale_in_words']}")[0]
            names = state["table"]["analysis"]
            state["_shown_as"] = {n: n.replace("without ", "without cluster ", 1) for n in names}
        vars(self).update(state)

    @classmethod
    def of(cls, fit: Fit, comparison: Comparison, errors: str, alpha: float) -> Effect:
        found, flexible = analyses(fit, comparison, errors)
        by, labels = comparison.by, comparison.labels()
        groups = [None] if by is None else group_values(fit, by)
        keys = list(product(labels, groups, fit.outcome.quantities(fit.response_name)))
        back: Any = np.asarray if comparison.scale == "difference" else np.exp
        parts = []
        for each in found.values():
            margin = each.spread.quantile(alpha) * each.spread.se
            columns = {
                "contrast": [", ".join(filter(None, (label, what))) for label, _, what in keys],
                "by": [group for _, group, _ in keys],
                "analysis": each.name,
                "estimate": back(each.estimate),
                "lower": back(each.estimate - margin),
                "upper": back(each.estimate + margin),
                "se": each.spread.se,
                "pvalue": np.where(each.spread.se > 0, each.spread.pvalue(each.estimate), 1.0),
                "shift_pvalue": each.shift_pvalue(found["as fitted"]),
            }
            parts.append(pd.DataFrame(columns))
        why, words = (
            verdict(fit, comparison, found, flexible, alpha),
            comparison.scale_in_words(fit),
        )
        what = ", ".join([words, *labels[: len(labels) == 1]])
        rows = f"{counted(fit.n_observations, 'row')} in {counted(fit.n_clusters, 'cluster')}"
        subject = f"Effect of {comparison.variable.name} on {fit.response_name}"
        shown_as = {}
        if "without" in found:
            shown_as[found["without"].name] = f"without cluster {found['without'].left_out}"
        return cls(
            table=pd.concat(parts).sort_index(kind="stable").reset_index(drop=True),
            verdict=why.word,
            scale=comparison.scale,
            notes=[*fit.cautions, *_notes(fit, comparison, "independence" in found)],
            _title=f"{subject}: {what}, averaged over {rows}",
            _scale_in_words=words,
            _by=None if by is None else by.name,
            _why=why,
            _alpha=alpha,
            _subject=subject,
            _shown_as=shown_as,
        )

    def _blocks(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each contrast's rows, under a heading that is empty if there is only one."""
        count, several = self.table["analysis"].nunique(), self.table["contrast"].nunique() > 1
        for start in range(0, len(self.table), count):
            rows = self.table.iloc[start : start + count]
            if len(self.table) > _MOST_IN_FULL * count:
                rows = rows[rows["analysis"].isin(["as fitted", "flexible mean"])]
            heading = [rows["contrast"].iloc[0]] if several else []
            if self._by is not None:
                group = rows["by"].iloc[0]
                text = f"{group:g}" if isinstance(group, float) else str(group)
                heading.append(text if f"{self._by} " in text else f"{self._by} = {text}")
            shown = [self._shown_as.get(name, name) for name in rows["analysis"]]
            yield ", ".join(heading), rows.assign(analysis=shown)

    def _sentence(self) -> str:
        why = self._why
        evidence = "" if why.pvalue is None else f" ({stated(why.pvalue, None)})"
        opening = f"The effect {why.word}"
        if why.word == "cannot tell":
            opening = "The data cannot tell whether the effect stands"
        return f"{opening}: {why.reason}{evidence}. {why.advice}".strip()

    def summary(self) -> Summary:
        """The verdict and the estimates.

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> latex = res.gof.effect("drug").summary().as_latex()
        """
        digits, cells = decimals((self.table["upper"] - self.table["lower"]).min()), []
        for heading, rows in self._blocks():
            for at, row in enumerate(rows.itertuples()):
                cells.append(
                    [
                        "" if at else heading,
                        row.analysis,
                        f"{row.estimate:,.{digits}f}",
                        f"{row.lower:,.{digits}f} to {row.upper:,.{digits}f}",
                        pvalue_text(row.shift_pvalue, None),
                    ]
                )
        header = ["", "analysis", "estimate", f"{100 * (1 - self._alpha):g}% interval", "shift p"]
        first = 0 if cells[0][0] else 1
        table = Table([row[first:] for row in cells], "llrrr"[first:], header[first:])
        notes = [Paragraph(each, label="Note") for each in self.notes]
        if len(cells) < len(self.table):
            notes.append(Paragraph("The other analyses are in .table.", label="Note"))
        blocks = [GAP, Paragraph(self._sentence()), GAP, table, GAP, *notes, Paragraph(_CAVEAT)]
        return Summary(self._title, blocks)  # type: ignore[arg-type]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of the estimates and their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.gof.effect("drug").plot()
        """
        from gof_gee.display.forest import plot_forest

        blocks = list(self._blocks())
        several = self.table["contrast"].nunique() > 1
        what = self._scale_in_words.capitalize()
        what += "" if several else f", {self.table['contrast'].iloc[0]}"
        title = f"{self._subject}: {self.verdict}"
        label = f"{what} ({100 * (1 - self._alpha):g}% interval)"
        return plot_forest(blocks, title, label, ax, ratios=self.scale != "difference")


def _notes(fit: Fit, comparison: Comparison, has_independence: bool) -> Iterator[str]:
    name = comparison.variable.name
    if moved := fit.design.followers(name):
        yield f"Made from {name}, and so moved with it: {', '.join(moved)}."
    if not (has_independence or fit.assumes_independence):
        yield "The model cannot be fitted under independence."
    if (level := modelled_level(fit)) is not None:
        yield f"The risk is that of {level}, the level that statsmodels models."
