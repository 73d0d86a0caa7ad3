"""From a sweep's groups to the driver's jobs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Array, Dataset, Metrics, Numbers, PRNGKey, PyTree, Shapes
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Status, blank_record
from smg_jax._xla.staging import Staged
from smg_jax._xla.threads import usable_threads
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.chunks import Chunking, chunks_of, largest_chunk, whole_size
from smg_jax.sweeps.folds import Folding
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.histories import history_of
from smg_jax.sweeps.joining import saved_rows, take_rows
from smg_jax.sweeps.members import Origin, SideBySide, each_member
from smg_jax.sweeps.mesh import replicate
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.resuming import Earlier
from smg_jax.training.loss import Variables
from smg_jax.training.measures import ForEachMember, Results, rescored, sampled_loss
from smg_jax.training.objective import Objective
from smg_jax.training.problem import TrainingProblem
from smg_jax.training.results import MonitoredState, State


class SweepSetup(NamedTuple):
    """What all groups of a sweep share.

    `keys` has one for each seed. `given_data` is the caller's own, before any rounding to float32.
    `mesh` is set if the members are spread over one, and `earlier` if the sweep goes on from a
    result. That result and `configs` are in the flat form of `folding`.
    """

    problem: TrainingProblem
    configs: list[Config]
    keys: PRNGKey
    mesh: Mesh | None
    layout: DataLayout
    chunking: Chunking
    given_data: Dataset
    objective: Objective
    earlier: Earlier | None
    folding: Folding

    @property
    def threads(self) -> int:
        """Folds run at the same time, unless the caller saves memory or has a mesh for them."""
        is_free = self.chunking == Chunking(None, None) and self.layout.mesh is None
        return min(self.folding.each, usable_threads(self.layout.form)) if is_free else 1


class Chunk(NamedTuple):
    """A job, and the numbers of the configs in its rows. Any further rows are padding."""

    configs: list[int]
    job: EpochJob
    for_each: ForEachMember


@dataclasses.dataclass(frozen=True)
class GroupJobs:
    """Makes one group's jobs. A *position* counts the configs within the group.

    Unless the caller sets a chunk size, a chunk holds one in `narrowing` of the configs in every
    round of halving, so that the rounds share a program.
    """

    group: Group
    setup: SweepSetup
    narrowing: int

    def chunks(self, end: int | None, so_far: SweepResult | None) -> list[Chunk]:
        """They run the configs that are left up to epoch `end`, or else to their last."""
        rows, epochs = self.group.rows, self.group.run.epochs
        dropped = () if so_far is None else so_far.dropped
        going = [position for position, row in enumerate(rows) if row not in dropped]
        if not going:
            return []
        reached = None if so_far is None else self._own_part(so_far.state)
        chunks = []
        size = self._chunk_size
        if self.setup.chunking.size is not None:
            size = whole_size(len(going), size, self.setup.mesh)
        for places in chunks_of(len(going), size):
            positions = [going[place] for place in places]
            configs = [rows[position] for position in positions]
            job = self._job(positions, reached)
            job = job._replace(epochs=epochs if end is None else min(end, epochs))
            if so_far is not None:
                job = self._going_on(job, so_far, configs)
            for_each = self.for_each(self.group.numbers(positions))
            chunks.append(Chunk(list(dict.fromkeys(configs)), job, for_each))
        return chunks

    def check_rows(self) -> None:
        """With each option at its largest, since a weight of 0 would hide its term."""
        numbers = {name: np.abs(column).max(axis=0) for name, column in self.group.columns.items()}
        variables = self.setup.problem.variables
        if self.group.init_params is not None:
            variables = variables._replace(params=self.group.init_params.shapes)
        # A memory limit finds its own chunk size.
        configs = self._wanted_size if self.setup.chunking.memory_limit is None else 1
        members = configs * len(self.setup.keys) * self.setup.threads
        devices = 1 if self.setup.mesh is None else self.setup.mesh.size
        self.group.run.check_rows(numbers, variables, -(-members // devices))

    def for_each(self, numbers: Numbers) -> ForEachMember:
        """For trees with a row for each entry of `numbers`."""

        def call(function: Callable[..., Results], *trees: PyTree, like: Shapes) -> Results:
            arguments = function, self.group.run.epoch, numbers, *trees
            return self.setup.layout.call(each_member, *arguments, like=like)

        return call

    def start_losses(self) -> np.ndarray:
        """NaN where a rise of the loss says nothing."""
        run, keys, rows = self.group.run, self.setup.keys, len(self.group.rows)
        if not run.has_a_start:
            return np.full((rows, len(keys)), np.nan)
        arguments = self._origin, run.epoch, self.group.columns, rows, keys, self.setup.mesh
        return np.asarray(self.setup.layout.call(Origin.losses, *arguments, like=0))

    def end_losses(self, result: SweepResult) -> np.ndarray:
        """On the rows of `start_losses`."""
        state = self._own_part(result.state)
        model = Variables(state.params, state.model_state)
        return np.asarray(self.for_each(self.group.columns)(sampled_loss, model, like=0))

    @property
    def _origin(self) -> Origin:
        variables = self.setup.problem.variables
        if self.group.init_params is not None:
            variables = variables._replace(params=None)
        return Origin(self.group.run.first_state, variables, self.group.init_params)

    @functools.cached_property
    def saved(self) -> State | None:
        """The group's part of the state from an earlier call."""
        state = self.setup.problem.state
        if state is None:
            return None
        return rescored(self._own_part(state), self._last_record, self.for_each(self.group.columns))

    @functools.cached_property
    def _last_record(self) -> Metrics | None:
        """That of each member's last epoch, if the sweep goes on from a result."""
        if self.setup.earlier is None:
            return None
        last = self.setup.earlier.last_entries(self.group.rows, self.group.run.record_shapes)
        return jax.tree.map(lambda x: x[:, :, 0], last)

    @functools.cached_property
    def first_status(self) -> Status:
        """What ended a member in an earlier call still holds, if this call's options agree."""
        rows, earlier = self.group.rows, self.setup.earlier
        status = Status.fresh((len(rows), len(self.setup.keys)))
        monitor = self.group.run.epoch.monitor
        stopped = status.stopped
        if monitor is not None and isinstance(self.saved, MonitoredState):
            stopped = stopped | monitor.is_out_of_patience(self.saved)
        if earlier is None:
            return status._replace(stopped=stopped)
        before = earlier.status(rows)
        is_dropped = np.isin(rows, earlier.dropped)[:, None]
        stopped = np.asarray(stopped) | is_dropped | (before.stopped & self._meets_rule())
        return status._replace(diverged=before.diverged, stopped=stopped & ~before.diverged)

    def _meets_rule(self) -> np.ndarray | bool:
        """What this call's `stop` says of each member's last epoch."""
        run = self.group.run
        if run.epoch.stop is None:
            return False
        arguments = run.epoch.stop, self._last_record, self.saved, self.setup.mesh
        return np.asarray(self.setup.layout.call(_verdicts, *arguments, like=0))

    @property
    def _wanted_size(self) -> int:
        dropped = () if self.setup.earlier is None else self.setup.earlier.dropped
        going = max(len(set(self.group.rows).difference(dropped)), 1)
        return min(self.setup.chunking.size or -(-going // self.narrowing), going)

    @functools.cached_property
    def _chunk_size(self) -> int:
        limit, mesh = self.setup.chunking.memory_limit, self.setup.mesh
        return largest_chunk(len(self.group.rows), self._wanted_size, limit, mesh, self._job)

    def _own_part(self, state: State) -> State:
        axes = len(self.setup.configs), len(self.setup.keys)
        return saved_rows(state, self.group.rows, self.group.run.state_shapes, axes)

    def _job(self, positions: list[int], reached: State | None = None) -> EpochJob:
        run, keys, mesh = self.group.run, self.setup.keys, self.setup.mesh
        axes = len(positions), len(keys)
        numbers = self.group.numbers(positions)
        source = self.saved if reached is None else reached
        if source is None:
            state = self.setup.layout.call(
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
        rule = EpochRule(method, blank_record(run.record_shapes, axes), self.setup.layout)
        status = jax.tree.map(lambda x: x[np.asarray(positions)], self.first_status)
        return EpochJob(rule, Members(state, status), run.inputs, run.epochs, first_epoch)

    def _first_epochs(self, positions: list[int]) -> Array:
        """By seed, and by config too if those ended in different epochs and so differ in order."""
        if self.saved is None:
            return np.zeros(len(self.setup.keys), np.int32)
        if is_traced((self.saved.epoch, self.first_status)):
            return jnp.asarray(self.saved.epoch)[np.asarray(positions)].T
        counts = np.asarray(self.saved.epoch)
        # A member that has ended needs no order of its own.
        counts = np.where(self.first_status.active, counts, counts.max(axis=0))
        return counts[0] if (counts == counts[0]).all() else counts[positions].T

    def _going_on(self, job: EpochJob, so_far: SweepResult, configs: list[int]) -> EpochJob:
        """Takes up where the last round of halving left these configs."""
        status = Status(so_far.diverged, so_far.stopped, so_far.epochs_run)
        status = jax.tree.map(lambda flags: np.asarray(flags)[configs], status)
        run = self.group.run
        history = history_of(so_far.history, configs, run.record_shapes, status.epochs_run.max())
        return job._replace(members=job.members._replace(status=status), history=history)


def _verdicts(
    stop: Staged[jax.Array], record: Metrics, state: State, mesh: Mesh | None
) -> jax.Array:
    return replicate(jax.vmap(jax.vmap(stop.__call__))(record, state), mesh)
