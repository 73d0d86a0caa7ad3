"""The end of an epoch, when the average becomes the anchor, without a copy of either.

JAX 0.10 and 0.12.1 need it on a CPU, and on 0.12.2 it costs nothing.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from smg_jax._base.types import Tree
from smg_jax._xla.control import Flag, choose
from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import by_form, cpu_devices

# Below this many elements the arrays stay in cache, and a select is the cheaper way.
_SWAP_FROM_SIZE = 1 << 17
_CHUNK = 1 << 13

_Pair = tuple[jax.Array, jax.Array]
_Three = tuple[jax.Array, jax.Array, jax.Array]


def hand_over(ended: Flag, anchors: Tree, averages: Tree) -> tuple[Tree, Tree, Tree]:
    """Returns three trees: the anchor of this step, and the anchor and average of the next."""

    def one_leaf(anchor: jax.Array, average: jax.Array) -> _Three:
        pays = ended is not False and _swapping_pays(anchor, average)
        return (_swap if pays else _select)(ended, anchor, average)

    leaves, structure = jax.tree.flatten(anchors)
    results = list(map(one_leaf, leaves, jax.tree.leaves(averages)))
    held, anchors, averages = (
        jax.tree.unflatten(structure, [r[i] for r in results]) for i in range(3)
    )
    return held, anchors, averages


def cleared(average: jax.Array, is_live: jax.Array) -> jax.Array:
    """The average, or zero before an epoch's first gradient."""
    if average.size >= _SWAP_FROM_SIZE:  # A swap left the old anchor in it, which may hold NaN.
        return jnp.where(is_live, average, 0)
    return is_live.astype(average.dtype) * average


def _select(ended: Flag, anchor: jax.Array, average: jax.Array) -> _Three:
    return anchor, choose(ended, average, anchor), choose(ended, jnp.zeros_like(average), average)


def _swapping_pays(anchor: jax.Array, average: jax.Array) -> bool:
    # Slices of a sharded array need collectives.
    indexable = _SWAP_FROM_SIZE <= anchor.size < 2**31 - 2 * _CHUNK
    return indexable and len(cpu_devices()) == 1 and jax.typeof(anchor) == jax.typeof(average)


@workaround("handover", _select)
def _swap(ended: Flag, anchor: jax.Array, average: jax.Array) -> _Three:
    return _swap_on_cpu(jnp.asarray(ended), anchor, average, certain=ended is True)


@functools.partial(jax.jit, static_argnames="certain")
def _swap_on_cpu(ended: jax.Array, anchor: jax.Array, average: jax.Array, certain: bool) -> _Three:
    """XLA's CPU backend copies the anchor if anything overwrites it while the update reads it.

    After a swap this step's anchor is still in one of the two arrays, so the update can read it
    from there and no copy is needed.
    """
    flag: Flag = True if certain else ended

    def swap() -> _Three:
        next_anchor, next_average = _swap_if(ended, anchor, average)
        return choose(flag, next_average, next_anchor), next_anchor, next_average

    # On a GPU the host would wait for the loop's condition.
    return by_form(swap, lambda: _select(flag, anchor, average))


@jax.custom_jvp
def _swap_if(wanted: jax.Array, first: jax.Array, second: jax.Array) -> _Pair:
    """Exchanges two arrays in place, a chunk at a time, in a loop that mostly has no turn."""
    # Along the outermost long axis: flattening the arrays would cost the copy after all.
    length = next((size for size in first.shape if size >= 64), max(first.shape))
    axis, chunk = first.shape.index(length), max(_CHUNK * length // first.size, 1)

    def load(arrays: _Pair, turn: jax.Array | int) -> _Pair:
        start = jnp.minimum(turn * chunk, length - chunk)
        left, right = (lax.dynamic_slice_in_dim(array, start, chunk, axis) for array in arrays)
        # The last chunk overlaps the one before it, and that part is already exchanged.
        fresh = start + lax.broadcasted_iota(start.dtype, left.shape, axis) >= turn * chunk
        return choose(fresh, (right, left), (left, right))

    def store(turn: jax.Array | int, carry: tuple[_Pair, _Pair]) -> tuple[_Pair, _Pair]:
        # Chunks are loaded a turn ahead, or XLA would copy the array that it is about to write.
        put = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=turn * chunk, axis=axis
        )
        arrays = jax.tree.map(put, *carry)
        return arrays, load(arrays, turn + 1)

    turns = jnp.where(wanted, -(-length // chunk), 0)
    return lax.fori_loop(0, turns, store, ((first, second), load((first, second), 0)))[0]


@_swap_if.defjvp
def _swap_if_jvp(primals: _Three, tangents: _Three) -> tuple[_Pair, _Pair]:
    """Reverse mode cannot pass through a loop of unknown length, so derivatives use selects."""
    wanted, first, second = primals
    _, first_tangent, second_tangent = tangents
    kept = (first, second), (first_tangent, second_tangent)
    swapped = (second, first), (second_tangent, first_tangent)
    return choose(wanted, swapped, kept)
