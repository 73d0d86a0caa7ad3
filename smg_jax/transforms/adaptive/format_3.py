"""Takes over a state of format 3, which has the same fields but came from another rule.

There, `distance` was the whole way to the optimum, and a step was a small share of it: the pace,
times a `damping` that started at 1 and fell as the anchor jittered. `beta` followed the noise.
Such a state holds values that the present rule never stores. It is recognised around `update`, so
that this also works in a user's own loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like, is_positive
from smg_jax._xla.control import computed_once
from smg_jax.transforms.adaptive.clock import Clock, value_at
from smg_jax.transforms.adaptive.rule import BETA
from smg_jax.transforms.adaptive.state import AdaptiveState, RuleState
from smg_jax.transforms.smg import SMGState

_ROUNDING = 1e-6
# That damping could underflow, and the run stand still. It then goes on from an ordinary one.
_ORDINARY_DAMPING = 0.1


def taking_over(
    rule: optax.TransformUpdateExtraArgsFn,
    epochs: ArrayLike | None,
    steps_per_epoch: ArrayLike | None,
    rate_factor: optax.ScalarOrSchedule,
) -> optax.TransformUpdateExtraArgsFn:
    """The update of the `rule` that has these options, for a state of any format."""

    def update(
        updates: optax.Updates,
        state: RuleState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RuleState]:
        smg, own = state
        clock, before = (
            Clock.of(smg._replace(step=step), own, epochs, steps_per_epoch, **extra_args)
            for step in (smg.step, smg.step - 1)
        )
        factor = cast_like(value_at(rate_factor, own.total_steps - 1), own.damping)
        is_old = computed_once(_is_format_3(smg, own, last_damping=before.schedule * factor))

        # The way starts anew and the sums are forgotten, or they would lead back to that distance.
        own = own._replace(
            distance=jnp.where(is_old, _old_rate(own, clock), own.distance),
            fade=jnp.where(is_old, 0, own.fade),
        )
        steps, (smg, own) = rule(updates, (smg, own), params, starts_here=is_old, **extra_args)

        # A damping of exactly 1 is the mark of format 3.
        below_1 = 1 - float(jnp.finfo(own.damping.dtype).epsneg)
        return steps, (smg, own._replace(damping=jnp.where(own.damping == 1, below_1, own.damping)))

    return update


def _old_rate(own: AdaptiveState, clock: Clock) -> jax.Array:
    pace = jnp.clip(2 / (clock.step * clock.steps) ** 0.25, 40 / clock.steps, 1)
    damping = jnp.where(is_positive(own.damping), own.damping, _ORDINARY_DAMPING)
    return jnp.maximum(damping * pace * 1.5, jnp.finfo(pace.dtype).eps) * own.distance


def _is_format_3(smg: SMGState, own: AdaptiveState, last_damping: jax.Array) -> jax.Array:
    """Both rules have β = 0 for two epochs. In those, format 3's damping was still exactly 1.

    `last_damping` is what the present rule would have had. It is stored as 1 too if it is that
    close, in formats 4 and 5, and in a state that has passed through half precision.
    """
    distance, descent = (_with_bits(x, jnp.float16) for x in (own.distance, own.descent))
    was_halved = (distance == own.distance) & (descent == own.descent)

    def as_stored(value: ArrayLike) -> jax.Array:
        value = cast_like(value, own.beta)
        return jnp.where(was_halved, _with_bits(value, jnp.bfloat16), value)

    def differs(stored: jax.Array, present: ArrayLike) -> jax.Array:
        return jnp.abs(as_stored(stored) - as_stored(present)) > _ROUNDING

    last_epoch = jnp.where(smg.step == 0, smg.epoch - 1, smg.epoch)
    early = (own.beta != 0) | (own.damping == 1) & differs(own.damping, last_damping)
    return (own.total_steps > 1) & jnp.where(last_epoch < 2, early, differs(own.beta, BETA))


def _with_bits(values: jax.Array, dtype: jax.typing.DTypeLike) -> jax.Array:
    """With the digits of that dtype. XLA would drop a cast there and back."""
    return jax.lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, jnp.finfo(dtype).nmant)
