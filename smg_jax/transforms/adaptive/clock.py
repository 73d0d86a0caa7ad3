"""Where in its run an update is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import is_traced
from smg_jax._base.dtypes import cast_like
from smg_jax._base.notes import note
from smg_jax.transforms.adaptive.arithmetic import times
from smg_jax.transforms.adaptive.state import AdaptiveState
from smg_jax.transforms.smg import SMGState

# Past the last epoch the schedule starts from this, and falls as 1/t, whose sum is infinite.
_AFTERWARDS = 0.01
# The length to assume for a first epoch whose end is yet to be signalled.
_LONG_EPOCH = 1000


class Clock(NamedTuple):
    """One update's place in the run, in floats.

    Attributes:
        step: Its number, from 1.
        steps: The number of updates that are planned.
        epoch_length: The number of updates in an epoch.
        schedule: The cosine schedule's value.
    """

    step: jax.Array
    steps: jax.Array
    epoch_length: jax.Array
    schedule: jax.Array

    @classmethod
    def of(
        cls,
        smg: SMGState,
        own: AdaptiveState,
        epochs: ArrayLike | None,
        steps_per_epoch: ArrayLike | None,
        /,
        *,
        epoch_batches: tuple[int, int] | None = None,
        epochs_left: ArrayLike | None = None,
        **other_extra_args: Any,
    ) -> "Clock":
        """The run lasts for its `epochs`, or until no epochs are left, whichever is later."""

        def real(number: ArrayLike) -> jax.Array:
            return cast_like(number, own.distance)

        if epochs is None:
            note("has no epochs")
            _check_length_is_known(steps_per_epoch, epoch_batches, epochs_left)
        planned = real(0 if epochs is None else epochs)
        if epochs_left is not None:
            planned = jnp.maximum(planned, real(smg.epoch) + real(epochs_left))
        length = real(_epoch_length(smg, own, steps_per_epoch, epoch_batches))
        done = real(smg.epoch) + jnp.minimum(real(smg.step), length - 1) / length
        return cls(real(own.total_steps) + 1, planned * length, length, _schedule(done / planned))

    def averaged(
        self, means: optax.Updates, values: optax.Updates, window: ArrayLike
    ) -> optax.Updates:
        """A moving average over about `window` steps. Until then it is the plain mean."""
        share = 1 / jnp.minimum(self.step, window)
        return jax.tree.map(lambda mean, x: mean + times(share, x - mean), means, values)


def value_at(value: optax.ScalarOrSchedule, count: jax.Array) -> ArrayLike:
    return value(count) if callable(value) else value


def _check_length_is_known(
    steps_per_epoch: ArrayLike | None,
    epoch_batches: tuple[int, int] | None,
    epochs_left: ArrayLike | None,
) -> None:
    if epochs_left is None:
        raise ValueError(
            "adaptive_smg needs the run's length: build it as adaptive_smg(epochs, "
            "steps_per_epoch). Only fit and sweep supply both, and not through a wrapper that "
            "drops extra arguments, such as optax's SAM."
        )
    if steps_per_epoch is None or epoch_batches is None or is_traced(steps_per_epoch):
        return
    if steps_per_epoch not in epoch_batches:
        raise ValueError(
            f"adaptive_smg cannot take its epochs from this call: steps_per_epoch is "
            f"{steps_per_epoch}, but the data has {epoch_batches[1]} batches. Leave "
            "steps_per_epoch out, or pass epochs too."
        )


def _epoch_length(
    smg: SMGState,
    own: AdaptiveState,
    steps_per_epoch: ArrayLike | None,
    epoch_batches: tuple[int, int] | None,
) -> ArrayLike:
    if steps_per_epoch is not None:
        return steps_per_epoch
    if epoch_batches is not None:
        return epoch_batches[1]
    guess = jnp.maximum(_LONG_EPOCH, 2 * smg.step)
    return jnp.where(own.epoch_length > 0, own.epoch_length, guess)


def _schedule(share_done: jax.Array) -> jax.Array:
    cosine = jnp.cos(jnp.pi / 2 * share_done) ** 2
    return jnp.where(share_done < 1, cosine, _AFTERWARDS / jnp.maximum(share_done, 1))
