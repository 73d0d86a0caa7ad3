"""Shuffled training of a whole hyperparameter grid at once."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from smg_jax._checks import (
    check_fit_options,
    check_inexact,
    check_positive,
    is_traced,
    positive_integer,
)
from smg_jax._dtypes import strongly_typed
from smg_jax._xla.programs import call_compiled
from smg_jax.shuffling.keys import Stream, as_key, seed_keys, stream_key
from smg_jax.sweeps.chunks import largest_chunk, run_in_chunks, with_data_on_devices
from smg_jax.sweeps.grid import expand_grid
from smg_jax.sweeps.members import Work
from smg_jax.sweeps.mesh import adopt, as_ambient, member_mesh, spread
from smg_jax.training.arguments import checked_run, checked_state
from smg_jax.training.fit import fit
from smg_jax.training.loop import start
from smg_jax.training.results import RunState, SweepResult, as_sweep_result
from smg_jax.transforms.recipe import Recipe, recipe_of


def sweep(
    loss_fn: Callable[..., Any],
    params: optax.Params,
    data: Any,
    make_optimizer: Callable[..., optax.GradientTransformation],
    grid: Mapping[str, Sequence[Any]],
    *,
    epochs: int,
    key: jax.Array,
    seeds: int = 1,
    init_params: Callable[[jax.Array], optax.Params] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    chunk_size: int | None = None,
    memory_limit: int | None = None,
    **fit_options: Any,
) -> SweepResult:
    """Runs `fit` for every config of a grid and every seed, under `vmap`.

    The configs of a seed share its order, so their rows are gathered once.

    Args:
        loss_fn: As for `fit`.
        params: The initial parameters of all members; None if `init_params` is given.
        data: As for `fit`.
        make_optimizer: Called as `make_optimizer(**config)`, with traced values.
        grid: A list of numbers for each argument that varies.
        epochs: As for `fit`.
        key: The first seed's key. The others derive from it.
        seeds: The number of repetitions of each config.
        init_params: `init_params(key)` draws each seed's own initial parameters.
        mesh: Spreads the members over its devices, each of which holds all the data.
        chunk_size: Runs at most this many configs at once, each with all its seeds.
        memory_limit: Chooses a chunk size at which XLA plans at most this many bytes a device,
            apart from the inputs and the results of other chunks.
        **fit_options: Any other option of `fit`. A callback gets arrays with axes
            `(config, seed)`, once an epoch for each chunk.

    Returns:
        The configs, and `fit`'s results with leading axes `(config, seed)`.

    Examples:
        >>> import jax.numpy as jnp, smg_jax
        >>> def loss_fn(centre, batch):
        ...     return jnp.mean((centre - batch) ** 2)
        >>> grid, key = {"learning_rate": [1e-4, 0.05, 1e6]}, jax.random.key(0)
        >>> result = sweep(loss_fn, 0.0, jnp.arange(9.0), smg_jax.smg, grid, epochs=5, key=key)
        >>> result.configs[result.best()], result.diverged[:, 0].tolist()
        ({'learning_rate': 0.05}, [False, False, True])
    """
    check_inexact(params)
    check_fit_options(fit_options, fit)
    seeds = positive_integer("seeds", seeds)
    configs = expand_grid(grid, _keyword_names(make_optimizer))
    size = len(configs) if chunk_size is None else positive_integer("chunk_size", chunk_size)
    recipes, mesh = _stacked_recipes(make_optimizer, configs), member_mesh(mesh, seeds)
    states, model_state = fit_options.pop("state", None), fit_options.pop("model_state", None)
    run = checked_run(loss_fn, data, epochs=epochs, resuming=states is not None, **fit_options)
    with as_ambient(mesh):
        key, states, params, model_state = adopt((key, states, params, model_state), mesh)
        keys = seed_keys(as_key(key), seeds)
        params, model_state = strongly_typed((params, model_state))
        initial = recipes, keys, params, init_params, model_state, run.output, mesh
        if states is None:
            states, first_epochs = call_compiled(_start_all, *initial), np.zeros(seeds, np.int32)
        else:
            states = checked_state(states, jax.eval_shape(lambda: _start_all(*initial)))
            first_epochs = _shared_if_equal(states.epoch)
        work = with_data_on_devices(Work(run, recipes, keys, first_epochs, states, mesh))
        if memory_limit is not None:
            check_positive("memory_limit", memory_limit)
            size = largest_chunk(size, memory_limit, work)
        return as_sweep_result(run_in_chunks(size, work), keys, configs)


def _keyword_names(function: Callable[..., Any]) -> list[str] | None:
    if not callable(function):
        raise ValueError(
            "make_optimizer must be a function that builds an optimizer, such as smg_jax.smg "
            f"itself, got a {type(function).__name__}."
        )
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters]


def _stacked_recipes(factory: Callable[..., Any], configs: list[dict[str, Any]]) -> Recipe:
    columns = {name: np.asarray([config[name] for config in configs]) for name in configs[0]}
    for name, column in columns.items():
        if column.dtype.kind in "OSU":
            raise ValueError(
                f"grid[{name!r}] must hold numbers, since vmap traces them, got "
                f"{column.tolist()[0]!r}. Build schedules and the like inside make_optimizer."
            )
    try:
        inspect.signature(factory).bind(**configs[0])
    except TypeError as error:
        raise ValueError(f"The grid doesn't fit make_optimizer: {error}.") from None
    for config in configs:  # Later the values are traced, and can no longer be checked.
        recipe_of(factory(**config))
    return Recipe(factory, columns)


def _start_all(
    recipes: Recipe,
    keys: jax.Array,
    params: Any,
    init_params: Callable[[jax.Array], Any] | None,
    model_state: Any,
    output: str,
    mesh: jax.sharding.Mesh | None,
) -> RunState:
    def start_one(config: dict[str, jax.Array], key: jax.Array) -> RunState:
        own = params if init_params is None else init_params(stream_key(key, Stream.INITIAL_PARAMS))
        check_inexact(own)
        return start(Recipe(recipes.factory, config), own, model_state, output)

    return spread(
        jax.vmap(jax.vmap(start_one, (None, 0)), (0, None))(recipes.arguments, keys), mesh
    )


def _shared_if_equal(epochs: jax.Array) -> Any:
    """Drops the config axis, unless configs ended in different epochs and so differ in order."""
    if is_traced(epochs):
        return epochs
    counts = np.asarray(epochs)
    return counts[0] if (counts == counts[0]).all() else counts
