"""The user's matrix with a last column of ones, and its products in float64.

A *point* has the axes (output, column), and margins have (output, row). All dense products use
SciPy's BLAS: NumPy brings a second one, whose idle threads would compete with those of the first.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from smg_jax.linear.inputs import Matrix

# A dense matrix with more entries is never copied whole, but read in blocks that stay in cache.
_COPIED_ENTRIES, _BLOCK_ENTRIES = 1 << 22, 1 << 17
# A sparse matrix is quicker as a dense one if it is this small, or this full.
_SMALL_ENTRIES, _FULL = 1 << 16, 0.3
# Rough nanoseconds for a flop of BLAS, an entry of a dense pass, a stored entry of a sparse
# product, a product of two such entries, and a call from Python.
FLOP, _ENTRY, _STORED, _PAIR, CALL = 0.04, 0.5, 1.0, 6.0, 20_000

Entrywise: TypeAlias = Callable[[np.ndarray], np.ndarray] | None
_BothWays: TypeAlias = tuple[scipy.sparse.csr_matrix, scipy.sparse.csc_matrix]


def dot(first: np.ndarray, second: np.ndarray) -> float:
    return blas.ddot(first.ravel(), second.ravel())


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, without a copy of `right` in either memory order."""
    is_flipped = not right.flags.c_contiguous
    flipped = right if is_flipped else right.T
    if len(left) == 1:
        return blas.dgemv(1.0, flipped, left[0], trans=is_flipped)[None]
    return blas.dgemm(1.0, flipped, left.T, trans_a=is_flipped).T


def table_of(matrix: Matrix) -> "Table":
    if isinstance(matrix, np.ndarray):
        return DenseTable(matrix)
    entries = matrix.shape[0] * matrix.shape[1]
    if entries <= _SMALL_ENTRIES or matrix.nnz >= _FULL * entries:
        return DenseTable(matrix.toarray())
    return SparseTable(matrix)


