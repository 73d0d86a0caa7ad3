"""Eigenvectors of many matrices.

On a CPU, a batched `eigh` hands its matrices to XLA's threads and waits for them. On JAX 0.10 with
two cores that can wait for ever. So there the matrices take turns, under `vmap` too.

On a GPU, JAX gives a small matrix to Jacobi's method, which loses the small directions. A TPU has
no QR method, and keeps JAX's choice.
"""

import functools

import jax
from jax.lax.linalg import EighImplementation


def eigenvectors(matrices: jax.Array) -> jax.Array:
    """Of a stack of symmetric matrices, in their columns. NaN where the decomposition fails."""
    by_qr = functools.partial(_at_once, method=EighImplementation.QR)
    return jax.lax.platform_dependent(
        matrices, cpu=_in_turn, cuda=by_qr, rocm=by_qr, default=_at_once
    )


def _at_once(matrices: jax.Array, method: EighImplementation | None = None) -> jax.Array:
    return jax.lax.linalg.eigh(matrices, implementation=method)[0]


def _in_turn(matrices: jax.Array) -> jax.Array:
    return jax.lax.map(jax.custom_batching.sequential_vmap(_at_once), matrices)
