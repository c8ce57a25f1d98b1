"""An ordinal GEE whose slopes may differ by threshold: partial proportional odds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.genmod import cov_struct as sm_structures
from statsmodels.genmod import families
from statsmodels.genmod import generalized_estimating_equations as sm

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, counted, quietly
from gof_gee.gee import solver
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.read_gee import read_model
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import Structure
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.ordinal_formula import (
    category_labels,
    complete_rows,
    design_of,
    read_response,
    unequal_columns,
    without_unused_levels,
)
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame, per_row, plain_frame
from gof_gee.variables.levels import Variable
from gof_gee.variables.new_rows import design_on

_UNWEIGHTED = ("naive", "bias_reduced")  # the kinds of covariance that need equal weights


class OrdinalGEE(sm.OrdinalGEE):
    """A cumulative model for ``P(y > c)``, in which some slopes may differ by threshold.

    Build it with `from_formula`. For a link g, and each category c but the last::

        g(P(y > c)) = threshold_c + x'b + z'd_c

    where z holds the terms with unequal slopes, and x the others. As in statsmodels, the GEE is
    that of the indicators ``y > c``, so each observation becomes one row for each threshold.

    References
    ----------
    Peterson and Harrell (1990). *Applied Statistics* 39, 205-217.
    """

    _outcome: Ordinal
    _unequal: tuple[str, ...]

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        *,
        offset: Any = None,
        weights: Any = None,
        outcome: Ordinal | None = None,
    ) -> None:
        if family is not None and not isinstance(family, families.Binomial):
            raise GofError("An ordinal GEE takes a Binomial family, with any link.")
        exog = pd.DataFrame(exog)
        values = np.asarray(endog, dtype=float).ravel()
        outcome = outcome or Ordinal.of(np.unique(values))
        self._outcome = outcome
        self._design_names = [str(name) for name in exog.columns]

        # statsmodels' own constructor gives all thresholds the same slopes, so it is passed over.
        # These are the attributes that it would set.
        self.endog_orig = endog
        self.exog_orig = exog
        self.groups_orig = np.asarray(groups)
        self.time_orig = time
        self.offset_orig = offset
        self.endog_values = outcome.categories

        def stacked(given: Any) -> Any:
            return None if given is None else np.repeat(np.asarray(given), outcome.rows, axis=0)

        sm.GEE.__init__(
            self,
            pd.Series(outcome.response(values), name=getattr(endog, "name", None) or "y"),
            pd.DataFrame(
                outcome.design(exog.to_numpy(float)),
                columns=outcome.param_names(self._design_names),
            ),
            stacked(groups),
            stacked(np.zeros(len(values)) if time is None else time),
            family or families.Binomial(),
            cov_struct or sm_structures.OrdinalIndependence(),
            offset=stacked(offset),
            weights=stacked(weights),
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        *,
        unequal: str | Sequence[str] = (),
        cov_struct: Any = None,
        time: Any = None,
        weights: Any = None,
        family: Any = None,
        offset: Any = None,
    ) -> OrdinalGEE:
        """Set up the model. Rows with a missing value are dropped.

        Parameters
        ----------
        formula : str
            With or without ``0 +``: the thresholds are the intercept. The response is a number or
            an ordered categorical.
        groups, time, weights, offset : str or array_like
            Columns of `data`, or one value for each of its rows. Only `groups` is required.
            `weights` are sampling weights.
        data : DataFrame
        unequal : str or list of str
            The variables whose slopes differ by threshold. A product's do if all its variables' do.
        cov_struct : optional
            ``OrdinalIndependence()`` by default, or ``GlobalOddsRatio("ordinal")``.
        family : Binomial, optional
            For another link than the logit.

        Returns
        -------
        OrdinalGEE

        Examples
        --------
        >>> import gof_gee
        >>> data = gof_gee.datasets.load_epilepsy()
        >>> data["grade"] = (data["seizures"] > 2) * 1 + (data["seizures"] > 6)
        >>> model = gof_gee.OrdinalGEE.from_formula(
        ...     "grade ~ base + progabide", "id", data, unequal="progabide"
        ... )
        >>> model.fit().params.index[-2:].tolist()
        ['progabide:I(y>0.0)', 'progabide:I(y>1.0)']
        """
        given = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        options = {"family": family, "cov_struct": cov_struct}
        names = evaluation.caller_namespace()
        return cls._built(formula, as_frame(data), names, given, unequal, options)

    @classmethod
    def _built(
        cls,
        formula: str,
        frame: pd.DataFrame,
        names: Mapping[str, Any],
        given: Mapping[str, Any],
        unequal: str | Sequence[str],
        options: Mapping[str, Any],
    ) -> OrdinalGEE:
        """`given` has the groups, and perhaps a time, weights and an offset: names or values."""
        left, right = formulas.parse_argument(formula, "formula")
        if len(left) != 1 or len(left[0]) != 1:
            raise GofError(f"The formula needs one response: {formula!r}.")
        response = left[0][0]
        frame = plain_frame(frame)
        rows_given = len(frame)
        columns = {
            key: per_row(frame, each, key) for key, each in given.items() if each is not None
        }
        columns["response"] = read_response(response, frame, names)

        # The formula is evaluated twice: to find the complete rows, and then on those alone, so
        # that a level which only dropped rows have gets no column.
        rows = complete_rows(right, frame, names, columns.values())
        frame = without_unused_levels(frame.iloc[rows].copy())
        columns = {key: each.iloc[rows] for key, each in columns.items()}
        design, layout = design_of(right, frame, names)

        level = Variable.of(response.code, columns["response"])
        labels = category_labels(level)
        unequal = (unequal,) if isinstance(unequal, str) else tuple(unequal)
        outcome = Ordinal(level.distinct, labels, unequal_columns(layout.columns, unequal, frame))
        times = Variable.of("time", columns["time"]) if "time" in columns else None
        model = cls(
            pd.Series(level.values, frame.index, name=response.code),
            design,
            columns["groups"].to_numpy(),
            None if times is None else times.values,
            offset=columns["offset"].to_numpy(float) if "offset" in columns else None,
            weights=columns["weights"].to_numpy(float) if "weights" in columns else None,
            outcome=outcome,
            **options,
        )

        # What `read_model` needs in order to know the variables by name.
        model.formula = formula
        model.data.frame = frame
        model._unequal = unequal
        model._rows_given = rows_given
        model._layout = layout
        if times is not None:
            name = given["time"] if isinstance(given["time"], str) else "time"
            model._times = replace(times, name=name)
        if isinstance(given["groups"], str):
            model._groups_name = given["groups"]
        return model

    @quietly
    def fit(
        self,
        maxiter: int = 60,
        ctol: float = 1e-6,
        start_params: Any = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str = "robust",
    ) -> Any:
        """Solve the estimating equations with the package's solver.

        Parameters
        ----------
        maxiter, ctol, start_params, params_niter, first_dep_update, cov_type
            As for statsmodels' ``OrdinalGEE.fit``. The solver runs to full precision.

        Returns
        -------
        OrdinalGEEResults
            Whose `predict` gives each category's probability.

        Raises
        ------
        GofError
            If there is no solution, as when the curves of two thresholds cross.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> gof_gee.OrdinalGEE.from_formula("grade ~ base", "id", graded).fit().converged
        True
        """
        if cov_type != "robust" and (self.weights is not None or cov_type not in _UNWEIGHTED):
            raise GofError(f'cov_type={cov_type!r} is not valid for this fit. Use "robust".')
        arguments = (maxiter, ctol, start_params, params_niter, first_dep_update, cov_type)
        wrapped = solved_results(self, settings_of(OrdinalGEE.fit, arguments, {}))
        if wrapped is None:
            raise FitFailedError(self._why_not())
        plain = wrapped._results
        # The solver keeps the curves in order only under a structure for ordinal responses.
        predictor = self.exog @ plain.params
        if not self._outcome.is_possible(predictor[:, None])[0]:
            raise FitFailedError(self._why_not())
        # The same results, in the class that has this module's `predict`.
        results = OrdinalGEEResults.__new__(OrdinalGEEResults)
        results.__dict__ = dict(vars(plain))
        return OrdinalGEEResultsWrapper(results)

    def _why_not(self) -> str:
        """The cause of a failed fit, and the remedy."""
        fit = read_model(self)
        if fit.rank < len(fit.param_names):
            return "The design has redundant columns. Drop a term that the others imply."
        if not np.isfinite(getattr(self.cov_struct, "crude_or", 1)):
            return (
                "The global odds ratio is not defined, as two categories never meet in a cluster. "
                "Merge rare categories, or leave cov_struct out."
            )
        # Taken one by one, the thresholds can be fitted even where their curves cross.
        apart = solver.with_structure(fit, Structure(fit.clusters), "")
        start = apart.equations.start(fit.response, fit.offset)
        solved = solver.solved(replace(apart, linear_predictor=start))
        if solved is not None and self._outcome.unequal:
            return _crossing(solved, fit.variables.design, self._unequal)
        return (
            "The fit did not converge, or shows separation. Merge rare categories, drop terms, or "
            "use OrdinalIndependence or GlobalOddsRatio as cov_struct."
        )


def _crossing(fit: Fit, design: Array, unequal: Sequence[str]) -> str:
    """Name the variable whose slopes do most to close the narrowest gap between two curves."""
    # The predictors should fall from each threshold to the next: (observations, thresholds - 1).
    rises = np.diff(fit.by_observation(fit.linear_predictor), axis=1)
    row, lower = np.unravel_index(rises.argmax(), rises.shape)

    # Each parameter's part in that rise, for this observation against the average one.
    centred = fit.outcome.design(design[row : row + 1] - design.mean(axis=0))
    by_parameter = (centred[lower + 1] - centred[lower]) * solver.parameters(fit)
    sources = fit.outcome.sources(design.shape[1])

    def part_of(variable: str) -> float:
        return sum(
            by_parameter[np.isin(sources, columns)].sum()
            for term, columns in fit.variables.terms.columns.items()
            if variable in fit.design.reads(term)
        )

    worst = max(unequal, key=part_of)
    category = fit.outcome.labels[int(lower) + 1]  # the one between the two thresholds
    crossed = int((rises >= 0).any(axis=1).sum())
    where = f"in {counted(crossed, 'row')}" if crossed else "at the edge of the data"
    return (
        f"With unequal slopes for {worst!r} the curves of two thresholds cross {where}, so "
        f"category {category} would have a negative probability. Take {worst!r} "
        "out of unequal=, or merge that category with a neighbour."
    )


class OrdinalGEEResults(sm.OrdinalGEEResults):
    """The results of `OrdinalGEE.fit`."""

    @quietly
    def predict(self, exog: Any = None, offset: Any = None) -> pd.DataFrame:
        """Each category's probability, ``P(y = c) = P(y > c - 1) - P(y > c)``.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the model's variables. By default the fitted rows.
        offset : float or array_like, optional
            For the new rows.

        Returns
        -------
        DataFrame
            A row for each of `exog`, and a column per category.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> fitted = gof_gee.OrdinalGEE.from_formula("grade ~ base", "id", graded).fit()
        >>> fitted.predict(graded.head(1)).round(2).to_numpy().tolist()
        [[0.47, 0.45, 0.07]]
        """
        fit = read_model(self.model)
        if exog is None:
            design = fit.variables.design
            index = fit.variables.index
            offset = fit.offset
        else:
            frame = as_frame(exog)
            design = design_on(fit.design, frame)
            index = frame.index
            offset = _new_offset(fit, offset, len(frame))
        above = fit.family.link.inverse(fit.outcome.design(design) @ self.params + offset)
        matrix, constant = fit.outcome.to_categories()
        probabilities = above.reshape(len(design), -1) @ matrix + constant  # (rows, categories)
        crossed = (probabilities < 0).any(axis=1)
        if crossed.any():
            raise GofError(
                f"The curves of two thresholds cross in {counted(crossed.sum(), 'new row')}, which "
                f"gives a negative probability. Keep {a_few(self.model._unequal)} within the "
                "fitted range, or take it out of unequal=."
            )
        categories = pd.Index(_categories(fit), name=fit.response_name)
        return pd.DataFrame(probabilities, index, categories)


def _new_offset(fit: Fit, offset: Any, count: int) -> Array:
    """The offset of `count` new observations, for each of their rows."""
    if offset is None:
        if fit.offset.any():
            raise GofError("The model has an offset. Pass that of the new rows as offset=.")
        offset = 0.0
    return fit.stack(np.broadcast_to(offset, count))


def _categories(fit: Fit) -> Sequence[Any]:
    """As they stand in the user's column. A response that the formula computes has only labels."""
    if not fit.variables.has(fit.response_name):
        return fit.outcome.labels
    response = fit.variables[fit.response_name]
    return [response.value(each) for each in response.distinct]


class OrdinalGEEResultsWrapper(sm.OrdinalGEEResultsWrapper):
    pass


populate_wrapper(OrdinalGEEResultsWrapper, OrdinalGEEResults)
