"""Warnings about a run that went wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import Metrics
from smg_jax._xla.programs import call_compiled
from smg_jax.training.epoch import Training
from smg_jax.training.results import MonitoredState, Result, final_values
from smg_jax.training.step import skips_steps
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states

# A loss that has risen by this many times its first size is far above it.
_FAR = 3.0
_SAMPLE_ROWS = 256
REMEDY = "Lower the learning rate, scale the data, or clip the gradients."


class Beginning(NamedTuple):
    """The loss at the start: a cheap estimate, and a function for a better one."""

    estimate: Any = np.nan
    measure: Callable[[], Any] | None = None

    @classmethod
    def of(cls, training: Training, numbers: Any, model: Any, key: Any, keep: bool) -> "Beginning":
        """`model` holds the parameters and the model state, and outlives the run if `keep`."""
        if training.step.gradient.operations.trace.effects:  # The user would see false steps.
            return cls()

        def loss(rows: int) -> Any:
            own_key = key if training.with_key else None
            return mean_record(training, numbers, model, own_key, rows)["loss"]

        return cls(loss(_SAMPLE_ROWS), (lambda: loss(training.size)) if keep else None)


def mean_record(training: Training, numbers: Any, model: Any, key: Any, rows: int) -> Metrics:
    """The steps' record at one point, over about so many evenly spaced rows."""
    size, batch_size = training.size, training.batch_size
    count = min(max(rows // batch_size, 1), size // batch_size)
    arguments = training.step.gradient, numbers, model, training.data, key
    indices = np.int32(count), np.int32(size // (count * batch_size))
    return call_compiled(_mean_record, training.layout, batch_size, *arguments, *indices)


def _mean_record(layout: DataLayout, rows: int, *arguments: Any) -> Metrics:
    """The compiler drops the gradient."""

    def run(
        gradient: Any, numbers: Any, model: Any, data: Any, key: Any, count: Any, stride: Any
    ) -> Any:
        def add(number: jax.Array, total: Metrics) -> Metrics:
            indices = (jnp.arange(rows, dtype=jnp.int32) * count + number) * stride
            batch = layout.split(layout.gather(data, indices))
            return optax.tree.add(total, gradient(numbers, *model, batch, key)[2])

        zero = optax.tree.zeros_like(gradient.shapes[2])
        total = jax.lax.fori_loop(jnp.int32(0), count, add, zero)
        return layout.replicate(jax.tree.map(lambda x: x / count.astype(x.dtype), total))

    return layout.run(run, *arguments)


def review_run(result: Result, first_epoch: Any, beginning: Beginning, data: Any = None) -> None:
    if result.diverged:
        epoch = int(first_epoch) + int(result.epochs_run) + 1
        warn(
            f"Training diverged in epoch {epoch}: the loss, the parameters or the model state "
            f"turned non-finite, and the run ended there. {cause_and_remedy(data)}",
            ConvergenceWarning,
        )
    elif rise := rise_of(result, beginning, lambda far: far):
        warn(f"Training went wrong: {rise}. {REMEDY}", ConvergenceWarning)
    elif isinstance(result.state, MonitoredState) and np.isnan(result.state.best.metrics["loss"]):
        warn(
            "The monitored value was NaN in every epoch, so none is the best. Look for NaN in "
            "eval_data, or monitor another key.",
            ConvergenceWarning,
        )


def counted_epochs(state: Any) -> list[int]:
    """The epochs that each of our optimizers has counted."""
    states = find_states(state.opt_state, SMGState) + find_states(state.opt_state, NASGState)
    return [int(np.asarray(found.epoch).max()) for found in states]


def review_epochs(result: Result, counted_before: list[int]) -> None:
    """Finds counters that a wrapper or a tracer hid from the check in `count_step`."""
    if result.diverged or skips_steps(result.state.opt_state):
        return
    for before, after in zip(counted_before, counted_epochs(result.state), strict=True):
        if after != min(before + int(result.epochs_run), INT32_MAX):
            warn_of_other_epochs(f"it counted {after - before} in {result.epochs_run} passes")


def rise_of(result: Result, beginning: Beginning, is_bad: Callable[[Any], Any]) -> str | None:
    losses, final = np.asarray(result.history["loss"]), final_values(result, "loss")

    def is_far_above(start: Any) -> bool:
        return bool(is_bad(final - start > _FAR * np.abs(start)))

    start = np.asarray(beginning.estimate, float)
    if np.isnan(start):
        start = np.fmin.reduce(losses[..., 0], axis=None)
    elif is_far_above(start) and beginning.measure is not None:
        start = np.asarray(beginning.measure(), float)
    if not is_far_above(start):
        return None
    return f"the loss ended at {np.nanmin(final):.4g}, far above the {start:.4g} at which it began"


def cause_and_remedy(data: Any) -> str:
    if found := first_non_finite(data, "data"):
        return f"The cause: {found}. Fill it in or drop the row."
    return REMEDY
