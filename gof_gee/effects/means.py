"""What `means` returns: the standardized means that an effect compares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee._errors import GofError, check_option, quietly
from gof_gee._kinds import MEANS_ANALYSES
from gof_gee.diagnostics.review import biases
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary, Table
from gof_gee.effects import standardize
from gof_gee.effects.analyses import Analyses, Estimates, Found
from gof_gee.effects.better_calls import Answer, other_averages
from gof_gee.effects.calls import Call
from gof_gee.effects.comparison import Comparison, has_risks, is_rate, per_in_words
from gof_gee.effects.flexible import Flexible
from gof_gee.effects.flexible_choice import flexible_mean
from gof_gee.effects.groups import group_text, own_values
from gof_gee.effects.population import Population
from gof_gee.effects.standardize import Columns, Standardized
from gof_gee.effects.wording import (
    ONE_FIT,
    Source,
    digits_for,
    fmi_cell,
    note_blocks,
    notes_on_estimates,
    with_interval,
)
from gof_gee.gee.inferred import inferences
from gof_gee.gee.links import is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import modelled_level
from gof_gee.variables.levels import FEW_VALUES, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CAVEAT = "Each mean is adjusted: every row is given the value, and the fitted means are averaged."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Means(ShowsSummary):
    """Standardized means, as fitted and under the flexible mean.

    Attributes
    ----------
    table : DataFrame
        A row per value, group and analysis: `value`, `by`, `analysis`, `estimate`, `lower`,
        `upper` and `se` (of the mean itself). An ordinal or nominal fit has such a row for each
        probability, which a further column, `quantity`, names. NaN and `fmi` are as in `Effect`.
    notes : list of str
    """

    table: pd.DataFrame
    notes: list[str]
    _title: str
    _what: str  # "Risk of ..."
    _name: str
    _by: str | None
    _labels: pd.DataFrame  # the table's `value` and `by` as text
    _along_values: bool  # whether the plot's horizontal axis has the values, and not the groups
    _is_curve: bool
    _is_course: bool  # whether lines join the points
    _alpha: float
    _calls: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit, comparison: Comparison, errors: str, alpha: float, call: Call) -> Means:
        analyses = means_analyses(fit, comparison, errors)
        found: Found = {"as fitted": analyses.fitted()}
        flexible = flexible_mean(fit, analyses.balanced, comparison)
        found |= analyses.under_flexible(flexible)
        return cls.filled(Answer(analyses, found, flexible), found, alpha, call)

    @classmethod
    def filled(
        cls, answer: Answer, found: Found, alpha: float, call: Call, source: Source = ONE_FIT
    ) -> Means:
        """The numbers in `found`, with the words and notes of one `answer`.

        :meta private:
        """
        fit = answer.analyses.fit
        comparison = answer.comparison
        population = comparison.population
        variable = comparison.variable
        if fit.has_fixed_effects:  # they leave no residual between clusters
            found = {kind: _without_intervals(each) for kind, each in found.items()}
            answer = replace(answer, found=found)
        keys, labels = _keys(fit, comparison)
        names = [
            " and ".join(filter(None, [f"the mean at {variable.name} = {row.value}", row.heading]))
            for row in labels.itertuples()
        ]
        better = other_averages(fit, answer, call)
        what = _in_words(fit, population)
        by = comparison.by
        across = variable.name if by is None else f"{variable.name} and {by.name}"
        is_curve = variable.kind != "label" and len(comparison.values) > FEW_VALUES
        is_visit = fit.occasions is not None and fit.occasions.determine(variable.values)
        along_values = by is None or is_curve or is_visit
        along = variable if by is None or along_values else by
        return cls(
            table=_table(fit, keys, found, alpha),
            notes=[
                *(each.note for each in better),
                *notes_on_estimates(found.values(), names),
                *source.notes,
                *fit.cautions,
                *biases(fit),
                *answer.analyses.notes(),
                *_notes(fit, along, population, found, answer.flexible, call.accessor),
            ],
            _title=f"{what} by {across}, {population.in_words(fit)}{source.words}",
            _what=what,
            _name=variable.name,
            _by=None if by is None else by.name,
            _labels=labels.loc[labels.index.repeat(len(found))].reset_index(drop=True),
            _along_values=along_values,
            # A line through three labels would make up a course. One between two cannot.
            _is_course=along.ordered or len(along.distinct) == 2,
            _is_curve=is_curve,
            _alpha=alpha,
            _calls=tuple(each.code for each in better),
        )

    def summary(self) -> Summary:
        """The means and their intervals, with the two analyses side by side.

        Returns
        -------
        Summary
            Print it, or use `as_text`, `as_html` or `as_latex`.

        Examples
        --------
        >>> latex = res.gof.means("drug", by="time").summary().as_latex()
        """
        analyses = list(self.table["analysis"].unique())
        digits = digits_for(self.table)
        keys = {self._name: self._labels["value"]}
        if self._by is not None:
            keys = {self._by: self._labels["by"], **keys}
        if "quantity" in self.table:
            keys = {"": self.table["quantity"], **keys}
        is_pooled = "fmi" in self.table
        rows_of_table = self.table.itertuples()
        cells = [
            [*with_interval(row, digits), *[fmi_cell(row)] * is_pooled] for row in rows_of_table
        ]

        # The values that a reader compares stand together, within each quantity and group.
        order = np.lexsort([pd.factorize(each)[0] for each in reversed(keys.values())])
        rows = []
        for first in order[:: len(analyses)]:
            numbers = [text for pair in cells[first : first + len(analyses)] for text in pair]
            rows.append([*(each.iloc[first] for each in keys.values()), *numbers])
        interval = f"{100 * (1 - self._alpha):g}% interval"
        headings = [text for each in analyses for text in (each, interval, *["fmi"] * is_pooled)]
        table = Table(rows, "l" * len(keys) + "r" * len(headings), [*keys, *headings])
        notes = note_blocks(self.notes, self._calls)
        return Summary(self._title, [GAP, table, GAP, *notes, Paragraph(_CAVEAT)])

    @quietly
    def plot(
        self, ax: Axes | None = None, *, analysis: str = "as fitted", fig: Figure | None = None
    ) -> Figure:
        """Draw the means with intervals across `by`, a line for each level; or a curve and band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        analysis : {"as fitted", "flexible mean"}
        fig : matplotlib Figure, optional
            To draw in. An ordinal or nominal fit has a panel for each probability, and needs this
            in place of `ax`.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.gof.means("drug", by="time").plot()
        """
        from gof_gee.display.standardized import plot_standardized

        is_shown = self.table["analysis"] == check_option("analysis", analysis, MEANS_ANALYSES)
        if not is_shown.any():
            raise GofError('The flexible mean could not be fitted. Use analysis="as fitted".')
        labels = self._labels
        if self._along_values:
            xlabel = self._name
            places = {"x": self.table["value"], "tick": labels["value"], "line": labels["heading"]}
        else:
            xlabel = str(self._by)
            lines = f"{self._name} = " + labels["value"]
            places = {"x": self.table["by"], "tick": labels["by"], "line": lines}
        points = self.table.assign(**places, panel=self.table.get("quantity", ""))[is_shown]
        under = "" if analysis == "as fitted" else " under the flexible mean"
        title = f"Adjusted means{under}"
        if points["lower"].notna().any():
            title += f", with {100 * (1 - self._alpha):g}% intervals"
        shape = {"curve": self._is_curve, "joined": self._is_course}
        return plot_standardized(points, title, xlabel, self._what, ax, fig, **shape)


def _means(
    user: Fit, comparison: Comparison, model: Fit, columns: Columns, population: Population
) -> Standardized:
    return standardize.means(user, comparison, model, columns, population).flat()


def means_analyses(fit: Fit, comparison: Comparison, errors: str) -> Analyses:
    what = f"The means at each value of {comparison.variable.name!r}"
    return Analyses(fit, comparison, errors, _means, what)


def _without_intervals(means: Estimates) -> Estimates:
    every = np.ones(len(means.estimate), dtype=bool)
    return replace(means, spread=means.spread.withheld(every), support=means.support.among(~every))


def _keys(fit: Fit, comparison: Comparison) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What each mean is of: in the data's own terms, and as text."""
    variable = comparison.variable
    if variable.kind == "label":
        levels = own_values(fit.variables, variable)
        values = [levels[at] for at in np.searchsorted(variable.distinct, comparison.values)]
    else:
        values = [variable.value(each) for each in comparison.values]
    named_values = zip(values, comparison.value_names(), strict=True)
    quantities = fit.outcome.quantities(fit.response_name)

    keys = []
    labels = []
    for (value, name), group, quantity in product(named_values, comparison.groups(fit), quantities):
        keys.append({"value": value, "by": group} | ({"quantity": quantity} if quantity else {}))
        heading = comparison.heading(group)
        labels.append({"value": name, "by": group_text(group), "heading": heading})
    return pd.DataFrame(keys), pd.DataFrame(labels)


