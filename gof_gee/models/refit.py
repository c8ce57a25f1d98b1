"""A change to a fit: it can be carried out with the package's solver, and printed as code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import StructureName
from gof_gee.gee import solver, structures
from gof_gee.gee.build import usable_solution
from gof_gee.gee.links import has_usual_link
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.inference.support import support
from gof_gee.models import code
from gof_gee.models.code import Data
from gof_gee.variables.levels import Variable


@dataclass(frozen=True)
class _Fitter:
    """How printed code builds and fits a model. Either way the solver is the one that tried it."""

    constructor: str
    default_family: type
    by_fast_fit: bool  # or else by the model's own fit()


_GEE = _Fitter("smf.gee", families.Gaussian, by_fast_fit=True)
_ORDINAL_GEE = _Fitter("gof_gee.OrdinalGEE.from_formula", families.Binomial, by_fast_fit=False)


@dataclass(frozen=True, eq=False)
class Refit:
    """What is not given stays as the user had it."""

    structure: StructureName | None = None
    order: Variable | None = None  # the time by which Autoregressive needs the rows sorted
    family: Any = None
    clusters_count_equally: bool = False  # by weights of 1 / size
    term: tuple[str | None, Array] | None = None  # as formula text, and as values
    unequal: Sequence[str] = ()

    # ---- Carrying it out

    def carried_out(self, fit: Fit) -> Fit | None:
        """The new fit, or None if it fails."""
        try:
            start = self._applied(fit)
            solution = usable_solution(start)
            if solution is None and self.term is not None:  # the old means may be far off
                rough = start.equations.start(start.response, start.offset)
                solution = usable_solution(replace(start, linear_predictor=rough))
            return solution
        except GofError:  # clusters too large for the structure
            return None

    def _applied(self, fit: Fit) -> Fit:
        """The snapshot with every change made, and yet to be solved."""
        fit = self._with_structure(fit)
        if self.family is not None:
            kind = replace(fit.kind, law=VarianceLaw.of(self.family))
            fit = replace(fit, family=self.family, kind=kind)
        if self.clusters_count_equally:
            weights = fit.clusters.spread(1 / fit.observations.sizes)
            # Like weights for dropout, these multiply any weights that the fit has.
            fit = replace(fit, kind=fit.kind.with_dropout(weights / weights.mean()))
        if self.term is not None:
            _, values = self.term
            design = np.hstack([fit.stacked_design, fit.outcome.added(values[:, None])])
            fit = solver.with_design(fit, design, fit.linear_predictor)
        if self.unequal:
            fit = _with_unequal_slopes(fit, set(self.unequal))
        return fit

    def _with_structure(self, fit: Fit) -> Fit:
        if self.structure is None:
            return fit
        return solver.with_structure(fit, self._structure(fit), self.structure)

    def _structure(self, fit: Fit) -> structures.Structure:
        clusters = fit.clusters
        if self.structure == "Exchangeable":
            # statsmodels gives cluster i the weight of row i when it estimates the correlation.
            cluster_weights = None if fit.weights is None else fit.weights[: clusters.count]
            return structures.Exchangeable(clusters, cluster_weights)
        if self.structure == "Autoregressive":
            if self.order is not None:
                clusters = clusters.sorted_by(self.order.values)
            return structures.Autoregressive(clusters)
        if self.structure == "GlobalOddsRatio":
            return structures.GlobalOddsRatio(clusters, fit.thresholds)
        return fit.outcome.independence(clusters)

    # ---- Printing it

    def code(self, fit: Fit) -> str:
        """One expression that gives the new fit, or "" if the user's data do not allow one."""
        if fit.dropout is not None:  # the call would lose the weights for dropout
            return ""
        try:
            return self._call(fit)
        except GofError:
            return ""

    def _call(self, fit: Fit) -> str:
        fitter = _ORDINAL_GEE if fit.is_ordinal else _GEE
        data = self._data(fit)
        has_weights = fit.weights is not None or self.clusters_count_equally
        if data.is_name or not has_weights:
            model = self._model(fit, fitter, data.code)
        else:
            # The weights must come from the same rows as the data, so those rows need a name.
            model = f"{data.code}.pipe(lambda rows: {self._model(fit, fitter, 'rows')})"

        options = code.literals(code.fit_options(fit, weighted=has_weights))
        if fitter.by_fast_fit:
            return f"gof_gee.fast_fit({code.listed(model, **options)})"
        return f"{model}.fit({code.listed(**options)})"

    def _data(self, fit: Fit) -> Data:
        if self.clusters_count_equally:
            # The code counts each cluster's rows in the data, so those must be the fitted ones.
            data = code.complete_data(fit, fit.variables.terms.variable_names)
            if code.has_dropped_rows(fit) and len(data.frame) != fit.n_observations:
                raise GofError("The fitted rows are not the complete ones.")
        else:
            data = code.users_data(fit)
        if self.order is None:
            return data
        keys = [code.groups_name(fit), code.time_name(fit, self.order)]
        return Data(f"{data.code}.sort_values({keys!r})", data.frame)

    def _model(self, fit: Fit, fitter: _Fitter, data: str) -> str:
        """The call that builds the model, on the frame whose code is `data`."""
        formula = self._formula(fit)
        groups = code.groups_name(fit)
        named = _family_argument(self.family or fit.family, fitter.default_family)
        named |= code.literals(code.offset_arguments(fit))
        restructured = self._with_structure(fit)
        named |= code.structure_argument(restructured)
        named |= code.literals(code.time_argument(restructured))
        named |= self._weights_argument(fit, data, groups)
        unequal = self.unequal or unequal_variables(fit)
        if unequal:
            named["unequal"] = repr(list(unequal))
        arguments = code.listed(repr(formula), repr(groups), data, **named)
        return f"{fitter.constructor}({arguments})"

    def _formula(self, fit: Fit) -> str:
        formula = code.users_formula(fit)
        if self.term is None:
            return formula
        text, _ = self.term
        if text is None:
            raise GofError("The term cannot be written in the formula.")
        return f"{formula} + {text}"

    def _weights_argument(self, fit: Fit, data: str, groups: str) -> dict[str, str]:
        if fit.weights is None and not self.clusters_count_equally:
            return {}
        weights = "1"
        if fit.weights is not None:
            column = code.weights_name(fit, fit.unstack(fit.weights))
            weights = f"{data}[{column!r}]"
        if self.clusters_count_equally:
            weights += f" / {data}.groupby({groups!r})[{groups!r}].transform('size')"
        return {"weights": weights}


