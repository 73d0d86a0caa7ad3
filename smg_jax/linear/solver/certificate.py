"""The duality gap of a point, on the user's own problem. It trusts nothing that a method says.

Take any duals α, one for each margin, whose mean is zero if there is an intercept. With the pull
u = −mean(α·x), no objective lies below −mean(conjugate loss(α)) − conjugate penalty(u). The point's
distance from that bound is a sum of terms of at least zero, one for each row and each weight. So
bad duals can only make the gap larger.

A pull is known only to the rounding of its sum, and gets the benefit of that doubt. The gap is then
exact for a matrix whose entries differ from the user's by `SolverProblem.precision` of themselves.
"""

import numpy as np

from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.table import dot

LEAST_GAP = 1e-15  # Below this, a gap is only rounding.
_EPSILON = np.finfo(float).eps


def certify(
    problem: SolverProblem, point: np.ndarray, duals: np.ndarray, tol: float
) -> tuple[float, float]:
    """The objective, and a bound on the share of it that lies above the optimum."""
    margins = problem.table.times(point)
    losses = problem.loss.evaluate(margins)[0]
    objective = problem.objective(point, losses)
    weights = point[:, :-1]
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

    gap = objective
    allowed = _for_the_intercept(problem, problem.loss.in_domain(duals))
    if allowed is not None:
        pull = -problem.table.transposed_times(problem.shares * allowed)[:, :-1]
        gap = gap_with(allowed, pull)
        if gap > tol * objective:
            doubt = problem.doubt(allowed)[:, :-1]
            gap = min(gap, gap_with(allowed, _nearest(problem, weights, pull, doubt)))
    if gap <= 0 or (gap > tol * objective and _is_rounding(problem, point, gap)):
        return objective, 0.0
    return objective, gap / objective


def certify_targets(problem: SolverProblem, points: np.ndarray, tol: float) -> np.ndarray:
    """Whether each target's gap is within `tol`, for least squares with at most an L2 term.

    It is `certify` with each point's own slopes as duals, and each product taken once for all.
    """
    labels, shares, l2 = problem.loss.labels, problem.shares, problem.l2
    weights = points[:, :-1]
    duals = problem.table.times(points) - labels
    objectives = (_weighted_squares(duals, shares) + l2 * (weights**2).sum(axis=1)) / 2
    means = np.einsum("tr,r->t", duals, shares) * problem.fit_intercept
    duals -= means[:, None]
    excess = np.abs(problem.table.transposed_times(shares * duals)[:, :-1] + l2 * weights)

    def gaps_with(excess: np.ndarray) -> np.ndarray:
        squares = (excess**2).sum(axis=1)
        of_weights = squares / (2 * l2) if l2 else np.where(squares == 0, 0, np.inf)
        return np.minimum(means**2 / 2 + of_weights, objectives)

    allowed = np.where(np.isfinite(objectives) & (tol >= LEAST_GAP), tol * objectives, np.nan)
    gaps = gaps_with(excess)
    if (gaps > allowed).any():
        gaps = gaps_with(np.maximum(excess - problem.doubt(duals)[:, :-1], 0))
    if (gaps > allowed).any():
        of_margins = _weighted_squares(_margin_errors(problem, points), shares)
        of_labels = _EPSILON * _weighted_squares(labels, shares) / 2
        allowed = np.maximum(allowed, np.minimum(of_margins, of_labels))
    return gaps <= allowed


def exact_fit_level(problem: SolverProblem) -> float:
    """Only a gap below this can count as rounding.

    It does not depend on the point, so huge weights cannot excuse themselves.
    """
    if problem.loss.fades:
        return 0.0
    return _EPSILON * problem.objective(np.zeros((1, problem.table.shape[1] + 1)))


def penalty_gap(problem: SolverProblem, weights: np.ndarray, pull: np.ndarray) -> float:
    """penalty(w) + conjugate(u) − u·w. Without an L2 term, it takes u to be within the L1 term."""
    gap, excess = 0.0, pull
    if problem.has_corners:
        resisted = np.clip(pull, -np.inf if problem.positive else -problem.l1, problem.l1)
        gap = (problem.l1 * np.abs(weights) - resisted * weights).sum()
        excess = pull - resisted
    if problem.l2:
        excess = excess - problem.l2 * weights
        gap += dot(excess, excess) / (2 * problem.l2)
    return gap


def _strength(problem: SolverProblem, pull: np.ndarray) -> np.ndarray:
    return pull if problem.positive else np.abs(pull)


def _for_the_intercept(problem: SolverProblem, duals: np.ndarray) -> np.ndarray | None:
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
    problem: SolverProblem, weights: np.ndarray, pull: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """The pull within `doubt` that is nearest to one at which the weights are at rest."""
    at_zero = np.clip(pull, -np.inf if problem.positive else -problem.l1, problem.l1)
    at_rest = np.where(weights == 0, at_zero, problem.l2 * weights + problem.l1 * np.sign(weights))
    low, high = pull - doubt, pull + doubt
    nearest = np.clip(at_rest, low, high)
    if not problem.loss.ignores_shifts:
        return nearest
    # On any matrix, a column's pulls sum to zero over the classes. What is left over goes first
    # to weights at zero, where it costs nothing, then to wherever the L1 term can resist it.
    resisted = np.clip(-problem.l1, low, high), np.clip(problem.l1, low, high)
    costless = [np.where(weights == 0, bound, nearest) for bound in resisted]
    for lower, upper in costless, resisted, (low, high):
        nearest = _towards_sum_zero(nearest, lower, upper)
    return nearest


def _towards_sum_zero(pull: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Brings each column's sum as near to zero as the bounds allow."""
    excess = pull.sum(axis=0)
    room = np.maximum(np.where(excess > 0, pull - low, high - pull), 0)
    total = np.maximum(room.sum(axis=0), np.abs(excess))
    return pull - excess * room / np.where(total > 0, total, 1)


def _is_rounding(problem: SolverProblem, point: np.ndarray, gap: float) -> bool:
    """Whether the margins' last digits account for the gap, as they do in an exact fit."""
    if gap > exact_fit_level(problem):
        return False
    return gap <= dot(problem.shares, _margin_errors(problem, point) ** 2)


def _margin_errors(problem: SolverProblem, point: np.ndarray) -> np.ndarray:
    return 8 * _EPSILON * problem.table.times(np.abs(point), np.abs)


def _weighted_squares(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.einsum("tr,tr,r->t", values, values, shares)
