"""Brings a history to its full length. With a huge `epochs`, that is most of a run's memory."""

import math

import jax
import numpy as np

from smg_jax._base.types import Array, Tree

# On a CPU, JAX adopts memory that is aligned to so many bytes, and copies any other.
_ALIGNMENT = 64


def padded_on_device(history: Tree, length: int | None, axis: int) -> Tree:
    """Pads the epoch `axis` of each NumPy array with NaN. A JAX array is complete already."""

    def padded(values: Array) -> jax.Array:
        if isinstance(values, jax.Array):
            return values
        shape = list(values.shape)
        shape[axis] = max(length or 0, values.shape[axis])
        whole = _aligned_array(shape, values.dtype)
        whole.fill(np.nan)
        whole[*map(slice, values.shape)] = values
        return jax.device_put(whole)

    return jax.tree.map(padded, history)


def _aligned_array(shape: list[int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
