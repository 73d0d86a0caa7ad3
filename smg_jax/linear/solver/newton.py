"""Newton's method with a line search, so that the objective never rises."""

import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from smg_jax.linear.solver.active_set import move_with_corners, working_columns
from smg_jax.linear.solver.hessian import Hessian
from smg_jax.linear.solver.problem import Problem, Proposal
from smg_jax.linear.solver.table import dot

_ROUGHEST, _FINEST = 0.1, 1e-6  # The share of the gradient that a move may leave unsolved.
# The line search ends where this share of the first slope is left, and goes at most this far.
_FLAT, _LONGEST = 0.1, 64.0
_FITTED = 1e-12  # A classifier's slope below this is as good as zero.
_NOISE = 1e-10  # A rise of the objective by this share is rounding.


class _Place(NamedTuple):
    point: np.ndarray
    margins: np.ndarray
    slopes: np.ndarray
    objective: float


def newton(
    problem: Problem, point: np.ndarray, patience: float | None = None
) -> Generator[Proposal, None, np.ndarray]:
    """With a `patience`, it returns its point once a move needs more products than that."""
    table, loss, accuracy = problem.table, problem.loss, _ROUGHEST
    columns, hessian = np.arange(table.shape[1]), Hessian(problem, patience)
    l2 = np.append(np.full(len(columns), problem.l2), 0.0)
    here, is_stuck = _place(problem, point, table.times(point)), False
    while patience is None or not hessian.is_slow:
        point, slopes = here.point, here.slopes
        if is_stuck:  # A row that is fitted already can still block a column, by a huge entry.
            slopes = slopes * (np.abs(slopes).max(axis=0) > _FITTED)
        gradient = table.transposed_times(problem.shares * slopes) + l2 * point
        if problem.has_corners:
            wanted = working_columns(problem, point, gradient)
            if len(wanted) < len(columns) // 2 or not np.isin(wanted, columns).all():
                part = table if len(wanted) == table.shape[1] else table.columns(wanted)
                columns, hessian = wanted, Hessian(problem._replace(table=part))
        working, curvature = np.append(columns, -1), loss.curvature(slopes, accuracy**2)
        own = point[:, working]
        # A weight whose rows are all flat needs some curvature, or the L1 term moves it for ever.
        extra = np.where((own != 0) & (working >= 0), 1e-13 * problem.l1 / abs(own), 0)
        hessian.move_to(slopes, curvature, l2[working] + extra)
        move = np.zeros_like(point)
        try:
            move[:, working] = _move(hessian, own, gradient[:, working], accuracy)
        except OverflowError as error:
            raise ValueError(
                f"Column {columns[error.args[0]]} of X has entries whose squares are beyond the "
                "range of float64. Scale it, or replace them if they stand for missing values."
            ) from None
        change = hessian.problem.table.times(move[:, working])
        length, descent = _line_search(problem, here, move, change)
        there = _step(problem, here, length * move)
        # The slopes that Newton's model expects at its minimum.
        duals = loss.in_domain(slopes + curvature.times(change))
        miss = np.abs(duals - there.slopes)
        gap = dot(problem.shares * miss, miss / (np.maximum(curvature.diagonal, miss) + 1e-300)) / 2
        name = "Newton" if hessian.has_factorised else "Newton-CG"
        yield Proposal(there.point, duals, there.objective, gap, name)
        accuracy = min(max(np.sqrt(descent / (here.objective or 1)), _FINEST), _ROUGHEST)
        is_stuck = not is_stuck and loss.name != "squared" and descent < _FITTED * here.objective
        here = there
    return here.point


def _place(problem: Problem, point: np.ndarray, margins: np.ndarray) -> _Place:
    losses, slopes = problem.loss.evaluate(margins)
    return _Place(point, margins, slopes, problem.objective(point, losses))


def _step(problem: Problem, here: _Place, move: np.ndarray) -> _Place:
    """The margins are computed anew, since large weights that cancel may lose what they gain."""
    for share in 1, 1 / 8, 1 / 64:
        point = here.point + share * move
        if problem.positive:
            point[:, :-1] = np.maximum(point[:, :-1], 0)
        point = problem.canonical(point)
        there = _place(problem, point, problem.table.times(point))
        if there.objective <= here.objective * (1 + _NOISE):
            return there
    return here


def _move(hessian: Hessian, point: np.ndarray, gradient: np.ndarray, accuracy: float) -> np.ndarray:
    problem = hessian.problem
    if problem.has_corners:
        return move_with_corners(hessian, point, gradient, accuracy)
    free = np.ones(point.shape, bool)
    free[:, -1] = problem.fit_intercept
    return hessian.solve(free, -gradient, accuracy)


def _line_search(
    problem: Problem, here: _Place, move: np.ndarray, change: np.ndarray
) -> tuple[float, float]:
    """The length to go, and how steeply the objective falls at the start.

    It follows the slope, which keeps its digits where differences of the objective have none left.
    """
    weights, along, weighted = here.point[:, :-1], move[:, :-1], problem.shares * change
    fixed, bend = problem.l2 * dot(weights, along), problem.l2 * dot(along, along)
    longest = _LONGEST
    if problem.has_corners:  # The L1 term lies on or below its chord, and on it until a zero.
        keeps_sign = weights * (weights + along) > 0
        rise = np.where(keeps_sign, np.sign(weights) * along, abs(weights + along) - abs(weights))
        zeros = (-weights / along)[weights * along < 0]
        fixed, longest = fixed + problem.l1 * rise.sum(), max(zeros.min(initial=longest), 1.0)
    descent = -(dot(weighted, here.slopes) + fixed)
    if not 0 < descent < np.inf:
        return 0.0, 0.0

    @functools.cache
    def slope(length: float) -> float:
        if not length:
            return -1.0
        slopes = problem.loss.slopes(here.margins + length * change)
        found = (dot(weighted, slopes) + fixed + length * bend) / descent
        return found if np.isfinite(found) else 1e300

    def unless_flat(length: float) -> float:
        """Past the minimum, a flat slope may lie at the top of a cliff."""
        if not 0 < slope(length) <= _FLAT:
            return 0.0 if abs(slope(length)) <= _FLAT else slope(length)
        there = _place(problem, here.point + length * move, here.margins + length * change)
        return 0.0 if there.objective <= here.objective * (1 + _NOISE) else slope(length)

    low, high = 0.0, 1.0
    if abs(slope(high)) <= _FLAT / 10:
        return high, descent
    if slope(high) < -_FLAT:
        while slope(high) < 0 and high < longest:
            low, high = high, min(2 * high, longest)
    if slope(high) > 0 and unless_flat(high):
        high = scipy.optimize.brentq(unless_flat, low, high, xtol=1e-300, maxiter=300, disp=False)
    return high, descent
