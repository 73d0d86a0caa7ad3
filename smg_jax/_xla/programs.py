"""`jax.jit` for arguments that mix arrays and options, with a bounded cache.

On all releases, `jax.jit` keeps thousands of programs, and each holds memory mappings, of which a
process has only so many. Here the least recently used program is freed.
"""

import contextvars
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._xla.fallback import workaround
from smg_jax._xla.staging import Operations

_CAPACITY = 64
_VALUES = (str, int, float, complex, np.dtype, jax.sharding.Mesh, jax.sharding.AbstractMesh)
# A cached program holds no function of a user. When JAX traces it, it finds this call's own here.
_merge: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("merge")


class Program(NamedTuple):
    jitted: Any
    merge: Callable[[list[Any]], Any]

    def __call__(self, *args: Any) -> Any:
        return self._within(lambda: self.jitted(*args))

    def compile(self, *args: Any) -> Any:
        return self._within(lambda: self.jitted.lower(*args).compile())

    def _within(self, call: Callable[[], Any]) -> Any:
        (context := contextvars.copy_context()).run(_merge.set, self.merge)
        return context.run(call)


def call_compiled(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function(*args)` under jit: array leaves are traced, other leaves are static."""
    program, arrays = _prepare(function, args, in_place=False)
    return program(arrays)


def compiled_in_place(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """A jitted `function` that is given `args`, and its first argument, their arrays.

    Further arguments of the program go to `function` after `args`, and the first is donated. It
    cannot be called under a transformation.
    """
    return _prepare(function, args, in_place=True)


def split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The tree's arrays, and a function that rebuilds it around others."""
    leaves, structure = jax.tree.flatten(tree)
    statics = [None if _is_array(leaf) else leaf for leaf in leaves]

    def merge(arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return jax.tree.unflatten(structure, [next(remaining) if x is None else x for x in statics])

    return list(filter(_is_array, leaves)), merge


def are_equal(first: Any, second: Any) -> bool:
    """Whether two trees of arrays, options and staged functions are known to be the same."""
    if (key := _key(first)) is None or key != _key(second) or is_traced((first, second)):
        return False
    pairs = zip(split_arrays(first)[0], split_arrays(second)[0], strict=True)
    return all(a is b or bool((a == b).all()) for a, b in pairs)


def _prepare(function: Callable[..., Any], args: Any, in_place: bool) -> tuple[Program, list[Any]]:
    (arrays, merge), key = split_arrays(args), _key(args)
    build = _jitted if key is None else _cached
    return Program(build(function, in_place, key), merge), arrays


def _jitted(function: Callable[..., Any], in_place: bool, key: Hashable) -> Any:
    def program(arrays: list[Any], *others: Any) -> Any:
        return function(*_merge.get()(arrays), *others)

    program.__name__ = function.__name__
    if in_place:
        return jax.jit(program, donate_argnums=1, compiler_options=_fewer_copies())
    return jax.jit(program)


@workaround("fewer_copies", dict)
@functools.cache
def _fewer_copies() -> dict[str, bool]:
    """Else XLA's CPU backend copies the solver's weights at each entry. It may refuse this."""
    options = {"xla_cpu_copy_insertion_use_region_analysis": True}
    jax.jit(lambda: None).lower().compile(dict(options))
    return options


_cached = functools.lru_cache(_CAPACITY)(_jitted)


def _key(tree: Any) -> Hashable | None:
    """All about the tree that can change a trace, except its arrays. None if that is unknown."""
    leaves, structure = jax.tree.flatten(tree)
    # A transformation runs rules, such as a custom_jvp's, that no lowered text shows.
    if any(isinstance(leaf, Operations) for leaf in leaves) and is_transformed(leaves):
        return None
    parts = tuple(map(_identity, leaves))
    return None if None in parts else (structure, parts)


def _identity(leaf: Any) -> Any:
    if isinstance(leaf, Operations):
        return leaf.identity
    if isinstance(leaf, types.FunctionType):  # Only our own plain ones always trace alike.
        is_ours = leaf.__module__.startswith("smg_jax.") and "<" not in leaf.__qualname__
        return leaf if is_ours else None
    return () if _is_array(leaf) else (type(leaf), leaf) if isinstance(leaf, _VALUES) else None


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)
