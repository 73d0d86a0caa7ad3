"""A number by which a resumed run knows whether its data has changed.

Sums of integers are exact, so it is the same on every device and mesh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Array, Dataset
from smg_jax._xla.variance import varying_axes
from smg_jax.training.data import TrainingData


class Digests(NamedTuple):
    """A word for each row of each array of the data, and one for each of the `others`."""

    rows: list[jax.Array]
    others: list[jax.Array]

    def checksum(self, data: TrainingData) -> jax.Array:
        """A whole number below 0, which float32 holds, and which no sum of output weights can be.

        A fold has that of a run on its own rows, with the held-out ones as `eval_data`.
        """
        parts = [data.places(jnp.arange(data.size, dtype=jnp.int32))]
        parts += [] if data.fold is None else [jnp.asarray(data.fold.held_out)]
        words = [_in_order(own) for part in parts for own in data.layout.gather(self.rows, part)]
        word = _in_order(jnp.stack([*words, *self.others]))
        # Under a caller's shard_map, the state is to be the same on all devices if the rest is.
        word = jax.lax.psum(word, tuple(sorted(varying_axes(word))))
        return -1 - (word >> 8).astype(float)


def digests_of(data: Dataset, others: list[Array]) -> Digests:
    rows = list(map(_of_rows, jax.tree.leaves(data)))
    return Digests(rows, [_in_order(_of_rows(array)) for array in others])


def _of_rows(array: Array) -> jax.Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = jnp.atleast_1d(jax.lax.stop_gradient(array))
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        array = jax.lax.bitcast_convert_type(array.astype(jnp.float32), jnp.uint32)
    words = array.astype(jnp.uint32)
    while words.ndim > 1:
        words = _in_order(words)
    return words


def _in_order(words: jax.Array) -> jax.Array:
    """One word for the last axis. A product carries each bit upwards, and a shift downwards."""
    odd = np.uint32(0x9E3779B1)
    words = words + odd * jax.lax.broadcasted_iota(jnp.uint32, words.shape, words.ndim - 1)
    for _ in range(2):
        words = (words ^ (words >> 16)) * odd
    return words.sum(axis=-1, dtype=jnp.uint32)
