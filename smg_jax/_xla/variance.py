"""Loops inside a caller's `shard_map`.

There a value's type says over which mesh axes it varies. On all releases, a loop refuses a carry
that starts out the same everywhere and then begins to vary.
"""

from collections.abc import Callable

import jax
from jax.typing import ArrayLike

from smg_jax._base.types import PyTree, Tree


def settled(body: Callable[[Tree], PyTree], carry: Tree) -> Tree:
    """`carry`, marked as varying wherever `body` would come to make it so."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, structure = jax.tree.flatten(carry)
        results = jax.make_jaxpr(body)(carry).out_avals
        missing = [_axes(new) - varying_axes(old) for old, new in zip(leaves, results, strict=True)]
        if not any(missing):
            break
        carry = jax.tree.unflatten(
            structure,
            [
                jax.lax.pcast(leaf, tuple(axes), to="varying")
                for leaf, axes in zip(leaves, missing, strict=True)
            ],
        )
    return carry


def like(value: jax.Array, source: jax.Array) -> jax.Array:
    """`value`, marked as varying wherever `source` does. JAX 0.10 omits that for shuffles."""
    missing = varying_axes(source) - varying_axes(value)
    return jax.lax.pcast(value, tuple(missing), to="varying") if missing else value


def scan(
    body: Callable[[Tree, PyTree], tuple[Tree, PyTree]], carry: Tree, items: PyTree
) -> tuple[Tree, PyTree]:
    """`jax.lax.scan`, from a settled carry."""
    carry = settled(lambda carry: body(carry, jax.tree.map(lambda x: x[0], items))[0], carry)
    return jax.lax.scan(body, carry, items)


def on_any_device(flag: jax.Array, loss: jax.Array) -> jax.Array:
    """Whether it is set on any of the devices that share this `loss`, and so train one model."""
    axes = tuple(sorted(varying_axes(flag) - varying_axes(loss)))
    return jax.lax.psum(flag.astype("int32"), axes) > 0 if axes else flag


def barrier(tree: Tree) -> Tree:
    """`optimization_barrier`, which on JAX 0.10 makes each leaf vary wherever any does.

    Parameters that vary would then lose the other devices' share of their gradient.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds = list(map(varying_axes, leaves))
    passed = {
        kind: iter(jax.lax.optimization_barrier([x for x in leaves if varying_axes(x) == kind]))
        for kind in dict.fromkeys(kinds)
    }
    return jax.tree.unflatten(structure, [next(passed[kind]) for kind in kinds])


def varying_axes(value: ArrayLike) -> frozenset[str]:
    """Empty outside `shard_map`, and inside one with `check_vma=False`."""
    return _axes(jax.typeof(value))


def _axes(aval: object) -> frozenset[str]:
    return getattr(getattr(aval, "manual_axis_type", None), "varying", frozenset())
