"""Measurements of a member outside its epochs, on which the diagnosis rests."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import Metrics, Numbers, PRNGKey, Shapes
from smg_jax._driver.devices import DataLayout
from smg_jax._xla.staging import Staged, shapes_of
from smg_jax.training.epoch import TrainingData
from smg_jax.training.loss import Gradient, Variables
from smg_jax.training.results import Result
from smg_jax.training.step import Carry, Step, StepInputs, Update
from smg_jax.training.tracing import TracedRun

Results = TypeVar("Results")

_SAMPLE_ROWS = 256


class Probe(NamedTuple):
    """One member of a traced run."""

    run: TracedRun
    numbers: Numbers
    key: PRNGKey

    @property
    def is_visible(self) -> bool:
        """Whether the user would see its measurements as steps, as with `jax.debug.print`."""
        return self.run.epoch.step.gradient.has_effects

    def loss(self, variables: Variables) -> jax.Array:
        return self._record(variables)["loss"]

    def sampled_loss(self, variables: Variables) -> jax.Array:
        """On some evenly spaced rows, which are the same at every call."""
        epoch, data = self.run.epoch, self.run.epoch.data
        batches = max(min(_SAMPLE_ROWS, data.size) // data.batch_size, 1)
        rows = np.linspace(0, data.size - 1, batches * data.batch_size).round()
        return self._mean_record(epoch.step, variables, rows, batches)["loss"]

    def metric(self, name: str, variables: Variables) -> jax.Array:
        """What the history would hold for an epoch spent at this point."""
        epoch, record = self.run.epoch, self._record(variables)
        if name not in record and epoch.evaluate is not None:
            inputs = self.numbers, record, variables, epoch.evaluation_arrays(), self._step_key()
            record = self._call(
                Staged.__call__, epoch.evaluate, *inputs, like=epoch.evaluate.shapes
            )
        return record[name]

    def after_penalty_alone(self, variables: Variables, epochs: int) -> Variables:
        """Where the run's optimizer would lead if all gradients were zero."""
        epoch = self.run.epoch
        steps = np.int32(min(epochs * epoch.data.batches, INT32_MAX))
        optimizer = _Optimizer(self.run.first_state.init, epoch.step.update)
        sampler = self._sampler(epoch.step)
        return self._call(_without_gradients, sampler, optimizer, variables, steps, like=variables)

    def _record(self, variables: Variables) -> Metrics:
        """The steps' record at one point, in the mean over all rows."""
        epoch, data = self.run.epoch, self.run.epoch.data
        batches, left_over = divmod(data.size, data.batch_size)
        whole, short = np.split(np.arange(data.size), [data.size - left_over])
        record = self._mean_record(epoch.step, variables, whole, batches)
        if not left_over:
            return record
        last = self._mean_record(epoch.last_step, variables, short, 1)
        share = left_over / data.size
        return jax.tree.map(lambda a, b: (1 - share) * a + share * b, record, last)

    def _mean_record(
        self, step: Step, variables: Variables, rows: np.ndarray, batches: int
    ) -> Metrics:
        # The rows are dealt out in turn, so that each batch is a fair sample of sorted data.
        table = rows.astype(np.int32).reshape(-1, batches).T
        like = step.gradient.shapes.record
        return self._call(_Sampler.mean_record, self._sampler(step), variables, table, like=like)

    def _step_key(self) -> PRNGKey | None:
        return self.key if self.run.epoch.with_key else None

    def _sampler(self, step: Step) -> "_Sampler":
        return _Sampler(step.gradient, self.run.epoch.data, self.numbers, self._step_key())

    def _call(self, function: Callable[..., Results], *args: object, like: Shapes) -> Results:
        layout = self.run.epoch.data.layout
        return layout.call(_replicated, layout, function, *args, like=like)


class StartLoss(NamedTuple):
    """What is known of the loss at a run's start. The functions may cost passes over the data.

    Attributes:
        estimate: From a sample of rows, or NaN if there is none.
        beside_the_end: Measures it and the loss at a result's end, on the same rows.
        with_penalty: Measures it where the optimizer's penalty alone would have led that result.
    """

    estimate: ArrayLike = np.nan
    beside_the_end: Callable[[Result], tuple[ArrayLike, ArrayLike]] | None = None
    with_penalty: Callable[[Result], ArrayLike] | None = None

    @classmethod
    def of(cls, probe: Probe, start: Variables) -> "StartLoss":
        if probe.is_visible:
            return cls()
        return cls(
            probe.sampled_loss(start),
            beside_the_end=lambda result: (probe.loss(start), probe.loss(end_of(result))),
            with_penalty=lambda result: probe.loss(_penalised(probe, start, result)),
        )

    @classmethod
    def of_donated(cls, probe: Probe, start: Variables, has_prox: bool) -> "StartLoss":
        """The start will be gone, so the sample must do. For a prox, zero stands in for it."""
        if probe.is_visible:
            return cls()
        estimate, shapes = probe.sampled_loss(start), shapes_of(start)

        def with_penalty(result: Result) -> jax.Array:
            return probe.sampled_loss(_penalised(probe, optax.tree.zeros_like(shapes), result))

        return cls(
            estimate,
            beside_the_end=lambda result: (estimate, probe.sampled_loss(end_of(result))),
            with_penalty=with_penalty if has_prox else None,
        )


def end_of(result: Result) -> Variables:
    """The model after the last epoch, whatever the run returns."""
    return Variables(result.state.params, result.state.model_state)


def _penalised(probe: Probe, start: Variables, result: Result) -> Variables:
    return probe.after_penalty_alone(start, int(result.state.epoch))


class _Sampler(NamedTuple):
    """The loss on chosen batches."""

    gradient: Staged[Gradient]
    data: TrainingData
    numbers: Numbers
    key: PRNGKey | None

    def mean_record(self, variables: Variables, table: jax.Array) -> Metrics:
        """Each row of `table` holds the indices of a batch."""

        def add(total: Metrics, indices: jax.Array) -> tuple[Metrics, None]:
            batch = self.data.layout.split(self.data.rows(indices))
            record = self.gradient(self.numbers, variables, batch, self.key).record
            return optax.tree.add(total, record), None

        total, _ = jax.lax.scan(add, optax.tree.zeros_like(self.gradient.shapes.record), table)
        return jax.tree.map(lambda x: x / len(table), total)


class _Optimizer(NamedTuple):
    init: Staged[optax.OptState]
    update: Update


def _replicated(layout: DataLayout, function: Callable[..., Results], *args: object) -> Results:
    return layout.replicate(function(*args))


def _without_gradients(
    sampler: _Sampler, optimizer: _Optimizer, start: Variables, steps: jax.Array
) -> Variables:
    zero = optax.tree.zeros_like(sampler.gradient.shapes)
    batch = sampler.data.rows(jnp.arange(sampler.data.batch_size))
    inputs = StepInputs(zero.grads, zero.record["loss"], batch, sampler.key, epochs_left=steps)
    first = Carry(start.params, optimizer.init(sampler.numbers, start.params), start.model_state)
    return jax.lax.fori_loop(
        jnp.int32(0),
        steps,
        lambda _, carry: optimizer.update(sampler.numbers, carry, inputs),
        first,
    ).variables
