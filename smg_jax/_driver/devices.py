"""Where a run's arrays lie: on one device, or on a mesh over which its batches are split."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._base.meshes import AnyMesh, ambient_mesh, mesh_shardings, with_automatic_axes
from smg_jax._base.types import Array, Batch, Dataset, PyTree, Shapes, Tree
from smg_jax._xla.forms import Form, default_device, form_at, in_form
from smg_jax._xla.programs import call_compiled, split_arrays

Results = TypeVar("Results")

# jit moves a smaller array to the default device sooner than device_put does.
_SMALL = 1024


class DataLayout(NamedTuple):
    """The place of a whole run. By default it is the default device.

    Attributes:
        mesh: The mesh, if the run has one.
        axes: The mesh's axes over which batches are split.
        device: Without a mesh, the device to which an input is committed, if any is.
        form: That of the programs which run there.
    """

    mesh: AnyMesh | None = None
    axes: tuple[str, ...] = ()
    device: jax.Device | None = None
    form: Form = None

    @property
    def parts(self) -> int:
        """The number of parts into which a batch is split."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes) if self.mesh else 1

    @property
    def first_device(self) -> jax.Device:
        """One of this host's, on which the run takes place."""
        if isinstance(self.mesh, Mesh):
            return self.mesh.local_devices[0]
        return self.device or default_device()

    def spec_of_rows(self, rows: int) -> P:
        """Each device gets its part of a batch. One that doesn't divide is computed by all."""
        return P(self.axes) if self.axes and rows % self.parts == 0 else P()

    def gather(self, data: Dataset, indices: jax.Array) -> Batch:
        """Fetches rows. On a mesh each device adds those it holds, and only they travel."""
        indices = self.replicate(indices)
        rows = jax.tree.map(lambda x: jnp.asarray(x).at[indices].get(mode="clip"), data)
        return self.replicate(rows)

    def split(self, batch: Batch) -> Batch:
        """Under jit, gives each device its part of a batch."""
        return self._constrain(batch, self.spec_of_rows(len(jax.tree.leaves(batch)[0])))

    def replicate(self, tree: Tree) -> Tree:
        """Under jit, gives every device all of each array."""
        return self._constrain(tree, P())

    def shard_rows(self, data: Dataset, size: int) -> Dataset:
        """First pads the data with rows that no order visits."""
        if not isinstance(self.mesh, Mesh) or not self.axes:
            return data
        sharding = NamedSharding(self.mesh, P(self.axes))
        padding = -size % self.parts

        def shard(leaf: Array) -> jax.Array:
            if padding:
                leaf = self.put(leaf) if isinstance(leaf, jax.Array) else leaf
                library: ModuleType = jnp if isinstance(leaf, jax.Array) else np
                leaf = library.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1))
            return jax.device_put(leaf, sharding)

        return jax.tree.map(shard, data)

    def put(self, tree: Tree) -> Tree:
        """Moves the tree's arrays here. One that is on the mesh already keeps its shards."""
        return self._move(tree, lambda array: not self._holds(array))

    def bring(self, tree: Tree) -> Tree:
        """Like `put`, but NumPy's arrays stay as they are."""
        return self._move(tree, lambda x: isinstance(x, jax.Array) and not self._holds(x))

    def run(self, function: Callable[..., Results], *args: object) -> Results:
        """Traces `function` in this place's form, with shardings left to the compiler."""
        arrays, merge = split_arrays(args)

        def traced(arrays: list[Array]) -> Results:
            return in_form(self.form, lambda: function(*merge(arrays)))

        return with_automatic_axes(self.mesh, traced, arrays)

    def call(self, function: Callable[..., Results], *args: object, like: Shapes) -> Results:
        """Compiles and calls `function` here. `like` has the structure of its results."""
        return call_compiled(DataLayout.run, self, function, *self.put(args), like=like)

    def _holds(self, array: Array) -> bool:
        if self.mesh is None and self.device is None:
            return isinstance(array, jax.Array) or array.size < _SMALL
        if not isinstance(array, jax.Array) or not array.committed:
            return False
        if self.mesh is None:
            return array.devices() == {self.device}
        return getattr(array.sharding, "mesh", None) == self.mesh

    def _move(self, tree: Tree, should_move: Callable[[Array], bool]) -> Tree:
        if is_transformed(tree):
            return tree
        arrays, merge = split_arrays(tree)
        # An array that occurs several times moves once.
        distinct = {id(array): array for array in arrays}
        moved = {at: self._moved(x) if should_move(x) else x for at, x in distinct.items()}
        return merge([moved[id(array)] for array in arrays])

    def _moved(self, array: Array) -> Array:
        if not isinstance(self.mesh, Mesh):
            return jax.device_put(array, self.device)
        target = NamedSharding(self.mesh, P())
        if target.is_fully_addressable or not _is_local(array):
            return jax.device_put(array, target)
        # Across hosts, device_put would compare their values, and NaN equals nothing.
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        return jax.make_array_from_process_local_data(target, np.asarray(array), array.shape)

    def _constrain(self, tree: Tree, spec: P) -> Tree:
        return tree if self.mesh is None else jax.lax.with_sharding_constraint(tree, spec)


def copied(array: Array) -> jax.Array:
    """`device_put` compiles nothing, but cannot copy an array that spans several hosts."""
    if _is_local(array):
        return jax.device_put(array, may_alias=False)
    return jnp.copy(array)


def aligned_zeros(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """They start on a 64-byte boundary, so JAX uses them on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _is_local(array: Array) -> bool:
    return getattr(array, "is_fully_addressable", True)


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, got {mesh!r}.")


def find_layout(mesh: Mesh | None, data: Dataset, others: PyTree) -> DataLayout:
    """Decides a run's place from all its inputs. The first of these that exists wins.

    1. The given `mesh`, over all of whose axes batches are split.
    2. The mesh over which `data` is sharded by rows, whose batches are split alike.
    3. The ambient mesh, or else one on which an input lies.
    4. The device to which an input is committed.
    """
    layout = _find_place(mesh, data, others)
    place = layout.mesh if isinstance(layout.mesh, Mesh) else layout.device
    return layout._replace(form=form_at(place, (data, others)))


def _find_place(mesh: Mesh | None, data: Dataset, others: PyTree) -> DataLayout:
    if mesh is not None:
        check_mesh(mesh)
        return DataLayout(mesh, tuple(mesh.axis_names))
    for sharding in mesh_shardings(data):
        if rows := next(iter(sharding.spec), None):
            return DataLayout(sharding.mesh, rows if isinstance(rows, tuple) else (rows,))
    inputs = data, others
    for found in ambient_mesh(), *(sharding.mesh for sharding in mesh_shardings(inputs)):
        if found is not None:
            return DataLayout(found)
    arrays = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and not is_traced(x)]
    devices = [device for x in arrays if x.committed for device in x.devices()]
    return DataLayout(device=next(iter(devices), None))


def traced_in_place(
    trace: Callable[[DataLayout], Tree], layout: DataLayout, inputs: PyTree
) -> tuple[Tree, DataLayout]:
    """Calls `trace`, and again for another layout if the result holds arrays that call for one.

    Those that the user's functions close over are inputs too, but show only in their traces.
    """
    traced = trace(layout)
    found = layout if layout.mesh is not None else find_layout(None, (), (inputs, traced))
    return (traced, layout) if found == layout else (trace(found), found)
