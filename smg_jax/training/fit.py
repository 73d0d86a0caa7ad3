"""Shuffled training of one model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_inexact, is_traced, is_transformed, positive_integer
from smg_jax._base.choices import INT32_MAX, OutputName
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import check_integers_fit
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.devices import DataLayout, find_layout
from smg_jax._driver.drive import drive
from smg_jax._driver.hooks import Callback, Hooks
from smg_jax._driver.jobs import Job, Loop, Outcome, blank_record
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.releasing import releases_traces
from smg_jax.shuffling.keys import as_key
from smg_jax.shuffling.orders import Shuffle, epoch_number
from smg_jax.training.best_epoch import review_best
from smg_jax.training.diagnosis import counted_epochs, review_epochs, review_run
from smg_jax.training.epoch import Single
from smg_jax.training.options import FitOptions, OrderOption
from smg_jax.training.outputs import output_params
from smg_jax.training.probes import Beginning, with_trial
from smg_jax.training.results import Result, State, as_result
from smg_jax.training.resuming import check_same_model, checked_state, own_copy
from smg_jax.training.stopping import StoppingRule
from smg_jax.training.tracing import Start, make_plan
from smg_jax.transforms.auto import auto_smg
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.stalling import review_stall


@releases_traces
def fit(
    loss_fn: Callable[..., Any],
    params: optax.Params,
    data: Any,
    optimizer: optax.GradientTransformation | None = None,
    *,
    epochs: int,
    key: jax.Array,
    batch_size: int = 1,
    order: OrderOption = "reshuffle",
    output: OutputName = "last",
    output_weights: ArrayLike | Sequence[float] | None = None,
    metrics: Callable[..., dict[str, Any]] | None = None,
    eval_data: Any = None,
    monitor: str | None = None,
    maximize: bool | None = None,
    patience: int | None = None,
    min_delta: ArrayLike = 0.0,
    state: State | None = None,
    has_aux: bool = False,
    with_key: bool = False,
    model_state: Any = None,
    stop: StoppingRule | None = None,
    on_epoch: Callable[[Result], Any] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    donate: bool = False,
) -> Result:
    """Trains for some epochs, each a compiled scan. Works inside `jit`, `vmap` and `grad` too.

    After Ctrl-C or an exception from a callback, the work so far is in the exception's `result`.
    A run that diverges, or ends far above where it began, gives a `ConvergenceWarning`.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss of a batch. A batch keeps its leading
            axis, also at size 1.
        params: The initial parameters, a pytree of floating-point or complex arrays.
        data: A pytree of arrays with a common leading axis.
        optimizer: An optax transformation. Its updates get `batch_weight`, `end_of_epoch` and the
            batch's loss as `value`, so `smg(0.1)` is enough. By default it is `auto_smg`, whose
            schedule ends with this call.
        epochs: The number of passes over the data.
        key: With the epoch's number it decides every random choice. Keep it when resuming.
        batch_size: An epoch's last batch is shorter if this doesn't divide the data.
        order: `"reshuffle"`, `"shuffle_once"`, `"incremental"`, `"fisher_yates"` (distributed as
            `"reshuffle"`, and quicker on a CPU), or permutations of shape `(n,)` or `(epochs, n)`.
        output: `"last"`; `"best"`, by `monitor`; `"sampled"`, a draw from the epochs' starting
            points; or `"average"`, the mean of their end points.
        output_weights: Each epoch's weight in that draw or mean; equal by default.
        metrics: `metrics(params, eval_data)` returns a dict for the history at each epoch's end.
        eval_data: What `metrics` gets, by default `data`. Without `metrics`, the loss on it is
            recorded as `"eval_loss"`.
        monitor: The key of the history by which epochs are compared: by default `"eval_loss"` if
            it is there, and otherwise `"loss"`.
        maximize: A higher monitored value is better, as for an accuracy. By default, a lower one.
        patience: Stops after this many epochs in a row without a better monitored value.
        min_delta: An epoch is better only if it beats the best by more than this, as in Keras.
        state: An earlier `result.state`, from which to go on for `epochs` more epochs. On other
            data, pass `state._replace(best=None)`, which forgets the best epoch.
        has_aux: `loss_fn` returns `(loss, aux)`. The dict `aux` is averaged into the history.
        with_key: `loss_fn` gets a fresh `key=` at each step.
        model_state: Initial mutable state, such as batch statistics. `loss_fn` and `metrics` then
            get `model_state=`, and `loss_fn` returns `(loss, new_state)`, or with `has_aux`
            `(loss, (new_state, aux))`.
        stop: `stop(epoch_metrics, state)` is traced, and ends the run by returning true.
        on_epoch: `on_epoch(result)` gets the result so far after each epoch, and ends the run by
            raising `StopIteration`. Not under `jit`, `vmap` or `grad`.
        callback: `callback(epoch, epoch_metrics)` runs on the host after each epoch, from 1.
        progress: Draws a progress bar on standard error.
        mesh: Shards the data and each batch over all its devices. By default, data that is
            already sharded by rows stays so.
        donate: Halves the memory. It deletes the JAX arrays in `params` and `model_state`, or in
            `state`, and a run that diverges returns its non-finite parameters.

    Returns:
        The parameters, the history, whether the run diverged, and the state.

    Examples:
        >>> import jax.numpy as jnp
        >>> def loss_fn(centre, batch):
        ...     return jnp.mean((centre - batch) ** 2)
        >>> data, key = jnp.array([1.0, 2.0, 6.0]), jax.random.key(0)
        >>> result = fit(loss_fn, 0.0, data, epochs=30, key=key)
        >>> print(f"{result.params:.1f}")
        3.0
    """
    check_inexact(params)
    check_integers_fit(model_state, "model_state")
    model = params, model_state = strongly_typed((params, model_state))
    options = FitOptions(
        batch_size=batch_size,
        order=order,
        output=output,
        output_weights=output_weights,
        metrics=metrics,
        eval_data=eval_data,
        monitor=monitor,
        maximize=maximize,
        patience=patience,
        min_delta=min_delta,
        state=state,
        has_aux=has_aux,
        with_key=with_key,
        model_state=model_state,
        stop=stop,
    )
    hooks = Hooks(on_epoch, callback, progress).checked()
    key, layout = as_key(key), find_layout(mesh, data, params)
    check_same_model(state, params)
    if optimizer is None:
        optimizer = auto_smg(_last_epoch(epochs, state))
    factory, fixed, numbers = recipe = recipe_of(optimizer)

    def build(numbers: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return factory(**fixed, **numbers), {}

    with each_topic_once():
        plan = make_plan(loss_fn, build, numbers, params, data, key, layout, epochs, options)
        transformed = is_transformed((plan, numbers, model, key, state))
        donate = bool(donate) and not transformed
        training, beginning = plan.training, Beginning()
        if not transformed:
            training = training._replace(data=layout.put(training.data))
            beginning = Beginning.of(
                plan._replace(training=training),
                numbers,
                model,
                key,
                not donate,
                fixed.get("prox") is not None,
            )
        if state is None:
            first_epoch: Any = np.int32(0)
            placed = (numbers, *model) if transformed else layout.put((numbers, *model))
            like = plan.state_shapes._replace(params=None, model_state=None)
            state = call_compiled(_first_state, plan.start, layout, *placed, like=like)
            params, model_state = own_copy(model, donate, plan)
            state = state._replace(params=params, model_state=model_state)
        else:
            state = checked_state(state, plan.state_shapes)
            first_epoch, state = own_copy(state.epoch), own_copy(state, donate, plan)
        method = Single(training, numbers, Shuffle.of(plan.order, key, first_epoch, training.size))
        loop = Loop(method, blank_record(plan.record_shapes), layout, rollback=not donate)
        counted = [] if transformed else counted_epochs(state)

        def review(result: Result) -> None:
            review_run(result, first_epoch, beginning, data)
            end = result.state.params, result.state.model_state
            probe = functools.partial(with_trial, training, numbers, end, key)
            batches = training.size // training.batch_size
            if model_state is None and not with_key:  # A trial would learn one dropout mask.
                review_stall(recipe, result, batches, beginning.estimate, probe)
            review_epochs(result, counted)
            review_best(result, first_epoch, training, numbers, key)

        job = Job(loop, state, plan.inputs, plan.epochs, first_epoch)
        return drive([job], hooks, _finish, review)


def _last_epoch(epochs: int, state: Any) -> Any:
    """Counted over all calls, so that a resumed run takes up its schedule where it was."""
    epochs, done = positive_integer("epochs", epochs), getattr(state, "epoch", 0)
    if is_traced(done):
        return epoch_number(done, np.int32(epochs))
    return np.int32(min(int(np.max(done)) + epochs, INT32_MAX))


def _first_state(start: Start, layout: DataLayout, *arguments: Any) -> State:
    """Without the model, which may be donated and so must not be copied."""
    return layout.run(Start.state, start, *arguments)._replace(params=None, model_state=None)


def _finish(outcomes: list[Outcome]) -> Result:
    (outcome,) = outcomes
    return as_result(outcome, output_params(outcome.state, outcome.diverged), outcome.state)
