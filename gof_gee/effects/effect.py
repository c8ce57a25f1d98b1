"""What `effect` returns: one contrast under several analyses, and a verdict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import quietly
from gof_gee.diagnostics.review import biases
from gof_gee.display.latex_layout import INDENT
from gof_gee.display.numbers import pvalue_text, stated
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table
from gof_gee.effects import standardize
from gof_gee.effects.analyses import Analyses, Found, most_influential
from gof_gee.effects.better_calls import Answer, better_calls
from gof_gee.effects.calls import Call
from gof_gee.effects.comparison import Comparison
from gof_gee.effects.flexible_check import FlexibleCheck, misfit
from gof_gee.effects.flexible_choice import flexible_mean
from gof_gee.effects.groups import NamedGroups, group_heading
from gof_gee.effects.lead import compared_means, conclusion, lead, misfit_in_words
from gof_gee.effects.notes import contrast_names, notes_on_effect
from gof_gee.effects.question import Question
from gof_gee.effects.standardize import own_columns
from gof_gee.effects.verdict import Verdict, verdict
from gof_gee.effects.wording import (
    ONE_FIT,
    Source,
    digits_for,
    fmi_cell,
    note_blocks,
    notes_on_estimates,
    with_interval,
)
from gof_gee.gee.snapshot import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_FULL = 4  # contrasts, beyond which each shows only its main analyses
_LONGEST_BESIDE = 16  # characters of a heading, for which a line has room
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
        flexible mean has NaN for a group whose own rows cannot give the contrast. An effect that
        is pooled over imputed copies also has `fmi`, the fraction of missing information.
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
    # An effect that was stored by release 0.3.0 has none of these, and prints as it did.
    _means: tuple[Paragraph, ...] = ()
    _lead: str = ""
    _conclusion: str = ""
    _hidden: tuple[str, ...] = ()  # the flexible mean, if it is no check

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.3.0 stored `_subject` and `_shown_as` only as parts of its words."""
        if "_subject" not in state:
            state["_subject"] = state["_title"].rpartition(f": {state['_scale_in_words']}")[0]
            names = state["table"]["analysis"]
            state["_shown_as"] = {n: n.replace("without ", "without cluster ", 1) for n in names}
        vars(self).update(state)

    @classmethod
    def of(cls, fit: Fit, comparison: Comparison, errors: str, alpha: float, call: Call) -> Effect:
        analyses = effect_analyses(fit, comparison, errors)
        fitted = analyses.fitted()
        flexible = flexible_mean(fit, analyses.balanced, comparison)
        found: Found = {"as fitted": fitted}
        found |= analyses.under_flexible(flexible)
        found |= analyses.others(fitted, most_influential(fit, fitted))

        check = FlexibleCheck.of(fit, flexible, found.get("flexible mean"))
        if not check.failed:
            lacking = misfit(fit, comparison, flexible, found["flexible mean"], alpha)
            check = replace(check, misfit=lacking)
        answer = Answer(analyses, found, flexible)
        return cls.filled(answer, found, check, fitted_means(fit, comparison), alpha, call)

    @classmethod
    def filled(
        cls,
        answer: Answer,
        found: Found,
        check: FlexibleCheck,
        means: Array,
        alpha: float,
        call: Call,
        source: Source = ONE_FIT,
    ) -> Effect:
        """The numbers in `found`, with a verdict, and with the words and notes of one `answer`.

        :meta private:
        """
        fit = answer.analyses.fit
        comparison = answer.comparison
        better = better_calls(fit, answer, call)
        question = Question.of(fit, comparison, better, found, source.other_fits)
        notes = [
            *notes_on_estimates(found.values(), contrast_names(fit, comparison)),
            *source.notes,
            *fit.cautions,
            *biases(fit),
            *answer.analyses.notes(),
            *notes_on_effect(fit, comparison, question, found, answer.flexible),
        ]
        table = _table(fit, comparison, found, question, alpha)
        why = verdict(question, found, check, alpha)
        hidden = () if check.added_terms else ("flexible mean",)
        shown = [each for each in found.values() if each.kind not in hidden]
        leading = lead(question, found, check, why, table, source.one_fit)
        if check.misfit is not None and misfit_in_words(check.misfit) not in leading:
            notes = [misfit_in_words(check.misfit), *notes]

        subject = f"Effect of {comparison.variable.name} on {fit.response_name}"
        scale_in_words = comparison.scale_in_words(fit)
        labels = comparison.labels()
        what = f"{scale_in_words}, {labels[0]}" if len(labels) == 1 else scale_in_words
        against = comparison.against_in_words(fit)
        whose = comparison.population.in_words(fit)
        return cls(
            table=table,
            verdict=why.word,
            scale=comparison.scale,
            notes=[*(each.note for each in better), *notes],
            _title=f"{subject}: {what}{against}, {whose}{source.words}",
            _scale_in_words=scale_in_words,
            _by=None if comparison.by is None else comparison.by.name,
            _why=why,
            _alpha=alpha,
            _subject=subject + source.words,
            _shown_as={each.name: each.shown_name for each in found.values()},
            _groups_are_named=isinstance(comparison.by, NamedGroups),
            _calls=tuple(each.code for each in better),
            _against=against,
            _means=tuple(compared_means(fit, comparison, means, table)),
            _lead=leading,
            _conclusion=conclusion(question, shown, alpha),
            _hidden=hidden,
        )

    def _blocks(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each contrast's rows, under a heading that is empty if there is only one."""
        n_analyses = self.table["analysis"].nunique()
        has_several = self.table["contrast"].nunique() > 1
        for start in range(0, len(self.table), n_analyses):
            rows = self.table.iloc[start : start + n_analyses]
            if len(self.table) > _MOST_IN_FULL * n_analyses and not self._hidden:
                main = ["as fitted", "flexible mean", *self._why.moved_by]
                rows = rows[rows["analysis"].isin(main)]
            rows = rows[~rows["analysis"].isin(self._hidden)]
            heading = [rows["contrast"].iloc[0]] if has_several else []
            if self._by is not None:
                group = rows["by"].iloc[0]
                heading.append(group_heading(self._by, group, is_named=self._groups_are_named))
            shown = [self._shown_as.get(name, name) for name in rows["analysis"]]
            yield ", ".join(heading), rows.assign(analysis=shown)

    def _printed(self, blocks: list[tuple[str, pd.DataFrame]]) -> Table:
        """A heading stands beside its contrast's first row or, if it is long, above it."""
        digits = digits_for(self.table)
        is_stacked = bool(self._lead) and max(len(each) for each, _ in blocks) > _LONGEST_BESIDE
        cells = []
        for heading, rows in blocks:
            if is_stacked:
                cells.append(["", heading, "", "", "", "", ""])
            for at, row in enumerate(rows.itertuples()):
                beside = heading if at == 0 and not is_stacked else ""
                name = INDENT * is_stacked + row.analysis
                pvalues = [pvalue_text(each, None) for each in (row.pvalue, row.shift_pvalue)]
                cells.append([beside, name, *with_interval(row, digits), *pvalues, fmi_cell(row)])

        interval = f"{100 * (1 - self._alpha):g}% interval"
        header = ["", "analysis", "estimate", interval, "p", "shift p", "fmi"]
        optional = {"": bool(cells[0][0]), "p": bool(self._lead), "fmi": "fmi" in self.table}
        is_shown = [optional.get(each, True) for each in header]
        align = "".join(compress("llrrrrr", is_shown))
        header, *cells = (list(compress(row, is_shown)) for row in [header, *cells])
        return Table(cells, align, header)

    def _sentence(self) -> str:
        why = self._why
        evidence = "" if why.pvalue is None else f" ({stated(why.pvalue, None)})"
        opening = f"The effect {why.word}"
        if why.word == "cannot tell":
            opening = "The data cannot tell whether the effect stands"
        return f"{opening}: {why.reason}{evidence}. {why.advice}".strip()

    def summary(self) -> Summary:
        """The means, the estimate to quote, the verdict, and every analysis.

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> latex = res.gof.effect("drug").summary().as_latex()
        """
        contrasts = list(self._blocks())
        table = self._printed(contrasts)
        notes = note_blocks(self.notes, self._calls)
        n_printed = sum(len(rows) for _, rows in contrasts)
        if n_printed < (~self.table["analysis"].isin(self._hidden)).sum():
            notes.append(Paragraph("The other analyses are in .table.", label="Note"))
        sentences = map(Paragraph, filter(None, [self._lead, self._sentence(), self._conclusion]))
        blocks = [*self._means, GAP, *sentences, GAP, table, GAP, *notes, Paragraph(_CAVEAT)]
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
        # For which contrasts the conclusion differs, the plot shows.
        title = [f"{self._subject}: {self.verdict}", self._conclusion.split(" for ")[0].rstrip(".")]
        label = f"{what}{self._against} ({100 * (1 - self._alpha):g}% interval)"
        return plot_forest(blocks, title, label, ax, ratios=self.scale != "difference")


def effect_analyses(fit: Fit, comparison: Comparison, errors: str) -> Analyses:
    what = f"The effect of {comparison.variable.name!r}"
    return Analyses(fit, comparison, errors, standardize.contrasts, what)


def _table(
    fit: Fit,
    comparison: Comparison,
    found: Found,
    question: Question,
    alpha: float,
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
        margin = each.spread.margin(alpha)
        # Without a term for the difference, only the link's bend gives the groups one.
        is_a_test = question.same_across is None or each.kind == "flexible mean"
        columns = {
            "contrast": contrast_column,
            "by": by_column,
            "analysis": each.name,
            "estimate": back(each.estimate),
            "lower": back(each.estimate - margin),
            "upper": back(each.estimate + margin),
            "se": each.spread.se,
            "pvalue": each.pvalue if is_a_test else np.nan,
            "shift_pvalue": each.shift_pvalue(found["as fitted"]),
            **each.further_columns(),
        }
        parts.append(pd.DataFrame(columns))
    # Each part's index numbers the contrasts, so sorting brings a contrast's analyses together.
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def fitted_means(fit: Fit, comparison: Comparison) -> Array:
    """By value, group and quantity. One that redundant columns leave open is NaN."""
    found = standardize.means(fit, comparison, fit, own_columns(fit), comparison.population)
    return np.where(found.undetermined, np.nan, found.estimate)
