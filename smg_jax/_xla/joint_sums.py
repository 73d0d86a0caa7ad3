"""Several sums over each leaf of a model, in one loop.

XLA's CPU backend stores each sum's terms, and adds them up in two or three kernels. A model of many
leaves then compiles slowly. A reduction of several arrays at once is a single kernel.
"""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import by_form

# The loop adds entries in turn, so a longer run would lose digits. A shorter one gains nothing.
_RUNS = 32, 1 << 13

Leaves = list[tuple[jax.Array, ...]]
"""For each leaf, arrays of one shape and dtype."""


def _one_by_one(leaves: Leaves) -> list[list[jax.Array]]:
    return [[array.sum() for array in arrays] for arrays in leaves]


@workaround("joint_sums", _one_by_one)
def joint_sums(leaves: Leaves) -> list[list[jax.Array]]:
    """The sum of each array."""
    return by_form(lambda: list(map(_of_leaf, leaves)), lambda: _one_by_one(leaves))


@jax.custom_jvp
@jax.jit  # Leaves of one shape are traced once.
def _of_leaf(arrays: tuple[jax.Array, ...]) -> list[jax.Array]:
    shape, (shortest, longest) = arrays[0].shape, _RUNS
    axes = [axis for axis in range(len(shape)) if math.prod(shape[axis:]) <= longest]
    zeros = (np.zeros((), arrays[0].dtype),) * len(arrays)
    if len(axes) == len(shape):
        return list(jax.lax.reduce(arrays, zeros, _added, axes))
    if math.prod(shape[axis] for axis in axes) < shortest:
        return _one_by_one([arrays])[0]
    runs = jnp.stack(jax.lax.reduce(arrays, zeros, _added, axes))
    return list(runs.sum(range(1, runs.ndim)))


_of_leaf.defjvps(lambda tangents, *_: _one_by_one([tangents])[0])


def _added(first: tuple[jax.Array, ...], second: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(operator.add, first, second))
