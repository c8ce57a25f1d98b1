"""Ordinal and nominal responses, each observation of which is several rows of 0/1 indicators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse, special

from gof_gee._arrays import Array, Matrix, by_row
from gof_gee._errors import GofError, NotApplicableError, a_few
from gof_gee._kinds import StructureName
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.structures import NominalIndependence, OrdinalIndependence, Structure
from gof_gee.gee.variance import VarianceLaw
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable


@dataclass(frozen=True, eq=False)
class Categorical(Outcome):
    """What the two share. `Outcome` says what each method is for.

    With two categories there is one row, and the results are those of a 0/1 response.
    """

    categories: Array

    @property
    def rows(self) -> int:
        return len(self.categories) - 1

    def level(self, response: Array) -> Array:
        return self.by_category(response) @ self.categories

    def value_of(self, drawn: Array) -> Array:
        return self.categories[drawn]

    def require_possible(self, predictor: Array, mean: Array) -> None:
        if self.is_scalar:
            return
        if not self.is_possible(predictor[:, None])[0]:
            raise GofError(
                "The fitted thresholds are out of order, so a category has negative probability. "
                "Merge rare categories, or fit again with OrdinalIndependence."
            )
        vanishes = (self.by_category(mean) < 1e-14).any(axis=0)
        if vanishes.any():
            lost = np.array(self.labels)[vanishes]
            raise GofError(
                f"The fit gives category {a_few(lost)} a probability of 0 for "
                "some rows. If a covariate has extreme values, take its log or cap it. Otherwise "
                "merge the category with a neighbour, or drop the covariate that separates it."
            )

    def whitened(self, root: Array, residual: Array) -> Array:
        as_columns = self.by_observation(residual)[..., None]  # (observations, rows, 1)
        return np.linalg.solve(root, as_columns)[..., 0]

    def variance_shortfall(self, root: Array, residual: Array, directions: Array) -> Array:
        directions = self.by_observation(directions)  # (observations, rows, columns)
        expected = np.swapaxes(root, 1, 2) @ directions  # L'a, whose squares sum to a' L L' a
        observed = self.by_observation(residual)[:, None] @ directions  # r'a
        return (expected**2).sum(axis=(0, 1)) - (observed**2).sum(axis=(0, 1))

    def quasi_likelihood(
        self, law: VarianceLaw, response: Array, mean: Array, floor: float = 0.0
    ) -> Array:
        """The multinomial log-likelihood, ``sum_c y_c log p_c``."""
        if self.is_scalar:
            return super().quasi_likelihood(law, response, mean, floor)
        shares = np.maximum(self.by_category(mean), floor)
        return special.xlogy(self.by_category(response), shares).sum(axis=1)

    def category_counts(self, response: Array) -> dict[str, int]:
        counts = self.by_category(response).sum(axis=0).round().astype(int)
        return dict(zip(self.labels, counts, strict=True))

    def series(self, values: Array) -> Array:
        return self.by_category(values)

    def series_directions(self, member: Matrix) -> Matrix:
        # A column for each group and category. The constant cancels from a residual.
        matrix, _ = self.to_categories()
        return sparse.kron(member, matrix, format="csr")

    def series_sd(self, mean: Array, sd: Array) -> Array:
        shares = self.by_category(mean)
        return np.sqrt(shares * (1 - shares))

    def series_keys(self) -> list[dict[str, str]]:
        return [{"category": label} for label in self.labels]

    def level_range(self, response_range: tuple[float, float]) -> tuple[float, float]:
        return self.categories[0], self.categories[-1]


@dataclass(frozen=True, eq=False)
class Ordinal(Categorical):
    """The cumulative model ``g(P(y > c)) = threshold_c + x'b``. Its rows are the ``y > c``.

    The `unequal` columns of the formula's design have a slope for each threshold: the partial
    proportional odds model. The parameters are the thresholds, and then each column's slopes.

    References
    ----------
    Peterson and Harrell (1990). *Applied Statistics* 39, 205-217.
    """

    unequal: tuple[int, ...] = ()

    supplies_intercept: ClassVar[bool] = True  # the thresholds
    correlated_structures: ClassVar[tuple[StructureName, ...]] = ("GlobalOddsRatio",)

    @classmethod
    def of(cls, categories: Array, labels: Sequence[str] | None = None) -> Ordinal:
        return cls(categories, labels or [f"{each:g}" for each in categories])

    def response(self, values: Array) -> Array:
        """`values` may have a column for each of several data sets."""
        cuts = by_row(self.categories[:-1], values)
        above = values[:, None] > cuts  # (observations, rows, ...)
        return above.astype(float).reshape(-1, *values.shape[1:])

    def family_name(self, family: Any) -> str:
        return "Ordinal"

    def design(self, design: Array) -> Array:
        sources = self.sources(design.shape[1])
        threshold = self._threshold_of_each(design.shape[1])
        # A parameter acts on its own threshold's row, or else on every row.
        applies = (threshold == np.arange(self.rows)[:, None]) | (threshold < 0)
        # The thresholds' source, -1, picks the column of ones.
        columns = np.column_stack([design, np.ones(len(design))])[:, sources]
        stacked = columns[:, None, :] * applies  # (observations, rows, parameters)
        return stacked.reshape(-1, len(sources))

    def sources(self, width: int) -> Array:
        columns = np.arange(width)
        slopes_per_column = np.where(np.isin(columns, self.unequal), self.rows, 1)
        return np.append(np.full(self.rows, -1), np.repeat(columns, slopes_per_column))

    def _threshold_of_each(self, width: int) -> Array:
        """For each parameter, the threshold that it belongs to, or -1 if it serves all."""
        every = list(range(self.rows))
        of_slopes = [every if column in self.unequal else [-1] for column in range(width)]
        return np.concatenate([every, *of_slopes])

    def param_names(self, names: Sequence[str]) -> tuple[str, ...]:
        labelled_by_number = list(self.labels) == [f"{each:g}" for each in self.categories]
        if labelled_by_number:
            cuts = [f"I(y>{each:.1f})" for each in self.categories[:-1]]  # as statsmodels has them
        else:
            cuts = [f"I(y>{each})" for each in self.labels[:-1]]

        param_names = list(cuts)
        for column, name in enumerate(names):
            if column in self.unequal:
                param_names.extend(f"{name}:{cut}" for cut in cuts)
            else:
                param_names.append(name)
        return tuple(param_names)

    def added(self, columns: Matrix) -> Matrix:
        # Indexing repeats the rows of a sparse matrix too, which np.repeat cannot.
        return columns[np.repeat(np.arange(columns.shape[0]), self.rows)]

    @property
    def extra_slopes(self) -> int:
        return self.rows - 1

    def by_threshold(self, columns: Array) -> Array:
        # The first threshold keeps the common slope.
        return np.kron(columns, np.eye(self.rows)[:, 1:])

    def has_unequal_slopes(self, columns: Sequence[int]) -> bool:
        return not set(self.unequal).isdisjoint(columns)

    def for_columns(self, unequal: Array) -> Ordinal:
        return replace(self, unequal=tuple(np.flatnonzero(unequal).tolist()))

    def is_possible(self, predictor: Array) -> Array:
        # P(y > c) must not rise with c, or a category would have a negative probability.
        rises = np.diff(self.by_observation(predictor), axis=1)
        return np.asarray((rises <= 0).all(axis=(0, 1)))

    def independence(self, clusters: Clusters) -> Structure:
        return OrdinalIndependence(clusters, self.rows)

    def covariance_root(self, mean: Array, sd: Array) -> Array:
        """The Cholesky factor of the cumulative indicators' covariance, in closed form.

        With ``p_j = P(y > j)`` and ``p_(-1) = 1``, rows j >= k have the covariance
        ``p_j p_k (1 / p_k - 1)``. The bracket is a telescoping sum, so that::

            L_jk = p_j sqrt(1 / p_k - 1 / p_(k-1))
        """
        if self.is_scalar:
            return super().covariance_root(mean, sd)
        above = self.by_observation(mean)
        steps = np.diff(1 / above, axis=1, prepend=1.0)
        return np.tril(above[:, :, None] * np.sqrt(steps)[:, None, :])

    def standardized(self, residual: Array, mean: Array, sd: Array) -> Array:
        """That of the category's position 0, 1, 2, ..., which is the sum of the indicators."""
        position_residual = self.by_observation(residual).sum(axis=1)
        return position_residual / position_sd(self.by_observation(mean))

    def to_categories(self) -> tuple[Array, Array]:
        """P(y = c) is P(y > c - 1) - P(y > c)."""
        unit = np.eye(self.rows + 1)
        return np.diff(unit, axis=0), unit[0]

    def row_keys(self) -> list[dict[str, float]]:
        return [{"above": each} for each in self.categories[:-1]]

    def fitted_level(self, mean: Array) -> Variable:
        return super().fitted_level(self.level(mean))

    def quantities(self, response: str) -> list[str]:
        return [f"P({response} > {each})" for each in self.labels[:-1]]


