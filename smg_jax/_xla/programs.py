"""`jax.jit` for arguments that mix arrays and options, with a bounded cache.

On all releases, `jax.jit` keeps thousands of programs, and each holds memory mappings, of which a
process has only so many. Here the least recently used program is freed.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smg_jax._base.checks import is_traced
from smg_jax._xla.staging import Staged

_CAPACITY = 64
# Without it, XLA's CPU backend copies each weight matrix at each step, as the backward pass still
# reads it. An unknown option is an error, so only the releases on which it was tried get it.
_FEWER_COPIES = (
    {"xla_cpu_copy_insertion_use_region_analysis": True} if jax.__version_info__ < (0, 13) else {}
)
_VALUES = (str, int, float, complex, np.dtype, jax.sharding.Mesh, jax.sharding.AbstractMesh)


def call_compiled(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function(*args)` under jit: array leaves are traced, other leaves are static."""
    program, arrays = _prepare(function, args, in_place=False)
    return program(arrays)


def compiled_in_place(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """A jitted `function` that is given `args`, and its first argument, their arrays.

    Further arguments of the program go to `function` after `args`, and the first is donated. It
    cannot be called under a transformation.
    """
    return _prepare(function, args, in_place=True)


def _prepare(function: Callable[..., Any], args: Any, in_place: bool) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    statics: Any = tuple(None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Staged))
    # A cache would leak the tracers that a function closes over.
    leaks = is_traced([node for node in nodes if isinstance(node, Staged)])
    reusable = not leaks and all(_is_array(leaf) or _is_value(leaf) for leaf in leaves)
    build = _cached_program if reusable else _program
    return build(function, structure, statics, in_place), list(filter(_is_array, leaves))


def split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The tree's arrays, and a function that rebuilds it around others."""
    leaves, structure = jax.tree.flatten(tree)
    statics = [None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves]
    return list(filter(_is_array, leaves)), functools.partial(_merge, structure, statics)


def _merge(structure: Any, statics: Any, arrays: list[Any]) -> Any:
    remaining = iter(arrays)
    return jax.tree.unflatten(structure, [s[1] if s else next(remaining) for s in statics])


def _program(function: Callable[..., Any], structure: Any, statics: Any, in_place: bool) -> Any:
    def program(arrays: list[Any], *others: Any) -> Any:
        return function(*_merge(structure, statics, arrays), *others)

    program.__name__ = function.__name__
    if in_place:
        return jax.jit(program, donate_argnums=1, compiler_options=_FEWER_COPIES)
    return jax.jit(program)


_cached_program = functools.lru_cache(_CAPACITY)(_program)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def _is_value(leaf: Any) -> bool:
    """Whether equal leaves always trace alike. Of functions, only our own plain ones do."""
    if isinstance(leaf, types.FunctionType):
        return leaf.__module__.startswith("smg_jax.") and "<" not in leaf.__qualname__
    return isinstance(leaf, _VALUES)
