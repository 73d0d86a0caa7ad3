"""The training data, and how it is batched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Array, Batch, Dataset
from smg_jax._driver.devices import DataLayout


class Fold(NamedTuple):
    """The numbers of a fold's rows. A pickled sweep holds these."""

    training: Array
    held_out: Array


class TrainingData(NamedTuple):
    """A run trains on `size` examples. In a fold or on a mesh, `arrays` may have more rows."""

    arrays: Dataset
    size: int
    batch_size: int
    layout: DataLayout
    fold: Fold | None

    @property
    def batches(self) -> int:
        """With a short last one."""
        return -(-self.size // self.batch_size)

    def rows(self, indices: jax.Array) -> Batch:
        return self.layout.gather(self.arrays, self.places(indices))

    def places(self, indices: jax.Array) -> jax.Array:
        """The rows of `arrays` that hold these examples."""
        return indices if self.fold is None else jnp.asarray(self.fold.training)[indices]

    def to_evaluate(self) -> Dataset:
        """What stands in for `eval_data`."""
        if self.fold is None:
            return jax.tree.map(lambda x: x[: self.size], self.arrays)
        return self.layout.split(self.layout.gather(self.arrays, jnp.asarray(self.fold.held_out)))

    def mixed_batches(self, rows: int | None = None) -> np.ndarray:
        """The indices of whole batches, with about so many rows in all, or as many as there are.

        They are the same at every call, and each batch is a fair sample even of sorted data.
        """
        count = max(min(rows or self.size, self.size) // self.batch_size, 1)
        drawn = np.random.default_rng(0).choice(self.size, (count, self.batch_size), replace=False)
        return drawn.astype(np.int32)
