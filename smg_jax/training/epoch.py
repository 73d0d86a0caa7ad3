"""One epoch of `fit`: a scan over a permutation, and what follows it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Batch, Dataset, Metrics, Numbers, PRNGKey, PyTree
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import EpochEnd
from smg_jax._xla.gathering import Batches, scan_batches
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import Stream, stream_key
from smg_jax.shuffling.orders import Shuffle, epoch_number
from smg_jax.training.outputs import finish_epoch
from smg_jax.training.results import MonitoredState, State
from smg_jax.training.step import Carry, Step
from smg_jax.training.stopping import Monitor


class EpochInputs(NamedTuple):
    """What the caller gives for each epoch. Either is None unless each epoch has its own."""

    output_weight: Array | None
    order: Array | None


class TrainingData(NamedTuple):
    """The examples, and how they are batched. On a mesh, `arrays` may be longer than `size`."""

    arrays: Dataset
    size: int
    batch_size: int
    layout: DataLayout

    @property
    def batches(self) -> int:
        """With a short last one."""
        return -(-self.size // self.batch_size)

    def rows(self, indices: jax.Array) -> Batch:
        return self.layout.gather(self.arrays, indices)


class TracedEpoch(NamedTuple):
    """An epoch, as all members of a run share it. Each function takes a member's numbers first.

    Attributes:
        step: Every step but the last.
        last_step: The last, which may have a short batch.
        evaluate: Adds the metrics to a record, if there are any.
        stop: The user's stopping rule.
        monitor: How epochs are compared, if the run looks for its best one.
        data: The training data.
        eval_arrays: The arrays of `eval_data`, if that was given.
        epochs: Those of the call. It is an array, so that another number compiles nothing.
        order: The order's name, or None if the caller gives permutations.
        with_key: Whether the loss takes a key.
        is_transformed: Whether a caller's jit, vmap or grad is at work.
    """

    step: Step
    last_step: Step
    evaluate: Staged[Metrics] | None
    stop: Staged[jax.Array] | None
    monitor: Monitor | None
    data: TrainingData
    eval_arrays: list[Array] | None
    epochs: Array
    order: str | None
    with_key: bool
    is_transformed: bool

    def run(
        self,
        numbers: Numbers,
        shuffle: Shuffle,
        before: State,
        inputs: EpochInputs,
        number: jax.Array,
    ) -> EpochEnd:
        """Takes one member through the call's epoch `number`."""

        def key_for(stream: Stream, is_needed: bool) -> PRNGKey | None:
            epoch = epoch_number(shuffle.first_epoch, number)
            return stream_key(shuffle.key, stream, epoch) if is_needed else None

        order = shuffle.order(self.order, inputs.order, number, self.data.size)
        carry = Carry(before.params, before.opt_state, before.model_state)
        steps_key = key_for(Stream.STEPS, self.with_key)
        carry, record = self._visit_all(numbers, carry, order, steps_key, self.epochs - number)
        is_finite = _is_finite((carry.variables, record["loss"]))

        output_key = key_for(Stream.OUTPUT, before.sampled is not None)
        after = before._replace(**carry._asdict())
        state = finish_epoch(before, after, inputs.output_weight, output_key)
        if self.evaluate is not None:
            key = key_for(Stream.EVALUATION, self.with_key)
            record = self.evaluate(numbers, record, carry.variables, self.evaluation_arrays(), key)

        should_stop = jnp.bool_(False)
        if self.monitor is not None and isinstance(state, MonitoredState):
            state = self.monitor.update(state, record)
            should_stop |= self.monitor.is_out_of_patience(state)
        if self.stop is not None:
            should_stop |= self.stop(record, state)
        return EpochEnd(state, record, is_finite, should_stop)

    def evaluation_arrays(self) -> list[Array]:
        if self.eval_arrays is not None:
            return self.eval_arrays
        return [x[: self.data.size] for x in jax.tree.leaves(self.data.arrays)]

    def _visit_all(
        self,
        numbers: Numbers,
        carry: Carry,
        order: jax.Array,
        key: PRNGKey | None,
        epochs_left: Array,
    ) -> tuple[Carry, Metrics]:
        """Visits every example once. Returns too the means of the batches' records."""
        data = self.data

        def visit(
            carry: Carry, batch: Batch, position: jax.Array | int, step: Step = self.step
        ) -> tuple[Carry, _Tally]:
            step_key = None if key is None else jax.random.fold_in(key, position)
            batch = data.layout.split(batch)
            carry, record, counts = step(numbers, carry, batch, step_key, epochs_left)
            return carry, _Tally.of(record, counts)

        # The last step stands apart: it may be short, and the optimizer learns while tracing that
        # it ends the epoch, so no other step selects an anchor.
        steps = data.batches - 1
        whole_batches = order[: steps * data.batch_size].reshape(steps, data.batch_size)
        last_batch = order[steps * data.batch_size :]
        counter = jnp.int32(0) if self.step.may_skip else None
        shapes = _Tally(self.step.gradient.shapes.record, counter)
        batches = Batches(data.arrays, whole_batches, data.layout.gather)
        carry, earlier = scan_batches(visit, carry, shapes, batches, self.is_transformed)
        carry, last = visit(carry, data.rows(last_batch), steps, self.last_step)
        total = jax.tree.map(jnp.add, earlier, last)
        count = data.batches if total.batches is None else total.batches
        return carry, jax.tree.map(lambda x: x / cast_like(count, x), total.record)


class _Tally(NamedTuple):
    """A sum of records, and the number of batches in it, or None if every batch counts."""

    record: Metrics
    batches: jax.Array | None

    @classmethod
    def of(cls, record: Metrics, counts: jax.Array | None) -> "_Tally":
        if counts is None:
            return cls(record, None)
        counted = jax.tree.map(lambda x: jnp.where(counts, x, 0), record)
        return cls(counted, counts.astype(jnp.int32))


class OneMember(NamedTuple):
    """The driver's method for `fit`."""

    traced: TracedEpoch
    numbers: Numbers
    shuffle: Shuffle

    def epoch(self, state: State, inputs: EpochInputs, number: jax.Array) -> EpochEnd:
        return self.traced.run(self.numbers, self.shuffle, state, inputs, number)


def _is_finite(tree: PyTree) -> jax.Array:
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.all(jnp.array([jnp.isfinite(x).all() for x in leaves], bool))
