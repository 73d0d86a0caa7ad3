"""Single entries of an array, inside a loop. Use `read` and `write`, except in a sparse epoch.

JAX 0.12.2 launches a loop's operations apart if two independent ones each touch an array of
256 kB, however little of it they read. A sparse epoch then takes 5 to 30 times as long. It does
not count an operation that stands in a call of its own, so `load` and `store` make one. Nothing
fuses with such a call, and what it loads is copied.
"""

from collections.abc import Callable

import jax
from jax import lax
from jax.typing import ArrayLike

from smg_jax._base.types import Array
from smg_jax._xla.fallback import workaround


def read(array: Array, index: ArrayLike) -> jax.Array:
    """`array[index]`, with no gather and no test for a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: jax.Array, index: ArrayLike, value: jax.Array) -> jax.Array:
    """`array.at[index].set(value)`, with no scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def load(array: jax.Array, index: ArrayLike) -> jax.Array:
    return _in_a_call(read, array, index)


def store(array: jax.Array, index: ArrayLike, value: jax.Array) -> jax.Array:
    return _in_a_call(write, array, index, value)


def load_part(table: jax.Array, index: jax.Array, part: slice) -> jax.Array:
    """`table[index, part]`. Slicing a whole line would go through memory."""
    start, stop, _ = part.indices(table.shape[1])

    def access(table: jax.Array, index: jax.Array) -> jax.Array:
        place = index, index.dtype.type(start)
        return lax.dynamic_slice(table, place, (1, stop - start), allow_negative_indices=False)[0]

    return _in_a_call(access, table, index)


def store_part(table: jax.Array, index: jax.Array, part: slice, values: jax.Array) -> jax.Array:
    """`table.at[index, part].set(values)`."""

    def access(table: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
        place = index, index.dtype.type(part.indices(table.shape[1])[0])
        return lax.dynamic_update_slice(table, values[None], place, allow_negative_indices=False)

    return _in_a_call(access, table, index, values)


@workaround("accesses", lambda access, *arrays: access(*arrays))
def _in_a_call(access: Callable[..., jax.Array], *arrays: ArrayLike) -> jax.Array:
    if jax.__version_info__ < (0, 12, 2):
        return access(*arrays)
    # Imported late, as earlier releases lack it.
    from jax.experimental.xla_metadata import (  # type: ignore[attr-defined, unused-ignore]
        xla_metadata_call,
    )

    return xla_metadata_call(access, inlineable="false")(*arrays)
