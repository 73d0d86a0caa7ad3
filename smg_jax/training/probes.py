"""The loss at a given point, outside any epoch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._driver.jobs import Metrics
from smg_jax._xla.programs import call_compiled
from smg_jax.training.epoch import Training
from smg_jax.transforms import stalling

_SAMPLE_ROWS = 256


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
            return mean_record(training, numbers, model, key, rows)["loss"]

        return cls(loss(_SAMPLE_ROWS), (lambda: loss(training.size)) if keep else None)


def mean_record(training: Training, numbers: Any, model: Any, key: Any, rows: int) -> Metrics:
    """The steps' record at one point, over about so many evenly spaced rows."""
    count = np.int32(min(max(rows, training.batch_size), training.size) // training.batch_size)
    return call_compiled(on_layout, _mean_record, training, numbers, model, key, count)


def on_layout(function: Callable[..., Any], training: Training, *args: Any) -> Any:
    layout = training.layout
    return layout.run(lambda *all: layout.replicate(function(*all)), training, *args)


def _at(training: Training, numbers: Any, model: Any, key: Any, number: Any, count: Any) -> Any:
    """The gradient and record of one of `count` batches that are spread evenly over the data."""
    rows, layout = jnp.arange(training.batch_size, dtype=jnp.int32), training.layout
    indices = (rows * count + number) * (training.size // (count * len(rows)))
    batch = layout.split(layout.gather(training.data, indices))
    return training.step.gradient(numbers, *model, batch, key if training.with_key else None)


def _mean_record(training: Training, numbers: Any, model: Any, key: Any, count: Any) -> Metrics:
    def add(number: jax.Array, total: Metrics) -> Metrics:
        return optax.tree.add(total, _at(training, numbers, model, key, number, count)[2])

    zero = optax.tree.zeros_like(training.step.gradient.shapes[2])
    total = jax.lax.fori_loop(jnp.int32(0), count, add, zero)
    return jax.tree.map(lambda x: x / count.astype(x.dtype), total)


def with_trial(training: Training, numbers: Any, model: Any, key: Any, steps: int) -> list[float]:
    """The loss before and after a short trial of `adaptive_smg`."""
    counts = np.int32(steps), np.int32(min(steps, training.size // training.batch_size))
    points = model, call_compiled(on_layout, _tried, training, numbers, model, key, *counts)
    return [float(mean_record(training, numbers, x, key, training.size)["loss"]) for x in points]


def _tried(training: Training, numbers: Any, model: Any, key: Any, steps: Any, count: Any) -> Any:
    def gradient(params: Any, number: jax.Array) -> Any:
        return _at(training, numbers, (params, model[1]), key, number % count, count)[0]

    return stalling.trial(gradient, model[0], steps), model[1]
