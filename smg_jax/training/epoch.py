"""One epoch of `fit`: a scan over a permutation, and what follows it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.dtypes import at_least_float32, cast, cast_like
from smg_jax._base.types import Array, Batch, Metrics, ModelState, Numbers, PRNGKey, PyTree
from smg_jax._driver.jobs import EpochEnd
from smg_jax._xla import variance
from smg_jax._xla.control import refusal
from smg_jax._xla.gathering import Batches, scan_batches
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.balance import Balance, balanced_order, placed
from smg_jax.shuffling.keys import Stream, evaluation_key, stream_key
from smg_jax.shuffling.orders import Shuffle, epoch_number
from smg_jax.training.balancing import balanced_gradient, for_each_row
from smg_jax.training.checksum import Digests
from smg_jax.training.data import Fold, TrainingData
from smg_jax.training.loss import Gradient, Variables
from smg_jax.training.outputs import finish_epoch
from smg_jax.training.results import MonitoredState, State
from smg_jax.training.settling import settle
from smg_jax.training.step import Carry, Step
from smg_jax.training.stopping import Monitor
from smg_jax.transforms.evaluation import eval_params, evaluates_elsewhere


class EpochInputs(NamedTuple):
    """What the caller gives for each epoch. Either is None unless each epoch has its own."""

    output_weight: Array | None
    order: Array | None


class TracedEpoch(NamedTuple):
    """An epoch, as all members of a run share it. Each function takes a member's numbers first.

    Attributes:
        step: Every step but the last.
        last_step: The last, which may have a short batch.
        single: For a balanced order, the gradient on one example.
        evaluate: Adds the metrics to a record, if there are any.
        stop: The user's stopping rule.
        monitor: How epochs are compared, if the run looks for its best one.
        data: The training data.
        eval_arrays: The arrays of `eval_data`, if that was given.
        epochs: Those of the call. It is an array, so that another number compiles nothing.
        order: The order's name, or None if the caller gives permutations.
        key_kind: If the loss takes a key, the name of its generator.
        is_transformed: Whether a caller's jit, vmap or grad is at work.
        refused: Why the epoch may be traced for its shapes, but not run.
        digests: Those of all its data, if the state is to keep a checksum.
    """

    step: Step
    last_step: Step
    single: Staged[Gradient] | None
    evaluate: Staged[Metrics] | None
    stop: Staged[jax.Array] | None
    monitor: Monitor | None
    data: TrainingData
    eval_arrays: list[Array] | None
    epochs: Array
    order: str | None
    key_kind: str | None
    is_transformed: bool
    refused: str | None
    digests: Digests | None = None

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

        carry = Carry(before.params, before.opt_state, before.model_state)
        had_nan = jax.tree.map(jnp.isnan, _inexact_leaves(before.opt_state))
        steps_key = key_for(Stream.STEPS, self.key_kind is not None)
        visit_all = functools.partial(self._visit_all, numbers, steps_key, self.epochs - number)
        if self.single is None:
            order = shuffle.order(self.order, inputs.order, number, self.data.size)
            carry, record, _ = visit_all(carry, order, None)
        else:
            # A loop would copy the orders, so the epoch's examples are placed all at once.
            own, inner = carry.opt_state
            order = balanced_order(own)
            carry, record, keeps = visit_all(carry._replace(opt_state=inner), order, own.balance)
            carry = carry._replace(opt_state=(placed(own, keeps), carry.opt_state))
        is_finite = _is_finite((carry.variables, record["loss"]))
        if self.refused is not None:
            is_finite &= refusal(self.refused)
        if self.step.may_skip:
            is_finite &= ~_keeps_a_nan(had_nan, carry.opt_state)

        output_key = key_for(Stream.OUTPUT, before.sampled is not None)
        after = before._replace(**carry._asdict())
        state = finish_epoch(before, after, inputs.output_weight, output_key)
        if self.digests is not None:
            state = state._replace(output_weight=self.digests.checksum(self.data))
        model = self.model_of(numbers, state)
        record = self.evaluated(numbers, record, model)

        should_stop = jnp.bool_(False)
        if self.monitor is not None and isinstance(state, MonitoredState):
            state = self.monitor.update(state, record, model)
            should_stop |= self.monitor.is_out_of_patience(state)
        if self.stop is not None:
            should_stop |= self.stop(record, state)
        diverged, should_stop = (
            variance.on_any_device(flag, record["loss"]) for flag in (~is_finite, should_stop)
        )
        return EpochEnd(state, record, ~diverged, should_stop)

    def on(self, fold: Fold) -> "TracedEpoch":
        """For another fold of the same sizes, or for a stack of such that a sweep maps over."""
        return self._replace(data=self.data._replace(fold=fold))

    @property
    def fixed_key(self) -> PRNGKey | None:
        """What the loss gets outside training."""
        return None if self.key_kind is None else evaluation_key(self.key_kind)

    def model_of(self, numbers: Numbers, state: State) -> Variables:
        """The model to evaluate after the state's last epoch."""
        if not evaluates_elsewhere(state.opt_state):
            return Variables(state.params, state.model_state)
        return self.model_at(numbers, state, eval_params(state.opt_state, state.params))

    def model_at(self, numbers: Numbers, state: State, params: optax.Params) -> Variables:
        """Parameters at which no step was taken, with a model state that belongs to them."""
        model = Variables(params, state.model_state)
        if state.model_state is None:
            return model
        batches = self.data.mixed_batches()
        arrays, merge = split_arrays((self, numbers, model))
        epoch, numbers, start = merge(jax.lax.stop_gradient(arrays))

        def one_pass(model_state: ModelState) -> ModelState:
            own = start._replace(model_state=model_state)
            return epoch.pass_over(numbers, own, batches)[0].model_state

        return model._replace(model_state=settle(one_pass, start.model_state, len(batches)))

    def pass_over(
        self, numbers: Numbers, model: Variables, batches: Array
    ) -> tuple[Variables, Metrics]:
        """Calls the loss on each row of indices. Returns the model and the mean record."""
        key = self.fixed_key

        def visit(
            model_state: ModelState, item: tuple[jax.Array, ...]
        ) -> tuple[ModelState, Metrics]:
            indices, position = item
            batch = self.data.layout.split(self.data.rows(indices))
            own_key = None if key is None else jax.random.fold_in(key, position)
            found = self.step.gradient(
                numbers, Variables(model.params, model_state), batch, own_key
            )
            return found.model_state, found.record

        items = jnp.asarray(batches), jnp.arange(len(batches), dtype=jnp.int32)
        model_state, records = variance.scan(visit, model.model_state, items)
        return Variables(model.params, model_state), jax.tree.map(
            lambda x: jnp.nanmean(x, 0), records
        )

    def evaluated(self, numbers: Numbers, record: Metrics, model: Variables) -> Metrics:
        """`record` with the metrics, if there are any."""
        if self.evaluate is None:
            return record
        arrays = self.eval_arrays
        if arrays is None:
            arrays = jax.tree.leaves(self.data.to_evaluate())
        return self.evaluate(numbers, record, model, arrays)

    def _visit_all(
        self,
        numbers: Numbers,
        key: PRNGKey | None,
        epochs_left: Array,
        carry: Carry,
        order: jax.Array,
        balance: Balance | None,
    ) -> tuple[Carry, Metrics, jax.Array]:
        """Visits every example once. Returns too the records' means over rows.

        With a `balance`, the last result has the flags of `judged`.
        """
        data = self.data

        def visit(
            both: PyTree, batch: Batch, position: jax.Array | int, step: Step = self.step
        ) -> tuple[PyTree, Tally, jax.Array | None]:
            (carry, balance), batch = both, data.layout.split(batch)
            own_key = None if key is None else jax.random.fold_in(key, position)
            if self.single is None:
                found, keeps = step.gradient(numbers, carry.variables, batch, own_key), None
            else:
                singles = for_each_row(self.single, numbers, carry.variables, batch, own_key)
                found, balance, keeps = balanced_gradient(singles, balance, position, data)
            carry, counts = step(numbers, carry, found, batch, own_key, epochs_left)
            return (carry, balance), Tally.of(found.record, counts), keeps

        # The last step stands apart: it may be short, and the optimizer learns while tracing that
        # it ends the epoch, so no other step selects an anchor.
        steps = data.batches - 1
        whole_batches = order[: steps * data.batch_size].reshape(steps, data.batch_size)
        last_batch = order[steps * data.batch_size :]
        counter = jnp.int32(0) if self.step.may_skip else None
        flags = None if balance is None else np.zeros(data.batch_size, bool)
        shapes = Tally(self.step.gradient.shapes.record, counter), flags
        batches = Batches(data.arrays, data.places(whole_batches), data.layout.gather)
        both, earlier, keeps = scan_batches(
            visit, (carry, balance), shapes, batches, self.is_transformed
        )
        (carry, _), last, last_keeps = visit(both, data.rows(last_batch), steps, self.last_step)
        share = len(last_batch) / data.batch_size
        record = earlier.plus(last, share).mean(steps + share)
        return carry, record, jax.tree.map(jnp.append, keeps, last_keeps)


