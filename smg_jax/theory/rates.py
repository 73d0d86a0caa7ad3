"""The corollaries' rates, the epochs that they need, and the way from them to training."""

from __future__ import annotations

import math

import numpy as np
import optax
from numpy.typing import ArrayLike

from smg_jax._base.checks import check_non_negative_vector, check_positive, positive_integer
from smg_jax.schedules import per_epoch
from smg_jax.theory.bounds import (
    checked_rates,
    constant_k,
    growth,
    largest_safe_rate,
    needed_mu,
    noise_factor,
    theorem_1,
    theorem_2,
)
from smg_jax.theory.problem import Problem
from smg_jax.transforms.smg import check_beta

_MOST_EPOCHS = 10**30


def convex_rates(
    problem: Problem,
    epochs: int,
    beta: float = 0.5,
    *,
    gamma: float | None = None,
    rho: float = 1.0,
) -> np.ndarray:
    """Corollaries 1 and 2: η_t = γ·(n/T)^(1/3)·ρ^(t/T).

    Args:
        problem: The problem's constants.
        epochs: T.
        beta: SMG's β.
        gamma: By default the γ that minimises `convex_bound` within the step condition. An
            explicit one that breaks the condition is refused.
        rho: The total decay, in (0, 1]. With 1 the rate is constant.

    Returns:
        The T epoch rates.
    """
    shape = _decay(epochs, rho, beta)
    if gamma is not None:
        unit = (problem.num_examples / len(shape)) ** (1 / 3)
        return _explicit(problem, gamma, unit * shape, beta, strongly_convex=False)
    shape /= shape[0]
    return _best_convex_rate(problem, float(beta), growth(shape), (shape**3).sum()) * shape


def strongly_convex_rates(
    problem: Problem,
    epochs: int,
    beta: float = 0.5,
    *,
    gamma: float | None = None,
    rho: float = 1.0,
) -> np.ndarray:
    """Corollaries 3 and 4: η_t = γ·log(√n·T)/T·ρ^(t/T).

    The bounds printed in those corollaries are false; use `strongly_convex_bound`.

    Args:
        problem: The problem's constants.
        epochs: T.
        beta: SMG's β.
        gamma: By default 4/μ, lowered if the step condition requires it. An explicit one that
            breaks the condition is refused.
        rho: The total decay, in (0, 1]. With 1 the rate is constant.

    Returns:
        The T epoch rates.
    """
    shape = _decay(epochs, rho, beta)
    if gamma is not None:
        unit = _log_unit(problem, len(shape))
        return _explicit(problem, gamma, unit * shape, beta, strongly_convex=True)
    first = _default_strong_rate(problem, float(beta), growth(shape), len(shape), shape[0])
    return first * shape / shape[0]


def epochs_needed(
    problem: Problem, tolerance: float, beta: float = 0.5, *, strongly_convex: bool = False
) -> int:
    """The number of epochs at which the bound, with the default constant rate, meets `tolerance`.

    Args:
        problem: The problem's constants.
        tolerance: On E[F − F*] by Theorem 1, or on E‖w − w*‖² by Theorem 2.
        beta: SMG's β.
        strongly_convex: Uses Theorem 2.
    """
    check_positive("tolerance", tolerance)
    check_beta(beta)
    beta, mu = float(beta), needed_mu(problem, strongly_convex)

    def bound(epochs: int) -> float:
        # With a constant rate the sums have closed forms, so a huge T costs nothing.
        if not strongly_convex:
            rate = _best_convex_rate(problem, beta, 1.0, epochs)
            return theorem_1(problem, beta, 1 + beta, epochs * rate, epochs * rate**3)
        rate = _default_strong_rate(problem, beta, 1.0, epochs, 1.0)
        exponent = -epochs * math.log1p(mu * rate)
        damped_cubes = -math.expm1(exponent) * rate**2 / mu
        k = constant_k(beta, mu, rate)
        return theorem_2(problem, beta, k, math.exp(exponent), damped_cubes)

    too_few, enough = 0, 1
    while bound(enough) > tolerance:
        too_few, enough = enough, 2 * enough
        if enough > _MOST_EPOCHS:
            raise ValueError(f"tolerance {tolerance} needs over 1e30 epochs. Choose a larger one.")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if bound(middle) > tolerance else (too_few, middle)
    return enough


def to_schedule(problem: Problem, epoch_rates: ArrayLike) -> optax.Schedule:
    """Turns epoch rates into the `learning_rate` of `smg` or `linear.fit`: η_t / n for n steps."""
    check_non_negative_vector("epoch_rates", epoch_rates)
    size = problem.num_examples
    return per_epoch(np.asarray(epoch_rates, np.float64) / size, size)


def _decay(epochs: int, rho: float, beta: float) -> np.ndarray:
    epochs = positive_integer("epochs", epochs)
    check_beta(beta)
    check_positive("rho", rho)
    if rho > 1:
        raise ValueError(f"rho must be in (0, 1], got {rho}. It is the rate's total decay.")
    return float(rho) ** (np.arange(1, epochs + 1) / epochs)


def _explicit(
    problem: Problem, gamma: float, shape: np.ndarray, beta: float, *, strongly_convex: bool
) -> np.ndarray:
    check_positive("gamma", gamma)
    try:
        return checked_rates(problem, gamma * shape, beta, strongly_convex=strongly_convex)[0]
    except ValueError as error:
        raise ValueError(f"gamma = {gamma} cannot be used. {error}") from None


def _best_convex_rate(problem: Problem, beta: float, alpha: float, cube_sum: float) -> float:
    """The first rate η that minimises D/η + c·η², the form of Theorem 1 for a fixed shape."""
    allowed = largest_safe_rate(problem, beta, alpha=alpha)
    noise = noise_factor(problem) * constant_k(alpha * beta, 0, 0) * cube_sum
    if noise == 0:
        return allowed
    best = (problem.squared_distance / (2 * noise)) ** (1 / 3)
    # From w* itself the best rate would be 0, which the theorem excludes.
    return min(best, allowed) or allowed * 1e-12


def _default_strong_rate(
    problem: Problem, beta: float, alpha: float, epochs: int, first_decay: float
) -> float:
    allowed = largest_safe_rate(problem, beta, alpha=alpha, strongly_convex=True)
    wanted = 4 / problem.strong_convexity * _log_unit(problem, epochs) * first_decay
    return min(wanted, allowed) or allowed  # The logarithm is 0 for n = T = 1.


def _log_unit(problem: Problem, epochs: int) -> float:
    return math.log(math.sqrt(problem.num_examples) * epochs) / epochs
