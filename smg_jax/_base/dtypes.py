"""Explicit dtype choices, so that everything also runs under JAX's strict promotion."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

from smg_jax._base.types import PyTree, Tree


def at_least_float32(*values: ArrayLike | DTypeLike) -> np.dtype:
    """The narrowest dtype that holds float32 and all these arrays or dtypes."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *values)


def cast(value: ArrayLike | Sequence[float], dtype: DTypeLike) -> jax.Array:
    """`value` as a strongly typed array."""
    # Every call of fit traces its optimizer again, and most casts in one change nothing.
    is_weak = getattr(value, "weak_type", False)
    if isinstance(value, jax.Array) and value.dtype == dtype and not is_weak:
        return value
    return jnp.asarray(value, dtype)


def cast_like(value: ArrayLike, template: ArrayLike) -> jax.Array:
    return cast(
        value, template.dtype if isinstance(template, jax.Array) else jnp.result_type(template)
    )


def product(first: jax.Array, second: jax.Array) -> jax.Array:
    """The terms of the real inner product."""
    return (first * second.conj()).real


def tree_norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm of leaves of any dtypes, in at least float32."""
    leaves = jax.tree.leaves(tree)
    dtype = at_least_float32(*leaves)
    return optax.tree.norm([cast(leaf, dtype) for leaf in leaves])


def strongly_typed(tree: Tree) -> Tree:
    """Drops weak types, which a loop would change and so force a second compilation."""

    def convert(leaf: ArrayLike) -> jax.Array:
        array = jnp.asarray(leaf)
        return cast_like(array, array) if getattr(array, "weak_type", False) else array

    return jax.tree.map(convert, tree)


def is_positive(value: jax.Array) -> jax.Array:
    """Denormals count as 0, as on a CPU. A GPU keeps them, and their reciprocals overflow."""
    wide = cast(value, at_least_float32(value))
    return wide >= jnp.finfo(wide.dtype).tiny


def safe_sqrt(square: jax.Array) -> jax.Array:
    """A square root whose derivative at 0 is finite."""
    has_root = is_positive(square)
    return jnp.where(has_root, jnp.sqrt(jnp.where(has_root, square, 1)), 0)


def mixed(share: ArrayLike, first: Tree, second: Tree) -> Tree:
    """share · first + (1 − share) · second, in at least float32, and cast like `second`."""
    share = cast(share, jnp.finfo(at_least_float32(*jax.tree.leaves((first, second)))).dtype)
    rest = 1 - share

    def mix(a: jax.Array, b: jax.Array) -> jax.Array:
        dtype = at_least_float32(a, b)
        return cast_like(
            cast(share, dtype) * cast(a, dtype) + cast(rest, dtype) * cast(b, dtype), b
        )

    return jax.tree.map(mix, first, second)


def wide_zeros(params: optax.Params, dtype: DTypeLike | None = None) -> optax.Updates:
    """A tree like the parameters. By default a leaf keeps its dtype, but at least float32."""

    def zeros(param: jax.Array) -> jax.Array:
        if dtype is None:
            chosen: DTypeLike = at_least_float32(getattr(param, "dtype", param))
        else:
            chosen = at_least_float32(dtype, 1j) if jnp.iscomplexobj(param) else dtype
        chosen = jax.dtypes.canonicalize_dtype(chosen)
        if isinstance(param, jax.ShapeDtypeStruct):
            return jnp.zeros_like(param, chosen)
        # Unlike zeros_like this depends on `param`, so under jit it inherits the sharding too.
        return jnp.where(False, cast(param, chosen), 0)

    return jax.tree.map(zeros, params)
