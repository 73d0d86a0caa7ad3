"""What the driver asks of a method, and what an epoch does to its members.

A *member* is one run. `fit` has one, and a sweep's have the axes (config, seed), and with `cv`
also fold.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.trees import on_leading_axes
from smg_jax._base.types import Array, Metrics, PyTree, Shapes
from smg_jax._driver.devices import DataLayout, aligned_zeros
from smg_jax._xla.variance import barrier


class EpochEnd(NamedTuple):
    """What a method reports of an epoch. The record and both flags have the members' axes."""

    state: PyTree
    record: Metrics
    is_finite: jax.Array
    should_stop: jax.Array


class Method(Protocol):
    """A way to train for one epoch. It is a pytree of arrays and plain values."""

    def epoch(self, state: PyTree, inputs: PyTree, number: jax.Array) -> EpochEnd:
        """Takes all members through the call's epoch `number`, counted from 0."""


class Align(Protocol):
    def __call__(self, flags: jax.Array, leaf: jax.Array, /) -> jax.Array:
        """Shapes the members' flags so that they broadcast against a leaf of the state."""


class Status(NamedTuple):
    """How each member has fared. Outside a transformation these are NumPy arrays."""

    diverged: Array
    stopped: Array
    epochs_run: Array

    @classmethod
    def fresh(cls, axes: tuple[int, ...]) -> "Status":
        return cls(np.zeros(axes, bool), np.zeros(axes, bool), np.zeros(axes, np.int32))

    @property
    def active(self) -> Array:
        return ~(self.diverged | self.stopped)


class Members(NamedTuple):
    """All that changes from epoch to epoch."""

    state: PyTree
    status: Status


class EpochRule(NamedTuple):
    """All that stays the same: a method, and how its results are taken over.

    Attributes:
        method: The epoch itself.
        blank: The record of an epoch that did not run, all NaN, with the members' axes.
        layout: The devices.
        rollback: Whether a diverged member keeps the state from before that epoch.
        align: Where the members' axes lie in the state.
    """

    method: Method
    blank: Metrics
    layout: DataLayout
    rollback: bool = True
    align: Align = on_leading_axes

    def advance(
        self, before: Members, inputs: PyTree, number: jax.Array
    ) -> tuple[Members, Metrics]:
        """One epoch. A member that has ended, or that diverges in it, stays as it is."""
        # Behind barriers the epoch rounds alike in every loop, also in one that XLA inlines.
        state, inputs, number = barrier((before.state, inputs, number))
        end = barrier(self.method.epoch(state, inputs, number))
        status = before.status
        kept = end.is_finite & status.active

        def where_kept(align: Align, new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: jnp.where(align(kept, a), a, b), new, old)

        after = Members(
            state=where_kept(self.align, end.state, state) if self.rollback else end.state,
            status=Status(
                diverged=status.diverged | (status.active & ~end.is_finite),
                stopped=status.stopped | (kept & end.should_stop),
                epochs_run=status.epochs_run + kept.astype(jnp.int32),
            ),
        )
        return after, where_kept(on_leading_axes, end.record, self.blank)


class EpochJob(NamedTuple):
    """Some epochs for members that share a program.

    Attributes:
        rule: What an epoch does.
        members: Where they start. The driver consumes their state.
        inputs: What differs from epoch to epoch, along a leading axis.
        epochs: How many to run.
        first_epoch: The number of epochs that came before.
    """

    rule: EpochRule
    members: Members
    inputs: PyTree
    epochs: int
    first_epoch: Array


class Outcome(NamedTuple):
    """A job so far. The history has an epoch axis behind the members' axes.

    That axis may end with the last epoch that ran. The result's is padded to `length`.
    """

    state: PyTree
    history: Metrics
    status: Status
    length: int | None = None


def blank_record(shapes: Shapes, axes: tuple[int, ...] = ()) -> Metrics:
    return jax.tree.map(lambda x: np.full((*axes, *x.shape), np.nan, x.dtype), shapes)


def padded_on_device(history: Metrics, length: int | None, axis: int) -> Metrics:
    """Pads the epoch `axis` of each NumPy array with NaN. A JAX array is complete already.

    With a huge `epochs` this is most of a run's memory, so it is not copied again.
    """

    def padded(values: Array) -> jax.Array:
        if isinstance(values, jax.Array):
            return values
        shape = list(values.shape)
        shape[axis] = max(length or 0, values.shape[axis])
        whole = aligned_zeros(shape, values.dtype)
        whole.fill(np.nan)
        whole[*map(slice, values.shape)] = values
        return jax.device_put(whole)

    return jax.tree.map(padded, history)