class Table:
    """`entrywise`, where a product takes it, is applied to each entry first, and keeps 0 and 1."""

    matrix: Any  # An array or a CSR matrix, by the kind of table.

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def times(self, point: np.ndarray, entrywise: Entrywise = None) -> np.ndarray:
        weights = point[:, :-1]
        if not weights.any():
            return np.repeat(point[:, -1:], self.shape[0], axis=1)
        return self._times(weights, entrywise) + point[:, -1:]

    def transposed_times(self, values: np.ndarray, entrywise: Entrywise = None) -> np.ndarray:
        sums = values.sum(axis=1, keepdims=True)
        return np.concatenate([self._transposed_times(values, entrywise), sums], axis=1)

    @functools.cached_property
    def typical_entries(self) -> np.ndarray:
        """The harmonic mean of each column's non-zero sizes, which huge entries cannot raise."""
        ones = np.ones((1, self.shape[0]))
        counts = self.transposed_times(ones, lambda x: 1.0 * (x != 0))
        inverses = self.transposed_times(ones, lambda x: 1 / np.where(x, np.abs(x), np.inf))
        return counts / np.where(counts, inverses, 1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Xᵀ·diag(weights)·X, for weights of at least 0."""
        width, roots = self.shape[1], np.sqrt(weights)
        upper, sums = np.zeros((width, width), order="F"), np.zeros(width)
        length = max(_BLOCK_ENTRIES // width, 512)
        for first in range(0, len(roots), length):
            rows = slice(first, first + length)
            block = self.dense_rows(rows) * roots[rows, None]
            is_flipped = not block.flags.f_contiguous
            flipped = block.T if is_flipped else block
            upper = blas.dsyrk(1.0, flipped, 1.0, upper, trans=not is_flipped, overwrite_c=True)
            sums += product(roots[None, rows], block)[0]
        whole = np.empty((width + 1, width + 1))
        np.add(upper, upper.T, out=whole[:-1, :-1])
        np.fill_diagonal(whole[:-1, :-1], upper.diagonal())
        whole[-1] = whole[:, -1] = np.append(sums, weights.sum())
        return whole

    def gram_cost(self) -> float:
        size, width = self.shape
        return size * width * (width * FLOP + 4 * _ENTRY) + 2 * CALL

    def product_cost(self, outputs: int) -> float:
        raise NotImplementedError

    def dense_rows(self, rows: slice) -> np.ndarray:
        raise NotImplementedError

    def rows(self, rows: slice) -> "Table":
        raise NotImplementedError

    def columns(self, chosen: np.ndarray) -> "Table":
        raise NotImplementedError

    def minus(self, centres: np.ndarray) -> "Table":
        raise NotImplementedError

    def _times(self, weights: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        raise NotImplementedError

    def _transposed_times(self, values: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        raise NotImplementedError


class DenseTable(Table):
    def __init__(self, matrix: np.ndarray, centres: np.ndarray | None = None) -> None:
        if matrix.size <= _COPIED_ENTRIES:
            matrix = matrix.astype(np.float64, copy=False) if centres is None else matrix - centres
            matrix = matrix if matrix.flags.forc else matrix.copy()
            centres = None
        self.matrix = matrix
        self._centres = centres

    def product_cost(self, outputs: int) -> float:
        return self.matrix.size * (_ENTRY + 2 * FLOP * outputs) + CALL

    def dense_rows(self, rows: slice) -> np.ndarray:
        return self.matrix[rows] if self._centres is None else self.matrix[rows] - self._centres

    def rows(self, rows: slice) -> Table:
        return DenseTable(self.matrix[rows], self._centres)

    def columns(self, chosen: np.ndarray) -> Table:
        centres = None if self._centres is None else self._centres[chosen]
        return DenseTable(self.matrix.take(chosen, axis=1), centres)

    def minus(self, centres: np.ndarray) -> Table:
        return DenseTable(self.matrix, centres)

    def _times(self, weights: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        parts = [product(weights, block.T) for _, block in self._blocks(entrywise)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _transposed_times(self, values: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        parts = (product(values[:, rows], block) for rows, block in self._blocks(entrywise))
        return functools.reduce(np.add, parts)

    def _blocks(self, entrywise: Entrywise) -> Iterator[tuple[slice, np.ndarray]]:
        size, width = self.shape
        is_ready = self.matrix.dtype == np.float64 and self.matrix.flags.forc
        is_ready &= self._centres is None and entrywise is None
        length = size if is_ready else max(_BLOCK_ENTRIES // width, 16)
        for first in range(0, size, length):
            rows = slice(first, first + length)
            block = self.dense_rows(rows).astype(np.float64, copy=False)
            yield rows, block if entrywise is None else entrywise(block)


class SparseTable(Table):
    def __init__(self, matrix: scipy.sparse.csr_matrix) -> None:
        self.matrix = matrix.astype(np.float64, copy=False)
        self._forms: dict[Entrywise, _BothWays] = {None: (self.matrix, self.matrix.T)}

    def gram(self, weights: np.ndarray) -> np.ndarray:
        if self.gram_cost() == super().gram_cost():
            return super().gram(weights)
        weighted = self._with(self.matrix.data * np.repeat(weights, np.diff(self.matrix.indptr)))
        whole = np.empty((self.shape[1] + 1,) * 2)
        whole[:-1, :-1] = (self._by_column @ weighted).toarray()
        whole[-1] = whole[:, -1] = self.transposed_times(weights[None])[0]
        return whole

    def gram_cost(self) -> float:
        return min(super().gram_cost(), self._pairs * _PAIR + 10 * CALL)

    def product_cost(self, outputs: int) -> float:
        return (self.matrix.nnz * (1 + outputs) / 2 + sum(self.shape) * outputs) * _STORED + CALL

    def dense_rows(self, rows: slice) -> np.ndarray:
        return self.matrix[rows].toarray()

    def rows(self, rows: slice) -> Table:
        return table_of(self.matrix[rows])

    def columns(self, chosen: np.ndarray) -> Table:
        return table_of(self.matrix[:, chosen])

    def minus(self, centres: np.ndarray) -> Table:
        ones = scipy.sparse.csr_matrix(np.ones((self.shape[0], 1)))
        return SparseTable(self.matrix - ones @ scipy.sparse.csr_matrix(centres))

    def _times(self, weights: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        return np.ascontiguousarray((self._form(entrywise)[0] @ weights.T).T)

    def _transposed_times(self, values: np.ndarray, entrywise: Entrywise) -> np.ndarray:
        return (self._form(entrywise)[1] @ values.T).T

    @functools.cached_property
    def _pairs(self) -> float:
        lengths = np.diff(self.matrix.indptr).astype(float)
        return dot(lengths, lengths)

    @functools.cached_property
    def _by_column(self) -> scipy.sparse.csr_matrix:
        return self.matrix.T.tocsr()

    def _form(self, entrywise: Entrywise) -> _BothWays:
        if entrywise is not None and entrywise not in self._forms:
            changed = self._with(entrywise(self.matrix.data))
            self._forms[entrywise] = changed, changed.T
        return self._forms[entrywise]

    def _with(self, values: np.ndarray) -> scipy.sparse.csr_matrix:
        parts = values, self.matrix.indices, self.matrix.indptr
        return scipy.sparse.csr_matrix(parts, self.shape)
