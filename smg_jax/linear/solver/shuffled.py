"""Shuffled epochs, for as long as they make good progress. Nothing relies on their converging."""

import itertools
from collections.abc import Generator
from typing import TypeAlias

import jax
import numpy as np

from smg_jax._driver.devices import aligned_zeros
from smg_jax._xla.programs import Program
from smg_jax.linear.device import on_the_cpu
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.rows import Rows, interleave, rounded_up
from smg_jax.linear.solver.certificate import penalty_gap
from smg_jax.linear.solver.problem import Proposal, SolverProblem
from smg_jax.linear.solver.shuffled_epoch import Data, State, parts_of, run_epoch
from smg_jax.linear.solver.table import dot

Seed: TypeAlias = int | np.ndarray

# They hand over once this many epochs have not cut the gap to this share.
_WINDOW, _PROGRESS = 4, 0.3
# About this share of the gap that the rows had when they were visited is left at the epoch's end.
_UNREST_LEFT = 0.1
_INTERCEPT_SHARE = 0.1
# Columns within this ratio of the small ones share a rate, if the penalty is strong enough.
_SHARED_RATE_RANGE = 1000.0
# Under L1 alone their duals prove only the true gap's square root, so Newton's method finishes.
_L1_HAND_OVER = 1e-4


def shuffled_epochs(
    problem: SolverProblem, start: np.ndarray, seed: Seed, tol: float
) -> Generator[Proposal, None, np.ndarray]:
    """Returns the better of its last point and `start`."""
    size, width = problem.table.shape
    rng = np.random.default_rng(seed)
    data = _data(problem)
    state = _first_state(problem, start)
    parts = parts_of(state.columns)
    order = np.zeros(len(data.weights), np.uint32)
    # The matrix is held in float32. The rest is float64, which costs a scalar loop nothing more.
    with on_the_cpu(), jax.enable_x64():
        program = Program(run_epoch, data, like=(state, 0.0, 0.0), form="cpu")
        arrays, state = jax.device_put((program.arrays, state))
    point = start
    gaps: list[float] = []
    while len(gaps) <= _WINDOW or gaps[-1] < _PROGRESS * gaps[-1 - _WINDOW]:
        order[:size] = _strided_order(rng, size)
        with on_the_cpu(), jax.enable_x64():
            state, loss, unrest = program(arrays, state, order)
        new = _gathered(state, parts.weights, width)
        anchor = _gathered(state, parts.anchors, width)
        objective = float(loss) + problem.penalty(new)
        gap = _UNREST_LEFT * float(unrest)
        if problem.l2:
            gap += penalty_gap(problem, new[:, :-1], -anchor[:, :-1])
        if not np.isfinite(objective + gap):
            break
        duals = np.asarray(state.slopes)[:size].T.copy()
        yield Proposal(new, duals, objective, gap, "shuffled epochs", will_hand_over=True)
        point = new
        gaps.append(gap)
        if not problem.l2 and gap <= max(tol, _L1_HAND_OVER) * objective:
            break
    return min(start, point, key=problem.objective)


def _strided_order(rng: np.random.Generator, size: int) -> np.ndarray:
    """From a random row with a random stride, which is quicker to draw than a permutation."""
    strides = itertools.count(int(size * rng.uniform(0.1, 0.9)))
    stride = next(stride for stride in strides if np.gcd(stride, size) == 1)
    places = rng.integers(size) + stride * np.arange(size)
    return places - places // size * size  # NumPy vectorises a division, but not a remainder.


def _gathered(state: State, part: slice, width: int) -> np.ndarray:
    columns, intercept = np.asarray(state.columns)[:width, part], np.asarray(state.intercept)[part]
    point = np.empty((len(intercept), width + 1))
    point[:, :-1], point[:, -1] = columns.T, intercept
    return point


def _data(problem: SolverProblem) -> Data:
    matrix, size = problem.table.matrix, len(problem.shares)
    bounds, labels, weights = (
        np.pad(x, (0, rounded_up(size) - size))
        for x in (matrix.indptr.astype(np.uint32), problem.loss.labels, size * problem.shares)
    )
    rows = Rows(bounds, interleave(matrix, matrix.indices, np.dtype(np.float32)), labels)
    l2, l1 = np.array([problem.l2, problem.l1])
    return Data(rows, weights, np.uint32(size), l2, l1, problem.loss.name)


def _first_state(problem: SolverProblem, start: np.ndarray) -> State:
    size, width = problem.table.shape
    outputs = len(start)
    columns, slopes = (
        aligned_zeros((rounded_up(lines), fields), np.dtype(np.float64))
        for lines, fields in ((width, 2 * outputs + 2), (size, outputs))
    )
    anchor = np.zeros_like(start)
    if start[:, :-1].any():
        slopes[:size] = problem.loss.evaluate(problem.table.times(start))[1].T
        anchor = problem.table.transposed_times(problem.shares * slopes[:size].T)
    counts = np.bincount(problem.table.matrix.indices, minlength=width)
    rates, bias_rate = _rates(problem, counts)
    columns[:width, :-2] = np.vstack([start[:, :-1] * (counts > 0), anchor[:, :-1]]).T
    columns[:width, -2] = rates
    columns[:width, -1] = rates * size / np.maximum(counts, 1)
    return State(columns, np.hstack([start[:, -1], anchor[:, -1], bias_rate, bias_rate]), slopes)


def _rates(problem: SolverProblem, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """The columns' and the intercept's. A mean row's step is then a Newton step, if cautious.

    A column's rate is 1 over the mean square of its non-zeros. But where the penalty matters more
    than the column, as for most words of a text, a higher rate would only add noise.
    """
    matrix, size = problem.table.matrix, len(problem.shares)
    squares = problem.table.transposed_times(np.ones((1, size)), np.square)[0, :-1]
    sizes = squares / np.maximum(counts, 1)
    curvature = LOSSES[problem.loss.name].curvature
    small = np.quantile(sizes[matrix.indices[:: matrix.nnz // 1000 + 1]], 0.1, method="lower")
    penalty = size * problem.l2
    if problem.l1:
        penalty += (size * problem.l1) ** 2 / (2 * problem.objective(problem.best_constant()) or 1)
    rates = 1 / np.where(squares > 0, sizes + min(penalty, _SHARED_RATE_RANGE * small), 1)
    mean_reach = dot(rates, squares) / size
    intercept = problem.fit_intercept * _INTERCEPT_SHARE * mean_reach
    smoothness = curvature * (mean_reach + intercept) or 1.0
    return rates / smoothness, intercept / smoothness
