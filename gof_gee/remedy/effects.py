"""Each variable's average effect, which keeps its meaning when products or curves join a model.

It is the mean over the rows of the change in the linear predictor per unit of a number, or from
the reference level of a label. In a model of main effects that is the coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gof_gee._arrays import Array
from gof_gee.core.projection import coefficient_covariance
from gof_gee.fit import solver
from gof_gee.fit.snapshot import Fit
from gof_gee.variables import formula as formulas
from gof_gee.variables.levels import FEW_VALUES, Variable, plain_series

_MOST_LEVELS = 30


@dataclass(frozen=True)
class Contrast:
    """A variable's values before and after a change, and the change's size in each row."""

    label: str
    name: str
    low: Any
    high: Any
    size: Any = 1.0


def average_effects(
    before: Fit, after: Fit, frame: pd.DataFrame, names: Mapping[str, Any]
) -> pd.DataFrame:
    """Both on the scale of the first model's link."""
    contrasts = list(_contrasts(before, after, frame))
    first = _effects(before, before.family.link, contrasts, frame, names)
    last = (
        first if after is before else _effects(after, before.family.link, contrasts, frame, names)
    )
    index = pd.Index([each.label for each in contrasts], name="variable")
    columns = ["before", "before_se", "after", "after_se"]
    return pd.DataFrame(np.hstack([first, last]), index, columns)


def _contrasts(before: Fit, after: Fit, frame: pd.DataFrame) -> Iterator[Contrast]:
    factors = [f for fit in (before, after) for term in fit.variables.written[1] for f in term]
    for covariate in before.variables.covariates:
        variable, name = covariate.variable, covariate.variable.name
        if variable.kind == "label" or name not in frame.columns:
            read = [each for each in factors if each.code == name]
            name = next((n for each in read for n in each.names if n in frame.columns), name)
            if name not in frame.columns or frame[name].isna().any():
                continue
        if variable.kind == "label":
            yield from _levels(before, variable, name, frame[name])
        elif frame[name].dtype.kind in "fiu":
            codes = [each.code for each in factors if name in each.names]
            yield _per_unit(Variable.of(name, frame[name]), codes)


def _levels(fit: Fit, variable: Variable, name: str, column: pd.Series) -> Iterator[Contrast]:
    rows = np.unique(variable.codes, return_index=True)[1]
    if len(rows) > _MOST_LEVELS:
        return
    terms = fit.variables.written[1].items()
    own = [at for term, each in terms if len(term) == 1 and name in term[0].names for at in each]
    unmarked = ~fit.variables.design[rows][:, own].any(axis=1)
    base = rows[unmarked.argmax()] if unmarked.sum() == 1 else rows[0]

    def everywhere(row: int) -> Any:
        return column.array.take(np.full(len(column), row))

    for row in rows[rows != base]:
        yield Contrast(f"{name}[{column.iloc[row]}]", name, everywhere(base), everywhere(row))


def _per_unit(variable: Variable, codes: list[str]) -> Contrast:
    values, grid = variable.values, variable.distinct
    only_seen = any(code.startswith("C(") or "==" in code for code in codes)
    jumps = any(sign in code for code in codes for sign in ("<", ">", "np.interp("))
    if only_seen or len(grid) == 2 or (jumps and len(grid) <= 3 * FEW_VALUES):
        low, high = (grid[np.clip(variable.codes + k, 0, len(grid) - 1)] for k in (-1, 1))
    else:
        reach = values.std() * (0.25 if jumps else 1e-5)
        low, high = (np.clip(values + k * reach, grid[0], grid[-1]) for k in (-1, 1))
    return Contrast(variable.name, variable.name, low, high, high - low)


def _effects(
    fit: Fit, link: Any, contrasts: list[Contrast], frame: pd.DataFrame, names: Mapping[str, Any]
) -> Array:
    """A row per contrast: the effect and its standard error."""
    terms = [formulas.term_name(term) or "1" for term in fit.variables.written[1]]
    read = {n for term in fit.variables.written[1] for each in term for n in each.names}
    data = {n: plain_series(frame[n]).reset_index(drop=True) for n in read if n in frame.columns}
    scope = patsy.EvalEnvironment([dict(names)])
    design = patsy.dmatrix(" + ".join(["0", *terms]), data or frame, scope)
    # The snapshot's basis is a linear function of the design, and of an ordinal fit's thresholds.
    lifted = fit.stack(np.asarray(design))
    if fit.is_ordinal:
        lifted = np.hstack([np.tile(np.eye(fit.thresholds), (len(design), 1)), lifted])
    norms = np.maximum(np.linalg.norm(lifted, axis=0), 1e-300)
    to_basis = np.linalg.lstsq(lifted / norms, fit.basis, rcond=1e-10)[0] / norms[:, None]
    to_basis = to_basis[len(to_basis) - design.shape[1] :]
    coefficients = solver.coefficients(fit)
    units = np.maximum(np.linalg.norm(fit.to_params, axis=1), 1e-300)
    back = np.linalg.pinv(fit.to_params / units[:, None]) / units
    given = fit.reported_covariance
    covariance = back @ (coefficient_covariance(fit) if given is None else given) @ back.T
    weight = np.ones(len(fit.basis)) if fit.kind.sampling is None else fit.kind.sampling

    own = [".groupby(" not in each for each in design.design_info.column_names]  # means stay put

    def moved(name: str, values: Any) -> tuple[Array, Array]:
        """The predictor on the scale of `link`, and its gradient."""
        other = patsy.build_design_matrices([design.design_info], data | {name: pd.Series(values)})[
            0
        ]
        basis = fit.basis + fit.stack((np.asarray(other) - np.asarray(design)) * own @ to_basis)
        predictor = basis @ coefficients + fit.offset
        if type(link) is type(fit.family.link):
            return predictor, basis
        mean = fit.family.link.inverse(predictor)
        slope = link.deriv(mean) * fit.family.link.inverse_deriv(predictor)
        return link(mean), basis * slope[:, None]

    found = np.empty((len(contrasts), 2))
    for at, each in enumerate(contrasts):
        low, high = (moved(each.name, values) for values in (each.low, each.high))
        per = weight / weight.sum() / fit.stack(np.broadcast_to(each.size, len(design)))
        gradient = per @ (high[1] - low[1])
        found[at] = per @ (high[0] - low[0]), np.sqrt(gradient @ covariance @ gradient)
    return found
