"""Other forms of a table, on which a problem has the same optimum and is easier to solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from smg_jax.linear.solver.factor import LARGEST_FACTOR
from smg_jax.linear.solver.table import FLOP, DenseTable, SparseTable, Table, product

# A column is centred if its median lies this many interquartile ranges from zero.
_FAR = 5.0
_SAMPLE_ROWS = 63
_LARGEST_BASIS = 1 << 26


class Form(NamedTuple):
    """A table, and the maps of a point `into` this form and `back`, which keep its margins."""

    table: Table
    into: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


def unchanged(table: Table) -> Form:
    return Form(table, into=lambda point: point, back=lambda point: point)


def centred(table: Table, fit_intercept: bool) -> Form:
    """Subtracts its median from each column that lies far from zero, such as a date."""
    if not fit_intercept or not (centres := _centres(table)).any():
        return unchanged(table)

    def shifted(point: np.ndarray, sign: int) -> np.ndarray:
        point = point.copy()
        point[:, -1] += sign * (point[:, :-1] * centres).sum(axis=1)
        return point

    return Form(table.minus(centres), lambda p: shifted(p, 1), lambda p: shifted(p, -1))


def _centres(table: Table) -> np.ndarray:
    """Medians, since typos don't move them. Zero for the columns that need no centring."""
    size, width = table.shape
    sample = table.matrix[:: size // _SAMPLE_ROWS + 1]
    columns = np.arange(width)
    if isinstance(table, SparseTable):
        columns = np.flatnonzero(4 * sample.getnnz(axis=0) > 3 * sample.shape[0])
        sample = sample[:, columns].toarray()
    quarter = len(sample) // 4
    low, median, high = np.sort(sample, axis=0)[[quarter, len(sample) // 2, -1 - quarter]]
    centres = np.zeros(width)
    centres[columns] = np.where(np.abs(median) > _FAR * (high - low), median, 0)
    return centres


def row_space_cost(table: Table) -> float | None:
    """In nanoseconds. None if the table is not wide, or too large."""
    size, width = table.shape
    if size >= width or size > LARGEST_FACTOR or size * width > _LARGEST_BASIS:
        return None
    # A pivoted QR takes 4·rows²·columns flops, at a quarter of the usual speed.
    return 16 * size**2 * width * FLOP


def row_space(table: Table) -> Form:
    """A square table for a wide one. Weights outside the rows' span only add to an L2 term."""
    rows = table.dense_rows(slice(None)).astype(np.float64, copy=False)
    # With the largest columns first and pivoting, small ones are not lost in their rounding.
    order = np.argsort(-np.abs(rows).max(axis=0))
    basis, triangle, pivots = scipy.linalg.qr(rows[:, order].T, mode="economic", pivoting=True)
    basis = basis[np.argsort(order)]

    def turned(point: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.hstack([product(point[:, :-1], by), point[:, -1:]])

    square = DenseTable(triangle.T[np.argsort(pivots)])
    return Form(square, lambda p: turned(p, basis), lambda p: turned(p, basis.T))
