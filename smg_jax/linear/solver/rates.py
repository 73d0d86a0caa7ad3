"""The columns' rates: where they begin, and how they follow the weights' moves.

A move that goes the way of the last one is drift, and asks for a higher rate. One that turns back
is jitter, and asks for a lower one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax.linear.losses import LOSSES
from smg_jax.linear.solver.problem import Problem

# Columns within this ratio of the small ones share a rate, if the penalty is strong enough.
_SHARED_RATE_RANGE = 1000.0
_INTERCEPT_SHARE = 0.1
# An epoch's steps need add up to no more than this many Newton steps. More only adds noise.
_AMPLE = 1000.0
# All rates follow the cosine between two epochs' moves.
_GAIN, _NEUTRAL_COSINE, _FACTORS = 0.5, 0.1, (0.1, 8.0)
# A column's own rate rises while its moves shrink by less than half, up to a ceiling.
_SLOW, _UP, _DOWN, _CEILING = 0.5, 1.5, 0.5, 4.0
# Where the loss falls for ever, the rate rises until an epoch moves the margins by this much.
_CEILING_WITHOUT_OPTIMUM, _LONGEST_MOVE = 1e6, 1.0


class FirstRates(NamedTuple):
    """`longest_moves` are those beyond which a column's rate must not rise."""

    columns: np.ndarray
    ceilings: np.ndarray
    longest_moves: np.ndarray
    intercept: float


def first_rates(
    problem: Problem, counts: np.ndarray, squares: np.ndarray, first_loss: float
) -> FirstRates:
    """From each column's count of non-zeros and their sum of squares.

    Together they make a mean row's step a Newton step at the loss's highest curvature.
    """
    curvature = LOSSES[problem.loss].curvature
    rates = np.where(squares > 0, _relative_rates(problem, counts, squares, first_loss), 1)
    mean_reach = float(rates @ squares) / len(problem.row_weights)
    intercept = problem.fit_intercept * (_INTERCEPT_SHARE * mean_reach or 1.0)
    smoothness = curvature * (mean_reach + intercept) or 1.0
    rates = 1 / (smoothness / rates + curvature * squares / _AMPLE)
    ceilings, longest = _CEILING * rates, np.full_like(rates, np.inf)
    endless = _without_optimum(problem)
    ceilings[endless] = _CEILING_WITHOUT_OPTIMUM * rates[endless]
    longest[endless] = _LONGEST_MOVE * np.sqrt(counts[endless] / squares[endless])
    return FirstRates(rates, ceilings, longest, intercept / smoothness)


def next_rate(rate: Any, limits: list[jax.Array], old_move: jax.Array, new_move: jax.Array) -> Any:
    least, most, longest = limits
    is_slow = (old_move * new_move).sum() > _SLOW * (old_move * old_move).sum()
    is_slow &= (new_move * new_move).sum() < longest * longest
    return jnp.clip(rate * jnp.where(is_slow, _UP, _DOWN), least, most)


def next_factor(factor: Any, old_old: Any, old_new: Any, new_new: Any) -> jax.Array:
    """From the products of the last two moves."""
    norms = jnp.sqrt(old_old * new_new)
    drift = jnp.where(norms > 0, old_new / norms - _NEUTRAL_COSINE, 0)
    return jnp.clip(factor * jnp.exp(_GAIN * drift), *_FACTORS)


def _without_optimum(problem: Problem) -> np.ndarray:
    """The columns that only ever speak for the right class."""
    if problem.loss != "logistic" or problem.l2 or problem.l1:
        return np.zeros(0, int)
    signs, matrix = problem.targets.values, problem.matrix
    return np.flatnonzero(np.abs(signs @ matrix) > (1 - 1e-12) * (np.abs(signs) @ abs(matrix)))


def _relative_rates(
    problem: Problem, counts: np.ndarray, squares: np.ndarray, first_loss: float
) -> np.ndarray:
    """1 over the mean square of a column's non-zeros.

    Where the penalty matters more than the column, as for most words of a text, a higher rate would
    only add noise. Such columns share one.
    """
    size, sizes = len(problem.row_weights), squares / np.maximum(counts, 1)
    if not (entries := problem.matrix.nnz):
        return np.ones_like(sizes)
    met = sizes[problem.matrix.indices[np.random.default_rng(0).integers(entries, size=1000)]]
    small = np.quantile(met, 0.1, method="lower")
    penalty = size * problem.l2 + (size * problem.l1) ** 2 / (2 * first_loss)
    return 1 / np.maximum(sizes + min(penalty, _SHARED_RATE_RANGE * small), np.finfo(float).tiny)
