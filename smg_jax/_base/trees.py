"""Finds parts of trees. Equinox passes a whole model, of which only some leaves are trained."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.types import PyTree

Kind = TypeVar("Kind")


def trained_params(params: optax.Params, grads: optax.Updates) -> optax.Params:
    """`params` with None wherever the gradient is None."""
    return jax.tree.map(
        lambda grad, param: None if grad is None else param,
        grads,
        params,
        is_leaf=lambda node: node is None,
    )


def inexact_params(params: optax.Params) -> optax.Params:
    """`params` with None for its integer and boolean arrays, unless it has no others."""

    def is_discrete(leaf: object) -> bool:
        return hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.inexact)

    inexact = jax.tree.map(lambda leaf: None if is_discrete(leaf) else leaf, params)
    return inexact if jax.tree.leaves(inexact) else params


def on_leading_axes(values: jax.Array, leaf: jax.Array) -> jax.Array:
    """Shapes a value for each of a sweep's members so that it broadcasts against their leaf."""
    return values.reshape(values.shape + (1,) * (leaf.ndim - values.ndim))


def find_states(tree: PyTree, kind: type[Kind] | tuple[type[Kind], ...]) -> list[Kind]:
    """The nodes of that class, such as one transformation's state inside chains and wrappers."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
