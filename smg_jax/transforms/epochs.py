"""When an epoch ends: the rule that SMG and NASG share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._dtypes import cast
from smg_jax._xla.control import Flag, choose


def count_step(
    step: jax.Array,
    epoch: jax.Array,
    steps_per_epoch: ArrayLike | None,
    end_of_epoch: ArrayLike | None,
) -> tuple[jax.Array, jax.Array, Flag]:
    """Counts one update. Returns both counters, and whether that update ends an epoch."""
    if steps_per_epoch is None and end_of_epoch is None:
        raise ValueError(
            "The optimizer cannot tell when an epoch ends. Either build it with steps_per_epoch, "
            "or pass end_of_epoch=True/False to every update. Wrappers that drop extra arguments, "
            "such as Flax's TrainState, need steps_per_epoch."
        )
    step = jnp.asarray(optax.safe_increment(step))
    ended = _as_flag(end_of_epoch)
    if steps_per_epoch is not None and ended is not True:
        ended = (step >= cast(steps_per_epoch, step.dtype)) | ended
    return (
        choose(ended, jnp.zeros_like(step), step),
        choose(ended, optax.safe_increment(epoch), epoch),
        ended,
    )


def _as_flag(end_of_epoch: Any) -> Flag:
    if end_of_epoch is None:
        return False
    if np.shape(end_of_epoch) != ():
        raise ValueError(f"end_of_epoch must be one bool, got shape {np.shape(end_of_epoch)}.")
    return cast(end_of_epoch, bool) if isinstance(end_of_epoch, jax.Array) else bool(end_of_epoch)
