"""Array types and small linear-algebra helpers that every layer uses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gof_gee._errors import GofError
from gof_gee._limits import CHUNK

Array = NDArray[Any]
Matrix = Any  # a two-dimensional numpy array or a scipy.sparse matrix
Seed = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None

_CACHED, _FEWEST_ROWS = 60_000, 1_000  # numbers, and rows, in one slice of a long product


def generator(rng: Seed) -> np.random.Generator:
    """A Generator from what scipy.stats accepts as `rng`."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise GofError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from error


def pieces(count: int, cost: int, room: int = CHUNK) -> Iterator[slice]:
    """Cut `count` items of `cost` numbers each into slices of at most `room` numbers."""
    step = max(1, room // max(cost, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def indicators(codes: Array, count: int, values: Array | None = None) -> Matrix:
    """A sparse matrix with one entry per row, in the column that `codes` names."""
    rows = len(codes)
    entries = np.ones(rows) if values is None else values
    pattern = compact(codes), compact(np.arange(rows + 1))
    return sparse.csr_matrix((entries, *pattern), shape=(rows, count))


def compact(indices: Array) -> Array:
    """Indices in the type that scipy.sparse would otherwise scan for and convert to, each time."""
    return indices.astype(np.int32) if len(indices) < 2**31 > indices[-1] else indices


def by_row(values: Array, like: Array) -> Array:
    """`values` shaped to multiply each row of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def scale_rows(matrix: Matrix, values: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * values[:, None]
    factors = values if one_per_row(matrix) else np.repeat(values, np.diff(matrix.indptr))
    entries = matrix.data * factors
    return sparse.csr_matrix((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_products(*blocks: Array) -> Array:
    """Each row's Kronecker product. A block of one row stands for all rows."""
    result = blocks[0]
    for each in blocks[1:]:
        result = result[:, :, None] * each[:, None, :]
        result = result.reshape(len(result), -1)
    return result


def one_per_row(matrix: Matrix) -> bool:
    return matrix.nnz == matrix.shape[0] and bool((matrix.indptr[1:] > matrix.indptr[:-1]).all())


def inner_products(matrix: Matrix) -> Array:
    """matrix' matrix."""
    if not sparse.issparse(matrix):
        return matrix.T @ matrix
    rows, columns = matrix.shape
    if one_per_row(matrix):
        return np.diag(np.bincount(matrix.indices, matrix.data**2, columns))
    if rows * columns > 10 * matrix.nnz:
        return dense(matrix.T @ matrix)
    return np.sum([inner_products(dense(matrix[at])) for at in pieces(rows, 5 * columns)], axis=0)


def weighted_products(left: Matrix, weight: Array, right: Array) -> Array:
    """left' diag(weight) right, in slices of rows that stay in the processor's cache."""
    if sparse.issparse(left):
        return scale_rows(left, weight).T @ right
    if left.shape[1] > right.shape[1]:
        return weighted_products(right, weight, left).T
    total = np.zeros((left.shape[1], right.shape[1]))
    width = sum(total.shape)
    for at in pieces(len(weight), width, max(_CACHED, _FEWEST_ROWS * width)):
        total += (left[at] * weight[at, None]).T @ right[at]
    return total


def inverse(matrices: Array) -> Array:
    """Invert a stack of matrices. A singular one gets its pseudo-inverse."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices))


def is_positive_definite(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


def clip_spectrum(matrices: Array, floor: float) -> Array:
    """Raise the eigenvalues of symmetric matrices to `floor`, and restore their diagonals."""
    values, vectors = np.linalg.eigh(matrices)
    clipped = (vectors * np.maximum(values, floor)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    ratio = np.sqrt(np.einsum("...ii->...i", matrices) / np.einsum("...ii->...i", clipped))
    return clipped * ratio[..., :, None] * ratio[..., None, :]


def inverse_root(covariance: Array, tolerance: float = 1e-11) -> Array:
    """A matrix T with ``T' covariance T = I``, leaving out directions that have no variance."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    keep = values > tolerance * max(values[-1], 0) if len(values) else np.zeros(0, dtype=bool)
    return vectors[:, keep] / np.sqrt(values[keep])


def skewness(values: Array) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / len(centred) / squares.mean() ** 1.5)
