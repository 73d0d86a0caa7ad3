"""Traces a user's function for a run's place, on a mesh with the axis types that it needs."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.sharding import AxisType, NamedSharding

from smg_jax._base.types import Dataset, PyTree, Shapes
from smg_jax._base.warnings import warn
from smg_jax._driver.devices import DataLayout
from smg_jax._xla.forms import building
from smg_jax._xla.staging import Staged, shapes_of, stage

Results = TypeVar("Results")

_ABOUT_SHARDS = re.compile(
    r"AbstractMesh|PartitionSpec|[Ss]harding|shard_map|mesh context|context mesh"
)


def stage_on(
    layout: DataLayout, function: Callable[..., Results], *examples: PyTree
) -> Staged[Results]:
    with building(layout.form):
        return _stage_with_axes(layout, function, examples)


def _stage_with_axes(
    layout: DataLayout, function: Callable[..., Results], examples: PyTree
) -> Staged[Results]:
    """Traces `function` with automatic axes, under which ordinary code needs no annotation.

    JAX refuses that for code that is written for explicit axes, such as code that passes
    `out_sharding`, or closes over an array that has them. Such code gets the mesh's own types.
    """
    if layout.mesh is None:
        return stage(function, *examples)
    mesh = layout.mesh.abstract_mesh
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    try:
        with jax.sharding.use_abstract_mesh(automatic):
            return stage(function, *examples)
    except Exception as error:
        if not mesh.explicit_axes or not is_about_shards(error):
            raise
    with jax.sharding.use_abstract_mesh(mesh):
        return _stage_explicitly(function, examples)


def _stage_explicitly(function: Callable[..., Results], examples: PyTree) -> Staged[Results]:
    """With the examples' shardings, or whole if the function is not annotated for those."""
    try:
        return stage(function, *examples)
    except Exception as error:
        if not is_about_shards(error):
            raise
        staged = stage(function, *shapes_of(examples))
        warn(
            "One of your functions needs the mesh's explicit axes, as it does if it closes over an "
            "array on that mesh, but JAX cannot trace it with sharded arguments. So each device "
            "computes all of it. To share the work, close over NumPy arrays, or do as JAX says: "
            f"{error}",
            topic="unsharded",
        )
        return staged


def batch_shapes(layout: DataLayout, data: Dataset, rows: int) -> Shapes:
    """Those of so many rows of `data`, with the sharding of such a batch."""
    mesh, spec = layout.mesh, layout.spec_of_rows(rows)
    sharding = None if mesh is None else NamedSharding(mesh.abstract_mesh, spec)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype, sharding=sharding), data
    )


def is_about_shards(error: Exception) -> bool:
    """JAX has no one class for these errors."""
    return _ABOUT_SHARDS.search(f"{type(error).__name__} {error}") is not None


@contextlib.contextmanager
def explaining_uneven_rows(layout: DataLayout, rows: int) -> Iterator[None]:
    """Names the cause if a function shards a batch of so many rows, and they do not divide."""
    try:
        yield
    except Exception as error:
        devices = 1 if layout.mesh is None else layout.parts if layout.axes else layout.mesh.size
        is_uneven = rows % devices != 0
        is_whole = devices > 1 and not layout.axes
        if not is_about_shards(error) or not (is_uneven or is_whole):
            raise
        remedy = (
            f"Make batch_size and the lengths of data and eval_data multiples of {devices}."
            if is_uneven
            else "Shard the data by rows, or pass mesh= to fit."
        )
        raise ValueError(
            f"One of your functions fails on {rows} rows that are not sharded over the {devices} "
            f"devices. {remedy} JAX says: {error}"
        ) from error
