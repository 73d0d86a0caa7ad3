"""Which method runs when, and on which form of the problem. Every form has the same optimum."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from smg_jax.linear.solver.hessian import FEW_PRODUCTS, LARGEST_FACTOR
from smg_jax.linear.solver.newton import newton
from smg_jax.linear.solver.problem import Problem, Proposal
from smg_jax.linear.solver.shuffled import shuffled_epochs
from smg_jax.linear.solver.table import FLOP, DenseTable, SparseTable, product, table_of

# With fewer non-zeros, Newton's method is done in a fraction of one compilation.
_WORTH_COMPILING = 250_000
_SAMPLE_ROWS, _FAR = 63, 5.0
_TALL, _STRIDE = 200, 11  # Rows for each unknown from which every eleventh gives a good start.
_LARGEST_BASIS = 1 << 26


def proposals(problem: Problem, start: np.ndarray, seed: Any, tol: float) -> Iterator[Proposal]:
    """One for each epoch, without end."""
    centres = _centres(problem) if problem.fit_intercept else None
    if centres is None:
        yield from _in_turn(problem, start, seed, tol)
        return

    def shifted(point: np.ndarray, sign: int) -> np.ndarray:
        point = point.copy()
        point[:, -1] += sign * (point[:, :-1] * centres).sum(axis=1)
        return point

    centred = problem._replace(table=problem.table.minus(centres))
    for proposal in _in_turn(centred, shifted(start, 1), seed, tol):
        yield proposal._replace(point=shifted(proposal.point, -1))


def _in_turn(problem: Problem, point: np.ndarray, seed: Any, tol: float) -> Iterator[Proposal]:
    table, outputs = problem.table, problem.loss.outputs
    size, width = table.shape
    is_large = isinstance(table, SparseTable) and table.matrix.nnz >= _WORTH_COMPILING
    if is_large and problem.has_penalty and not problem.positive:
        point = yield from shuffled_epochs(problem, point, seed, tol)
    elif problem.loss.name != "squared" and size >= _TALL * max(point.size, 100):
        point = min(point, _from_a_sample(problem, point), key=problem.objective)
    is_wide = size < width and size <= LARGEST_FACTOR and size * width <= _LARGEST_BASIS
    if problem.has_corners or not is_wide:
        yield from newton(problem, point)
        return
    # A pivoted QR takes 4·rows²·columns flops, at a quarter of the usual speed.
    patience = 16 * size**2 * width * FLOP / (2 * table.product_cost(outputs))
    if patience > FEW_PRODUCTS:
        point = yield from newton(problem, point, patience)
    yield from _in_the_row_space(problem, point)


def _from_a_sample(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Newton's first iterations need no more than some of the rows."""
    rows = slice(None, None, _STRIDE)
    shares, table = problem.shares[rows], table_of(problem.table.dense_rows(rows))
    loss = type(problem.loss)(problem.loss.labels[rows], problem.loss.outputs)
    sample = problem._replace(table=table, loss=loss, shares=shares / shares.sum())
    for proposal in itertools.islice(newton(sample, point), 10):
        if proposal.gap <= proposal.objective / len(shares):
            break
    return proposal.point


def _centres(problem: Problem) -> np.ndarray | None:
    """The medians of columns that lie far from zero, such as dates. Typos don't move a median."""
    table, rows = problem.table, slice(None, None, problem.table.shape[0] // _SAMPLE_ROWS + 1)
    sample, columns = table.matrix[rows], np.arange(table.shape[1])
    if isinstance(table, SparseTable):
        columns = np.flatnonzero(4 * sample.getnnz(axis=0) > 3 * sample.shape[0])
        sample = sample[:, columns].toarray()
    quarter = len(sample) // 4
    low, median, high = np.sort(sample, axis=0)[[quarter, len(sample) // 2, -1 - quarter]]
    centres = np.zeros(table.shape[1])
    centres[columns] = np.where(np.abs(median) > _FAR * (high - low), median, 0)
    return centres if centres.any() else None


def _in_the_row_space(problem: Problem, point: np.ndarray) -> Iterator[Proposal]:
    """Weights outside it change no margin, and only add to the L2 term."""
    rows = problem.table.dense_rows(slice(None)).astype(np.float64, copy=False)
    # With the largest columns first and pivoting, small ones are not lost in their rounding.
    order = np.argsort(-np.abs(rows).max(axis=0))
    basis, triangle, pivots = scipy.linalg.qr(rows[:, order].T, mode="economic", pivoting=True)
    basis, table = basis[np.argsort(order)], DenseTable(triangle.T[np.argsort(pivots)])

    def turned(point: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.hstack([product(point[:, :-1], by), point[:, -1:]])

    for proposal in newton(problem._replace(table=table), turned(point, basis)):
        yield proposal._replace(point=turned(proposal.point, basis.T))
