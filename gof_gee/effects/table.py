"""What `table` returns: the regression table of a paper."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gof_gee._errors import a_few, counted, quietly
from gof_gee._kinds import Errors
from gof_gee.diagnostics.review import biases
from gof_gee.display.summary import GAP, Paragraph, ShowsSummary, Summary
from gof_gee.effects.table_cells import cells
from gof_gee.effects.table_layout import TableLayout
from gof_gee.effects.wording import ONE_FIT, Source
from gof_gee.gee import solver
from gof_gee.gee.inferred import inferences
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.joint import JointTest, joint_tests
from gof_gee.inference.sandwich import uncertainty
from gof_gee.inference.support import singly, support

_NUMBERS = ["estimate", "se", "df", "pvalue", "lower", "upper"]
_ERRORS: dict[Errors, str] = {
    "model": "Model-based standard errors, which trust the working covariance",
    "robust": "Sandwich standard errors with no small-sample correction",
    "kc": "Sandwich standard errors with Kauermann and Carroll's correction",
    "fg": "Sandwich standard errors with Fay and Graubard's correction",
    "md": "Sandwich standard errors with Mancl and DeRouen's correction",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionTable(ShowsSummary):
    """Each coefficient under its variable's name and level, and a joint test for each term.

    Attributes
    ----------
    terms : DataFrame
        By term, such as "arm:visit": `df`, `statistic` (the Wald chi-square), `pvalue`, and the
        `df_denominator` of its F reference, which is infinite for a chi-square. Where a term has
        no p-value, a note says why.
    notes : list of str
        The sentences of the footnote.

    Notes
    -----
    `GofAccessor.table` gives the hypotheses and the equations of the tests.
    """

    terms: pd.DataFrame
    notes: list[str]
    _rows: pd.DataFrame
    _layout: TableLayout
    _title: str
    _alpha: float

    @classmethod
    def of(cls, fit: Fit, errors: Errors, alpha: float, labels: object = None) -> RegressionTable:
        layout = TableLayout.of(fit, labels)
        numbers, on_support = table_numbers(fit, layout, errors, alpha)
        tests = _tests(fit, layout, errors)
        return cls.filled(
            fit,
            layout,
            numbers,
            tests,
            errors=errors,
            alpha=alpha,
            method=_references_in_words(errors),
            cautions=on_support,
        )

    @classmethod
    def filled(
        cls,
        fit: Fit,
        layout: TableLayout,
        numbers: pd.DataFrame,
        tests: Mapping[str, JointTest],
        *,
        errors: Errors,
        alpha: float,
        method: str,
        cautions: Sequence[str],
        source: Source = ONE_FIT,
    ) -> RegressionTable:
        """A layout with its numbers: by the parameter's position, and by term.

        :meta private:
        """
        terms = pd.DataFrame(
            [
                (layout.hypotheses[term].df, test.statistic, test.pvalue, test.df_denominator)
                for term, test in tests.items()
            ],
            index=pd.Index(list(tests), name="term"),
            columns=["df", "statistic", "pvalue", "df_denominator"],
        )
        size = f"{counted(fit.n_observations, 'row')} in {counted(fit.n_clusters, 'cluster')}"
        title = f"Regression of {layout.response}: {size}{source.words}"
        notes = [
            f"{model_in_words(fit)} {_ERRORS[errors]}; {method}",
            *layout.notes,
            *_about_gaps(layout, tests),
            *cautions,
            *source.notes,
            *fit.cautions,
            *biases(fit),
            *inferences(fit, occasions=False),
        ]
        rows = _rows(layout, numbers)
        return cls(terms=terms, notes=notes, _rows=rows, _layout=layout, _title=title, _alpha=alpha)

    def to_frame(self) -> pd.DataFrame:
        """The rows' numbers.

        Returns
        -------
        DataFrame
            A row for each coefficient that is shown, and for each reference level: `term`, `label`,
            `level`, `coefficient` (its name in the fit), `is_reference`, and the columns of
            `GofAccessor.coefficients`. A reference level has the estimate 0, and no error. The
            ratios are NaN where the exponential is no ratio, as for an intercept.

        Examples
        --------
        >>> res.gof.table().to_frame()["label"].tolist()
        ['Intercept', 'time', 'severe', 'drug']
        """
        return self._rows.copy()

    @quietly
    def summary(self) -> Summary:
        """The table and its footnote, as text, HTML or LaTeX.

        Returns
        -------
        Summary

        Examples
        --------
        >>> latex = res.gof.table().summary().as_latex()
        """
        table = cells(self._layout, self._rows, self.terms, self._alpha)
        return Summary(self._title, [GAP, table, GAP, *map(Paragraph, self.notes)])


def table_numbers(
    fit: Fit, layout: TableLayout, errors: Errors, alpha: float
) -> tuple[pd.DataFrame, list[str]]:
    """The numbers by parameter, and notes on those that rest on few clusters."""
    numbers = pd.DataFrame(np.nan, range(len(fit.param_names)), _NUMBERS)
    numbers["estimate"] = np.where(layout.is_redundant, np.nan, solver.parameters(fit))
    names = layout.row_names()
    free = [at for at in names if not layout.is_redundant[at] and not layout.is_fixed[at]]
    if not free:
        return numbers, []

    contrasts = fit.to_params[free]
    spread = uncertainty(fit, contrasts, errors)
    notes = []
    if errors != "model":  # which takes no variance from the clusters' residuals
        resting = support(fit, contrasts)
        spread = spread.withheld(resting.alone)
        # That a small stratum's own coefficient rests on its few clusters goes without saying.
        is_news = resting.alone | ~fit.local_coefficients[free]
        notes = resting.among(is_news).notes([names[at] for at in free])
    estimate = numbers.loc[free, "estimate"].to_numpy()
    columns = spread.wald_columns(estimate, alpha)
    numbers.loc[free, list(columns)] = np.column_stack(list(columns.values()))
    return numbers, notes


def why_untested(fit: Fit, layout: TableLayout, errors: Errors) -> dict[str, str | None]:
    """By term. None for one that can be tested."""
    reasons = {term: each.reason for term, each in layout.hypotheses.items()}
    return reasons if errors == "model" else reasons | _resting_on_one_cluster(fit, layout)


def _tests(fit: Fit, layout: TableLayout, errors: Errors) -> dict[str, JointTest]:
    reasons = why_untested(fit, layout, errors)
    tested = [term for term, reason in reasons.items() if reason is None]
    on_parameters = [layout.hypotheses[term].contrasts for term in tested]
    parameters = solver.parameters(fit)
    contrasts = [each @ fit.to_params for each in on_parameters]
    estimates = [each @ parameters for each in on_parameters]
    tests = {term: JointTest(reason=reason) for term, reason in reasons.items()}
    return tests | dict(zip(tested, joint_tests(fit, contrasts, estimates, errors), strict=True))


def _resting_on_one_cluster(fit: Fit, layout: TableLayout) -> dict[str, str]:
    """The terms with a comparison whose variance no sandwich can see, and that reason in words."""
    owners = [term for term, each in layout.hypotheses.items() for _ in each.comparisons]
    if not owners:
        return {}
    comparisons = np.vstack([each.comparisons for each in layout.hypotheses.values()])
    resting = support(fit, comparisons @ fit.to_params)
    clusters: dict[str, dict[str, None]] = {}  # a dict is a set that keeps its order
    for at in np.flatnonzero(resting.alone):
        clusters.setdefault(owners[at], {}).update(dict.fromkeys(resting.clusters[at]))
    return {term: f"a part of it rests on {singly(own)} alone" for term, own in clusters.items()}


def _rows(layout: TableLayout, numbers: pd.DataFrame) -> pd.DataFrame:
    shown = [(section, row) for section in layout.sections for row in section.rows]
    parameters = [-1 if row.parameter is None else row.parameter for _, row in shown]
    names = pd.DataFrame(
        {
            "term": [section.term for section, _ in shown],
            "label": [section.label for section, _ in shown],
            "level": [row.level for _, row in shown],
            "coefficient": ["" if at < 0 else layout.param_names[at] for at in parameters],
            "is_reference": np.array(parameters) < 0,
        }
    )
    rows = names.join(numbers.reindex(parameters).reset_index(drop=True))
    rows.loc[rows["is_reference"], "estimate"] = 0.0
    if layout.ratio is not None:
        has_ratio = rows["is_reference"] | np.array([row.order > 0 for _, row in shown], bool)
        ratios = np.exp(rows[["estimate", "lower", "upper"]])
        ratios.loc[~has_ratio] = np.nan
        rows[["ratio", "ratio_lower", "ratio_upper"]] = ratios
    return rows


def _about_gaps(layout: TableLayout, tests: Mapping[str, JointTest]) -> Iterator[str]:
    redundant = [name for at, name in layout.row_names().items() if layout.is_redundant[at]]
    if redundant:
        yield f"With redundant or empty columns, {a_few(redundant)} cannot be estimated."
    labels = {section.term: section.label for section in layout.sections}
    for term, test in tests.items():
        if test.reason is not None:
            yield f"There is no joint test of {labels[term]}: {test.reason}."


def model_in_words(fit: Fit) -> str:
    family = fit.outcome.family_name(fit.family)
    link = type(fit.family.link).__name__.lower()
    model = f"GEE: {family} family, {link} link, {fit.structure_name} working correlation"
    if fit.is_regression:
        model = f"Regression with clustered errors: {family} family, {link} link"
    if fit.given_offset.any():
        model += ", with an offset"
    if fit.dropout is not None:
        model += ", weighted for dropout"
    elif fit.weights is not None:
        model += ", weighted"
    return model + "."


def _references_in_words(errors: Errors) -> str:
    if errors in ("model", "robust"):
        intervals = "the normal distribution"
        reference = "chi-square"
    else:
        intervals = "t on Bell and McCaffrey's degrees of freedom"
        reference = "Tipton and Pustejovsky's approximate Hotelling distribution"
    return (
        f"intervals and p from {intervals}. Joint p: the term's type III Wald test, referred to "
        f"{reference}."
    )
