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
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.staging import Staged, shapes_of
from smg_jax.training.epoch import TrainingData
from smg_jax.training.loss import Gradient, Variables
from smg_jax.training.step import Carry, StepInputs, Update
from smg_jax.training.tracing import TracedRun
from smg_jax.transforms.adaptive import adaptive_smg

Results = TypeVar("Results")

_SAMPLE_ROWS = 256


class Probe(NamedTuple):
    """One member of a traced run."""

    run: TracedRun
    numbers: Numbers
    key: PRNGKey

    def record(self, variables: Variables, rows: int | None = None) -> Metrics:
        """The steps' record at one point, over all rows or about so many evenly spaced ones."""
        data, sampler = self.run.epoch.data, self._sampler()
        rows = data.size if rows is None else min(max(rows, data.batch_size), data.size)
        batches = np.int32(rows // data.batch_size)
        like = sampler.gradient.shapes.record
        return self._call(_Sampler.mean_record, sampler, variables, batches, like=like)

    def loss(self, variables: Variables, rows: int | None = None) -> jax.Array:
        return self.record(variables, rows)["loss"]

    def metric(self, name: str, variables: Variables) -> jax.Array:
        """What the history would hold for an epoch spent at this point."""
        epoch, record = self.run.epoch, self.record(variables)
        if name not in record and epoch.evaluate is not None:
            inputs = self.numbers, record, variables, epoch.evaluation_arrays(), self._step_key()
            record = self._call(
                Staged.__call__, epoch.evaluate, *inputs, like=epoch.evaluate.shapes
            )
        return record[name]

    def after_trial(self, variables: Variables, steps: int) -> Variables:
        """Where a short run of `adaptive_smg` leads."""
        data = self.run.epoch.data
        batches = np.int32(min(steps, data.size // data.batch_size))
        sampler = self._sampler()
        return self._call(_trial, sampler, variables, np.int32(steps), batches, like=variables)

    def after_penalty_alone(self, variables: Variables) -> Variables:
        """Where the run's optimizer would lead if all gradients were zero."""
        epoch = self.run.epoch
        steps = np.int32(min(self.run.epochs * epoch.data.batches, INT32_MAX))
        optimizer = _Optimizer(self.run.first_state.init, epoch.step.update)
        sampler = self._sampler()
        return self._call(_without_gradients, sampler, optimizer, variables, steps, like=variables)

    def _step_key(self) -> PRNGKey | None:
        return self.key if self.run.epoch.with_key else None

    def _sampler(self) -> "_Sampler":
        gradient = self.run.epoch.step.gradient
        return _Sampler(gradient, self.run.epoch.data, self.numbers, self._step_key())

    def _call(self, function: Callable[..., Results], *args: object, like: Shapes) -> Results:
        return call_compiled(_replicated, self.run.epoch.data.layout, function, *args, like=like)


class StartLoss(NamedTuple):
    """What is known of the loss at a run's start. The functions cost a pass over the data.

    Attributes:
        estimate: From a sample of rows, or NaN if there is none.
        exact: Measures it on all rows.
        with_penalty: Measures it where the optimizer's penalty alone would lead.
    """

    estimate: ArrayLike = np.nan
    exact: Callable[[], ArrayLike] | None = None
    with_penalty: Callable[[], ArrayLike] | None = None

    @classmethod
    def of(cls, probe: Probe, start: Variables) -> "StartLoss":
        if probe.run.epoch.step.gradient.has_effects:  # The user would see false steps.
            return cls()
        return cls(
            probe.loss(start, _SAMPLE_ROWS),
            exact=lambda: probe.loss(start),
            with_penalty=lambda: probe.loss(probe.after_penalty_alone(start)),
        )

    @classmethod
    def of_donated(cls, probe: Probe, start: Variables, has_prox: bool) -> "StartLoss":
        """The start will be gone. For a prox, zero stands in for it."""
        shapes = shapes_of(start)

        def with_penalty() -> jax.Array:
            return probe.loss(probe.after_penalty_alone(optax.tree.zeros_like(shapes)))

        known = cls.of(probe, start)
        return cls(known.estimate, None, with_penalty if has_prox and known.exact else None)


class _Sampler(NamedTuple):
    """The loss on batches that are spread evenly over the data."""

    gradient: Staged[Gradient]
    data: TrainingData
    numbers: Numbers
    key: PRNGKey | None

    def at(self, variables: Variables, number: jax.Array, batches: jax.Array) -> Gradient:
        """On one of so many batches."""
        rows = jnp.arange(self.data.batch_size, dtype=jnp.int32)
        indices = (rows * batches + number) * (self.data.size // (batches * len(rows)))
        batch = self.data.layout.split(self.data.rows(indices))
        return self.gradient(self.numbers, variables, batch, self.key)

    def mean_record(self, variables: Variables, batches: jax.Array) -> Metrics:
        def add(number: jax.Array, total: Metrics) -> Metrics:
            return optax.tree.add(total, self.at(variables, number, batches).record)

        zero = optax.tree.zeros_like(self.gradient.shapes.record)
        total = jax.lax.fori_loop(jnp.int32(0), batches, add, zero)
        return jax.tree.map(lambda x: x / batches.astype(x.dtype), total)


class _Optimizer(NamedTuple):
    init: Staged[optax.OptState]
    update: Update


def _replicated(layout: DataLayout, function: Callable[..., Results], *args: object) -> Results:
    return layout.run(lambda *args: layout.replicate(function(*args)), *args)


def _trial(sampler: _Sampler, start: Variables, steps: jax.Array, batches: jax.Array) -> Variables:
    optimizer = adaptive_smg(1, steps)

    def step(number: jax.Array, carry: Carry) -> Carry:
        grads = sampler.at(carry.variables, number % batches, batches).grads
        updates, opt_state = optimizer.update(grads, carry.opt_state, carry.params)
        return Carry(optax.apply_updates(carry.params, updates), opt_state, carry.model_state)

    first = Carry(start.params, optimizer.init(start.params), start.model_state)
    return jax.lax.fori_loop(jnp.int32(0), steps, step, first).variables


def _without_gradients(
    sampler: _Sampler, optimizer: _Optimizer, start: Variables, steps: jax.Array
) -> Variables:
    zero = optax.tree.zeros_like(sampler.gradient.shapes)
    batch = sampler.data.rows(jnp.arange(sampler.data.batch_size))
    inputs = StepInputs(zero.grads, zero.record["loss"], batch, sampler.key)
    first = Carry(start.params, optimizer.init(sampler.numbers, start.params), start.model_state)
    return jax.lax.fori_loop(
        jnp.int32(0),
        steps,
        lambda _, carry: optimizer.update(sampler.numbers, carry, inputs),
        first,
    ).variables