def _family_argument(family: Any, default: type) -> dict[str, str]:
    text = code.family_code(family)  # first, as it refuses a variance function of the user's own
    if type(family) is default and has_usual_link(family):
        return {}
    return {"family": text}


def _with_unequal_slopes(fit: Fit, variables: set[str]) -> Fit:
    """A term gets a slope for each threshold if all its variables are among `variables`."""
    is_unequal = np.zeros(len(fit.variables.names), dtype=bool)
    for term, columns in fit.variables.terms.columns.items():
        if term:  # not the intercept, which reads no variable
            is_unequal[columns] = fit.design.reads(term) <= variables
    outcome = fit.outcome.for_columns(is_unequal)
    design = outcome.design(fit.variables.design)
    return solver.with_design(fit, design, fit.linear_predictor, outcome=outcome)


def unequal_variables(fit: Fit) -> tuple[str, ...]:
    """Those whose slopes differ by threshold, in the order of the formula."""
    names = []
    for term, columns in fit.variables.terms.columns.items():
        if fit.outcome.has_unequal_slopes(columns):
            names += sorted(fit.design.reads(term))
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True)
class Consequences:
    """What a refit does to the slopes: the largest gain in precision, and the largest move.

    A slope b with robust standard error s becomes b* with s*. Its gain is ``1 - s* / s``, and its
    move is ``|b* - b| / s``.
    """

    gain: float
    gainer: str  # the slope that gains most
    moved: float  # in standard errors
    mover: str  # the slope that moves most, from `before` to `after`
    before: float
    after: float

    @classmethod
    def of(cls, fit: Fit, refitted: Fit) -> Consequences:
        # A model without slopes is judged by its intercept or thresholds.
        used = np.flatnonzero(fit.slopes) if fit.slopes.any() else np.arange(len(fit.slopes))
        names = np.array(fit.param_names)[used]
        before = solver.parameters(fit)[used]
        after = solver.parameters(refitted)[used]
        errors_before = _standard_errors(fit)[used]
        errors_after = _standard_errors(refitted)[used]

        # A slope with no error, as one that a constraint fixes, neither gains nor moves.
        # Nor does one that rests on a single cluster, as the sandwich misses its error.
        has_error = (errors_before > 0) & ~support(fit, fit.to_params[used]).alone
        errors_before = np.where(has_error, errors_before, np.nan)
        gains = np.nan_to_num(1 - errors_after / errors_before)
        moves = np.nan_to_num(np.abs(after - before) / errors_before)
        gainer = gains.argmax()
        mover = moves.argmax()
        return cls(
            gain=gains[gainer],
            gainer=names[gainer],
            moved=moves[mover],
            mover=names[mover],
            before=before[mover],
            after=after[mover],
        )

    @property
    def movement(self) -> str:
        return f"{self.mover} would move from {self.before:.3g} to {self.after:.3g}"

    @property
    def warning(self) -> str:
        """A further sentence, if a coefficient moves by more than its standard error."""
        return f" But {self.movement}." if self.moved > 1 else ""


def _standard_errors(fit: Fit) -> Array:
    return np.sqrt(np.diag(coefficient_covariance(fit)))
