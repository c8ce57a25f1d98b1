"""All of a regression table that the design and the link fix: its rows, hypotheses and words.

Nothing here depends on an estimate, so the numbers of one fit or of several can fill it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few
from gof_gee.effects.comparison import has_risks
from gof_gee.effects.table_factors import (
    checked_labels,
    in_written_order,
    named_factors,
    response_variable,
    term_names,
)
from gof_gee.effects.table_hypotheses import Hypotheses, Hypothesis
from gof_gee.effects.table_rows import Rows, Section, is_own
from gof_gee.gee.links import has_ratios, is_log
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.soundness import modelled_level
from gof_gee.variables.formula import Term


@dataclass(frozen=True, eq=False)
class TableLayout:
    sections: Sequence[Section]
    hypotheses: Mapping[str, Hypothesis]  # by term
    param_names: Sequence[str]
    is_fixed: Array  # which parameters a constraint sets
    is_redundant: Array  # which the design does not determine
    response: str
    ratio: str | None  # what the exponential of a slope is called
    notes: Sequence[str]  # on what the rows and the hypotheses mean

    @classmethod
    def of(cls, fit: Fit, labels: object = None) -> TableLayout:
        _require_distinct_columns(fit)
        labels = checked_labels(fit, labels)
        response = labels.get(response_variable(fit), response_variable(fit))
        factors = named_factors(fit, labels)
        rows = Rows(fit, factors, response)
        type_three = Hypotheses(fit, factors)

        terms = in_written_order(fit)
        names = term_names(terms, factors)
        shared = [term for term in terms if not is_own(fit, term)]
        own = [term for term in terms if term and term not in shared]
        sections = [*rows.thresholds(), *(rows.section(term, names[term]) for term in shared)]
        if own:
            which = a_few(map(rows.label, own), 2)
            sections.append(Section(a_few(names[term] for term in own), which, ()))

        hypotheses = {term: type_three.of(term) for term in shared if term}
        ratio = _ratio_name(fit)
        notes = [*_about_response(fit, response), *_about_ratios(sections, ratio)]
        notes += [f"The reference is {each}." for each in rows.references_without_row()]
        for term, hypothesis in hypotheses.items():
            notes += _about_hypothesis(term, hypothesis, rows, type_three)
        if own:
            notes.append(f"The clusters' own coefficients ({which}) are not shown.")
        return cls(
            sections=sections,
            hypotheses={names[term]: each for term, each in hypotheses.items()},
            param_names=fit.param_names,
            is_fixed=type_three.is_fixed,
            is_redundant=type_three.is_redundant,
            response=response,
            ratio=ratio,
            notes=notes,
        )

    def row_names(self) -> dict[int, str]:
        """What a sentence calls each of the parameters that are shown."""
        return {
            row.parameter: f"{section.label} ({row.level})" if row.level else section.label
            for section in self.sections
            for row in section.rows
            if row.parameter is not None
        }


def _require_distinct_columns(fit: Fit) -> None:
    """Without a formula a column's name is its term, so a second of that name would have no row."""
    known = fit.variables
    in_terms = {at for columns in known.terms.columns.values() for at in columns}
    lost = [repr(name) for at, name in enumerate(known.names) if at not in in_terms]
    if lost:
        raise GofError(
            f"The design has a second intercept, or two columns of one name: {a_few(lost)}. Drop "
            "or rename one, and fit again."
        )


def _ratio_name(fit: Fit) -> str | None:
    if not has_ratios(fit.family.link):
        return None
    if not is_log(fit.family.link):
        return "odds ratio"
    if has_risks(fit):
        return "risk ratio"
    are_events = fit.is_binary or fit.kind.trials is not None
    # Whole numbers may be costs or scores, so the family or an exposure must speak for counts.
    is_rate = fit.kind.is_modelled_as_counts or (fit.kind.name == "count" and fit.has_exposure)
    return "rate ratio" if are_events or is_rate else "ratio of means"


def _about_response(fit: Fit, response: str) -> Iterator[str]:
    level = modelled_level(fit)
    if level is not None:
        yield f"The outcome is {level}, the level that statsmodels models."
    if fit.is_ordinal:
        yield f"A positive coefficient means a higher category of {response}."
    elif not fit.outcome.is_scalar:
        yield f"The odds are those of each category against {response} = {fit.outcome.labels[0]}."


def _about_ratios(sections: Sequence[Section], ratio: str | None) -> Iterator[str]:
    if ratio is None:
        return
    of_ratios = [each.label for each in sections if any(row.order > 1 for row in each.rows)]
    if of_ratios:
        plural = ratio.replace("ratio", "ratios")
        yield f"For {', '.join(of_ratios)}, the ratio is a ratio of {plural}."


def _about_hypothesis(
    term: Term, hypothesis: Hypothesis, rows: Rows, type_three: Hypotheses
) -> Iterator[str]:
    label = rows.label(term)
    if rows.are_levels(term):
        yield f"The rows of {label} are intercepts, and its joint test compares them."
    if hypothesis.averaged_over:
        averages = " and ".join(map(type_three.average_in_words, hypothesis.averaged_over))
        origins = [rows.origin(each) for each in hypothesis.averaged_over]
        sentence = f"The joint test of {label} is {averages}"
        if all(origins):
            sentence += f", whereas its rows are for {' and '.join(filter(None, origins))}"
        yield sentence + "."
    if hypothesis.is_partial:
        yield (
            f"With empty cells or redundant columns, the joint test of {label} has only the "
            f"{hypothesis.df} df that can be estimated."
        )
