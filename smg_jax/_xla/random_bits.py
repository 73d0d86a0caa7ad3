"""Uniform integers, quickly enough for a shuffle. All releases need this on a CPU."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smg_jax._base.checks import setting
from smg_jax._xla.fallback import workaround


def threefry(
    key: jax.Array, counters: ArrayLike, low: ArrayLike = 0
) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 of the blocks (counter, low), the generator behind `jax.random`.

    JAX runs its rounds as a loop over whole arrays on a CPU, which takes ten times as long as the
    shuffle itself. Written out, they fuse into one vectorised pass.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_arrays(counters + words[0], low + words[1])
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + group
    return left, right


@workaround("random_bits", lambda key, size: jax.random.bits(key, (size,), jnp.uint32))
def bits(key: jax.Array, size: int) -> jax.Array:
    """What `jax.random.bits` gives."""
    if jax.random.key_impl(key) != "threefry2x32" or not setting("jax_threefry_partitionable"):
        return jax.random.bits(key, (size,), jnp.uint32)
    counters = jnp.arange(size, dtype=jnp.uint32)
    return jnp.bitwise_xor(*threefry(jax.random.key_data(key), 0, counters))


def scale_fraction(high: jax.Array, low: jax.Array, span: jax.Array) -> jax.Array:
    """⌊span·x⌋ for the 64-bit fraction x = 0.high low. With 32 bits a large span is biased."""
    middle = high * span
    carried = middle + _multiply_high(low, span) < middle
    return _multiply_high(high, span) + carried.astype(jnp.uint32)


def _multiply_high(a: jax.Array, b: jax.Array) -> jax.Array:
    """The upper word of a product, from 16-bit halves, as 64-bit integers are usually off."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    first = a_high * b_low + ((a_low * b_low) >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)
