"""Trains a task in the loop that users write: a jitted step, called from Python."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.typing import VariableDict

from benchmarks.problems.real.task import Examples, Task
from smg_jax import epoch_order

_VALIDATION_ROWS = 128
_BATCHES_FOR_STATISTICS = 50


class Validation(NamedTuple):
    loss: float
    accuracy: float


def train(task: Task, optimizer: optax.GradientTransformation, key: jax.Array) -> Validation:
    @functools.partial(jax.jit, donate_argnums=(1, 2))
    def update(
        grads: optax.Updates, state: optax.OptState, params: optax.Params
    ) -> tuple[optax.Params, optax.OptState]:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    others = dict(task.variables)
    params = jax.tree.map(jnp.copy, others.pop("params"))
    state = jax.tree.map(jnp.copy, optimizer.init(params))  # Some states alias the parameters.
    for batch in _batches(task, key):
        grads, statistics = _gradient(task.model, params, others, batch)
        others |= statistics
        params, state = jax.block_until_ready(update(grads, state, params))
    if isinstance(state, optax.contrib.ScheduleFreeState):
        params = optax.contrib.schedule_free_eval_params(state, params)
        others = _with_fresh_statistics(task, params, others, key)
    return _validate(task, {"params": params, **others})


def _batches(task: Task, key: jax.Array) -> Iterator[Examples]:
    for epoch in range(task.epochs):
        order = np.asarray(epoch_order(key, epoch, len(task.train.labels)))
        whole_batches = order[: task.steps_per_epoch * task.batch_size]
        yield from map(task.train.take, whole_batches.reshape(-1, task.batch_size))


@functools.partial(jax.jit, static_argnums=0)
def _gradient(
    model: nn.Module, params: optax.Params, others: VariableDict, batch: Examples
) -> tuple[optax.Updates, VariableDict]:
    def loss(params: optax.Params) -> tuple[jax.Array, VariableDict]:
        variables = {"params": params, **others}
        logits, statistics = model.apply(variables, batch.inputs, True, mutable="batch_stats")
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels)
        return losses.mean(), statistics

    return jax.grad(loss, has_aux=True)(params)


def _with_fresh_statistics(task: Task, params: optax.Params, others: dict, key: jax.Array) -> dict:
    """Schedule-free methods evaluate at another point than they train at, as batch norm must."""
    if "batch_stats" in others:
        for _, batch in zip(range(_BATCHES_FOR_STATISTICS), _batches(task, key), strict=False):
            others = others | _gradient(task.model, params, others, batch)[1]
    return others


@functools.partial(jax.jit, static_argnums=0)
def _logits(model: nn.Module, variables: VariableDict, inputs: jax.Array) -> jax.Array:
    return jnp.asarray(model.apply(variables, inputs, False))


def _validate(task: Task, variables: VariableDict) -> Validation:
    inputs, labels = task.validation
    parts = np.split(inputs, range(_VALIDATION_ROWS, len(inputs), _VALIDATION_ROWS))
    logits = np.concatenate([_logits(task.model, variables, part) for part in parts])
    loss = float(optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean())
    accuracy = float(np.mean(logits.argmax(axis=-1) == labels))
    return Validation(loss if np.isfinite(loss) else np.inf, accuracy)
