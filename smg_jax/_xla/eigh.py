"""Eigenvectors of many matrices.

On a CPU, a batched `eigh` hands its matrices to XLA's threads and waits for them. On JAX 0.10 with
two cores that can wait for ever. So there the matrices take turns, under `vmap` too.
"""

import jax
import jax.numpy as jnp


def eigenvectors(matrices: jax.Array) -> jax.Array:
    """Of a stack of symmetric matrices, in their columns. NaN where the decomposition fails."""
    return jax.lax.platform_dependent(matrices, cpu=_in_turn, default=_at_once)


def _at_once(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.eigh(matrices).eigenvectors


def _in_turn(matrices: jax.Array) -> jax.Array:
    return jax.lax.map(jax.custom_batching.sequential_vmap(_at_once), matrices)
