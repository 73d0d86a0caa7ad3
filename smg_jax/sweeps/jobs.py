"""From a sweep's groups to the driver's jobs, and back to a result."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import is_traced
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import Job, Loop, Outcome, blank_record
from smg_jax._xla.programs import call_compiled
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.chunks import chunks_of, largest_chunk
from smg_jax.sweeps.joining import saved_rows, take_rows
from smg_jax.sweeps.members import SideBySide, drawn_params, first_states
from smg_jax.sweeps.results import ByConfig, SweepResult
from smg_jax.sweeps.routing import Group
from smg_jax.training.probes import Beginning


@dataclasses.dataclass(frozen=True)
class GroupJobs:
    """Makes one group's jobs. `state` is the whole sweep's from an earlier call, or None."""

    group: Group
    axes: tuple[int, int]
    keys: jax.Array
    model: tuple[Any, Any]
    state: Any
    mesh: Mesh | None
    chunk_size: int
    memory_limit: int | None

    def make(self, end: int | None, so_far: SweepResult | None) -> list[tuple[list[int], Job]]:
        """Jobs that run up to epoch `end`, each with the numbers of its configs."""
        rows, epochs = self.group.rows, self.group.plan.epochs
        going = [i for i, row in enumerate(rows) if so_far is None or row not in so_far.dropped]
        if not going:
            return []
        made, reached = [], None if so_far is None else self._own_part(so_far.state)
        for positions in chunks_of(len(going), self._fitting, self.mesh):
            chunk = [going[position] for position in positions]
            configs, job = [rows[i] for i in chunk], self._job(chunk, reached)
            past = None if so_far is None else self._past(so_far, configs)
            job = job._replace(epochs=min(end or epochs, epochs), past=past)
            made.append((list(dict.fromkeys(configs)), job))
        return made

    def beginning(self, key: jax.Array) -> Beginning:
        """The first member's stands for all."""
        (params, model_state), group = self.model, self.group
        if group.init_params is not None:
            params = call_compiled(
                drawn_params, group.init_params, key, like=group.init_params.shapes
            )
        numbers = {name: column[0] for name, column in group.numbers.items()}
        return Beginning.of(group.plan, numbers, (params, model_state), key, keep=True)

    @functools.cached_property
    def _saved(self) -> Any:
        return None if self.state is None else self._own_part(self.state)

    @functools.cached_property
    def _fitting(self) -> int:
        if self.memory_limit is None:
            return self.chunk_size
        count = len(self.group.rows)
        return largest_chunk(count, self.chunk_size, self.mesh, self.memory_limit, self._job)

    def _own_part(self, state: Any) -> Any:
        return saved_rows(state, self.group.rows, self.group.plan.state_shapes, self.axes)

    def _job(self, chunk: list[int], reached: Any = None) -> Job:
        plan, mesh, saved = self.group.plan, self.mesh, self._saved
        numbers = {name: column[chunk] for name, column in self.group.numbers.items()}
        if reached is None and saved is None:
            origin = self.keys, self.model, self.group.init_params
            state = call_compiled(
                first_states, plan.start, numbers, len(chunk), *origin, mesh, like=plan.state_shapes
            )
        else:
            state = take_rows(saved if reached is None else reached, chunk, mesh)
        fresh = np.zeros(len(self.keys), np.int32)
        first_epoch = fresh if saved is None else _first_epochs(saved.epoch, chunk)
        shuffle = Shuffle.of(plan.order, self.keys, first_epoch, plan.training.size)
        blank = blank_record(plan.record_shapes, (len(chunk), len(self.keys)))
        loop = Loop(SideBySide(plan.training, numbers, shuffle, mesh), blank, DataLayout(mesh))
        monitor = plan.training.monitor
        stopped = (
            False if saved is None or monitor is None else _out_of_patience(monitor, saved, chunk)
        )
        return Job(loop, state, plan.inputs, plan.epochs, first_epoch, stopped=stopped)

    def _past(self, so_far: SweepResult, configs: list[int]) -> Outcome:
        plan = self.group.plan

        def of_metric(name: str) -> Any:
            metric = so_far.history[name]
            if isinstance(metric, ByConfig):
                return jax.tree.map(lambda *x: np.stack(x), *(metric[c] for c in configs))
            return jax.tree.map(lambda x: np.asarray(x)[configs], metric)

        def unpadded(x: np.ndarray, shape: Any) -> np.ndarray:
            return x[:, :, : plan.epochs, *map(slice, shape.shape)]

        history = {name: of_metric(name) for name in plan.record_shapes}
        history = jax.tree.map(unpadded, history, plan.record_shapes)
        flags = so_far.diverged, so_far.stopped, so_far.epochs_run
        return Outcome(None, history, *(np.asarray(flag)[configs] for flag in flags))


def _out_of_patience(monitor: Any, saved: Any, chunk: list[int]) -> Any:
    """The members that patience stopped in an earlier call, and would still stop."""
    if monitor.patience is None:
        return False
    return monitor.is_out_of_patience(saved)[np.asarray(chunk)]


def _first_epochs(epochs: jax.Array, chunk: list[int]) -> Any:
    """By seed, and by config too if configs ended in different epochs and so differ in order."""
    if is_traced(epochs):
        return epochs[np.asarray(chunk)].T
    counts = np.asarray(epochs)
    return counts[0] if (counts == counts[0]).all() else counts[chunk].T
