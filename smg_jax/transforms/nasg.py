"""Nesterov Accelerated Shuffling Gradient."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_inexact, check_step_count
from smg_jax._base.dtypes import at_least_float32, cast, cast_like, strongly_typed
from smg_jax._base.trees import trained_params
from smg_jax._xla.control import choose
from smg_jax.transforms.epochs import count_step
from smg_jax.transforms.learning_rate import scale_by_rate
from smg_jax.transforms.recipe import with_recipe


class NASGState(NamedTuple):
    """State of NASG's extrapolation.

    Attributes:
        iterate: x_t, where the last finished epoch ended before it was extrapolated.
        step: The number of updates in this epoch so far.
        epoch: The number of finished epochs, t.
    """

    iterate: optax.Params
    step: jax.Array
    epoch: jax.Array


def nasg(
    learning_rate: optax.ScalarOrSchedule, steps_per_epoch: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """Shuffled SGD with one Nesterov step after each epoch.

    An epoch of SGD takes y_(t−1) to x_t, then y_t = x_t + (t − 1)/(t + 2)·(x_t − x_(t−1)). The
    parameters that you hold are y; evaluate the model at `eval_params`. `update` needs
    `params`, and nothing may follow it in a chain. From Tran, Scheinberg and Nguyen (ICML 2022,
    arXiv 2202.03525).

    Args:
        learning_rate: The rate of one step, or a step-indexed optax schedule.
        steps_per_epoch: With the extra argument `end_of_epoch`, ends epochs as in `scale_by_smg`.

    Returns:
        The optimizer.
    """
    if steps_per_epoch is not None:
        check_step_count("steps_per_epoch", steps_per_epoch)

    def init(params: optax.Params) -> NASGState:
        check_inexact(params)
        # A copy, so that parameters and state can both be donated.
        iterate = jax.tree.map(_copy, params)
        return NASGState(iterate, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Updates,
        state: NASGState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, NASGState]:
        step, epoch, ended = count_step(state.step, state.epoch, steps_per_epoch, **extra_args)
        if params is None:
            raise ValueError("nasg needs the parameters: call update(grads, state, params).")

        def extrapolate(move: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
            dtype = at_least_float32(new)
            t = cast(epoch, dtype)
            leap = (t - 1) / (t + 2) * (cast(new, dtype) - cast(old, dtype))
            return cast_like(cast(move, dtype) + leap, move)

        params = trained_params(params, updates)
        iterate = jax.tree.map(lambda y, move: y + cast_like(move, y), params, updates)
        at_end = jax.tree.map(extrapolate, updates, iterate, state.iterate), iterate
        updates, iterate = choose(ended, at_end, (updates, state.iterate))
        return updates, NASGState(iterate, step, epoch)

    optimizer = optax.chain(
        scale_by_rate(learning_rate), optax.GradientTransformationExtraArgs(init, update)
    )
    numbers = {"learning_rate": learning_rate}
    return with_recipe(optimizer, nasg, numbers, steps_per_epoch=steps_per_epoch)


def _copy(param: jax.Array | jax.ShapeDtypeStruct) -> jax.Array:
    if isinstance(param, jax.ShapeDtypeStruct):
        return jnp.zeros_like(param, param.dtype)
    return jnp.copy(strongly_typed(param))
