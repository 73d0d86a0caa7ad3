"""The mesh over which a sweep spreads its members. Without a mesh, all this does nothing."""

import contextlib
import math

import jax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Tree
from smg_jax._driver.devices import check_mesh

MEMBER_AXES = P("config", "seed")


def member_mesh(mesh: Mesh | None, seeds: int) -> Mesh | None:
    """The same devices as a (config, seed) grid, so that only configs ever need padding."""
    if mesh is None:
        return None
    check_mesh(mesh)
    return Mesh(mesh.devices.reshape(-1, math.gcd(mesh.size, seeds)), ("config", "seed"))


def as_ambient(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """A context that replaces the caller's ambient mesh, if any, which has other axes."""
    needed = mesh is not None and not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(mesh) if needed else contextlib.nullcontext()


def member_tracing(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """A context without a mesh, so that a member's trace can later run under `shard_map`."""
    if mesh is None:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def adopt(tree: Tree, mesh: Mesh | None) -> Tree:
    """Moves arrays that lie on another mesh to this one."""

    def move(leaf: jax.Array) -> jax.Array:
        sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
        foreign = isinstance(sharding, NamedSharding) and sharding.mesh != mesh
        return jax.device_put(leaf, NamedSharding(mesh, P())) if mesh and foreign else leaf

    return jax.tree.map(move, tree)


def spread(tree: Tree, mesh: Mesh | None, *, over_configs: bool = True) -> Tree:
    """Under jit, shards arrays with axes (config, seed), over configs only if they divide."""
    if mesh is None:
        return tree
    divides = len(jax.tree.leaves(tree)[0]) % mesh.shape["config"] == 0
    spec = MEMBER_AXES if divides and over_configs else P(None, "seed")
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def replicate(tree: Tree, mesh: Mesh | None) -> Tree:
    """Under jit, gives every device all of each array."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, P()))
