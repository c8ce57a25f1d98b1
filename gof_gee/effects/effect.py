"""What `effect` returns: one contrast under several analyses, and a verdict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import quietly
from gof_gee._kinds import AnalysisKind
from gof_gee.diagnostics.review import biases
from gof_gee.display.numbers import pvalue_text, stated
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table
from gof_gee.effects.analyses import Estimates, analyses
from gof_gee.effects.better_calls import Answer, better_calls
from gof_gee.effects.calls import Call
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.followers import ask_if_in_doubt, notes_on_followers
from gof_gee.effects.groups import NamedGroups, group_heading
from gof_gee.effects.missed import many_have_left
from gof_gee.effects.standardize import as_fitted
from gof_gee.effects.verdict import Verdict, verdict
from gof_gee.effects.visit_calls import may_differ
from gof_gee.effects.wording import digits_for, note_blocks, notes_on_estimates, with_interval
from gof_gee.gee.inferred import inferences
from gof_gee.gee.links import is_log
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
        An estimate that rests on one cluster has NaN for its interval, error and p-values. The
        flexible mean has NaN for a group whose own rows cannot give the contrast.
    verdict : {"stands", "moves", "cannot tell"}
    scale : {"difference", "ratio", "odds ratio"}
    notes : list of str

    Notes
    -----
    `GofAccessor.effect` gives the equations of the contrast, its variance and the shift test.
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
    _groups_are_named: bool = False  # whether each label of `by` names its variables
    _calls: tuple[str, ...] = ()  # the code with which some of the notes end
    _against: str = ""  # a clause that follows the contrast

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.3.0 stored the last two fields only as parts of its words."""
        if "_subject" not in state:
            state["_subject"] = state["_title"].rpartition(f": {state['_scale_in_words']}")[0]
            names = state["table"]["analysis"]
            state["_shown_as"] = {n: n.replace("without ", "without cluster ", 1) for n in names}
        vars(self).update(state)

    @classmethod
    def of(cls, fit: Fit, comparison: Comparison, errors: str, alpha: float, call: Call) -> Effect:
        def estimator(each: Fit) -> Array:
            return as_fitted(each, comparison).estimate

        ask_if_in_doubt(fit, comparison.variable.name, estimator)
        found, flexible = analyses(fit, comparison, errors)
        table = _table(fit, comparison, found, alpha)
        why = verdict(fit, comparison, found, flexible, alpha)
        better = better_calls(fit, Answer(comparison, found, flexible), call)
        if why.word == "moves" and any(each.replaces_advice for each in better):
            why = replace(why, advice="Before you report any estimate, see the first note.")

        subject = f"Effect of {comparison.variable.name} on {fit.response_name}"
        scale_in_words = comparison.scale_in_words(fit)
        labels = comparison.labels()
        what = f"{scale_in_words}, {labels[0]}" if len(labels) == 1 else scale_in_words
        against = comparison.against_in_words(fit)
        followers = notes_on_followers(fit, comparison.variable.name, estimator)
        shown_as = {}
        if "without" in found:
            shown_as[found["without"].name] = f"without cluster {found['without'].left_out}"
        return cls(
            table=table,
            verdict=why.word,
            scale=comparison.scale,
            notes=[
                *(each.note for each in better),
                *notes_on_estimates(found.values(), _names(fit, comparison)),
                *fit.cautions,
                *biases(fit),
                *followers,
                *_notes(fit, comparison, found, flexible),
            ],
            _title=f"{subject}: {what}{against}, {comparison.population.in_words(fit)}",
            _scale_in_words=scale_in_words,
            _by=None if comparison.by is None else comparison.by.name,
            _why=why,
            _alpha=alpha,
            _subject=subject,
            _shown_as=shown_as,
            _groups_are_named=isinstance(comparison.by, NamedGroups),
            _calls=tuple(each.code for each in better),
            _against=against,
        )

    def _blocks(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each contrast's rows, under a heading that is empty if there is only one."""
        n_analyses = self.table["analysis"].nunique()
        has_several = self.table["contrast"].nunique() > 1
        for start in range(0, len(self.table), n_analyses):
            rows = self.table.iloc[start : start + n_analyses]
            if len(self.table) > _MOST_IN_FULL * n_analyses:
                rows = rows[rows["analysis"].isin(["as fitted", "flexible mean"])]
            heading = [rows["contrast"].iloc[0]] if has_several else []
            if self._by is not None:
                group = rows["by"].iloc[0]
                heading.append(group_heading(self._by, group, is_named=self._groups_are_named))
            shown = [self._shown_as.get(name, name) for name in rows["analysis"]]
            yield ", ".join(heading), rows.assign(analysis=shown)

    def _cells(self) -> list[list[str]]:
        """The rows of the summary's table. A heading stands beside its contrast's first row."""
        digits = digits_for(self.table)
        cells = []
        for heading, rows in self._blocks():
            for at, row in enumerate(rows.itertuples()):
                cells.append(
                    [
                        heading if at == 0 else "",
                        row.analysis,
                        *with_interval(row, digits),
                        pvalue_text(row.shift_pvalue, None),
                    ]
                )
        return cells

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
        cells = self._cells()
        header = ["", "analysis", "estimate", f"{100 * (1 - self._alpha):g}% interval", "shift p"]
        first = 0 if cells[0][0] else 1  # a single contrast needs no column of headings
        table = Table([row[first:] for row in cells], "llrrr"[first:], header[first:])
        notes = note_blocks(self.notes, self._calls)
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
        what = self._scale_in_words.capitalize()
        if self.table["contrast"].nunique() == 1:  # else the headings name them
            what += f", {self.table['contrast'].iloc[0]}"
        title = f"{self._subject}: {self.verdict}"
        label = f"{what}{self._against} ({100 * (1 - self._alpha):g}% interval)"
        return plot_forest(blocks, title, label, ax, ratios=self.scale != "difference")


def _table(
    fit: Fit, comparison: Comparison, found: dict[AnalysisKind, Estimates], alpha: float
) -> pd.DataFrame:
    """`Effect.table`."""
    groups = comparison.groups(fit)
    quantities = fit.outcome.quantities(fit.response_name)
    contrast_column = []
    by_column = []
    for label, group, quantity in product(comparison.labels(), groups, quantities):
        contrast_column.append(f"{label}, {quantity}" if quantity else label)
        by_column.append(group)

    # Ratios are held as logarithms, and their intervals are symmetric on that scale.
    back: Any = np.asarray if comparison.scale == "difference" else np.exp
    parts = []
    for each in found.values():
        margin = each.spread.quantile(alpha) * each.spread.se
        columns = {
            "contrast": contrast_column,
            "by": by_column,
            "analysis": each.name,
            "estimate": back(each.estimate),
            "lower": back(each.estimate - margin),
            "upper": back(each.estimate + margin),
            "se": each.spread.se,
            # A contrast that the model fixes at 0 has no error either.
            "pvalue": np.where(each.spread.se == 0, 1.0, each.spread.pvalue(each.estimate)),
            "shift_pvalue": each.shift_pvalue(found["as fitted"]),
        }
        parts.append(pd.DataFrame(columns))
    # Each part's index numbers the contrasts, so sorting brings a contrast's analyses together.
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _names(fit: Fit, comparison: Comparison) -> list[str]:
    """Each contrast as a note names it."""
    labels = comparison.labels()
    if len(labels) == 1:
        labels = ["the effect"]
    places = [comparison.heading(each) for each in comparison.groups(fit)]
    quantities = fit.outcome.quantities(fit.response_name)
    return [
        f"{label} at {place}" if place else label
        for label, place, _ in product(labels, places, quantities)
    ]


def _notes(
    fit: Fit, comparison: Comparison, found: dict[AnalysisKind, Estimates], flexible: Flexible
) -> Iterator[str]:
    population = comparison.population
    if population.among is not None:
        yield from population.among.notes
    by = comparison.by
    if by is not None and comparison.against is not None and not may_differ(fit, comparison, by):
        yield (
            f"No term of the model lets the effect differ by {by.name}, so as fitted this contrast "
            "says nothing of that. The flexible mean has such a term."
        )
    if "clusters weighted equally" in found:
        yield (
            "As fitted, large clusters count for more in the coefficients. If the effect may "
            'differ by a cluster\'s size, quote "clusters weighted equally" or the flexible mean.'
        )
    is_free_of_level = np.ptp(fit.slope) == 0 and comparison.scale == "difference"
    is_free_of_level |= is_log(fit.family.link) and comparison.scale == "ratio"
    if fit.has_fixed_effects and not is_free_of_level:
        yield (
            "On this scale the effect depends on the clusters' own coefficients, whose error no "
            "sandwich can estimate. The interval may not cover."
        )
    visit = None if fit.occasions is None else fit.occasions.variable
    if visit is not None and not visit.ordered and many_have_left(fit):
        yield (
            f"No analysis allows for dropout, as the labels of {visit.name} show no order. If they "
            "are visits, make the column an ordered categorical."
        )
    if not ("independence" in found or fit.assumes_independence):
        yield "The model cannot be fitted under independence."
    level = modelled_level(fit)
    if level is not None:
        yield f"The risk is that of {level}, the level that statsmodels models."
    has_visits = any(each.term.is_visit for each in flexible.terms)
    uses_visits = has_visits or "weighted for dropout" in found or len(population.parts) > 1
    yield from inferences(fit, occasions=uses_visits)
