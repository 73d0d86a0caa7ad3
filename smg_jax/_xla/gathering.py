"""A scan over batches whose rows are fetched a block at a time. All releases gain from it.

On a CPU their cache misses then overlap, instead of stalling each step. On an accelerator a small
step costs what its kernels take to launch. There a block's steps are also written out, so that they
share the loop's own kernels, and XLA joins the end of one step with the start of the next.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.blocks import row_bytes
from smg_jax._base.types import Batch, Dataset, PyTree, Shapes, Tree
from smg_jax._xla.accesses import read, write
from smg_jax._xla.control import choose
from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import known_form
from smg_jax._xla.jaxprs import Trace, count_numbers, equations
from smg_jax._xla.one_kernel import one_kernel
from smg_jax._xla.variance import barrier, settled

# The block must fit in cache. From about 256 kB on, JAX 0.12 splits its gather between threads, and
# the steps then read rows from the cache of another core.
_BLOCK_ROWS = 256
_BLOCK_BYTES = 120 << 10
# Beyond its first two steps, a written-out block may have so many operations to compile.
_SPARE_OPERATIONS = 256
# A step that takes and computes more numbers than this outlasts its launches.
_LARGE_STEP = 1 << 22


class Batches(NamedTuple):
    """Each row of `indices` names the examples of a batch, which `gather` fetches from `data`."""

    data: Dataset
    indices: jax.Array
    gather: Callable[[Dataset, jax.Array], Batch]

    def rows(self, indices: jax.Array) -> Batch:
        return self.gather(self.data, indices)


class _Sums(NamedTuple):
    """Kahan's summation keeps a long epoch's mean accurate."""

    values: PyTree
    lost: PyTree

    def plus(self, outputs: PyTree) -> "_Sums":
        added = _added(outputs, self.lost)
        after = _added(self.values, added)
        return _Sums(after, jax.tree.map(_lost_to_rounding, self.values, added, after))


_Item: TypeAlias = tuple[jax.Array, jax.Array]
"""The indices of a batch or of a block of them, and its position in the epoch."""

_Stepped: TypeAlias = tuple[PyTree, PyTree, PyTree]
"""The next carry, outputs to sum, and outputs to stack."""

_Scanned: TypeAlias = tuple[PyTree, _Sums, PyTree]

_Step: TypeAlias = Callable[[PyTree, Batch, jax.Array | int], _Stepped]
"""It takes a carry, a batch and its position."""

_Turn: TypeAlias = Callable[[PyTree, _Item], _Stepped]


def scan_batches(
    step: _Step, carry: Tree, shapes: Shapes, batches: Batches, is_transformed: bool
) -> tuple[Tree, PyTree, PyTree]:
    """Scans `step` over `batches`. `shapes` are those of its two kinds of output."""
    sums, blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    steps, batch_size = batches.indices.shape
    if not steps:
        return carry, sums, _repeated(blank, 0)

    def one_step(carry: PyTree, item: _Item) -> _Stepped:
        return step(carry, batches.rows(item[0]), item[1])

    items = batches.indices, jnp.arange(steps, dtype=jnp.int32)
    first = batches.indices[0], jnp.int32(0)
    carry, sums, blank = settled(lambda three: one_step(three[0], first), (carry, sums, blank))
    blocks = _Blocks(step, batches, sums, blank)
    if known_form() == "cpu":
        length = _steps_per_block(batches.data, batch_size)
        scan = blocks.looped_for_reverse_mode if is_transformed else blocks.looped
    else:
        blocks = blocks._replace(step=jax.jit(step))  # So it is traced and lowered once.
        trace = jax.make_jaxpr(blocks.step)(carry, batches.rows(first[0]), first[1])
        length, scan = min(_steps_to_write_out(trace), steps), blocks.written_out
    end = _scan_and_sum(one_step, carry, sums, items) if length == 1 else scan(carry, length)
    return end[0], end[1].values, end[2]


class _Blocks(NamedTuple):
    """Three ways through blocks of so many steps. They differ in a short last block.

    `zeros` and `blank` are like a step's two kinds of output.
    """

    step: _Step
    batches: Batches
    zeros: PyTree
    blank: PyTree

    def looped(self, carry: PyTree, length: int) -> _Scanned:
        """It takes fewer turns."""
        steps = len(self.batches.indices)

        def block(carry: PyTree, item: _Item) -> _Stepped:
            return self._loop(carry, item, jnp.minimum(length, steps - item[1]))

        return self._scan(block, carry, length, steps)

    def looped_for_reverse_mode(self, carry: PyTree, length: int) -> _Scanned:
        """It compiles the step again, so that every loop has a known length."""
        indices = self.batches.indices
        whole = len(indices) - len(indices) % length
        carry, sums, stacked = self._scan(self._loop, carry, length, whole)
        if whole == len(indices):
            return carry, sums, stacked
        rest = indices[whole:], jnp.int32(whole)
        carry, more, last = barrier(self._loop(barrier(carry), rest))
        stacked = jax.tree.map(lambda *parts: jnp.concatenate(parts), stacked, last)
        return carry, sums.plus(more), stacked

    def written_out(self, carry: PyTree, length: int) -> _Scanned:
        """Its spare steps run and are dropped. The host would wait for a shorter loop."""
        steps = len(self.batches.indices)

        def block(carry: PyTree, item: _Item) -> _Stepped:
            rows, first, sums, stacked = self.batches.rows(item[0]), item[1], self.zeros, []
            for i in range(length):
                batch = jax.tree.map(operator.itemgetter(i), rows)
                after, outputs, own = self.step(carry, batch, first + i)
                is_real = i <= (steps - 1) % length or first + i < steps
                carry, sums = choose(is_real, (after, _added(sums, outputs)), (carry, sums))
                stacked.append(own)
            return carry, sums, jax.tree.map(lambda *own: jnp.stack(own), *stacked)

        return self._scan(block, carry, length, steps)

    def _scan(self, block: _Turn, carry: PyTree, length: int, steps: int) -> _Scanned:
        """Over the first so many steps."""
        indices = jnp.pad(self.batches.indices[:steps], ((0, -steps % length), (0, 0)))
        firsts = jnp.arange(0, steps, length, dtype=jnp.int32)
        items = indices.reshape(len(firsts), length, indices.shape[1]), firsts
        carry, sums, stacked = _scan_and_sum(block, carry, self.zeros, items)
        return carry, sums, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:steps], stacked)

    def _loop(self, carry: PyTree, block: _Item, count: jax.Array | None = None) -> _Stepped:
        indices, first = block

        def loop(carry: PyTree, rows: Batch) -> _Stepped:
            def turn(i: jax.Array, so_far: _Stepped) -> _Stepped:
                (carry, sums, stacked), batch = so_far, jax.tree.map(lambda x: read(x, i), rows)
                carry, outputs, own = self.step(carry, batch, first + i)
                stacked = jax.tree.map(lambda whole, row: write(whole, i, row), stacked, own)
                return carry, _added(sums, outputs), stacked

            empty = carry, self.zeros, _repeated(self.blank, len(indices))
            stop = np.int32(len(indices)) if count is None else count
            return jax.lax.fori_loop(np.int32(0), stop, turn, empty)

        return one_kernel(loop, carry, self.batches.rows(indices))


def _scan_and_sum(turn: _Turn, carry: PyTree, zeros: PyTree, items: _Item) -> _Scanned:
    def body(before: tuple[PyTree, _Sums], item: _Item) -> tuple[tuple[PyTree, _Sums], PyTree]:
        carry, outputs, own = turn(before[0], item)
        return (carry, before[1].plus(outputs)), own

    (carry, sums), stacked = jax.lax.scan(body, (carry, _Sums(zeros, zeros)), items)
    return carry, sums, stacked


def _lost_to_rounding(before: jax.Array, added: jax.Array, after: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(after), added - (after - before), 0)


def _repeated(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _added(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.add, first, second)


@workaround("gathering", lambda *_: 1)
def _steps_per_block(data: Dataset, batch_size: int) -> int:
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes(data)) // batch_size
    if steps <= 8:  # Large batches gain nothing from blocks.
        return 1
    return min(steps, len(jax.tree.leaves(data)[0]) // batch_size)


@workaround("writing_out", lambda _: 1)
def _steps_to_write_out(step: Trace) -> int:
    """A step with a loop or a branch gains next to nothing, and a spare one must have no effect."""
    operations = list(equations(step))
    has_control = any(x.primitive.name in ("scan", "while", "cond") for x in operations)
    if step.effects or has_control or count_numbers(step) > _LARGE_STEP:
        return 1
    return 2 + _SPARE_OPERATIONS // len(operations)
