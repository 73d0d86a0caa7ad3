"""Data-parallel training on JAX's own sharding."""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Array, Batch, Dataset, PyTree, Tree
from smg_jax._xla.programs import split_arrays

_SMALL = 1024


class DataLayout(NamedTuple):
    """The mesh of a run, if it has one, and the mesh axes over which batches are split."""

    mesh: Mesh | AbstractMesh | None = None
    axes: tuple[str, ...] = ()

    def gather(self, data: Dataset, indices: jax.Array) -> Batch:
        """Fetches rows. On a mesh each device adds those it holds, and only they travel."""
        indices = self.replicate(indices)
        rows = jax.tree.map(lambda x: jnp.asarray(x).at[indices].get(mode="clip"), data)
        return self.replicate(rows)

    def split(self, batch: Batch) -> Batch:
        """Gives each device its part of a batch. One that doesn't divide is computed by all."""
        divides = len(jax.tree.leaves(batch)[0]) % self.parts == 0
        return self._constrain(batch, P(self.axes) if divides and self.axes else P())

    def place(self, data: Dataset, size: int) -> Dataset:
        """Shards the rows, first padding them with rows that no order visits."""
        if not isinstance(self.mesh, Mesh) or not self.axes:
            return data
        sharding = NamedSharding(self.mesh, P(self.axes))

        def place_leaf(leaf: Array) -> jax.Array:
            if padding := -size % self.parts:
                library: ModuleType = jnp if isinstance(leaf, jax.Array) else np
                leaf = library.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1))
            return jax.device_put(leaf, sharding)

        return jax.tree.map(place_leaf, data)

    def replicate(self, tree: Tree) -> Tree:
        """Under jit, gives every device all of each array."""
        return self._constrain(tree, P())

    def put(self, tree: Tree) -> Tree:
        """Moves arrays to where the program's results will be, so that it compiles once."""
        leaves, structure = jax.tree.flatten(tree)
        target = next((x.sharding for x in leaves if getattr(x, "committed", False)), None)
        if isinstance(self.mesh, Mesh):
            target = NamedSharding(self.mesh, P())

        def is_placed(leaf: jax.Array) -> bool:
            if target is None:  # jit moves a small array sooner than device_put does.
                return isinstance(leaf, jax.Array) or leaf.size < _SMALL
            return (
                getattr(leaf, "committed", False) and leaf.sharding.device_set == target.device_set
            )

        def move(leaf: jax.Array) -> jax.Array:
            if target is None or target.is_fully_addressable:
                return jax.device_put(leaf, target)
            # Across hosts, device_put would compare their values, and NaN equals nothing.
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return leaf
            return jax.make_array_from_process_local_data(target, np.asarray(leaf), leaf.shape)

        return jax.tree.unflatten(structure, [x if is_placed(x) else move(x) for x in leaves])

    def tracing(self) -> contextlib.AbstractContextManager[object]:
        """The context in which `run` traces."""
        if self.mesh is None:
            return contextlib.nullcontext()
        mesh = self.mesh.abstract_mesh
        automatic = dict.fromkeys(mesh.explicit_axes, AxisType.Auto)
        return jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic))

    def run(self, function: Callable[..., Tree], *args: object) -> Tree:
        """Traces `function` with shardings left to the compiler, also on an explicit mesh."""
        if self.mesh is None:
            return function(*args)
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            if not self.mesh.explicit_axes:
                return function(*args)
            arrays, merge = split_arrays(args)
            automatic = jax.sharding.auto_axes(lambda xs: function(*merge(xs)), out_sharding=P())
            return automatic(arrays)

    @property
    def parts(self) -> int:
        return int(np.prod([self.mesh.shape[axis] for axis in self.axes])) if self.mesh else 1

    def _constrain(self, tree: Tree, spec: P) -> Tree:
        return tree if self.mesh is None else jax.lax.with_sharding_constraint(tree, spec)


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, got {mesh!r}.")


def find_layout(mesh: Mesh | None, data: Dataset, params: optax.Params) -> DataLayout:
    """Uses all axes of `mesh`; without one, follows the way the inputs are already sharded."""
    if mesh is not None:
        check_mesh(mesh)
        return DataLayout(mesh, tuple(mesh.axis_names))
    for sharding in _mesh_shardings(data):
        rows = sharding.spec[0] if len(sharding.spec) else None
        if rows:
            return DataLayout(sharding.mesh, rows if isinstance(rows, tuple) else (rows,))
    shardings = _mesh_shardings((data, params))
    return DataLayout(shardings[0].mesh) if shardings else DataLayout()


def _mesh_shardings(tree: PyTree) -> list[NamedSharding]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    shardings = [jax.typeof(x).sharding if is_traced(x) else x.sharding for x in arrays]
    return [
        sharding
        for sharding in shardings
        if isinstance(sharding, NamedSharding)
        and not sharding.mesh.empty
        and AxisType.Manual not in sharding.mesh.axis_types
    ]
