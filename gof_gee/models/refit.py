"""A change to a fit: it can be carried out with the package's solver, and printed as code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee._kinds import StructureName
from gof_gee.gee import solver, structures
from gof_gee.gee.build import usable_solution
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.variance import VarianceLaw
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.models import code
from gof_gee.variables.levels import Variable


@dataclass(frozen=True, eq=False)
class Refit:
    """What is not given stays as the user had it."""

    structure: StructureName | None = None
    order: Variable | None = None  # the time by which Autoregressive needs the rows sorted
    family: Any = None
    clusters_count_equally: bool = False  # by weights of 1 / size
    term: tuple[str | None, Array] | None = None  # as formula text, and as values
    unequal: Sequence[str] = ()

    def carried_out(self, fit: Fit) -> Fit | None:
        """The new fit, or None if it fails."""
        try:
            return usable_solution(self._applied(fit))
        except GofError:  # clusters too large for the structure
            return None

    def _applied(self, fit: Fit) -> Fit:
        if self.structure is not None:
            fit = solver.with_structure(fit, self._structure(fit), self.structure)
        if self.family is not None:
            kind = replace(fit.kind, law=VarianceLaw.of(self.family))
            fit = replace(fit, family=self.family, kind=kind)
        if self.clusters_count_equally:
            weights = fit.clusters.spread(1 / fit.observations.sizes)
            fit = replace(fit, kind=fit.kind.with_dropout(weights / weights.mean()))
        if self.term is not None:
            design = np.hstack([fit.stacked_design, fit.outcome.added(self.term[1][:, None])])
            fit = solver.with_design(fit, design, fit.linear_predictor)
        if self.unequal:
            marks = np.zeros(len(fit.variables.names), dtype=bool)
            for term, columns in fit.variables.terms.columns.items():
                marks[columns] = bool(term) and fit.design.reads(term) <= set(self.unequal)
            outcome = fit.outcome.for_columns(marks)
            design = outcome.design(fit.variables.design)
            fit = solver.with_design(fit, design, fit.linear_predictor, outcome=outcome)
        return fit

    def _structure(self, fit: Fit) -> structures.Structure:
        clusters = fit.clusters
        if self.structure == "Exchangeable":
            quirk = None if fit.weights is None else fit.weights[: clusters.count]  # statsmodels'
            return structures.Exchangeable(clusters, quirk)
        if self.structure == "Autoregressive":
            order = self.order
            return structures.Autoregressive(
                clusters if order is None else clusters.sorted_by(order.values)
            )
        if self.structure == "GlobalOddsRatio":
            return structures.GlobalOddsRatio(clusters, fit.thresholds)
        return fit.outcome.independence(clusters)

    def code(self, fit: Fit) -> str:
        """One expression that gives the new fit, or "" if the user's data do not allow one."""
        try:
            return self._call(fit)
        except GofError:
            return ""

    def _call(self, fit: Fit) -> str:
        if fit.dropout is not None or (self.term is not None and self.term[0] is None):
            return ""
        data, groups = self._data(fit), code.groups_name(fit)
        formula = str(fit.variables.formula) + (f" + {self.term[0]}" if self.term else "")
        arguments = {name: repr(column) for name, column in code.offset_argument(fit).items()}
        family = self.family or fit.family
        if (text := code.family_code(family)) != (
            "sm.families.Binomial()" if fit.is_ordinal else "sm.families.Gaussian()"
        ):
            arguments = {"family": text} | arguments
        applied = (
            fit
            if self.structure is None
            else solver.with_structure(fit, self._structure(fit), self.structure)
        )
        if (text_of_structure := code.structure_code(applied)) is not None:
            arguments["cov_struct"] = text_of_structure
        if fit.time is not None:
            arguments["time"] = repr(code.time_name(fit, fit.time))
        frame = "data" if data == "data" else "rows"
        weights = []
        if fit.weights is not None:
            weights.append(f"{frame}[{code.weights_name(fit, fit.unstack(fit.weights))!r}]")
        if self.clusters_count_equally:
            weights = [
                *(weights or ["1"]),
                f"{frame}.groupby({groups!r})[{groups!r}].transform('size')",
            ]
        if weights:
            arguments["weights"] = " / ".join(weights)
        unequal = list(self.unequal or unequal_variables(fit))
        if unequal:
            arguments["unequal"] = repr(unequal)
        maker = "gof_gee.OrdinalGEE.from_formula" if fit.is_ordinal else "smf.gee"
        piped = bool(weights) and frame != data
        listed = [repr(formula), repr(groups), frame if piped else data]
        model = f"{maker}({', '.join(listed + [f'{k}={v}' for k, v in arguments.items()])})"
        options = {k: v for k, v in fit.options.items() if not (weights and k == "cov_type")}
        model = f"{data}.pipe(lambda rows: {model})" if piped else model
        given = [f"{name}={value!r}" for name, value in options.items()]
        if fit.is_ordinal:
            return f"{model}.fit({', '.join(given)})"
        return f"gof_gee.fast_fit({', '.join([model, *given])})"  # the solver that tried it

    def _data(self, fit: Fit) -> str:
        data, frame = code.data_code(fit), code.users_frame(fit)
        if self.clusters_count_equally and len(frame) > fit.n_observations:
            names = fit.variables.terms.variable_names
            gappy = [name for name in names if name in frame and frame[name].isna().any()]
            if len(frame.dropna(subset=gappy)) != fit.n_observations:
                raise GofError("The fitted rows are not the complete ones.")
            data += f".dropna(subset={gappy!r})"
        if self.order is not None:
            data += f".sort_values({[code.groups_name(fit), code.time_name(fit, self.order)]!r})"
        return data


def unequal_variables(fit: Fit) -> tuple[str, ...]:
    """Those whose slopes differ by threshold."""
    columns = fit.variables.terms.columns
    terms = (term for term in columns if fit.outcome.has_unequal_slopes(columns[term]))
    return tuple(dict.fromkeys(name for term in terms for name in sorted(fit.design.reads(term))))


@dataclass(frozen=True)
class Consequences:
    """What a refit does to the slopes: the largest gain in precision, and the largest move."""

    gain: float
    gainer: str
    moved: float  # in standard errors
    mover: str
    before: float
    after: float

    @classmethod
    def of(cls, fit: Fit, refitted: Fit) -> Consequences:
        used = np.flatnonzero(fit.slopes | ~fit.slopes.any())
        before, after = (solver.parameters(each)[used] for each in (fit, refitted))
        old, new = (
            np.sqrt(np.diag(coefficient_covariance(each)))[used] for each in (fit, refitted)
        )
        old = np.where(old > 0, old, np.nan)
        gains, moves = np.nan_to_num(1 - new / old), np.nan_to_num(np.abs(after - before) / old)
        best, most, names = gains.argmax(), moves.argmax(), np.array(fit.param_names)[used]
        return cls(gains[best], names[best], moves[most], names[most], before[most], after[most])

    @property
    def movement(self) -> str:
        return f"{self.mover} would move from {self.before:.3g} to {self.after:.3g}"

    @property
    def warning(self) -> str:
        """A further sentence, if a coefficient moves by more than its standard error."""
        return f" But {self.movement}." if self.moved > 1 else ""
