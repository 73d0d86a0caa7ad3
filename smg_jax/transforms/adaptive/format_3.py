"""Takes over a state of format 3, which has the same fields but came from another rule.

There, `distance` was the whole way to the optimum, and a step was a small share of it: the pace,
times a `damping` that started at 1 and fell as the anchor jittered. `beta` followed the noise.
The state is recognised inside `update`, so that this also works in a user's own loop.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like
from smg_jax.transforms.adaptive.clock import Clock
from smg_jax.transforms.adaptive.rule import beta_in
from smg_jax.transforms.adaptive.state import AdaptiveState, RuleState

_ROUNDING = 1e-5
# That damping could underflow, and the run stand still. It then goes on from an ordinary one.
_ORDINARY_DAMPING = 0.1


def is_format_3(state: RuleState, clock: Clock, full_beta: ArrayLike) -> jax.Array:
    """Whether the present rule cannot have written this state."""
    smg, own = state
    last_epoch = jnp.where(smg.step == 0, smg.epoch - 1, smg.epoch)
    beta = cast_like(beta_in(last_epoch, full_beta), own.beta)
    has_other_beta = jnp.abs(own.beta - beta) > _ROUNDING
    # Both rules have β = 0 for two epochs. In those, format 3's damping was still exactly 1.
    ignores_schedule = (own.damping == 1) & (jnp.abs(clock.damping - 1) > _ROUNDING)
    return (own.total_steps > 1) & (has_other_beta | (ignores_schedule & (last_epoch < 2)))


def taken_over(own: AdaptiveState, clock: Clock, is_old: jax.Array) -> AdaptiveState:
    """`distance` becomes the rate that the run had. The caller starts the way anew.

    The sums are forgotten, since they would lead back to the old distance.
    """
    pace = jnp.clip(2 / (clock.step * clock.steps) ** 0.25, 40 / clock.steps, 1)
    damping = jnp.where(own.damping > 0, own.damping, _ORDINARY_DAMPING)
    rate = jnp.maximum(damping * pace * 1.5, jnp.finfo(pace.dtype).eps) * own.distance
    return own._replace(
        distance=jnp.where(is_old, rate, own.distance), fade=jnp.where(is_old, 0, own.fade)
    )
