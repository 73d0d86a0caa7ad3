"""Every random choice of a run, derived from the user's one key."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import is_transformed
from smg_jax._base.types import PRNGKey


class Stream(enum.IntEnum):
    """Uses of a key other than the order. Epochs stay below 2**31, so these never collide."""

    STEPS = 2**32 - 1
    OUTPUT = 2**32 - 2
    SEEDS = 2**32 - 3
    INITIAL_PARAMS = 2**32 - 4
    EVALUATION = 2**32 - 5
    FOLDS = 2**32 - 6


def as_key(key: PRNGKey) -> PRNGKey:
    """Accepts `jax.random.key` and `jax.random.PRNGKey` alike."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if isinstance(dtype, np.dtype) and dtype == np.uint32 and key.shape in ((2,), (4,)):
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(f"key must be one JAX random key such as jax.random.key(0), got {key!r}.")


def stream_key(key: PRNGKey, stream: Stream, index: ArrayLike = 0) -> PRNGKey:
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(stream)), index)


def evaluation_key(kind: str) -> PRNGKey:
    """The same for every epoch and every member, so that no comparison selects on its noise."""
    return jax.random.key(np.uint32(Stream.EVALUATION), impl=kind)


def on_default_device(key: PRNGKey) -> PRNGKey:
    """A copy of the key that is tied to no mesh or device, and so ties no result to one."""
    if is_transformed(key):
        return key
    words = np.asarray(jax.random.key_data(key))
    return jax.random.wrap_key_data(jax.device_put(words), impl=jax.random.key_impl(key))
