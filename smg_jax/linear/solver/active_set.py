"""Newton's move where weights can rest at zero: under an L1 term, or if they must be positive.

With each weight's sign fixed, the objective's model is a quadratic. The search solves that, stops
weights that reach zero, and solves again. At a minimum it frees those whose pull beats the L1 term.
"""

import numpy as np

from smg_jax.linear.solver.hessian import Hessian
from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.table import dot

# The most equations to solve for one move, with a factor and without. Any number gives a descent.
_MOST_SOLVES = {True: 200, False: 8}
_FEW_COLUMNS = 16


def working_columns(problem: SolverProblem, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Those in use, and those that pull hardest. Far more than the rows would be singular."""
    size, width = problem.table.shape
    in_use = np.count_nonzero(point[:, :-1], axis=0) > 0
    excess = np.where(in_use, 0, _excess(problem, gradient)[:, :-1].max(axis=0))
    used = int(in_use.sum())
    waiting = np.flatnonzero(excess > 0)
    room = max((size - used) // 4, used if problem.l2 else used // 8, _FEW_COLUMNS)
    if width <= min(used + room, 2 * (used + len(waiting)) + _FEW_COLUMNS):
        return np.arange(width)
    in_use[waiting[np.argsort(-excess[waiting])[:room]]] = True
    in_use[0] |= not in_use.any()
    return np.flatnonzero(in_use)


def move_with_corners(
    hessian: Hessian, point: np.ndarray, gradient: np.ndarray, accuracy: float
) -> np.ndarray:
    problem = hessian.problem
    move = np.zeros_like(point)
    is_weight = np.arange(point.shape[1]) < point.shape[1] - 1
    signs = np.sign(point) * is_weight
    is_minimum = True
    gain, earlier_gain = 0.0, -np.inf
    solves = 0

    def is_too_far(step: np.ndarray) -> bool:
        return bool((signs * (point + move + step) < 0).any())

    while solves < _MOST_SOLVES[hessian.is_explicit]:
        if is_minimum:
            freed = (signs == 0) & is_weight & (_excess(problem, gradient) > 1e-12 * problem.l1)
            if solves and (not freed.any() or gain - earlier_gain <= accuracy**2 * gain):
                break
            signs[freed] = -np.sign(gradient[freed])
            earlier_gain = gain
        free = (signs != 0) | (~is_weight & problem.fit_intercept)
        force = -(gradient + problem.l1 * signs)
        step = hessian.solve(free, force, accuracy, is_too_far)
        solves += 1
        step, response, stopped = _until_zeros(hessian, point + move, signs, force, step)
        move = np.where(stopped, -point, move + step)
        gradient = gradient + response
        gain += dot(step, force - response / 2)
        signs[stopped] = 0
        is_minimum = not stopped.any()
    return move


def _excess(problem: SolverProblem, gradient: np.ndarray) -> np.ndarray:
    return (-gradient if problem.positive else np.abs(gradient)) - problem.l1


def _until_zeros(
    hessian: Hessian, point: np.ndarray, signs: np.ndarray, force: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Goes as far along `step` as beats stopping at its first zero, holding weights at theirs.

    Returns the step taken, the Hessian times that, and which weights it stopped.
    """
    reach = np.where(signs * step < 0, np.maximum(-point / step, 0), np.inf)
    lengths = np.append(np.unique(reach[reach < 1]), 1)
    least_gain = lengths[0] * (1 - lengths[0] / 2) * dot(force, step)
    last = len(lengths) - 1
    while True:
        stopped = reach <= lengths[last]
        taken = np.where(stopped, -point, lengths[last] * step)
        response = hessian.times(taken) if taken.any() else taken
        if not last or dot(taken, force - response / 2) > least_gain:
            return taken, response, stopped
        last //= 2
