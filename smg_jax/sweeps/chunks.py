"""Splits a group's configs into chunks of one shape, which all run the same program."""

from collections.abc import Callable

from jax.sharding import Mesh

from smg_jax._base.checks import is_transformed
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.host_run import HostRun
from smg_jax._driver.jobs import Job


def chunks_of(count: int, size: int, mesh: Mesh | None) -> list[list[int]]:
    """Positions below `count`. The last one fills up a short chunk."""
    size = _whole_size(count, size, mesh)
    return [[min(first + i, count - 1) for i in range(size)] for first in range(0, count, size)]


def largest_chunk(
    count: int, size: int, mesh: Mesh | None, limit: int, make_job: Callable[[list[int]], Job]
) -> int:
    """Shrinks `size` until the compiled program's temporaries and results fit in `limit` bytes."""
    while True:
        size = _whole_size(count, size, mesh)
        job = make_job(chunks_of(count, size, mesh)[0])
        if is_transformed(job):
            raise ValueError("memory_limit cannot be measured inside jit or vmap; use chunk_size.")
        needed = _working_memory(job)
        if needed <= limit:
            return size
        if size == _whole_size(count, 1, mesh):
            raise ValueError(
                f"memory_limit is {limit} bytes, but the smallest chunk needs {needed}. Raise it, "
                "or use fewer seeds or a smaller batch."
            )
        size = max(min(int(size * limit / needed), count - 1), 1)


def _whole_size(count: int, size: int, mesh: Mesh | None) -> int:
    """Rounds to a multiple of the mesh's config axis: up for one chunk, otherwise down."""
    multiple = 1 if mesh is None else mesh.shape["config"]
    if size >= count:
        return count + -count % multiple
    return max(size - size % multiple, multiple)


def _working_memory(job: Job) -> int:
    """The bytes a device that XLA plans for the job's temporaries and results."""
    plan = HostRun(job, Hooks(None, None, False)).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes
