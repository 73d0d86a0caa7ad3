"""Which mesh an array or a call is on."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._base.types import PyTree, Tree

AnyMesh: TypeAlias = Mesh | AbstractMesh
"""Under a caller's transformation, only the abstract form of a mesh is known."""


def ambient_mesh() -> AnyMesh | None:
    """That of `jax.set_mesh`. Inside a `shard_map` there is none, as each device is on its own."""
    abstract = jax.sharding.get_abstract_mesh()
    if not _spans_devices(abstract):
        return None
    return abstract if is_transformed(()) else jax.sharding.get_mesh()


def mesh_shardings(tree: PyTree) -> list[NamedSharding]:
    """Those of the tree's arrays that lie on a mesh."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    shardings = [jax.typeof(x).sharding if is_traced(x) else x.sharding for x in arrays]
    return [s for s in shardings if isinstance(s, NamedSharding) and _spans_devices(s.mesh)]


def in_place_of_ambient(mesh: AnyMesh | None) -> contextlib.AbstractContextManager[object]:
    """A context that replaces the caller's ambient mesh, if there is one and JAX allows it."""
    ambient = ambient_mesh()
    if not isinstance(ambient, Mesh) or isinstance(mesh, AbstractMesh) or ambient == mesh:
        return contextlib.nullcontext()
    return jax.set_mesh(mesh)


def with_automatic_axes(
    mesh: AnyMesh | None, function: Callable[[PyTree], Tree], arrays: PyTree
) -> Tree:
    """`function(arrays)`, with shardings left to the compiler. Explicit results are replicated."""
    if mesh is None:
        return function(arrays)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        if not mesh.explicit_axes:
            return function(arrays)
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(arrays)


def _spans_devices(mesh: AnyMesh) -> bool:
    return not mesh.empty and AxisType.Manual not in mesh.axis_types
