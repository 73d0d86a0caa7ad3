"""From the arguments of `fit` or `sweep` to the traced parts of a run."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from smg_jax._base import checks
from smg_jax._base.choices import OUTPUTS
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import check_integers_fit, count_examples
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import Metrics, blank_record
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged, shapes_of, stage
from smg_jax.shuffling.orders import Order, checked_order, name_and_table
from smg_jax.training.epoch import Inputs, Training
from smg_jax.training.loss import Objective
from smg_jax.training.options import FitOptions
from smg_jax.training.outputs import initial_state, with_best
from smg_jax.training.results import State
from smg_jax.training.step import Carry, Rebuilt, Step, apply_optimizer, check_model_state
from smg_jax.training.stopping import monitor_of, verdict
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.wrappers import with_extras

Build = Callable[[dict[str, Any]], tuple[optax.GradientTransformation, dict[str, Any]]]
"""From a member's traced numbers to its optimizer and the keywords of its loss."""


class Start(NamedTuple):
    """How a member's state begins. `blank` is set if the run looks for its best epoch."""

    init: Staged
    output: str
    blank: Metrics | None

    def state(self, numbers: Any, params: Any, model_state: Any) -> State:
        return self.around(params, self.init(numbers, params), model_state)

    def around(self, params: Any, opt_state: Any, model_state: Any) -> State:
        state = initial_state(params, opt_state, model_state, self.output)
        return state if self.blank is None else with_best(state, self.blank, self.output == "best")


class Plan(NamedTuple):
    training: Training
    start: Start
    state_shapes: State
    record_shapes: Metrics
    order: Order
    inputs: Inputs
    epochs: int


def make_plan(
    loss_fn: Callable[..., Any],
    build: Build,
    numbers: dict[str, Any],
    params: Any,
    data: Any,
    key: jax.Array,
    layout: DataLayout,
    epochs: Any,
    options: FitOptions,
) -> Plan:
    """Of `numbers`, `params` and `key`, only the shapes count: those of one member."""
    _check(loss_fn, options)
    epochs, size = checks.positive_integer("epochs", epochs), count_examples(data)
    batch_size = min(checks.positive_integer("batch_size", options["batch_size"]), size)
    order = checked_order(options["order"], epochs, size)
    weights = _output_weights(options["output_weights"], epochs, options["state"] is not None)
    batches, with_key = -(-size // batch_size), bool(options["with_key"])
    eval_data, metrics = options["eval_data"], options["metrics"]
    eval_arrays, merge = split_arrays(data if eval_data is None else eval_data)
    model_state, kind = options["model_state"], dict[str, Any]()

    def arguments(numbers: Any) -> Any:
        recipe = recipe_of(build(numbers)[0])
        kind.update(factory=recipe.factory if recipe.is_plain else None, is_ours=recipe.is_ours)
        return recipe.numbers

    def learner(numbers: dict[str, Any]) -> tuple[Objective, Any]:
        optimizer, keywords = build(numbers)
        objective = Objective(loss_fn, metrics, bool(options["has_aux"]), with_key, keywords)
        return objective, with_extras(optimizer)

    def gradient(numbers: Any, *args: Any) -> Any:
        return learner(numbers)[0].gradient(*args)

    def update(numbers: Any, *args: Any, **position: Any) -> Any:
        return apply_optimizer(*learner(numbers), *args, **position)

    def evaluate(numbers: Any, record: Any, params: Any, state: Any, arrays: Any, key: Any) -> Any:
        return learner(numbers)[0].evaluate(record, params, state, merge(arrays), key)

    def stage_step(rows: int, last: bool, traced: Staged | None = None) -> Step:
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype), data)
        traced = traced or stage(gradient, numbers, params, model_state, batch, step_key)
        grads, new_state, record = traced.shapes
        check_model_state(carry.model_state, new_state)
        position = {"end_of_epoch": last, "epoch_batches": (size // batch_size, batches)}
        if kind["factory"] is not None:
            rebuilt = Rebuilt(kind["factory"], settings)
            return Step(traced, Partial(Rebuilt.update, rebuilt, **position), False)
        examples = numbers, carry, batch, step_key, grads, record["loss"]
        move = stage(functools.partial(update, **position), *examples)
        return Step(traced, move, may_skip=not kind["is_ours"])

    step_key, evaluation, stop = key if with_key else None, None, None
    with layout.tracing():
        init = stage(lambda n, p: strongly_typed(learner(n)[1].init(p)), numbers, params)
        settings = stage(arguments, numbers)
        carry = Carry(*shapes_of((params, init.shapes, model_state)))
        step, rest = stage_step(batch_size, False), size % batch_size
        last_step = stage_step(rest, True) if rest else stage_step(batch_size, True, step.gradient)
        record = step.gradient.shapes[2]
        if metrics is not None or eval_data is not None:
            model = carry.params, carry.model_state
            evaluation = stage(evaluate, numbers, record, *model, eval_arrays, step_key)
            record = evaluation.shapes
        monitor = monitor_of(options, record)
        start = Start(init, options["output"], monitor and blank_record(record))
        state = shapes_of(jax.eval_shape(lambda carry: start.around(*carry), carry))
        if options["stop"] is not None:
            stop = stage(functools.partial(verdict, options["stop"]), record, state)
    inputs = data, numbers, params, key, init, step, evaluation, stop, list(options.values())
    order_name, table = name_and_table(order)
    training = Training(
        step=step,
        last_step=last_step,
        evaluate=evaluation,
        stop=stop,
        monitor=monitor,
        data=layout.place(data, size),
        eval_arrays=None if eval_data is None else eval_arrays,
        size=size,
        batch_size=batch_size,
        order=order_name,
        with_key=with_key,
        layout=layout,
        differentiable=checks.is_transformed(inputs),
    )
    return Plan(training, start, state, record, order, Inputs(weights, table), epochs)


def _check(loss_fn: Any, options: Mapping[str, Any]) -> None:
    checks.check_function("loss_fn", loss_fn)
    for name in ("metrics", "stop"):
        if options[name] is not None:
            checks.check_function(name, options[name])
    checks.check_choice("output", options["output"], OUTPUTS)
    if options["eval_data"] is not None and options["metrics"] is None:
        count_examples(options["eval_data"], "eval_data")
    check_integers_fit(options["eval_data"], "eval_data")


def _output_weights(weights: Any, epochs: int, resuming: bool) -> Any:
    if weights is None:
        weights = np.ones(epochs)
    checks.check_non_negative_vector("output_weights", weights, epochs)
    if not resuming and not checks.is_traced(weights) and not np.any(weights):
        raise ValueError("output_weights are all 0; at least one epoch must have a weight above 0.")
    return (jnp if checks.is_traced(weights) else np).asarray(weights, jnp.result_type(float))
