"""Traces the user's loss, optimizer and metrics for the shapes of one member."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
import optax

from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.types import Array, Batch, LossFn, Metrics, Numbers, PRNGKey, Shapes
from smg_jax._driver.axis_types import batch_shapes, explaining_uneven_rows, stage_on
from smg_jax._driver.devices import DataLayout
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged, shapes_of
from smg_jax.shuffling.keys import evaluation_key
from smg_jax.training.data import TrainingData
from smg_jax.training.loss import Gradient, UserLoss, Variables
from smg_jax.training.options import RunSettings
from smg_jax.training.problem import Hyperparameters, TrainingProblem
from smg_jax.training.step import Carry, OwnUpdate, Position, Step, StepInputs, apply_optimizer
from smg_jax.transforms.adaptive import adaptive_smg
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.wrappers import explaining_lookahead, refuse_plateaus, with_extras


class _UserFunctions(NamedTuple):
    """The user's code, as functions whose first argument is a member's numbers."""

    loss_fn: LossFn
    hyper: Hyperparameters
    settings: RunSettings

    def init(self, numbers: Numbers, params: optax.Params) -> optax.OptState:
        return strongly_typed(with_extras(self.hyper.optimizer(numbers)).init(params))

    def gradient(
        self, numbers: Numbers, variables: Variables, batch: Batch, key: PRNGKey | None
    ) -> Gradient:
        return self.user_loss(numbers).gradient(variables, batch, key)

    def loss(
        self, numbers: Numbers, variables: Variables, batch: Batch, key: PRNGKey | None
    ) -> jax.Array:
        return self.user_loss(numbers).value(variables, batch, key)

    def update(
        self, position: Position, numbers: Numbers, carry: Carry, inputs: StepInputs
    ) -> Carry:
        optimizer = with_extras(self.hyper.optimizer(numbers))
        return apply_optimizer(optimizer, carry, inputs, position, self.user_loss(numbers))

    def user_loss(self, numbers: Numbers) -> UserLoss:
        return UserLoss(
            self.loss_fn,
            self.settings.metrics,
            has_aux=bool(self.settings.has_aux),
            with_key=bool(self.settings.with_key),
            keywords=self.hyper.loss_keywords(numbers),
        )


class _OptimizerKind(NamedTuple):
    """`factory` is set for one of ours whose `flags` and `arguments` say all about it."""

    arguments: Staged[Numbers]
    factory: Callable[..., optax.GradientTransformation] | None
    flags: dict[str, bool | None]
    is_ours: bool

    @classmethod
    def of(cls, hyper: Hyperparameters, layout: DataLayout) -> "_OptimizerKind":
        seen = []  # The recipe itself holds tracers, and must not outlive the trace.

        def arguments(numbers: Numbers) -> Numbers:
            recipe = recipe_of(hyper.optimizer(numbers))
            factory, flags = (recipe.factory, recipe.fixed) if recipe.is_plain else (None, {})
            seen.append((factory, flags, recipe.is_ours))
            return recipe.numbers

        staged = stage_on(layout, arguments, hyper.numbers)
        return cls(staged, *seen[-1])


class Tracer:
    """Stages each of the user's functions, and checks them against each other.

    No trace refers back to it. In a cycle, traces would outlive the call; see `_xla/programs`.
    """

    def __init__(
        self,
        problem: TrainingProblem,
        hyper: Hyperparameters,
        settings: RunSettings,
        data: TrainingData,
    ) -> None:
        self._functions = _UserFunctions(problem.loss_fn, hyper, settings)
        self._numbers = hyper.numbers
        self._data = data
        self._key = problem.key if settings.with_key else None
        self.key_kind: Any = jax.random.key_impl(problem.key)
        self._layout = data.layout
        self._variables = problem.variables
        params, model_state = problem.variables
        self.init = stage_on(self._layout, self._functions.init, hyper.numbers, params)
        self.carry = shapes_of(Carry(params, self.init.shapes, model_state))
        self._kind = _OptimizerKind.of(hyper, self._layout)
        refuse_plateaus(self.init.shapes, data.batches)

    @property
    def is_without_epochs(self) -> bool:
        """Whether the optimizer is a plain `adaptive_smg()`, whose update `steps` never traces."""
        return self._kind.factory is adaptive_smg and "epochs" not in self._kind.arguments.shapes

    def steps(self) -> tuple[Step, Step]:
        """An ordinary step, and an epoch's last."""
        rows = self._data.batch_size
        gradient = self._gradient(rows)
        step = self._step(gradient, rows, end_of_epoch=False)
        if rest := self._data.size % rows:
            rows = rest
            gradient = self._gradient(rows)
        return step, self._step(gradient, rows, end_of_epoch=True)

    def evaluation(self, record: Metrics) -> Staged[Metrics] | None:
        functions = self._functions
        eval_data, fold = functions.settings.eval_data, self._data.fold
        if functions.settings.metrics is None and eval_data is None and fold is None:
            return None
        arrays, merge = split_arrays(self._data.arrays if eval_data is None else eval_data)

        rows, key_kind = functions.settings.eval_batch_size, self.key_kind

        def evaluate(
            numbers: Numbers, record: Metrics, variables: Variables, arrays: list[Array]
        ) -> Metrics:
            key = evaluation_key(key_kind)
            return functions.user_loss(numbers).evaluate(
                record, variables, merge(arrays), key, rows
            )

        def staged(arrays: list[Array]) -> Staged[Metrics]:
            examples = self._numbers, record, self._variables, arrays
            return stage_on(self._layout, evaluate, *examples)

        if functions.settings.metrics is not None and eval_data is not None:
            return staged(arrays)
        size = len(arrays[0] if fold is None else fold.held_out)
        with explaining_uneven_rows(self._layout, size):
            return staged(batch_shapes(self._layout, arrays, size))

    def single(self, step: Step) -> Staged[Gradient]:
        """The gradient on one example."""
        if self._data.batch_size == 1:
            return step.gradient
        try:
            return self._gradient(1)
        except Exception as error:
            raise ValueError(
                "order='balanced' calls loss_fn on one example at a time, and that fails. Make it "
                f"a mean over any number of rows, or use order='reshuffle'. The error: {error}"
            ) from error

    def loss(self, rows: int) -> Staged[jax.Array]:
        """Its value alone, on a batch of so many rows and with all digits."""
        batch = batch_shapes(self._layout, self._data.arrays, rows)
        examples = self._numbers, self._variables, batch, self._key
        # A CPU has them anyway, and would only take a slower kernel.
        with jax.default_matmul_precision(None if self._layout.form == "cpu" else "highest"):
            return stage_on(self._layout, self._functions.loss, *examples)

    def _gradient(self, rows: int) -> Staged[Gradient]:
        batch = batch_shapes(self._layout, self._data.arrays, rows)
        examples = self._numbers, self._variables, batch, self._key
        with explaining_lookahead(self.init.shapes), explaining_uneven_rows(self._layout, rows):
            gradient = stage_on(self._layout, self._functions.gradient, *examples)
        _check_model_state(self.carry.model_state, gradient.shapes.model_state)
        return gradient

    def _step(self, gradient: Staged[Gradient], rows: int, end_of_epoch: bool) -> Step:
        data, kind = self._data, self._kind
        position = Position(end_of_epoch, (data.size // data.batch_size, data.batches))
        if kind.factory is not None:
            own = OwnUpdate(kind.factory, kind.flags, kind.arguments, position)
            return Step(gradient, own, may_skip=False)
        batch = batch_shapes(self._layout, data.arrays, rows)
        grads, _, record = gradient.shapes
        inputs = StepInputs(
            grads, record["loss"], batch, self._key, epochs_left=np.ones((), np.int32)
        )
        update = functools.partial(self._functions.update, position)
        with explaining_lookahead(self.init.shapes):
            staged = stage_on(self._layout, update, self._numbers, self.carry, inputs)
        return Step(gradient, staged, may_skip=not kind.is_ours)


def _check_model_state(old: Shapes, new: Shapes) -> None:
    try:
        if old is not None:
            chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    except AssertionError as error:
        raise TypeError(f"loss_fn must return a model_state like the one it got. {error}") from None