class Tally(NamedTuple):
    """A sum of records, and the number of batches in it, or None if every batch counts."""

    record: Metrics
    batches: jax.Array | None

    @classmethod
    def of(cls, record: Metrics, counts: jax.Array | None) -> "Tally":
        if counts is None:
            return cls(record, None)
        counted = jax.tree.map(lambda x: jnp.where(counts, x, 0), record)
        return cls(counted, counts.astype(jnp.int32))

    def plus(self, last: "Tally", share: float) -> "Tally":
        """With a last batch that has this share of a whole one's rows."""

        def total(earlier: jax.Array, last: jax.Array) -> jax.Array:
            dtype = at_least_float32(last)
            return cast(earlier, dtype) + share * cast(last, dtype)

        return jax.tree.map(total, self, last)

    def mean(self, batches: float) -> Metrics:
        """Of so many `batches`, if every one counts."""
        count = batches if self.batches is None else self.batches
        return jax.tree.map(lambda x: x / cast_like(count, x), self.record)


class OneMember(NamedTuple):
    """The driver's method for `fit`."""

    traced: TracedEpoch
    numbers: Numbers
    shuffle: Shuffle

    def epoch(self, state: State, inputs: EpochInputs, number: jax.Array) -> EpochEnd:
        return self.traced.run(self.numbers, self.shuffle, state, inputs, number)


def _is_finite(tree: PyTree) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(x).all() for x in _inexact_leaves(tree)], bool))


def _keeps_a_nan(had_nan: list[jax.Array], opt_state: optax.OptState) -> jax.Array:
    """Behind a guard, a NaN that outlasts a whole epoch has silently ended its entry's learning."""
    pairs = zip(had_nan, _inexact_leaves(opt_state), strict=True)
    return jnp.any(jnp.array([(had & jnp.isnan(x)).any() for had, x in pairs], bool))


def _inexact_leaves(tree: PyTree) -> list[jax.Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
