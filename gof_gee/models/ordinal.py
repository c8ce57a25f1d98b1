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

from gof_gee._errors import GofError, check_option, counted, quietly
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.read_gee import read_model
from gof_gee.gee.read_structure import Unread
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.models.inherited import GeeModel, Refused
from gof_gee.models.ordinal_arrays import (
    finite_numbers,
    named_columns,
    ordered_response,
    outcome_of,
    read_arrays,
    unequal_names,
)
from gof_gee.models.ordinal_failure import why_not
from gof_gee.models.ordinal_formula import (
    complete_rows,
    design_of,
    names_to_keep,
    read_response,
    response_factor,
    unequal_columns,
    without_unused_levels,
)
from gof_gee.models.ordinal_results import BY_INDICATOR, OrdinalResults, refuse_others
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame, per_row, plain_frame, require_order_of
from gof_gee.variables.levels import Variable

_UNWEIGHTED = ("naive", "bias_reduced")  # the kinds of covariance that need equal weights
_ARGUMENTS = ("maxiter", "ctol", "start_params", "params_niter", "first_dep_update", "cov_type")


class OrdinalGEE(GeeModel, sm.OrdinalGEE):
    """A cumulative model for ``P(y > c)``, in which some slopes may differ by threshold.

    Build it from arrays, or with `from_formula`. For a link g, and each category c but the last::

        g(P(y > c)) = threshold_c + x'b + z'd_c

    where z holds the terms with unequal slopes, and x the others. As in statsmodels, the GEE is
    that of the indicators ``y > c``, so each observation becomes one row for each threshold.

    Parameters
    ----------
    endog : array_like
        Numbers, or an ordered categorical.
    exog : DataFrame or array_like
        The columns of an array are named x1, x2 and so on. A column of ones is left out, as the
        thresholds are the intercept.
    groups, time, offset, weights : array_like
        A value for each row. Only `groups` is required. `weights` are sampling weights.
    family, cov_struct
        As for `from_formula`.
    missing : {"none", "drop", "raise"}
        "drop" leaves out the rows with a missing value. Otherwise such a row is an error.
    dep_data, constraint
        As for statsmodels' ``OrdinalGEE``. A constraint has a column for each parameter.
    unequal : str or list of str, optional
        The columns of `exog` whose slopes differ by threshold.
    outcome
        For the use of `from_formula`.

    References
    ----------
    Peterson and Harrell (1990). *Applied Statistics* 39, 205-217.
    """

    _outcome: Ordinal
    # A model that an earlier release pickled may have none of these.
    _unequal: tuple[str, ...] = ()
    _times: Variable | None = None
    _given_names: Sequence[str] = ()  # of the columns of an `exog`, those of ones included
    _categories: Sequence[Any] | None = None  # the values of an `endog`, in their order

    _takes_redundant_columns = False

    get_distribution = Refused(BY_INDICATOR)
    setup_ordinal = Refused(
        "it gives all thresholds the same slopes. The rows are in the model's endog and exog."
    )

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "none",
        offset: Any = None,
        dep_data: Any = None,
        constraint: Any = None,
        *,
        weights: Any = None,
        unequal: str | Sequence[str] | None = None,
        outcome: Ordinal | None = None,
    ) -> None:
        if family is not None and not isinstance(family, families.Binomial):
            raise GofError("An ordinal GEE takes a Binomial family, with any link.")
        by_row = {
            "groups": groups,
            "time": time,
            "offset": offset,
            "weights": weights,
            "dep_data": dep_data,
        }
        given = read_arrays(endog, exog, by_row, missing)
        response = ordered_response(given.response.name, given.response)
        design = given.design
        if outcome is None:
            self._given_names = list(design.columns)
            self._categories = [response.value(each) for each in response.distinct]
            self._unequal = unequal_names(unequal)
            design = design.loc[:, (design != 1).any()]  # the thresholds are the intercept
            outcome = outcome_of(response, named_columns(design, self._unequal))
        for name, column in design.items():
            finite_numbers(repr(name), column)
        self._outcome = outcome
        self._design_names = list(design.columns)
        self._rows_given = given.rows_given

        # statsmodels' own constructor gives all thresholds the same slopes, so it is passed over.
        # These are the attributes that it would set.
        self.endog_orig = pd.Series(response.values, design.index, name=response.name)
        self.exog_orig = design
        self.groups_orig = np.array(given.others["groups"])
        self.time_orig = self._read_time(given.others.get("time"))
        self.offset_orig = None
        if offset is not None:
            self.offset_orig = finite_numbers("offset", given.others["offset"])
        self.endog_values = outcome.categories
        has_labels = any(hasattr(each, "iloc") for each in (endog, exog))
        if not has_labels and len(design) == given.rows_given:
            # Numbers that we gave the rows must not be matched with the labels of a frame.
            self.exog_orig = design.to_numpy()
            self.endog_orig = response.values.copy()

        def stacked(values: Any) -> Any:
            return None if values is None else np.repeat(np.asarray(values), outcome.rows, axis=0)

        sm.GEE.__init__(
            self,
            pd.Series(outcome.response(response.values), name=response.name),
            pd.DataFrame(
                outcome.design(design.to_numpy(float)),
                columns=outcome.param_names(self._design_names),
            ),
            stacked(self.groups_orig),
            stacked(np.zeros(len(design)) if time is None else self.time_orig),
            family or families.Binomial(),
            cov_struct or sm_structures.OrdinalIndependence(),
            offset=stacked(self.offset_orig),
            dep_data=stacked(given.others.get("dep_data")),
            constraint=constraint,
            weights=stacked(_checked_weights(given.others.get("weights"))),
        )

    def _read_time(self, time: pd.Series | pd.DataFrame | None) -> Any:
        """As numbers. A single column is also kept under its name, with its labels or dates."""
        if not isinstance(time, pd.Series):
            return None if time is None else time.to_numpy(float, copy=True)
        self._times = Variable.of(str(time.name), time.copy())
        # Unstructured takes only whole numbers.
        return time.to_numpy(copy=True) if time.dtype.kind in "iu" else self._times.values

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        *,
        unequal: str | Sequence[str] | None = (),
        cov_struct: Any = None,
        time: Any = None,
        weights: Any = None,
        family: Any = None,
        offset: Any = None,
        missing: str = "drop",
        **others: Any,
    ) -> OrdinalGEE:
        """Set up the model. Rows with a missing value are dropped.

        Parameters
        ----------
        formula : str
            With or without ``0 +``: the thresholds are the intercept. The response is a number, an
            ordered categorical, or ``C(y, levels=[...])`` with the categories from low to high.
        groups, time, weights, offset : str or array_like
            Columns of `data`, or one value for each of its rows. Only `groups` is required.
            `weights` are sampling weights.
        data : DataFrame
        unequal : str or list of str, optional
            The variables whose slopes differ by threshold. A product's do if all its variables' do.
        cov_struct : optional
            ``OrdinalIndependence()`` by default, or ``GlobalOddsRatio("ordinal")``.
        family : Binomial, optional
            For another link than the logit.
        missing : {"drop", "raise", "none"}
            Unless it is "drop", a row with a missing value is an error.
        **others
            Refused by name, as is statsmodels' `subset`.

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
        refuse_others("from_formula", others)
        check_option("missing", missing, ("drop", "raise", "none"))
        given = {"groups": groups, "time": time, "weights": weights, "offset": offset}
        require_order_of(data, **given)
        options = {"family": family, "cov_struct": cov_struct}
        names = evaluation.caller_namespace()
        model = cls._built(formula, as_frame(data), names, given, unequal, options)
        dropped = model._rows_given - len(model.endog_orig)
        if dropped and missing != "drop":
            raise GofError(
                f"A value is missing in {counted(dropped, 'row')}. Fill it in, or pass "
                'missing="drop".'
            )
        return model

    @classmethod
    def _built(
        cls,
        formula: str,
        frame: pd.DataFrame,
        names: Mapping[str, Any],
        given: Mapping[str, Any],
        unequal: str | Sequence[str] | None,
        options: Mapping[str, Any],
    ) -> Any:
        """`given` has the groups, and perhaps a time, weights and an offset: names or values."""
        response = response_factor(formula)
        _, right = formulas.parse(formula)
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

        level = ordered_response(response.code, columns["response"])
        if not response.plain and not response.categorical:
            level = Variable(level.name, level.values)  # computed labels go by their places
        unequal = unequal_names(unequal)
        outcome = outcome_of(level, unequal_columns(layout.columns, unequal, frame))
        times = Variable.of("time", columns["time"]) if "time" in columns else None
        numbers = {key: columns[key].array for key in ("offset", "weights") if key in columns}
        model = cls(
            pd.Series(level.values, frame.index, name=response.code),
            design,
            columns["groups"].to_numpy(),
            None if times is None else times.values,
            outcome=outcome,
            **numbers,
            **options,
        )

        # What `read_model` needs in order to know the variables by name.
        model.formula = formula
        model.data.frame = frame
        model._unequal = unequal
        model._rows_given = rows_given
        model._layout = replace(layout, scope=names_to_keep(formula, frame, names))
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
            As for statsmodels' ``OrdinalGEE.fit``. The solver runs to full precision. It takes
            its usual start if `start_params` leave a category no probability, as zeros do.

        Returns
        -------
        OrdinalGEEResults
            Whose `predict` gives each category's probability.

        Raises
        ------
        GofError
            If no solution is found. The message names the cause.

        Examples
        --------
        >>> graded = seizures.assign(grade=np.digitize(seizures["seizures"], [3, 7]))
        >>> gof_gee.OrdinalGEE.from_formula("grade ~ base", "id", graded).fit().converged
        True
        """
        if cov_type != "robust" and (self.weights is not None or cov_type not in _UNWEIGHTED):
            raise GofError(f'cov_type={cov_type!r} is not valid for this fit. Use "robust".')
        arguments = (maxiter, ctol, start_params, params_niter, first_dep_update, cov_type)
        plain = self._required_solution(settings_of(OrdinalGEE.fit, arguments, {}))
        # The same results, in the class that has the package's `predict`.
        results = OrdinalGEEResults.__new__(OrdinalGEEResults)
        results.__dict__ = dict(vars(plain))
        return OrdinalGEEResultsWrapper(results)

    def _required_solution(self, settings: Mapping[str, Any]) -> Any:
        start = settings["start_params"]
        if start is not None and np.shape(start) != self.exog.shape[1:]:
            raise GofError(
                f"start_params must have {counted(self.exog.shape[1], 'value')}, the thresholds' "
                f"first, and has {np.size(start)}."
            )
        if start is not None and self._is_impossible_start(start):
            settings = {**settings, "start_params": None}
        self._own_the_structure()
        plain = self._solved(settings)
        if plain is None:
            raise FitFailedError(why_not(self, settings))
        return plain

    def _solved(self, settings: Mapping[str, Any]) -> Any | None:
        """statsmodels' unwrapped results, or None if no solution was found."""
        wrapped = solved_results(self, settings)
        if wrapped is None and self._is_left_to_statsmodels():
            wrapped = sm.OrdinalGEE.fit(self, *(settings[name] for name in _ARGUMENTS))
        if wrapped is None or not wrapped.converged:
            return None
        plain = wrapped._results
        # The solver keeps the curves in order only under a structure for ordinal responses.
        predictor = self._outcome.design(np.asarray(self.exog_orig, dtype=float)) @ plain.params
        return plain if self._outcome.is_possible(predictor[:, None])[0] else None

    def _is_impossible_start(self, start: Any) -> bool:
        """Whether it leaves a category no probability, as equal thresholds do."""
        if self.constraint is not None:  # statsmodels then solves, in parameters of its own
            return False
        predictor = self.exog @ np.asarray(start, dtype=float)
        rises = np.diff(predictor.reshape(-1, self._outcome.rows), axis=1)
        return bool((rises >= 0).any())

    def _starting_params(self) -> Any:
        """Those of a GLM. statsmodels 0.14's own for an ordinal model need an offset."""
        return sm.GEE._starting_params(self)

    def _is_left_to_statsmodels(self) -> bool:
        """The package's solver takes no constraint, and not every working structure."""
        if self.constraint is not None:
            return True
        fit = read_model(self)
        return isinstance(fit.structure, Unread) and fit.rank == len(fit.param_names)


def _checked_weights(weights: pd.Series | None) -> Any:
    if weights is None:
        return None
    numbers = finite_numbers("weights", weights)
    if (numbers < 0).any() or not numbers.any():
        raise GofError("weights must be 0 or more, and some must be above 0.")
    return numbers


class OrdinalGEEResults(OrdinalResults, sm.OrdinalGEEResults):
    """The results of `OrdinalGEE.fit`."""


class OrdinalGEEResultsWrapper(sm.OrdinalGEEResultsWrapper):
    pass


populate_wrapper(OrdinalGEEResultsWrapper, OrdinalGEEResults)
