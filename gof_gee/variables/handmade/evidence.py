"""How likely a pattern is to be a coincidence, and what follows from that.

The chance depends on how many independent units show the pattern: rows, clusters, or the few sites
or periods whose values the columns take.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from gof_gee._arrays import Array
from gof_gee._kinds import Evidence
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.levels import Values
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import one_row_each

PROOF = 0.001
SUSPICION = 0.05


@dataclass(frozen=True)
class Follower:
    """A column that follows the exposure, or may do so.

    Attributes
    ----------
    values
        Its values, given those of the variables that have moved. Short of proof they serve only
        to see whether the matter changes a number.
    sign
        What the data show, as a clause for the user.
    formula
        The entry of ``derived=`` that would make it move, if one is known.
    is_level
        Whether it is another level of the exposure's factor, and so is set to 0.
    """

    name: str
    values: Callable[[Values], Array]
    evidence: Evidence = "proved"
    sign: str = ""
    formula: str | None = None
    is_level: bool = False


def evidence_from(chance: float) -> Evidence:
    if chance <= PROOF:
        return "proved"
    return "suspected" if chance <= SUSPICION else "possible"


def chance_of_match(made: Column, rows: Array, n_constants: int) -> float:
    """That a form with fitted constants gives the column's value in each of these rows.

    A value that many rows share is hit with its share of them, and any other only by agreeing to
    its last digit. Each constant can be spent on hitting one value, the least likely first.
    """
    codes = made.variable.codes[rows]
    counts = np.bincount(codes)[codes]
    by_digits = min(max(made.last_digit, made.precision) / made.spread, 0.5)
    chances = np.where(counts > 1, counts / len(rows), by_digits)
    return float(np.exp(np.log(np.sort(chances)[n_constants:]).sum()))


def chance_of_avoiding(one: Array, other: Array, units: Array) -> float:
    """That no unit has both marks, if they fell on the units independently (Fisher's exact test).

    For a of n units with one mark and b with the other, it is ``C(n - b, a) / C(n, a)``.
    """
    has_one = np.bincount(units, one) > 0
    has_other = np.bincount(units, other) > 0
    n = len(has_one)
    a = has_one.sum()
    b = has_other.sum()
    return float(np.exp(log_choose(n - b, a) - log_choose(n, a)))


def log_choose(n: float, k: float) -> float:
    return float(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def units_of(
    patterns: Sequence[Array], others: Iterable[Column], clusters: Clusters, fewest: int
) -> Array:
    """A code for each row, the same for rows that are no independent evidence of the `patterns`.

    One of `others` that fixes all the patterns, as a town's altitude fixes all about the town,
    shows that there are only so many units. It counts if it has at least `fewest` values.
    """
    units = np.arange(len(clusters.codes))
    if any(map(clusters.is_constant, patterns)):
        units = clusters.codes
    for other in sorted(others, key=lambda each: each.count):
        if fewest <= other.count <= units.max() and all(fixes(other, each) for each in patterns):
            return other.variable.codes
    return units


def codes_of_all(columns: Iterable[Column], known: Variables) -> Iterator[Array]:
    """The codes of these columns of the model, and of each column of the frame that it lacks."""
    yield from (each.variable.codes for each in columns)
    in_model = {each.variable.name for each in known.covariates}
    frame, rows = known.source
    for name, values in frame.items():
        if name not in in_model:
            with suppress(TypeError):  # values that cannot be hashed or sorted
                yield pd.factorize(values, sort=True)[0][rows]


def is_of_periods(column: Column, clusters: Clusters) -> bool:
    """Whether the clusters pass through the same several values, as through years."""
    passing = clusters.count_in(column.variable.codes, column.count)
    changes = not clusters.is_constant(column.variable.values)
    return bool(changes and column.count > 2 and passing.mean() > clusters.count / 2)


def is_covariate_of_periods(column: Column, clusters: Clusters) -> bool:
    """Such as a price index, and not the time itself.

    Whatever has a trend is in order with the time. So a step or a bend in it proves nothing: that
    may as well be one in the time.
    """
    if column.variable.kind != "number" or not is_of_periods(column, clusters):
        return False
    seen = column.variable.distinct
    steps = np.diff(seen)
    is_even = np.isclose(steps, steps.min()).mean() > 0.8  # a period may be missing
    return not (is_even or seen[0] in (0, 1))


def fixes(column: Column, values: Array) -> bool:
    """Whether rows that agree in the column agree in `values` too."""
    variable = column.variable
    return bool((values[one_row_each(variable)][variable.codes] == values).all())


def sample_of(n_rows: int, most: int = 1_000) -> Array:
    """Rows on which a form is first tried. They rule out nearly all."""
    if n_rows <= most:
        return np.arange(n_rows)
    # At random, as an even step could fall on the same visit of every subject.
    return np.random.default_rng(0).integers(n_rows, size=most)


def least_squares(columns: Array, targets: Array) -> Array | None:
    """The coefficients, or None if the rows do not identify them."""
    norms = np.linalg.norm(columns, axis=0)
    if not (np.isfinite(norms).all() and norms.all()):
        return None
    # Scaled columns, or lstsq would drop one in small units as redundant.
    found, _, rank, _ = np.linalg.lstsq(columns / norms, targets, rcond=1e-9)
    return (found.T / norms).T if rank == columns.shape[1] else None
