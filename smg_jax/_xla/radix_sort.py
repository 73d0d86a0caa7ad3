"""`jax.random.permutation` in O(n): on all releases, XLA's CPU sort outlasts an epoch's steps."""

import math

import jax
import jax.numpy as jnp

from smg_jax._xla import random_bits, variance
from smg_jax._xla.accesses import read, write
from smg_jax._xla.fallback import workaround
from smg_jax._xla.one_kernel import scan

_Pair = tuple[jax.Array, jax.Array]


def plain_permutation(key: jax.Array, size: int) -> jax.Array:
    return variance.like(jax.random.permutation(key, size).astype(jnp.int32), key)


@workaround("radix_sort", plain_permutation)
def sort_by_random_bits(key: jax.Array, size: int) -> jax.Array:
    """JAX's method, rounds of stable sorts by 32 random bits, with a radix sort for each."""
    rounds = max(math.ceil(3 * math.log(size) / math.log(2**32 - 1)), 1)
    width = min(max(size.bit_length(), 4), 11)

    def by_digit(carry: _Pair, shift: jax.Array) -> tuple[_Pair, None]:
        bits, order = carry
        digits = ((bits >> shift) & (2**width - 1)).astype(jnp.int32)
        sources = _stable_argsort(digits, 2**width)
        bits, order = (x.at[sources].get(mode="promise_in_bounds") for x in (bits, order))
        return (bits, order), None

    def one_round(carry: _Pair, _: jax.Array) -> tuple[_Pair, None]:
        key, bits_key = jax.random.split(carry[0])
        bits = random_bits.bits(bits_key, size)
        shifts = jnp.arange(0, 32, width, dtype=jnp.uint32)
        return (key, variance.scan(by_digit, (bits, carry[1]), shifts)[0][1]), None

    start = key, jnp.arange(size, dtype=jnp.int32)
    return variance.scan(one_round, start, jnp.arange(rounds))[0][1]


def _stable_argsort(digits: jax.Array, base: int) -> jax.Array:
    """A counting sort of integers below `base`."""

    def take_ticket(counts: jax.Array, digit: jax.Array) -> tuple[jax.Array, None]:
        return write(counts, digit, read(counts, digit) + 1), None

    def place(carry: _Pair, item: _Pair) -> tuple[_Pair, None]:
        slots, sources = carry
        position, digit = item
        slots, _ = take_ticket(slots, digit)
        # Reading after the write spares XLA a copy of `slots` at every element.
        return (slots, write(sources, read(slots, digit) - 1, position)), None

    counts, _ = scan(take_ticket, jnp.zeros(base, jnp.int32), digits)
    _, starts = scan(lambda total, count: (total + count, total), jnp.int32(0), counts)
    positions = jnp.arange(len(digits), dtype=jnp.int32)
    return scan(place, (starts, jnp.zeros_like(digits)), (positions, digits))[0][1]
