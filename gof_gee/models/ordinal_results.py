"""What the results of the ordinal models do that statsmodels' own cannot, or do wrongly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from statsmodels.graphics.utils import create_mpl_ax

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, check_option, close_matches, counted, quietly
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.read_formula import read_variables
from gof_gee.models.inherited import GeeResults, Refused, refusal
from gof_gee.variables import formula as formulas
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design
from gof_gee.variables.frames import as_frame, per_row, require_one_order
from gof_gee.variables.new_rows import as_numbers, design_on, new_frame

BY_INDICATOR = (
    "it would draw each threshold's indicator by itself. res.predict gives the probability of each "
    "category."
)

# What to do in place of an argument that statsmodels takes.
_INSTEAD = {
    "exposure": "Leave it out, or pass offset=.",
    "linear": 'Pass which="linear" or which="mean".',
    "subset": "Pass only those rows as data.",
}


def refuse_others(method: str, others: Mapping[str, Any]) -> None:
    """Name an argument that a method of the ordinal models does not take."""
    for name, value in others.items():
        if value is not None or name not in _INSTEAD:
            remedy = _INSTEAD.get(name, "Check its spelling, or leave it out.")
            raise GofError(f"An ordinal model's {method} takes no {name}=. {remedy}")


class OrdinalResults(GeeResults):
    """A mixin for statsmodels' results, whose rows are the indicators ``y > c``."""

    get_distribution = Refused(BY_INDICATOR)
    get_margeff = Refused(
        "it takes the thresholds for covariates, and averages over them. Use res.gof.effect(name)."
    )
    plot_partial_residuals = Refused("it mixes the thresholds. Use res.gof.cumulative_residuals().")
    t_test_pairwise = Refused(
        "it needs a design without thresholds. Use res.gof.effect(name), or res.t_test."
    )

    def _why_only_robust(self) -> str | None:
        return None if self.model.weights is None else "under sampling weights"

    @quietly
    def predict(
        self,
        exog: Any = None,
        offset: Any = None,
        *,
        transform: bool = True,
        which: str = "mean",
        **others: Any,
    ) -> Any:
        """Each category's probability, ``P(y = c) = P(y > c - 1) - P(y > c)``.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, with the model's variables. By default the fitted rows. A model from arrays
            also takes an array with the columns of its own `exog`.
        offset : float, str or array_like, optional
            For the new rows: a number, a column's name, or a value for each.
        transform : bool
            False if `exog` holds the columns of the formula's design, and not its variables.
        which : {"mean", "linear"}
            "linear" gives the linear predictor, with a column for each threshold.
        **others
            Refused by name, as are statsmodels' `exposure` and `linear`.

        Returns
        -------
        DataFrame
            A row for each of `exog`, and a column per category. A row with a missing value is NaN.

        Notes
        -----
        Rows with a column for each parameter, thresholds included, are read as statsmodels reads
        them. Each gives one number, ``P(y > c)``.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> fitted = gof_gee.OrdinalGEE.from_formula("grade ~ base", "id", graded).fit()
        >>> fitted.predict(graded.head(1)).round(2).to_numpy().tolist()
        [[0.47, 0.45, 0.07]]
        """
        refuse_others("predict", others)
        check_option("which", which, ("mean", "linear"))
        if _is_by_parameter(self.model, exog, transform):
            exog = _in_order_of_parameters(self.model, exog)
            return super().predict(exog, False, offset=offset, which=which)  # type: ignore[misc]
        design, offsets, index = _observations(self.model, exog, offset, transform)
        predictor = self._predictor(design, offsets)
        if which == "linear":
            return pd.DataFrame(predictor, index, _thresholds(self.model))
        return pd.DataFrame(self._probabilities(predictor), index, _categories(self.model))

    def _predictor(self, design: Array, offset: Array) -> Array:
        """Of shape (observations, thresholds)."""
        outcome = _outcome(self.model)
        stacked = outcome.design(design) @ self.params
        return stacked.reshape(len(design), outcome.rows) + offset[:, None]

    def _probabilities(self, predictor: Array) -> Array:
        """Of shape (observations, categories)."""
        crossed = (np.diff(predictor, axis=1) > 0).any(axis=1)
        if crossed.any():
            raise GofError(
                f"The curves of two thresholds cross in {counted(crossed.sum(), 'new row')}, which "
                f"gives a negative probability. Keep {a_few(self.model._unequal)} within the "
                "fitted range, or take it out of unequal=."
            )
        matrix, constant = _outcome(self.model).to_categories()
        return self.model.family.link.inverse(predictor) @ matrix + constant

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        **options: Any,
    ) -> Any:
        """``P(y > c)`` with its standard error, for each row and, within it, each threshold.

        `exog`, `offset` and `transform` are as for `predict`, and `options` as in statsmodels.
        """
        if exposure is not None:
            raise GofError("An ordinal model has no exposure. Leave it out, or pass offset=.")
        if _is_by_parameter(self.model, exog, transform):
            exog = _in_order_of_parameters(self.model, exog)
        elif options.get("average"):
            reason = "average=True would average over the thresholds. Use res.gof.effect(name)."
            raise refusal(self, "get_prediction", reason)
        else:
            outcome = _outcome(self.model)
            design, offset, index = _observations(self.model, exog, offset, transform)
            if exog is not None:
                labels = [index.to_flat_index(), _thresholds(self.model)]
                options.setdefault("row_labels", pd.MultiIndex.from_product(labels))
            exog = outcome.design(design)
            offset = np.repeat(offset, outcome.rows)
        inherited = super().get_prediction  # type: ignore[misc]
        return inherited(exog, offset=offset, transform=False, **options)

    def plot_distribution(
        self, ax: Any = None, exog_values: Sequence[Mapping[str, Any]] | None = None
    ) -> Any:
        """Draw each category's probability, with a line for each dict in `exog_values`.

        A dict sets variables, or columns of the design. Each column is then taken at its mean over
        the fitted rows, and so is the offset.
        """
        settings = [exog_values] if isinstance(exog_values, Mapping) else exog_values or [{}]
        design = _design(self.model)
        rows = np.array([_mean_row(design, each) for each in settings])
        offsets = np.full(len(rows), _fitted_offset(self.model).mean())
        probabilities = self._probabilities(self._predictor(rows, offsets))

        figure, ax = create_mpl_ax(ax)
        outcome = _outcome(self.model)
        ax.plot(outcome.categories, probabilities.T, "o-")
        ax.set_xticks(outcome.categories, outcome.labels)
        ax.set(xlabel=_categories(self.model).name, ylabel="Probability", ylim=(0, 1))
        return figure

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """As in statsmodels: a Wald test of each threshold, and of all the slopes of each term."""
        terms = _design(self.model).known.terms
        sources = _outcome(self.model).sources(len(terms.names))
        unit = np.eye(len(sources))
        tests = [(name, unit[[at]]) for at, name in enumerate(_thresholds(self.model))]
        for term, columns in terms.columns.items():
            name = formulas.term_name(term) if terms.are_written and term else None
            tests.append((name or terms.names[columns[0]], unit[np.isin(sources, columns)]))

        combined = []
        for part in combine_terms or ():
            matrices = [matrix for name, matrix in tests if part in name]
            if not matrices:
                raise GofError(f"combine_terms has {part!r}, which is in the name of no term.")
            combined.append((part, np.vstack(matrices)))
        shown = [(name, matrix) for name, matrix in tests if len(matrix) > int(skip_single)]
        every = [*shown, *combined, *(extra_constraints or ())]
        # Without a formula engine's record, skip_single makes statsmodels add no test of its own.
        return super().wald_test_terms(True, every, scalar=scalar)  # type: ignore[misc]


