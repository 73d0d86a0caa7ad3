"""Splits a sweep's configs into chunks of one shape, which all run the same program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from smg_jax._checks import is_traced
from smg_jax._xla.programs import call_compiled, compiled, split_arrays
from smg_jax.sweeps.members import Work, train_members
from smg_jax.sweeps.mesh import replicate, spread
from smg_jax.training.results import Result


def run_in_chunks(size: int, work: Work) -> Result:
    count, size = work.num_configs, _whole_size(size, work)
    parts = []
    for first in range(0, count, size):
        part = call_compiled(train_members, _chunk(first, size, work))
        if size < count and not is_traced(part):
            jax.block_until_ready(part)  # Or several chunks would be in flight at once.
        parts.append(part)
    if size == count and work.mesh is None:
        return parts[0]
    return call_compiled(_join, parts, count, work.mesh)


def largest_chunk(size: int, limit: int, work: Work) -> int:
    """Shrinks `size` until the compiled program's temporaries and results fit in `limit` bytes."""
    if is_traced(work):
        raise ValueError("memory_limit cannot be measured inside jit or vmap; use chunk_size.")
    while True:
        size = _whole_size(size, work)
        program, arrays = compiled(train_members, _chunk(0, size, work))
        plan = program.lower(arrays).compile().memory_analysis()
        needed = plan.temp_size_in_bytes + plan.output_size_in_bytes
        if needed <= limit:
            return size
        if size == _whole_size(1, work):
            raise ValueError(
                f"memory_limit is {limit} bytes, but the smallest chunk needs {needed}. Raise it, "
                "or use fewer seeds or a smaller batch."
            )
        size = max(min(int(size * limit / needed), work.num_configs - 1), 1)


def _whole_size(size: int, work: Work) -> int:
    """Rounds to a multiple of the mesh's config axis: up for one chunk, otherwise down."""
    multiple = 1 if work.mesh is None else work.mesh.shape["config"]
    if size >= work.num_configs:
        return work.num_configs + -work.num_configs % multiple
    return max(size - size % multiple, multiple)


def with_data_on_devices(work: Work) -> Work:
    """Moves the data once, not once a chunk."""
    arrays, merge = split_arrays(work.run)
    everywhere = None if work.mesh is None else NamedSharding(work.mesh, P())
    return work._replace(run=merge(jax.device_put(arrays, everywhere)))


def _chunk(first: int, size: int, work: Work) -> Work:
    if size == work.num_configs and work.mesh is None:
        return work
    # The last config fills up a short chunk.
    chosen = np.minimum(np.arange(first, first + size), work.num_configs - 1)
    configs, first_epochs, states = call_compiled(
        _take, chosen, work.recipes.arguments, work.first_epochs, work.states, work.mesh
    )
    recipes = work.recipes._replace(arguments=configs)
    return work._replace(recipes=recipes, first_epochs=first_epochs, states=states)


def _take(chosen: Any, configs: Any, first_epochs: Any, states: Any, mesh: Mesh | None) -> Any:
    configs, states = jax.tree.map(lambda x: x[chosen], (configs, states))
    first_epochs = first_epochs[chosen] if first_epochs.ndim == 2 else first_epochs
    return *replicate((configs, first_epochs), mesh), spread(states, mesh)


def _join(parts: list[Result], count: int, mesh: Mesh | None) -> Result:
    """The small fields are replicated, so that every host of a cluster can read them."""
    whole = parts[0]
    if len(whole.diverged) != count:
        # XLA's partitioner fails to cut a concatenation along a sharded axis.
        parts = spread(parts, mesh, over_configs=False)
        whole = jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[:count], *parts)
        whole = spread(whole, mesh, over_configs=False)
    small, (params, state) = replicate(whole, mesh), spread((whole.params, whole.state), mesh)
    return dataclasses.replace(small, params=params, state=state._replace(epoch=small.state.epoch))
