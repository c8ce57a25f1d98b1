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
from statsmodels.regression.linear_model import OLS

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, close_matches, counted, quietly
from gof_gee.gee import solver
from gof_gee.gee.build import FitFailedError
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.read_formula import spec_of
from gof_gee.gee.read_gee import read_model
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import Structure
from gof_gee.models.fast import settings_of, solved_results
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.frames import as_frame, per_row, plain_frame
from gof_gee.variables.levels import Variable

_CODE = "_category"
_UNWEIGHTED = ("naive", "bias_reduced")  # the kinds of covariance that need equal weights


class OrdinalGEE(sm.OrdinalGEE):
    """A cumulative model for ``P(y > c)``, in which some slopes may differ by threshold.

    Build it with `from_formula`.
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
        exog, values = pd.DataFrame(exog), np.asarray(endog, dtype=float).ravel()
        self._outcome = outcome = outcome or Ordinal.of(np.unique(values))
        self._design_names = [str(name) for name in exog.columns]
        self.endog_orig, self.exog_orig, self.groups_orig = endog, exog, np.asarray(groups)
        self.time_orig, self.offset_orig, self.endog_values = time, offset, outcome.categories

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
        left, right = formulas.parse_argument(formula, "formula")
        if len(left) != 1 or len(left[0]) != 1:
            raise GofError(f"The formula needs one response: {formula!r}.")
        frame, response = plain_frame(frame), left[0][0]
        columns = {
            key: per_row(frame, each, key) for key, each in given.items() if each is not None
        }
        columns["response"] = _response(response, frame, names)
        complete = np.all([each.notna() for each in columns.values()], axis=0)
        rows = _design(right, frame, names, complete).data.row_labels.to_numpy()
        rows_given, frame = len(frame), _without_unused_levels(frame.iloc[rows].copy())
        columns = {key: each.iloc[rows] for key, each in columns.items()}
        built = _design(right, frame, names, np.ones(len(frame), dtype=bool))
        design = built.data.orig_exog.iloc[:, 1:].set_axis(frame.index)
        whole = formulas.layout_of(spec_of(built))
        terms = {term: [each - 1 for each in at] for term, at in whole.columns.items() if term}

        level = Variable.of(response.code, columns["response"])
        level.require_order("An ordinal model")
        if len(level.distinct) < 2:
            raise GofError(f"The response {response.code!r} has only one category.")
        labels = [level.describe(each) for each in level.distinct]
        chosen = (unequal,) if isinstance(unequal, str) else tuple(unequal)
        outcome = Ordinal(level.distinct, labels, _unequal_columns(terms, chosen, frame))
        times = None if "time" not in columns else Variable.of("time", columns["time"])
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
        model.formula, model.data.frame, model._unequal = formula, frame, chosen
        model._rows_given, model._layout = rows_given, formulas.Layout(terms, whole.levels)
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
        given = maxiter, ctol, start_params, params_niter, first_dep_update, cov_type
        if cov_type != "robust" and (self.weights is not None or cov_type not in _UNWEIGHTED):
            raise GofError(f'cov_type={cov_type!r} is not valid for this fit. Use "robust".')
        plain = solved_results(self, settings_of(OrdinalGEE.fit, given, {}))
        if plain is None:
            raise FitFailedError(self._why_not())
        inner = plain._results
        if not self._outcome.is_possible((self.exog @ inner.params)[:, None])[0]:
            raise FitFailedError(self._why_not())
        results = OrdinalGEEResults.__new__(OrdinalGEEResults)
        results.__dict__ = dict(vars(inner))
        return OrdinalGEEResultsWrapper(results)

    def _why_not(self) -> str:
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
    gaps = np.diff(fit.by_observation(fit.linear_predictor), axis=1)
    row, at = np.unravel_index(gaps.argmax(), gaps.shape)
    stacked = fit.outcome.design(design[row : row + 1] - design.mean(axis=0))
    closing = (stacked[at + 1] - stacked[at]) * solver.parameters(fit)
    sources = fit.outcome.sources(design.shape[1])
    shares = {
        name: sum(
            closing[np.isin(sources, columns)].sum()
            for term, columns in fit.variables.terms.columns.items()
            if name in fit.design.reads(term)
        )
        for name in unequal
    }
    category = fit.outcome.labels[int(at) + 1]
    worst, crossed = max(shares, key=shares.__getitem__), int((gaps >= 0).any(axis=1).sum())
    where = f"in {counted(crossed, 'row')}" if crossed else "at the edge of the data"
    return (
        f"With unequal slopes for {worst!r} the curves of two thresholds cross {where}, so "
        f"category {category} would have a negative probability. Take {worst!r} "
        "out of unequal=, or merge that category with a neighbour."
    )


def _response(factor: formulas.Factor, frame: pd.DataFrame, names: Mapping[str, Any]) -> pd.Series:
    if factor.plain or factor.categorical:
        return per_row(frame, factor.names[0], "the response")
    plain = frame.reset_index(drop=True)
    columns = evaluation.evaluate(f"0 + {factor.code}", plain, names, "drop")
    if columns.shape[1] > 1:  # an indicator for each category, in their order
        columns = (columns @ np.arange(columns.shape[1])).to_frame()
    return columns.iloc[:, 0].reindex(plain.index)


def _design(
    terms: Sequence[formulas.Term], frame: pd.DataFrame, names: Mapping[str, Any], complete: Array
) -> Any:
    """A statsmodels model of the complete rows, for its design with an intercept first."""
    right = " + ".join(["1", *(formulas.term_name(term) for term in terms if term)])
    marked = frame.reset_index(drop=True).assign(**{_CODE: np.where(complete, 0.0, np.nan)})
    try:
        return OLS.from_formula(
            f"{_CODE} ~ {right}", marked, eval_env=evaluation.environment(names)
        )
    except Exception as error:  # a formula may call any function
        reason = str(error).splitlines()[0]
        raise GofError(f"The formula cannot be evaluated on complete rows: {reason}") from error


def _without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def _unequal_columns(
    terms: Mapping[formulas.Term, list[int]], unequal: Sequence[str], frame: pd.DataFrame
) -> tuple[int, ...]:
    reads = {
        term: {name for each in term for name in each.names if name in frame.columns}
        for term in terms
    }
    chosen = [term for term in terms if reads[term] and reads[term] <= set(unequal)]
    covered = set().union(*(reads[term] for term in chosen))
    if missing := [name for name in unequal if name not in covered]:
        hint = close_matches(missing[0], set().union(*reads.values()))
        raise GofError(f"unequal= names {a_few(map(repr, missing))}, which has no term. {hint}")
    return tuple(sorted(at for term in chosen for at in terms[term]))


class OrdinalGEEResults(sm.OrdinalGEEResults):
    """The results of `OrdinalGEE.fit`."""

    @quietly
    def predict(self, exog: Any = None, offset: Any = None) -> pd.DataFrame:
        """Each category's probability.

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
        design, index, shift = fit.variables.design, fit.variables.index, fit.offset
        if exog is not None:
            frame = as_frame(exog)
            design, index = fit.design.on(frame), frame.index
            if offset is None and fit.offset.any():
                raise GofError("The model has an offset. Pass that of the new rows as offset=.")
            shift = fit.stack(np.broadcast_to(0.0 if offset is None else offset, len(frame)))
        above = fit.family.link.inverse(fit.outcome.design(design) @ self.params + shift)
        matrix, constant = fit.outcome.to_categories()
        shares = above.reshape(len(design), -1) @ matrix + constant
        if (crossed := (shares < 0).any(axis=1)).any():
            raise GofError(
                f"The curves of two thresholds cross in {counted(crossed.sum(), 'new row')}, which "
                f"gives a negative probability. Keep {a_few(self.model._unequal)} within the "
                "fitted range, or take it out of unequal=."
            )
        level = fit.variables[fit.response_name] if fit.variables.has(fit.response_name) else None
        labels = fit.outcome.labels if level is None else [*map(level.value, level.distinct)]
        return pd.DataFrame(shares, index, pd.Index(labels, name=fit.response_name))


class OrdinalGEEResultsWrapper(sm.OrdinalGEEResultsWrapper):
    pass


populate_wrapper(OrdinalGEEResultsWrapper, OrdinalGEEResults)
