"""Arithmetic that keeps each leaf's dtype, also under JAX's strict promotion."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like


def mixed(share: ArrayLike, first: optax.Updates, second: optax.Updates) -> optax.Updates:
    """share · first + (1 − share) · second."""
    return weighted(share, first, 1 - share, second)


def weighted(
    a: ArrayLike, first: optax.Updates, b: ArrayLike, second: optax.Updates
) -> optax.Updates:
    """a · first + b · second."""
    return jax.tree.map(lambda x, y: times(a, x) + times(b, y), first, second)


def times(factor: ArrayLike, array: jax.Array) -> jax.Array:
    return cast_like(factor, array) * array


def inverse(value: jax.Array) -> jax.Array:
    """0 where `value` is."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))
