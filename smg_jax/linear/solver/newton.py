"""Newton's method with a line search, so that the objective never rises."""

import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from smg_jax.linear.solver.active_set import move_with_corners, working_columns
from smg_jax.linear.solver.hessian import Hessian
from smg_jax.linear.solver.problem import Proposal, SolverProblem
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
    problem: SolverProblem, point: np.ndarray, patience: float | None = None
) -> Generator[Proposal, None, np.ndarray]:
    """With a `patience`, it returns its point once a move needs more products than that."""
    table, loss = problem.table, problem.loss
    work = _WorkingSet(np.arange(table.shape[1]), Hessian(problem, patience))
    l2 = np.append(np.full(table.shape[1], problem.l2), 0.0)
    here = _place(problem, point, table.times(point))
    accuracy = _ROUGHEST
    is_stuck = False
    while patience is None or not work.hessian.is_slow:
        slopes = here.slopes
        if is_stuck:  # A row that is fitted already can still block a column, by a huge entry.
            slopes = slopes * (np.abs(slopes).max(axis=0) > _FITTED)
        gradient = table.transposed_times(problem.shares * slopes) + l2 * here.point
        curvature = loss.curvature(slopes, accuracy**2)
        if problem.has_corners:
            work = work.renewed(problem, here.point, gradient)
        work.hessian.move_to(slopes, curvature, work.ridge(l2, here.point))
        move, change = work.move(here.point, gradient, accuracy)
        length, descent = _line_search(problem, here, move, change)
        there = _step(problem, here, length * move)

        # The slopes that Newton's model expects at its minimum.
        duals = loss.in_domain(slopes + curvature.times(change))
        miss = np.abs(duals - there.slopes)
        gap = dot(problem.shares * miss, miss / (np.maximum(curvature.diagonal, miss) + 1e-300)) / 2
        name = "Newton" if work.hessian.has_factorised else "Newton-CG"
        yield Proposal(there.point, duals, there.objective, gap, name)

        accuracy = min(max(np.sqrt(descent / (here.objective or 1)), _FINEST), _ROUGHEST)
        is_stuck = not is_stuck and loss.name != "squared" and descent < _FITTED * here.objective
        here = there
    return here.point


class _WorkingSet(NamedTuple):
    """The columns that a move may change, and the Hessian of those and the intercept."""

    columns: np.ndarray
    hessian: Hessian

    @property
    def unknowns(self) -> np.ndarray:
        return np.append(self.columns, -1)

    def renewed(
        self, problem: SolverProblem, point: np.ndarray, gradient: np.ndarray
    ) -> "_WorkingSet":
        """It stays as it is while it holds all columns that are wanted, and not far more."""
        wanted = working_columns(problem, point, gradient)
        if len(wanted) >= len(self.columns) // 2 and np.isin(wanted, self.columns).all():
            return self
        table = problem.table
        part = table if len(wanted) == table.shape[1] else table.columns(wanted)
        return _WorkingSet(wanted, Hessian(problem._replace(table=part)))

    def ridge(self, l2: np.ndarray, point: np.ndarray) -> np.ndarray:
        """A weight whose rows are all flat needs some curvature, or L1 would move it for ever."""
        own = point[:, self.unknowns]
        is_used = (own != 0) & (self.unknowns >= 0)
        return l2[self.unknowns] + np.where(is_used, 1e-13 * self.hessian.problem.l1 / abs(own), 0)

    def move(
        self, point: np.ndarray, gradient: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's move, and the change of the margins that it makes."""
        unknowns = self.unknowns
        try:
            own = _move(self.hessian, point[:, unknowns], gradient[:, unknowns], accuracy)
        except OverflowError as error:
            raise ValueError(
                f"Column {self.columns[error.args[0]]} of X has entries whose squares are beyond "
                "the range of float64. Scale it, or replace them if they stand for missing values."
            ) from None
        move = np.zeros_like(point)
        move[:, unknowns] = own
        return move, self.hessian.problem.table.times(own)


def _place(problem: SolverProblem, point: np.ndarray, margins: np.ndarray) -> _Place:
    losses, slopes = problem.loss.evaluate(margins)
    return _Place(point, margins, slopes, problem.objective(point, losses))


def _step(problem: SolverProblem, here: _Place, move: np.ndarray) -> _Place:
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
    if problem.loss.ignores_shifts and not problem.has_penalty:
        # Any class may stand still. With the best determined one, a rare class keeps its digits.
        free[hessian.diagonal.argmax(axis=0), np.arange(point.shape[1])] = False
    return hessian.solve(free, -gradient, accuracy)


def _line_search(
    problem: SolverProblem, here: _Place, move: np.ndarray, change: np.ndarray
) -> tuple[float, float]:
    """The length to go, and how steeply the objective falls at the start.

    It follows the slope, which keeps its digits where differences of the objective have none left.
    """
    weights, along = here.point[:, :-1], move[:, :-1]
    weighted = problem.shares * change
    # The penalty's slope at a length is fixed + length · bend.
    fixed = problem.l2 * dot(weights, along)
    bend = problem.l2 * dot(along, along)
    longest = _LONGEST
    if problem.has_corners:  # The L1 term lies on or below its chord, and on it until a zero.
        keeps_sign = weights * (weights + along) > 0
        rise = np.where(keeps_sign, np.sign(weights) * along, abs(weights + along) - abs(weights))
        zeros = (-weights / along)[weights * along < 0]
        fixed += problem.l1 * rise.sum()
        longest = max(zeros.min(initial=longest), 1.0)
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
