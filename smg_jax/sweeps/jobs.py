"""From a sweep's groups to the driver's jobs."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Array, Dataset, PRNGKey
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Status, blank_record
from smg_jax._xla.programs import call_compiled
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.chunks import Chunking, chunks_of, largest_chunk
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.histories import history_of
from smg_jax.sweeps.joining import saved_rows, take_rows
from smg_jax.sweeps.members import Origin, SideBySide
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.loss import Variables
from smg_jax.training.results import MonitoredState, State
from smg_jax.training.tracing import Problem


class SweepSetup(NamedTuple):
    """What all groups of a sweep share.

    `keys` has one for each seed. `given_data` is the caller's own, before any rounding to float32.
    """

    problem: Problem
    configs: list[Config]
    keys: PRNGKey
    mesh: Mesh | None
    chunking: Chunking
    given_data: Dataset


class Chunk(NamedTuple):
    """A job, and the numbers of the configs in its rows. Any further rows are padding."""

    configs: list[int]
    job: EpochJob


@dataclasses.dataclass(frozen=True)
class GroupJobs:
    """Makes one group's jobs. A *position* counts the configs within the group."""

    group: Group
    setup: SweepSetup

    def chunks(self, end: int | None, so_far: SweepResult | None) -> list[Chunk]:
        """They run the configs that are left up to epoch `end`, or else to their last."""
        rows, epochs = self.group.rows, self.group.run.epochs
        dropped = () if so_far is None else so_far.dropped
        going = [position for position, row in enumerate(rows) if row not in dropped]
        if not going:
            return []
        reached = None if so_far is None else self._own_part(so_far.state)
        chunks = []
        for places in chunks_of(len(going), self._chunk_size, self.setup.mesh):
            positions = [going[place] for place in places]
            configs = [rows[position] for position in positions]
            job = self._job(positions, reached)._replace(epochs=min(end or epochs, epochs))
            if so_far is not None:
                job = self._going_on(job, so_far, configs)
            chunks.append(Chunk(list(dict.fromkeys(configs)), job))
        return chunks

    def first_variables(self) -> Variables:
        """Those of the first seed."""
        origin, key = self._origin, self.setup.problem.key
        if origin.init_params is None:
            return origin.variables
        like = origin.variables._replace(params=origin.init_params.shapes)
        return call_compiled(Origin.variables_of, origin, key, like=like)

    @property
    def _origin(self) -> Origin:
        variables = self.setup.problem.variables
        if self.group.init_params is not None:
            variables = variables._replace(params=None)
        return Origin(self.group.run.first_state, variables, self.group.init_params)

    @functools.cached_property
    def _saved(self) -> State | None:
        """The group's part of the state from an earlier call."""
        state = self.setup.problem.state
        return None if state is None else self._own_part(state)

    @functools.cached_property
    def _chunk_size(self) -> int:
        return largest_chunk(len(self.group.rows), self.setup.chunking, self.setup.mesh, self._job)

    def _own_part(self, state: State) -> State:
        axes = len(self.setup.configs), len(self.setup.keys)
        return saved_rows(state, self.group.rows, self.group.run.state_shapes, axes)

    def _job(self, positions: list[int], reached: State | None = None) -> EpochJob:
        run, keys, mesh = self.group.run, self.setup.keys, self.setup.mesh
        axes = len(positions), len(keys)
        numbers = self.group.numbers(positions)
        source = self._saved if reached is None else reached
        if source is None:
            state = call_compiled(
                Origin.states,
                self._origin,
                numbers,
                len(positions),
                keys,
                mesh,
                like=run.state_shapes,
            )
        else:
            state = take_rows(source, positions, mesh)
        first_epoch = self._first_epochs(positions)
        shuffle = Shuffle.of(run.order, keys, first_epoch, run.epoch.data.size)
        method = SideBySide(run.epoch, numbers, shuffle, mesh)
        rule = EpochRule(method, blank_record(run.record_shapes, axes), DataLayout(mesh))
        members = Members(state, self._first_status(positions))
        return EpochJob(rule, members, run.inputs, run.epochs, first_epoch)

    def _first_epochs(self, positions: list[int]) -> Array:
        """By seed, and by config too if those ended in different epochs and so differ in order."""
        if self._saved is None:
            return np.zeros(len(self.setup.keys), np.int32)
        if is_traced(self._saved.epoch):
            return self._saved.epoch[np.asarray(positions)].T
        counts = np.asarray(self._saved.epoch)
        return counts[0] if (counts == counts[0]).all() else counts[positions].T

    def _first_status(self, positions: list[int]) -> Status:
        """A member that patience stopped in an earlier call stays so, unless that was raised."""
        status = Status.fresh((len(positions), len(self.setup.keys)))
        monitor = self.group.run.epoch.monitor
        if (
            monitor is None
            or monitor.patience is None
            or not isinstance(self._saved, MonitoredState)
        ):
            return status
        stopped = jnp.asarray(monitor.is_out_of_patience(self._saved))
        return status._replace(stopped=stopped[np.asarray(positions)])

    def _going_on(self, job: EpochJob, so_far: SweepResult, configs: list[int]) -> EpochJob:
        """Takes up where the last round of halving left these configs."""
        status = Status(so_far.diverged, so_far.stopped, so_far.epochs_run)
        status = jax.tree.map(lambda flags: np.asarray(flags)[configs], status)
        run = self.group.run
        history = history_of(so_far.history, configs, run.record_shapes, run.epochs)
        return job._replace(members=job.members._replace(status=status), history=history)