def _table(fit: Fit, keys: pd.DataFrame, found: Found, alpha: float) -> pd.DataFrame:
    """`Means.table`."""
    parts = []
    for each in found.values():
        lower, upper = _interval(fit, each.estimate, each.spread.margin(alpha))
        numbers = {"estimate": each.estimate, "lower": lower, "upper": upper, "se": each.spread.se}
        parts.append(keys.assign(analysis=each.name, **numbers, **each.further_columns()))
    # Each part's index numbers the means, so sorting brings a mean's analyses together.
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _interval(fit: Fit, mean: Array, margin: Array) -> Array:
    """The lower and the upper limits, which stay in the range of the mean."""
    link = fit.family.link
    sides = np.array([[-1.0], [1.0]])
    # statsmodels' links for probabilities all derive from Logit.
    if isinstance(link, links.Logit) or fit.categories is not None:
        limits = special.expit(special.logit(mean) + sides * margin / (mean * (1 - mean)))
    elif is_log(link):
        limits = mean * np.exp(sides * margin / mean)
    else:
        limits = mean + sides * margin
    # A mean at or past the end of its range has no logarithm or no odds.
    limits = np.where(np.isnan(limits), mean + sides * margin, limits)

    low, high = _range(fit)
    return np.clip(limits, np.minimum(low, mean), np.maximum(high, mean))


