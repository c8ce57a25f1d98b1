"""What differs between a single number, an ordinal category and a nominal category as a response.

A categorical observation is held as several consecutive rows of 0/1 indicators.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gof_gee._arrays import Array, Matrix, by_row
from gof_gee.covariance.clusters import Clusters
from gof_gee.covariance.structures import NominalIndependence, OrdinalIndependence, Structure


@dataclass(frozen=True, eq=False)
class Outcome:
    """One number per observation, and the base of the categorical kinds."""

    categories: Array | None = None
    labels: Sequence[str] = ()

    ordered = True  # whether a larger response means more of something

    @property
    def rows(self) -> int:
        """Rows per observation."""
        return 1 if self.categories is None else len(self.categories) - 1

    def family_name(self, family: Any) -> str:
        return type(family).__name__

    def response(self, values: Array) -> Array:
        """The rows' responses, from one value per observation."""
        return values

    def design(self, design: Array) -> Array:
        """The design by row and parameter, from the formula's design by observation."""
        return design

    def sources(self, width: int) -> Array:
        """For each parameter, its column of the formula's design. A threshold has -1."""
        return np.arange(width)

    def param_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(names)

    def added(self, columns: Matrix) -> Matrix:
        """The columns by row with which columns by observation join the model."""
        return columns

    def mean(self, link: Any, predictor: Array) -> Array:
        return np.asarray(link.inverse(predictor))

    def derivative(self, slope: Array, mean: Array, change: Array) -> Array:
        """The change of the means for a `change` of the predictor. `slope` is the link's."""
        return change * by_row(slope, change)

    def is_possible(self, predictor: Array) -> Array:
        """For each column of predictors, whether every category has a probability."""
        return np.ones(predictor.shape[1], dtype=bool)

    def independence(self, clusters: Clusters) -> Structure:
        """Independent observations, each with its own true covariance."""
        return Structure(clusters)

    def quantities(self, response: str) -> list[str]:
        """In words, the means that an effect compares. A single mean needs no name."""
        return [""]

    def to_quantities(self) -> tuple[Array, Array]:
        """The matrix and the constant that turn one observation's rows into `quantities`."""
        return np.eye(self.rows), np.zeros(self.rows)

    def to_categories(self) -> tuple[Array, Array]:
        """The matrix and the constant that turn one observation's rows into categories."""
        return np.array([[-1.0, 1.0]]), np.array([1.0, 0.0])

    def covariance_root(self, mean: Array) -> Array:
        """A Cholesky factor of each observation's indicators' covariance."""
        return np.sqrt(mean * (1 - mean))[:, :, None]

    def for_columns(self, unequal: Array) -> Outcome:
        """The same response, for a design in which the marked columns have a slope per row."""
        return self


