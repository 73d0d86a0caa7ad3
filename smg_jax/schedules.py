"""Optax schedules that stay constant within an epoch.

Each maps optax's step count to the rate of one step. Epochs t count from 1, as in the paper.
Every numeric argument may be traced.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import (
    check_non_negative,
    check_non_negative_vector,
    check_positive,
    check_step_count,
)
from smg_jax._base.dtypes import cast, cast_like

__all__ = ["cosine", "diminishing", "exponential", "per_epoch"]


def per_epoch(
    rates: ArrayLike | Sequence[float] | Callable[[jax.Array], ArrayLike],
    steps_per_epoch: ArrayLike,
) -> optax.Schedule:
    """Holds one learning rate through each epoch.

    Args:
        rates: Rates of one step, not the theory's epoch rates. Either an array with an entry for
            each epoch, whose last entry holds from then on, or a JAX function of the integer
            epoch t = 1, 2, ….
        steps_per_epoch: The number of updates in an epoch.

    Examples:
        >>> schedule = per_epoch([0.5, 0.25], steps_per_epoch=2)
        >>> [float(schedule(step)) for step in range(5)]
        [0.5, 0.5, 0.25, 0.25, 0.25]
    """
    check_step_count("steps_per_epoch", steps_per_epoch)
    if not callable(rates):
        check_non_negative_vector("rates", rates)

    def schedule(count: ArrayLike) -> jax.Array:
        count = jnp.asarray(count)
        finished = count // cast_like(steps_per_epoch, count)
        if callable(rates):
            return _real(rates(jnp.asarray(optax.safe_increment(finished))))
        return jnp.take(_real(rates), cast(finished, jnp.int32), mode="clip")

    return schedule


def exponential(
    initial_rate: ArrayLike, steps_per_epoch: ArrayLike, epochs: ArrayLike, rho: ArrayLike
) -> optax.Schedule:
    """η₀·ρ^(t/T), which reaches η₀·ρ in epoch T and stays there.

    Args:
        initial_rate: η₀. The first epoch already runs at η₀·ρ^(1/T).
        steps_per_epoch: The number of updates in an epoch.
        epochs: T.
        rho: ρ > 0, the factor by which the rate changes over all T epochs.
    """
    check_non_negative("initial_rate", initial_rate)
    check_step_count("epochs", epochs)
    check_positive("rho", rho)
    return per_epoch(
        lambda t: _real(initial_rate) * _real(rho) ** _progress(t, epochs), steps_per_epoch
    )


def diminishing(
    initial_rate: ArrayLike, steps_per_epoch: ArrayLike, offset: ArrayLike = 0.0
) -> optax.Schedule:
    """η/(t + λ)^(1/3).

    Args:
        initial_rate: η.
        steps_per_epoch: The number of updates in an epoch.
        offset: λ ≥ 0. A larger one starts lower and falls more gently.
    """
    check_non_negative("initial_rate", initial_rate)
    check_non_negative("offset", offset)
    return per_epoch(
        lambda t: _real(initial_rate) / jnp.cbrt(_real(t) + _real(offset)), steps_per_epoch
    )


def cosine(
    initial_rate: ArrayLike, steps_per_epoch: ArrayLike, epochs: ArrayLike
) -> optax.Schedule:
    """η·(1 + cos(πt/T))/2. The rate is 0 in epoch T and after it.

    Args:
        initial_rate: η.
        steps_per_epoch: The number of updates in an epoch.
        epochs: T.
    """
    check_non_negative("initial_rate", initial_rate)
    check_step_count("epochs", epochs)

    def rate(t: jax.Array) -> jax.Array:
        # The same value as a squared sine, which does not cancel in the last epochs.
        remaining = jnp.maximum(_real(epochs) - _real(t), 0) / _real(epochs)
        return _real(initial_rate) * jnp.sin(jnp.pi / 2 * remaining) ** 2

    return per_epoch(rate, steps_per_epoch)


def _real(value: ArrayLike | Sequence[float]) -> jax.Array:
    return cast(value, jnp.result_type(float))


def _progress(t: jax.Array, epochs: ArrayLike) -> jax.Array:
    return jnp.minimum(_real(t) / _real(epochs), 1)
