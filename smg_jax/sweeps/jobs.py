"""How `sweep` trains and scores one group."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import is_traced
from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import Array, Metrics, Numbers, PyTree, Shapes
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Outcome, Status, blank_record
from smg_jax._xla.staging import Staged
from smg_jax._xla.threads import usable_threads
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.chunks import Chunking, largest_chunk, whole_size
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.joining import Search
from smg_jax.sweeps.members import Origin, SideBySide, each_member
from smg_jax.sweeps.mesh import replicate
from smg_jax.sweeps.parts import Place
from smg_jax.sweeps.progress import Span
from smg_jax.training.epoch import TracedEpoch
from smg_jax.training.loss import Variables
from smg_jax.training.measures import ForEachMember, Results, output_of, rescored, sampled_loss
from smg_jax.training.results import MonitoredState, State, scalar_metrics
from smg_jax.training.resuming import check_enough_to_go_on
from smg_jax.training.scoring import Scoring


class Machine(NamedTuple):
    """Where a sweep runs, and how much of it at once."""

    layout: DataLayout
    chunking: Chunking

    @property
    def is_wide(self) -> bool:
        """Whether further members are nearly free. A CPU pays for each."""
        return self.layout.form != "cpu"

    @property
    def stacks_folds(self) -> bool:
        """Whether folds of one size run under one `vmap`. Not if the caller saves memory."""
        return self.is_wide and self.chunking == Chunking(None, None)

    def threads(self, folds: int) -> int:
        """On a CPU, folds run at the same time, unless the caller saves memory or has a mesh."""
        is_free = self.chunking == Chunking(None, None) and self.layout.mesh is None
        return min(folds, usable_threads(self.layout.form)) if is_free else 1


@dataclasses.dataclass(frozen=True, eq=False)
class GroupTrainer:
    """The `Trainer` of `sweep`.

    On a CPU a chunk holds one in `narrowing` of the configs in every round of halving, so that the
    rounds share a program. On an accelerator a round is one chunk. The caller's size comes first.
    """

    group: Group
    variables: Variables
    search: Search
    machine: Machine
    narrowing: int

    @property
    def place(self) -> Place:
        return self.group.place

    @property
    def epochs(self) -> int:
        return self.group.run.epochs

    @property
    def has_epoch_inputs(self) -> bool:
        return bool(jax.tree.leaves(self.group.run.inputs))

    def shapes(self) -> tuple[State, Shapes]:
        return self.group.run.state_shapes, self.group.run.record_shapes

    def check_rows(self) -> None:
        """With each option at its largest, since a weight of 0 would hide its term."""
        group, search, run = self.group, self.search, self.group.run
        numbers = {name: np.abs(column).max(axis=0) for name, column in group.columns.items()}
        variables = self.variables
        if group.init_params is not None:
            variables = variables._replace(params=group.init_params.shapes)
        # A memory limit finds its own chunk size.
        configs = self._wanted_size if self.machine.chunking.memory_limit is None else 1
        members = self._members(configs) * self.machine.threads(len(search.folds or [None]))
        run.check_rows(numbers, variables, members)

    def resumed(self, state: State, last: Metrics | None, stopped: Array) -> tuple[State, Array]:
        epoch = self.group.run.epoch
        if self.group.run.ends_with_the_call:
            check_enough_to_go_on(state, self.epochs)
        state = rescored(state, last, self._for_each(self.group.columns))
        meets_rule = np.array(False)
        if epoch.stop is not None and last is not None:
            arguments = epoch.stop, last, state, self.search.mesh
            meets_rule = np.asarray(self.machine.layout.call(_verdicts, *arguments, like=0))
        stopped = stopped & meets_rule
        if epoch.monitor is not None and isinstance(state, MonitoredState):
            stopped = stopped | epoch.monitor.is_out_of_patience(state)
        return state, stopped if is_traced(stopped) else np.asarray(stopped)

    def chunk_size(self, configs: int) -> int:
        if self.machine.chunking.size is None and not self.machine.is_wide:
            return self._largest_size
        return whole_size(configs, self._largest_size, self.search.mesh)

    def job(
        self, positions: list[int], state: State | None, epochs_done: Array, span: Span
    ) -> tuple[EpochJob, Callable[[Outcome], State]]:
        run, keys, mesh = self.group.run, self.search.keys, self.search.mesh
        layout, numbers = self.machine.layout, self.group.numbers(positions)
        axes = self.place.at(positions).axes(len(keys))
        if state is None:
            arguments = self._origin, numbers, axes, keys, mesh
            state = layout.call(Origin.states, *arguments, like=run.state_shapes)
        first_epoch, own_epochs = np.zeros(len(keys), np.int32), epochs_done
        if not is_traced(epochs_done):
            own_epochs = np.minimum(epochs_done, INT32_MAX).astype(np.int32)
            first_epoch += own_epochs.max()
        shuffle = Shuffle.of(run.order, keys, first_epoch, run.epoch.data.size)
        are_level = not is_traced(own_epochs) and own_epochs.min() == own_epochs.max()
        epoch = run.epoch._replace(epochs=np.asarray(run.epochs - span.first, np.int32))
        method = SideBySide(epoch, numbers, shuffle, None if are_level else own_epochs, mesh)
        rule = EpochRule(method, blank_record(run.record_shapes, axes), layout)
        inputs = jax.tree.map(lambda x: x[span.first : span.first + span.epochs], run.inputs)
        job = EpochJob(rule, Members(state, Status.fresh(axes)), inputs, span.epochs, own_epochs)
        return job, operator.attrgetter("state")

    def output(self, positions: list[int], state: State, diverged: Array) -> Variables:
        return output_of(state, diverged, self._for_each(self.group.numbers(positions)))

    def scores(self, positions: list[int], recorded: Metrics | None, output: Variables) -> Metrics:
        run, layout, numbers = self.group.run, self.machine.layout, self.group.numbers(positions)
        limit = self.machine.chunking.memory_limit
        scoring = Scoring.of(run.epoch, run.order, self._members(len(positions)), limit)
        like = scalar_metrics(run.record_shapes)
        epoch, known = run.epoch, {}
        if recorded is not None:
            epoch = epoch._replace(evaluate=None, eval_arrays=None)
            known = {name: recorded[name] for name in like}
        arguments = scoring, epoch, numbers, known, output, self.search.mesh
        scores = layout.call(_scores, *arguments, like=like)
        return scores if is_traced(scores) else jax.device_get(scores)

    def start_losses(self) -> np.ndarray:
        run, keys = self.group.run, self.search.keys
        axes = self.place.axes(len(keys))
        if not run.has_a_start:
            return np.full(axes, np.nan)
        arguments = self._origin, run.epoch, self.group.columns, axes[0], keys, self.search.mesh
        return np.asarray(self.machine.layout.call(Origin.losses, *arguments, like=0))

    def end_losses(self, state: State) -> np.ndarray:
        model = Variables(state.params, state.model_state)
        return np.asarray(self._for_each(self.group.columns)(sampled_loss, model, like=0))

    def _for_each(self, numbers: Numbers) -> ForEachMember:
        """For trees with a row for each entry of `numbers`."""

        def call(function: Callable[..., Results], *trees: PyTree, like: Shapes) -> Results:
            arguments = function, self.group.run.epoch, numbers, *trees
            return self.machine.layout.call(each_member, *arguments, like=like)

        return call

    def _members(self, configs: int) -> int:
        """Those of so many configs that one device holds."""
        _, *others = self.place.axes(len(self.search.keys))
        devices = 1 if self.search.mesh is None else self.search.mesh.size
        return -(-configs * int(np.prod(others)) // devices)

    @property
    def _origin(self) -> Origin:
        variables = self.variables
        if self.group.init_params is not None:
            variables = variables._replace(params=None)
        step = self.group.run.epoch.step
        return Origin(
            self.group.run.first_state, variables, self.group.init_params, step.gradient.wraps_keys
        )

    @property
    def _wanted_size(self) -> int:
        dropped = () if self.search.earlier is None else self.search.earlier.dropped
        going = max(len(set(self.place.configs).difference(dropped)), 1)
        narrowing = 1 if self.machine.is_wide else self.narrowing
        return min(self.machine.chunking.size or -(-going // narrowing), going)

    @functools.cached_property
    def _largest_size(self) -> int:
        def trial(positions: list[int]) -> EpochJob:
            axes = self.place.at(positions).axes(len(self.search.keys))
            return self.job(positions, None, np.zeros(axes, int), Span(0, self.epochs or 1))[0]

        count, limit = len(self.place.configs), self.machine.chunking.memory_limit
        return largest_chunk(count, self._wanted_size, limit, self.search.mesh, trial)


def _scores(
    scoring: Scoring,
    traced: TracedEpoch,
    numbers: Numbers,
    known: Metrics,
    output: Variables,
    mesh: Mesh | None,
) -> Metrics:
    return replicate(known | each_member(scoring.scores, traced, numbers, output), mesh)


def _verdicts(
    stop: Staged[jax.Array], record: Metrics, state: State, mesh: Mesh | None
) -> jax.Array:
    mapped = stop.__call__
    for _ in range(jnp.ndim(state.epoch)):
        mapped = jax.vmap(mapped)
    return replicate(mapped(record, state), mesh)
