"""Splits a group's configs into chunks of one shape, which all run the same program."""

from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh

from smg_jax._base.checks import check_positive, is_transformed, positive_integer
from smg_jax._driver.host_run import HostRun
from smg_jax._driver.jobs import EpochJob


class Chunking(NamedTuple):
    """The most configs to run at once, and the most bytes a device for that. Either may be None."""

    size: int | None
    memory_limit: int | None

    @classmethod
    def of(cls, chunk_size: int | None, memory_limit: int | None) -> "Chunking":
        size = None if chunk_size is None else positive_integer("chunk_size", chunk_size)
        if memory_limit is not None:
            check_positive("memory_limit", memory_limit)
        return cls(size, memory_limit)


def chunks_of(count: int, size: int) -> list[list[int]]:
    """Positions below `count`, in chunks of `size`. The last one fills up a short chunk."""
    return [[min(first + i, count - 1) for i in range(size)] for first in range(0, count, size)]


def largest_chunk(
    count: int,
    size: int,
    limit: int | None,
    mesh: Mesh | None,
    make_job: Callable[[list[int]], EpochJob],
) -> int:
    """Shrinks the size until the compiled program's temporaries and results fit in the limit."""
    while True:
        size = whole_size(count, size, mesh)
        if limit is None:
            return size
        job = make_job(chunks_of(count, size)[0])
        if is_transformed(job):
            raise ValueError("memory_limit cannot be measured inside jit or vmap; use chunk_size.")
        needed = _working_memory(job)
        if needed <= limit:
            return size
        if size == whole_size(count, 1, mesh):
            raise ValueError(
                f"memory_limit is {limit} bytes, but the smallest chunk needs {needed}. Raise it, "
                "or use fewer seeds or a smaller batch."
            )
        size = max(min(int(size * limit / needed), count - 1), 1)


def whole_size(count: int, size: int, mesh: Mesh | None) -> int:
    """Rounds to a multiple of the mesh's config axis: up for one chunk, otherwise down."""
    multiple = 1 if mesh is None else mesh.shape["config"]
    if size >= count:
        return count + -count % multiple
    return max(size - size % multiple, multiple)


def _working_memory(job: EpochJob) -> int:
    """The bytes a device that XLA plans for the job's temporaries and results."""
    plan = HostRun(job).compile().memory_analysis()
    if plan is None:
        raise ValueError("This backend cannot measure memory_limit; use chunk_size.")
    return plan.temp_size_in_bytes + plan.output_size_in_bytes
