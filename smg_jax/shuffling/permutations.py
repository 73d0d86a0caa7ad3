"""Random permutations in O(n) on a CPU."""

import jax
import jax.numpy as jnp
from jax import lax

from smg_jax._xla.one_kernel import read, scan, write
from smg_jax._xla.radix_sort import plain_permutation, sort_by_random_bits
from smg_jax._xla.random_bits import scale_fraction, threefry


def random_permutation(key: jax.Array, size: int) -> jax.Array:
    """The very permutation that `jax.random.permutation(key, size)` gives."""
    return lax.platform_dependent(
        key,
        cpu=jax.custom_batching.sequential_vmap(lambda key: sort_by_random_bits(key, size)),
        default=lambda key: plain_permutation(key, size),
    )


def fisher_yates(key: jax.Array, size: int) -> jax.Array:
    """A uniform permutation by the inside-out Fisher–Yates shuffle."""
    words, positions = jax.random.bits(key, (2,), jnp.uint32), jnp.arange(size, dtype=jnp.uint32)
    targets = scale_fraction(*threefry(words, positions), positions + 1).astype(jnp.int32)
    return jax.custom_batching.sequential_vmap(_insert_each)(targets)


def _insert_each(targets: jax.Array) -> jax.Array:
    def insert(order: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        position, target = item
        return write(write(order, position, read(order, target)), target, position), None

    positions = jnp.arange(len(targets), dtype=jnp.int32)
    return scan(insert, jnp.zeros_like(targets), (positions, targets))[0]
