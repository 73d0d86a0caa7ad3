"""The duality gap of a point, on the user's own problem. It trusts nothing that a method says.

Take any duals α, one for each margin, whose mean is zero if there is an intercept. With the pull
u = −mean(α·x), no objective lies below −mean(conjugate loss(α)) − conjugate penalty(u). The point's
distance from that bound is a sum of terms of at least zero, one for each row and each weight. So
bad duals can only make the gap larger.

A pull is known only to the rounding of its sum, and gets the benefit of that doubt. The gap is then
exact for a matrix whose entries differ from the user's by `Problem.precision` of themselves.
"""

import numpy as np

from smg_jax.linear.solver.problem import Problem
from smg_jax.linear.solver.table import dot

_EPSILON = np.finfo(float).eps


def certify(
    problem: Problem, point: np.ndarray, duals: np.ndarray, tol: float
) -> tuple[float, float]:
    """The objective, and a bound on the share of it that lies above the optimum."""
    margins = problem.table.times(point)
    losses = problem.loss.evaluate(margins)[0]
    objective, weights = problem.objective(point, losses), point[:, :-1]
    if not np.isfinite(objective) or (problem.positive and weights.min() < 0):
        return objective, np.inf

    def gap_with(duals: np.ndarray, pull: np.ndarray) -> float:
        """Without an L2 term, the duals must shrink until the L1 term can resist their pull."""
        strongest = _strength(problem, pull).max()
        factors = [1.0] * bool(problem.l2 or strongest <= problem.l1)
        factors += [problem.l1 / strongest] if 0 < problem.l1 < strongest else []
        gaps = (
            dot(problem.shares, problem.loss.gaps(margins, losses, factor * duals))
            + penalty_gap(problem, weights, factor * pull)
            for factor in factors
        )
        return min([objective, *gaps])  # Duals of zero are always allowed, and NaN never wins.

    gap, allowed = objective, _for_the_intercept(problem, problem.loss.in_domain(duals))
    if allowed is not None:
        pull = -problem.table.transposed_times(problem.shares * allowed)[:, :-1]
        gap = gap_with(allowed, pull)
        if gap > tol * objective:
            doubt = problem.doubt(allowed)[:, :-1]
            gap = min(gap, gap_with(allowed, _nearest(problem, weights, pull, doubt)))
    if gap <= 0 or (gap > tol * objective and _is_rounding(problem, point, gap)):
        return objective, 0.0
    return objective, gap / objective


def penalty_gap(problem: Problem, weights: np.ndarray, pull: np.ndarray) -> float:
    """penalty(w) + conjugate(u) − u·w. Without an L2 term, it takes u to be within the L1 term."""
    gap, excess = 0.0, pull
    if problem.has_corners:
        resisted = np.clip(pull, -np.inf if problem.positive else -problem.l1, problem.l1)
        gap, excess = (problem.l1 * np.abs(weights) - resisted * weights).sum(), pull - resisted
    if problem.l2:
        excess = excess - problem.l2 * weights
        gap += dot(excess, excess) / (2 * problem.l2)
    return gap


def _strength(problem: Problem, pull: np.ndarray) -> np.ndarray:
    return pull if problem.positive else np.abs(pull)


def _for_the_intercept(problem: Problem, duals: np.ndarray) -> np.ndarray | None:
    def has_mean_zero(duals: np.ndarray) -> bool:
        terms = problem.shares * duals
        return bool(abs(terms.sum(axis=1)).max() <= problem.precision * abs(terms).sum())

    if not np.isfinite(duals).all():
        return None
    if not problem.fit_intercept or has_mean_zero(duals):
        return duals
    duals = problem.loss.balanced(duals, problem.shares)
    return duals if has_mean_zero(duals) else None


def _nearest(
    problem: Problem, weights: np.ndarray, pull: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """The pull within `doubt` that is nearest to one at which the weights are at rest."""
    at_zero = np.clip(pull, -np.inf if problem.positive else -problem.l1, problem.l1)
    at_rest = np.where(weights == 0, at_zero, problem.l2 * weights + problem.l1 * np.sign(weights))
    return np.clip(at_rest, pull - doubt, pull + doubt)


def _is_rounding(problem: Problem, point: np.ndarray, gap: float) -> bool:
    """Whether the margins' last digits account for the gap, as they do in an exact fit."""
    # The first test does not depend on the point, so huge weights cannot excuse themselves.
    if problem.loss.fades or gap > _EPSILON * problem.objective(np.zeros_like(point)):
        return False
    errors = 8 * _EPSILON * problem.table.times(np.abs(point), np.abs)
    return gap <= dot(problem.shares, errors**2)
