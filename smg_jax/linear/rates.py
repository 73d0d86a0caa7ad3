"""A learning rate in any of its forms as one value an epoch."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.checks import (
    INT32_MAX,
    array_library,
    check_non_negative,
    check_non_negative_vector,
    is_traced,
)
from smg_jax._base.types import Array

Rate: TypeAlias = optax.ScalarOrSchedule | Sequence[float]


def rates_by_epoch(learning_rate: Rate, first_epoch: int, epochs: int, steps: int) -> Array:
    """A single entry stands for all epochs."""
    if callable(learning_rate):
        learning_rate = _sample(learning_rate, first_epoch, epochs, steps)
    rates = array_library(learning_rate).asarray(learning_rate)
    if rates.ndim == 0:
        check_non_negative("learning_rate", learning_rate)
        return rates[None]
    check_non_negative_vector("learning_rate", rates, epochs)
    return rates


def _sample(schedule: optax.Schedule, first_epoch: int, epochs: int, steps: int) -> Array:
    """Reads the schedule at each epoch's first, middle and last step, which must agree."""
    starts = (first_epoch + np.arange(epochs, dtype=np.int64)) * steps
    counts = starts[:, None] + np.array([[0, steps // 2, steps - 1]])
    # An epoch that reaches the limit of optax's counter keeps the rate that it would reach.
    counts[counts[:, -1] > INT32_MAX] = INT32_MAX
    with jax.ensure_compile_time_eval():
        rates: Array = jax.vmap(schedule)(jnp.asarray(counts.ravel(), jnp.int32)).reshape(epochs, 3)
    if not is_traced(rates):
        rates = np.asarray(rates)
        varying = np.flatnonzero(np.ptp(rates, axis=1) > 1e-6 * np.abs(rates[:, 0]))
        if varying.size:
            raise ValueError(
                f"learning_rate changes within epoch {first_epoch + varying[0] + 1}, from "
                f"{rates[varying[0], 0]:.6g} to {rates[varying[0], 2]:.6g}. Linear models need "
                f"one rate an epoch: use smg_jax.schedules with steps_per_epoch={steps}."
            )
    return rates[:, 0]
