"""Theorems 1 and 2, and their step condition."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from smg_jax._base.checks import check_non_negative_vector, check_positive
from smg_jax.theory.problem import Problem
from smg_jax.transforms.smg import check_beta

# Rates that sit on the limit must pass, although α is recomputed from them with rounding.
_ROUNDING = 1e-9


def convex_bound(problem: Problem, epoch_rates: ArrayLike, beta: float = 0.5) -> float:
    """Theorem 1: a bound on E[F(w) − F(w*)] for the rate-weighted mean w of the epochs' ends.

    That mean is `fit`'s `output="average"` with `output_weights=epoch_rates`.

    Raises:
        ValueError: If a rate is not positive, or above the largest safe one.

    Examples:
        >>> problem = Problem(num_examples=100, smoothness=1, variance=1, squared_distance=1)
        >>> round(convex_bound(problem, [0.1] * 1000), 6)
        0.0102
    """
    rates, k = checked_rates(problem, epoch_rates, beta, strongly_convex=False)
    return theorem_1(problem, float(beta), k, rates.sum(), (rates**3).sum())


def strongly_convex_bound(problem: Problem, epoch_rates: ArrayLike, beta: float = 0.5) -> float:
    """Theorem 2: a bound on E‖w − w*‖² for the last iterate w.

    Raises:
        ValueError: If μ is 0, or a rate is not positive, or above the largest safe one.
    """
    rates, k = checked_rates(problem, epoch_rates, beta, strongly_convex=True)
    # 1/Π_(t≥j)(1 + μη_t), through logarithms, since the product overflows in long runs.
    damping = np.exp(-np.cumsum(np.log1p(problem.strong_convexity * rates)[::-1])[::-1])
    return theorem_2(problem, float(beta), k, damping[0], (rates**3 * damping).sum())


def largest_safe_rate(
    problem: Problem, beta: float = 0.5, *, alpha: float = 1.0, strongly_convex: bool = False
) -> float:
    """The largest epoch rate η that satisfies η ≤ 1/(2L√K).

    Args:
        problem: The problem's constants.
        beta: SMG's β.
        alpha: The largest ratio of a rate to the one before it; 1 for a constant rate.
        strongly_convex: Uses Theorem 2's K = 1 + αβ(1 + μη), not Theorem 1's K = 1 + αβ.
    """
    check_beta(beta)
    check_positive("alpha", alpha)
    unit, momentum = 1 / (2 * problem.smoothness), float(alpha) * float(beta)
    mu = needed_mu(problem, strongly_convex)
    upper = 1 / math.sqrt(1 + momentum)

    def excess(share: float) -> float:
        return (share * upper) ** 2 * constant_k(momentum, mu, share * upper * unit) - 1

    share = scipy.optimize.brentq(excess, 0, 1, xtol=1e-16) if excess(1) > 1e-15 else 1
    return share * upper * unit


def theorem_1(problem: Problem, beta: float, k: float, rate_sum: float, cube_sum: float) -> float:
    noise = noise_factor(problem) * k * cube_sum
    return float((problem.squared_distance + noise) / (2 * (1 - beta) * rate_sum))


def theorem_2(
    problem: Problem, beta: float, k: float, damping: float, damped_cubes: float
) -> float:
    noise = noise_factor(problem) * (k - beta) * damped_cubes
    return float(problem.squared_distance * damping / (1 - beta) + noise)


def noise_factor(problem: Problem) -> float:
    return 4 * problem.smoothness * problem.variance / (3 * problem.num_examples)


def constant_k(alpha_beta: float, mu: float, largest_rate: float) -> float:
    return 1 + alpha_beta * (1 + mu * largest_rate)


def growth(rates: np.ndarray) -> float:
    """α. One epoch counts as a constant rate, as in Corollaries 1 and 3."""
    return float((rates[1:] / rates[:-1]).max()) if len(rates) > 1 else 1.0


def needed_mu(problem: Problem, strongly_convex: bool) -> float:
    if strongly_convex and problem.strong_convexity == 0:
        raise ValueError(
            "Theorem 2 needs strong_convexity > 0, but it is 0. Add an L2 term, or use Theorem 1."
        )
    return problem.strong_convexity if strongly_convex else 0.0


def checked_rates(
    problem: Problem, epoch_rates: Any, beta: float, *, strongly_convex: bool
) -> tuple[np.ndarray, float]:
    """The rates in float64, and K, if they meet the theorem's conditions."""
    check_non_negative_vector("epoch_rates", epoch_rates)
    rates = np.asarray(epoch_rates, np.float64)
    if not rates.all():
        raise ValueError(
            f"The theorems need 0 < η_t, but epoch {rates.argmin() + 1} has rate 0. Leave that "
            "epoch out: it doesn't move the iterate."
        )
    alpha, largest = growth(rates), float(rates.max())
    allowed = largest_safe_rate(problem, beta, alpha=alpha, strongly_convex=strongly_convex)
    k = constant_k(alpha * float(beta), needed_mu(problem, strongly_convex), largest)
    if largest > allowed * (1 + _ROUNDING):
        raise ValueError(
            f"Theorem {1 + strongly_convex} needs the step condition η_t ≤ 1/(2L√K), here with "
            f"α = {alpha:.6g} and K = {k:.6g}, but epoch {rates.argmax() + 1} has rate "
            f"{largest:.6g}. The largest epoch rate allowed is {allowed:.6g}, which is "
            f"{allowed / problem.num_examples:.6g} a step."
        )
    return rates, k
