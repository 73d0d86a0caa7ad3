"""The training data, and how it is batched."""

from typing import NamedTuple

import jax
import numpy as np

from smg_jax._base.types import Batch, Dataset
from smg_jax._driver.devices import DataLayout


class TrainingData(NamedTuple):
    """On a mesh, `arrays` may be longer than `size`."""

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

    def mixed_batches(self, rows: int | None = None) -> np.ndarray:
        """The indices of whole batches, with about so many rows in all, or as many as there are.

        They are the same at every call, and each batch is a fair sample even of sorted data.
        """
        count = max(min(rows or self.size, self.size) // self.batch_size, 1)
        drawn = np.random.default_rng(0).choice(self.size, (count, self.batch_size), replace=False)
        return drawn.astype(np.int32)
