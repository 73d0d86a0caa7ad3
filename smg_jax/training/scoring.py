"""The metrics of the parameters that a member returns.

An epoch's recorded loss is a mean along its way, which belongs to no parameters and favours a low
rate. So the training loss is measured again, on all rows and in batches like those of training.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Array, Batch, Metrics, Numbers
from smg_jax._xla.gathering import Batches, scan_batches
from smg_jax.shuffling.orders import Order
from smg_jax.training.epoch import Tally, TracedEpoch
from smg_jax.training.loss import Variables
from smg_jax.training.results import scalar_metrics
from smg_jax.training.step import Step

# Small batches go side by side, up to so many rows, and so many bytes for all members.
_ROWS = 256
_BYTES = 64 << 20


class Scoring(NamedTuple):
    """It visits the rows in this `order`, and so many batches `at_once`."""

    order: Array
    at_once: int

    @classmethod
    def of(cls, epoch: TracedEpoch, order: Order, members: int, limit: int | None) -> "Scoring":
        """The batches are the caller's own if there are such, since a loss may couple its rows."""
        data, gradient = epoch.data, epoch.step.gradient
        if not isinstance(order, str):
            order = order if order.ndim == 1 else order[-1]
        elif order == "incremental":
            order = np.arange(data.size, dtype=np.int32)
        else:
            order = np.random.default_rng(0).permutation(data.size).astype(np.int32)
        fitting = min(_BYTES, limit or _BYTES) // (4 * gradient.numbers * members)
        at_once = min(_ROWS // data.batch_size, fitting, data.size // data.batch_size)
        return cls(order, 1 if gradient.has_effects else max(int(at_once), 1))

    def scores(self, epoch: TracedEpoch, numbers: Numbers, model: Variables) -> Metrics:
        """One member's scalar ones."""
        record = epoch.evaluated(numbers, self._training_record(epoch, numbers, model), model)
        return scalar_metrics(record)

    def _training_record(self, epoch: TracedEpoch, numbers: Numbers, model: Variables) -> Metrics:
        data, key = epoch.data, epoch.fixed_key
        whole, rest = divmod(data.size, data.batch_size)

        def tally(step: Step, batch: Batch, number: jax.Array | int) -> Tally:
            """A batch that a guard would skip does not count, as in the history."""
            own_key = None if key is None else jax.random.fold_in(key, number)
            record = step.gradient(numbers, model, data.layout.split(batch), own_key).record
            counts = jnp.asarray(number < data.batches)
            return Tally.of(
                record, counts & jnp.isfinite(record["loss"]) if step.may_skip else counts
            )

        def visit(_: None, rows: Batch, turn: jax.Array | int) -> tuple[None, Tally, None]:
            places = turn * self.at_once + jnp.arange(self.at_once, dtype=jnp.int32)
            places = jnp.where(places < whole, places, data.batches)  # Padding does not count.
            if self.at_once == 1:
                return None, tally(epoch.step, rows, places[0]), None
            batches = jax.tree.map(lambda x: x.reshape(self.at_once, -1, *x.shape[1:]), rows)
            each = jax.vmap(lambda *own: tally(epoch.step, *own))(batches, places)
            return None, jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), each), None

        order, width = jnp.asarray(self.order), self.at_once * data.batch_size
        indices = order[: data.size - rest]
        indices = jnp.pad(indices, (0, -len(indices) % width)).reshape(-1, width)
        batches = Batches(data.arrays, data.places(indices), data.layout.gather)
        shapes = Tally(epoch.step.gradient.shapes.record, jnp.int32(0)), None
        _, sums, _ = scan_batches(visit, None, shapes, batches, epoch.is_transformed)
        if rest:
            last = tally(epoch.last_step, data.rows(order[-rest:]), whole)
            sums = sums.plus(last, rest / data.batch_size)
        return sums.mean(whole)
