"""Trains a task in the loop that users write: a jitted step, called from Python."""

import functools
import itertools
from collections.abc import Iterator, Sequence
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
    """`curve` has the losses at evenly spaced steps of the run, if those were asked for."""

    loss: float
    accuracy: float
    curve: Sequence[float] = ()


class Trainer:
    """One run, a step at a time."""

    def __init__(self, task: Task, optimizer: optax.GradientTransformation) -> None:
        @functools.partial(jax.jit, donate_argnums=(1, 2))
        def update(
            grads: optax.Updates, state: optax.OptState, params: optax.Params
        ) -> tuple[optax.Params, optax.OptState]:
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        self._task = task
        self._update = update
        self._others = dict(task.variables)
        self._params = jax.tree.map(jnp.copy, self._others.pop("params"))
        # Some states alias the parameters.
        self._state = jax.tree.map(jnp.copy, optimizer.init(self._params))

    def step(self, batch: Examples) -> None:
        grads, statistics = _gradient(self._task.model, self._params, self._others, batch)
        self._others |= statistics
        moved = self._update(grads, self._state, self._params)
        self._params, self._state = jax.block_until_ready(moved)

    def validate(self, key: jax.Array) -> Validation:
        params, others = self._params, self._others
        if isinstance(self._state, optax.contrib.ScheduleFreeState):
            params = optax.contrib.schedule_free_eval_params(self._state, params)
            others = _with_fresh_statistics(self._task, params, others, key)
        return _validate(self._task, {"params": params, **others})


def train(
    task: Task, optimizer: optax.GradientTransformation, key: jax.Array, checks: int = 0
) -> Validation:
    """Validates at the end, and for the curve so many times in all."""
    trainer, curve = Trainer(task, optimizer), []
    checked = np.linspace(0, task.steps, checks + 1).round()
    for step, batch in enumerate(itertools.islice(batches(task, key), task.steps), 1):
        trainer.step(batch)
        if step in checked:
            curve.append(trainer.validate(key).loss)
    return trainer.validate(key)._replace(curve=curve)


def batches(task: Task, key: jax.Array) -> Iterator[Examples]:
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
        for _, batch in zip(range(_BATCHES_FOR_STATISTICS), batches(task, key), strict=False):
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
