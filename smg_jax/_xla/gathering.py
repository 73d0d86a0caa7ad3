"""A scan over batches whose rows are fetched a block at a time.

Then their cache misses overlap instead of stalling each step. All releases gain from it on a CPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.blocks import row_bytes
from smg_jax._base.types import Batch, Dataset, PyTree, Shapes, Tree
from smg_jax._xla.fallback import workaround
from smg_jax._xla.one_kernel import one_kernel, read
from smg_jax._xla.variance import settled

# The block must still fit in cache.
_BLOCK_ROWS = 256
_BLOCK_BYTES = 1 << 19


class _Totals(NamedTuple):
    """The step's carry, and the sum of its outputs so far."""

    carry: PyTree
    sums: PyTree

    def after(self, carry: PyTree, outputs: PyTree) -> "_Totals":
        return _Totals(carry, jax.tree.map(jnp.add, self.sums, outputs))


class Batches(NamedTuple):
    """Each row of `indices` names the examples of a batch, which `gather` fetches from `data`."""

    data: Dataset
    indices: jax.Array
    gather: Callable[[Dataset, jax.Array], Batch]

    def rows(self, indices: jax.Array) -> Batch:
        return self.gather(self.data, indices)


_Item: TypeAlias = tuple[jax.Array, jax.Array]
"""The indices of a batch or of a block of them, and its position in the epoch."""

_Step: TypeAlias = Callable[[PyTree, Batch, jax.Array | int], tuple[PyTree, PyTree]]


def scan_batches(
    step: _Step, carry: Tree, shapes: Shapes, batches: Batches, is_transformed: bool
) -> tuple[Tree, PyTree]:
    """Scans `step(carry, batch, position)` over `batches`, and sums its outputs of these shapes."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    if not len(batches.indices):
        return carry, zeros
    first_batch = batches.indices[0]
    start = _Totals(
        *settled(lambda both: step(both[0], batches.rows(first_batch), 0), (carry, zeros))
    )
    plain = functools.partial(_one_by_one, step, start, batches)
    length = _steps_per_block(batches.data, len(first_batch))
    if length == 1:
        return plain()
    in_blocks = functools.partial(_in_blocks, step, start, batches, length, is_transformed)
    if not is_transformed:
        return in_blocks()
    # A caller's jit may be lowered for any platform.
    return jax.lax.platform_dependent(cpu=in_blocks, default=plain)


def _one_by_one(step: _Step, start: _Totals, batches: Batches) -> _Totals:
    """The plain scan. Kahan's summation keeps a long epoch's mean accurate."""

    def turn(before: tuple[_Totals, PyTree], item: _Item) -> tuple[tuple[_Totals, PyTree], None]:
        (totals, lost), (indices, position) = before, item
        carry, outputs = step(totals.carry, batches.rows(indices), position)
        added = jax.tree.map(jnp.add, outputs, lost)
        after = totals.after(carry, added)
        return (after, jax.tree.map(_lost_to_rounding, totals.sums, added, after.sums)), None

    positions = jnp.arange(len(batches.indices), dtype=jnp.int32)
    (totals, _), _ = jax.lax.scan(turn, (start, start.sums), (batches.indices, positions))
    return totals


def _lost_to_rounding(before: jax.Array, added: jax.Array, after: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(after), added - (after - before), 0)


def _in_blocks(
    step: _Step, start: _Totals, batches: Batches, length: int, is_transformed: bool
) -> _Totals:
    """Summing by blocks keeps a long epoch's mean accurate too."""
    steps, batch_size = batches.indices.shape

    def run_block(before: _Totals, block: _Item, count: ArrayLike) -> _Totals:
        indices, first = block

        def loop(carry: PyTree, rows: Batch) -> _Totals:
            def turn(i: jax.Array, totals: _Totals) -> _Totals:
                batch = jax.tree.map(lambda x: read(x, i), rows)
                return totals.after(*step(totals.carry, batch, first + i))

            return jax.lax.fori_loop(np.int32(0), count, turn, _Totals(carry, start.sums))

        return before.after(*one_kernel(loop, before.carry, batches.rows(indices)))

    def next_block(before: _Totals, block: _Item) -> tuple[_Totals, None]:
        count = np.int32(length) if is_transformed else jnp.minimum(length, steps - block[1])
        return run_block(before, block, count), None

    padded = jnp.pad(batches.indices, ((0, -steps % length), (0, 0)))
    blocks = padded.reshape(-1, length, batch_size)
    firsts = jnp.arange(0, steps, length, dtype=jnp.int32)
    if not is_transformed or not steps % length:
        return jax.lax.scan(next_block, start, (blocks, firsts))[0]
    # Reverse mode needs loops of known length, so the short last block compiles the step again.
    totals = start
    if steps > length:
        totals, _ = jax.lax.scan(next_block, start, (blocks[:-1], firsts[:-1]))
    barrier = jax.lax.optimization_barrier
    return barrier(run_block(barrier(totals), (blocks[-1], firsts[-1]), np.int32(steps % length)))


@workaround("gathering", lambda *_: 1)
def _steps_per_block(data: Dataset, batch_size: int) -> int:
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data)) // batch_size
    if steps <= 8:  # Large batches gain nothing from blocks.
        return 1
    return min(steps, len(jax.tree.leaves(data)[0]) // batch_size)
