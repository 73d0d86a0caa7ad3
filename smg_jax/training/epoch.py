"""One epoch of `fit`: a scan over a permutation, and what follows it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import cast_like
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import Attempt, Metrics
from smg_jax._xla.gathering import scan_batches
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import Stream, stream_key
from smg_jax.shuffling.orders import Shuffle, epoch_number
from smg_jax.training.outputs import finish_epoch
from smg_jax.training.results import MonitoredState, State
from smg_jax.training.step import Carry, Step
from smg_jax.training.stopping import Monitor


class Inputs(NamedTuple):
    """What the caller gives for each epoch."""

    output_weight: Any
    order: Any


class Training(NamedTuple):
    """What all members share. Each function takes a member's traced numbers first."""

    step: Step
    last_step: Step
    evaluate: Staged | None
    stop: Staged | None
    monitor: Monitor | None
    data: Any
    eval_arrays: list[Any] | None
    size: int
    batch_size: int
    order: str | None
    with_key: bool
    layout: DataLayout
    differentiable: bool

    def attempt(
        self, numbers: Any, shuffle: Shuffle, before: Any, inputs: Inputs, number: jax.Array
    ) -> Attempt:
        """Takes one member through the call's epoch `number`."""

        def key_for(stream: Stream) -> Any:
            wanted = before.sampled is not None if stream is Stream.OUTPUT else self.with_key
            epoch = epoch_number(shuffle.first_epoch, number)
            return stream_key(shuffle.key, stream, epoch) if wanted else None

        order = shuffle.order(self.order, inputs.order, number, self.size)
        carry, record = self._visit_all(numbers, Carry(*before[:3]), order, key_for(Stream.STEPS))
        finite = _is_finite((carry.params, carry.model_state, record["loss"]))
        state = before._replace(**carry._asdict())
        state = finish_epoch(before, state, inputs.output_weight, key_for(Stream.OUTPUT))
        if self.evaluate is not None:
            model = carry.params, carry.model_state
            record = self.evaluated(numbers, record, *model, key_for(Stream.EVALUATION))
        done: Any = jnp.bool_(False)
        if self.monitor is not None and isinstance(state, MonitoredState):
            state, out_of_patience = self.monitor.update(state, record)
            done |= out_of_patience
        if self.stop is not None:
            done |= self.stop(record, state)
        return Attempt(state, record, finite, done)

    def evaluated(self, numbers: Any, record: Metrics, params: Any, state: Any, key: Any) -> Any:
        arrays = self.eval_arrays
        if arrays is None:  # Without a mesh's padding.
            arrays = [x[: self.size] for x in jax.tree.leaves(self.data)]
        return self.evaluate and self.evaluate(numbers, record, params, state, arrays, key)

    def _visit_all(
        self, numbers: Any, carry: Carry, order: jax.Array, key: jax.Array | None
    ) -> tuple[Carry, Metrics]:
        """Visits every example once. Returns too the means of the batches' records."""

        def step(carry: Carry, batch: Any, position: Any, take: Step = self.step) -> Any:
            step_key = None if key is None else jax.random.fold_in(key, position)
            carry, (record, counts) = take(numbers, carry, self.layout.split(batch), step_key)
            if counts is None:
                return carry, (record, None)
            record = jax.tree.map(lambda x: jnp.where(counts, x, 0), record)
            return carry, (record, counts.astype(jnp.int32))

        # The last step stands apart: it may be short, and the optimizer learns while tracing that
        # it ends the epoch, so no other step selects an anchor.
        steps, gather = (self.size - 1) // self.batch_size, self.layout.gather
        batches = order[: steps * self.batch_size].reshape(steps, self.batch_size)
        counter = jnp.int32(0) if self.step.may_skip else None
        shapes = self.step.gradient.shapes[2], counter
        carry, sums = scan_batches(
            step, carry, shapes, self.data, batches, gather, self.differentiable
        )
        last_batch = gather(self.data, order[steps * self.batch_size :])
        carry, last = step(carry, last_batch, steps, self.last_step)
        total, counted = jax.tree.map(jnp.add, sums, last)
        count = steps + 1 if counted is None else counted
        return carry, jax.tree.map(lambda x: x / cast_like(count, x), total)


class Single(NamedTuple):
    """The method of one run."""

    training: Training
    numbers: Any
    shuffle: Shuffle

    def epoch(self, state: State, inputs: Inputs, number: jax.Array) -> Attempt:
        return self.training.attempt(self.numbers, self.shuffle, state, inputs, number)


def _is_finite(tree: Any) -> jax.Array:
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.all(jnp.array([jnp.isfinite(x).all() for x in leaves], bool))
