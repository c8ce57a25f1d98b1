"""What a test's `directions` may return, besides a bare matrix. `GofTest` has a maker for each."""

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
    then: Callable[[Array], Array] | None = None
    by_design: bool = False


@dataclass(frozen=True)
class FirstOf:
    choices: Iterable[Any]


@dataclass(frozen=True)
class BestOf:
    sets: Iterable[tuple[str, Any]]
    most_df: int | None = None
    about: Any = None


@dataclass(frozen=True)
class Moments:
    sums: Array
    covariance: Array
    about: Any = None


def as_directions(given: Any) -> Directions:
    return given if isinstance(given, Directions) else Directions(given)
