"""The solver's arrays and first state, from the data."""

from typing import Any

import numpy as np
import scipy.sparse

from smg_jax._xla.row_loops import StridedRows
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.rows import aligned_zeros, interleave
from smg_jax.linear.solver.basis import Basis
from smg_jax.linear.solver.epoch import Solver
from smg_jax.linear.solver.problem import Problem
from smg_jax.linear.solver.rates import first_rates
from smg_jax.linear.solver.state import SolverState

# A spring's curvature, as a share of the loss's own along that column.
_SPRING = 1e-4


def set_up(
    problem: Problem, basis: Basis, dtype: np.dtype, tolerance: float, start: Any
) -> tuple[Solver, SolverState]:
    """`dtype` is that of the matrix's entries. `start` is None, or weights and an intercept."""
    matrix, outputs = problem.matrix, problem.targets.outputs
    (size, width), curvature = matrix.shape, LOSSES[problem.loss].curvature
    bias, first_loss = _best_constant(problem)
    counts, squares = _column_sums(matrix, dtype)
    is_used = squares > 0
    rates, spread = first_rates(problem, counts, squares, first_loss), size / np.maximum(counts, 1)

    columns, limits = (_zeros(_room(width, 256), fields) for fields in (2 * outputs + 2, 4))
    columns[:width, -2], columns[:width, -1] = rates.columns, rates.columns * spread
    limits[:width] = np.stack([*rates[:3], spread], axis=1)
    intercept = np.concatenate([bias, np.zeros(outputs), [rates.intercept] * 2])
    examples = _zeros(_room(size + 1, 1024), 2)
    examples[:size, 0], examples[:size, 1] = problem.targets.values, problem.row_weights
    slopes, earlier, move = (_zeros(len(table), outputs) for table in (examples, columns, columns))
    state = SolverState(columns, intercept, slopes, earlier, move, np.float64(1))
    if start is not None:
        weights, bias = basis.from_user(*start)
        _begin_at(state, problem, weights * is_used[:, None], bias * problem.fit_intercept)

    springs = np.ones(len(columns) + 1)
    springs[:width] = np.where(is_used, squares / size, 1)
    springs[basis.common] = np.minimum(springs[basis.common], basis.variances)
    bounds = np.zeros(len(examples), np.uint32)
    bounds[: size + 1] = matrix.indptr
    entries = interleave(matrix, matrix.indices, dtype, _room(matrix.nnz + 8, 1 << 14))
    l2, l1, tol, first = np.array([problem.l2, problem.l1, tolerance, first_loss])
    arrays = StridedRows(bounds, entries, np.uint32(size)), np.uint32(width), examples, limits
    return Solver(*arrays, _SPRING * curvature * springs, l2, l1, tol, first, problem.loss), state


def strides(size: int, epochs: int, seed: Any) -> np.ndarray:
    """For each epoch a first row, and a stride that reaches every row once."""
    rng = np.random.default_rng(seed)
    orders = (rng.random((epochs, 2)) * [size, 0.8 * size] + [0, 0.1 * size]).astype(np.uint32)
    while (shares_a_factor := np.gcd(orders[:, 1], size) > 1).any():
        orders[shares_a_factor, 1] += 1
    return orders


def _column_sums(matrix: scipy.sparse.csr_matrix, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Each column's count of non-zeros, and their sum of squares."""
    values, ones = matrix.data[: matrix.nnz], np.ones(matrix.shape[0])

    def by_column(entries: np.ndarray) -> np.ndarray:
        transposed = entries, matrix.indices[: matrix.nnz], matrix.indptr
        return scipy.sparse.csc_matrix(transposed, matrix.shape[::-1]) @ ones

    with np.errstate(over="ignore"):
        scratch = np.square(values, dtype=np.float64)
    squares = by_column(scratch)
    limits = np.finfo(dtype)
    counts, norms = by_column(np.not_equal(values, 0, out=scratch)), np.sqrt(squares)
    unfit = (counts > 0) & ((norms > limits.max) | (norms < limits.tiny / limits.eps))
    if unfit.any():
        raise ValueError(
            f"Column {unfit.argmax()} of X has the norm {norms[unfit.argmax()]:g}, beyond the "
            f"range of {dtype}. Scale it."
        )
    return counts, squares


def _best_constant(problem: Problem) -> tuple[np.ndarray, float]:
    """The first intercept, and the loss there."""
    labels, bias = problem.targets.values, np.zeros(problem.targets.outputs)
    if problem.loss != "squared":
        return bias, float(LOSSES[problem.loss].evaluate(np, bias[:, None], labels[:1])[0][0])
    bias += problem.fit_intercept * np.average(labels, weights=problem.row_weights)
    with np.errstate(over="ignore"):  # The run will report it.
        least = 1e-12 * bias[0] ** 2  # For constant labels, rounding is all that is left to fit.
        loss = np.average((labels - bias) ** 2, weights=problem.row_weights) / 2
    return bias, max(float(loss), least) or 1.0


def _begin_at(state: SolverState, problem: Problem, weights: np.ndarray, bias: np.ndarray) -> None:
    size, width = problem.matrix.shape
    margins = (problem.matrix @ weights + bias).T
    slopes = LOSSES[problem.loss].evaluate(np, margins, problem.targets.values)[1].T
    state.slopes[:size], slopes = slopes, slopes * problem.row_weights[:, None] / size
    state.columns[:width, :-2] = np.hstack([weights, problem.matrix.T @ slopes])
    state.earlier[:width] = weights
    state.intercept[:-2] = np.concatenate([bias, slopes.sum(axis=0)])


def _zeros(lines: int, fields: int) -> np.ndarray:
    return aligned_zeros(lines * fields, np.dtype(np.float64)).reshape(lines, fields)


def _room(needed: int, least: int) -> int:
    """A power of two, so that the folds of a cross-validation share one program."""
    return max(1 << (needed - 1).bit_length(), least)
