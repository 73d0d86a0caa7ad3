"""Checks a pytree of examples."""

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Dataset, PyTree


def count_examples(data: Dataset, name: str = "data") -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data, is_leaf=_is_sparse):
        where = name + jax.tree_util.keystr(path)
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
            raise ValueError(
                f"{where} must be an array with a leading axis of examples, got a "
                f"{type(leaf).__name__} of shape {getattr(leaf, 'shape', ())}. {_conversion(leaf)}"
            )
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
            raise ValueError(
                f"{where} has dtype {leaf.dtype}, but JAX needs numbers. Convert it with "
                ".astype('float32'), or encode labels with numpy.unique(..., return_inverse=True)."
            )
        lengths[where] = leaf.shape[0]
    sizes = set(lengths.values())
    if len(sizes) > 1:
        found = ", ".join(f"{where} has {length}" for where, length in lengths.items())
        raise ValueError(f"All leaves of {name} must have the same length, but {found}.")
    if not any(sizes):
        raise ValueError(f"{name} is empty (length 0): it needs at least one example.")
    check_integers_fit(data, name)
    return sizes.pop()


def check_integers_fit(tree: PyTree, name: str) -> None:
    """In 32-bit mode, JAX wraps a larger integer around without a word."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, np.ndarray | np.integer) or leaf.dtype.kind not in "iu":
            continue
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        for value in (leaf.min(), leaf.max()) if dtype != leaf.dtype and leaf.size else ():
            if not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} holds {value}, which does not fit JAX's "
                    f"{dtype}. Shift or rescale it, cast it to float, or turn on jax_enable_x64."
                )


def first_non_finite(data: Dataset, name: str) -> str | None:
    """Names an entry that is not finite in the dtype that JAX gives it."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and getattr(leaf, "is_fully_addressable", True):
            values = np.asarray(leaf)
            with np.errstate(over="ignore"):
                finite = np.isfinite(values.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
            if not finite.all():
                at = np.unravel_index(finite.argmin(), finite.shape)
                value = "NaN" if np.isnan(values[at]) else values[at]
                return f"{name}{jax.tree_util.keystr(path)} holds {value} in row {at[0]}"
    return None


def _is_sparse(node: object) -> bool:
    return hasattr(node, "todense")


def _conversion(leaf: object) -> str:
    if _is_sparse(leaf):
        method = "toarray" if hasattr(leaf, "toarray") else "todense"
        return f"Convert it with .{method}(), or keep it sparse and use smg_jax.linear."
    if hasattr(leaf, "to_numpy"):
        return "Convert it with .to_numpy(), or .to_numpy('float32') for columns of mixed types."
    return "Convert it with numpy.asarray."
