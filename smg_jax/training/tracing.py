"""From the arguments of `fit` or `sweep` to the traced parts of a run."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base import checks
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import count_examples
from smg_jax._base.types import Array, Batch, Dataset, LossFn, Metrics, Numbers, PRNGKey, Shapes
from smg_jax._driver.axis_types import batch_shapes, explaining_uneven_rows, stage_on
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import blank_record
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged, shapes_of
from smg_jax.shuffling.keys import as_key
from smg_jax.shuffling.orders import Order, checked_order, name_and_table
from smg_jax.training.epoch import EpochInputs, TracedEpoch, TrainingData
from smg_jax.training.loss import Gradient, UserLoss, Variables
from smg_jax.training.objective import Objective, objective_of
from smg_jax.training.options import RunSettings
from smg_jax.training.outputs import initial_state, with_best
from smg_jax.training.results import State
from smg_jax.training.step import Carry, OwnUpdate, Position, Step, StepInputs, apply_optimizer
from smg_jax.training.stopping import monitor_of, verdict
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.wrappers import explaining_lookahead, warn_if_schedule_free, with_extras


class TrainingProblem(NamedTuple):
    """What to train. `state` is from an earlier call, or None."""

    loss_fn: LossFn
    variables: Variables
    data: Dataset
    key: PRNGKey
    state: State | None

    def placed(self, layout: DataLayout) -> "TrainingProblem":
        """All but its data, which a `TracedRun` places."""
        variables, key, state = layout.bring((self.variables, self.key, self.state))
        return self._replace(variables=variables.on_device(), key=as_key(key), state=state)


class Hyperparameters(Protocol):
    """How a member's numbers, which are traced, reach its optimizer and its loss."""

    @property
    def numbers(self) -> Numbers:
        """One member's. Only their shapes count."""

    def optimizer(self, numbers: Numbers) -> optax.GradientTransformation: ...

    def loss_keywords(self, numbers: Numbers) -> Mapping[str, Any]: ...


class FirstState(NamedTuple):
    """How a member's state begins. `blank` is set if the run looks for its best epoch."""

    init: Staged[optax.OptState]
    output: str
    blank: Metrics | None

    def of(self, numbers: Numbers, variables: Variables) -> State:
        opt_state = self.init(numbers, variables.params)
        return self.around(Carry(variables.params, opt_state, variables.model_state))

    def around(self, carry: Carry) -> State:
        state = initial_state(carry.params, carry.opt_state, carry.model_state, self.output)
        return state if self.blank is None else with_best(state, self.blank, self.output == "best")


class TracedRun(NamedTuple):
    """All that members with the same program need in order to run. The shapes are one member's."""

    epoch: TracedEpoch
    first_state: FirstState
    state_shapes: State
    record_shapes: Metrics
    objective: Objective
    order: Order
    inputs: EpochInputs
    epochs: int

    def placed(self, layout: DataLayout) -> "TracedRun":
        """With its data, and all that its functions close over, in that place."""
        epoch, first_state = layout.put((self.epoch, self.first_state))
        return self._replace(epoch=epoch, first_state=first_state)


def trace_run(
    problem: TrainingProblem, hyper: Hyperparameters, settings: RunSettings, layout: DataLayout
) -> TracedRun:
    """Checks the settings against the data, and traces each of the user's functions."""
    checks.check_function("loss_fn", problem.loss_fn)
    settings.check()
    epochs = checks.positive_integer("epochs", settings.epochs)
    size = count_examples(problem.data)
    batch_size = min(checks.positive_integer("batch_size", settings.batch_size), size)
    order = checked_order(settings.order, epochs, size)
    weights = _output_weights(settings, epochs, problem.state is not None)
    data = TrainingData(problem.data, size, batch_size, layout)

    tracer = _Tracer(problem, hyper, settings, data)
    step, last_step = tracer.steps()
    evaluate = tracer.evaluation(step.gradient.shapes.record)
    record = step.gradient.shapes.record if evaluate is None else evaluate.shapes
    objective = objective_of(settings, record)
    monitor = monitor_of(settings, objective, record)
    first_state = FirstState(tracer.init, settings.output, monitor and blank_record(record))
    state = shapes_of(jax.eval_shape(lambda carry: first_state.around(carry), tracer.carry))
    stop = None
    if settings.stop is not None:
        stop = stage_on(layout, functools.partial(verdict, settings.stop), record, state)

    order_name, order_table = name_and_table(order)
    everything = problem, hyper.numbers, settings, tracer.init, step, evaluate, stop
    epoch = TracedEpoch(
        step=step,
        last_step=last_step,
        evaluate=evaluate,
        stop=stop,
        monitor=monitor,
        data=data._replace(arrays=layout.shard_rows(problem.data, size)),
        eval_arrays=None if settings.eval_data is None else split_arrays(settings.eval_data)[0],
        order=order_name,
        with_key=bool(settings.with_key),
        is_transformed=checks.is_transformed(everything),
    )
    inputs = EpochInputs(weights, order_table)
    return TracedRun(epoch, first_state, state, record, objective, order, inputs, epochs)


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


class _Tracer:
    """Traces the user's functions for the shapes of one member.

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
        self._layout = data.layout
        self._variables = problem.variables
        params, model_state = problem.variables
        self.init = stage_on(self._layout, self._functions.init, hyper.numbers, params)
        self.carry = shapes_of(Carry(params, self.init.shapes, model_state))
        self._kind = _OptimizerKind.of(hyper, self._layout)
        warn_if_schedule_free(self.init.shapes)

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
        eval_data = functions.settings.eval_data
        if functions.settings.metrics is None and eval_data is None:
            return None
        arrays, merge = split_arrays(self._data.arrays if eval_data is None else eval_data)

        def evaluate(
            numbers: Numbers,
            record: Metrics,
            variables: Variables,
            arrays: list[Array],
            key: PRNGKey | None,
        ) -> Metrics:
            return functions.user_loss(numbers).evaluate(record, variables, merge(arrays), key)

        def staged(arrays: list[Array]) -> Staged[Metrics]:
            examples = self._numbers, record, self._variables, arrays, self._key
            return stage_on(self._layout, evaluate, *examples)

        if functions.settings.metrics is not None and eval_data is not None:
            return staged(arrays)
        rows = len(arrays[0])
        with explaining_uneven_rows(self._layout, rows):
            return staged(batch_shapes(self._layout, arrays, rows))

    def _gradient(self, rows: int) -> Staged[Gradient]:
        batch = batch_shapes(self._layout, self._data.arrays, rows)
        examples = self._numbers, self._variables, batch, self._key
        with explaining_uneven_rows(self._layout, rows):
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
        inputs = StepInputs(gradient.shapes.grads, gradient.shapes.record["loss"], batch, self._key)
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


def _output_weights(settings: RunSettings, epochs: int, is_resuming: bool) -> Array | None:
    if (weights := settings.output_weights) is None:
        return None
    checks.check_non_negative_vector("output_weights", weights, epochs)
    is_weighted = settings.output in ("sampled", "average")
    if not is_weighted and not is_resuming and checks.is_zero(weights):
        raise ValueError(
            f"output_weights are all 0, and output={settings.output!r} does not use them. Leave "
            "them out, or pass output='average' or 'sampled'."
        )
    return (jnp if checks.is_traced(weights) else np).asarray(weights, jnp.result_type(float))
