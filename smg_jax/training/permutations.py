"""Random permutations in O(n) on a CPU, where XLA's sort takes longer than an epoch's steps."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from smg_jax.training.one_kernel import one_kernel, read, write
from smg_jax.training.random_bits import scale_fraction, threefry

# XLA splits a longer array between threads, and then no longer vectorises the generator.
_DRAWS_AT_ONCE = 128


def random_permutation(key: jax.Array, size: int) -> jax.Array:
    """The very permutation that `jax.random.permutation(key, size)` gives."""
    return lax.platform_dependent(
        key,
        cpu=jax.custom_batching.sequential_vmap(functools.partial(_sort_by_random_bits, size=size)),
        default=lambda key: jax.random.permutation(key, size).astype(jnp.int32),
    )


def fisher_yates(key: jax.Array, size: int) -> jax.Array:
    """A uniform permutation by the inside-out Fisher–Yates shuffle."""
    words = jax.random.bits(key, (2,), jnp.uint32)

    def draw(first: jax.Array) -> jax.Array:
        positions = first + jnp.arange(_DRAWS_AT_ONCE, dtype=jnp.uint32)
        return scale_fraction(*threefry(words, positions), positions + 1).astype(jnp.int32)

    targets = lax.map(draw, jnp.arange(0, size, _DRAWS_AT_ONCE, dtype=jnp.uint32)).ravel()[:size]
    return jax.custom_batching.sequential_vmap(_insert_each)(targets)


def _insert_each(targets: jax.Array) -> jax.Array:
    def insert(order: jax.Array, item: Any) -> tuple[jax.Array, None]:
        position, target = item
        return write(write(order, position, read(order, target)), target, position), None

    positions = jnp.arange(len(targets), dtype=jnp.int32)
    return _scan(insert, jnp.zeros_like(targets), (positions, targets))[0]


def _sort_by_random_bits(key: jax.Array, size: int) -> jax.Array:
    """JAX's method, rounds of stable sorts by 32 random bits, with a radix sort for each."""
    rounds = max(math.ceil(3 * math.log(size) / math.log(2**32 - 1)), 1)
    width = min(max(size.bit_length(), 4), 11)

    def by_digit(carry: Any, shift: jax.Array) -> tuple[Any, None]:
        digits = ((carry[0] >> shift) & (2**width - 1)).astype(jnp.int32)
        sources = _stable_argsort(digits, 2**width)
        return tuple(array.at[sources].get(mode="promise_in_bounds") for array in carry), None

    def one_round(carry: Any, _: None) -> tuple[Any, None]:
        key, bits_key = jax.random.split(carry[0])
        bits = jax.random.bits(bits_key, (size,), jnp.uint32)
        shifts = jnp.arange(0, 32, width, dtype=jnp.uint32)
        return (key, lax.scan(by_digit, (bits, carry[1]), shifts)[0][1]), None

    return lax.scan(one_round, (key, jnp.arange(size, dtype=jnp.int32)), length=rounds)[0][1]


def _stable_argsort(digits: jax.Array, base: int) -> jax.Array:
    """A counting sort of integers below `base`."""

    def take_ticket(counts: jax.Array, digit: jax.Array) -> tuple[jax.Array, None]:
        return write(counts, digit, read(counts, digit) + 1), None

    def place(carry: Any, item: Any) -> tuple[Any, None]:
        (slots, sources), (position, digit) = carry, item
        slots, _ = take_ticket(slots, digit)
        # Reading after the write spares XLA a copy of `slots` at every element.
        return (slots, write(sources, read(slots, digit) - 1, position)), None

    counts, _ = _scan(take_ticket, jnp.zeros(base, jnp.int32), digits)
    _, starts = _scan(lambda total, count: (total + count, total), jnp.int32(0), counts)
    positions = jnp.arange(len(digits), dtype=jnp.int32)
    return _scan(place, (starts, jnp.zeros_like(digits)), (positions, digits))[0][1]


def _scan(body: Any, carry: Any, items: Any) -> Any:
    return one_kernel(functools.partial(lax.scan, body), carry, items)
