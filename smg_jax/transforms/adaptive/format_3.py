"""Takes over a state of format 3, which has the same fields but came from another rule.

There, `distance` was the whole way to the optimum, and a step was a small share of it: the pace,
times a `damping` that started at 1 and fell as the anchor jittered. `beta` followed the noise.
Such a state holds values that the present rule never stores. It is recognised inside `update`, so
that this also works in a user's own loop.
"""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like, is_positive
from smg_jax._xla.control import choose
from smg_jax.transforms.adaptive.clock import Clock
from smg_jax.transforms.adaptive.state import AdaptiveState
from smg_jax.transforms.smg import SMGState

_ROUNDING = 1e-6
# That damping could underflow, and the run stand still. It then goes on from an ordinary one.
_ORDINARY_DAMPING = 0.1


def unmistakable(damping: jax.Array) -> jax.Array:
    """The `damping` to store. Exactly 1 is the mark of format 3."""
    return jnp.where(damping == 1, 1 - float(jnp.finfo(damping.dtype).epsneg), damping)


def taken_over(
    smg: SMGState, own: AdaptiveState, params: optax.Params, clock: Clock, full_beta: ArrayLike
) -> AdaptiveState:
    """An old state goes on from the rate that it had, and any other stays as it is.

    The way starts anew and the sums are forgotten, since they would lead back to the old distance.
    """
    is_old = _is_format_3(smg, own, clock, full_beta)
    pace = jnp.clip(2 / (clock.step * clock.steps) ** 0.25, 40 / clock.steps, 1)
    damping = jnp.where(is_positive(own.damping), own.damping, _ORDINARY_DAMPING)
    rate = jnp.maximum(damping * pace * 1.5, jnp.finfo(pace.dtype).eps) * own.distance
    return own._replace(
        start=choose(is_old, params, own.start),
        distance=jnp.where(is_old, rate, own.distance),
        fade=jnp.where(is_old, 0, own.fade),
    )


def _is_format_3(
    smg: SMGState, own: AdaptiveState, clock: Clock, full_beta: ArrayLike
) -> jax.Array:
    """Both rules have β = 0 for two epochs. In those, format 3's damping was still exactly 1."""
    last_epoch = jnp.where(smg.step == 0, smg.epoch - 1, smg.epoch)
    has_other_beta = jnp.abs(own.beta - cast_like(full_beta, own.beta)) > _ROUNDING
    # Formats 4 and 5 stored a damping of 1 too, until the schedule had left 1.
    has_old_damping = (own.beta != 0) | (own.damping == 1) & (clock.schedule < 1 - _ROUNDING)
    return (own.total_steps > 1) & jnp.where(last_epoch < 2, has_old_damping, has_other_beta)
