"""Shuffled training of one model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from smg_jax._checks import check_inexact
from smg_jax._dtypes import strongly_typed
from smg_jax._xla.programs import call_compiled
from smg_jax.shuffling.keys import as_key
from smg_jax.shuffling.orders import hoist_order
from smg_jax.training.arguments import Run, checked_run, checked_state
from smg_jax.training.devices import find_layout
from smg_jax.training.loop import Seed, advance, run_epochs, start
from smg_jax.training.monitoring import Callback, StoppingRule
from smg_jax.training.results import Result, RunState
from smg_jax.transforms.recipe import Recipe, recipe_of


def fit(
    loss_fn: Callable[..., Any],
    params: optax.Params,
    data: Any,
    optimizer: optax.GradientTransformation,
    *,
    epochs: int,
    key: jax.Array,
    batch_size: int = 1,
    order: str | ArrayLike = "reshuffle",
    output: str = "last",
    output_weights: ArrayLike | None = None,
    metrics: Callable[..., dict[str, Any]] | None = None,
    eval_data: Any = None,
    state: RunState | None = None,
    has_aux: bool = False,
    with_key: bool = False,
    model_state: Any = None,
    stop: StoppingRule | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
) -> Result:
    """Trains for some epochs in one compiled program. Works inside `jit` and `vmap` too.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss of a batch. A batch keeps its leading
            axis, also at size 1.
        params: The initial parameters, a pytree of floating-point or complex arrays.
        data: A pytree of arrays with a common leading axis.
        optimizer: An optax transformation. Its updates get `batch_weight`, `end_of_epoch` and the
            batch's loss as `value`, so `smg(0.1)` is enough.
        epochs: The number of passes over the data.
        key: With the epoch's number it decides every random choice. Keep it when resuming.
        batch_size: An epoch's last batch is shorter if this doesn't divide the data.
        order: `"reshuffle"`, `"shuffle_once"`, `"incremental"`, `"fisher_yates"` (distributed as
            `"reshuffle"`, and quicker on a CPU), or permutations of shape `(n,)` or `(epochs, n)`.
        output: `"last"`; `"sampled"`, a draw from the epochs' starting points; or `"average"`, the
            mean of their end points.
        output_weights: Each epoch's weight in that draw or mean; equal by default.
        metrics: `metrics(params, eval_data)` returns a dict for the history at each epoch's end.
        eval_data: By default `data`.
        state: An earlier `result.state`, from which to go on for `epochs` more epochs.
        has_aux: `loss_fn` returns `(loss, aux)`. The dict `aux` is averaged into the history.
        with_key: `loss_fn` gets a fresh `key=` at each step.
        model_state: Initial mutable state, such as batch statistics. `loss_fn` and `metrics` then
            get `model_state=`, and `loss_fn` returns `(loss, new_state)`, or with `has_aux`
            `(loss, (new_state, aux))`.
        stop: `stop(epoch_metrics, state)` is traced, and ends the run by returning true.
        callback: `callback(epoch, epoch_metrics)` runs on the host after each epoch, from 1.
        progress: Draws a progress bar on standard error.
        mesh: Shards the data and each batch over all its devices. By default, data that is
            already sharded by rows stays so.

    Returns:
        The parameters, the history, whether the run diverged, and the state.

    Examples:
        >>> import jax.numpy as jnp, smg_jax
        >>> def loss_fn(centre, batch):
        ...     return jnp.mean((centre - batch) ** 2)
        >>> data, key = jnp.array([1.0, 2.0, 6.0]), jax.random.key(0)
        >>> result = fit(loss_fn, 0.0, data, smg_jax.smg(0.01), epochs=200, key=key)
        >>> print(f"{result.params:.1f}")
        3.0
    """
    check_inexact(params)
    params, model_state = strongly_typed((params, model_state))
    key, recipe = as_key(key), recipe_of(optimizer)
    run = checked_run(
        loss_fn,
        data,
        epochs=epochs,
        resuming=state is not None,
        batch_size=batch_size,
        order=order,
        output=output,
        output_weights=output_weights,
        metrics=metrics,
        eval_data=eval_data,
        has_aux=has_aux,
        with_key=with_key,
        stop=stop,
        callback=callback,
        progress=progress,
    )
    layout = find_layout(mesh, data, params)
    if state is None:
        state = call_compiled(start, recipe, params, model_state, output)
    else:
        expected = jax.eval_shape(lambda: start(recipe, params, model_state, output))
        state = checked_state(state, expected)
    run = run._replace(data=layout.place(data, run.size), layout=layout)
    return call_compiled(_fit, run, recipe, key, state)


def _fit(run: Run, recipe: Recipe, key: jax.Array, state: RunState) -> Result:
    def train(run: Run, recipe: Recipe, key: jax.Array, state: RunState) -> Result:
        seed = Seed(key, state.epoch, hoist_order(run.order, key, run.size))
        return run_epochs(run, state, functools.partial(advance, run, recipe, seed))

    return run.layout.run(train, run, recipe, key, state)
