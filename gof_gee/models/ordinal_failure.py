"""Why an ordinal fit found no solution. Each cause is shown by a fit without it, or by a count."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import a_few, counted
from gof_gee.gee import solver, soundness
from gof_gee.gee.read_gee import read_model
from gof_gee.gee.snapshot import Fit
from gof_gee.gee.structures import Structure
from gof_gee.variables.relations import linear_map

_AMPLE_STEPS = 500
_MOST_GROUPS = 200  # that are searched for a category that they lack


def why_not(model: Any, settings: Mapping[str, Any]) -> str:
    """The cause of a failed fit, and the remedy."""
    if not np.isfinite(getattr(model.cov_struct, "crude_or", 1)):
        return (
            "The global odds ratio is not defined, as two categories never meet in a cluster. "
            "Merge rare categories, or leave cov_struct out."
        )
    if model.constraint is not None:
        return (
            "Under the constraint the fit did not converge, or its curves cross. Raise maxiter, or "
            "fit without the constraint to find the cause."
        )
    fit = read_model(model)
    if fit.rank < len(fit.param_names) and not model._takes_redundant_columns:
        return _redundant(fit.variables.design, fit.variables.names)
    steered = _steering(model, settings)
    if steered is not None:
        return steered

    independent = solver.under_independence(fit)
    if _solution(independent) is not None:
        return (
            "The fit has a solution under OrdinalIndependence, but none was found under "
            f"{fit.structure_name}. Leave cov_struct out: the standard errors allow for the "
            "correlation all the same."
        )
    if model._unequal and _solution(_with_equal_slopes(independent)) is not None:
        return _lacking_category(fit, model._unequal) or _unequal_slopes(fit, model._unequal)
    return _separation(fit)


def _redundant(design: Array, names: Sequence[str]) -> str:
    with_thresholds = np.column_stack([np.ones(len(design)), design])
    implied = [
        repr(name)
        for at, name in enumerate(names)
        if linear_map(with_thresholds[:, : at + 1], design[:, [at]]) is not None
    ]
    which = f": the thresholds and the columns before imply {a_few(implied)}" if implied else ""
    return f"The design has redundant columns{which}. Drop what the others imply."


def _steering(model: Any, settings: Mapping[str, Any]) -> str | None:
    """The argument of ``fit`` that stood in the way, if one did."""
    longer = {**settings, "maxiter": settings["maxiter"] + _AMPLE_STEPS, "first_dep_update": 0}
    if model._twin()._solved(longer) is not None:
        if settings["first_dep_update"] >= max(settings["maxiter"], 1):
            return "first_dep_update must be below maxiter. Lower it, or leave it out."
        return (
            f"The fit did not converge within maxiter={settings['maxiter']} steps. It does with "
            f"maxiter={longer['maxiter']}."
        )
    has_start = settings["start_params"] is not None
    if has_start and model._twin()._solved(longer | {"start_params": None}) is not None:
        return "The fit did not converge from start_params, though it does without. Leave them out."
    return None


def _solution(fit: Fit) -> Fit | None:
    """From the solver's own start. None if there is no finite one."""
    start = fit.equations.start(fit.response, fit.offset)
    solved = solver.solved(replace(fit, linear_predictor=start))
    return None if solved is None or soundness.is_separated(solved) else solved


def _with_equal_slopes(fit: Fit) -> Fit:
    variables = fit.variables
    outcome = fit.outcome.for_columns(np.zeros(len(variables.names), dtype=bool))
    return solver.with_design(
        fit,
        outcome.design(variables.design),
        fit.equations.start(fit.response, fit.offset),
        outcome=outcome,
        param_names=outcome.param_names(variables.names),
    )


def _groups(fit: Fit, names: Sequence[str], design: Array) -> Iterator[tuple[str, Array]]:
    """Each group that `design` can move by itself: its description, and its count by category.

    A group is a level of a variable, or a pair of levels of two.
    """
    variables = [fit.design.variables[name] for name in names if name in fit.design.variables]
    discrete = [each for each in variables if each.discrete]
    with_thresholds = np.column_stack([np.ones(len(design)), design])
    in_category = fit.outcome.by_category(fit.response)  # (observations, categories)
    for chosen in [*combinations(discrete, 1), *combinations(discrete, 2)]:
        sizes = [len(each.distinct) for each in chosen]
        if np.prod(sizes) > _MOST_GROUPS:
            continue
        cells = np.ravel_multi_index([each.codes for each in chosen], sizes)
        for cell, row in zip(*np.unique(cells, return_index=True), strict=True):
            is_member = cells == cell
            counts = in_category[is_member].sum(axis=0)
            if counts.all() or linear_map(with_thresholds, 1.0 * is_member[:, None]) is None:
                continue
            levels = (f"{each.name} = {each.describe(each.values[row])}" for each in chosen)
            yield " and ".join(levels), counts


def _lacking_category(fit: Fit, unequal: Sequence[str]) -> str | None:
    """A group with thresholds of its own needs a row in every category."""
    is_unequal = [fit.outcome.has_unequal_slopes([at]) for at in range(len(fit.variables.names))]
    for group, counts in _groups(fit, unequal, fit.variables.design[:, is_unequal]):
        lacking = a_few(np.array(fit.outcome.labels)[counts == 0])
        return (
            f"No row with {group} is in category {lacking}, so the unequal slopes for "
            f"{a_few(map(repr, unequal))} have no estimate. Merge that category with a neighbour, "
            "or take the variable out of unequal=."
        )
    return None


def _separation(fit: Fit) -> str:
    for group, counts in _groups(fit, list(fit.design.variables), fit.variables.design):
        for end in (0, -1):
            if counts[end] == counts.sum():
                return (
                    f"The fit shows separation: every row with {group} is in category "
                    f"{fit.outcome.labels[end]}, so its coefficient is infinite. Merge that group "
                    "with another, or drop its term."
                )
    return (
        "The fit did not converge, or shows separation: the covariates may tell the categories "
        "apart without error, or one may have values so extreme that a probability rounds to 0. "
        "Take its log or cap it, drop terms, or merge rare categories."
    )


def _unequal_slopes(fit: Fit, unequal: Sequence[str]) -> str:
    # Taken one by one, the thresholds can be fitted even where their curves cross.
    apart = _solution(solver.with_structure(fit, Structure(fit.clusters), ""))
    if apart is not None:
        return _crossing(apart, fit.variables.design, unequal)
    return (
        f"With unequal slopes for {a_few(map(repr, unequal))} the fit shows separation at some "
        "threshold, though with equal slopes it does not. Merge rare categories, or take a "
        "variable out of unequal=."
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
