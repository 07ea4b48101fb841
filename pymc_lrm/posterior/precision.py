"""Square roots of precision matrices, dense or sparse, which the samplers use alike."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import is_sparse

# Relative to the diagonal. A vast scale on an unidentified coefficient would leave a pivot to rounding.
_JITTER = 1e-14


class Root(Protocol):
    """A matrix R for which the precision is R·Rᵀ."""

    @property
    def log_determinant(self) -> float:
        """Of R."""

    def whiten(self, gradient: Array) -> Array:
        """R⁻¹·gradient."""

    def colour(self, noise: Array) -> Array:
        """R⁻ᵀ·noise, which gives standard normal noise this precision."""

    def uncolour(self, gap: Array) -> Array:
        """Rᵀ·gap."""


class Factoriser(Protocol):
    """Finds roots of one matrix plus values that change at fixed places. Each thread needs its own."""

    def root(self, values: Array) -> Root | None:
        """None unless the sum is positive definite."""


class Places(NamedTuple):
    """Distinct entries of a symmetric matrix, on or above its diagonal."""

    rows: Array
    columns: Array

    @classmethod
    def none(cls) -> "Places":
        return cls(np.empty(0, int), np.empty(0, int))


def factoriser(matrix: Any, places: Places) -> Factoriser:
    return _SparseFactoriser(matrix, places) if is_sparse(matrix) else _DenseFactoriser(matrix, places)


def root_of(matrix: Any) -> Root | None:
    return factoriser(matrix, Places.none()).root(np.empty(0))


class _DenseRoot(NamedTuple):
    lower: Array
    log_determinant: float

    def whiten(self, gradient: Array) -> Array:
        return scipy.linalg.blas.dtrsv(self.lower, gradient, 1, 0, True) if len(gradient) else gradient

    def colour(self, noise: Array) -> Array:
        return scipy.linalg.blas.dtrsv(self.lower, noise, 1, 0, True, True) if len(noise) else noise

    def uncolour(self, gap: Array) -> Array:
        return gap @ self.lower


class _DenseFactoriser:
    def __init__(self, matrix: Array, places: Places) -> None:
        self._size = len(matrix)
        self._entries = np.array(matrix, dtype=float).ravel()
        self._entries[:: self._size + 1] += _JITTER * matrix.diagonal()
        self._places = places.rows * self._size + places.columns

    def root(self, values: Array) -> Root | None:
        entries = self._entries.copy()
        entries[self._places] += values
        by_column = entries.reshape(self._size, self._size).T
        lower, failed = scipy.linalg.lapack.dpotrf(by_column, True, True, True)
        log_determinant = np.nan if failed else np.log(lower.diagonal()).sum()
        return _DenseRoot(lower, log_determinant) if abs(log_determinant) < np.inf else None


class _SparseRoot(NamedTuple):
    """A permutation, times a unit lower triangle held by columns, times a diagonal."""

    order: Array
    starts: Array
    rows: Array
    values: Array
    diagonal: Array
    log_determinant: float

    def whiten(self, gradient: Array) -> Array:
        return _forward(self, gradient)

    def colour(self, noise: Array) -> Array:
        return _backward(self, noise)

    def uncolour(self, gap: Array) -> Array:
        lower = scipy.sparse.csc_array((self.values, self.rows, self.starts), (len(gap), len(gap)))
        ordered = gap[self.order]
        return self.diagonal * (ordered + ordered @ lower)


@kernel
def _forward(root: _SparseRoot, right: Array) -> Array:
    solved = right[root.order]
    for column in range(solved.size):
        known = solved[column]
        for entry in range(root.starts[column], root.starts[column + 1]):
            solved[root.rows[entry]] -= root.values[entry] * known
    return solved / root.diagonal


@kernel
def _backward(root: _SparseRoot, right: Array) -> Array:
    solved = right / root.diagonal
    unordered = np.empty(solved.size)
    for column in range(solved.size - 1, -1, -1):
        total = solved[column]
        for entry in range(root.starts[column], root.starts[column + 1]):
            total -= root.values[entry] * solved[root.rows[entry]]
        solved[column] = unordered[root.order[column]] = total
    return unordered


class _SparseFactoriser:
    """QDLDL finds an order with little fill once, and then only redoes the arithmetic."""

    def __init__(self, matrix: Any, places: Places) -> None:
        import qdldl

        size = matrix.shape[0]
        upper = scipy.sparse.triu(matrix, format="coo")
        diagonal = np.arange(size)
        rows = np.concatenate([places.rows, upper.row, diagonal])
        columns = np.concatenate([places.columns, upper.col, diagonal]).astype(np.int64)
        values = np.concatenate([np.zeros(len(places.rows)), upper.data, _JITTER * matrix.diagonal()])
        keys, positions = np.unique(columns * size + rows, return_inverse=True)
        self._places = positions[: len(places.rows)]
        self._entries = np.bincount(positions, values)

        # The order depends on the pattern alone, so the identity serves to find it.
        identity = (keys % size == keys // size).astype(float)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._upper = scipy.sparse.csc_matrix((identity, keys % size, starts), matrix.shape)
        self._solver = qdldl.Solver(self._upper, upper=True)

    def root(self, values: Array) -> Root | None:
        self._upper.data[:] = self._entries
        self._upper.data[self._places] += values
        self._solver.update(self._upper, upper=True)
        lower, pivots, order = self._solver.factors()
        if not 0 < pivots.min() <= pivots.max() < np.inf:
            return None
        diagonal = np.sqrt(pivots)
        return _SparseRoot(order, lower.indptr, lower.indices, lower.data, diagonal, np.log(diagonal).sum())
