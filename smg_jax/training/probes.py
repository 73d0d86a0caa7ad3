"""The loss at a given point, outside any epoch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.choices import INT32_MAX
from smg_jax._driver.jobs import Metrics
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.staging import shapes_of
from smg_jax.training.epoch import Training
from smg_jax.training.step import Carry
from smg_jax.training.tracing import Plan
from smg_jax.transforms import stalling

_SAMPLE_ROWS = 256


class Beginning(NamedTuple):
    """The loss at the start: a cheap estimate, and a function for a better one.

    `penalised()` is the loss at the point to which the optimizer's penalty alone would lead.
    """

    estimate: Any = np.nan
    measure: Callable[[], Any] | None = None
    penalised: Callable[[], Any] | None = None

    @classmethod
    def of(
        cls, plan: Plan, numbers: Any, model: Any, key: Any, keep: bool, has_prox: bool = False
    ) -> "Beginning":
        """`model` holds the parameters and the model state, and outlives the run if `keep`."""
        training, shapes = plan.training, shapes_of(model)
        if training.step.gradient.has_effects:  # The user would see false steps.
            return cls()

        def loss(model: Any, rows: int) -> Any:
            return mean_record(training, numbers, model, key, rows)["loss"]

        def penalised() -> Any:
            start = model if keep else optax.tree.zeros_like(shapes)
            steps = np.int32(min(plan.epochs * -(-training.size // training.batch_size), INT32_MAX))
            arguments = plan.start.init, numbers, start, key, steps
            pulled = call_compiled(on_layout, _pulled, training, *arguments, like=shapes)
            return loss(pulled, training.size)

        measure = (lambda: loss(model, training.size)) if keep else None
        return cls(loss(model, _SAMPLE_ROWS), measure, penalised if keep or has_prox else None)


def _pulled(training: Training, init: Any, numbers: Any, model: Any, key: Any, steps: Any) -> Any:
    """The model after so many steps without a gradient, in which only a penalty moves it."""
    batch = training.layout.gather(training.data, jnp.arange(training.batch_size))
    grads, _, record = optax.tree.zeros_like(training.step.gradient.shapes)
    key = key if training.with_key else None

    def step(_: Any, carry: Carry) -> Carry:
        moved = training.step.update(numbers, carry, batch, key, grads, record["loss"])
        return Carry(*moved, carry.model_state)

    first = Carry(model[0], init(numbers, model[0]), model[1])
    return jax.lax.fori_loop(jnp.int32(0), steps, step, first).params, model[1]


def mean_record(training: Training, numbers: Any, model: Any, key: Any, rows: int) -> Metrics:
    """The steps' record at one point, over about so many evenly spaced rows."""
    count = np.int32(min(max(rows, training.batch_size), training.size) // training.batch_size)
    like = training.step.gradient.shapes[2]
    return call_compiled(on_layout, _mean_record, training, numbers, model, key, count, like=like)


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
    points = (
        model,
        call_compiled(on_layout, _tried, training, numbers, model, key, *counts, like=model),
    )
    return [float(mean_record(training, numbers, x, key, training.size)["loss"]) for x in points]


def _tried(training: Training, numbers: Any, model: Any, key: Any, steps: Any, count: Any) -> Any:
    def gradient(params: Any, number: jax.Array) -> Any:
        return _at(training, numbers, (params, model[1]), key, number % count, count)[0]

    return stalling.trial(gradient, model[0], steps), model[1]
