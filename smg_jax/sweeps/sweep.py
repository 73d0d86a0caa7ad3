"""Shuffled training of a whole hyperparameter grid at once."""

from __future__ import annotations

from collections.abc import Collection
from typing import Unpack

import jax

from smg_jax._base.checks import check_function, is_transformed, positive_integer
from smg_jax._base.examples import checked_examples, count_examples
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import ArrayTree, LossFn, PRNGKey
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.devices import DataLayout, find_layout, traced_in_place
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.interrupts import Rescue
from smg_jax._xla.programs import releases_traces
from smg_jax.shuffling.keys import as_key
from smg_jax.sweeps.chunks import Chunking
from smg_jax.sweeps.folds import Splits, folds_of
from smg_jax.sweeps.grid import (
    Grid,
    check_given_once,
    checked_names,
    expand_grid,
    given_options,
    with_defaults,
)
from smg_jax.sweeps.groups import Group, GroupTracer
from smg_jax.sweeps.halving import Halving
from smg_jax.sweeps.jobs import GroupTrainer, Machine
from smg_jax.sweeps.joining import Search
from smg_jax.sweeps.members import seed_keys
from smg_jax.sweeps.mesh import explaining_other_meshes, member_mesh
from smg_jax.sweeps.objective import shared_objective
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.resuming import Earlier
from smg_jax.sweeps.rounds import Rounds
from smg_jax.sweeps.routing import InitParams, MakeOptimizer, Router
from smg_jax.training.fit import fit
from smg_jax.training.loss import Variables
from smg_jax.training.options import FitOptions, RunSettings, TrainingProblem
from smg_jax.training.tracing import placed_together