def position_sd(above: Array) -> Array:
    """The standard deviation of a position y in 0, 1, ..., from the columns P(y > k).

    ``E(y) = sum_k P(y > k)``, and ``E(y^2) = sum_k (2k + 1) P(y > k)``.
    """
    mean_square = above @ (2 * np.arange(above.shape[1]) + 1)
    variance = mean_square - above.sum(axis=1) ** 2
    return np.sqrt(np.maximum(variance, 1e-300))  # rounding can take it to 0 or below


@dataclass(frozen=True, eq=False)
class Nominal(Categorical):
    """The multinomial logit. Its rows are the indicators of the categories in `order` but the last.

    The data fix `order`, so no result depends on the user's reference category. That is category
    0, and it matters only to the parameters.
    """

    order: tuple[int, ...] = ()

    ordered: ClassVar[bool] = False
    correlated_structures: ClassVar[tuple[StructureName, ...]] = ()

    def response(self, values: Array) -> Array:
        in_category = values[:, None] == np.array(self.order[:-1])  # (observations, rows)
        return in_category.astype(float).ravel()

    def require_order(self) -> None:
        raise NotApplicableError(
            "The test has no meaning for a nominal response, whose categories have no order and no "
            "single fitted value."
        )

    def family_name(self, family: Any) -> str:
        return "Nominal"

    def design(self, design: Array) -> Array:
        # The user's log odds are against category 0, and the rows' against the last in `order`.
        # Each category picks its own set of the user's coefficients, and category 0 picks none.
        picks = np.eye(self.rows + 1)[list(self.order), 1:]
        contrasts = picks[:-1] - picks[-1]
        # (observations n, rows r, sets of coefficients k, columns p)
        stacked = np.einsum("rk,np->nrkp", contrasts, design)
        return stacked.reshape(len(design) * self.rows, -1)

    def sources(self, width: int) -> Array:
        return np.tile(np.arange(width), self.rows)

    def param_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(prefix + name for prefix in self.slope_prefixes() for name in names)

    def added(self, columns: Matrix) -> Matrix:
        if sparse.issparse(columns):
            return sparse.kron(columns, sparse.identity(self.rows), format="csr")
        return np.kron(columns, np.eye(self.rows))

    @property
    def coefficients_per_column(self) -> int:
        return self.rows

    def mean(self, link: Any, predictor: Array) -> Array:
        """``p_c = exp(eta_c) / (1 + sum_k exp(eta_k))``."""
        logits = self.by_observation(predictor)
        largest = np.maximum(logits.max(axis=1, keepdims=True), 0)  # taken out against overflow
        odds = np.exp(logits - largest)
        total = np.exp(-largest) + odds.sum(axis=1, keepdims=True)
        return (odds / total).reshape(predictor.shape)

    def derivative(self, slope: Array, mean: Array, change: Array) -> Array:
        """The derivative of the probabilities is their covariance, diag(p) - p p'."""
        mean = by_row(mean, change)
        own = mean * change
        shared = self.by_observation(own).sum(axis=1)
        return own - mean * np.repeat(shared, self.rows, axis=0)

    @property
    def derivative_is_covariance(self) -> bool:
        return True

    def independence(self, clusters: Clusters) -> Structure:
        return NominalIndependence(clusters, self.rows)

    def covariance_root(self, mean: Array, sd: Array) -> Array:
        shares = self.by_observation(mean)
        covariance = shares[:, :, None] * (np.eye(self.rows) - shares[:, None, :])
        # A probability near 0 leaves the matrix singular to within rounding.
        return np.linalg.cholesky(covariance + 1e-14 * np.eye(self.rows))

    def to_categories(self) -> tuple[Array, Array]:
        """The last category in `order` has what the others leave."""
        unit = np.eye(self.rows + 1)[list(self.order)]
        return unit[:-1] - unit[-1], unit[-1]

    def fitted_level(self, mean: Array) -> Variable:
        last = 1 - self.by_observation(mean).sum(axis=1)
        return Variable("fitted share of the commonest category", last)

    def quantities(self, response: str) -> list[str]:
        return [f"P({response} = {each})" for each in self.labels]

    def to_quantities(self) -> tuple[Array, Array]:
        return self.to_categories()

    def slope_prefixes(self) -> list[str]:
        return [f"{each}: " for each in self.labels[1:]]

    def slopes(self, change: Array) -> Array:
        """Those of each category's log odds against the user's reference."""
        # The design of a single 1 maps the user's log odds to the rows'.
        contrasts = self.design(np.ones((1, 1)))
        return np.linalg.solve(contrasts, change)
