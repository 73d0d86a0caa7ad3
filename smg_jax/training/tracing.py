"""From the arguments of `fit` or `sweep` to the traced parts of a run."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base import checks
from smg_jax._base.choices import is_balanced
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import count_examples
from smg_jax._base.notes import noted_facts
from smg_jax._base.types import Array, Batch, LossFn, Metrics, Numbers, PRNGKey, Shapes
from smg_jax._driver.axis_types import batch_shapes, explaining_uneven_rows, stage_on
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import blank_record
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged, shapes_of
from smg_jax.shuffling.balance import balance_examples
from smg_jax.shuffling.keys import evaluation_key
from smg_jax.shuffling.orders import Order, checked_order, name_and_table
from smg_jax.training import coupling
from smg_jax.training.balancing import check_singles_fit, refuse_model_state
from smg_jax.training.checksum import Digests, digests_of
from smg_jax.training.data import Fold, TrainingData
from smg_jax.training.epoch import EpochInputs, TracedEpoch
from smg_jax.training.loss import Gradient, UserLoss, Variables
from smg_jax.training.objective import Objective, objective_of
from smg_jax.training.options import Hyperparameters, RunSettings, TrainingProblem
from smg_jax.training.outputs import initial_state, with_best
from smg_jax.training.results import State
from smg_jax.training.step import Carry, OwnUpdate, Position, Step, StepInputs, apply_optimizer
from smg_jax.training.stopping import monitor_of, verdict
from smg_jax.transforms.adaptive import adaptive_smg
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.wrappers import explaining_lookahead, refuse_plateaus, with_extras

_BROADCAST = (
    "First check its shapes: a target of shape (n, 1) broadcasts against n predictions, and must "
    "be flattened."
)
_UNTRIED = (
    "batch_size is missing. The default of 1 is right only if loss_fn is a mean over rows, and "
    "that cannot be tried on traced values, on a mesh under jit, or with a callback in the loss. "
    "Pass batch_size, such as 32; or 1, if you mean that."
)
_COUPLED = "batch norm, a weighted or masked mean, or a ranking loss"


class FirstState(NamedTuple):
    """How a member's state begins.

    `blank` is set if the run looks for its best epoch, and `balanced` to the number of examples if
    it balances them.
    """

    init: Staged[optax.OptState]
    output: str
    blank: Metrics | None
    balanced: int | None

    def of(self, numbers: Numbers, variables: Variables, key: PRNGKey) -> State:
        opt_state = self.init(numbers, variables.params)
        return self.around(Carry(variables.params, opt_state, variables.model_state), key)

    def around(self, carry: Carry, key: PRNGKey) -> State:
        params, opt_state, model_state = carry
        if self.balanced is not None:
            opt_state = balance_examples(self.balanced, key).init(params), opt_state
        state = initial_state(params, opt_state, model_state, self.output)
        return state if self.blank is None else with_best(state, self.blank, self.output == "best")


class TracedRun(NamedTuple):
    """All that members with the same program need in order to run. The shapes are one member's.

    `ends_with_the_call` is set if an `adaptive_smg` takes its length from there. There is a
    `row_check` if the run relies on its loss being a mean over rows.
    """

    epoch: TracedEpoch
    first_state: FirstState
    state_shapes: State
    record_shapes: Metrics
    objective: Objective
    order: Order
    inputs: EpochInputs
    epochs: int
    has_prox: bool
    ends_with_the_call: bool
    row_check: coupling.RowCheck | None

    @property
    def has_a_start(self) -> bool:
        """Whether to measure the first loss. With `jax.debug.print`, that would look like steps."""
        return not self.has_prox and not self.epoch.step.gradient.has_effects

    def check_rows(self, numbers: Numbers, variables: Variables, members: int = 1) -> None:
        """Refuses batches that the loss or the memory rules out. So many `members` run at once."""
        data, single = self.epoch.data, self.epoch.single
        if single is not None:
            check_singles_fit(variables.params, data, members)
        if self.row_check is None or not self.row_check.fails(numbers, variables):
            return
        if single is not None:
            raise ValueError(
                "order='balanced' trains on the mean of the single examples' gradients, but "
                f"loss_fn is not a mean over rows. {_BROADCAST} If it is a sum, take the mean. If "
                f"it couples rows, as {_COUPLED} does, use order='reshuffle'."
            )
        raise ValueError(
            f"batch_size is missing, and loss_fn is not a mean over rows. {_BROADCAST} If it is "
            f"meant to couple rows, as {_COUPLED} does, the default of 1 would train on another "
            "loss. Then pass batch_size, such as 32; or 1, if you mean that."
        )


def placed_together(runs: Sequence[TracedRun], layout: DataLayout) -> list[TracedRun]:
    """With their data, and all that their functions close over, in that place and held once."""
    parts = layout.put([(run.epoch, run.first_state, run.row_check) for run in runs])
    return [
        run._replace(
            epoch=_with_digests(epoch, run.state_shapes),
            first_state=first_state,
            row_check=row_check,
        )
        for run, (epoch, first_state, row_check) in zip(runs, parts, strict=True)
    ]


def _with_digests(epoch: TracedEpoch, state: State) -> TracedEpoch:
    """For a run that compares epochs. An output with weights leaves no room for a checksum."""
    if epoch.monitor is None or state.sampled is not None or state.average is not None:
        return epoch
    functions = epoch.step.gradient, epoch.evaluate
    closed_over = [x for f in functions if f is not None for x in f.constants]
    others, _ = split_arrays((epoch.eval_arrays, closed_over))
    arrays = epoch.data.arrays
    like = Digests(jax.tree.leaves(arrays), jax.tree.leaves(others))
    return epoch._replace(digests=epoch.data.layout.call(digests_of, arrays, others, like=like))


def trace_run(
    problem: TrainingProblem,
    hyper: Hyperparameters,
    settings: RunSettings,
    layout: DataLayout,
    fold: Fold | None = None,
) -> TracedRun:
    """Checks the settings against the data, and traces each of the user's functions."""
    checks.check_function("loss_fn", problem.loss_fn)
    settings.check()
    epochs = checks.positive_integer("epochs", settings.epochs)
    all_rows = count_examples(problem.data)
    size = all_rows if fold is None else len(fold.training)
    batch_size = 1 if settings.batch_size is None else settings.batch_size
    batch_size = min(checks.positive_integer("batch_size", batch_size), size)
    order = checked_order(settings.order, epochs, size)
    weights = _output_weights(settings, epochs, problem.state is not None)
    data = TrainingData(problem.data, size, batch_size, layout, fold)

    if balances := is_balanced(order):
        refuse_model_state(problem.variables.model_state)

    tracer = Tracer(problem, hyper, settings, data)
    with noted_facts() as facts:
        step, last_step = tracer.steps()
    arrays, row_check = layout.shard_rows(problem.data, all_rows), None
    key_kind = tracer.key_kind if settings.with_key else None
    if (settings.batch_size is None or balances) and size > 1 and problem.state is None:
        with contextlib.suppress(Exception):  # Then the loss is written for one row.
            one = tracer.loss(1) if batch_size > 1 else None
            losses = tracer.loss(coupling.ROWS), one
            row_check = coupling.RowCheck(*losses, arrays, np.asarray(all_rows), layout, key_kind)
    is_untried = row_check is not None and not row_check.can_be_tried
    evaluate = tracer.evaluation(step.gradient.shapes.record)
    record = step.gradient.shapes.record if evaluate is None else evaluate.shapes
    objective = objective_of(settings, record, fold is not None)
    monitor = monitor_of(settings, objective, record)
    blank, balanced = monitor and blank_record(record), size if balances else None
    first_state = FirstState(tracer.init, settings.output, blank, balanced)
    state = jax.eval_shape(lambda *args: first_state.around(*args), tracer.carry, problem.key)
    state = shapes_of(state)
    stop = None
    if settings.stop is not None:
        stop = stage_on(layout, functools.partial(verdict, settings.stop), record, state)

    order_name, order_table = name_and_table(order)
    everything = problem, hyper.numbers, settings, tracer.init, step, evaluate, stop
    epoch = TracedEpoch(
        step=step,
        last_step=last_step,
        single=tracer.single(step) if balances else None,
        evaluate=evaluate,
        stop=stop,
        monitor=monitor,
        data=data._replace(arrays=arrays),
        eval_arrays=None if settings.eval_data is None else split_arrays(settings.eval_data)[0],
        epochs=np.asarray(epochs, np.int32),
        order=order_name,
        key_kind=key_kind,
        is_transformed=checks.is_transformed(everything),
        refused=_UNTRIED if is_untried and not balances else None,
    )
    inputs = EpochInputs(weights, order_table)
    return TracedRun(
        epoch=epoch,
        first_state=first_state,
        state_shapes=state,
        record_shapes=record,
        objective=objective,
        order=order,
        inputs=inputs,
        epochs=epochs,
        has_prox="applies a prox" in facts,
        ends_with_the_call="has no epochs" in facts or tracer.is_without_epochs,
        row_check=None if is_untried else row_check,
    )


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
    return checks.array_library(weights).asarray(weights, jnp.result_type(float))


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
