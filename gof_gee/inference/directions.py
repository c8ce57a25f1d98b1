"""What a test's `directions` may return, besides a bare matrix. `GofTest` has a maker for each.

`about` is whatever the test needs for its conclusion. It is handed back untouched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from gof_gee._arrays import Array, Matrix


@dataclass(frozen=True)
class Directions:
    """A matrix with a row per row of the fit: C itself or, if `added`, Z with C = V^-1 D_Z."""

    matrix: Matrix
    added: bool = False
    about: Any = None
    # A linear map of the sums along their last axis, such as a cumulative sum.
    then: Callable[[Array], Array] | None = None
    # Whether the columns depend only on time and on what is constant in a cluster.
    by_design: bool = False


@dataclass(frozen=True)
class FirstOf:
    """Directions in order of preference. The first that add anything to the model are tested."""

    choices: Iterable[Any]


@dataclass(frozen=True)
class BestOf:
    """Named sets of directions. The best is tested, with allowance for the search."""

    sets: Iterable[tuple[str, Any]]
    most_df: int | None = None  # a larger set is left out
    about: Any = None


@dataclass(frozen=True)
class Moments:
    """Sums that are not linear in the residuals, with a covariance that the test worked out."""

    sums: Array
    covariance: Array
    about: Any = None


def as_directions(given: Any) -> Directions:
    return given if isinstance(given, Directions) else Directions(given)
