"""Shuffled training of a whole hyperparameter grid at once."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import optax

from smg_jax._base.checks import (
    check_function,
    check_inexact,
    check_positive,
    is_traced,
    is_transformed,
    positive_integer,
)
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.examples import check_integers_fit, count_examples
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.drive import drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.jobs import Job, Loop, Outcome, blank_record
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.staging import Staged, stage
from smg_jax.shuffling.keys import as_key, seed_keys
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.chunks import chunks_of, largest_chunk
from smg_jax.sweeps.diagnosis import review_monitor, review_sweep
from smg_jax.sweeps.grid import Grid, check_given_once, checked_names, expand_grid, with_defaults
from smg_jax.sweeps.joining import Piece, join, saved_rows, take_rows
from smg_jax.sweeps.members import SideBySide, drawn_params, first_states
from smg_jax.sweeps.mesh import adopt, as_ambient, member_mesh, member_tracing
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.routing import FIT_OPTIONS, Group, Router
from smg_jax.training.diagnosis import Beginning
from smg_jax.training.fit import fit
from smg_jax.training.options import FitOptions
from smg_jax.training.outputs import output_params
from smg_jax.training.tracing import Build, Plan, make_plan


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
    init_params: Callable[[jax.Array], optax.Params] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    chunk_size: int | None = None,
    memory_limit: int | None = None,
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
        init_params: `init_params(key)` draws each seed's own initial parameters.
        mesh: Spreads the members over its devices, each of which holds all the data.
        chunk_size: Runs at most this many configs at once, each with all its seeds.
        memory_limit: Chooses a chunk size at which XLA plans at most this many bytes a device,
            apart from the inputs and the results of other chunks.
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
    router, mesh = Router(configs, make_optimizer, *names), member_mesh(mesh, seeds)
    check_given_once(configs, FIT_OPTIONS & names[1] & fit_options.keys())
    check_inexact(params)
    check_integers_fit(options["model_state"], "model_state")
    with each_topic_once(), as_ambient(mesh):
        router.check()
        key, state, *model = adopt((key, options["state"], params, options["model_state"]), mesh)
        key, (params, options["model_state"]) = as_key(key), strongly_typed(model)
        layout, draw = DataLayout(mesh), None
        if init_params is not None:
            check_function("init_params", init_params)
            draw = stage(lambda key: strongly_typed(init_params(key)), key)
            check_inexact(draw.shapes)
        shared = _Shared(seed_keys(key, seeds), (params, options["model_state"]), draw, mesh)
        count_examples(data)
        placed = data if is_transformed(data) else layout.put(data)

        def planner(build: Build, numbers: dict[str, Any], own: dict[str, Any]) -> Plan:
            shapes = params if draw is None else draw.shapes
            with member_tracing(mesh):
                given: Any = options | own
                inputs = shapes, placed, key, DataLayout(), given["epochs"], given
                return make_plan(loss_fn, build, numbers, *inputs)

        groups, jobs, rows = router.groups(planner), [], []
        for group in groups:
            count, axes, shapes = len(group.rows), (len(configs), seeds), group.plan.state_shapes
            saved = None if state is None else saved_rows(state, group.rows, shapes, axes)
            make_job, fitting = functools.partial(shared.job, group, saved), size
            if memory_limit is not None:
                fitting = largest_chunk(count, size, mesh, memory_limit, make_job)
            for chunk in chunks_of(count, fitting, mesh):
                jobs.append(make_job(chunk))
                rows.append(group.rows[chunk[0] : chunk[-1] + 1])

        def finish(outcomes: list[Outcome]) -> SweepResult:
            outputs = [output_params(outcome.state, outcome.diverged) for outcome in outcomes]
            return join(list(map(Piece, rows, outcomes, outputs)), shared.keys, configs, mesh)

        beginning = Beginning() if is_transformed(jobs) else shared.beginning(groups[0], key)

        def review(result: SweepResult) -> None:
            review_sweep(result, beginning, data)
            review_monitor(result, groups[0], key)

        return drive(jobs, hooks, finish, review)


class _Shared(NamedTuple):
    """What all groups of a sweep have in common."""

    keys: jax.Array
    model: tuple[Any, Any]
    init_params: Staged | None
    mesh: jax.sharding.Mesh | None

    def job(self, group: Group, saved: Any, chunk: list[int]) -> Job:
        plan, mesh = group.plan, self.mesh
        numbers = {name: column[chunk] for name, column in group.numbers.items()}
        if saved is None:
            first_epoch = np.zeros(len(self.keys), np.int32)
            origin = self.keys, self.model, self.init_params
            state = call_compiled(first_states, plan.start, numbers, len(chunk), *origin, mesh)
        else:
            first_epoch, state = _first_epochs(saved.epoch, chunk), take_rows(saved, chunk, mesh)
        shuffle = Shuffle.of(plan.order, self.keys, first_epoch, plan.training.size)
        blank = blank_record(plan.record_shapes, (len(chunk), len(self.keys)))
        loop = Loop(SideBySide(plan.training, numbers, shuffle, mesh), blank, DataLayout(mesh))
        return Job(loop, state, plan.inputs, plan.epochs, first_epoch)

    def beginning(self, group: Group, key: jax.Array) -> Beginning:
        """The first member's stands for all."""
        params, model_state = self.model
        if self.init_params is not None:
            params = call_compiled(drawn_params, self.init_params, key)
        numbers = {name: column[0] for name, column in group.numbers.items()}
        return Beginning.of(group.plan.training, numbers, (params, model_state), key, keep=True)


def _first_epochs(epochs: jax.Array, chunk: list[int]) -> Any:
    """By seed, and by config too if configs ended in different epochs and so differ in order."""
    if is_traced(epochs):
        return epochs[np.asarray(chunk)].T
    counts = np.asarray(epochs)
    return counts[0] if (counts == counts[0]).all() else counts[chunk].T
