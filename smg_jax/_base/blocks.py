"""A mean over all examples, in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Batch, Dataset, Tree


def row_bytes(data: Dataset) -> int:
    return max(sum(x.size // len(x) * x.dtype.itemsize for x in jax.tree.leaves(data)), 1)


def _explicit_shards(array: jax.Array) -> int:
    """The number of parts into which an explicit mesh has cut the rows."""
    sharding = jax.typeof(array).sharding
    return len(array) // sharding.shard_shape(array.shape)[0] if any(sharding.spec) else 1


def _block(data: Dataset, first: jax.Array | int, rows: int) -> Batch:
    """So many rows from the `first` on, sharded as the data is."""

    def cut(array: jax.Array, first: jax.Array | int) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(array, first, rows)

    def of(array: jax.Array) -> jax.Array:
        spec = jax.typeof(array).sharding.spec
        return (jax.sharding.auto_axes(cut, out_sharding=spec) if any(spec) else cut)(array, first)

    return jax.tree.map(of, data)


def mean_over_blocks(
    function: Callable[[Batch, jax.Array | int], Tree], data: Dataset, rows: int | None
) -> Tree:
    """The mean of `function(block, number)`, a pytree, with each block weighted by its rows.

    Without `rows`, all the data is one block.
    """
    if rows is None:
        return function(data, 0)
    first = jax.tree.leaves(data)[0]
    size, rows = len(first), rows + -rows % _explicit_shards(first)
    earlier = (size - 1) // rows

    def extend(mean: Tree, number: jax.Array) -> tuple[Tree, None]:
        block = _block(data, number * rows, rows)
        share = rows / (size - (earlier - 1 - number.astype(float)) * rows)
        values = function(block, number)
        return jax.tree.map(lambda m, v: m + cast_like(share, m) * (v - m), mean, values), None

    mean = function(_block(data, earlier * rows, size - earlier * rows), earlier)
    if not earlier:
        return mean
    return jax.lax.scan(extend, mean, jnp.arange(earlier, dtype=jnp.int32))[0]
