"""Selects, conditions and maps that cost no more than they must. All releases need them."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir

from smg_jax._base.checks import is_traced
from smg_jax._base.types import PyTree, Tree
from smg_jax._xla.variance import settled

Flag = bool | jax.Array
"""A Python bool where the answer is known while tracing, so that no select is emitted."""
Scalar = TypeVar("Scalar", Flag, jax.Array)


def choose(flag: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """Selects between two pytrees, while tracing if it can."""
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def computed_once(scalar: Scalar) -> Scalar:
    """The same scalar, for many kernels to read.

    XLA copies all the cheap operations that led to a scalar into each of them, and a model of many
    leaves then compiles slowly. It stops at a division, here by a 1 that it cannot foresee.
    """
    if isinstance(scalar, bool):
        return scalar
    if scalar.dtype == bool:
        return computed_once(scalar.astype(jnp.float32)) > 0
    return scalar / jnp.minimum(jnp.abs(jax.lax.stop_gradient(scalar)) + 1, 1)


@jax.custom_batching.custom_vmap
def any_member(flags: jax.Array) -> jax.Array:
    """Whether any flag is set, also along the axes of a caller's vmap.

    A cond on a mapped flag runs both branches, on a copy of the data for each member.
    """
    return flags.any()


@any_member.def_vmap
def _any_mapped(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(flags), False


def rarely(flag: jax.Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` where the flag is set. It runs only then, under vmap and shard_map too."""
    if not is_traced((flag, tree)):  # Outside jit, a cond would compile at every call.
        return change(tree) if flag else tree

    def where_set(tree: Tree) -> Tree:
        return choose(flag, change(tree), tree)

    return jax.lax.cond(any_member(flag), where_set, lambda same: same, settled(where_set, tree))


def refusal(message: str) -> jax.Array:
    """A flag that raises a `ValueError` once its program is compiled or run.

    So `jax.eval_shape`, which trains nothing, still gives a checkpoint's template.
    """
    return _REFUSAL.bind(message=message)


def _refuse(*_: object, message: str) -> NoReturn:
    raise ValueError(message)


_REFUSAL = core.Primitive("smg_jax_refusal")
_REFUSAL.def_abstract_eval(lambda message: jax.core.ShapedArray((), jnp.bool_))
_REFUSAL.def_impl(_refuse)
mlir.register_lowering(_REFUSAL, _refuse)


def map_in_turn(function: Callable[..., Tree], *items: PyTree) -> Tree:
    """`jax.lax.map`. One item alone needs no loop, nor its copies."""
    if len(jax.tree.leaves(items)[0]) > 1:
        return jax.lax.map(lambda item: function(*item), items)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], items)))


def map_with_keys(function: Callable[..., Tree], key: jax.Array | None, *items: PyTree) -> Tree:
    """Maps a function that draws from keys of the same kind as `key`.

    With the rbg kinds, vmap draws every item's bits from the first key, so the items take turns.
    And a mapped axis of length 1 would still turn every slice into a gather.
    """
    can_map = key is None or "threefry" in str(jax.random.key_impl(key))
    if len(jax.tree.leaves(items)[0]) > 1 and can_map:
        return jax.vmap(function)(*items)
    return map_in_turn(function, *items)