# ---- What the model knows. None of it is lost to `remove_data`.


def _outcome(model: Any) -> Ordinal:
    # A weighted model that an earlier release pickled has only statsmodels' attributes.
    return getattr(model, "_outcome", None) or Ordinal.of(np.asarray(model.endog_values, float))


def _design(model: Any) -> Design:
    columns = np.asarray(model.exog_orig, dtype=float)
    known = read_variables(model, columns, {}, (model.exog_orig, model.endog_orig), ())
    return Design(known, Clusters.of(np.asarray(model.groups_orig))[0])


def _thresholds(model: Any) -> Sequence[str]:
    return _outcome(model).param_names([])


def _categories(model: Any) -> pd.Index:
    """As they stand in the user's column. A response that the formula computes has only labels."""
    name = pd.DataFrame(model.endog_orig).columns[0] or "y"
    if model._categories is not None:
        return pd.Index(model._categories, name=name)
    known = _design(model).known
    if not known.has(name):
        return pd.Index(_outcome(model).labels, name=name)
    return pd.Index([known[name].value(each) for each in known[name].distinct], name=name)


def _fitted_offset(model: Any) -> Array:
    if model.offset_orig is None:
        return np.zeros(len(model.endog_orig))
    return np.asarray(model.offset_orig, dtype=float)


# ---- New rows


def _is_by_parameter(model: Any, exog: Any, transform: bool) -> bool:
    """Whether `exog` has a column for each parameter, as statsmodels' own `predict` wants."""
    if _names_every_parameter(model, exog):
        return True
    if hasattr(exog, "columns") and transform:
        return False
    if exog is None or isinstance(exog, Mapping) or (transform and hasattr(model, "formula")):
        return False
    width = len(model._given_names or _design(model).known.names)
    if np.ndim(exog) == 0 or (np.ndim(exog) == 1 and width == 1):  # values of the only column
        return False
    return np.shape(exog)[-1] == len(model.exog_names) != width


def _names_every_parameter(model: Any, exog: Any) -> bool:
    return isinstance(exog, pd.DataFrame) and set(model.exog_names) <= set(exog.columns)


def _in_order_of_parameters(model: Any, exog: Any) -> Any:
    return exog[model.exog_names] if _names_every_parameter(model, exog) else exog