@dataclass(frozen=True, eq=False)
class Ordinal(Outcome):
    """The rows are the indicators ``y > c``. The `unequal` columns have a slope for each."""

    categories: Array
    unequal: tuple[int, ...] = ()

    @classmethod
    def of(cls, categories: Array, labels: Sequence[str] | None = None) -> Ordinal:
        return cls(categories, labels or [f"{each:g}" for each in categories])

    def family_name(self, family: Any) -> str:
        return "Ordinal"

    def response(self, values: Array) -> Array:
        return (values[:, None] > self.categories[:-1]).astype(float).ravel()

    def sources(self, width: int) -> Array:
        counts = np.where(np.isin(np.arange(width), self.unequal), self.rows, 1)
        return np.append(np.full(self.rows, -1), np.repeat(np.arange(width), counts))

    def _thresholds(self, width: int) -> Array:
        """For each parameter, the threshold that it belongs to, or -1 if it serves all."""
        every = list(range(self.rows))
        own = (every if at in self.unequal else [-1] for at in range(width))
        return np.concatenate([every, *own])

    def design(self, design: Array) -> Array:
        sources, thresholds = self.sources(design.shape[1]), self._thresholds(design.shape[1])
        applies = (thresholds == np.arange(self.rows)[:, None]) | (thresholds < 0)
        columns = np.column_stack([design, np.ones(len(design))])[:, sources]
        return (columns[:, None, :] * applies).reshape(-1, len(sources))

    def param_names(self, names: Sequence[str]) -> tuple[str, ...]:
        cuts = [f"I(y>{each:.1f})" for each in self.categories[:-1]]
        if list(self.labels) != [f"{each:g}" for each in self.categories]:
            cuts = [f"I(y>{each})" for each in self.labels[:-1]]
        found = list(cuts)
        for at, name in enumerate(names):
            found += [f"{name}:{cut}" for cut in cuts] if at in self.unequal else [name]
        return tuple(found)

    def added(self, columns: Matrix) -> Matrix:
        return columns[np.repeat(np.arange(columns.shape[0]), self.rows)]

    def is_possible(self, predictor: Array) -> Array:
        steps = np.diff(predictor.reshape(-1, self.rows, predictor.shape[1]), axis=1)
        return np.asarray((steps <= 0).all(axis=(0, 1)))

    def independence(self, clusters: Clusters) -> Structure:
        return OrdinalIndependence(clusters, self.rows)

    def quantities(self, response: str) -> list[str]:
        return [f"P({response} > {each})" for each in self.labels[:-1]]

    def to_categories(self) -> tuple[Array, Array]:
        unit = np.eye(self.rows + 1)
        return np.diff(unit, axis=0), unit[0]

    def covariance_root(self, mean: Array) -> Array:
        """Cumulative indicators form a Markov chain, which gives the factor in closed form."""
        steps = np.diff(1 / mean, axis=1, prepend=1.0)
        return np.tril(mean[:, :, None] * np.sqrt(steps)[:, None, :])

    def for_columns(self, unequal: Array) -> Ordinal:
        return replace(self, unequal=tuple(np.flatnonzero(unequal).tolist()))


@dataclass(frozen=True, eq=False)
class Nominal(Outcome):
    """The rows are the indicators of the categories in `order`, but for the last.

    The data fix `order`, so no result depends on the user's reference category. That is category
    0, and it matters only to the parameters.
    """

    categories: Array
    order: tuple[int, ...] = ()

    ordered = False

    def family_name(self, family: Any) -> str:
        return "Nominal"

    def response(self, values: Array) -> Array:
        return (values[:, None] == np.array(self.order[:-1])).astype(float).ravel()

    def design(self, design: Array) -> Array:
        unit = np.eye(self.rows + 1)[list(self.order), 1:]
        stacked = np.einsum("rk,np->nrkp", unit[:-1] - unit[-1], design)
        return stacked.reshape(len(design) * self.rows, -1)

    def sources(self, width: int) -> Array:
        return np.tile(np.arange(width), self.rows)

    def param_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{label}: {name}" for label in self.labels[1:] for name in names)

    def added(self, columns: Matrix) -> Matrix:
        if sparse.issparse(columns):
            return sparse.kron(columns, sparse.identity(self.rows), format="csr")
        return np.kron(columns, np.eye(self.rows))

    def mean(self, link: Any, predictor: Array) -> Array:
        logits = predictor.reshape(-1, self.rows, *predictor.shape[1:])
        largest = np.maximum(logits.max(axis=1, keepdims=True), 0)
        odds = np.exp(logits - largest)
        return (odds / (np.exp(-largest) + odds.sum(axis=1, keepdims=True))).reshape(
            predictor.shape
        )

    def derivative(self, slope: Array, mean: Array, change: Array) -> Array:
        """The derivative of the probabilities is their covariance, diag(p) - p p'."""
        mean = by_row(mean, change)
        own = mean * change
        shared = own.reshape(-1, self.rows, *own.shape[1:]).sum(axis=1)
        return own - mean * np.repeat(shared, self.rows, axis=0)

    def independence(self, clusters: Clusters) -> Structure:
        return NominalIndependence(clusters, self.rows)

    def quantities(self, response: str) -> list[str]:
        return [f"P({response} = {each})" for each in self.labels]

    def to_quantities(self) -> tuple[Array, Array]:
        return self.to_categories()

    def to_categories(self) -> tuple[Array, Array]:
        unit = np.eye(self.rows + 1)[list(self.order)]
        return unit[:-1] - unit[-1], unit[-1]

    def covariance_root(self, mean: Array) -> Array:
        covariance = mean[:, :, None] * (np.eye(self.rows) - mean[:, None, :])
        return np.linalg.cholesky(covariance + 1e-14 * np.eye(self.rows))
