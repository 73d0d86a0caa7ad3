"""Where in its run an update is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like
from smg_jax.transforms.adaptive.arithmetic import times
from smg_jax.transforms.adaptive.state import RuleState

# Past the last epoch the schedule starts from this, and falls as 1/t, whose sum is infinite.
AFTERWARDS = 0.01
# The length to assume for a first epoch whose end is yet to be signalled.
_LONG_EPOCH = 1000


class Plan(NamedTuple):
    """The run, as the user described it."""

    epochs: ArrayLike
    steps_per_epoch: ArrayLike | None = None
    rate_factor: optax.ScalarOrSchedule = 1.0


class Clock(NamedTuple):
    """One update's place in the run, in floats.

    Attributes:
        step: Its number, from 1.
        steps: The number of updates that are planned.
        epoch_length: The number of updates in an epoch.
        schedule: The cosine schedule's value.
        damping: That times `rate_factor`.
    """

    step: jax.Array
    steps: jax.Array
    epoch_length: jax.Array
    schedule: jax.Array
    damping: jax.Array

    @classmethod
    def of(cls, plan: Plan, state: RuleState, extra_args: dict[str, Any]) -> "Clock":
        smg, own = state

        def real(number: ArrayLike) -> jax.Array:
            return cast_like(number, own.distance)

        length = real(_epoch_length(plan, state, extra_args.get("epoch_batches")))
        epochs_done = real(smg.epoch) + jnp.minimum(real(smg.step), length - 1) / length
        schedule = _schedule(epochs_done / real(plan.epochs))
        return cls(
            step=real(own.total_steps) + 1,
            steps=real(plan.epochs) * length,
            epoch_length=length,
            schedule=schedule,
            damping=schedule * real(value_at(plan.rate_factor, own.total_steps)),
        )

    def averaged(
        self, means: optax.Updates, values: optax.Updates, window: ArrayLike
    ) -> optax.Updates:
        """A moving average over about `window` steps. Until then it is the plain mean."""
        share = 1 / jnp.minimum(self.step, window)
        return jax.tree.map(lambda mean, x: mean + times(share, x - mean), means, values)


def value_at(value: optax.ScalarOrSchedule, count: jax.Array) -> ArrayLike:
    return value(count) if callable(value) else value


def _epoch_length(plan: Plan, state: RuleState, epoch_batches: tuple[int, int] | None) -> ArrayLike:
    if plan.steps_per_epoch is not None:
        return plan.steps_per_epoch
    if epoch_batches is not None:
        return epoch_batches[1]
    smg, own = state
    guess = jnp.maximum(_LONG_EPOCH, 2 * smg.step)
    return jnp.where(own.epoch_length > 0, own.epoch_length, guess)


def _schedule(share_done: jax.Array) -> jax.Array:
    cosine = jnp.cos(jnp.pi / 2 * share_done) ** 2
    return jnp.where(share_done < 1, cosine, AFTERWARDS / jnp.maximum(share_done, 1))
