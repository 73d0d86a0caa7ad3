"""A mean over all examples, in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Batch, Dataset, Tree

_BLOCK_ROWS = 1024
_BLOCK_BYTES = 4 << 20


def row_bytes(data: Dataset) -> int:
    return max(sum(x.size // len(x) * x.dtype.itemsize for x in jax.tree.leaves(data)), 1)


def _block_rows(data: Dataset) -> int:
    size = len(jax.tree.leaves(data)[0])
    return max(min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data), size), 1)


def mean_over_blocks(function: Callable[[Batch, jax.Array | int], Tree], data: Dataset) -> Tree:
    """The mean of `function(block, number)`, a pytree, with each block weighted by its rows."""
    size, rows = len(jax.tree.leaves(data)[0]), _block_rows(data)
    earlier = (size - 1) // rows

    def extend(mean: Tree, number: jax.Array) -> tuple[Tree, None]:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, number * rows, rows), data)
        share = rows / (size - (earlier - 1 - number.astype(float)) * rows)
        values = function(block, number)
        return jax.tree.map(lambda m, v: m + cast_like(share, m) * (v - m), mean, values), None

    mean = function(jax.tree.map(lambda x: x[earlier * rows :], data), earlier)
    if not earlier:
        return mean
    return jax.lax.scan(extend, mean, jnp.arange(earlier, dtype=jnp.int32))[0]
