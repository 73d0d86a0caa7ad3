"""When an epoch ends: the rule that SMG and NASG share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import is_traced
from smg_jax._base.dtypes import cast
from smg_jax._base.warnings import warn
from smg_jax._xla.control import Flag, choose


def count_step(
    step: jax.Array,
    epoch: jax.Array,
    steps_per_epoch: ArrayLike | None,
    /,
    *,
    end_of_epoch: ArrayLike | None = None,
    epoch_batches: tuple[int, int] | None = None,
    **other_extra_args: Any,
) -> tuple[jax.Array, jax.Array, Flag]:
    """Counts one update. Returns both counters, and whether that update ends an epoch.

    `epoch_batches`, which `fit` passes, counts the data's batches without and with a short last
    one. A `steps_per_epoch` that equals either means the data's epoch, so `end_of_epoch` decides.
    """
    del other_extra_args
    if steps_per_epoch is not None and epoch_batches is not None and end_of_epoch is not None:
        steps_per_epoch = _beside_the_data(steps_per_epoch, *epoch_batches)
    if steps_per_epoch is None and end_of_epoch is None:
        raise ValueError(
            "The optimizer cannot tell when an epoch ends. Either build it with steps_per_epoch, "
            "or pass end_of_epoch=True/False to every update. Wrappers that drop extra arguments, "
            "such as Flax's TrainState, need steps_per_epoch."
        )
    step = jnp.asarray(optax.safe_increment(step))
    ended = as_flag(end_of_epoch)
    if steps_per_epoch is not None and ended is not True:
        ended = (step >= cast(steps_per_epoch, step.dtype)) | ended
    return (
        choose(ended, jnp.zeros_like(step), step),
        choose(ended, optax.safe_increment(epoch), epoch),
        ended,
    )


def warn_of_other_epochs(disagreement: str) -> None:
    warn(
        f"The optimizer's epochs are not the data's: {disagreement}. Leave steps_per_epoch out, as "
        "fit ends the epochs. Inside a wrapper that needs it, make it the number of updates that "
        "a pass over the data gives, with the short last batch.",
        topic="epochs",
    )


def _beside_the_data(steps: ArrayLike, whole: int, batches: int) -> ArrayLike | None:
    """The `steps_per_epoch` that is left to enforce, given how many batches the data has."""
    if is_traced((steps, whole)):
        steps = cast(steps, jnp.int32)
        return jnp.where(steps == whole, batches, steps)
    if steps in (whole, batches):
        return None
    warn_of_other_epochs(f"steps_per_epoch is {steps}, but the data has {batches} batches")
    return steps


def as_flag(end_of_epoch: ArrayLike | None) -> Flag:
    if end_of_epoch is None:
        return False
    if np.shape(end_of_epoch) != ():
        raise ValueError(f"end_of_epoch must be one bool, got shape {np.shape(end_of_epoch)}.")
    return cast(end_of_epoch, bool) if isinstance(end_of_epoch, jax.Array) else bool(end_of_epoch)
