"""`jax.jit` for arguments that mix arrays, options and the user's functions.

Static arguments of `jax.jit` live as long as its cache. An optimizer built inside `vmap` closes
over tracers, which would leak, and one built in a loop would pin a program at each turn. Here a
program is dropped as soon as one of the functions that it was traced from is.
"""

import contextlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

_programs: dict[Hashable, Any] = {}


def call_compiled(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function(*args)` under jit: array leaves are traced, other leaves are static."""
    program, arrays = compiled(function, *args)
    return program(arrays)


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """The jitted function that `call_compiled` runs, and its one argument."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
    statics = [None if _is_array(leaf) else leaf for leaf in leaves]
    key = (function, structure, tuple(map(_identity, statics)))
    program = _programs.get(key)
    if program is None:
        getters = [_hold(leaf, lambda _: _programs.pop(key, None)) for leaf in statics]

        def train(arrays: list[Any]) -> Any:
            merged = [get() if a is None else a for a, get in zip(arrays, getters, strict=True)]
            return function(*jax.tree.unflatten(structure, merged))

        program = _programs[key] = jax.jit(train)
    return program, arrays


def split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The tree's arrays, and a function that rebuilds it around others."""
    leaves, structure = jax.tree.flatten(tree)

    def merge(arrays: list[Any]) -> Any:
        replacements = iter(arrays)
        return jax.tree.unflatten(
            structure, [next(replacements) if _is_array(x) else x for x in leaves]
        )

    return list(filter(_is_array, leaves)), merge


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def _identity(leaf: Any) -> Any:
    if isinstance(leaf, types.MethodType):  # Each attribute access makes a new method object.
        return id(leaf.__self__), id(leaf.__func__)
    return (type(leaf), leaf) if _is_plain_value(leaf) else id(leaf)


def _is_plain_value(leaf: Any) -> bool:
    values = (str, int, float, complex, np.dtype, jax.sharding.Mesh, jax.sharding.AbstractMesh)
    return leaf is None or isinstance(leaf, values)


def _hold(leaf: Any, on_death: Callable[[Any], Any]) -> Callable[[], Any]:
    if not _is_plain_value(leaf):
        reference = weakref.WeakMethod if isinstance(leaf, types.MethodType) else weakref.ref
        with contextlib.suppress(TypeError):  # Some objects allow no weak reference.
            return reference(leaf, on_death)
    return lambda: leaf
