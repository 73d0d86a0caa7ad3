"""Reads from an optimizer's state whether the rate of `adaptive_smg` has yet to find its level.

The state may hold several runs. `members` is the shape of their leading axes, and of each answer.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._base.trees import find_states
from smg_jax._base.types import Array
from smg_jax._xla.shards import ModelSums
from smg_jax.transforms.adaptive.rule import LEAST_GROWTH
from smg_jax.transforms.adaptive.state import AdaptiveState

# The `fade` after a step in which the rate grew as fast as a long run allows, give or take 1%.
_FADE_OF_GROWTH = math.exp(-2 * 0.99 * LEAST_GROWTH)
# The rate lags if it would take this share of all steps so far to cover the estimated distance.
_LAG = 0.05


def is_warming_up(opt_state: optax.OptState, members: tuple[int, ...]) -> Array:
    """Whether the rate grew at the last step, or lags behind.

    The lag shows before the rate begins to grow, and while a very long run grows it slowly.
    """
    return _in_any_state(_grew_or_lags, opt_state, members)


def ran_out_in_warm_up(opt_state: optax.OptState, members: tuple[int, ...]) -> Array:
    """Whether the rate still grew when the schedule had all but ended. It compiles nothing."""
    return _in_any_state(_grew_to_the_end, opt_state, members)


@jax.jit
def _grew_or_lags(own: AdaptiveState) -> jax.Array:
    if own.distance.ndim:
        return jax.vmap(_grew_or_lags)(own)
    size = ModelSums.like(own.distance, None).total(jnp.abs, own.gradient_sum)
    lags = own.descent > _LAG * cast_like(own.total_steps, size) * own.distance * size
    return lags | (own.fade < _FADE_OF_GROWTH)


def _grew_to_the_end(own: AdaptiveState) -> np.ndarray:
    """At the last of t steps the schedule is at most 1/t. Early in a run it is about 1."""
    fade, damping, steps = jax.device_get((own.fade, own.damping, own.total_steps))
    return (fade < _FADE_OF_GROWTH) & (damping * steps < 1.5)


def _in_any_state(
    test: Callable[[AdaptiveState], Array], opt_state: optax.OptState, members: tuple[int, ...]
) -> Array:
    found: Array = np.zeros(members, bool)
    for own in find_states(opt_state, AdaptiveState):
        found = found | test(own).reshape(*members, -1).any(axis=-1)
    return found
