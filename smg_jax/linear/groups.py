"""How `linear.sweep` trains and scores one group."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse

from smg_jax._base.checks import is_traced, positive_integer
from smg_jax._base.frames import ColumnNames
from smg_jax._base.types import Array, Metrics, PRNGKey, Shapes
from smg_jax._driver.jobs import EpochJob, Outcome
from smg_jax.linear.inputs import Labels
from smg_jax.linear.job import LinearConfig, LinearRun
from smg_jax.sweeps.parts import Place
from smg_jax.sweeps.progress import Span
from smg_jax.training.loss import Variables
from smg_jax.training.results import State


class LinearTrainer:
    """The `Trainer` of `linear.sweep`. `members` has the options of each config of its place."""

    def __init__(
        self,
        table: tuple[scipy.sparse.csr_matrix, ColumnNames | None, Labels],
        place: Place,
        members: list[LinearConfig],
        keys: PRNGKey,
        only_catches_up: bool,
    ) -> None:
        self.place = place
        self.epochs = 0 if only_catches_up else positive_integer("epochs", members[0].epochs)
        has_rates = any(not callable(m.learning_rate) and np.ndim(m.learning_rate) for m in members)
        self.has_epoch_inputs = has_rates or np.ndim(members[0].order) == 2
        self._run = LinearRun(*table, members)
        self._members = members
        self._keys = keys

    def shapes(self) -> tuple[State, Shapes]:
        return self._run.state_shapes(), self._run.record_shapes()

    def resumed(self, state: State, last: Metrics | None, stopped: Array) -> tuple[State, Array]:
        return state, np.zeros_like(stopped)

    def chunk_size(self, configs: int) -> int:
        return configs

    def job(
        self, positions: list[int], state: State | None, epochs_done: Array, span: Span
    ) -> tuple[EpochJob, Callable[[Outcome], State]]:
        run = self._run.with_members([self._members[at] for at in positions])
        axes = len(positions), len(self._keys)
        job = run.job(self._keys, axes, state, span.epochs, epochs_done)
        return job, run.state_after

    def output(self, positions: list[int], state: State, diverged: Array) -> Variables:
        return Variables(self._run.model_of(state), None)

    def scores(self, positions: list[int], recorded: Metrics | None, output: Variables) -> Metrics:
        strengths = [self._members[at].l2 for at in positions]
        arguments = output.params.weights, output.params.intercept, strengths
        if not is_traced(arguments):
            return {"loss": self._run.objectives(*arguments)}
        like = jax.ShapeDtypeStruct((len(positions), len(self._keys)), arguments[0].dtype)
        arguments = jax.lax.stop_gradient(arguments)
        losses = jax.pure_callback(self._run.objectives, like, *arguments, vmap_method="sequential")
        return {"loss": losses}

    def start_losses(self) -> np.ndarray:
        return np.full(self.place.axes(len(self._keys)), self._run.loss_at_zero())

    def end_losses(self, state: State) -> np.ndarray:
        strengths = [member.l2 for member in self._members]
        return self._run.objectives(state.params.weights, state.params.intercept, strengths)