def _observations(
    model: Any, exog: Any, offset: Any, transform: bool
) -> tuple[Array, Array, pd.Index]:
    """The design, the offset and the index of new rows, or else of the fitted ones."""
    design = _design(model)
    known = design.known
    if exog is None:
        columns = known.design
        frame = pd.DataFrame(index=known.index) if known.frame is None else known.frame
        if offset is None:
            offset = _fitted_offset(model)
    elif transform and known.formula is not None:
        if isinstance(exog, list | tuple | np.ndarray) and np.asarray(exog).dtype.names is None:
            raise GofError(
                "The model has a formula, so pass the new rows as a data frame of its variables. "
                "For an array of the design's columns, add transform=False."
            )
        frame = new_frame(exog, design.variables)
        columns = design_on(design, frame)
    else:
        given_names = model._given_names or known.names
        frame = _named_columns(exog, given_names)
        columns = _columns_in(frame, known.names, given_names)
    if model._takes_redundant_columns:
        _require_estimable(known.design, columns)
    return columns, _new_offset(model, offset, frame), frame.index


def _require_estimable(fitted: Array, new: Array) -> None:
    """Redundant columns have arbitrary coefficients, which cancel only in rows like the fitted."""
    complete = new[~np.isnan(new).any(axis=1)]
    fitted = np.column_stack([np.ones(len(fitted)), fitted])
    complete = np.column_stack([np.ones(len(complete)), complete])
    sizes = np.maximum(np.abs(fitted).max(axis=0), 1e-300)  # so that units do not decide the rank
    unseen = null_space(np.linalg.qr(fitted / sizes, mode="r"), rcond=1e-10)
    if (np.abs(complete / sizes @ unseen) > 1e-6).any():
        raise GofError(
            "The design has redundant columns, and the new rows break the relation between them, "
            "so the fit says nothing of those rows. Drop the term that the others imply."
        )


def _named_columns(exog: Any, names: Sequence[str]) -> pd.DataFrame:
    """Columns are found by name where they have names, and else by their place."""
    if hasattr(exog, "columns"):
        frame = as_frame(exog)
        is_numbered = list(frame.columns) == list(range(len(names)))  # as pd.DataFrame(array) is
        if is_numbered and set(names) != set(map(str, frame.columns)):
            return frame.set_axis(names, axis="columns")
        return frame.rename(columns=str)
    if isinstance(exog, pd.Series) and len(names) == 1 and names[0] not in exog.index:
        return exog.to_frame(names[0])
    if isinstance(exog, pd.Series | Mapping):
        return new_frame(exog, names).rename(columns=str)
    values = np.asarray(exog)
    if values.ndim < 2:  # the values of the only column, or else one row
        values = values.reshape(-1, 1) if len(names) == 1 else values.reshape(1, -1)
    if values.shape[1:] != (len(names),):
        raise GofError(
            f"The new rows have the shape {values.shape}, but need "
            f"{counted(len(names), 'column')}: {a_few(names)}."
        )
    return pd.DataFrame(values, columns=names)


def _columns_in(frame: pd.DataFrame, names: Sequence[str], given_names: Sequence[str]) -> Array:
    """The design's columns. Any other of `given_names` was a column of ones."""
    columns = np.empty((len(frame), len(names)))
    for name in given_names:
        if name not in frame.columns and name in names:
            raise GofError(f"The new rows need a column {name!r}.")
        if name not in frame.columns:
            continue
        numbers = as_numbers(per_row(frame, name, "exog"), f"In the new rows, {name!r}")
        if np.isinf(numbers).any():
            raise GofError(f"{name!r} is infinite in some new rows. Drop them.")
        if name in names:
            columns[:, names.index(name)] = numbers
        elif (numbers != 1).any():
            raise GofError(f"{name!r} was 1 in every fitted row, so it must be 1 in the new rows.")
    return columns


def _new_offset(model: Any, offset: Any, frame: pd.DataFrame) -> Array:
    if offset is None:
        if _fitted_offset(model).any():
            raise GofError("The model has an offset. Pass that of the new rows as offset=.")
        offset = 0.0
    require_one_order({"exog": frame, "offset": offset})
    if not isinstance(offset, str) and np.size(offset) == 1:
        offset = np.repeat(np.ravel(offset), len(frame))
    return as_numbers(per_row(frame, offset, "offset"), "offset")


def _mean_row(design: Design, setting: Mapping[str, Any]) -> Array:
    """The mean of the design, once the variables or columns in `setting` are set in every row."""
    known = design.known
    variables = {name: value for name, value in setting.items() if name in design.variables}
    row = known.design.mean(axis=0)
    if variables:
        source, fitted_rows = known.source
        row = design_on(design, source.iloc[fitted_rows].assign(**variables)).mean(axis=0)
    for name, value in setting.items():
        if name in variables:
            continue
        if name not in known.names:
            hint = close_matches(name, [*design.variables, *known.names])
            raise GofError(f"exog_values has {name!r}, which is not in the model. {hint}")
        row[known.names.index(name)] = value
    if not np.isfinite(row).all():
        raise GofError(f"exog_values has a missing value: {dict(setting)}. Leave it out.")
    return row
