"""The loop over epochs, for one run or for all members of a sweep."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from smg_jax._dtypes import cast, strongly_typed
from smg_jax._xla.control import choose
from smg_jax.shuffling.keys import Stream, stream_key
from smg_jax.shuffling.orders import epoch_number, order_at
from smg_jax.training.arguments import Run
from smg_jax.training.epoch import run_epoch
from smg_jax.training.monitoring import report
from smg_jax.training.objective import Metrics
from smg_jax.training.outputs import finish_epoch, initial_state, output_params
from smg_jax.training.results import Result, RunState
from smg_jax.transforms.recipe import Recipe
from smg_jax.transforms.states import find_states


class Seed(NamedTuple):
    """What decides the orders. Configs that share it share their gathered rows."""

    key: Any
    first_epoch: Any
    hoisted_order: Any


class Member(NamedTuple):
    state: RunState
    diverged: jax.Array
    stopped: jax.Array
    epochs_run: jax.Array

    @property
    def active(self) -> jax.Array:
        return ~(self.diverged | self.stopped)


def start(recipe: Recipe, params: Any, model_state: Any, output: str) -> RunState:
    params = strongly_typed(params)
    return strongly_typed(initial_state(params, recipe.build().init(params), model_state, output))


def run_epochs(
    run: Run, state: RunState, advance_all: Callable[[Member, jax.Array], tuple[Member, Metrics]]
) -> Result:
    """Scans `advance_all`, which is `advance` mapped over any leading axes of `state`."""
    axes = state.epoch.ndim

    def one_epoch(before: Member, index: jax.Array) -> tuple[Member, Metrics]:
        # XLA inlines a loop of one epoch. The barriers keep it from rounding that one otherwise.
        before, index = jax.lax.optimization_barrier((before, index))
        after, record = jax.lax.optimization_barrier(advance_all(before, index))
        epoch = epoch_number(state.epoch, index + 1)
        status = record, before.active, after.active
        report(run.callback, run.progress, run.epochs, index, epoch, *status)
        return after, record

    no = jnp.zeros_like(state.epoch, bool)
    first = Member(state, no, no, jnp.zeros_like(state.epoch))
    last, history = jax.lax.scan(one_epoch, first, jnp.arange(run.epochs, dtype=jnp.int32))
    output: Callable[..., Any] = output_params
    for _ in range(axes):
        output = jax.vmap(output)
    return Result(
        params=output(last.state, last.diverged),
        history=jax.tree.map(lambda values: jnp.moveaxis(values, 0, axes), history),
        **last._asdict(),
    )


def advance(
    run: Run, recipe: Recipe, seed: Seed, member: Member, index: jax.Array
) -> tuple[Member, Metrics]:
    """Takes one member through one epoch, or leaves it as it is if it has ended."""
    attempt = functools.partial(_attempt_epoch, run, recipe, seed, member.state, index)
    state, record = attempt() if run.stop is None else _only_if(member.active, attempt)
    finite = _is_finite(state, record["loss"])
    kept = member.active & finite
    stopped = member.stopped
    if run.stop is not None:
        verdict = cast(run.stop(record, state), bool)
        if verdict.shape:
            raise ValueError(f"stop must return one bool, got shape {verdict.shape}.")
        stopped |= kept & verdict
    after = Member(
        state=choose(kept, state, member.state),
        diverged=member.diverged | (member.active & ~finite),
        stopped=stopped,
        epochs_run=member.epochs_run + cast(kept, jnp.int32),
    )
    return after, jax.tree.map(lambda value: jnp.where(kept, value, jnp.nan), record)


def _attempt_epoch(
    run: Run, recipe: Recipe, seed: Seed, state: RunState, index: jax.Array
) -> tuple[RunState, Metrics]:
    epoch = epoch_number(seed.first_epoch, index)
    order = order_at(run.order, seed.hoisted_order, seed.key, seed.first_epoch, index, run.size)
    step_key = stream_key(seed.key, Stream.STEPS, epoch)
    after, record = run_epoch(
        run.objective, recipe.build(), state, run.data, order, step_key, run.batch_size, run.layout
    )
    output_key = stream_key(seed.key, Stream.OUTPUT, epoch)
    after = finish_epoch(state, after, run.output_weights[index], output_key)
    eval_data = run.eval_data
    if eval_data is None:
        eval_data = jax.tree.map(lambda x: x[: run.size], run.data)  # Without a mesh's padding.
    return after, run.objective.evaluate(record, after.params, after.model_state, eval_data)


def _only_if(needed: jax.Array, compute: Callable[[], Any]) -> Any:
    """`compute()`, or zeros at no cost.

    Under vmap a cond would always run, on a copy of the data for each member. A loop of at most
    one turn shares the data, and is skipped once no member needs it.
    """
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))
    return jax.lax.while_loop(lambda c: c[0], lambda c: (~c[0], compute()), (needed, zeros))[1]


def _is_finite(state: RunState, loss: jax.Array) -> jax.Array:
    # apply_if_finite exists to survive a bad batch, so there a bad loss alone ends nothing.
    guarded = bool(find_states(state.opt_state, optax.ApplyIfFiniteState))
    leaves = jax.tree.leaves((state.params, state.model_state, None if guarded else loss))
    checks = [jnp.isfinite(x).all() for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.all(jnp.array(checks, bool))