@releases_traces
@jax.transfer_guard("allow")
def sweep(
    loss_fn: LossFn,
    params: ArrayTree | None,
    data: ArrayTree,
    make_optimizer: MakeOptimizer,
    grid: Grid,
    *,
    epochs: int | None = None,
    key: PRNGKey,
    seeds: int = 1,
    cv: Splits | None = None,
    loss_options: Collection[str] = (),
    static: Collection[str] = (),
    init_params: InitParams | None = None,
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
        epochs: As for `fit`. It is needed unless the grid has it. After an earlier result it counts
            from the foremost member, and with 0 the others only catch up.
        key: The first seed's key. The others derive from it.
        seeds: The number of repetitions of each config.
        cv: Cross-validates each config: a number of shuffled folds, drawn from `key`, or pairs of
            training and held-out rows, as a scikit-learn splitter's `split` gives. A member trains
            on its fold's training rows, with the held-out ones as `eval_data`.
        loss_options: Names of the grid that go to `loss_fn` as keywords, and to `metrics` if it
            names them.
        static: Names of the grid that stay Python values. Configs that differ in them run as
            separate programs. One that is an option of `fit`, such as `batch_size`, goes to `fit`.
        init_params: `init_params(key)` draws each seed's own initial parameters. It gets the
            static names that it takes, as keywords.
        mesh: Spreads the members over its devices, each of which holds all the data.
        chunk_size: Runs at most this many configs at once, each with all its seeds. With `halving`
            on a CPU, the default is what two cuts leave, so that all rounds share a program.
        memory_limit: Chooses a chunk size at which XLA plans at most this many bytes a device,
            apart from the inputs and the results of other chunks.
        halving: With k, only the best 1/k of the configs go on at each cut, by `monitor` and in
            the mean over seeds and folds. By default the cuts come after `epochs`/k² and
            `epochs`/k.
        first_cut: Cuts after this many epochs, and again after each k times as many.
        **fit_options: Any other option of `fit` but `donate`. `state` takes an earlier
            `SweepResult`, whose configs are matched by value, or its bare `state`, which is matched
            by position. `on_epoch` gets the whole sweep so far. A callback gets arrays with axes
            `(config, seed)`, once an epoch for each chunk and fold.

    Returns:
        The configs, and `fit`'s results with leading axes `(config, seed)`, and with `cv` also
        `fold`.

    Examples:
        >>> import jax.numpy as jnp, smg_jax
        >>> def loss_fn(centre, batch):
        ...     return jnp.mean((centre - batch) ** 2)
        >>> grid, key = {"learning_rate": [1e-4, 0.05, 1e6]}, jax.random.key(0)
        >>> result = sweep(loss_fn, 0.0, jnp.arange(9.0), smg_jax.smg, grid, epochs=5, key=key)
        >>> result.configs[result.best()], result.diverged[:, 0].tolist()
        ({'learning_rate': 0.05}, [False, False, True])
    """
    options = with_defaults(fit_options, FitOptions, fit)
    options["epochs"] = epochs
    settings = RunSettings._make(options[name] for name in RunSettings._fields)
    settings = settings.with_eval_arrays(data)
    data = checked_examples(data)
    hooks = Hooks.of(options)
    seeds = positive_integer("seeds", seeds)
    configs = expand_grid(grid)
    chunking = Chunking.of(chunk_size, memory_limit)
    if init_params is not None:
        check_function("init_params", init_params)
    router = Router(
        configs,
        make_optimizer,
        init_params,
        loss_options=checked_names("loss_options", loss_options, configs),
        static=checked_names("static", static, configs),
    )
    check_given_once(configs, filter(router.is_for_fit, given_options(fit_options, epochs)))
    mesh = member_mesh(mesh, seeds)
    variables = Variables(params, options["model_state"])
    variables.check()
    with Rescue() as rescue, each_topic_once():
        router.check()
        keys = seed_keys(as_key(key), seeds)
        folds = None if cv is None else folds_of(cv, count_examples(data), key)
        earlier = Earlier.of(options["state"], configs, keys, folds)
        state = options["state"] if earlier is None else earlier.state()
        if only_catches_up := earlier is not None and epochs == 0:
            settings = settings._replace(epochs=1)
        problem = TrainingProblem(loss_fn, variables, data, key, state)
        inputs = problem, settings.eval_data
        layout = find_layout(mesh, data, inputs)
        if mesh is not None:  # It spreads members, and not batches.
            layout = layout._replace(axes=())

        def trace(layout: DataLayout) -> tuple[TrainingProblem, list[Group]]:
            # All groups share one copy of the data.
            placed = problem.placed(layout)._replace(data=layout.put(data))
            # On a mesh of members, each is alone on its device.
            own = layout if mesh is None else DataLayout(form=layout.form)
            tracer = GroupTracer(router, placed, settings, mesh, own)
            return placed, tracer.all_groups(folds, Machine(layout, chunking).stacks_folds)

        with in_place_of_ambient(layout.mesh), explaining_other_meshes(mesh):
            (placed, groups), layout = traced_in_place(trace, layout, inputs)
            runs = placed_together([group.run for group in groups], layout)
            runs = [run._replace(epochs=0) if only_catches_up else run for run in runs]
            groups = [group._replace(run=run) for group, run in zip(groups, runs, strict=True)]
            search = Search(
                configs=configs,
                keys=layout.bring(keys),
                folds=folds,
                mesh=mesh,
                objective=shared_objective(groups, router),
                state=placed.state,
                earlier=earlier,
                given_data=data,
            )
            cuts, machine = (
                Halving.of(halving, first_cut, groups, search),
                Machine(layout, chunking),
            )
            narrowing = 1 if cuts is None else cuts.narrowing
            trainers = [
                GroupTrainer(g, placed.variables, search, machine, narrowing) for g in groups
            ]
            for trainer in trainers:
                trainer.check_rows()
            is_traced = is_transformed((groups, search.keys, placed))
            threads = machine.threads(len(folds or [None]))
            return Rounds(trainers, search, hooks, rescue, is_traced, cuts, threads).train()
