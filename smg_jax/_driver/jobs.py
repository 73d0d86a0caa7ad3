"""What the driver asks of a method, and what an epoch does to its members."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._driver.devices import DataLayout

Metrics = dict[str, Any]


class Attempt(NamedTuple):
    """An epoch's end. The record and both flags have the members' axes, which one run lacks."""

    state: Any
    record: Metrics
    finite: Any
    done: Any


class Method(Protocol):
    """A pytree of arrays and plain values."""

    def epoch(self, state: Any, inputs: Any, number: jax.Array) -> Attempt:
        """Takes all members through the call's epoch `number`, counted from 0."""


def on_leading_axes(flags: jax.Array, leaf: jax.Array) -> jax.Array:
    return flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))


class Loop(NamedTuple):
    """What stays the same in all epochs.

    Attributes:
        method: The epoch.
        blank: The record of an epoch that did not run, all NaN.
        layout: The devices.
        rollback: Whether a diverged member keeps the state from before that epoch.
        align: Shapes the members' flags so that they broadcast against a leaf of the state.
    """

    method: Method
    blank: Metrics
    layout: DataLayout = DataLayout()
    rollback: bool = True
    align: Callable[[jax.Array, jax.Array], jax.Array] = on_leading_axes


class Job(NamedTuple):
    """Members that share a program. The driver consumes `state`; `inputs` has an epoch axis.

    With a `past`, which is an earlier outcome that led to `state`, the job goes on from there.
    """

    loop: Loop
    state: Any
    inputs: Any
    epochs: int
    first_epoch: Any
    past: "Outcome | None" = None
    stopped: Any = False


class Members(NamedTuple):
    state: Any
    diverged: Any
    stopped: Any
    epochs_run: Any

    @property
    def active(self) -> Any:
        return ~(self.diverged | self.stopped)


class Outcome(NamedTuple):
    """A job so far. Outside a transformation, all but the state is in NumPy arrays."""

    state: Any
    history: Metrics
    diverged: Any
    stopped: Any
    epochs_run: Any


def blank_record(shapes: Metrics, axes: tuple[int, ...] = ()) -> Metrics:
    return jax.tree.map(lambda x: np.full((*axes, *x.shape), np.nan, x.dtype), shapes)


def advance(loop: Loop, before: Members, inputs: Any, number: Any) -> tuple[Members, Metrics]:
    """One epoch. A member that has ended, or that diverges in it, stays as it is."""
    # Behind barriers the epoch rounds alike in every loop, also in one that XLA inlines.
    state, inputs, number = jax.lax.optimization_barrier((before.state, inputs, number))
    attempt = jax.lax.optimization_barrier(loop.method.epoch(state, inputs, number))
    kept = before.active & attempt.finite

    def select(align: Callable[..., jax.Array], new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(align(kept, a), a, b), new, old)

    after = Members(
        state=select(loop.align, attempt.state, state) if loop.rollback else attempt.state,
        diverged=before.diverged | (before.active & ~attempt.finite),
        stopped=before.stopped | (kept & attempt.done),
        epochs_run=before.epochs_run + kept.astype(jnp.int32),
    )
    return after, select(on_leading_axes, attempt.record, loop.blank)


def first_members(job: Job) -> Members:
    if job.past is not None:
        return Members(job.state, *job.past[2:])
    axes = job.loop.blank["loss"].shape
    no = np.zeros(axes, bool)
    return Members(job.state, no, no | job.stopped, np.zeros(axes, np.int32))
