"""Long sums inside an epoch. JAX 0.10 gains from it, and 0.12.2 does not."""

import jax
import jax.numpy as jnp
from jax import lax

from smg_jax._xla.fallback import is_on


def total(values: jax.Array) -> jax.Array:
    """Sums over all axes but the members'.

    XLA gives a long sum to a threaded library, which takes a quarter of an epoch's time when
    there is one member. Short sums stay in its own code.
    """
    values = values.reshape(-1, values.shape[-1])
    if values.shape[-1] > 1 or not is_on("sums"):
        return values.sum(0)
    blocks = jnp.pad(values[:, 0], (0, -len(values) % 1024)).reshape(-1, 1024)
    return lax.map(jnp.sum, blocks).sum(keepdims=True)
