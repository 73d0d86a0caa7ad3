"""A scan over batches whose rows are fetched a block at a time.

Then their cache misses overlap instead of stalling each step. All releases gain from it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.blocks import row_bytes
from smg_jax._xla.fallback import workaround
from smg_jax._xla.one_kernel import one_kernel, read
from smg_jax._xla.variance import settled

# The block must still fit in cache.
_BLOCK_ROWS = 256
_BLOCK_BYTES = 1 << 19


def scan_batches(
    step: Callable[..., Any],
    carry: Any,
    shapes: Any,
    data: Any,
    batches: jax.Array,
    gather: Callable[..., Any],
    differentiable: bool,
) -> tuple[Any, Any]:
    """Scans `step(carry, batch, position)` over `batches`, and sums its outputs of these shapes."""
    steps, length = len(batches), _steps_per_block(data, batches.shape[1])
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def run_block(both: Any, indices: jax.Array, first: Any, count: Any) -> Any:
        def loop(carry: Any, rows: Any) -> Any:
            def turn(i: jax.Array, both: Any) -> Any:
                carry, outputs = step(both[0], jax.tree.map(lambda x: read(x, i), rows), first + i)
                return carry, jax.tree.map(jnp.add, both[1], outputs)

            return jax.lax.fori_loop(np.int32(0), count, turn, (carry, zeros))

        if length == 1:
            carry, sums = step(both[0], gather(data, indices[0]), first)
        else:
            carry, sums = one_kernel(loop, both[0], gather(data, indices))
        # Summing by blocks keeps a long epoch's mean accurate.
        return carry, jax.tree.map(jnp.add, both[1], sums)

    def next_block(both: Any, item: Any) -> tuple[Any, None]:
        count = np.int32(length) if differentiable else jnp.minimum(length, steps - item[1])
        return run_block(both, item[0], item[1], count), None

    if not steps:
        return carry, zeros
    carry, zeros = settled(lambda both: step(both[0], gather(data, batches[0]), 0), (carry, zeros))
    blocks = jnp.pad(batches, ((0, -steps % length), (0, 0))).reshape(-1, length, batches.shape[1])
    items = blocks, jnp.arange(0, steps, length, dtype=jnp.int32)
    if not differentiable or not steps % length:
        return jax.lax.scan(next_block, (carry, zeros), items)[0]
    # Reverse mode needs loops of known length, so the short last block compiles the step again.
    both, rest = (carry, zeros), np.int32(steps % length)
    if steps > length:
        both, _ = jax.lax.scan(next_block, both, jax.tree.map(lambda x: x[:-1], items))
    barrier = jax.lax.optimization_barrier
    return barrier(run_block(barrier(both), blocks[-1], items[1][-1], rest))


@workaround("gathering", lambda *_: 1)
def _steps_per_block(data: Any, batch_size: int) -> int:
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data)) // batch_size
    if steps <= 8:  # Large batches gain nothing from blocks.
        return 1
    return min(steps, len(jax.tree.leaves(data)[0]) // batch_size)
