"""Arithmetic that keeps each leaf's dtype, also under JAX's strict promotion."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like, product


def weighted(
    a: ArrayLike, first: optax.Updates, b: ArrayLike, second: optax.Updates
) -> optax.Updates:
    """a · first + b · second."""
    return jax.tree.map(lambda x, y: times(a, x) + times(b, y), first, second)


def scaled(factor: ArrayLike, tree: optax.Updates) -> optax.Updates:
    return jax.tree.map(lambda x: times(factor, x), tree)


def times(factor: ArrayLike, array: jax.Array) -> jax.Array:
    return cast_like(factor, array) * array


def square(array: jax.Array) -> jax.Array:
    return product(array, array)


def inverse(value: jax.Array) -> jax.Array:
    """0 where `value` is 0 or a denormal, whose inverse would overflow."""
    is_zero = jnp.abs(value) < tiny(value)
    return jnp.where(is_zero, 0, 1 / jnp.where(is_zero, 1, value))


def quotient(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """Of positive numbers. It is 0 where `inverse` is, and never overflows."""
    return jnp.minimum(top * inverse(bottom), jnp.finfo(top.dtype).max)


def tiny(like: jax.Array) -> float:
    """The smallest positive number of that dtype which is no denormal."""
    return float(jnp.finfo(like.dtype).tiny)


def resolution(param: jax.Array, like: jax.Array) -> jax.Array:
    """A step of this length is not rounded away in the dtype of `param`."""
    return float(jnp.finfo(jnp.result_type(param)).eps) * cast_like(jnp.abs(param), like)
