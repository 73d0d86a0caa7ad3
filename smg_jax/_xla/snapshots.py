"""One private copy of each NumPy array that the user's functions close over.

It must be a copy, since JAX reuses its conversion of an array even after the array has changed. A
run traces a loss many times, and each trace may make the array anew, as `table.T` does. So copies
are shared by their contents, for as long as something else holds them.
"""

import weakref
from collections.abc import Hashable

import numpy as np
from jax.typing import ArrayLike

_SAMPLES = 64
_copies: weakref.WeakValueDictionary[Hashable, np.ndarray] = weakref.WeakValueDictionary()


def snapshot(value: ArrayLike) -> np.ndarray:
    array = np.asarray(value)
    sample = array.flat[:: array.size // _SAMPLES + 1].tobytes()
    number = 0
    while (copy := _copies.get(key := (array.shape, array.dtype, sample, number))) is not None:
        if _have_the_same_bits(copy, array):
            return copy
        number += 1
    copy = _copies[key] = np.array(array)
    return copy


def _have_the_same_bits(first: np.ndarray, second: np.ndarray) -> bool:
    """NaN equals itself here, and −0 does not equal 0."""
    size = first.itemsize
    words = np.dtype(f"u{size}" if size <= 8 else f"V{size}")
    return np.array_equal(first.view(words), second.view(words))
