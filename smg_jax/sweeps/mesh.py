"""The mesh over which a sweep spreads its members. Without a mesh, all this does nothing."""

import contextlib
import math
from collections.abc import Iterator

import jax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from smg_jax._base.types import Tree
from smg_jax._driver.axis_types import is_about_shards
from smg_jax._driver.devices import check_mesh

MEMBER_AXES = P("config", "seed")


def member_mesh(mesh: Mesh | None, seeds: int) -> Mesh | None:
    """The same devices as a (config, seed) grid, so that only configs ever need padding."""
    if mesh is None:
        return None
    check_mesh(mesh)
    return Mesh(mesh.devices.reshape(-1, math.gcd(mesh.size, seeds)), ("config", "seed"))


def member_tracing(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """A context without a mesh, so that a member's trace can later run under `shard_map`."""
    if mesh is None:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextlib.contextmanager
def explaining_other_meshes(mesh: Mesh | None) -> Iterator[None]:
    """Names the cause if the user's functions fail because they are tied to a mesh."""
    try:
        yield
    except Exception as error:
        if mesh is None or not is_about_shards(error):
            raise
        raise ValueError(
            "With mesh=, each device trains members of the sweep on its own, so your functions "
            "cannot use out_sharding or shard_map, or close over an array that lies on a mesh, as "
            "all do that are made under jax.set_mesh. Close over numpy.asarray(array). Or leave "
            "mesh= out and shard the data by rows: then the devices share each batch."
        ) from error


def spread(tree: Tree, mesh: Mesh | None, *, over_configs: bool = True) -> Tree:
    """Under jit, shards arrays with the members' axes, over configs only if they divide."""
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