def _range(fit: Fit) -> tuple[float, float]:
    """Where a mean can lie, as the kind of response and the family show."""
    law = fit.kind.law
    if not is_rate(fit) and (fit.is_binary or law.form == "binomial"):
        return 0.0, 1.0
    if law.is_power(0) or fit.response.min() < 0:
        return -np.inf, np.inf
    return 0.0, np.inf


def _in_words(fit: Fit, population: Population) -> str:
    if population.per is not None:
        return f"Rate of {fit.response_name} {per_in_words(fit, population.per)}"
    if fit.categories is not None:
        return f"Probabilities of {fit.response_name}"
    return f"{'Risk' if has_risks(fit) else 'Mean'} of {fit.response_name}"


def _notes(
    fit: Fit,
    along: Variable,
    population: Population,
    found: Found,
    flexible: Flexible,
    accessor: str,
) -> Iterator[str]:
    if fit.has_fixed_effects:
        yield (
            "The means have no intervals: their level rests on the clusters' own coefficients, "
            f"whose error no sandwich can estimate. {accessor}.effect gives that of a contrast."
        )
    is_visit = fit.occasions is not None and fit.occasions.variable.orders_like(along)
    if is_visit and not along.ordered:
        yield (
            f"The labels of {along.name} show no order, and stand in that of the alphabet. If they "
            "are visits, make the column an ordered categorical."
        )
    if population.balance is not None:
        yield (
            "As fitted, large clusters count for more in the coefficients. In the flexible mean "
            "each counts once."
        )
    if population.among is not None:
        yield from population.among.notes
    if "flexible mean" not in found:
        yield "The flexible mean cannot be fitted."
    elif not flexible.terms:
        yield "The flexible mean added no term: it is the same model, under independence."
    low, high = _range(fit)
    if any(((each.estimate < low) | (each.estimate > high)).any() for each in found.values()):
        yield "The model puts some means outside the response's range. Use a link that cannot."
    level = modelled_level(fit)
    if level is not None:
        yield f"The risk is that of {level}, the level that statsmodels models."
    has_visits = any(each.term.is_visit for each in flexible.terms)
    yield from inferences(fit, occasions=has_visits or len(population.parts) > 1)
