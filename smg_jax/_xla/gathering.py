"""A scan over batches whose rows are fetched a block at a time.

Then their cache misses overlap instead of stalling each step. All releases gain from it.
"""

from collections.abc import Callable
from typing import NamedTuple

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


def scan_batches(
    step: Callable[[Tree, Batch, jax.Array | int], tuple[Tree, PyTree]],
    carry: Tree,
    shapes: Shapes,
    data: Dataset,
    batches: jax.Array,
    gather: Callable[[Dataset, jax.Array], Batch],
    differentiable: bool,
) -> tuple[Tree, PyTree]:
    """Scans `step(carry, batch, position)` over `batches`, and sums its outputs of these shapes."""
    steps = len(batches)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    if not steps:
        return carry, zeros
    length = _steps_per_block(data, batches.shape[1])
    carry, zeros = settled(lambda both: step(both[0], gather(data, batches[0]), 0), (carry, zeros))

    def run_block(
        before: _Totals, indices: jax.Array, first: jax.Array, count: ArrayLike
    ) -> _Totals:
        def loop(carry: Tree, rows: Batch) -> _Totals:
            def turn(i: jax.Array, totals: _Totals) -> _Totals:
                batch = jax.tree.map(lambda x: read(x, i), rows)
                return totals.after(*step(totals.carry, batch, first + i))

            return jax.lax.fori_loop(np.int32(0), count, turn, _Totals(carry, zeros))

        if length == 1:
            return before.after(*step(before.carry, gather(data, indices[0]), first))
        # Summing by blocks keeps a long epoch's mean accurate.
        return before.after(*one_kernel(loop, before.carry, gather(data, indices)))

    def next_block(before: _Totals, block: tuple[jax.Array, jax.Array]) -> tuple[_Totals, None]:
        indices, first = block
        count = np.int32(length) if differentiable else jnp.minimum(length, steps - first)
        return run_block(before, indices, first, count), None

    blocks = jnp.pad(batches, ((0, -steps % length), (0, 0))).reshape(-1, length, batches.shape[1])
    firsts = jnp.arange(0, steps, length, dtype=jnp.int32)
    totals = _Totals(carry, zeros)
    if not differentiable or not steps % length:
        return jax.lax.scan(next_block, totals, (blocks, firsts))[0]
    # Reverse mode needs loops of known length, so the short last block compiles the step again.
    if steps > length:
        totals, _ = jax.lax.scan(next_block, totals, (blocks[:-1], firsts[:-1]))
    barrier = jax.lax.optimization_barrier
    return barrier(run_block(barrier(totals), blocks[-1], firsts[-1], np.int32(steps % length)))


@workaround("gathering", lambda *_: 1)
def _steps_per_block(data: Dataset, batch_size: int) -> int:
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data)) // batch_size
    if steps <= 8:  # Large batches gain nothing from blocks.
        return 1
    return min(steps, len(jax.tree.leaves(data)[0]) // batch_size)
