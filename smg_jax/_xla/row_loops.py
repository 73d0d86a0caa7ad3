"""A sparse epoch's sums, and its loops over one row. Gathers are slow on all releases."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smg_jax._base.types import Tree
from smg_jax._xla.accesses import load
from smg_jax._xla.fallback import is_on, workaround

_IS_JAX_0_10 = jax.__version_info__[:2] == (0, 10)
# That release stores a loop's whole state at each turn, so a turn takes several entries.
_ENTRIES_A_TURN = 4 if _IS_JAX_0_10 else 1
_ROWS_AHEAD = 16


class Row(NamedTuple):
    """The entries from `first` up to, but without, `last`."""

    entries: jax.Array
    first: jax.Array
    last: jax.Array

    def fold(
        self, visit: Callable[[Tree, jax.Array, jax.Array], Tree], carry: Tree, unroll: bool = True
    ) -> Tree:
        """Calls `visit(carry, entry, value)` on each entry, and on a few more with value 0."""
        stride = _ENTRIES_A_TURN if unroll and is_on("unrolling") else 1

        def turn(state: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
            start, carry = state
            for offset in range(stride):
                entry = start + offset
                bits = self._field(entry, 1)
                bits = jnp.where(entry < self.last, bits, 0) if offset else bits
                value = lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.itemsize}"))
                carry = visit(carry, entry, value)
            return start + stride, carry

        return lax.while_loop(lambda state: state[0] < self.last, turn, (self.first, carry))[1]

    def column(self, entry: jax.Array) -> jax.Array:
        return self._field(entry, 0).astype(jnp.uint32)

    def _field(self, entry: jax.Array, field: int) -> jax.Array:
        return load(self.entries, 2 * entry + field)


def sum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """How to lay out a sum over a row. On JAX 0.12, a short last axis fills no SIMD lanes."""
    return (math.prod(shape),) if is_on("flat_sums") and not _IS_JAX_0_10 else shape


@workaround("prefetch", lambda *args: args[-1])
def prefetch(
    entries: jax.Array, firsts: jax.Array, lasts: jax.Array, step: jax.Array, sink: jax.Array
) -> jax.Array:
    """Every few steps, loads from each of the coming rows, so that their cache misses overlap.

    XLA has no prefetch instruction, and keeps these loads only if the caller uses the result.
    """

    def touch(ahead: jax.Array, sink: jax.Array) -> jax.Array:
        return _touch(Row(entries, load(firsts, ahead), load(lasts, ahead)), sink)

    rows = jnp.where(lax.rem(step, step.dtype.type(_ROWS_AHEAD)) == 0, _ROWS_AHEAD, 0)
    return lax.fori_loop(step, step + rows.astype(step.dtype), touch, sink)


def _touch(row: Row, sink: jax.Array) -> jax.Array:
    for entry in row.first, lax.div(row.first + row.last, jnp.uint32(2)), row.last:
        sink += load(row.entries, 2 * entry)
    return sink


def total(values: jax.Array) -> jax.Array:
    """Sums over all axes but the members'.

    XLA gives a long sum to a threaded library, which takes a quarter of an epoch's time when
    there is one member. Short sums stay in its own code.
    """
    values = values.reshape(-1, values.shape[-1])
    if values.shape[-1] > 1 or not is_on("sums"):
        return values.sum(0)
    blocks = jnp.pad(values[:, 0], (0, -len(values) % 1024)).reshape(-1, 1024)
    return lax.map(jnp.sum, blocks).sum(keepdims=True)
