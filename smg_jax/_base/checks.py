"""Checks of arguments and of JAX's settings. A traced value passes, since it is not yet known."""

from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: PyTree) -> bool:
    """Whether a caller's jit, vmap or grad is at work. Under jit even a constant is traced."""
    return is_traced((tree, jax.device_put(np.False_)))


def array_library(tree: PyTree) -> ModuleType:
    """NumPy where it will do, since it compiles nothing."""
    return jnp if is_traced(tree) else np


def is_real(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def real_number(name: str, value: object) -> float:
    array = np.asarray(value)
    if array.shape != () or not is_real(array.dtype):
        raise ValueError(f"{name} must be one real number, got {value!r}.")
    return float(array)


def positive_integer(name: str, value: object) -> int:
    """Returns `value` as a Python int. It sets a shape, so it cannot be traced."""
    if is_traced(value):
        raise ValueError(
            f"{name} must be a positive integer known before tracing, got a traced value. "
            "Mark it as static in jax.jit."
        )
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iu" or not 0 < int(array) <= INT32_MAX:
        raise ValueError(f"{name} must be a positive integer below 2**31, got {value!r}.")
    return int(array)


def check_step_count(name: str, value: object) -> None:
    if not is_traced(value):
        positive_integer(name, value)


def check_non_negative(name: str, value: object) -> None:
    if not is_traced(value) and not 0 <= real_number(name, value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}.")


def check_positive(name: str, value: object) -> None:
    if not is_traced(value) and not 0 < real_number(name, value) < np.inf:
        raise ValueError(f"{name} must be finite and above 0, got {value}.")


def is_zero(value: PyTree) -> bool:
    """Whether it is known to be 0 while tracing."""
    return not is_traced(value) and not np.any(value)


def check_non_negative_vector(name: str, values: object, length: int | None = None) -> None:
    """Checks an array that has one entry an epoch."""
    array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if array.ndim != 1 or array.size == 0 or length not in (None, array.size):
        expected = "(epochs,)" if length is None else f"({length},)"
        raise ValueError(
            f"{name} must have one entry an epoch, shape {expected}, got shape {array.shape}."
        )
    if not is_real(array.dtype):
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    if isinstance(array, np.ndarray):
        bad = np.flatnonzero(~(np.isfinite(array) & (array >= 0)))
        if bad.size:
            raise ValueError(
                f"{name} must be finite and at least 0, got {array[bad[0]]} at index {bad[0]}."
            )


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_function(name: str, value: object) -> None:
    if not callable(value):
        raise ValueError(f"{name} must be a function, got {value!r}.")


def check_inexact(params: optax.Params) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if not jnp.issubdtype(dtype, jnp.inexact):
            found = f"dtype {dtype}" if hasattr(leaf, "dtype") else f"type {type(leaf).__name__}"
            remedy = "Cast it to float, or keep it out of params."
            if any(kind.__module__.startswith("equinox") for kind in _node_types(params)):
                remedy = "Split the model first: eqx.partition(model, eqx.is_inexact_array)."
            raise ValueError(
                f"params{jax.tree_util.keystr(path)} has {found}, but parameters must be floating "
                f"point or complex. {remedy}"
            )


def _node_types(tree: PyTree) -> set[type]:
    """The classes of the tree's nodes, and their bases."""
    found: set[type] = set()

    def note(node: object) -> bool:
        found.update(type(node).__mro__)
        return False

    jax.tree.leaves(tree, is_leaf=note)
    return found


def setting(name: str) -> Any:
    """They are attributes that no type checker sees."""
    return getattr(jax.config, name)
