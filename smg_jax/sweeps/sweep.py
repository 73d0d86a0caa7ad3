"""Shuffled training of a whole hyperparameter grid at once."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Unpack

import jax
import optax

from smg_jax._base.checks import (
    check_function,
    check_inexact,
    check_positive,
    is_transformed,
    positive_integer,
)
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import check_integers_fit, count_examples
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.drive import drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.jobs import Outcome
from smg_jax._xla.releasing import releases_traces
from smg_jax._xla.staging import stage
from smg_jax.shuffling.keys import as_key
from smg_jax.sweeps.diagnosis import review_monitor, review_sweep
from smg_jax.sweeps.grid import Grid, check_given_once, checked_names, expand_grid, with_defaults
from smg_jax.sweeps.halving import criterion, cuts_of, in_rounds, shared_objective, with_dropped
from smg_jax.sweeps.jobs import GroupJobs
from smg_jax.sweeps.joining import Piece, join
from smg_jax.sweeps.members import seed_keys
from smg_jax.sweeps.mesh import adopt, as_ambient, member_mesh, member_tracing
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.routing import FIT_OPTIONS, Router
from smg_jax.training.fit import fit
from smg_jax.training.options import FitOptions
from smg_jax.training.outputs import output_params
from smg_jax.training.probes import Beginning
from smg_jax.training.tracing import Build, make_plan


@releases_traces
def sweep(
    loss_fn: Callable[..., Any],
    params: optax.Params,
    data: Any,
    make_optimizer: Callable[..., optax.GradientTransformation],
    grid: Grid,
    *,
    epochs: int | None = None,
    key: jax.Array,
    seeds: int = 1,
    loss_options: Collection[str] = (),
    static: Collection[str] = (),
    init_params: Callable[..., optax.Params] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    chunk_size: int | None = None,
    memory_limit: int | None = None,
    halving: int | None = None,
    first_cut: int | None = None,
    **fit_options: Unpack[FitOptions],
) -> SweepResult:
    """Runs `fit` for every config of a grid and every seed, under `vmap`.

    The configs of a seed share its order, so their rows are gathered once.

    Args:
        loss_fn: As for `fit`.
        params: The initial parameters of all members; None if `init_params` is given.
        data: As for `fit`.
        make_optimizer: Called as `make_optimizer(**config)`, with traced values.
        grid: A dict of lists, for their product; a list of dicts; or empty, for seeds alone.
        epochs: As for `fit`. It is needed unless the grid has it.
        key: The first seed's key. The others derive from it.
        seeds: The number of repetitions of each config.
        loss_options: Names of the grid that go to `loss_fn`, as keywords.
        static: Names of the grid that stay Python values. Configs that differ in them run as
            separate programs. One that is an option of `fit`, such as `batch_size`, goes to `fit`.
        init_params: `init_params(key)` draws each seed's own initial parameters. It gets the
            static names that it takes, as keywords.
        mesh: Spreads the members over its devices, each of which holds all the data.
        chunk_size: Runs at most this many configs at once, each with all its seeds.
        memory_limit: Chooses a chunk size at which XLA plans at most this many bytes a device,
            apart from the inputs and the results of other chunks.
        halving: With k, only the best 1/k of the configs go on at each cut, by `monitor` and in
            the mean over seeds. By default the cuts come after `epochs`/k² and `epochs`/k.
        first_cut: Cuts after this many epochs, and again after each k times as many.
        **fit_options: Any other option of `fit` but `donate`. `on_epoch` gets the whole sweep so
            far. A callback gets arrays with axes `(config, seed)`, once an epoch for each chunk.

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
    options = with_defaults(fit_options, FitOptions, fit) | {"epochs": epochs}
    seeds, configs, hooks = positive_integer("seeds", seeds), expand_grid(grid), Hooks.of(options)
    size = len(configs) if chunk_size is None else positive_integer("chunk_size", chunk_size)
    if memory_limit is not None:
        check_positive("memory_limit", memory_limit)
    names = (
        checked_names("loss_options", loss_options, configs),
        checked_names("static", static, configs),
    )
    if init_params is not None:
        check_function("init_params", init_params)
    router, mesh = Router(configs, make_optimizer, *names, init_params), member_mesh(mesh, seeds)
    check_given_once(configs, FIT_OPTIONS & names[1] & fit_options.keys())
    check_inexact(params)
    check_integers_fit(options["model_state"], "model_state")
    with each_topic_once(), as_ambient(mesh):
        router.check()
        key, state, *model = adopt((key, options["state"], params, options["model_state"]), mesh)
        key, (params, options["model_state"]) = as_key(key), strongly_typed(model)
        keys = seed_keys(key, seeds)
        count_examples(data)
        placed = data if is_transformed(data) else DataLayout(mesh).put(data)

        def planner(build: Build, numbers: Any, own: Any, keywords: Any) -> tuple[Any, ...]:
            shapes, draw, given = params, None, options | own
            if init_params is not None:
                draw = stage(lambda key: strongly_typed(init_params(key, **keywords)), key)
                check_inexact(shapes := draw.shapes)
            with member_tracing(mesh):
                inputs = shapes, placed, key, DataLayout(), given["epochs"], given
                return make_plan(loss_fn, build, numbers, *inputs), given, draw

        groups = router.groups(planner)
        cuts = cuts_of(halving, first_cut, max(group.plan.epochs for group in groups))
        common = (len(configs), seeds), keys, (params, options["model_state"]), state, mesh
        makers = [GroupJobs(group, *common, size, memory_limit) for group in groups]
        transformed = is_transformed((groups, keys, params, state))
        if cuts and transformed:
            raise ValueError(
                "halving narrows the batch in Python between epochs, which jit, vmap and grad rule "
                "out. Call sweep directly, as it compiles itself, or leave halving out."
            )
        beginning = Beginning() if transformed else makers[0].beginning(key)
        pieces: list[Piece] = []
        objective = shared_objective(groups)

        def train(end: int | None, so_far: SweepResult | None) -> SweepResult:
            rows, jobs = zip(*(job for m in makers for job in m.make(end, so_far)), strict=True)
            earlier = pieces.copy()

            def finish(outcomes: list[Outcome]) -> SweepResult:
                outputs = [output_params(outcome.state, outcome.diverged) for outcome in outcomes]
                pieces[:] = *earlier, *map(Piece, rows, outcomes, outputs)
                dropped = () if so_far is None else so_far.dropped
                result = dataclasses.replace(join(pieces, keys, configs, mesh), **objective)
                return with_dropped(result, dropped)

            def review(result: SweepResult) -> None:
                if end is None:
                    review_sweep(result, beginning, data)
                    if state is not None:  # Only a resumed sweep can inherit a best epoch.
                        review_monitor(result, groups[0], key)

            return drive(jobs, hooks, finish, review)

        if halving is None:
            return train(None, None)
        return in_rounds(train, cuts, halving, criterion(groups))
