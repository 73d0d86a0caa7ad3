"""The point at which to evaluate a model, for optimizers that train at another."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from optax.contrib import SAMState, ScheduleFreeState

from smg_jax._base.dtypes import at_least_float32, cast, cast_like
from smg_jax._base.trees import find_states, on_leading_axes
from smg_jax.transforms.nasg import NASGState

_KINDS = NASGState, ScheduleFreeState, SAMState


def eval_params(opt_state: optax.OptState, params: optax.Params) -> optax.Params:
    """The parameters at which to evaluate the model.

    They are NASG's iterate, a schedule-free optimizer's average, or SAM's iterate before its
    adversarial steps. For any other optimizer they are `params`. It looks inside chains and
    wrappers, so each part of an `optax.partition` gets its own point.

    Args:
        opt_state: The optimizer's state. It may have the leading axes of a sweep.
        params: The parameters that are being trained.

    Returns:
        A tree like `params`.

    Examples:
        >>> import smg_jax
        >>> optimizer, y = smg_jax.nasg(1.0, steps_per_epoch=1), jnp.zeros(())
        >>> state = optimizer.init(y)
        >>> for _ in range(2):
        ...     update, state = optimizer.update(jnp.ones(()), state, y)
        ...     y += update
        >>> print(y, eval_params(state, y))
        -2.25 -2.0
    """
    for state in find_states(opt_state, _KINDS):
        if isinstance(state, NASGState):
            params = _where_held(lambda iterate, _: iterate, state.iterate, params)
        elif isinstance(state, ScheduleFreeState):
            params = _schedule_free_average(state, params)
        else:
            params = eval_params(state.opt_state, _before_adversarial_steps(state, params))
    return params


def evaluates_elsewhere(opt_state: optax.OptState) -> bool:
    """Whether `eval_params` may differ from the parameters."""
    return any(
        not isinstance(state, SAMState)
        or state.cache is not None
        or evaluates_elsewhere(state.opt_state)
        for state in find_states(opt_state, _KINDS)
    )


def _schedule_free_average(state: ScheduleFreeState, params: optax.Params) -> optax.Params:
    """The optimizer trains at y = b₁·x + (1 − b₁)·z, and x is the average."""

    def average(z: jax.Array, y: jax.Array) -> jax.Array:
        dtype = at_least_float32(z, y)
        b1 = on_leading_axes(cast(state.b1, dtype), y)
        return (cast(y, dtype) - (1 - b1) * cast(z, dtype)) / b1

    return _where_held(average, state.z, params)


def _before_adversarial_steps(state: SAMState, params: optax.Params) -> optax.Params:
    def true_iterate(cached: jax.Array, param: jax.Array) -> jax.Array:
        is_synced = on_leading_axes(state.steps_since_sync == 0, param)
        return jnp.where(is_synced, param, cast_like(cached, param))

    return _where_held(true_iterate, state.cache, params)


def _where_held(
    function: Callable[[jax.Array, jax.Array], jax.Array], held: optax.Params, params: optax.Params
) -> optax.Params:
    """`function(own, param)` for each leaf of which a state holds its own, and else the leaf."""

    def is_absent(node: object) -> bool:
        return node is None or isinstance(node, optax.MaskedNode)

    def of_part(own: jax.Array, part: optax.Params) -> optax.Params:
        if is_absent(own):
            return part
        if getattr(part, "shape", None) == own.shape:
            return cast_like(function(own, part), part)
        flat, unravel = ravel_pytree(part)  # The optimizer is inside optax.flatten.
        return unravel(cast_like(function(own, flat), flat))

    return jax.tree.map(of_part, held, params, is_leaf=is_absent)
