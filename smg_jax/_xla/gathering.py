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
from smg_jax._xla.accesses import read, write
from smg_jax._xla.fallback import workaround
from smg_jax._xla.one_kernel import one_kernel
from smg_jax._xla.variance import settled

# The block must fit in cache. From about 256 kB on, JAX 0.12 splits its gather between threads, and
# the steps then read rows from the cache of another core.
_BLOCK_ROWS = 256
_BLOCK_BYTES = 120 << 10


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

_Step: TypeAlias = Callable[[PyTree, Batch, jax.Array | int], tuple[PyTree, PyTree, PyTree]]
"""From a carry, a batch and its position to the next carry, outputs to sum and ones to stack."""


def scan_batches(
    step: _Step, carry: Tree, shapes: Shapes, batches: Batches, is_transformed: bool
) -> tuple[Tree, PyTree, PyTree]:
    """Scans `step` over `batches`. `shapes` are those of its two kinds of output."""
    sums, blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    if not len(batches.indices):
        return carry, sums, _repeated(blank, 0)
    first_batch = batches.indices[0]
    carry, sums, blank = settled(
        lambda three: step(three[0], batches.rows(first_batch), 0), (carry, sums, blank)
    )
    start, length = _Totals(carry, sums), _steps_per_block(batches.data, len(first_batch))
    plain = functools.partial(_one_by_one, step, start, batches)
    in_blocks = functools.partial(_in_blocks, step, start, blank, batches, length, is_transformed)
    if length == 1:
        totals, stacked = plain()
    elif is_transformed:  # A caller's jit may be lowered for any platform.
        totals, stacked = jax.lax.platform_dependent(cpu=in_blocks, default=plain)
    else:
        totals, stacked = in_blocks()
    return *totals, stacked


def _one_by_one(step: _Step, start: _Totals, batches: Batches) -> tuple[_Totals, PyTree]:
    """The plain scan. Kahan's summation keeps a long epoch's mean accurate."""

    def turn(before: tuple[_Totals, PyTree], item: _Item) -> tuple[tuple[_Totals, PyTree], PyTree]:
        (totals, lost), (indices, position) = before, item
        carry, outputs, own = step(totals.carry, batches.rows(indices), position)
        added = jax.tree.map(jnp.add, outputs, lost)
        after = totals.after(carry, added)
        return (after, jax.tree.map(_lost_to_rounding, totals.sums, added, after.sums)), own

    positions = jnp.arange(len(batches.indices), dtype=jnp.int32)
    (totals, _), stacked = jax.lax.scan(turn, (start, start.sums), (batches.indices, positions))
    return totals, stacked


def _lost_to_rounding(before: jax.Array, added: jax.Array, after: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(after), added - (after - before), 0)


def _in_blocks(
    step: _Step, start: _Totals, blank: PyTree, batches: Batches, length: int, is_transformed: bool
) -> tuple[_Totals, PyTree]:
    """Summing by blocks keeps a long epoch's mean accurate too."""
    steps, batch_size = batches.indices.shape

    def run_block(before: _Totals, block: _Item, count: ArrayLike) -> tuple[_Totals, PyTree]:
        indices, first = block

        def loop(carry: PyTree, rows: Batch) -> tuple[_Totals, PyTree]:
            def turn(i: jax.Array, so_far: tuple[_Totals, PyTree]) -> tuple[_Totals, PyTree]:
                (totals, stacked), batch = so_far, jax.tree.map(lambda x: read(x, i), rows)
                carry, outputs, own = step(totals.carry, batch, first + i)
                stacked = jax.tree.map(lambda whole, row: write(whole, i, row), stacked, own)
                return totals.after(carry, outputs), stacked

            empty = _Totals(carry, start.sums), _repeated(blank, length)
            return jax.lax.fori_loop(np.int32(0), count, turn, empty)

        totals, stacked = one_kernel(loop, before.carry, batches.rows(indices))
        return before.after(*totals), stacked

    def next_block(before: _Totals, block: _Item) -> tuple[_Totals, PyTree]:
        count = np.int32(length) if is_transformed else jnp.minimum(length, steps - block[1])
        return run_block(before, block, count)

    padded = jnp.pad(batches.indices, ((0, -steps % length), (0, 0)))
    blocks = padded.reshape(-1, length, batch_size)
    firsts = jnp.arange(0, steps, length, dtype=jnp.int32)
    if not is_transformed or not steps % length:
        totals, stacked = jax.lax.scan(next_block, start, (blocks, firsts))
    else:
        # Reverse mode needs loops of known length, so the short block compiles the step again.
        totals, stacked = start, _repeated(_repeated(blank, length), 0)
        if steps > length:
            totals, stacked = jax.lax.scan(next_block, start, (blocks[:-1], firsts[:-1]))
        barrier, rest = jax.lax.optimization_barrier, np.int32(steps % length)
        totals, last = barrier(run_block(barrier(totals), (blocks[-1], firsts[-1]), rest))
        stacked = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), stacked, last)
    return totals, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:steps], stacked)


def _repeated(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


@workaround("gathering", lambda *_: 1)
def _steps_per_block(data: Dataset, batch_size: int) -> int:
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data)) // batch_size
    if steps <= 8:  # Large batches gain nothing from blocks.
        return 1
    return min(steps, len(jax.tree.leaves(data)[0]) // batch_size)
