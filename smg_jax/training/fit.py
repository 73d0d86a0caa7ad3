"""Shuffled training of one model."""

from __future__ import annotations

from collections.abc import Callable

import jax
from jax.typing import ArrayLike

from smg_jax._base.choices import OutputName
from smg_jax._base.examples import checked_examples
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import (
    ArrayTree,
    Dataset,
    LossFn,
    MetricsFn,
    ModelState,
    Optimizer,
    PRNGKey,
    StoppingRule,
)
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.devices import DataLayout, find_layout, traced_in_place
from smg_jax._driver.hooks import Callback, Hooks
from smg_jax._driver.interrupts import Rescue
from smg_jax._xla.programs import releases_traces
from smg_jax.training.job import train
from smg_jax.training.loss import Variables
from smg_jax.training.options import OrderOption, OutputWeights, RunSettings, TrainingProblem
from smg_jax.training.results import Result, State
from smg_jax.training.resuming import check_same_model
from smg_jax.training.tracing import TracedRun, placed_together, trace_run
from smg_jax.transforms.adaptive import adaptive_smg
from smg_jax.transforms.recipe import recipe_of


@releases_traces
@jax.transfer_guard("allow")  # Between epochs, counters go to the device and records come back.
def fit(
    loss_fn: LossFn,
    params: ArrayTree,
    data: ArrayTree,
    optimizer: Optimizer | None = None,
    *,
    epochs: int,
    key: PRNGKey,
    batch_size: int | None = None,
    order: OrderOption = "reshuffle",
    output: OutputName = "last",
    output_weights: OutputWeights = None,
    metrics: MetricsFn | None = None,
    eval_data: Dataset = None,
    eval_batch_size: int | None = None,
    monitor: str | None = None,
    maximize: bool | None = None,
    patience: int | None = None,
    min_delta: ArrayLike = 0.0,
    state: State | None = None,
    has_aux: bool = False,
    with_key: bool = False,
    model_state: ModelState = None,
    stop: StoppingRule | None = None,
    on_epoch: Callable[[Result], object] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    donate: bool = False,
) -> Result:
    """Trains for some epochs, each a compiled scan. Works inside `jit`, `vmap` and `grad` too.

    After Ctrl-C or an exception from a callback, the work so far is in the exception's `result`,
    which is None if training had not begun. A run that diverges, or ends far above where it began,
    gives a `ConvergenceWarning`.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss of a batch. A batch keeps its leading
            axis, also at size 1.
        params: The initial parameters, a pytree of floating-point or complex arrays.
        data: A pytree of arrays with a common leading axis. A frame or series of numbers
            counts as an array. The columns of a frame in `eval_data` are matched by name.
        optimizer: An optax transformation. Its updates get `batch_weight`, `end_of_epoch`,
            `epochs_left` and the batch's loss as `value`, so `smg(0.1)` or `adaptive_smg()` is
            enough. The default is `adaptive_smg()`.
        epochs: The number of passes over the data.
        key: With the epoch's number it decides every random choice. Keep it when resuming.
        batch_size: An epoch's last batch is shorter if this doesn't divide the data. The default
            is 1, as in the paper, but a loss that couples its rows must be given one, and so must
            one that cannot be tried, as on traced data.
        order: `"reshuffle"`, `"shuffle_once"`, `"incremental"`, `"fisher_yates"` (distributed as
            `"reshuffle"`, and quicker on a CPU), `"balanced"` (built from the last epoch's
            gradients), or permutations of shape `(n,)` or `(epochs, n)`.
        output: `"last"`; `"best"`, by `monitor`; `"sampled"`, a draw from the epochs' starting
            points; or `"average"`, the mean of their end points.
        output_weights: Each epoch's weight in that draw or mean; equal by default.
        metrics: `metrics(params, eval_data)` returns a dict for the history at each epoch's end.
            If it names `key`, it gets one that is the same in every epoch.
        eval_data: What `metrics` gets, by default `data`. Without `metrics`, the loss on it is
            recorded as `"eval_loss"`.
        eval_batch_size: To save memory, evaluates so many rows at a time, and weights each batch by
            its rows. That is exact only for a mean over rows. By default there is one call.
        monitor: The key of the history by which epochs are compared: by default `"eval_loss"` if
            it is there, and without `eval_data` `"loss"`.
        maximize: Whether a higher monitored value is better. It is needed unless the key's name
            says loss or error.
        patience: Stops after this many epochs in a row without a better monitored value, but not
            while the rate of `adaptive_smg` is warming up.
        min_delta: An epoch is better only if it beats the best by more than this, as in Keras.
        state: An earlier `result.state`, from which to go on for `epochs` more epochs. On other
            data, its best epoch is scored again.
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
        The parameters and their model state, the history, whether the run diverged, and the state.

    Examples:
        >>> import jax.numpy as jnp, smg_jax
        >>> def loss_fn(centre, batch):
        ...     return jnp.mean((centre - batch) ** 2)
        >>> data, key = jnp.array([1.0, 2.0, 6.0]), jax.random.key(0)
        >>> result = fit(loss_fn, 0.0, data, smg_jax.adaptive_smg(), epochs=200, key=key)
        >>> print(f"{result.params:.1f}")
        3.0
    """
    settings = RunSettings(
        epochs=epochs,
        batch_size=batch_size,
        order=order,
        output=output,
        output_weights=output_weights,
        metrics=metrics,
        eval_data=eval_data,
        eval_batch_size=eval_batch_size,
        monitor=monitor,
        maximize=maximize,
        patience=patience,
        min_delta=min_delta,
        has_aux=has_aux,
        with_key=with_key,
        stop=stop,
    ).with_eval_arrays(data)
    data = checked_examples(data)
    hooks = Hooks(on_epoch, callback, progress).checked()
    with Rescue() as rescue, each_topic_once():
        problem = TrainingProblem(loss_fn, Variables(params, model_state), data, key, state)
        problem.variables.check()
        problem = problem._replace(variables=problem.variables.on_device())
        check_same_model(state, params)
        recipe = recipe_of(adaptive_smg() if optimizer is None else optimizer)
        inputs = problem, settings.eval_data, recipe.numbers
        layout = find_layout(mesh, data, inputs)

        def trace(layout: DataLayout) -> TracedRun:
            return trace_run(problem.placed(layout), recipe, settings, layout)

        with in_place_of_ambient(layout.mesh):
            run, layout = traced_in_place(trace, layout, inputs)
            (run,) = placed_together([run], layout)
            return train(run, recipe.numbers, problem.placed(layout), hooks, bool(donate), rescue)
